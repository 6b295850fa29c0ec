"""Plots that hold a prediction against data."""

import numpy as np

from .. import metrics
from .._geometry.variogram import semivariogram
from .._inputs.arrays import as_vector, check_order
from .._inputs.locations import read_locations
from .._inputs.points import reproject
from .._prediction.base import internals_of
from .._prediction.classes import ClassPrediction, indicators_of
from .._prediction.prediction import Prediction, read_values
from .._runtime.aliases import Axes, Coordinates, Key, Labelled, Numbers
from .._runtime.errors import check_choice, check_count, check_instance
from .axes import new_axes

_TAIL_SCORES = {
    "brier_skill": (metrics.brier_skill, "Brier skill score"),
    "tail_crps": (metrics.tail_crps, "Threshold-weighted CRPS"),
    "extreme_cover": (metrics.extreme_cover, "Cover in the tail (%)"),
    "extreme_width": (metrics.extreme_width, "Interval width in the tail"),
}


def variogram(
    prediction: Prediction,
    coords: Coordinates,
    y: Numbers,
    *,
    key: Key,
    count: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """The semivariogram of data, beside those of the mean and of `count` joint draws.

    Args:
        prediction: On sites that cover about the same ground as the data.
        coords: The data's sites, in the system of the prediction's.
        y: Their values.
        key: A JAX random key.
        count: How many draws.
        ax: The axes to draw on.
    """
    check_instance("prediction", prediction, Prediction, "fit.predict(new_coords)")
    check_order(coords=coords, y=y)
    sites = read_locations(coords, "coords")
    space = internals_of(prediction).stream.posterior.model.space
    ax = new_axes(ax)
    values = as_vector(sites.column(y, "y"), "y", len(sites.coords))
    moved = reproject(sites.coords, sites.crs, internals_of(prediction).crs)
    ours = semivariogram(
        space.embed(internals_of(prediction).stream.rows.table.coordinates, "coords"),
        np.vstack([prediction.mean, prediction.sample(count, key=key)]),
    )
    theirs = semivariogram(space.embed(moved, "coords"), values[None])
    lines = ax.plot(ours[0], ours[1][1:].T, color="tab:blue", linewidth=0.8)[:1]
    lines += ax.plot(ours[0], ours[1][0], color="tab:orange")
    lines += ax.plot(theirs[0], theirs[1][0], "o", color="black", markersize=4)
    ax.legend(lines, ["Draws", "Mean", "Data"])
    ax.set(xlabel="Distance", ylabel="Semivariance", xscale="log", yscale="log")
    return ax


def pit(
    prediction: Prediction,
    y: Numbers,
    *,
    ax: Axes | None = None,
    bins: int = 20,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> Axes:
    """A histogram of the PIT: flat if calibrated, and U-shaped if overconfident."""
    values = metrics.pit(prediction, y, below=below, above=above)
    ax = new_axes(ax)
    ax.hist(
        values[~np.isnan(values)].clip(0, 1), bins, range=(0, 1), density=True, edgecolor="white"
    )
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="Probability integral transform", ylabel="Density", xlim=(0, 1))
    return ax


def reliability(
    prediction: ClassPrediction, y: Labelled, *, ax: Axes | None = None, bins: int = 10
) -> Axes:
    """How often a class is the true one, against its chance. Calibrated chances follow the line.

    All classes are pooled. The bars span two standard errors, were the rows independent.
    """
    check_instance("prediction", prediction, ClassPrediction, "the prediction of a fit to classes")
    truth = indicators_of(prediction, y)
    used = ~np.isnan(truth + prediction.probabilities)
    chances = prediction.probabilities[used]
    group = np.unique(
        np.minimum(chances * check_count("bins", bins), bins - 1).astype(int), return_inverse=True
    )[1]
    counts = np.bincount(group)
    claimed, seen = (np.bincount(group, values) / counts for values in (chances, truth[used]))
    ax = new_axes(ax)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1)
    ax.errorbar(claimed, seen, 2 * np.sqrt(claimed * (1 - claimed) / counts), fmt="o")
    ax.set(
        xlabel="Predicted chance", ylabel="Share that came true", xlim=(0, 1), ylim=(-0.02, 1.02)
    )
    return ax


def tail_scores(
    predictions: Prediction | dict[str, Prediction],
    y: Numbers,
    *,
    score: str = "extreme_cover",
    tail: str = "left",
    ax: Axes | None = None,
) -> Axes:
    """A tail score at the quantiles of `y` that leave 20% down to 2% in the tail.

    Args:
        predictions: One, or several by name.
        y: The held-out values.
        score: `"brier_skill"`, `"tail_crps"`, `"extreme_cover"` or `"extreme_width"`.
        tail: `"left"` or `"right"`.
        ax: The axes to draw on.
    """
    function, title = _TAIL_SCORES[check_choice("score", score, _TAIL_SCORES)]
    sign = -1 if check_choice("tail", tail, ("left", "right")) == "left" else 1
    named = predictions if isinstance(predictions, dict) else {"": predictions}
    ax = new_axes(ax)
    levels = np.linspace(0.8, 0.98, 10)
    lines = []
    for prediction in named.values():
        outward = sign * read_values(prediction, y, "y")
        cuts = np.nanquantile(outward, levels)
        end = np.nanmax(outward)
        values = [function(prediction, y, sign * c, tail) if c < end else np.nan for c in cuts]
        lines += ax.plot(levels, values, marker="o")
    if isinstance(predictions, dict):
        for text, name in zip(ax.legend(lines, ["-"] * len(lines)).get_texts(), named, strict=True):
            text.set(text=str(name), parse_math=False)
    ax.set(xlabel=f"Level of the {tail} tail", ylabel=title)
    return ax
