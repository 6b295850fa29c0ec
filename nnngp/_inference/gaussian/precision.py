"""The rows' precision under the Gaussian response form, as sparse matrices on the host.

`whitened_design` applies the same factor inside a compiled program, where it has a gradient but
needs dense columns. The indicators of 50,000 labels in 250,000 rows would take 100 GB that way.
"""

from collections.abc import Callable
from typing import final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..._geometry.ordering import curve_position
from ..._observations.base import Cavity
from ..._observations.data import Data
from ..._parts.model import Model
from ..._process.sparse import innovation_matrix, kriging_weights
from ..._runtime.threads import in_threads
from ..density.batches import Batch, whole

_SITES_AT_ONCE = 2**14


@final
class RowPrecision:
    """`Σ⁻¹ = TᵀT + P (I − E S)`, for any columns that are given by row.

    `S` takes each site's precision-weighted mean, `T` takes those means on to their standardized
    kriging residuals, and `E` takes them back to the rows. The last term is the scatter among
    replicates, whose precisions are `P`.

    Args:
        sample: Weighted sites that stand for all, where a rough answer will do.

    Attributes:
        residual: The warped response less `base`.
    """

    def __init__(self, model: Model, data: Data, sample: Batch | None = None) -> None:
        graph = data.graph
        data = data.with_rows(design=data.rows.design[:, :0])
        rows = data.rows.measure(model)
        nuggets = data.incidence.pool(rows).variance
        sample = whole(np.arange(graph.size)) if sample is None else sample
        weights = np.zeros(graph.neighbors.shape)
        variances = np.full(graph.size, np.inf)
        weights[sample.index], found = kriging_weights(
            model, graph, nuggets, graph.members(sample.index)
        )
        variances[sample.index] = found / sample.weight
        self.residual = rows.value
        self._points = graph.sites.points
        self._site = site = data.site_of_rows
        replicates = data.incidence.replicates_at(np.arange(graph.size))
        self._precision = np.zeros(len(site))
        self._precision[replicates] = 1 / rows.variance[replicates]
        shares = np.where(self._precision > 0, self._precision * nuggets[site], 1.0)
        places = np.array([site, np.arange(len(site))], sparse.get_index_dtype(maxval=len(site)))
        self._average = sparse.csr_array((shares, tuple(places)), (graph.size, len(site)))
        self._whiten = innovation_matrix(graph.neighbors, weights, variances**0.5) @ self._average

    def times(
        self, values: Float[np.ndarray, "rows *columns"]
    ) -> Float[np.ndarray, "rows *columns"]:
        product = self._whiten.T @ (self._whiten @ values)
        rows = np.flatnonzero(self._precision)
        places, place = np.unique(self._site[rows], return_inverse=True)
        gaps = values[rows] - (self._average[places] @ values)[place]
        product[rows] += (self._precision[rows] * gaps.T).T
        return product

    def diagonal(self, columns: sparse.csr_array) -> Float[np.ndarray, " columns"]:
        """That of `Zᵀ Σ⁻¹ Z`, for columns `Z` of indicators."""
        totals = np.bincount(self._site, self._precision, self._average.shape[0])
        scatter = self._precision @ columns - totals @ (self._average @ columns) ** 2
        return ((self._whiten @ columns) ** 2).sum(0) + scatter

    def rows(self, index: Int[np.ndarray, " some"]) -> sparse.csr_array:
        """Some of the rows of `Σ⁻¹`."""
        own = sparse.eye_array(len(self.residual), format="csr")[index]
        scatter = self._precision[index, None] * (own - self._average[self._site[index]])
        return sparse.csr_array(own @ self._whiten.T @ self._whiten + scatter)

    def nearby_together(self, index: Int[np.ndarray, " some"]) -> Int[np.ndarray, " some"]:
        """Some rows in an order whose runs share their neighbors."""
        return index[np.argsort(curve_position(self._points[self._site[index]]))]

    def left_out(self) -> Cavity:
        """The distribution of each row's measurement, given those of all the other rows."""
        variance = 1 / self.diagonal(sparse.eye_array(len(self.residual), format="csr"))
        return Cavity(self.residual - variance * self.times(self.residual), variance)

    def gram(self, columns: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`Zᵀ Σ⁻¹ Z`. `columns` gives `Z` at some rows, so it is never held whole."""
        order = np.argsort(curve_position(self._points))  # Near sites share neighbors.
        regions = np.array_split(order, max(-(-len(order) // _SITES_AT_ONCE), 2))

        def part(sites: np.ndarray) -> np.ndarray:
            whiten = self._whiten[sites]
            own = self._average[sites].indices
            own = own[self._precision[own] > 0]
            used = np.union1d(whiten.indices, own)
            values = columns(used)
            places, place = np.unique(self._site[own], return_inverse=True)
            means = self._average[places][:, used] @ values
            gaps = values[used.searchsorted(own)] - means[place]
            scatter = np.sqrt(self._precision[own, None]) * gaps
            whitened = whiten[:, used] @ values
            return whitened.T @ whitened + scatter.T @ scatter

        return sum(in_threads(part, regions, warm=True), np.zeros(()))
