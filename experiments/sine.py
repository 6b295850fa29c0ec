"""The paper's sine study, over the number of neighbors and five orderings, and its variant."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from matplotlib.figure import Figure

import nnngp
from nnngp import zoo

from . import datasets
from .datasets import Split
from .study import Study, average, evaluate, paper

ORDERINGS = ("maximin", "coordinate", "random 1", "random 2", "random 3")
SCORES = ("rsr", "crps", "cover", "width")


class SineMean(nnngp.AbstractMean):
    """Kriging from all neighbors, plus a sine of kriging from the nearest two."""

    amplitude: float

    def __call__(self, site: nnngp.Neighborhood, values: jax.Array) -> jax.Array:
        whitener = site.whitener[:2, :2]  # The leading block whitens the nearest two alone.
        from_two = (whitener @ site.correlations[:2]) @ (whitener @ values[:2])
        return site.weights @ values + self.amplitude * jnp.sin(
            4 * site.marginal_variance * from_two
        )


def load(study: Study, name: str) -> Split:
    if study.data:
        return datasets.read(study.data / "simulated" / f"{name}.csv")
    side, size = (12, 40) if study.quick else (50, 500)
    coords = np.random.default_rng(0).permutation(datasets.grid(side))
    amplitude = 1.0
    length = 0.2
    sites = (coords[:size], coords[size:])
    if name == "sine_nosplit":
        amplitude = 3.0
        length = 1.0
        sites = (coords,)
    model = nnngp.Model(
        kernel=nnngp.Matern32(1.0, length), conditional=nnngp.Gaussian(SineMean(amplitude))
    )
    return datasets.head(coords, nnngp.Process(model, *sites).simulate(jr.key(0)), size)


def arrange(split: Split, ordering: str, name: str, from_file: bool) -> tuple[Split, str]:
    if ordering.startswith("random"):
        order = np.random.default_rng(int(ordering[-1])).permutation(len(split.y))
        return split._replace(coords=split.coords[order], y=split.y[order]), "given"
    # The authors' file is already in the maximin order that generated it.
    return split, "given" if (ordering, name, from_file) == (
        "maximin",
        "sine_split",
        True,
    ) else ordering


def main() -> None:
    study = Study("sine", __doc__)
    orderings = ORDERINGS[:3:2] if study.quick else ORDERINGS
    models = (zoo.nngp,) if study.quick else (paper, zoo.nngp, zoo.nnmp)
    for name in (name for name in ("sine_split", "sine_nosplit") if study.only in name):
        data = load(study, name)
        rows = {}
        counts = [4] if study.quick else range(4, 21, 2 if name == "sine_split" else 8)
        for count in counts:
            for entry in models:
                for label in orderings:
                    split, ordering = arrange(data, label, name, study.data is not None)
                    model = entry(num_neighbors=count, ordering=ordering)
                    job = f"{entry.__name__} {label} {count}"
                    rows[job] = study.job(
                        f"{name} {job}", evaluate, model, split, method=study.method()
                    )

        study.table(f"{name}_all", rows)

        figure = Figure((14, 3.6), layout="constrained")
        means = {}
        axes = figure.subplots(1, 4)
        for color, entry in enumerate(models):
            for label, style in zip(orderings, ("-", "--", ":", ":", ":"), strict=False):
                line = f"{entry.__name__} {label}"
                curve = [rows[f"{line} {count}"] for count in counts]
                means[line] = average(curve)
                legend = None if label in ORDERINGS[3:] else line.removesuffix(" 1")
                for ax, score in zip(axes, SCORES, strict=True):
                    values = [row[score] for row in curve]
                    shown = legend if ax is axes[0] else None
                    ax.plot(counts, values, style, color=f"C{color}", label=shown)
                    ax.set(xlabel="Neighbors", title=score, xticks=counts)
        figure.legend(loc="outside right")
        study.table(f"{name}_means", means)
        study.save(figure, name)


if __name__ == "__main__":
    main()
