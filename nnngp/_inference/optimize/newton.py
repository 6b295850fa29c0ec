"""The mode of a few parameters, by quasi-Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from ..._parts.packing import PRIOR_SD
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..problem.objective import Problem
from .likelihood import Evaluation, Likelihood

MAX_STEPS = 500
SEARCH_SITES = 6144  # Enough to find the mode's neighborhood and its curvature.
POLISH_SITES = 65536  # Enough that the sample's error hardly shows in predictions.
_SECOND_STAGE_SITES = 16384  # As much, for a conditional's few parameters. Their kriging is kept.
_CONVERGED = 1.0  # In nats. A smaller shortfall is within the parameters' own uncertainty.
_TOLERANCE = 1e-4  # The search stops within a hundredth of a standard error of the mode.
_RESTARTS = 4  # BFGS can stall on a narrow ridge, and a fresh Hessian frees it.
_POLISH_STEPS = 8
_LONGEST_STEP = 2.0  # On the unconstrained scale, until such steps have proved safe.
_RARE_ROWS = 100  # A sample may hold this few rows of a term; then all rows must be read.


@final
class Optimum(NamedTuple):
    """A mode, or how far the search for it came.

    Attributes:
        hessian: Minus that of the objective, over the free entries.
        information: On `b`.
        trace: The log likelihood at each step.
        shortfall: What a Newton step expects still to gain.
        cut_short: Whether the steps ran out before the search had ended.
    """

    point: Float[np.ndarray, " size"]
    value: Float[np.ndarray, ""]
    hessian: Float[np.ndarray, "entries entries"]
    information: Float[np.ndarray, "free free"]
    trace: Float[np.ndarray, " steps"]
    shortfall: Float[np.ndarray, ""]
    cut_short: Any = np.False_

    @classmethod
    def unfinished(cls, point: np.ndarray) -> "Optimum":
        empty, unknown = np.zeros((0, 0)), np.asarray(np.nan)
        return cls(point, unknown, empty, empty, np.zeros(0), unknown)

    @property
    def problems(self) -> tuple[str, ...]:
        gap = f"the log likelihood could still rise by about {self.shortfall:.2g}; raise `steps`"
        return (gap,) if self.shortfall > _CONVERGED or self.cut_short else ()


def maximize(
    problem: Problem,
    point: Float[np.ndarray, " size"],
    free: Bool[np.ndarray, " size"],
    max_steps: int,
    run: Run,
    stage: str,
    polish: bool = True,
) -> Optimum:
    """BFGS from the Hessian on one minibatch, and then on a much larger one."""
    found = run.restore(stage, Optimum.unfinished(point))
    if not np.isnan(found.shortfall):
        return found
    point, trace = found.point, list(found.trace)
    likelihood = Likelihood(problem, run.placement, point, SEARCH_SITES)
    here = require_finite(likelihood(point))
    # A sample's own error would swamp any finer search.
    tolerance = max(_TOLERANCE, (likelihood.inflation - 1) / 10)
    with run.bar("Maximum likelihood") as bar:

        def report(point: np.ndarray, here: Evaluation) -> bool:
            trace.append(here.log_likelihood)
            run.record(stage, Optimum.unfinished(point)._replace(trace=np.array(trace)))
            bar.update()
            return len(trace) < max_steps

        for attempt in range(_RESTARTS + 1):
            hessian = likelihood.hessian(point, free)
            inverse = damped_inverse(hessian)
            gain = here.gradient[free] @ inverse @ here.gradient[free]
            if (
                gain < 100 * tolerance * bool(attempt)
                or len(trace) >= max_steps
                or attempt == _RESTARTS
            ):
                break
            point, here = _bfgs(likelihood, point, here, free, inverse, tolerance, report)
        shortfall = gain / 2 / likelihood.inflation
        if likelihood.inflation > 1 and polish:
            point, here = _polish(problem, point, free, inverse, run, bar.update)
    cut_short = np.bool_(len(trace) >= max_steps and gain > 100 * tolerance)
    trace = [*trace, here.log_likelihood]
    found = Optimum(
        point,
        *map(np.asarray, (here.value, hessian, here.information, trace, shortfall, cut_short)),
    )
    run.record(stage, found)
    return found


def require_finite(here: Evaluation) -> Evaluation:
    if not np.isfinite(here.value):
        raise FitError(
            "The log likelihood, a prior or a gradient is not finite at the starting values. Leave "
            "the parameters out so that they start from the data, and check any part of your own "
            "with `nnngp.testing.check`."
        )
    return here


def damped_inverse(hessian: Float[np.ndarray, "entries entries"]) -> np.ndarray:
    """Positive definite. A direction that the data hardly determine is as wide as a weak prior."""
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(values), PRIOR_SD**-2) @ vectors.T


def _polish(
    problem: Problem,
    point: np.ndarray,
    free: np.ndarray,
    inverse: np.ndarray,
    run: Run,
    tick: Callable,
) -> tuple[np.ndarray, Evaluation]:
    """Until the gain is lost in the sampling error. A rare category's rows are all read."""
    size = _SECOND_STAGE_SITES if problem.model.two_stage else POLISH_SITES
    likelihood = Likelihood(problem, run.placement, point, size)
    steps, tolerance = iter(range(_POLISH_STEPS - 1, -1, -1)), likelihood.inflation
    here = require_finite(likelihood(point))

    def report(*_: object) -> bool:
        tick()
        return next(steps) > 0

    point, here = _bfgs(likelihood, point, here, free, inverse, tolerance, report)
    if not (free & likelihood.b).any():
        return point, here
    squares = (problem.data.rows.design**2).sum(1)
    rarest = squares.sum() / squares.max() / problem.data.num_free  # The inverse of its leverage.
    if likelihood.inflation > 1 and rarest < _RARE_ROWS * likelihood.inflation:
        here = Likelihood(problem, run.placement, point, problem.data.graph.size)(point)
    point = point.copy()
    point[likelihood.b] += here.regression_step()
    return point, here


def _bfgs(
    likelihood: Likelihood,
    point: np.ndarray,
    here: Evaluation,
    free: np.ndarray,
    inverse: np.ndarray,
    tolerance: float,
    report: Callable[[np.ndarray, Evaluation], bool],
) -> tuple[np.ndarray, Evaluation]:
    """SciPy's takes no Hessian to start from within bounded steps, and needs thrice the calls."""
    longest = _LONGEST_STEP
    while (slope := here.gradient[free]) @ inverse @ slope > tolerance:
        step = inverse @ slope
        step /= max(1.0, np.abs(step).max() / longest)
        for length in 0.3 ** np.arange(12):
            moved = point.copy()
            moved[free] += length * step
            if (there := likelihood(moved)).value > here.value:
                break
            if length * slope @ step < tolerance:
                return point, here
        else:
            return point, here
        step, change = length * step, slope - there.gradient[free]
        kept = there.value - here.value > 0.9 * slope @ step
        longest = 2 * longest if kept and length == 1 else _LONGEST_STEP
        if (curvature := change @ step) > 0:
            projection = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        else:  # The objective curves upward here, so longer steps are due.
            inverse = inverse + np.outer(step, step) / (slope @ step)
        point, here = moved, there
        if not report(point, here):
            break
    return point, here
