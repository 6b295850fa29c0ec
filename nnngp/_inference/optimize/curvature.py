"""Second derivatives from gradients, and the inverses that steps and standard errors need."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._parts.packing import PRIOR_SD

Matrix = Float[np.ndarray, "entries entries"]
_DIFFERENCE = 1e-4  # On the unconstrained scale.


def gradient_changes(
    gradient: Callable[[np.ndarray], np.ndarray],
    point: Float[np.ndarray, " size"],
    directions: Float[np.ndarray, "directions size"],
    here: np.ndarray | None = None,
    step: float = _DIFFERENCE,
) -> Float[np.ndarray, "directions outputs"]:
    """Minus the Hessian times each direction, by differences. Every curvature comes from here.

    `jax.hessian` would be one more program, which takes far longer to compile than these few calls
    take to run (`experiments/choices.py`). A change that is not finite counts as none.

    Args:
        here: The gradient at `point`, if it is at hand.
    """
    here = gradient(point) if here is None else here
    each = [here - gradient(point + step * direction) for direction in directions]
    changes = np.reshape(each, (len(directions), len(here))) / step
    return np.where(np.isfinite(changes), changes, 0.0)


def hessian_block(
    gradient: Callable[[np.ndarray], np.ndarray],
    point: Float[np.ndarray, " size"],
    chosen: Bool[np.ndarray, " size"],
    step: float = _DIFFERENCE,
    here: np.ndarray | None = None,
) -> Matrix:
    """Minus the Hessian in the chosen entries."""
    if not chosen.any():
        return np.zeros((0, 0))
    changes = gradient_changes(gradient, point, unit_vectors(chosen), here, step)[:, chosen]
    return (changes + changes.T) / 2


def unit_vectors(chosen: Bool[np.ndarray, " size"]) -> Float[np.ndarray, "chosen size"]:
    return 1.0 * (np.flatnonzero(chosen)[:, None] == np.arange(len(chosen)))


def invert(information: Matrix) -> Matrix:
    """The pseudo-inverse of a symmetric matrix."""
    values, vectors = np.linalg.eigh(information)
    kept = np.abs(values) > 1e-14 * np.abs(values).max(initial=0)
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T


def damped_inverse(hessian: Matrix) -> Matrix:
    """Positive definite. A direction that the data hardly determine is as wide as a weak prior."""
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(values), PRIOR_SD**-2) @ vectors.T


def secant_update(
    inverse: Matrix, step: Float[np.ndarray, " entries"], change: Float[np.ndarray, " entries"]
) -> Matrix:
    """BFGS's update of an inverse Hessian, after a step along which the slope fell by `change`."""
    curvature = change @ step
    pushed = inverse @ change / curvature
    inverse = inverse - np.outer(step, pushed) - np.outer(pushed, step)
    return inverse + (1 + change @ pushed) / curvature * np.outer(step, step)


def inverse_from_secants(
    guess: Float[np.ndarray, " entries"], secants: list[tuple[np.ndarray, np.ndarray]]
) -> Matrix:
    """An inverse Hessian from a guess at its diagonal, and each step with its change of the slope.

    A secant corrects one direction alone, which is slow among many parameters. So the secants first
    rescale the guess itself (Gilbert and Lemaréchal, 1989).
    """
    diagonal = 1 / guess
    for step, change in secants:
        expected = diagonal * step
        diagonal = diagonal + change**2 / (change @ step) - expected**2 / (expected @ step)
        diagonal = np.maximum(diagonal, PRIOR_SD**-2)
    inverse = np.diag(1 / diagonal)
    for step, change in secants:
        inverse = secant_update(inverse, step, change)
    return inverse


def covariance_factor(information: Matrix) -> Matrix:
    """The symmetric square root of its inverse, which changes smoothly with the information."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))) @ vectors.T
