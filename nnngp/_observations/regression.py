"""The coefficients, as unknowns of order one around their least-squares values."""

from typing import NamedTuple, cast, final

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._runtime.shapes import AnyArray, Array, Column, Scalar

_VAGUE_SD = 10.0  # Of a sampler's prior on the regression, in standard deviations of the residuals.


@final
class Regression(NamedTuple):
    """The coefficients are `beta + basis @ b`, where the unknowns `b` are of order one.

    Those of the regression come first, and those of a trend's features after them.

    Attributes:
        ridge: The precision of a normal prior on each coefficient; zero for a flat one.
        least_squares: The regression as it began.
        vague: Samplers need a proper prior in place of the flat one. This matrix takes the
            distance from `least_squares` to standard normals.
    """

    beta: Float[np.ndarray, " terms"]
    basis: Float[np.ndarray, "terms free"]
    ridge: Float[np.ndarray, " terms"]
    least_squares: Float[np.ndarray, " linear"]
    vague: Float[np.ndarray, "unknown linear"]

    def coefficients(self, b: AnyArray) -> np.ndarray:
        return self.beta + cast(np.ndarray, b) @ self.basis.T

    def precision(self) -> np.ndarray:
        """That of the prior on `b`."""
        return self.basis.T @ (self.ridge[:, None] * self.basis)

    def prior_slope(self) -> np.ndarray:
        """The gradient of its logarithm, at a `b` of zero."""
        return -(self.ridge * self.beta) @ self.basis

    def posterior(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of `b` and its precision, from the Gram matrix of the design and residual."""
        information = gram[:-1, :-1] + self.precision()
        slope = gram[:-1, -1] + self.prior_slope()
        return np.linalg.lstsq(information, slope, rcond=1e-14)[0], information

    def with_features(self, count: int) -> "Regression":
        """With this many more coefficients, whose prior is standard normal."""
        return self._replace(
            beta=np.r_[self.beta, np.zeros(count)],
            basis=block_diag(self.basis, np.eye(count)),
            ridge=np.r_[self.ridge, np.ones(count)],
        )

    def log_prior(self, b: Array, proper: bool) -> Scalar:
        beta = self.coefficients(b)
        gap = self.vague @ (beta[: len(self.least_squares)] - self.least_squares)
        return -(self.ridge @ beta**2 + (gap @ gap if proper else 0.0)) / 2


def without_regression(num_terms: int) -> Regression:
    """For rows whose whole trend is known."""
    zeros, empty = np.zeros(num_terms), np.zeros((num_terms, 0))
    return Regression(zeros, empty, zeros, zeros, empty.T)


def least_squares(
    design: Float[np.ndarray, "rows terms"],
    working: Column,
    held: np.ndarray | None,
    ridge: np.ndarray,
) -> tuple[Regression, Column]:
    """Also the residuals. The unit of `b` moves the trend by their standard deviation."""
    beta = held
    basis = np.zeros((design.shape[1], 0))
    if beta is None:
        basis = _orthonormalizer(design)
        beta = basis @ ((working - working.mean()) @ (design @ basis)) / len(working)
        beta[0] += working.mean()
    residual = working - design @ beta
    spread = np.sqrt(np.mean(residual**2))
    if held is None and spread < 1e-10 * working.std():
        raise ValueError(
            "`y` is an exact linear function of `covariates`, so there is no field to fit. "
            "Check that the response is not among them."
        )
    basis = basis * (spread or 1.0)
    vague = (np.linalg.inv(basis) if basis.size else basis.T) / _VAGUE_SD
    return Regression(beta, basis, ridge, beta, vague), residual


def _orthonormalizer(design: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "terms terms"]:
    """The matrix that gives a design, intercept first, orthogonal columns of mean square one."""
    mean = np.r_[0.0, design[:, 1:].mean(0)]
    scale = np.r_[1.0, design[:, 1:].std(0)]
    standardize = np.diag(1 / scale)
    standardize[0] -= mean / scale
    triangle = np.linalg.qr((design - mean) / scale, mode="r") / np.sqrt(len(design))
    return standardize @ np.linalg.pinv(triangle * np.copysign(1.0, np.diag(triangle))[:, None])
