"""The field's posterior under kriging's prior and normal measurements, by sparse algebra."""

from typing import final

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import SuperLU, splu

from ..._process.sparse import innovation_matrix
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed
from ..._runtime.shapes import Column
from ..._runtime.threads import in_threads
from .. import sizes
from ..guides.layout import FieldLayout
from .data import Data
from .solver import conjugate_gradients

_PASSES = 12  # Of information up the graph. Each reaches one generation further.
_FACTORED_SITES = 300_000  # An exact sparse factor of more would take several GB.
_COLUMNS_AT_ONCE = 8  # Solved together, since a sparse product is bound by reading the matrix.


@final
class LinearPosterior:
    """A normal distribution with precision `Q + W`: the Vecchia prior's, and the rows' by site.

    Args:
        prior: The kriging weights and variances.
        precision: Each row's.
        run: Is told if a solve stops short.
        accuracy: Of a solve, in posterior standard deviations at a site.
    """

    def __init__(
        self,
        prior: tuple[np.ndarray, np.ndarray],
        data: Data,
        precision: Column,
        run: Run,
        accuracy: float = 1e-4,
    ) -> None:
        weights, variances = prior
        neighbors = data.graph.neighbors
        self.data = data
        self.run = run
        self.accuracy = accuracy
        self._exact: SuperLU | None = None
        self.row_precision = precision
        self.curvature = data.by_site(precision)
        self.innovations = innovation_matrix(neighbors, weights, np.sqrt(variances))
        # The posterior's own Vecchia factor, roughly. It preconditions solves and starts the
        # guides.
        shrink = _shrinkage(neighbors, weights, variances, self.curvature)
        self.guess = weights * shrink[:, None], np.sqrt(variances * shrink)
        self.factor = splu(
            innovation_matrix(neighbors, *self.guess).tocsc(), "NATURAL", diag_pivot_thresh=0.0
        )

    def on(self, data: Data) -> "LinearPosterior":
        """The same, for data whose regression has other unknowns."""
        return replace(self, data=data)

    def solve(self, right: Float[np.ndarray, "sites count"]) -> Float[np.ndarray, "sites count"]:
        """`(Q + W)⁻¹ right`."""
        starts = list(range(0, right.shape[1], _COLUMNS_AT_ONCE))

        def solve(start: int) -> np.ndarray:
            return self._solve(right[:, start : start + _COLUMNS_AT_ONCE])

        return np.hstack([right[:, :0], *in_threads(solve, starts, warm=True)])

    def regress(self, columns: Float[np.ndarray, "rows count"]) -> tuple[np.ndarray, np.ndarray]:
        """The columns smoothed, and their Gram matrix under the marginal precision of the rows."""
        smoothed = self.solve(self.data.by_site(self.row_precision[:, None] * columns))
        left = columns - self.data.by_row(smoothed)
        rough = self.innovations @ smoothed
        return smoothed, left.T @ (self.row_precision[:, None] * left) + rough.T @ rough

    def joint_mode(self, values: Column, b: Float[np.ndarray, " free"]) -> tuple[np.ndarray, ...]:
        """From residuals at `b`: its step, the field, the loadings and `b`'s information."""
        regression = self.data.regression
        smoothed, gram = self.regress(np.column_stack([self.data.rows.design, values]))
        information = gram[:-1, :-1] + regression.precision()
        slope = gram[:-1, -1] - (regression.ridge * regression.coefficients(b)) @ regression.basis
        step = np.linalg.lstsq(information, slope, rcond=1e-14)[0]
        return step, smoothed[:, -1] - smoothed[:, :-1] @ step, smoothed[:, :-1], information

    def deviations(self, count: int, seed: Seed) -> tuple[np.ndarray, Float[np.ndarray, " sites"]]:
        """Antithetic draws around zero, of shape `(count, sites)`; and each site's s.d."""
        size = self.data.graph.size
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal((size, -(-count // 2)))
        if size <= sizes.DENSE_SITES:
            inverse = solve_triangular(np.linalg.cholesky(self._dense()), np.eye(size), lower=True)
            half = inverse.T @ noise
            variances = (inverse**2).sum(0)
        else:
            # The right side has covariance Q + W (Papandreou and Yuille, 2010).
            right = self.innovations.T @ noise
            right += np.sqrt(self.curvature)[:, None] * rng.standard_normal(noise.shape)
            half = self.solve(right)
            # The variance given all other sites is exact, and the draws give only the rest (Sidén
            # et al., 2018).
            diagonal = self.curvature + self.prior_precision()
            variances = 1 / diagonal + ((half - right / diagonal[:, None]) ** 2).mean(1)
        draws = np.empty((2 * half.shape[1], size))
        draws[0::2] = half.T
        draws[1::2] = -half.T
        return draws[:count], np.sqrt(variances)

    def prior_precision(self) -> Float[np.ndarray, " sites"]:
        return (self.innovations**2).sum(0)

    def rough_spreads(self) -> Float[np.ndarray, " sites"]:
        draws = self.factor.solve(
            np.random.default_rng(0).standard_normal((self.data.graph.size, 16))
        )
        return np.maximum(np.sqrt((draws**2).mean(1)), self.guess[1])

    def layout(self) -> FieldLayout:
        neighbors = self.data.graph.neighbors
        weights, scales = self.guess
        unit = 1 / np.sqrt(self.curvature + self.prior_precision())
        scaled = weights * unit[neighbors] / unit[:, None]
        return FieldLayout(neighbors, scaled, scales / unit, self.rough_spreads() / unit)

    def _dense(self) -> np.ndarray:
        return (self.innovations.T @ self.innovations).toarray() + np.diag(self.curvature)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """The rough factor is a good preconditioner in a coarse-to-fine order, and can be a poor
        one in others. Then an exact factor takes its place, and the same test judges the answer.
        """

        def times(x: np.ndarray) -> np.ndarray:
            return self.innovations.T @ (self.innovations @ x) + self.curvature[:, None] * x

        def roughly(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(self.factor.solve(self.factor.solve(x, "T")))

        precondition = roughly if self._exact is None else self._exact.solve
        found = conjugate_gradients(times, precondition, right, self.accuracy)
        if not found.converged and len(right) <= _FACTORED_SITES:
            self._exact = self._exact or exact_factor(self.innovations, self.curvature)
            found = conjugate_gradients(times, self._exact.solve, right, self.accuracy)
        if not found.converged:
            self.run.report(
                'the solve for the latent field stopped short; use `ordering="maximin"`, a rougher '
                "kernel or `latent=False`"
            )
        return found.value


def exact_factor(innovations: sparse.csr_array, curvature: Float[np.ndarray, " sites"]) -> SuperLU:
    """That of `Q + W`, in an order that keeps it sparse."""
    precision = (innovations.T @ innovations + sparse.diags_array(curvature)).tocsc()
    return splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def dense_joint(
    prior: tuple[np.ndarray, np.ndarray], data: Data, precision: Column
) -> tuple[np.ndarray, np.ndarray]:
    """The joint precision of `(w, b)`, and the matrix that takes measurements to its score."""
    size = data.graph.size
    innovations = innovation_matrix(data.graph.neighbors, prior[0], np.sqrt(prior[1])).toarray()
    reads = np.hstack([data.by_row(np.eye(size)), data.rows.design])
    joint = reads.T @ (precision[:, None] * reads)
    joint[:size, :size] += innovations.T @ innovations
    joint[size:, size:] += data.regression.precision()
    return joint, reads.T * precision


def _shrinkage(
    neighbors: np.ndarray, weights: np.ndarray, variances: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """How far the data at and after each site shrink its conditional variance, roughly."""
    information = curvature
    parents = np.maximum(neighbors, 0).ravel()
    shares = weights**2
    for _ in range(_PASSES):
        passed = information / (1 + variances * information)
        received = np.bincount(parents, (shares * passed[:, None]).ravel(), len(curvature))
        information = curvature + received
    return 1 / (1 + variances * information)
