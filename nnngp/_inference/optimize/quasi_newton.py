"""The full-batch optimizer: BFGS with bounded steps (Nocedal and Wright, 2006, chapter 6).

It has no line search, so every call teaches it some curvature. SciPy's Wolfe search needs more
calls, and is slow to import (`experiments/choices.py`). Those of optax and Optimistix run inside
one compiled program, so they cannot sum blocks of sites on threads.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, final

import numpy as np
from jaxtyping import Bool, Float

from .curvature import inverse_from_secants, secant_update

_LONGEST_STEP = 2.0  # On the unconstrained scale, until such steps have proved safe.
_REMEMBERED_STEPS = 3
_NOT_FINITE = (
    "the search ran into values at which the log likelihood is not finite; give the parameters "
    "bounds or priors"
)


class AbstractEvaluation(Protocol):
    """An objective at one point. Its value is minus infinity where it is not finite."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


Found = TypeVar("Found", bound=AbstractEvaluation)


@final
class Iterate(NamedTuple, Generic[Found]):
    """Where a search ended. It has converged unless it has `problems`."""

    point: np.ndarray
    found: Found
    problems: tuple[str, ...] = ()


def bfgs(
    objective: Callable[[np.ndarray], Found],
    start: Iterate[Found],
    inverse: Float[np.ndarray, "entries entries"] | Float[np.ndarray, " entries"],
    free: Bool[np.ndarray, " size"],
    tolerance: float,
    keep_going: Callable[[np.ndarray, Found], bool],
) -> Iterate[Found]:
    """Go on until a step would gain less than `tolerance`. That is the one rule for stopping.

    Args:
        inverse: The inverse of minus the Hessian, in the `free` entries; or a crude guess at its
            diagonal. The gain that a guess expects is crude too, so then the mean gain of the last
            few steps must also be within the tolerance.
        keep_going: Is told of each step, and says whether another is allowed.
    """
    point, here, _ = start
    guess = inverse if inverse.ndim == 1 else None
    inverse = inverse if guess is None else np.diag(guess)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    gains = [np.inf] * _REMEMBERED_STEPS
    usual_reach = reach = _LONGEST_STEP if guess is None else _LONGEST_STEP / 2
    is_allowed = True
    while True:
        slope = here.gradient[free]
        gain = expected_gain(slope, inverse)
        is_level = guess is None or np.mean(gains[-_REMEMBERED_STEPS:]) <= tolerance
        if gain <= tolerance and is_level:
            return Iterate(point, here)
        if not is_allowed:
            problem = f"the log likelihood could still rise by about {gain:.2g}; raise `steps`"
            return Iterate(point, here, (problem,))

        step = inverse @ slope
        step /= max(1.0, np.abs(step).max() / reach)
        moved = point.copy()
        moved[free] += step
        there = objective(moved)
        is_finite = bool(np.isfinite(there.value))

        # A step that fails still shows the curvature that made it fail.
        change = slope - there.gradient[free]
        if is_finite and change @ step > 0:
            secants.append((step, change))
            if guess is None:
                inverse = secant_update(inverse, step, change)
            else:
                inverse = inverse_from_secants(guess, secants)
        elif there.value > here.value:  # The objective curves upward, so longer steps are due.
            inverse = inverse + np.outer(step, step) / (slope @ step)

        if there.value > here.value:
            gains.append(there.value - here.value)
            is_linear = gains[-1] > 0.9 * slope @ step
            reach = 2 * reach if is_linear else min(2 * reach, usual_reach)
            point = moved
            here = there
            is_allowed = keep_going(point, here)
        elif slope @ step > 2 * tolerance:
            reach = np.abs(step).max() / 2
        else:  # Any shorter step would gain less than the tolerance.
            return Iterate(point, here, () if is_finite else (_NOT_FINITE,))


def expected_gain(
    slope: Float[np.ndarray, " entries"], inverse: Float[np.ndarray, "entries entries"]
) -> float:
    """What a Newton step would gain, were the objective quadratic."""
    return float(slope @ inverse @ slope / 2)
