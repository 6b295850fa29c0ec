"""Whether means that were predicted without their own rows add up to the rows' total."""

from collections.abc import Callable

import numpy as np

from .._runtime.shapes import Column

# A fit is blamed only for a miss that is both beyond chance and large enough to matter.
_STANDARD_ERRORS = 3.5
_SHARE = 0.1
_ABSURD = 1.4
_HARMLESS = 0.02
_HALVINGS = 14


def total_problems(means: Column, y: Column, remedy: str, is_estimated: bool) -> tuple[str, ...]:
    """What to tell the user, if anything. The rows of a sample come multiplied by their weights.

    Args:
        is_estimated: Whether the fit was free to find these rows' level. If so, a wild miss is
            refused.
    """
    gap = abs(means.sum() - y.sum())
    if gap <= max(_STANDARD_ERRORS * _error(means, y), _SHARE * np.abs(y).sum()):
        return ()
    ratio = means.sum() / y.sum()
    problem = f"its mean prediction is {ratio:.3g} times the mean response, so totals will be wrong"
    if is_estimated and not 1 / _ABSURD < ratio < _ABSURD:
        raise ValueError(f"`model` does not suit `y`: {problem}; {remedy}.")
    return (f"{problem}; {remedy}",)


def correction(means_at: Callable[[float], Column], y: Column, low: float, high: float) -> float:
    """The amount of a correction at which the means sum to what they should; zero if they do.

    The means must rise as the amount goes from `low` through zero to `high`.
    """
    plain = means_at(0.0)
    wanted = _right_total(plain, y)
    if np.isclose(wanted, plain.sum()):
        return 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if means_at(middle).sum() < wanted else (low, middle)
    return middle


def _right_total(means: Column, y: Column) -> float:
    """What the means should sum to: the rows' total, as far as the miss is more than chance.

    The correction is shrunk as by James and Stein, to nothing for a miss within one standard error
    or too small to matter.
    """
    gap = means.sum() - y.sum()
    allowed = max(_error(means, y), _HARMLESS * np.abs(y).sum())
    return y.sum() + gap * min(allowed**2 / max(gap**2, 1e-300), 1.0)


def _error(means: Column, y: Column) -> float:
    """How far the two totals may differ by chance, as a standard error.

    Neighbors err in opposite directions, so this overstates it. But wild means must not excuse
    themselves by their own scatter.
    """
    return float(np.sqrt(len(y) * min(np.var(y - means), np.var(y))))
