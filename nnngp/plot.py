"""Plots of fits and predictions. Each draws on `ax`, or on new axes, and returns them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from . import metrics
from ._api.results import Fit
from ._geometry import grids
from ._geometry.neighbors import build_tree
from ._geometry.ordering import order_sites
from ._geometry.variogram import semivariogram
from ._inputs.arrays import as_vector, check_order
from ._inputs.points import reproject
from ._inputs.sites import read_sites
from ._prediction.exports import axis_names
from ._prediction.prediction import Prediction
from ._process.kriging import Patch, localize
from ._runtime.errors import check_choice, check_count, check_instance, import_extra
from ._runtime.precision import double_precision

__all__ = [
    "draws",
    "ellipses",
    "exceedance",
    "field",
    "mean",
    "pit",
    "tail_scores",
    "trace",
    "uncertainty",
    "variogram",
]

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
    check_order(coords=coords, values=values)
    sites = read_sites(coords, "coords")
    coords, values = sites.coords, sites.column(values)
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


def draws(prediction: Prediction, count: int = 3, *, key: Any, ax: Any = None, **style: Any) -> Any:
    """Maps of the mean and of `count` joint draws, on one color scale. `ax` holds `count + 1`."""
    check_instance("prediction", prediction, Prediction, "fit.predict(new_coords)")
    maps = np.vstack([prediction.mean, prediction.sample(count, key=key)])
    if ax is None:
        pyplot, size = import_extra("matplotlib.pyplot", "plot"), (4.2 * len(maps), 3.6)
        ax = pyplot.subplots(1, len(maps), figsize=size, sharey=True, layout="constrained")[1]
    if np.size(ax) != len(maps):
        raise ValueError(
            f"`ax` holds {np.size(ax)} axes. Pass {len(maps)}: the mean's, and one for each draw."
        )
    style = dict(zip(("vmin", "vmax"), np.nanquantile(maps, [0.005, 0.995]), strict=True)) | style
    for number, (axes, values) in enumerate(zip(np.ravel(ax), maps, strict=True)):
        _map(prediction, values, axes, style).set_title(f"Draw {number}" if number else "Mean")
    return ax


def variogram(
    prediction: Prediction, coords: Any, y: Any, *, key: Any, count: int = 5, ax: Any = None
) -> Any:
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
    sites, space, ax = (
        read_sites(coords, "coords"),
        prediction._stream.posterior.model.space,
        _axes(ax),
    )
    values = as_vector(sites.column(y), "y", len(sites.coords))
    moved = reproject(sites.coords, sites.crs, prediction._crs)
    ours = semivariogram(
        prediction._stream.rows.coords,
        np.vstack([prediction.mean, prediction.sample(count, key=key)]),
    )
    theirs = semivariogram(space.embed(moved, "coords"), values[None])
    lines = ax.plot(ours[0], ours[1][1:].T, color="tab:blue", linewidth=0.8)[:1]
    lines += ax.plot(ours[0], ours[1][0], color="tab:orange")
    lines += ax.plot(theirs[0], theirs[1][0], "o", color="black", markersize=4)
    ax.legend(lines, ["Draws", "Mean", "Data"])
    ax.set(xlabel="Distance", ylabel="Semivariance", xscale="log", yscale="log")
    return ax


@double_precision
def ellipses(
    fit: Fit, coords: Any, covariates: Any = None, *, count: int = 60, ax: Any = None
) -> Any:
    """Contours of equal correlation at evenly spread sites, colored by the field's local scale.

    They show the fitted shape and the relative size, on the first two axes.

    Args:
        fit: Usually of a model with a `Local` part.
        coords: Sites to choose among, such as those of the data.
        covariates: Theirs, if the `Local` part follows any.
        count: How many ellipses.
        ax: The axes to draw on.
    """
    check_instance(
        "fit",
        fit,
        Fit,
        "nnngp.fit(nnngp.zoo.local(), ...), indexed by name if it has several responses",
    )
    model, (sites, points) = fit._posterior.model, fit._locate(coords, "coords")
    if points.shape[1] < 2:
        raise ValueError("`coords` has one axis, but a map needs two.")
    follows = model.local is not None and bool(model.local.covariates)
    rows = fit._read(
        sites,
        points,
        covariates,
        0 if fit._schema.has_offset else None,
        None,
        "signal" if follows else "latent",
    )
    usable = np.flatnonzero(rows.usable)
    chosen = usable[
        order_sites(sites.coords[usable, :2], "maximin")[: check_count("count", count, 2)]
    ]
    centers = sites.coords[chosen]
    spacing = np.median(build_tree(centers[:, :2]).query(centers[:, :2], 2)[0][:, 1])
    # The local distance of a small step along each axis of the map.
    steps = centers[:, None] + 1e-4 * spacing * np.eye(3, centers.shape[1], -1)
    embedded = model.space.embed(reproject(np.vstack(steps), sites.crs, fit._schema.crs), "coords")
    embedded = embedded.reshape(len(chosen), 3, -1)
    design = np.pad(rows.design[chosen, 1:], ((0, 0), (0, len(fit._schema.given))))
    patch = Patch(
        embedded[:, 0],
        embedded[:, 1:] - embedded[:, :1],
        np.ones((len(chosen), 2), bool),
        None,
        design,
    )
    offsets, gain = map(np.asarray, localize(model, patch))
    directions, stretch, _ = np.linalg.svd(offsets, full_matrices=False)
    short, long = (1 / stretch * 0.6 * spacing / np.median(1 / np.sqrt(stretch.prod(1)))).T
    angles, ax = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])), _axes(ax)
    drawn = import_extra("matplotlib.collections", "plot").EllipseCollection(
        long,
        short,
        angles,
        units="xy",
        offsets=centers[:, :2],
        offset_transform=ax.transData,
        edgecolors="black",
        linewidths=0.5,
    )
    scales = np.sqrt(np.broadcast_to(gain * model.kernel(jnp.zeros(())), len(chosen)))
    drawn.set_array(scales)
    # A scale that is all but constant must look so.
    drawn.set_clim(min(scales.min(), 0.9 * scales.mean()), max(scales.max(), 1.1 * scales.mean()))
    ax.add_collection(drawn)
    ax.update_datalim(np.vstack([centers[:, :2] - spacing / 2, centers[:, :2] + spacing / 2]))
    ax.autoscale_view()
    ax.figure.colorbar(drawn, ax=ax, label="Standard deviation of the field")
    return _label(ax, axis_names(sites))


def pit(
    prediction: Prediction,
    y: Any,
    *,
    ax: Any = None,
    bins: int = 20,
    below: Any = None,
    above: Any = None,
) -> Any:
    """A histogram of the PIT: flat if calibrated, and U-shaped if overconfident."""
    values, ax = metrics.pit(prediction, y, below=below, above=above), _axes(ax)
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
        outward = sign * prediction._read(y, "y")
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
    return _label(field(prediction.coords, values, ax=ax, **style), axis_names(prediction._sites))


def _label(ax: Any, names: list[str]) -> Any:
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
