"""A method's result as a posterior and a report, in the caller's units."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from .._parts.conditionals import is_kriging
from .._parts.likelihoods import noise_variance
from .._parts.model import Model, only
from .._parts.packing import map_parameters, named_mask, network_mask
from .._posterior.posterior import Posterior, RegressionError, Report
from .._process.density import reads_neighbors_rows
from .._process.warping import apply_warp
from .._runtime.errors import FitError
from .._runtime.precision import to_numpy
from .._runtime.records import replace
from .._runtime.seeds import Seed, derive
from . import sizes
from .censoring import smooth_censored
from .completion import complete, log_densities
from .diagnostics import diagnose
from .laplace import (
    Draws,
    parameter_information,
    varies_parameters,
    with_coefficients,
    with_parameters,
)
from .method import Result, stage_table
from .optimize.curvature import damped_inverse
from .problem.data import Data
from .problem.joint import varying_part
from .problem.noise import measure, warp_rows
from .target import Target
from .totals import check_linked_total


def assemble(
    target: Target,
    result: Result,
    usable: Bool[np.ndarray, " given"],
    standing: Int[np.ndarray, " rows"],
    problems: tuple[str, ...],
    seed: Seed,
) -> tuple[Posterior, Report]:
    """`standing` gives, for each usable row, the one that stands for it in the data."""
    whole = target.whole
    # A network's weights are too many for any matrix over them, and are left out of all.
    plain = ~whole.network_mask()
    count = int(plain[: len(whole.center)].sum())
    positions = np.concatenate(result.positions)
    chains = None
    if result.mode is None:  # Shuffled, so that the first few are a fair sample.
        order = np.random.default_rng(0).permutation(len(positions))
        chains = np.argsort(order).reshape(result.positions.shape[:2])
        positions = positions[order]
    draws = complete(target, result, positions, derive(seed, 0))
    head = draws.heads[0] + (draws.heads - draws.heads[0]).mean(0)
    excess, off = check_linked_total(target, head)
    problems += target.initial_fit.problems + result.problems + off
    diagnostics: dict[str, Any] = {}
    if chains is not None:
        diagnostics, failed = diagnose(whole, draws, chains, result.diverging)
        problems += failed

    deviations = (draws.heads - head)[:, plain]
    spread = deviations.T @ deviations / max(len(deviations) - 1, 1)
    parameters = spread[:count, :count]
    coefficients = spread[count:, count:]
    if not coefficients.any():
        draws = with_coefficients(target, result, draws)
        assert draws.factors is not None
        coefficients = draws.factors[0] @ draws.factors[0].T
    information = parameter_information(target, result)
    if chains is None:
        draws, coefficients = with_parameters(target, result, draws, information, derive(seed, 1))
    # What the method did not draw has the covariance of a normal approximation.
    undrawn = (np.diag(information) != 0) & (np.diag(parameters) == 0)
    parameters[np.ix_(undrawn, undrawn)] = damped_inverse(information[np.ix_(undrawn, undrawn)])
    if not all(np.isfinite(part).all() for part in (*draws, coefficients) if part is not None):
        raise FitError(
            "The fit ended on values that are not finite. Leave parameters out so that they start "
            "from the data, and check any part of your own with `nnngp.testing.check`."
        )
    data, draws, mean = smooth_censored(target, head, draws)

    in_data = np.empty(len(standing), np.int32)
    in_data[data.rows.source] = np.arange(len(data.rows.y))
    in_data = in_data[standing]
    rows = np.full(len(usable), -1, np.int32)
    rows[usable] = in_data if data.site is None else data.site[in_data]
    posterior = replace(_posterior(target, data, head, draws, mean, in_data), excess=excess)
    report = _report(target, result, parameters, coefficients)
    report = replace(
        report,
        problems=tuple(dict.fromkeys((*problems, *target.progress.problems))),
        rows=rows,
        chains=chains,
        diagnostics=diagnostics,
    )
    return to_numpy(posterior), report


def _posterior(
    target: Target,
    data: Data,
    head: np.ndarray,
    draws: Draws,
    mean: np.ndarray | None,
    in_data: np.ndarray,
) -> Posterior:
    trend = target.initial_fit.trend
    # Priors are code, which a saved fit cannot hold, and prediction has no use for them.
    without_priors = map_parameters(lambda p: replace(p, prior=None), target.whole.model)
    whole = replace(target.whole, model=without_priors)
    model = whole.read(head)[0]
    basis = data.regression.basis
    held = basis[:, :0] if trend is None else trend.held
    regression = None
    if draws.loadings is not None and draws.factors is not None and basis.size:
        factors = np.array([block_diag(factor, np.eye(held.shape[1])) for factor in draws.factors])
        regression = RegressionError(np.hstack([basis, held]), draws.loadings, factors)
    elif held.size:
        regression = RegressionError(
            held, np.zeros((data.graph.size, 0)), np.eye(held.shape[1])[None]
        )
    graph = data.graph
    trends = None
    if reads_neighbors_rows(model, graph):
        trends = replace(whole, data=data).trend_at(
            model, whole.read(head)[1], np.arange(graph.size)
        )
    elif not model.conditional.is_dense:
        graph = replace(graph, covariates=np.zeros((graph.size, 0)))
    nuggets, errors = _noise(model, data)
    return Posterior(
        model=model,
        varying=varying_part(whole, draws.heads),
        graph=graph,
        metric=target.initial_fit.metric,
        field=np.ascontiguousarray(draws.field.T),
        shared=draws.inducing.copy(),
        coefficients=data.regression.coefficients(draws.heads[:, len(whole.center) :]),
        nuggets=nuggets,
        errors=errors,
        mean=mean,
        regression=regression,
        knots=_knots(model, data.rows.y),
        refined=True,
        imputer=None if trend is None else trend.imputer,
        labels=() if trend is None else trend.labels,
        pseudo=_pseudo_observations(target, model, data, in_data),
        trends=trends,
    )


def _report(
    target: Target, result: Result, parameters: np.ndarray, coefficients: np.ndarray
) -> Report:
    whole = target.whole
    trend = target.initial_fit.trend
    basis = whole.data.regression.basis
    covariance = basis @ coefficients @ basis.T
    unknown = only(whole.model, whole.parts)
    named = named_mask(unknown)[~network_mask(unknown)]
    parameters = parameters[np.ix_(named, named)]
    if trend is not None:
        covariance += trend.held @ trend.held.T
        parameters = block_diag(parameters, trend.covariance)
    trace = result.trace
    if trace is None and result.mode is None and target.initial_fit.has_density:
        trace = log_densities(target, np.vstack(result.positions)).reshape(
            result.positions.shape[:2]
        )
    notes = sizes.notes(whole.model, target.num_sites, whole.data.rows.censoring is not None)
    if result.mode is not None and varies_parameters(target):
        notes += ("sites are few, so predictions include the parameters' uncertainty",)
    return Report(
        method=str(result.name),
        problems=(),
        trace=np.zeros(0) if trace is None else np.asarray(trace),
        covariance=covariance,
        rows=np.zeros(0, int),
        chains=None,
        diagnostics={},
        parameter_covariance=parameters,
        bound=None if result.bound is None else float(result.bound),
        notes=notes,
        has_density=target.initial_fit.has_density,
        statistics=result.statistics,
        history={"initial": stage_table(target.initial_fit.optimum.trace)} | (result.history or {}),
        bound_error=result.bound_error,
    )


def _noise(model: Model, data: Data) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each site's share of the noise variance, and the variance that it has besides."""
    if model.latent:
        return None, None
    rows = data.rows
    shares = 1 / data.by_site(np.ones(len(rows.y)))
    if rows.error is None and rows.input_variance is None and rows.pseudo_variance is None:
        return shares, None
    noise = shares * np.asarray(noise_variance(model.likelihood))
    return shares, np.maximum(measure(model, data, 0.0).nugget - noise, 0.0)


