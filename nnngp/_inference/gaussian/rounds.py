"""The outer loop: restricted maximum likelihood (REML), in turn with all that depends on it.

The Gaussian fit is quick, so it can afford to try other starts, and to choose the neighbors again
as it learns which matter. Every method starts where it ends.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._inputs.table import Rows
from ..._observations.base import COVARIANCE
from ..._observations.collecting import arrange
from ..._observations.data import Data
from ..._observations.pseudo import AbstractPseudoObservations
from ..._parts.covariance import Sum
from ..._parts.model import Model, only
from ..._parts.packing import has_all_values, pack, within_priors
from ..._parts.parameters import DataSummary
from ..._parts.trends import has_features
from ..._process.definite import check_definite
from ..._process.starts import restarted
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array
from ..optimize.search import MAX_STEPS, maximize
from .evidence import with_latent_evidence
from .fit import AbstractUpdate, GaussianFit
from .link_errors import with_link_errors
from .local import LocalWeights
from .neighbors import Neighbors, with_chosen_neighbors
from .propagation import settle
from .starts import admit, describe, started, started_from_data
from .trend import Trend

_CLEARLY_BETTER = 2.0  # In nats: what another start must gain to overrule the first.
_FAINT = 0.03  # Of a term's usual start. Its prior is centered there, and yields to two nats.
_IDLE = 0.1  # A term's covariance between neighbors, over their semivariance.


def fit_gaussian(
    model: Model, data: Data, rows: Rows, given: Sequence[AbstractUpdate], steps: int, run: Run
) -> GaussianFit:
    """`given` are the updates that the rows call for, beside those that the model does."""
    data = arrange(model, data)
    summary = describe(model, data)
    origin = started(model, summary)
    has_density = admit(origin, data.graph, run)
    neighbors = Neighbors(model, origin)
    trend = Trend(origin, data, rows, neighbors.rounds)
    updates = [neighbors, *given, trend, LocalWeights(max(neighbors.rounds, trend.rounds))]

    def first_round(start: Model, name: str) -> tuple[GaussianFit, bool]:
        fit = GaussianFit(start, start, replace(data, rows=data.rows.started(start)), rows)
        return _round(fit, 0, updates, steps, run.within(name))

    try:
        fit, is_last = _best_start(origin, data, summary, first_round)
    except FitError:
        check_definite(origin, data.graph.sites)
        raise
    if not is_last:
        fit = _rounds(fit, 1, updates, steps, run)
    is_whole = has_all_values(only(model, (*COVARIANCE, "conditional")))
    fit = with_link_errors(fit, run)
    return fit._replace(has_density=has_density, given=origin if is_whole else None)


def hold_gaussian(model: Model, data: Data, rows: Rows, run: Run) -> GaussianFit:
    """The same with every parameter held, so that only the coefficients are estimated."""
    data = arrange(model, replace(data, rows=data.rows.started(model)))
    fit = with_chosen_neighbors(GaussianFit(model, model, data, rows, is_held=True))
    return _rounds(fit, 0, [Trend(model, data, rows, 1)], MAX_STEPS, run)


def _rounds(
    fit: GaussianFit, first: int, updates: Sequence[AbstractUpdate], steps: int, run: Run
) -> GaussianFit:
    for number in itertools.count(first):
        fit, is_last = _round(fit, number, updates, steps, run.within(f"round{number}"))
        if is_last:
            break
    return fit


def _round(
    fit: GaussianFit, number: int, updates: Sequence[AbstractUpdate], steps: int, run: Run
) -> tuple[GaussianFit, bool]:
    """Each update, then the pseudo-observations and the kernel. Only the last needs to be exact."""
    is_last = True
    for update in updates:
        fit, is_done = update(fit, number, run)
        is_last = is_last and is_done
    if isinstance(fit.data.rows, AbstractPseudoObservations):
        fit = settle(fit, run, is_last)
    if fit.data.rows.has_exact_rows:
        joint = fit.joint()
        guess = fit.optimum.hessian if fit.optimum.hessian.size else None
        optimum = maximize(joint, joint.start(), steps, run, "initial", is_last, guess)
        fit = fit.at(joint, optimum.parameters)._replace(optimum=optimum)
        if is_last and not fit.is_held:
            fit = with_latent_evidence(fit, run)
    return fit, is_last


def _best_start(
    origin: Model,
    data: Data,
    summary: DataSummary,
    first_round: Callable[[Model, str], tuple[GaussianFit, bool]],
) -> tuple[GaussianFit, bool]:
    """The round from the caller's starting values, unless one from the data's is clearly better."""
    best = first_round(origin, "first")

    def better(start: Model, name: str, margin: float) -> tuple[GaussianFit, bool]:
        other = first_round(start, name)
        return other if other[0].optimum.value > best[0].optimum.value + margin else best

    ours = started_from_data(origin, data, summary)
    # A start in the wrong units lies on a plateau, where no gradient leads anywhere.
    if not np.array_equal(pack(ours), pack(origin)):
        best = better(ours, "ours", _CLEARLY_BETTER)
    # Beside a flexible trend, a term is often idle because there is no field left.
    if not has_features(origin.trend) and _has_idle_term(best[0], summary):
        # Such a term may take noise for signal, so the first fit gets no benefit of the doubt.
        turned = restarted(origin.kernel, lambda kernel: _turned(kernel, summary))
        best = better(within_priors(replace(ours, kernel=turned)), "turned", 0.0)
    return best


def _turned(kernel: Any, summary: DataSummary) -> Sum:
    """Started with its first term as the longest, and with a last and shortest that is faint."""
    terms = Sum(kernel.terms[::-1]).initialize(summary).terms[::-1]
    faint = dataclasses.replace(summary, spread=_FAINT * summary.spread)
    return Sum((*terms[:-1], Sum(kernel.terms[::-1]).initialize(faint).terms[0]))


def _has_idle_term(fit: GaussianFit, summary: DataSummary) -> bool:
    """Whether the first term of a sum links no sites. It may do better as the longest."""
    kernel = fit.model.kernel
    if not isinstance(kernel, Sum):
        return False
    first, sill, near = np.asarray(_covariances(kernel, np.asarray(summary.spacing)))
    return bool(first < _IDLE * (sill - near + fit.data.rows.noise(fit.model)))


@compiled
def _covariances(kernel: Sum, distance: Array) -> Array:
    return jnp.stack([kernel.terms[0](distance), kernel(0 * distance), kernel(distance)])
