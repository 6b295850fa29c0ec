"""The paper's Montana study: Table 3, the maps and the tail curves."""

import functools

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

import nnngp
from nnngp import metrics, zoo

from . import datasets
from .datasets import Split
from .study import Row, Study, average, draw_maps, evaluate, paper

TAILS = {"left": -1, "right": 1}
CURVES = (metrics.brier_skill, metrics.tail_crps, metrics.extreme_cover, metrics.extreme_width)


def tails(split: Split, levels: np.ndarray, fit: nnngp.Fit, prediction: nnngp.Prediction) -> Row:
    """The curves use 3,000 of the test sites; the table and the maps use all."""
    some = np.random.default_rng(0).permutation(len(split.new_y))[:3000]
    coords = split.new_coords[some]
    y = split.new_y[some]
    sample = fit.predict(coords, coords, num_components=16)
    curves = {
        f"{tail} {score.__name__}": [score(sample, y, sign * cut, tail) for cut in ndtri(levels)]
        for tail, sign in TAILS.items()
        for score in CURVES
    }
    left_cover = metrics.extreme_cover(prediction, split.new_y, -1.645)
    return {"left_cover": left_cover, "curves": curves, "map": prediction.mean.round(3)}


def draw_curves(results: dict[str, list[Row]], levels: np.ndarray) -> Figure:
    figure = Figure((14, 6.5), layout="constrained")
    for ax, title in zip(figure.subplots(2, 4).flat, results["nngp"][0]["curves"], strict=True):
        for name, rows in results.items():
            curves = [row["curves"][title] for row in rows]
            low, median, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=0)
            (line,) = ax.plot(levels, median, label=name)
            ax.fill_between(levels, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.set(title=title, xlabel="Level", xticks=[0.8, 0.86, 0.92, 0.98])
    figure.axes[0].legend()
    return figure


def main() -> None:
    study = Study("montana", __doc__, needs_data=True)
    splits = [datasets.montana(study.data, number) for number in range(1 if study.quick else 10)]
    levels = np.linspace(0.8, 0.98, 10)
    entries = (paper, zoo.nngp, zoo.nnmp, zoo.adaptive)
    if study.quick:
        splits = [splits[0].resample(40, 500)]
        levels = levels[:2]
        entries = (zoo.nngp,)

    def run(name: str, model: nnngp.Model, number: int, method: nnngp.VI) -> Row:
        extra = functools.partial(tails, splits[number], levels)
        return study.job(f"{name} {number}", evaluate, model, splits[number], extra, method=method)

    results = {
        entry.__name__: [
            run(entry.__name__, entry(), n, study.method()) for n in range(len(splits))
        ]
        for entry in entries
    }
    table = {
        name: average(rows) | {"rsr_sd": float(np.std([row["rsr"] for row in rows]))}
        for name, rows in results.items()
    }
    if not study.quick:
        table["paper, first split"] = results["paper"][0]
        table["the same, MAF"] = run("maf", paper(), 0, nnngp.VI(nnngp.MAFGuide(width=1024)))
    study.table("table3", table)
    study.save(draw_curves(results, levels), "montana_tails")
    figure = Figure((15, 5), layout="constrained")
    axes = [figure.add_subplot(2, 3, i + 1) for i in range(len(results) + 1)]
    draw_maps(
        axes, splits[0], {name: rows[0]["map"] for name, rows in results.items()}, cmap="BrBG"
    )
    study.save(figure, "montana_maps")


if __name__ == "__main__":
    main()
