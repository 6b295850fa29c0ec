"""The mode of a few parameters, by quasi-Newton steps."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from ..._parts.packing import PRIOR_SD
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.shapes import Tensor
from .. import sizes
from ..problem.joint import Joint
from .likelihood import Evaluation, RestrictedLikelihood

MAX_STEPS = 500
CONVERGED = 1.0  # In nats. A smaller shortfall is within the parameters' own uncertainty.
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

    head: Float[np.ndarray, " head"]
    value: Float[np.ndarray, ""]
    hessian: Float[np.ndarray, "entries entries"]
    information: Float[np.ndarray, "free free"]
    trace: Float[np.ndarray, " steps"]
    shortfall: Float[np.ndarray, ""]
    cut_short: Tensor = np.False_

    @classmethod
    def unfinished(cls, head: np.ndarray) -> "Optimum":
        empty = np.zeros((0, 0))
        return cls(head, np.asarray(np.nan), empty, empty, np.zeros(0), np.asarray(np.nan))

    @property
    def problems(self) -> tuple[str, ...]:
        gap = f"the log likelihood could still rise by about {self.shortfall:.2g}; raise `steps`"
        return (gap,) if self.shortfall > CONVERGED or self.cut_short else ()


def maximize(
    joint: Joint, head: np.ndarray, max_steps: int, run: Run, stage: str, polish: bool = True
) -> Optimum:
    """BFGS from the Hessian on one sample of sites, and then on a much larger one.

    The weights of networks are held.
    """
    found = run.restore(stage, Optimum.unfinished(head))
    if not np.isnan(found.shortfall):
        return found
    head = found.head
    trace = list(found.trace)
    free = ~joint.network_mask()
    likelihood = RestrictedLikelihood(joint, run.placement, head, sizes.search_sites(joint.model))
    here = require_finite(likelihood(head))
    # A sample's own error would swamp any finer search.
    tolerance = max(_TOLERANCE, (likelihood.inflation - 1) / 10)
    with run.bar("Maximum likelihood") as bar:

        def report(head: np.ndarray, here: Evaluation) -> bool:
            trace.append(here.log_likelihood)
            run.record(stage, Optimum.unfinished(head)._replace(trace=np.array(trace)))
            bar.update()
            return len(trace) < max_steps

        for attempt in range(_RESTARTS + 1):
            hessian = likelihood.hessian(head, free)
            inverse = damped_inverse(hessian)
            gain = here.gradient[free] @ inverse @ here.gradient[free]
            is_done = gain < (100 * tolerance if attempt else tolerance)
            if is_done or len(trace) >= max_steps or attempt == _RESTARTS:
                break
            head, here = _bfgs(likelihood, head, here, free, inverse, tolerance, report)
        shortfall = gain / 2 / likelihood.inflation
        if likelihood.inflation > 1 and polish:
            head, here = _polish(joint, head, free, inverse, run, bar.update)
    found = Optimum(
        head=head,
        value=np.asarray(here.value),
        hessian=hessian,
        information=here.information,
        trace=np.array([*trace, here.log_likelihood]),
        shortfall=np.asarray(shortfall),
        cut_short=np.asarray(len(trace) >= max_steps and gain > 100 * tolerance),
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


def secant_update(
    inverse: Float[np.ndarray, "entries entries"],
    step: Float[np.ndarray, " entries"],
    change: Float[np.ndarray, " entries"],
) -> Float[np.ndarray, "entries entries"]:
    """BFGS's update of an inverse Hessian, after a step along which the slope fell by `change`."""
    curvature = change @ step
    pushed = inverse @ change / curvature
    inverse = inverse - np.outer(step, pushed) - np.outer(pushed, step)
    return inverse + (1 + change @ pushed) / curvature * np.outer(step, step)


def covariance_factor(
    information: Float[np.ndarray, "free free"],
) -> Float[np.ndarray, "free free"]:
    """The symmetric square root of its inverse, which changes smoothly with the information."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))) @ vectors.T


def _polish(
    joint: Joint, head: np.ndarray, free: np.ndarray, inverse: np.ndarray, run: Run, tick: Callable
) -> tuple[np.ndarray, Evaluation]:
    """Until the gain is lost in the sampling error. A rare category's rows are all read."""
    data = joint.data
    size = sizes.polish_sites(joint.model)
    if joint.parts == ("conditional",):
        size = min(size, sizes.SECOND_STAGE_SITES)
    likelihood = RestrictedLikelihood(joint, run.placement, head, size)
    steps = itertools.count(1)

    def report(*_: object) -> bool:
        tick()
        return next(steps) < _POLISH_STEPS

    here = require_finite(likelihood(head))
    head, here = _bfgs(likelihood, head, here, free, inverse, likelihood.inflation, report)
    if not data.num_free:
        return head, here
    squares = (data.rows.design**2).sum(1)
    rarest = squares.sum() / squares.max() / data.num_free  # The inverse of its leverage.
    if likelihood.inflation > 1 and rarest < _RARE_ROWS * likelihood.inflation:
        here = RestrictedLikelihood(joint, run.placement, head, data.graph.size)(head)
    head = head.copy()
    head[likelihood.b] += here.regression_step()
    return head, here


def _bfgs(
    likelihood: RestrictedLikelihood,
    head: np.ndarray,
    here: Evaluation,
    free: np.ndarray,
    inverse: np.ndarray,
    tolerance: float,
    report: Callable[[np.ndarray, Evaluation], bool],
) -> tuple[np.ndarray, Evaluation]:
    """BFGS with a backtracking search (Nocedal and Wright, 2006, chapter 6).

    Started from the Hessian, its first trial step is nearly always taken. SciPy's Wolfe search
    needs more calls, and is slow to import (`experiments/choices.py`). Those of optax and
    Optimistix run inside one compiled program, so they cannot sum blocks on threads.
    """
    longest = _LONGEST_STEP
    while (slope := here.gradient[free]) @ inverse @ slope > tolerance:
        step = inverse @ slope
        step /= max(1.0, np.abs(step).max() / longest)
        for length in 0.3 ** np.arange(12):
            moved = head.copy()
            moved[free] += length * step
            if (there := likelihood(moved)).value > here.value:
                break
            if length * slope @ step < tolerance:
                return head, here
        else:
            return head, here
        step = length * step
        is_linear = there.value - here.value > 0.9 * slope @ step
        longest = 2 * longest if is_linear and length == 1 else _LONGEST_STEP
        if (change := slope - there.gradient[free]) @ step > 0:
            inverse = secant_update(inverse, step, change)
        else:  # The objective curves upward here, so longer steps are due.
            inverse = inverse + np.outer(step, step) / (slope @ step)
        head = moved
        here = there
        if not report(head, here):
            break
    return head, here
