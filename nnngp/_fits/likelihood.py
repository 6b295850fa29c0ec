"""A finished fit's log likelihood, as a whole and row by row."""

import jax.numpy as jnp
import numpy as np

from .._inference.density.batches import Batch, every_site, whole
from .._inference.density.blocks import BlockShape, blocks_of
from .._inference.density.forms import CensoredResponseForm, ResponseForm
from .._inference.density.joint import Joint
from .._inference.gaussian.posterior import GaussianPosterior
from .._inference.gaussian.precision import RowPrecision
from .._inference.optimize.curvature import invert
from .._inputs.table import Rows
from .._observations.base import AbstractObservations, log_normal
from .._observations.data import Data
from .._parts.model import Model, only
from .._posterior.expansion import standardized
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import BOUND, likelihood_kind
from .._posterior.training import training_data
from .._process.sparse import kriging_weights
from .._runtime.compiling import compiled, cut, in_chunks
from .._runtime.devices import Placement
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.shapes import Array, Column, Scalar

_SITES_AT_ONCE = 2**15  # A site's block holds its neighbors' data too.


def log_likelihood(posterior: Posterior, report: Report, rows: Rows) -> tuple[float, float]:
    """With its Monte Carlo standard error."""
    kind = likelihood_kind(posterior, report)
    if kind is None:
        raise ValueError(
            f"This model's field cannot be integrated out, and {report.method} gave no bound on "
            "its log likelihood. Fit it with `nnngp.VI()`, or compare fits by `loo()`."
        )
    model = posterior.model
    rest = _integrated_trend(posterior, report, rows.design.shape[1])
    rest += standardized(posterior, rows)[1]
    bound = report.bound if kind == BOUND else None
    error = 0.0 if bound is None else report.bound_error or 0.0
    if model.latent and bound is not None:
        return bound + rest, error
    data = training_data(posterior, report, rows)[0]
    if model.latent:
        value, error = _latent_gaussian(posterior, data)
        return value + rest, error
    rank = posterior.inducing.shape[1]
    has_tails = CensoredResponseForm.suits(data, rank)
    form = CensoredResponseForm() if has_tails else ResponseForm()
    joint = Joint(model, data, form, (), np.zeros(0), rank, bool(rank)).for_programs()
    value = _response_form(joint) if bound is None else bound
    if posterior.pseudo is not None and not has_tails:
        value += _rows_for_pseudo_observations(model, data)
    return value + rest, error


def given_the_signal(model: Model, rows: AbstractObservations, signal: Column) -> Column:
    """Each row's log likelihood."""
    observing = only(model, ("likelihood", "warp"))
    return in_chunks(
        lambda *some: _log_likelihoods(observing, *some), rows.for_likelihood(), signal, size=1024
    )


def _response_form(joint: Joint) -> float:
    size = joint.data.graph.size
    if joint.marginalizes or joint.model.conditional.is_dense:  # The sum has no parts.
        return float(_log_likelihood(joint, every_site(size)))
    total, shape = 0.0, BlockShape()
    for index in cut(np.arange(size), _SITES_AT_ONCE):
        blocks, shape = blocks_of(joint.data, whole(index), 0, Placement(), shape)
        total += sum(float(_log_likelihood(replace(joint, data=b.data), b.batch)) for b in blocks)
    return total


def _rows_for_pseudo_observations(model: Model, data: Data) -> float:
    """What the log likelihood gains as each pseudo-observation gives way to its row.

    Both are taken given the other rows, as in the evidence of expectation propagation.
    """
    others = RowPrecision(model, data).left_out()
    measured = data.rows.measure(model)
    pseudo = log_normal(measured.value - others.mean, others.variance) + measured.log_density
    return float((data.rows.left_out_log_densities(model, others) - pseudo).sum())


def _latent_gaussian(posterior: Posterior, data: Data) -> tuple[float, float]:
    """With pseudo-observations, the draws add the mean of what they miss, which gives the ELBO."""
    model = posterior.model
    field = GaussianPosterior(model, kriging_weights(model, data.graph), data, Run.quiet())
    value = field.log_evidence()
    if posterior.pseudo is None:
        return value, 0.0

    def missed(w: np.ndarray) -> float:
        signal = data.rows.base + data.incidence.by_row(w)
        return given_the_signal(model, data.rows, signal).sum() - field.log_density(w)

    gaps = np.array([missed(w) for w in posterior.field.T])
    # Antithetic draws err alike here, so a pair counts as one.
    return float(value + gaps.mean()), float(gaps.std() * np.sqrt(2 / len(gaps)))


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
def _log_likelihood(joint: Joint, batch: Batch) -> Scalar:
    nothing = jnp.zeros(0)
    return joint.log_likelihood(joint.sites(nothing, nothing, batch), nothing, batch)


@compiled
def _log_likelihoods(model: Model, rows: AbstractObservations, signal: Array) -> Array:
    return rows.log_likelihoods(model, signal)
