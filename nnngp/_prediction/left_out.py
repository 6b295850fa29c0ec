"""Leave-one-out: each training row from its nearest other rows, with the parameters held.

A latent field's draws have already seen the row. So every model is read in the response form here:
the neighbors are the other rows' own values, or their pseudo-observations, with their noise.
"""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.graph import Graph
from .._inputs.table import Rows
from .._parts.conditionals import is_kriging
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, RegressionError, Report
from .._process.features import LabelEffects
from .._process.search import Search
from .._runtime.records import replace
from .._runtime.shapes import Column

# A latent field carries what far rows say, and noisy neighbors must make up for it.
_MORE_NEIGHBORS = 3


@final
class LeftOut(NamedTuple):
    """The training rows as measurements of the field.

    Attributes:
        rows: Those that the fit used. `site`, `value` and `variance` have an entry for each.
        source: For each of the caller's rows, the used one that stands for it.
        site: The position among the sites that have rows.
        value: The residual.
        variance: That of its noise and errors.
        average: Takes the rows to their sites' precision-weighted means.
        counts: For each column of many labels, how many rows each label has.
    """

    rows: Rows
    source: Int[np.ndarray, " given"]
    site: Int[np.ndarray, " rows"]
    value: Column
    variance: Column
    average: sparse.csr_array
    counts: list[np.ndarray]

    def neighbors(
        self, search: Search, posterior: Posterior, index: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The neighbors' sites, values, variances and loadings, without these used rows."""
        assert posterior.errors is not None and posterior.regression is not None
        site = self.site[index]
        is_shared = np.diff(self.average.indptr)[site] > 1
        neighbors = search.others(site)
        # A site's other rows take the first slot.
        neighbors[is_shared] = np.column_stack([site, neighbors[:, :-1]])[is_shared]
        variances = posterior.errors[neighbors]
        # The loadings of all rows could be too many to keep, so only those at hand are made.
        sites, slot = np.unique(neighbors, return_inverse=True)
        average = self.average[sites]
        read = np.union1d(average.indices, index)
        loadings = expanded(posterior, self.rows.take(read)).design @ posterior.regression.basis
        by_row = np.column_stack([self.value[read], loadings])
        columns = (average[:, read] @ by_row)[slot]
        rows = index[is_shared]
        total = 1 / variances[is_shared, :1]
        own = 1 / self.variance[rows, None]
        rest = np.maximum(total - own, 1e-12 * total)
        without = total * columns[is_shared, 0] - own * by_row[np.searchsorted(read, rows)]
        columns[is_shared, 0] = without / rest
        variances[is_shared, :1] = 1 / rest
        return neighbors, columns[..., :1], variances, columns[..., 1:]

    def labels(
        self, posterior: Posterior, neighbors: np.ndarray, index: np.ndarray
    ) -> Float[np.ndarray, "some columns 3 size"] | None:
        """For each column of many labels, what is known of the neighbors' and then the row's.

        That is the label, or NaN at a site whose rows differ in theirs; the precision that the
        prior and the rows outside this patch give its effect; and if there are no such rows, the
        prior's slope at the effect's estimate.
        """
        found = []
        average = self.average[neighbors.ravel()]
        first = average.indptr[:-1]
        members = np.column_stack([average.indices[first].reshape(neighbors.shape), index])
        sizes = np.diff(average.indptr).reshape(neighbors.shape) - (
            neighbors == self.site[index, None]
        )
        sizes = np.column_stack([sizes * (neighbors >= 0), np.ones(len(index))])
        for effects, counts in zip(_sparse(posterior), self.counts, strict=True):
            column = self.rows.table[effects.column]
            low, high = (
                f.reduceat(column[average.indices], first) for f in (np.minimum, np.maximum)
            )
            is_one = np.pad(
                (low == high).reshape(neighbors.shape), ((0, 0), (0, 1)), constant_values=True
            )
            codes = np.where(is_one & (sizes > 0), column[members], np.nan)
            position = effects.labels.searchsorted(codes).clip(max=len(counts) - 1)
            inside = ((codes[:, :, None] == codes[:, None]) * sizes[:, None]).sum(2)
            outside = 1 - inside / counts[position].clip(1)
            prior = effects.scale**-2
            precision = prior + outside * np.maximum(1 / effects.variance[position] - prior, 0.0)
            found.append(
                [codes, precision, np.where(outside > 0, np.nan, -prior * effects.mean[position])]
            )
        return np.moveaxis(np.array(found), 2, 0) if found else None


def _sparse(posterior: Posterior) -> list[LabelEffects]:
    return [effects for effects in posterior.labels if effects.variance.any()]


def leave_out(
    posterior: Posterior,
    report: Report,
    rows: Rows,
    chosen: np.ndarray,
    value: Column,
    variance: Column,
) -> tuple[Posterior, LeftOut]:
    """The posterior in the response form, and its rows.

    Args:
        chosen: The rows that the fit used, which `value` and `variance` belong to.
    """
    model = posterior.model
    graph = posterior.graph
    observed, site = np.unique(report.rows[chosen], return_inverse=True)
    trends = None if posterior.trends is None else posterior.trends[observed]
    if len(observed) < graph.size or graph.num_reference < graph.size:
        if model.conditional.is_dense:
            raise ValueError(
                "`loo` cannot serve a fit with Exact() and `reference`. Use `cross_validate`."
            )
        graph = Graph(
            graph.origin,
            graph.points[observed],
            graph.neighbors[observed],
            len(observed),
            graph.covariates[observed],
        )
    count = graph.neighbors.shape[1]
    if model.latent and is_kriging(model.conditional):
        count *= _MORE_NEIGHBORS

    scale = np.sqrt(np.diag(report.covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(report.covariance / np.outer(scale, scale))
    basis = scale[:, None] * (vectors * np.sqrt(values.clip(0)))[:, values > 1e-14]
    variance = np.maximum(variance, 1e-12 * (value.var() or 1.0))
    total = np.bincount(site, 1 / variance)
    average = sparse.csr_array((1 / variance / total[site], (site, np.arange(len(site)))))
    view = replace(
        posterior,
        model=replace(model, num_neighbors=count),
        varying=None,
        graph=graph,
        field=(average @ value)[:, None],
        shared=posterior.shared if posterior.shared.shape[1] else posterior.shared[:1],
        coefficients=posterior.coefficients.mean(0, keepdims=True),
        nuggets=None,
        errors=1 / total,
        mean=None,
        trends=trends,
        regression=RegressionError(basis, np.zeros((graph.size, 0)), np.eye(basis.shape[1])[None]),
    )
    # A row that the fit dropped as a copy reads the row that stood for it.
    standing = np.zeros(posterior.graph.size, int)
    standing[report.rows[chosen]] = np.arange(len(chosen))
    source = standing[report.rows]
    source[chosen] = np.arange(len(chosen))
    counts = []
    for effects in _sparse(posterior):
        labels = np.sort(rows.table[effects.column][chosen])
        counts.append(
            labels.searchsorted(effects.labels, "right") - labels.searchsorted(effects.labels)
        )
    return view, LeftOut(rows.take(chosen), source, site, value, variance, average, counts)
