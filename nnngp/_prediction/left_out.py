"""Leave-one-out: each training row from its nearest other rows, with the parameters held.

A latent field's draws have already seen the row. So every model is read in the response form here:
the neighbors are the other rows' own values, or their pseudo-observations, with their noise.
"""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.graph import Graph
from .._inputs.table import Rows
from .._parts.neighborhood import Neighborhood
from .._posterior.posterior import Posterior, Report
from .._process.features import LabelEffects
from .._process.kriging import eliminate
from .._process.search import Search
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Column, Scalar

# A latent field carries what far rows say, and noisy neighbors must make up for it.
_MORE_NEIGHBORS = 3


@final
class OwnRows(NamedTuple):
    """A chunk of rows that are left out, as a compiled program needs them.

    Attributes:
        value: The residual.
        variance: What its variance has beside the kriging variance.
        through_trend: As in `LeftOut`.
        labels: From `LeftOut.labels`.
    """

    value: Float[AnyArray, " rows"]
    variance: Float[AnyArray, " rows"]
    through_trend: Float[AnyArray, "rows 2"]
    labels: Float[AnyArray, "rows columns 3 size"] | None

    def without(self, sites: Neighborhood, values: Array) -> tuple[Array, Array]:
        """The shift of the mean, and the variance that the trend adds, as it unlearns the row."""
        shift, added = jnp.asarray(self.through_trend).T
        if self.labels is None:
            return shift, added
        residual = self.value - (sites.weights * values).sum(1)
        score = residual / (sites.kriging_variance + self.variance)
        by_column = jax.vmap(_labels_without_row, (None, None, None, 0))
        variances, shifts = jax.vmap(by_column)(sites, values, score, jnp.asarray(self.labels))
        return shift + shifts.sum(1), added + variances.sum(1)


@final
class LeftOut(NamedTuple):
    """The training rows as measurements of the field.

    Attributes:
        rows: Those that the fit used. `site`, `value` and `variance` have an entry for each.
        source: For each of the caller's rows, the used one that stands for it.
        site: The position among the sites that have rows.
        value: The residual.
        variance: That of its noise and errors.
        through_trend: How far the coefficients move its prediction as they unlearn it, and the
            variance that they then add.
        average: Takes the rows to their sites' precision-weighted means.
        counts: For each column of many labels, how many rows each label has.
    """

    rows: Rows
    source: Int[np.ndarray, " given"]
    site: Int[np.ndarray, " rows"]
    value: Column
    variance: Column
    through_trend: Float[np.ndarray, "2 rows"]
    average: sparse.csr_array
    counts: list[np.ndarray]

    def neighbors(
        self, search: Search, posterior: Posterior, index: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The neighbors' sites, values and variances, without these used rows."""
        assert posterior.errors is not None
        site = self.site[index]
        is_shared = np.diff(self.average.indptr)[site] > 1
        neighbors = search.others(site)
        # A site's other rows take the first slot.
        neighbors[is_shared] = np.column_stack([site, neighbors[:, :-1]])[is_shared]
        variances = posterior.errors[neighbors]
        values = posterior.field[neighbors]

        rows = index[is_shared]
        total = 1 / variances[is_shared, :1]
        own = 1 / self.variance[rows, None]
        rest = np.maximum(total - own, 1e-12 * total)
        values[is_shared, 0] = (total * values[is_shared, 0] - own * self.value[rows, None]) / rest
        variances[is_shared, :1] = 1 / rest
        return neighbors, values, variances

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


def _labels_without_row(
    site: Neighborhood, values: Array, score: Scalar, labels: Float[Array, "3 size"]
) -> tuple[Scalar, Scalar]:
    """The variance and the shift of a row's prediction, as its patch's effects are solved again.

    The field ties the effects of nearby rows together, so they are solved as one. `score` is the
    row's own pull on its signal.
    """
    codes, outside, slopes = labels
    same = codes[:, None] == codes
    is_first = same.any(1) & (same.argmax(1) == jnp.arange(len(codes)))
    indicators = jnp.where(same & is_first, 1.0, 0.0)
    contrast = jnp.append(-site.weights, 1.0) @ indicators
    whitened = site.whitener @ indicators[:-1]
    precision = whitened.T @ whitened + jnp.diag(jnp.where(is_first, outside, 1.0))
    # At the estimates all pulls balanced, so without the row there remains minus its own. But where
    # a label has no other rows, that would magnify small errors, and the sum is taken afresh.
    afresh = whitened.T @ (site.whitener @ values) + slopes
    pull = jnp.where(is_first & ~jnp.isnan(slopes), afresh, -score * contrast)
    sides = jnp.column_stack([contrast, pull])
    bordered = jnp.block([[precision, sides], [sides.T, jnp.zeros((2, 2))]])
    products = -eliminate(bordered[..., None], len(codes))[-2:, -2, 0]
    return products[0], products[1]


def _sparse(posterior: Posterior) -> list[LabelEffects]:
    return [effects for effects in posterior.labels if effects.variance.any()]


def leave_out(
    posterior: Posterior,
    report: Report,
    rows: Rows,
    chosen: np.ndarray,
    value: Column,
    variance: Column,
    through_trend: np.ndarray,
) -> tuple[Posterior, LeftOut]:
    """The posterior in the response form, and its rows.

    Args:
        chosen: The rows that the fit used, which the later arguments belong to.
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
            graph.sites.take(observed),
            graph.neighbors[observed],
            len(observed),
            graph.covariates[observed],
        )
    count = graph.neighbors.shape[1]
    if model.latent and model.conditional.is_kriging:
        count *= _MORE_NEIGHBORS

    variance = np.maximum(variance, 1e-12 * (value.var() or 1.0))
    total = np.bincount(site, 1 / variance)
    average = sparse.csr_array((1 / variance / total[site], (site, np.arange(len(site)))))
    view = replace(
        posterior,
        model=replace(model, num_neighbors=count),
        varying=None,
        graph=graph,
        field=(average @ value)[:, None],
        inducing=posterior.inducing if posterior.inducing.shape[1] else posterior.inducing[:1],
        coefficients=posterior.coefficients.mean(0, keepdims=True),
        noise_shares=None,
        errors=1 / total,
        surface=None,
        trends=trends,
        regression=None,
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
    by_row = site, value, variance, through_trend
    return view, LeftOut(rows.take(chosen), source, *by_row, average, counts)
