"""A finished fit's log likelihood, as a whole and row by row."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.special import log_ndtr

from .._inputs.table import Rows
from .._parts.likelihoods import Binomial, is_direct
from .._parts.model import Model, only
from .._posterior.expansion import expanded, standardized
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import BOUND, likelihood_kind
from .._process.kriging import block_size
from .._process.sparse import innovation_matrix, kriging_weights
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array, Column, Scalar
from .initial.precision import RowPrecision
from .initial.screening import screen
from .optimize.curvature import invert
from .problem.batches import Batch, every_site, whole
from .problem.blocks import block_of
from .problem.collecting import only_copies
from .problem.data import Data, Observed
from .problem.forms import ResponseForm
from .problem.joint import Joint
from .problem.linear import exact_factor
from .problem.noise import Measured, log_likelihoods, measure_rows, warp_rows
from .problem.regression import Regression


def training_data(posterior: Posterior, report: Report, rows: Rows) -> tuple[Data, np.ndarray]:
    """The rows on the fit's graph, with the whole trend in `base`; and their numbers.

    Under a likelihood that is not additive, they are the rows as observed.
    """
    model = posterior.model
    rows = standardized(posterior, rows)[0]
    chosen = np.flatnonzero(report.rows >= 0)
    pseudo = posterior.pseudo
    site = report.rows[chosen]
    _, first, inverse = np.unique(site, return_index=True, return_inverse=True)
    if model.likelihood.is_additive and only_copies(rows.take(chosen), first, inverse):
        chosen = chosen[first]
        site = site[first]
        pseudo = None if pseudo is None else pseudo[:, first]
    size = posterior.graph.size
    is_lone = len(first) == len(chosen) == size
    if is_lone:
        chosen = chosen[np.argsort(site)]
        pseudo = None if pseudo is None else pseudo[:, np.argsort(site)]
    beta = posterior.coefficients.mean(0)
    parts = [
        _trend(posterior, rows.take(some), beta)
        for some in np.array_split(chosen, -(-len(chosen) // 2**15))
    ]
    base, variance = np.concatenate(parts, axis=1)
    offset = base
    if is_direct(model.likelihood):
        base = np.zeros(len(base))
    has_trials = not (rows.trials == 1).all() or isinstance(model.likelihood, Binomial)
    _, own = screen(model, rows.take(chosen), has_trials, adapt=False)
    observed = Observed(
        own.y, own.trials, base, np.zeros((len(base), 0)), own.censoring, own.error, variance
    )
    if pseudo is not None:
        shift = pseudo[0] - warp_rows(model, observed)[0]
        observed = observed._replace(pseudo_shift=shift, pseudo_variance=pseudo[1])
    count = own.design.shape[1]
    held = Regression(
        np.zeros(count),
        np.zeros((count, 0)),
        np.zeros(count),
        np.zeros(count),
        np.zeros((0, count)),
    )
    data = Data(
        posterior.graph,
        observed,
        None if is_lone else site,
        np.zeros(size),
        held,
        np.asarray(float(size)),
    )
    covariates = np.column_stack([np.zeros((size, 0)), *map(data.site_means, own.design.T[1:])])
    graph = replace(data.graph, covariates=covariates)
    return replace(data, graph=graph, offset=data.site_means(offset)), chosen


def as_measurements(model: Model, data: Data) -> Measured:
    """Each row as a normal measurement of the field: itself, or its pseudo-observation."""
    if model.likelihood.is_additive:
        return measure_rows(model, data.rows, 0.0)
    rows = data.rows
    value = warp_rows(model, rows)[0] + rows.pseudo_shift - rows.base
    return Measured(value, rows.pseudo_variance, rows.design, np.zeros(len(value)))


def log_likelihood(posterior: Posterior, report: Report, rows: Rows) -> tuple[float, float]:
    """With its Monte Carlo standard error."""
    kind = likelihood_kind(posterior, report)
    if kind is None:
        raise ValueError(
            f"This model's field cannot be integrated out, and {report.method} gave no bound on "
            "its log likelihood. Fit it with `nnngp.VI()`, or compare fits by `loo()`."
        )
    penalty = _integrated_trend(posterior, report, rows.design.shape[1])
    model = posterior.model
    has_bound = kind == BOUND and report.bound is not None
    error = (report.bound_error or 0.0) if has_bound else 0.0
    penalty += standardized(posterior, rows)[1]
    if model.latent and has_bound:
        return (report.bound or 0.0) + penalty, error
    data = training_data(posterior, report, rows)[0]
    if model.latent:
        value, error = _latent_gaussian(posterior, data)
        return value + penalty, error
    joint = _response_form(model, data, posterior.shared.shape[1])
    if has_bound:
        value = report.bound or 0.0
    else:
        value = float(
            _marginal(joint) if joint.marginalizes else _site_terms(joint, np.zeros(0)).sum()
        )
    if data.rows.censoring is not None and not _counts_tails(data, joint.rank):
        value += _tails_for_pseudo_observations(model, data)
    return value + penalty, error


def given_the_other_rows(model: Model, data: Data) -> tuple[Column, Column, Column]:
    """Under kriging in the response form: each row's log density, mean and standard deviation.

    The last two are those of its residual. A censored row counts by its tail's chance.
    """
    rows = measure_rows(model, data.rows, 0.0)
    precision = RowPrecision(model, data)
    variance = 1 / precision.diagonal(sparse.eye_array(len(rows.value), format="csr"))
    center = rows.value - variance * precision.times(rows.value)
    logs = _log_normal(rows.value - center, variance) + rows.log_density
    if (side := data.rows.censoring) is not None:
        limit = rows.value - data.rows.pseudo_shift
        own = np.maximum(variance - data.rows.pseudo_variance, 1e-12 * variance)
        logs = np.where(side == 0, logs, log_ndtr(side * (center - limit) / np.sqrt(own)))
    return logs, center, np.sqrt(variance)


def _tails_for_pseudo_observations(model: Model, data: Data) -> float:
    """What the log likelihood gains as each pseudo-observation gives way to its row's tail.

    Both are taken given the other rows, as in the evidence of expectation propagation.
    """
    tails, center, spread = given_the_other_rows(model, data)
    pseudo = _log_normal(measure_rows(model, data.rows, 0.0).value - center, spread**2)
    return float((tails - pseudo)[data.rows.censoring != 0].sum())


def _log_normal(gap: Column, variance: Column) -> Column:
    return -(gap**2 / variance + np.log(2 * np.pi * variance)) / 2


def _counts_tails(data: Data, rank: int) -> bool:
    """Whether each censored row is a site of its own, whose conditional gives its tail."""
    return data.rows.censoring is not None and data.site is None and not rank


def _trend(posterior: Posterior, rows: Rows, beta: np.ndarray) -> np.ndarray:
    rows = expanded(posterior, rows)
    variance = 0.0 if rows.input_variance is None else rows.input_variance
    return np.stack(np.broadcast_arrays(rows.offset + rows.design @ beta, variance))


def _response_form(model: Model, data: Data, rank: int) -> Joint:
    form = ResponseForm(_counts_tails(data, rank))
    return Joint(model, data, form, (), np.zeros(0), rank, bool(rank)).lean()


def _site_terms(joint: Joint, inducing: np.ndarray) -> Float[np.ndarray, " sites"]:
    size = joint.data.graph.size

    def work(index: np.ndarray) -> Array:
        data, batch = block_of(joint.data, whole(index))
        return _terms(replace(joint, data=data), batch, inducing)

    width = size if joint.model.conditional.is_dense else block_size(size)
    return in_chunks(work, np.arange(size), size=width)


def given_the_signal(model: Model, rows: Observed, signal: Column) -> Column:
    """Each row's log likelihood."""
    observing = only(model, ("likelihood", "warp"))
    return in_chunks(
        lambda *some: _log_likelihoods(observing, *some), rows.bare(), signal, size=1024
    )


