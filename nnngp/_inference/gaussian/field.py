"""The precision of a Gaussian field whose sites were measured: its solves and its draws."""

import functools
from typing import final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import SuperLU, splu

from ..._process.sparse import innovation_matrix
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed
from ..._runtime.threads import in_threads
from .. import sizes
from ..guides.layout import FieldLayout
from .solver import conjugate_gradients

Field = Float[np.ndarray, " sites"]
Fields = Float[np.ndarray, "sites count"]

_PASSES = 12  # Of information up the graph. Each reaches one generation further.
_FACTORED_SITES = 300_000  # An exact sparse factor of more would take several GB.
_COLUMNS_AT_ONCE = 8  # Solved together, since a sparse product is bound by reading the matrix.
_LEAST_NOISE = 1e-6  # Of the typical kriging variance, so that a row without noise has a precision.
# Of a solve, in posterior standard deviations at a site: for a mean, and for a draw.
_ACCURACY = 1e-4
_DRAW_ACCURACY = 1e-2


def precisions_of(noise: np.ndarray, prior: tuple[np.ndarray, Field]) -> np.ndarray:
    """Those of measurements with these variances, which may be zero."""
    return 1 / np.maximum(noise, _LEAST_NOISE * np.median(prior[1]))


@final
class FieldPrecision:
    """`Q + W`: the Vecchia prior's precision, and that of each site's measurements.

    Args:
        prior: The kriging weights and variances.
        measured: The diagonal of `W`.
        run: Is told if a solve stops short.

    Attributes:
        innovations: The triangular `R` of `Q = RᵀR`.
    """

    def __init__(
        self,
        neighbors: Int[np.ndarray, "sites neighbors"],
        prior: tuple[np.ndarray, Field],
        measured: Field,
        run: Run,
    ) -> None:
        self.prior = prior
        self.innovations = innovation_matrix(neighbors, prior[0], np.sqrt(prior[1]))
        self._neighbors = neighbors
        self._measured = measured
        self._run = run
        self._needs_exact = False

    def solve(self, right: Fields, accuracy: float = _ACCURACY) -> Fields:
        """`(Q + W)⁻¹ right`."""
        precondition = self._rough_factor

        def solve(start: int) -> np.ndarray:
            return self._solve(right[:, start : start + _COLUMNS_AT_ONCE], precondition, accuracy)

        starts = range(0, right.shape[1], _COLUMNS_AT_ONCE)
        return np.hstack([right[:, :0], *in_threads(solve, starts, warm=True)])

    def deviations(self, count: int, seed: Seed) -> tuple[Fields, Field]:
        """Independent draws around zero, and each site's standard deviation."""
        size = len(self._measured)
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal((size, count))
        if size <= sizes.DENSE_SITES:
            factor = np.linalg.cholesky(self._matrix().toarray())
            inverse = solve_triangular(factor, np.eye(size), lower=True)
            return inverse.T @ noise, np.sqrt((inverse**2).sum(0))
        # The right side has covariance Q + W (Papandreou and Yuille, 2010).
        right = self.innovations.T @ noise
        right += np.sqrt(self._measured)[:, None] * rng.standard_normal(noise.shape)
        draws = self.solve(right, _DRAW_ACCURACY)
        # The variance given all other sites is exact, and the draws give only the rest (Sidén
        # et al., 2018).
        diagonal = self._measured + self.prior_diagonal()
        return draws, np.sqrt(1 / diagonal + ((draws - right / diagonal[:, None]) ** 2).mean(1))

    def prior_diagonal(self) -> Field:
        """Each site's prior precision, given all the others."""
        return (self.innovations**2).sum(0)

    def layout(self) -> FieldLayout:
        """For the guides, which start from the rough factor."""
        weights, scales = self._rough_conditionals
        noise = np.random.default_rng(0).standard_normal((len(scales), 16))
        spreads = np.maximum(np.sqrt((self._rough_factor.solve(noise) ** 2).mean(1)), scales)
        unit = 1 / np.sqrt(self._measured + self.prior_diagonal())
        scaled = weights * unit[self._neighbors] / unit[:, None]
        return FieldLayout(self._neighbors, scaled, scales / unit, spreads / unit)

    @functools.cached_property
    def exact_factor(self) -> SuperLU:
        """In an order that keeps it sparse."""
        options = {"SymmetricMode": True}
        return splu(self._matrix().tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)

    def _matrix(self) -> sparse.csr_array:
        return self.innovations.T @ self.innovations + sparse.diags_array(self._measured)

    @functools.cached_property
    def _rough_conditionals(self) -> tuple[np.ndarray, Field]:
        """The posterior's own Vecchia weights and scales, roughly.

        The rows at and after each site shrink its conditional variance.
        """
        weights, variances = self.prior
        information = self._measured
        parents = np.maximum(self._neighbors, 0).ravel()
        for _ in range(_PASSES):
            passed = information / (1 + variances * information)
            received = np.bincount(parents, (weights**2 * passed[:, None]).ravel(), len(variances))
            information = self._measured + received
        shrink = 1 / (1 + variances * information)
        return weights * shrink[:, None], np.sqrt(variances * shrink)

    @functools.cached_property
    def _rough_factor(self) -> SuperLU:
        matrix = innovation_matrix(self._neighbors, *self._rough_conditionals)
        return splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0.0)

    def _solve(self, right: np.ndarray, rough: SuperLU, accuracy: float) -> np.ndarray:
        """The rough factor is a good preconditioner in a coarse-to-fine order, and can be a poor
        one in others. Then the exact factor takes its place, and the same test judges the answer.
        """

        def times(x: np.ndarray) -> np.ndarray:
            return self.innovations.T @ (self.innovations @ x) + self._measured[:, None] * x

        def roughly(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(rough.solve(rough.solve(x, "T")))

        precondition = self.exact_factor.solve if self._needs_exact else roughly
        found = conjugate_gradients(times, precondition, right, accuracy)
        if not found.converged and len(right) <= _FACTORED_SITES:
            self._needs_exact = True
            found = conjugate_gradients(times, self.exact_factor.solve, right, accuracy)
        if not found.converged:
            self._run.report(
                'the solve for the latent field stopped short; use `ordering="maximin"`, a rougher '
                "kernel or `latent=False`"
            )
        return found.value
