"""Leave-one-out: each training row from its nearest other rows, with the parameters held.

A latent field's draws have already seen the row. So every model is read in the response form here:
the neighbors are the other rows' own values, or their pseudo-observations, with their noise.
"""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.graph import Graph, sums_by
from .._inputs.table import Rows
from .._parts.conditionals import is_kriging
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, RegressionError, Report
from .._process.search import Search
from .._runtime.records import replace
from .._runtime.shapes import Column

_MORE_NEIGHBORS = (
    3  # A latent field carries what far rows say, and noisy neighbors must make up for it.
)
_LOADING_VALUES = 2**23  # Rows times coefficients. Among more, one row hardly moves a coefficient.


@final
class LeftOut(NamedTuple):
    """The training rows as measurements of the field. Each array has an entry for each given row.

    Attributes:
        site: The row's position among the sites that have rows.
        is_alone: Whether its site has no other row.
        value: Its residual.
        variance: That of its noise and errors.
        loadings: Its design, in the coordinates of the coefficients' error.
    """

    site: Int[np.ndarray, " rows"]
    is_alone: Bool[np.ndarray, " rows"]
    value: Column
    variance: Column
    loadings: Float[np.ndarray, "rows free"]

    def neighbors(
        self, search: Search, posterior: Posterior, index: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """For some rows: the neighbors' sites, values, variances and loadings, without the row."""
        assert posterior.errors is not None and posterior.regression is not None
        site = self.site[index]
        is_shared = ~self.is_alone[index]
        neighbors = search.others(site)
        # A site's other rows take the first slot.
        neighbors[is_shared] = np.column_stack([site, neighbors[:, :-1]])[is_shared]
        variances = posterior.errors[neighbors]
        columns = np.concatenate(
            [posterior.field[neighbors], posterior.regression.loadings[neighbors]], axis=2
        )
        rows = index[is_shared]
        total = 1 / variances[is_shared, :1]
        own = 1 / self.variance[rows, None]
        rest = np.maximum(total - own, 1e-12 * total)
        columns[is_shared, 0] = (
            total * columns[is_shared, 0] - own * np.c_[self.value[rows], self.loadings[rows]]
        ) / rest
        variances[is_shared, :1] = 1 / rest
        return neighbors, columns[..., :1], variances, columns[..., 1:]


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

    basis = np.zeros((len(report.covariance), 0))
    loadings = np.zeros((len(chosen), 0))
    if len(chosen) * len(basis) <= _LOADING_VALUES:
        scale = np.sqrt(np.diag(report.covariance).clip(1e-300))
        values, vectors = np.linalg.eigh(report.covariance / np.outer(scale, scale))
        basis = scale[:, None] * (vectors * np.sqrt(values.clip(0)))[:, values > 1e-14]
        loadings = expanded(posterior, rows.take(chosen)).design @ basis
    variance = np.maximum(variance, 1e-12 * value.var())
    total = np.bincount(site, 1 / variance)
    means = sums_by(site, np.c_[value, loadings] / variance[:, None], len(total)) / total[:, None]
    view = replace(
        posterior,
        model=replace(model, num_neighbors=count),
        varying=None,
        graph=graph,
        field=means[:, :1],
        shared=posterior.shared if posterior.shared.shape[1] else posterior.shared[:1],
        coefficients=posterior.coefficients.mean(0, keepdims=True),
        nuggets=None,
        errors=1 / total,
        mean=None,
        regression=RegressionError(basis, means[:, 1:], np.eye(basis.shape[1])[None]),
    )
    # A row that the fit dropped as a copy reads the row that stood for it.
    standing = np.zeros(posterior.graph.size, int)
    standing[report.rows[chosen]] = np.arange(len(chosen))
    source = standing[report.rows]
    source[chosen] = np.arange(len(chosen))
    is_alone = np.bincount(site)[site] == 1
    return view, LeftOut(
        *(column[source] for column in (site, is_alone, value, variance, loadings))
    )
