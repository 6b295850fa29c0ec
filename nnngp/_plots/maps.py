"""Maps of predictions, of draws, and of a kernel's shape."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from .._api.results import Fit, fitted_of
from .._geometry import grids
from .._geometry.neighbors import build_tree
from .._geometry.ordering import order_sites
from .._inputs.arrays import as_vector, check_order
from .._inputs.locations import read_locations
from .._inputs.points import reproject
from .._parts.covariance import AbstractKernel
from .._prediction.base import internals_of
from .._prediction.classes import ClassPrediction, indicators_of
from .._prediction.exports import axis_names
from .._prediction.prediction import Prediction
from .._process.kriging import Patch, localize
from .._process.places import has_pair_kernel
from .._runtime.aliases import Axes, Coordinates, Covariates, Key, Numbers
from .._runtime.errors import check_count, check_instance, import_extra
from .._runtime.precision import double_precision
from .axes import label_axes, new_axes


def field(
    coords: Coordinates,
    values: Numbers,
    *,
    ax: Axes | None = None,
    label: str = "",
    **style: object,
) -> Axes:
    """A map of any values: as cells if the sites form a grid, else as dots.

    `style` goes to Matplotlib, as in `cmap="terrain"` or `vmin=0`.
    """
    check_order(coords=coords, values=values)
    sites = read_locations(coords, "coords")
    coords = sites.coords
    values = sites.column(values, "values")
    if coords.shape[1] > 2 and not np.ptp(coords[:, 2:], axis=0).any():  # One date, or one depth.
        coords = coords[:, :2]
    if coords.shape[1] != 2:
        raise ValueError(f"`coords` has {coords.shape[1]} axes, but a map needs two. Take a slice.")
    located = ~np.isnan(coords).any(1)
    values = as_vector(values, "values", len(coords))[located]
    coords = coords[located]
    ax = new_axes(ax)
    grid = grids.locate(coords, 0.4)
    options: dict[str, Any] = dict(style)
    drawn: Any
    if grid is None or len(coords) <= max(map(len, grid[0])):
        size = np.clip(40000 / max(len(coords), 1), 1, 40)
        options = {"s": size, "linewidths": 0} | options
        drawn = ax.scatter(coords[:, 0], coords[:, 1], c=values, **options)
    else:
        drawn = ax.pcolormesh(*grid[0], grids.spread(values, *grid).T, **options)
    ax.figure.colorbar(drawn, ax=ax).set_label(label, parse_math=False)
    return ax


def mean(prediction: Prediction, *, ax: Axes | None = None, **style: object) -> Axes:
    """A map of the predictive mean."""
    return _map(prediction, prediction.mean, ax, {"label": "Mean"} | style)


def uncertainty(
    prediction: Prediction | ClassPrediction, *, ax: Axes | None = None, **style: object
) -> Axes:
    """A map of the predictive standard deviation, or of the entropy of classes."""
    if isinstance(prediction, ClassPrediction):
        return _map(
            prediction, prediction.entropy, ax, {"label": "Entropy", "cmap": "magma"} | style
        )
    defaults = {"label": "Standard deviation", "cmap": "magma"}
    return _map(prediction, prediction.std, ax, defaults | style)


def exceedance(
    prediction: Prediction | ClassPrediction,
    threshold: float | str,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """A map of the probability of exceeding `threshold`, which may be a grade."""
    shown = threshold if isinstance(threshold, str) else f"{threshold:g}"
    defaults = {"label": f"Probability above {shown}", "cmap": "RdBu_r", "vmin": 0, "vmax": 1}
    return _map(prediction, prediction.exceedance(cast(Any, threshold)), ax, defaults | style)


def classes(prediction: ClassPrediction, *, ax: Axes | None = None, **style: object) -> Axes:
    """A map of the likeliest class."""
    check_instance("prediction", prediction, ClassPrediction, "the prediction of a fit to classes")
    return _class_map(prediction, prediction.mode, ax, style)


def draws(
    prediction: Prediction | ClassPrediction,
    count: int = 3,
    *,
    key: Key,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Maps of the mean or the mode, and of `count` joint draws. `ax` holds `count + 1`."""
    if isinstance(prediction, ClassPrediction):
        first = prediction.mode
    else:
        first = check_instance("prediction", prediction, Prediction, "fit.predict(new_coords)").mean
    maps = np.vstack([first, prediction.sample(count, key=key)])
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        size = (4.2 * len(maps), 3.6)
        ax = pyplot.subplots(1, len(maps), figsize=size, sharey=True, layout="constrained")[1]
    panels = np.asarray(ax, object).ravel()
    if len(panels) != len(maps):
        raise ValueError(
            f"`ax` holds {len(panels)} axes. Pass {len(maps)}: the mean's, and one for each draw."
        )
    if isinstance(prediction, ClassPrediction):
        for number, (axes, labels) in enumerate(zip(panels, maps, strict=True)):
            title = f"Draw {number}" if number else "Likeliest class"
            _class_map(prediction, labels, axes, style).set_title(title)
        return ax
    style = dict(zip(("vmin", "vmax"), np.nanquantile(maps, [0.005, 0.995]), strict=True)) | style
    for number, (axes, values) in enumerate(zip(panels, maps, strict=True)):
        _map(prediction, values, axes, style).set_title(f"Draw {number}" if number else "Mean")
    return ax


