"""The paper's Tables 1 and 2, with maps: weak, medium and strong non-linearity."""

import jax.random as jr
import numpy as np
from matplotlib.figure import Figure

import nnngp
from nnngp import zoo

from . import datasets
from .datasets import Split
from .study import Row, Study, draw_maps, evaluate, paper

LEVELS = {"weak": -5.0, "medium": 0.0, "strong": 5.0}
BETA = np.array([0.5, 0.5, -0.5])


def true_model(level: float, inducing: np.ndarray, ordering: str) -> nnngp.Model:
    mean = nnngp.GPResidualMean(nnngp.FIC(inducing), theta_tau=(level, 0.1), theta_lambda=(0, -2))
    return nnngp.Model(
        kernel=nnngp.Matern32(1.0, 0.2),
        conditional=nnngp.Gaussian(mean),
        likelihood=nnngp.GaussianNoise(0.04),
        ordering=ordering,
    )


def load(study: Study, name: str) -> tuple[Split, nnngp.Model]:
    """The authors' draw, in its own order, or else one of ours."""
    if study.data:
        folder = study.data / "simulated"
        inducing = np.loadtxt(folder / f"{name}_inducing.csv", delimiter=",", skiprows=1)
        return datasets.read(folder / f"{name}.csv"), true_model(LEVELS[name], inducing, "given")
    rng = np.random.default_rng(0)
    (side, size) = (12, 40) if study.quick else (100, 500)
    coords = rng.permutation(datasets.grid(side))
    model = true_model(LEVELS[name], rng.normal(0, 0.7, (50, 10)), "maximin")
    w = nnngp.Process(model, coords[:size], coords[size:]).simulate(jr.key(0))
    y = BETA[0] + coords @ BETA[1:] + w + 0.2 * rng.normal(size=len(w))
    return datasets.head(coords, y, size), model


def details(fit: nnngp.Fit, prediction: nnngp.Prediction) -> Row:
    summary = fit.summary()
    return {"estimates": summary.estimates, "heading": [summary.heading], "map": prediction.mean}


def main() -> None:
    study = Study("simulation", __doc__)
    short = {"num_draws": 8, "num_warmup": 8, "max_doublings": 2} if study.quick else {}
    for name in ["strong"] if study.quick else [name for name in LEVELS if study.only in name]:
        split, truth = load(study, name)
        ordering = truth.ordering
        model = paper(ordering=ordering)
        benchmark = nnngp.NUTS(sample_parameters=False, **short)
        runs = {
            "HMC": (truth, {"method": benchmark, "coefficients": BETA}),
            "Vecchia": (model, {"method": study.method()}),
            "NNGP": (zoo.nngp(ordering=ordering), {"method": study.method()}),
            "NNMP": (zoo.nnmp(ordering=ordering), {"method": study.method()}),
        }
        if not study.quick:
            for guide in (nnngp.MeanFieldGuide(), nnngp.LowRankGuide(), nnngp.MAFGuide()):
                runs[type(guide).__name__.removesuffix("Guide")] = (
                    model,
                    {"method": nnngp.VI(guide)},
                )
            if name == "strong":
                runs["NUTS"] = model, {"method": nnngp.NUTS()}
        rows = {
            label: study.job(f"{name} {label}", evaluate, model, split, details, **options)
            for label, (model, options) in runs.items()
        }
        study.table(f"{name}_scores", rows)
        study.table(f"{name}_estimates", {label: row["estimates"] for label, row in rows.items()})
        means = {label: row["map"] for label, row in rows.items() if label != "NUTS"}
        figure = Figure((14, 6), layout="constrained")
        axes = [figure.add_subplot(2, 4, i + 1) for i in range(len(means) + 1)]
        draw_maps(axes, split, means, cmap="RdBu_r")
        study.save(figure, f"{name}_maps")


if __name__ == "__main__":
    main()
