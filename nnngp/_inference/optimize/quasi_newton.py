"""The full-batch optimizer: BFGS with a backtracking search (Nocedal and Wright, 2006, chapter 6).

Started from a Hessian, its first trial step is nearly always taken. SciPy's Wolfe search needs more
calls, and is slow to import (`experiments/choices.py`). Those of optax and Optimistix run inside
one compiled program, so they cannot sum blocks of sites on threads.
"""

import collections
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, final

import numpy as np
from jaxtyping import Bool, Float

from .curvature import secant_update

_LONGEST_STEP = 2.0  # On the unconstrained scale, until such steps have proved safe.
_LENGTHS = 0.3 ** np.arange(12)


class AbstractEvaluation(Protocol):
    """An objective at one point. Its value is minus infinity where it is not finite."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


Found = TypeVar("Found", bound=AbstractEvaluation)


@final
class Summit(NamedTuple, Generic[Found]):
    """Where a search ended. It has converged unless it has `problems`."""

    point: np.ndarray
    found: Found
    problems: tuple[str, ...] = ()


def bfgs(
    objective: Callable[[np.ndarray], Found],
    start: Summit[Found],
    inverse: Float[np.ndarray, "entries entries"],
    free: Bool[np.ndarray, " size"],
    tolerance: float,
    keep_going: Callable[[np.ndarray, Found], bool],
    memory: int = 0,
) -> Summit[Found]:
    """Climb until a step would gain less than `tolerance`. That is the one rule for stopping.

    Args:
        inverse: A guess at the inverse of minus the Hessian, in the `free` entries.
        keep_going: Is told of each step, and says whether another is allowed.
        memory: Where `inverse` is a crude guess, so is the gain that it expects. Then the mean gain
            of this many past steps counts as well.
    """
    point, here, _ = start
    longest = _LONGEST_STEP
    is_allowed = True
    gains = collections.deque([np.inf] * memory, memory)
    while True:
        slope = here.gradient[free]
        gain = expected_gain(slope, inverse)
        if max(gain, sum(gains) / max(memory, 1)) <= tolerance:
            break
        if not is_allowed:
            problem = f"the log likelihood could still rise by about {gain:.2g}; raise `steps`"
            return Summit(point, here, (problem,))
        step = inverse @ slope
        step /= max(1.0, np.abs(step).max() / longest)
        for length in _LENGTHS:
            moved = point.copy()
            moved[free] += length * step
            there = objective(moved)
            if there.value > here.value or length * slope @ step < 2 * tolerance:
                break
        if not np.isfinite(there.value):
            problem = (
                "the search ran into values at which the log likelihood is not finite; give the "
                "parameters bounds or priors"
            )
            return Summit(point, here, (problem,))
        if not there.value > here.value:  # Any shorter step would gain less than the tolerance.
            break

        step = length * step
        is_linear = there.value - here.value > 0.9 * slope @ step
        longest = 2 * longest if is_linear and length == 1 else _LONGEST_STEP
        if (change := slope - there.gradient[free]) @ step > 0:
            inverse = secant_update(inverse, step, change)
        else:  # The objective curves upward here, so longer steps are due.
            inverse = inverse + np.outer(step, step) / (slope @ step)
        gains.append(there.value - here.value)
        point = moved
        here = there
        is_allowed = keep_going(point, here)
    return Summit(point, here)


def expected_gain(
    slope: Float[np.ndarray, " entries"], inverse: Float[np.ndarray, "entries entries"]
) -> float:
    """What a Newton step would gain, were the objective quadratic."""
    return float(slope @ inverse @ slope / 2)