@double_precision
def ellipses(
    fit: Fit,
    coords: Coordinates,
    covariates: Covariates | None = None,
    *,
    count: int = 60,
    ax: Axes | None = None,
) -> Axes:
    """Contours of equal correlation at evenly spread sites, colored by the field's local scale.

    They show the fitted shape and the relative size, on the first two axes.

    Args:
        fit: Usually of a model with a `Local` part.
        coords: Sites to choose among, such as those of the data.
        covariates: Theirs, if the `Local` part follows any.
        count: How many ellipses.
        ax: The axes to draw on.
    """
    fitted = fitted_of(fit, "nnngp.fit(nnngp.zoo.local(), ...)")
    model = fitted.posterior.model
    if has_pair_kernel(model):
        raise ValueError(
            "`fit` has a kernel over named columns, which has no one ellipse. Read its `summary()`."
        )
    sites, points = fitted.locate(coords, "coords")
    if points.shape[1] < 2:
        raise ValueError("`coords` has one axis, but a map needs two.")
    follows = model.local is not None and bool(model.local.covariates)
    rows = fitted.read(
        sites,
        points,
        covariates,
        0 if fitted.schema.has_offset else None,
        None,
        "signal" if follows else "latent",
        fitted.any_realization,
    )
    usable = np.flatnonzero(rows.usable)
    chosen = usable[
        order_sites(sites.coords[usable, :2], "maximin")[: check_count("count", count, 2)]
    ]
    centers = sites.coords[chosen]
    spacing = np.median(build_tree(centers[:, :2]).query(centers[:, :2], 2)[0][:, 1])
    # The local distance of a small step along each axis of the map.
    steps = centers[:, None] + 1e-4 * spacing * np.eye(3, centers.shape[1], -1)
    embedded = model.space.embed(
        reproject(np.vstack(steps), sites.crs, fitted.schema.crs), "coords"
    )
    embedded = embedded.reshape(len(chosen), 3, -1)
    design = np.pad(rows.design[chosen, 1:], ((0, 0), (0, len(fitted.schema.given))))
    patch = Patch(
        embedded[:, 0],
        embedded[:, 1:] - embedded[:, :1],
        np.ones((len(chosen), 2), bool),
        design,
    )
    offsets, gain = map(np.asarray, localize(model, patch))
    directions, stretch, _ = np.linalg.svd(offsets, full_matrices=False)
    short, long = (1 / stretch * 0.6 * spacing / np.median(1 / np.sqrt(stretch.prod(1)))).T
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    ax = new_axes(ax)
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
    assert isinstance(model.kernel, AbstractKernel)
    scales = np.sqrt(np.broadcast_to(gain * model.kernel(jnp.zeros(())), len(chosen)))
    drawn.set_array(scales)
    # A scale that is all but constant must look so.
    drawn.set_clim(min(scales.min(), 0.9 * scales.mean()), max(scales.max(), 1.1 * scales.mean()))
    ax.add_collection(drawn)
    ax.update_datalim(np.vstack([centers[:, :2] - spacing / 2, centers[:, :2] + spacing / 2]))
    ax.autoscale_view()
    ax.figure.colorbar(drawn, ax=ax, label="Standard deviation of the field")
    return label_axes(ax, axis_names(sites))


def _class_map(
    prediction: ClassPrediction, labels: np.ndarray, ax: Any, style: dict[str, Any]
) -> Axes:
    count = len(prediction.classes)
    indicators = indicators_of(prediction, labels)
    matplotlib = import_extra("matplotlib", "plot")
    palette = matplotlib.colormaps["tab10" if count <= 10 else "turbo"]
    colors = palette(np.arange(count) if count <= 10 else np.linspace(0, 1, count))
    defaults = {"cmap": matplotlib.colors.ListedColormap(colors), "vmin": -0.5, "vmax": count - 0.5}
    ax = _map(prediction, indicators @ np.arange(count), ax, defaults | style)
    names = [str(label) for label in prediction.classes]
    ax.collections[-1].colorbar.set_ticks(range(count), labels=names, parse_math=False)
    return ax


def _map(
    prediction: Prediction | ClassPrediction, values: np.ndarray, ax: Any, style: dict[str, Any]
) -> Axes:
    return label_axes(
        field(prediction.coords, values, ax=ax, **style), axis_names(internals_of(prediction).sites)
    )
