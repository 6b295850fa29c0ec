"""Starting values from the data."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._geometry.graph import Graph
from .._parts.kernels import AbstractScaledKernel
from .._parts.likelihoods import classes_of
from .._parts.model import Model
from .._parts.modules import in_mode
from .._parts.packing import Part, require_values
from .._parts.parameters import AbstractPart, DataSummary, Parameter, fields_of
from .._runtime.records import replace
from .places import (
    Metric,
    has_pair_kernel,
    has_realizations,
    num_spatial_axes,
    rows_at,
    space_metric,
)

_SAMPLED_SITES = 8192
_NEAR_LAGS = 4  # Farther out a variogram bends, and the line would overstate the nugget.


def summarize(
    model: Model, graph: Graph, field: Float[np.ndarray, " sites"], metric: Metric
) -> DataSummary:
    """`metric` is the one that the graph was built under."""
    if has_pair_kernel(model):  # Conditionals measure their distances in the model's space.
        metric = space_metric(model, len(metric))
    first = min(graph.neighbors.shape[1], graph.size - 1)
    index = np.unique(np.linspace(first, graph.size - 1, 4096).astype(int))
    index = index[graph.neighbors[index, 0] >= 0]  # Each realization has a first site.
    if not len(index):
        raise ValueError("`realization` gives nearly every row a field of its own. Check it.")
    neighbors = graph.neighbors[index]
    neighbors = np.where(neighbors >= 0, neighbors, neighbors[:, :1])
    offsets = graph.points[neighbors] - graph.points[index, None]
    distances = np.linalg.norm(offsets @ metric, axis=-1)
    apart = distances[:, 0][distances[:, 0] > 0]
    sample = graph.points[np.r_[:first, index]]
    spanning = sample if has_pair_kernel(model) else graph.points
    extent = np.linalg.norm(np.ptp(spanning @ metric, axis=0))
    spread = float(np.sqrt(np.mean(field**2)))
    steps = field[index] - field[neighbors[:, 0]]
    some = np.unique(np.linspace(0, len(field) - 1, _SAMPLED_SITES).astype(int))
    indicators = None
    if count := len(classes_of(model.likelihood)):  # The codes of classes have no scale or order.
        indicators = 1.0 * (field[some, None] == np.arange(count))
        spread = 1.0
        steps = 1.0 * (np.r_[steps, 1.0] != 0)
    places = graph.points[:, :-1]
    is_shared = has_realizations(model) and 3 * len(np.unique(places, axis=0)) < graph.size
    return DataSummary(
        covariates=graph.covariates[some],
        indicators=indicators,
        shares_sites=is_shared,
        nugget=_nugget(distances, (field[index, None] - field[neighbors]) ** 2 / 2),
        spread=spread,
        innovation=max(float(np.sqrt(np.mean(steps**2) / 2)), 1e-4 * spread),
        center=graph.origin[: num_spatial_axes(model, len(metric))],
        extent=float(extent) or 1.0,
        spacing=float(np.median(apart)) if len(apart) else 1.0,
        distances=distances,
        values=field[neighbors],
        rows=rows_at(model, sample + graph.origin, metric) if has_pair_kernel(model) else None,
    )


def _nugget(
    distances: Float[np.ndarray, "sites neighbors"],
    semivariances: Float[np.ndarray, "sites neighbors"],
) -> float:
    """Where the line through the nearest neighbors and the next few meets a distance of zero."""
    near, far = distances[:, 0].mean(), distances[:, :_NEAR_LAGS].mean()
    if far <= near:
        return 0.0
    low, high = semivariances[:, 0].mean(), semivariances[:, :_NEAR_LAGS].mean()
    return float(np.clip(low - near * (high - low) / (far - near), 0.0, low))


def initialize(model: Model, data: DataSummary) -> Model:
    model = in_mode(model.initialize(data), inference=True)
    require_values(model, "Give it one, or set it in its part's `initialize`.")
    return model


def without_starts(part: Part) -> Part:
    """The part with the caller's starting values removed, wherever we know how to supply them."""

    def strip(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(strip, value))
        if isinstance(value, Parameter) and not value.fixed and value.name != "period":
            return replace(value, value=None)
        return without_starts(value) if isinstance(value, AbstractPart) else value

    if type(part).__module__.startswith("nnngp."):
        return replace(part, **{name: strip(value) for name, value in fields_of(part).items()})
    if (
        isinstance(part, AbstractScaledKernel)
        and type(part).initialize is AbstractScaledKernel.initialize
    ):
        return replace(part, scale=strip(part.scale), range=strip(part.range))
    return part
