"""The Vecchia approximation as a sparse matrix, for linear algebra on the host."""

from typing import final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.graph import Graph
from .._geometry.sites import Sites
from .._parts.model import Model
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array
from .kriging import Patch, block_size, for_kriging, krige, patch_around, patch_of

Columns = Float[np.ndarray, "sites columns"]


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
        chosen = graph.members(index) if members is None else members[index]
        noise = nuggets[chosen]
        noise[:, -1] *= own_nugget
        return _weights(model, patch_of(graph, chosen, noise))

    count = graph.size if members is None else len(members)
    return in_chunks(work, np.arange(count), size=block_size(graph.size, graph.neighbors.shape[1]))


def weights_from(
    model: Model,
    known: Sites,
    neighbors: Int[np.ndarray, "new neighbors"],
    new: Sites,
    covariates: Float[np.ndarray, "new terms"],
    nuggets: Float[np.ndarray, "new size"],
) -> tuple[Float[np.ndarray, "new neighbors"], Float[np.ndarray, " new"]]:
    """The same for new sites, from their neighbors among the known, and by the same program."""
    model = for_kriging(model)
    covariates = covariates[:, :0] if model.local is None else covariates

    def work(index: np.ndarray) -> tuple:
        near, own = neighbors[index], covariates[index]
        patch = patch_around(new.take(index), known.take(near), near >= 0, own)
        unread = np.zeros((*near.shape, own.shape[1]))
        return _weights(model, patch._replace(neighbor_covariates=unread, nuggets=nuggets[index]))

    return in_chunks(work, np.arange(len(new)), size=block_size(len(known), neighbors.shape[1]))


def innovation_matrix(
    neighbors: Int[np.ndarray, "sites neighbors"],
    weights: Float[np.ndarray, "sites neighbors"],
    scales: Float[np.ndarray, " sites"],
) -> sparse.csr_array:
    """The triangular `R` that standardizes a field's innovations. Its precision is `RᵀR`."""
    size, count = neighbors.shape
    entries = np.column_stack([-weights, np.ones(size)]) / scales[:, None]
    columns = np.column_stack([np.maximum(neighbors, 0), np.arange(size, dtype=neighbors.dtype)])
    compact = sparse.get_index_dtype(maxval=entries.size)  # Or SciPy widens the columns to match.
    row_starts = (count + 1) * np.arange(size + 1, dtype=compact)
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), (size, size))
    matrix.sum_duplicates()
    return matrix


@final
class Triangular:
    """Solves with an `innovation_matrix` for many columns, a level of sites at a time.

    For eight columns that takes half the time of SuperLU, which goes site by site.
    """

    def __init__(self, matrix: sparse.csr_array, levels: list[np.ndarray]) -> None:
        scales = 1 / matrix.diagonal()[:, None]
        transposed = matrix.T.tocsr()
        self._forward = [(sites, matrix[sites], scales[sites]) for sites in levels]
        self._backward = [(sites, transposed[sites], scales[sites]) for sites in levels[::-1]]

    def solve(self, columns: Columns, transposed: bool = False) -> Columns:
        found = np.zeros_like(columns)
        for sites, rows, scales in self._backward if transposed else self._forward:
            # The level's own entries are still zero, so the diagonal adds nothing.
            found[sites] = scales * (columns[sites] - rows @ found)
        return found

    def covariance_times(self, columns: Columns) -> Columns:
        """The covariance is `R⁻¹R⁻ᵀ`."""
        return self.solve(self.solve(columns, transposed=True))


@compiled
def _weights(model: Model, patch: Patch) -> tuple[Array, Array]:
    sites = krige(model, patch)
    return sites.weights, sites.kriging_variance
