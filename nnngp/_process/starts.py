"""Starting values from the data."""

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.graph import Graph
from .._parts.model import Model
from .._parts.parameters import DataSummary, Parameter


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
