"""Starting values from the data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.crowding import declustering_weights
from .._geometry.graph import Graph
from .._parts.likelihoods import classes_of
from .._parts.model import Model
from .._parts.modules import in_mode
from .._parts.packing import Part, map_parameters, require_values
from .._parts.parameters import DataSummary, Parameter
from .._runtime.records import replace
from .places import in_space, rows_at

_SAMPLED_SITES = 8192
_NEAR_LAGS = 4  # Farther out a variogram bends, and the line would overstate the nugget.


def summarize(model: Model, graph: Graph, field: Float[np.ndarray, " sites"]) -> DataSummary:
    sites = in_space(model, graph.sites)
    first = min(graph.neighbors.shape[1], graph.size - 1)
    index = np.unique(np.linspace(first, graph.size - 1, 4096).astype(int))
    index = index[graph.neighbors[index, 0] >= 0]  # Each realization has a first site.
    if not len(index):
        raise ValueError("`realization` gives nearly every row a field of its own. Check it.")
    neighbors = graph.neighbors[index]
    neighbors = np.where(neighbors >= 0, neighbors, neighbors[:, :1])
    distances = sites.take(index).distances(sites.take(neighbors))
    apart = distances[:, 0][distances[:, 0] > 0]
    sample = sites.take(np.r_[:first, index])
    extent = np.linalg.norm(np.ptp((sample if sites.names else sites).scaled(), axis=0))
    spread = float(np.sqrt(np.mean(field**2)))
    steps = field[index] - field[neighbors[:, 0]]
    some = np.unique(np.linspace(0, len(field) - 1, _SAMPLED_SITES).astype(int))
    indicators = weights = None
    if count := len(classes_of(model.likelihood)):  # The codes of classes have no scale or order.
        indicators = 1.0 * (field[some, None] == np.arange(count))
        weights = declustering_weights(sites.take(some).scaled())
        spread = 1.0
        steps = 1.0 * (np.r_[steps, 1.0] != 0)
    places = None if sites.realization is None else np.unique(sites.points, axis=0)
    is_shared = places is not None and 3 * len(places) < graph.size
    return DataSummary(
        covariates=graph.covariates[some],
        indicators=indicators,
        weights=weights,
        shares_sites=is_shared,
        nugget=_nugget(distances, (field[index, None] - field[neighbors]) ** 2 / 2),
        spread=spread,
        innovation=max(float(np.sqrt(np.mean(steps**2) / 2)), 1e-4 * spread),
        center=sites.origin[: sites.num_axes],
        extent=float(extent) or 1.0,
        spacing=float(np.median(apart)) if len(apart) else 1.0,
        distances=distances,
        values=field[neighbors],
        rows=rows_at(model, sample) if sites.names else None,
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


def restarted(part: Part, start: Callable[[Part], Part]) -> Part:
    """The part with the starts that `start` gives it, in place of the caller's.

    A parameter that it gives none keeps the caller's, and so do all if it needs to read them.
    """
    given = dict(jax.tree.leaves_with_path(part, _is_parameter))
    try:
        started = start(map_parameters(lambda p: p if p.fixed else replace(p, value=None), part))
    except (AttributeError, TypeError, ValueError):
        return start(part)

    def or_given(path: tuple, leaf: Any) -> Any:
        return given.get(path, leaf) if _is_parameter(leaf) and leaf.value is None else leaf

    return jax.tree.map_with_path(or_given, started, is_leaf=_is_parameter)


def _is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, Parameter)