def _pseudo_observations(
    target: Target, model: Model, data: Data, in_data: np.ndarray
) -> np.ndarray | None:
    """By usable row: the value on the scale of the signal, and its variance beside the noise."""
    if target.initial_fit.propagation is None:
        return None
    if target.field_approximation is not None:
        data = target.field_approximation.data
    rows = data.rows
    value = (
        warp_rows(model, rows)[0] + rows.pseudo_shift if model.likelihood.is_additive else rows.y
    )
    return np.stack([value, rows.pseudo_variance])[:, in_data]


def _knots(model: Model, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3"] | None:
    """Where an unbounded warp goes on linearly: as far past the data as they reach from the median.

    Under normal tails that is needed only if the warp does not reach every real number.
    """
    if model.warp is None:
        return None
    support = np.array(model.warp.support, float)
    median = np.median(y)
    knots = np.where(np.isfinite(support), support, 2 * np.array([y.min(), y.max()]) - median)
    if is_kriging(model.conditional) and model.likelihood.is_additive:
        far, farther = (
            apply_warp(model.warp, np.clip(support, -end, end))[0] for end in (1e50, 1e100)
        )
        is_growing = np.abs(farther - np.nan_to_num(far)) > apply_warp(model.warp, y)[0].std()
        knots = np.where(np.isinf(farther) | is_growing, support, knots)
    return np.insert(knots, 1, median)
