"""Whether means that were predicted without their own rows add up to the rows' total."""

import numpy as np

from .._runtime.shapes import Column

# A fit is blamed only for a miss that is both beyond chance and large enough to matter.
_STANDARD_ERRORS = 3.5
_SHARE = 0.1


def total_problems(means: Column, y: Column, remedy: str) -> tuple[str, ...]:
    """What to tell the user, if anything. The rows of a sample come multiplied by their weights."""
    gap = abs(means.sum() - y.sum())
    # Neighbors err in opposite directions, so this overstates the chance. But wild means must not
    # excuse themselves by their own scatter.
    error = np.sqrt(len(y) * min(np.var(y - means), np.var(y)))
    if gap <= max(_STANDARD_ERRORS * error, _SHARE * np.abs(y).sum()):
        return ()
    return (
        f"its mean prediction is {means.sum() / y.sum():.3g} times the mean response, so totals "
        f"will be wrong; {remedy}",
    )
