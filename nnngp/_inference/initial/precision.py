"""The rows' precision under the Gaussian response form, as sparse matrices on the host.

`whitened_design` gives the same Gram matrix inside a compiled program, where it has a gradient but
needs dense columns. The indicators of 50,000 labels in 250,000 rows would take 100 GB that way.
"""

from collections.abc import Callable
from typing import final

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ..._geometry.ordering import curve_position
from ..._parts.model import Model
from ..._process.sparse import innovation_matrix, kriging_weights
from ..._runtime.shapes import Column
from ..problem.batches import Batch
from ..problem.data import Data
from ..problem.noise import measure_rows, pool

_SITES_AT_ONCE = 2**14


@final
class RowPrecision:
    """`Σ⁻¹ = TᵀT + P − Sᵀ diag(total) S`, for any columns that are given by row.

    `S` takes each site's precision-weighted mean, and `T` those means to their standardized kriging
    residuals. The last two terms are the scatter among replicates, whose precisions are `P`.

    Args:
        sample: Weighted sites that stand for all, where a rough answer will do.

    Attributes:
        residual: The warped response less `base`.
    """

    def __init__(self, model: Model, data: Data, sample: Batch | None = None) -> None:
        rows = measure_rows(model, data.rows._replace(design=data.rows.design[:, :0]), 0.0)
        self.data = data
        self.residual = rows.value
        self.nuggets = pool(data, rows).nugget
        graph = data.graph
        if sample is None:
            weights, variances = kriging_weights(model, graph, self.nuggets)
        else:
            members = np.column_stack([graph.neighbors[sample.index], sample.index])
            weights = np.zeros(graph.neighbors.shape)
            variances = np.full(graph.size, np.inf)
            weights[sample.index], found = kriging_weights(model, graph, self.nuggets, members)
            variances[sample.index] = found / sample.weight
        self.whiten = innovation_matrix(data.graph.neighbors, weights, np.sqrt(variances))
        self.site = data.by_row(np.arange(data.graph.size))
        if data.site is not None:
            self.precision = 1 / rows.nugget
            entries = (
                self.precision * self.nuggets[self.site],
                (self.site, np.arange(len(self.site))),
            )
            self.average = sparse.csr_array(entries, (data.graph.size, len(self.site)))
            self.whiten = self.whiten @ self.average

    def times(self, values: Column) -> Column:
        product = self.whiten.T @ (self.whiten @ values)
        if self.data.site is None:
            return product
        return product + self.precision * (values - (self.average @ values)[self.site])

    def diagonal(self, columns: sparse.csr_array) -> Float[np.ndarray, " columns"]:
        """That of `Zᵀ Σ⁻¹ Z`, for columns `Z` of indicators."""
        found = ((self.whiten @ columns) ** 2).sum(0)
        if self.data.site is None:
            return found
        return found + self.precision @ columns - (1 / self.nuggets) @ (self.average @ columns) ** 2

    def grams(self, columns: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`Zᵀ Σ⁻¹ Z` and `Zᵀ Z`. `columns` gives `Z` at some rows, so it is never held whole."""
        order = np.argsort(curve_position(self.data.graph.points))  # Near sites share neighbors.
        region = np.empty(len(order), int)
        region[order] = np.arange(len(order)) // _SITES_AT_ONCE
        weighted = plain = np.zeros(())
        for number in range(region.max() + 1):
            whiten = self.whiten[np.flatnonzero(region == number)]
            own = np.flatnonzero(region[self.site] == number)
            used = np.union1d(whiten.indices, own)
            values = columns(used)
            whitened = whiten[:, used] @ values
            weighted = weighted + whitened.T @ whitened
            at_own = values[np.searchsorted(used, own)]
            plain = plain + at_own.T @ at_own
            if self.data.site is not None:
                sites, site = np.unique(self.site[own], return_inverse=True)
                within = at_own - (self.average[sites][:, own] @ at_own)[site]
                weighted = weighted + within.T @ (self.precision[own, None] * within)
        return weighted, plain
