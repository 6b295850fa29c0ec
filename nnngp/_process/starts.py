"""Starting values from the data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.graph import Graph
from .._parts.kernels import AbstractScaledKernel
from .._parts.model import Model
from .._parts.packing import Part
from .._parts.parameters import AbstractPart, DataSummary, Parameter, replace


def summarize(
    graph: Graph, metric: Float[np.ndarray, "axes axes"], field: Float[np.ndarray, " sites"]
) -> DataSummary:
    points = graph.points @ metric
    first = min(graph.neighbors.shape[1], graph.size - 1)
    index = np.unique(np.linspace(first, graph.size - 1, 4096).astype(int))
    neighbors = graph.neighbors[index]
    neighbors = np.where(neighbors >= 0, neighbors, neighbors[:, :1])
    distances = np.linalg.norm(points[neighbors] - points[index, None], axis=-1)
    spread = float(np.sqrt(np.mean(field**2)))
    steps = field[index] - field[neighbors[:, 0]]
    return DataSummary(
        spread=spread,
        innovation=max(float(np.sqrt(np.mean(steps**2) / 2)), 1e-4 * spread),
        center=graph.origin,
        extent=float(np.linalg.norm(np.ptp(points, axis=0))),
        spacing=float(np.median(distances[:, 0])),
        distances=distances,
        values=field[neighbors],
    )


def initialize(model: Model, data: DataSummary) -> Model:
    model = model.initialize(data)
    for path, leaf in jax.tree.leaves_with_path(model, lambda x: isinstance(x, Parameter)):
        if isinstance(leaf, Parameter) and leaf.value is None:
            raise ValueError(
                f"`model{jax.tree_util.keystr(path)}` has no value. Give it one, or set it in "
                "its part's `initialize`."
            )
    return model


def without_starts(part: Part) -> Part:
    """The part with the caller's starting values removed, wherever we know how to supply them."""

    def strip(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(strip, value))
        if isinstance(value, Parameter) and not value.fixed:
            return replace(value, value=None)
        return without_starts(value) if isinstance(value, AbstractPart) else value

    if type(part).__module__.startswith("nnngp."):
        return replace(part, **{name: strip(value) for name, value in part._fields().items()})
    if (
        isinstance(part, AbstractScaledKernel)
        and type(part).initialize is AbstractScaledKernel.initialize
    ):
        return replace(part, scale=strip(part.scale), range=strip(part.range))
    return part


def search_metric(model: Model, dimension: int) -> Float[np.ndarray, "axes axes"]:
    """The space's metric as NumPy, for the neighbor search."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return np.asarray(model.space.metric(dimension), float)
