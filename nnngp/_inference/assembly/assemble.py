"""A method's result as a posterior and a report, in the caller's units."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy.linalg import block_diag

from ..._parts.model import only
from ..._parts.packing import named_mask, network_mask, part_mask
from ..._posterior.posterior import Posterior, Report
from ..._runtime.errors import FitError
from ..._runtime.precision import to_numpy
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive
from .. import sizes
from ..method import Result, stage_table
from ..optimize.curvature import damped_inverse
from ..target import Target
from .completion import complete, log_densities
from .diagnostics import diagnose
from .few_sites import varied_parameters, with_parameters
from .keeping import posterior_of
from .laplace import effective_number, parameter_information, with_coefficients
from .smoothing import smoothed
from .surface import surface_of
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
    mean = draws.parameters[0] + (draws.parameters - draws.parameters[0]).mean(0)
    excess, off = check_linked_total(target, mean)
    problems += target.initial_fit.all_problems() + result.problems + off
    diagnostics: dict[str, Any] = {}
    if chains is not None:
        diagnostics, failed = diagnose(whole, draws, chains, result.diverging)
        problems += failed

    deviations = (draws.parameters - mean)[:, plain]
    spread = deviations.T @ deviations / max(len(deviations) - 1, 1)
    parameters = spread[:count, :count]
    coefficients = spread[count:, count:]
    if not coefficients.any():
        draws = with_coefficients(target, result, draws)
        assert draws.factors is not None
        coefficients = draws.factors[0] @ draws.factors[0].T
    information = parameter_information(target, result)
    varied = varied_parameters(target, information) & (chains is None)
    if varied.any():
        arguments = varied, information, derive(seed, 1)
        draws, coefficients = with_parameters(target, result, draws, *arguments)
    # What the method did not draw has the covariance of a normal approximation.
    undrawn = (np.diag(information) != 0) & (np.diag(parameters) == 0)
    parameters[np.ix_(undrawn, undrawn)] = damped_inverse(information[np.ix_(undrawn, undrawn)])
    if not all(np.isfinite(part).all() for part in (*draws, coefficients) if part is not None):
        raise FitError(
            "The fit ended on values that are not finite. Leave parameters out so that they start "
            "from the data, and check any part of your own with `nnngp.testing.check`."
        )
    data, draws = smoothed(target, mean, draws)

    in_data = np.empty(len(standing), np.int32)
    in_data[data.rows.source] = np.arange(len(data.rows.y))
    in_data = in_data[standing]
    rows = np.full(len(usable), -1, np.int32)
    rows[usable] = data.site_of_rows[in_data]
    posterior = posterior_of(target, data, mean, draws, in_data)
    surface = surface_of(posterior, data.graph, target.progress)
    posterior = replace(posterior, excess=excess, surface=surface)
    report = _report(target, result, parameters, coefficients, bool(varied.any()))
    report = replace(
        report,
        problems=tuple(dict.fromkeys((*problems, *target.progress.problems))),
        rows=rows,
        chains=chains,
        diagnostics=diagnostics,
    )
    return to_numpy(posterior), report


def _report(
    target: Target,
    result: Result,
    parameters: np.ndarray,
    coefficients: np.ndarray,
    has_varied: bool,
) -> Report:
    whole = target.whole
    trend = target.initial_fit.trend
    basis = whole.data.regression.basis
    covariance = basis @ coefficients @ basis.T
    propagation = target.initial_fit.propagation
    if result.mode is not None and not has_varied and propagation is not None:
        covariance += 0.0 if propagation.through_link is None else propagation.through_link
    unknown = only(whole.model, whole.parts)
    named = named_mask(unknown)[~network_mask(unknown)]
    parameters = parameters[np.ix_(named, named)]
    effective = 0.0
    if trend is not None:
        is_kernel = part_mask(unknown, "kernel", "space", "likelihood")[named_mask(unknown)]
        effective = effective_number(
            np.r_[np.diag(parameters)[is_kernel], np.diag(trend.covariance)]
        )
        covariance += trend.held @ trend.held.T
        parameters = block_diag(parameters, trend.covariance)
    trace = result.trace
    if trace is None and result.mode is None and target.initial_fit.has_density:
        trace = log_densities(target, np.concatenate(result.positions)).reshape(
            result.positions.shape[:2]
        )
    notes = sizes.notes(whole.model, target.num_sites, target.joint is not whole)
    if has_varied:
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
        statistics=result.statistics or {},
        history={"initial": stage_table(target.initial_fit.optimum.trace)} | (result.history or {}),
        bound_error=result.bound_error,
        effective_parameters=effective,
    )