def _latent_gaussian(posterior: Posterior, data: Data) -> tuple[float, float]:
    """`log p(y) = log p(y | w) + log p(w) − log p(w | y)`, at the mode, by a sparse factorization.

    With pseudo-observations, the draws add the mean of what they miss. That makes it the ELBO.
    """
    model = posterior.model
    rows = as_measurements(model, data)
    weights, variances = kriging_weights(model, data.graph)
    innovations = innovation_matrix(data.graph.neighbors, weights, np.sqrt(variances))
    factor = exact_factor(innovations, data.by_site(1 / rows.nugget))
    mode = factor.solve(data.by_site(rows.value / rows.nugget))

    def measured(field: np.ndarray) -> float:
        gaps = rows.value - data.by_row(field)
        deviances = gaps**2 / rows.nugget + np.log(2 * np.pi * rows.nugget)
        return (rows.log_density - deviances / 2).sum()

    determinants = np.log(variances).sum() + np.log(factor.U.diagonal()).sum()
    value = measured(mode) - (((innovations @ mode) ** 2).sum() + determinants) / 2
    if posterior.pseudo is None:
        return float(value), 0.0
    missed = np.array(
        [
            given_the_signal(model, data.rows, data.rows.base + data.by_row(w)).sum() - measured(w)
            for w in posterior.field.T
        ]
    )
    # Antithetic draws err alike here, so a pair counts as one.
    return float(value + missed.mean()), float(missed.std() * np.sqrt(2 / len(missed)))


def _integrated_trend(posterior: Posterior, report: Report, num_linear: int) -> float:
    """What integrating out a trend's coefficients adds to the log likelihood at their mean."""
    coefficients = posterior.coefficients.mean(0)[num_linear:]
    if posterior.imputer is None or not report.covariance.any():  # Or they were held.
        return 0.0
    linear = slice(num_linear)
    own = slice(num_linear, None)
    covariance = report.covariance
    scale = np.sqrt(np.diag(covariance)[linear].clip(1e-300))
    coupling = covariance[own, linear] / scale
    correlation = covariance[linear, linear] / np.outer(scale, scale)
    given = covariance[own, own] - coupling @ invert(correlation) @ coupling.T
    value = (np.linalg.slogdet(given)[1] - coefficients @ coefficients) / 2
    for effects in posterior.labels:
        if effects.variance.any():
            shrinkage = np.log(effects.variance / effects.scale**2)
            value += (shrinkage - (effects.mean / effects.scale) ** 2).sum() / 2
    return float(value)


@compiled
def _terms(joint: Joint, batch: Batch, inducing: Array) -> Array:
    return joint.site_terms(joint.sites(jnp.zeros(0), jnp.zeros(0), batch), inducing)


@compiled
def _marginal(joint: Joint) -> Scalar:
    batch = every_site(joint.data.graph.size)
    return joint.log_likelihood(joint.sites(jnp.zeros(0), jnp.zeros(0), batch), jnp.zeros(0), batch)


_log_likelihoods = compiled(log_likelihoods)
