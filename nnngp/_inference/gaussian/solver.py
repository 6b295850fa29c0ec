"""The one iterative solver."""

from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "size columns"]
_MOST_ITERATIONS = 300


@final
class Solution(NamedTuple):
    """The caller must look at `converged`."""

    value: Matrix
    converged: bool


def conjugate_gradients(
    times: Callable[[Matrix], Matrix],
    precondition: Callable[[Matrix], Matrix],
    right: Matrix,
    accuracy: float,
) -> Solution:
    """`A⁻¹ right` for a precision `A`, and for several columns at once, which SciPy's cannot do.

    Args:
        times: Multiplies by `A`.
        precondition: Multiplies by something near `A⁻¹`.
        accuracy: The root mean square error that is allowed, in standard deviations under `A`.
    """
    solution = np.zeros(right.shape)
    residual = right.copy()
    direction = np.zeros(right.shape)
    last = np.ones(right.shape[1])
    for iteration in range(_MOST_ITERATIONS):
        guess = precondition(residual)
        squares = np.einsum("ij,ij->j", residual, guess)
        if iteration == 0:
            enough = np.maximum(accuracy**2 * len(right), 1e-24 * squares)
        if not (active := squares > enough).any():
            return Solution(solution, bool(np.isfinite(squares).all()))
        direction = guess + squares / last * direction
        product = times(direction)
        curvature = np.where(active, np.einsum("ij,ij->j", direction, product), 1.0)
        length = np.where(active, squares / curvature, 0.0)
        solution += length * direction
        residual -= length * product
        last = np.where(active, squares, np.inf)
    return Solution(solution, False)
