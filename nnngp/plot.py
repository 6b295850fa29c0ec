"""Plots of fits and predictions. Each draws on `ax`, or on new axes, and returns them."""

from typing import Any

import numpy as np

from . import metrics
from ._api.fit import Fit
from ._inputs.arrays import as_coordinates, as_vector
from ._prediction import grids
from ._prediction.prediction import Prediction
from ._runtime.errors import check_choice, import_extra

__all__ = ["exceedance", "field", "mean", "pit", "tail_scores", "trace", "uncertainty"]

_TAIL_SCORES = {
    "brier_skill": (metrics.brier_skill, "Brier skill score"),
    "tail_crps": (metrics.tail_crps, "Threshold-weighted CRPS"),
    "extreme_cover": (metrics.extreme_cover, "Cover in the tail (%)"),
    "extreme_width": (metrics.extreme_width, "Interval width in the tail"),
}


def field(coords: Any, values: Any, *, ax: Any = None, label: str = "", **style: Any) -> Any:
    """A map of any values: as cells if the sites form a grid, else as dots.

    `style` goes to Matplotlib, as in `cmap="terrain"` or `vmin=0`.
    """
    coords = as_coordinates(coords, "coords")
    if coords.shape[1] != 2:
        raise ValueError(f"`coords` has {coords.shape[1]} axes, but a map needs two. Take a slice.")
    located = ~np.isnan(coords).any(1)
    values, coords = as_vector(values, "values", len(coords))[located], coords[located]
    ax, grid = _axes(ax), grids.locate(coords, 0.4)
    if grid is None or len(coords) <= max(map(len, grid[0])):
        size = np.clip(40000 / max(len(coords), 1), 1, 40)
        drawn = ax.scatter(*coords.T, c=values, **({"s": size, "linewidths": 0} | style))
    else:
        drawn = ax.pcolormesh(*grid[0], grids.spread(values, *grid).T, **style)
    ax.figure.colorbar(drawn, ax=ax).set_label(label, parse_math=False)
    return ax


def mean(prediction: Prediction, *, ax: Any = None, **style: Any) -> Any:
    """A map of the predictive mean."""
    return _map(prediction, prediction.mean, ax, {"label": "Mean"} | style)


def uncertainty(prediction: Prediction, *, ax: Any = None, **style: Any) -> Any:
    """A map of the predictive standard deviation."""
    defaults = {"label": "Standard deviation", "cmap": "magma"}
    return _map(prediction, prediction.std, ax, defaults | style)


def exceedance(prediction: Prediction, threshold: float, *, ax: Any = None, **style: Any) -> Any:
    """A map of the probability of exceeding `threshold`."""
    defaults = {"label": f"Probability above {threshold:g}", "cmap": "RdBu_r", "vmin": 0, "vmax": 1}
    return _map(prediction, prediction.exceedance(threshold), ax, defaults | style)


def pit(prediction: Prediction, y: Any, *, ax: Any = None, bins: int = 20) -> Any:
    """A histogram of the PIT: flat if calibrated, and U-shaped if overconfident."""
    values, ax = metrics.pit(prediction, y), _axes(ax)
    ax.hist(
        values[~np.isnan(values)].clip(0, 1), bins, range=(0, 1), density=True, edgecolor="white"
    )
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="Probability integral transform", ylabel="Density", xlim=(0, 1))
    return ax


def tail_scores(
    predictions: Prediction | dict[str, Prediction],
    y: Any,
    *,
    score: str = "extreme_cover",
    tail: str = "left",
    ax: Any = None,
) -> Any:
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
    ax, levels, lines = _axes(ax), np.linspace(0.8, 0.98, 10), []
    for prediction in named.values():
        outward = sign * as_vector(y, "y", len(prediction.mean))
        cuts, end = np.nanquantile(outward, levels), np.nanmax(outward)
        values = [function(prediction, y, sign * c, tail) if c < end else np.nan for c in cuts]
        lines += ax.plot(levels, values, marker="o")
    if isinstance(predictions, dict):
        for text, name in zip(ax.legend(lines, ["-"] * len(lines)).get_texts(), named, strict=True):
            text.set(text=str(name), parse_math=False)
    ax.set(xlabel=f"Level of the {tail} tail", ylabel=title)
    return ax


def trace(fit: Fit, *, ax: Any = None) -> Any:
    """The objective by step, or under NUTS the log density along each chain."""
    ax, sampled = _axes(ax), fit.trace.ndim == 2
    ax.plot(fit.trace.T, linewidth=0.8)
    ax.set(xlabel="Step", ylabel="Log density" if sampled else "Log likelihood or its lower bound")
    return ax


def _map(prediction: Prediction, values: np.ndarray, ax: Any, style: dict[str, Any]) -> Any:
    ax, names = field(prediction.coords, values, ax=ax, **style), prediction._names()
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
