"""A finished fit's log likelihood, as a whole and row by row."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._inputs.table import Rows
from .._parts.likelihoods import Binomial
from .._parts.model import Model, only
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import BOUND, likelihood_kind
from .._process.kriging import block_size
from .._process.sparse import innovation_matrix, kriging_weights
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array, Column, Scalar
from .initial.screening import screen
from .optimize.curvature import invert
from .problem.batches import Batch, every_site, whole
from .problem.data import Data, Observed, Regression, only_copies
from .problem.forms import ResponseForm
from .problem.joint import Joint
from .problem.linear import exact_factor
from .problem.noise import Measured, log_likelihoods, measure_rows, warp_rows


def training_data(posterior: Posterior, report: Report, rows: Rows) -> tuple[Data, np.ndarray]:
    """The rows on the fit's graph, with the whole trend in `base`; and their numbers.

    Under a likelihood that is not additive, they are the rows as observed.
    """
    model = posterior.model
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
    return replace(data, graph=graph, offset=data.site_means(base)), chosen


def as_measurements(model: Model, data: Data) -> Measured:
    """Each row as a normal measurement of the field: itself, or its pseudo-observation."""
    if model.likelihood.is_additive:
        return measure_rows(model, data.rows, 0.0)
    rows = data.rows
    value = warp_rows(model, rows)[0] + rows.pseudo_shift - rows.base
    return Measured(value, rows.pseudo_variance, rows.design, np.zeros(len(value)))


def log_likelihood(posterior: Posterior, report: Report, rows: Rows) -> float:
    kind = likelihood_kind(posterior, report)
    if kind is None:
        raise ValueError(
            f"This model's field cannot be integrated out, and {report.method} gave no bound on "
            "its log likelihood. Fit it with `nnngp.VI()`, or compare fits by `loo()`."
        )
    penalty = _integrated_trend(posterior, report, rows.design.shape[1])
    if kind == BOUND and report.bound is not None:
        return report.bound + penalty
    model = posterior.model
    data = training_data(posterior, report, rows)[0]
    if model.latent:
        return _latent_gaussian(posterior, data) + penalty
    joint = _response_form(model, data, posterior.shared.shape[1])
    if joint.marginalizes:
        return float(_marginal(joint)) + penalty
    return float(_site_terms(joint, np.zeros(0)).sum()) + penalty


def pointwise(posterior: Posterior, report: Report, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's log likelihood by row, and the rows' numbers.

    A latent model's is that of the row given its signal. The response form's is that of its site
    given the earlier neighbors, shared equally among replicates.
    """
    data, chosen = training_data(posterior, report, rows)
    design = expanded(posterior, rows.take(chosen)).design
    shifts = posterior.coefficients - posterior.coefficients.mean(0)
    replicates = data.by_row(data.by_site(np.ones(len(chosen))))
    found = np.empty((posterior.num_draws, len(chosen)))
    for draw in range(posterior.num_draws):
        model = posterior.model_at(draw)
        own = data.with_rows(base=data.rows.base + design @ shifts[draw % len(shifts)])
        if model.latent:
            field = posterior.field[:, draw % posterior.field.shape[1]]
            found[draw] = _row_terms(model, own.rows, own.rows.base + own.by_row(field))
        else:
            joint = replace(
                _response_form(model, own, posterior.shared.shape[1]), marginalizes=False
            )
            found[draw] = own.by_row(_site_terms(joint, posterior.shared[draw])) / replicates
    order = np.argsort(chosen)
    return found[:, order], chosen[order]


def _trend(posterior: Posterior, rows: Rows, beta: np.ndarray) -> np.ndarray:
    rows = expanded(posterior, rows)
    variance = 0.0 if rows.input_variance is None else rows.input_variance
    return np.stack(np.broadcast_arrays(rows.offset + rows.design @ beta, variance))


def _response_form(model: Model, data: Data, rank: int) -> Joint:
    tails = data.rows.censoring is not None and data.site is None and not rank
    return Joint(model, data, ResponseForm(tails), (), np.zeros(0), rank, bool(rank)).lean()


def _site_terms(joint: Joint, inducing: np.ndarray) -> Float[np.ndarray, " sites"]:
    size = joint.data.graph.size

    def work(index: np.ndarray) -> Array:
        data, batch = joint.data.around(whole(index))
        return _terms(replace(joint, data=data), batch, inducing)

    width = size if joint.model.conditional.is_dense else block_size(size)
    return in_chunks(work, np.arange(size), size=width)


def _row_terms(model: Model, rows: Observed, signal: Column) -> Column:
    observing = only(model, ("likelihood", "warp"))
    return in_chunks(
        lambda *some: _log_likelihoods(observing, *some), rows.bare(), signal, size=1024
    )


def _latent_gaussian(posterior: Posterior, data: Data) -> float:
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
    if posterior.pseudo is not None:
        observed = (
            _row_terms(model, data.rows, data.rows.base + data.by_row(w)).sum() - measured(w)
            for w in posterior.field.T
        )
        value += np.mean(list(observed))
    return float(value)


def _integrated_trend(posterior: Posterior, report: Report, num_linear: int) -> float:
    """What integrating out a trend's coefficients adds to the log likelihood at their mean."""
    coefficients = posterior.coefficients.mean(0)[num_linear:]
    if posterior.imputer is None:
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
