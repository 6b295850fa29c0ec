"""The Vecchia approximation as a sparse matrix, for linear algebra on the host."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.graph import Graph
from .._parts.model import Model
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array
from .kriging import Patch, block_size, for_kriging, krige, patch_of


def kriging_weights(
    model: Model,
    graph: Graph,
    nuggets: Float[np.ndarray, " sites"] | None = None,
    members: Int[np.ndarray, "some size"] | None = None,
    own_nugget: bool = True,
) -> tuple[Float[np.ndarray, "found neighbors"], Float[np.ndarray, " found"]]:
    """The paper's B and F, given each site's noise variance.

    Args:
        members: Some sites, each after its neighbors. By default all, with those of the graph.
        own_nugget: Whether F includes the site's own noise.
    """
    model = for_kriging(model)
    nuggets = np.zeros(graph.size) if nuggets is None else nuggets
    if model.local is None:
        graph = replace(graph, covariates=graph.covariates[:, :0])

    def work(index: np.ndarray) -> tuple:
        chosen = (
            np.column_stack([graph.neighbors[index], index]) if members is None else members[index]
        )
        noise = nuggets[chosen]
        noise[:, -1] *= own_nugget
        return _weights(model, patch_of(graph, chosen, noise))

    count = graph.size if members is None else len(members)
    return in_chunks(work, np.arange(count), size=block_size(graph.size, graph.neighbors.shape[1]))


def innovation_matrix(
    neighbors: Int[np.ndarray, "sites neighbors"],
    weights: Float[np.ndarray, "sites neighbors"],
    scales: Float[np.ndarray, " sites"],
) -> sparse.csr_array:
    """The triangular `R` that standardizes a field's innovations. Its precision is `RᵀR`."""
    size, count = neighbors.shape
    entries = np.column_stack([-weights, np.ones(size)]) / scales[:, None]
    columns = np.column_stack([np.maximum(neighbors, 0), np.arange(size, dtype=neighbors.dtype)])
    row_starts = (count + 1) * np.arange(size + 1)
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), (size, size))
    matrix.sum_duplicates()
    return matrix


@compiled
def _weights(model: Model, patch: Patch) -> tuple[Array, Array]:
    sites = krige(model, patch)
    return sites.weights, sites.kriging_variance
