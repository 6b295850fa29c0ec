"""Whether intervals hold: for a coefficient, and for the means of blocks."""

import time

import jax.random as jr
import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

import nnngp
from nnngp import plot, zoo

from . import datasets
from .datasets import Split
from .study import Row, Study, average, fit


def coefficients(study: Study) -> dict[str, Row]:
    """100 sets of 300 sites. Half of the covariate's variance is itself a spatial field."""

    def run(kind: str, seed: int) -> Row:
        coords, w, rng = datasets.gaussian_field(300, seed, 1.0)
        phases = 2 * np.pi * rng.random(2)
        x = np.sin(2 * coords + phases).sum(1) / 2**0.5 + rng.normal(size=300) / 2**0.5
        signal = 0.2 + 0.7 * x + 0.8 * w
        y, model = {
            "Gaussian": lambda: (signal + 0.3 * rng.normal(size=300), zoo.adaptive()),
            "binary": lambda: (
                rng.binomial(1, expit(signal)),
                zoo.nngp(likelihood=nnngp.Bernoulli()),
            ),
            "counts": lambda: (rng.poisson(np.exp(signal)), zoo.nngp(likelihood=nnngp.Poisson())),
        }[kind]()
        fitted = fit(model, Split(coords, y, coords, y, (x, x)))
        summary = fitted.summary()
        z = (summary["beta[x0]"] - 0.7) / summary.standard_errors["beta[x0]"]
        return {
            "cover": 100.0 * (abs(z) < 1.96),
            "z": z,
            "z_squared": z**2,
            "converged": fitted.converged,
        }

    return {
        kind: average(
            [
                study.job(f"{kind} {seed}", run, kind, seed)
                for seed in range(3 if study.quick else 100)
            ]
        )
        for kind in ("Gaussian", "binary", "counts")
    }


def score_blocks(split: Split, size: float) -> Row:
    """Blocks count if test cells fill 60% of the fullest one."""
    low = np.minimum(split.coords.min(0), split.new_coords.min(0))
    block = np.unique(np.floor((split.new_coords - low) / size), axis=0, return_inverse=True)[1]
    cells = np.bincount(block)
    kept = cells >= 0.6 * cells.max()
    truth = (np.bincount(block, split.new_y) / cells)[kept]
    prediction = fit(zoo.adaptive(), split).predict(split.new_coords, split.new_x)
    began = time.perf_counter()
    areas = prediction.aggregate(np.where(kept[block], block, np.nan), key=jr.key(0))
    (lower, upper) = areas.interval()
    draws = np.sort(areas.draws, axis=0)
    spread = (2 * np.arange(len(draws)) + 1 - len(draws)) @ draws / len(draws) ** 2
    return {
        "blocks": len(truth),
        "cover": 100 * np.mean((lower <= truth) & (truth <= upper)),
        "crps": np.mean(abs(draws - truth).mean(0) - spread),
        "seconds": time.perf_counter() - began,
    }


def blocks(study: Study) -> dict[str, Row]:
    return {
        "Montana, first split, 8 km": study.job(
            "montana", score_blocks, datasets.montana(study.data, 0), 8
        ),
        "Heaton, 0.1 degrees": study.job("heaton", score_blocks, datasets.heaton(study.data), 0.1),
    }


def pictures(study: Study) -> dict[str, Row]:
    """The true Heaton field beside the mean and a draw, each with the training cells around it."""
    split = datasets.heaton(study.data)
    prediction = fit(zoo.adaptive(), split).predict(split.new_coords, split.new_x)
    draws = {flag: prediction.sample(20, key=jr.key(0), sequential=flag) for flag in (True, False)}
    figure = Figure((13, 7), layout="constrained")
    coords = np.vstack([split.coords, split.new_coords])
    axes = figure.subplots(2, 2).ravel()
    maps = {"Truth": split.new_y, "Mean": prediction.mean, "A joint draw": draws[True][0]}
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        plot.field(
            coords, np.r_[split.y, values], ax=ax, vmin=34, vmax=53, cmap="inferno", label="°C"
        )
        ax.set(title=title, xticks=[], yticks=[])
    plot.variogram(prediction, split.new_coords, split.new_y, key=jr.key(0), ax=axes[3])
    study.save(figure, "heaton_draws")
    return {
        f"sequential={flag}": {
            "energy": nnngp.metrics.energy_score(some, split.new_y),
            "variogram": nnngp.metrics.variogram_score(some, split.new_y, coords=split.new_coords),
        }
        for flag, some in draws.items()
    }


if __name__ == "__main__":
    Study("calibration", __doc__, needs_data=True).tables(coefficients, blocks, pictures)
