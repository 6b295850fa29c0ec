"""The posterior of a Gaussian field and the regression, given normal measurements of the field."""

import functools
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular
from scipy.sparse.linalg import SuperLU, splu

from ..._observations.base import Cavity, log_normal
from ..._observations.data import Data
from ..._parts.model import Model
from ..._process.sparse import innovation_matrix
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed
from ..._runtime.shapes import Column
from ..._runtime.threads import in_threads
from .. import sizes
from ..guides.layout import FieldLayout
from ..optimize.curvature import covariance_factor
from .solver import conjugate_gradients

Field = Float[np.ndarray, " sites"]
Fields = Float[np.ndarray, "sites count"]

_PASSES = 12  # Of information up the graph. Each reaches one generation further.
_FACTORED_SITES = 300_000  # An exact sparse factor of more would take several GB.
_COLUMNS_AT_ONCE = 8  # Solved together, since a sparse product is bound by reading the matrix.
_LEAST_NOISE = 1e-6  # Of the typical kriging variance, so that a row without noise has a precision.
_MOST_LEVERAGE = 0.9  # A row that alone decides a coefficient would have no cavity.
# Of a solve, in posterior standard deviations at a site: for a mean, and for a draw.
_ACCURACY = 1e-4
_DRAW_ACCURACY = 1e-2


@final
class Mean(NamedTuple):
    """The joint mean of the regression's `b` and the field.

    Attributes:
        loadings: How far the field's mean falls as each entry of `b` rises.
        information: On `b`, with the field integrated out.
        scores: The gradient of each measurement's log density there, in its signal.
    """

    b: Float[np.ndarray, " free"]
    field: Field
    loadings: Float[np.ndarray, "sites free"]
    information: Float[np.ndarray, "free free"]
    scores: Column


@final
class GaussianPosterior:
    """Given `b`, the field's precision is `Q + W`: the Vecchia prior's, and the rows' by site.

    Args:
        prior: The kriging weights and variances.
        run: Is told if a solve stops short.
    """

    def __init__(
        self, model: Model, prior: tuple[np.ndarray, np.ndarray], data: Data, run: Run
    ) -> None:
        weights, variances = self.prior = prior
        self.data = data
        self.rows = data.rows.measure(model)
        self._run = run
        self._row_precision = 1 / np.maximum(
            self.rows.variance, _LEAST_NOISE * np.median(variances)
        )
        self._site_precision = data.incidence.by_site(self._row_precision)
        self._innovations = innovation_matrix(data.graph.neighbors, weights, np.sqrt(variances))
        self._needs_exact = False

    @functools.cached_property
    def mean(self) -> Mean:
        incidence, regression = self.data.incidence, self.data.regression
        precision = self._row_precision[:, None]
        columns = np.column_stack([self.rows.design, self.rows.value])
        smoothed = self.solve(incidence.by_site(precision * columns), _ACCURACY)
        left = columns - incidence.by_row(smoothed)
        rough = self._innovations @ smoothed
        gram = left.T @ (precision * left) + rough.T @ rough
        b, information = regression.posterior(gram)
        both = np.r_[-b, 1.0]
        scores = self._row_precision * (left @ both)
        return Mean(b, smoothed @ both, smoothed[:, :-1], information, scores)

    def rebased(self, b: np.ndarray, factor: np.ndarray) -> "GaussianPosterior":
        """The same, for a regression with the unknowns of `Data.rebase`."""
        design = self.rows.design
        rows = self.rows._replace(value=self.rows.value - design @ b, design=design @ factor)
        moved = replace(self, data=self.data.rebase(b, factor), rows=rows)
        vars(moved).pop("mean", None)
        return moved

    def solve(self, right: Fields, accuracy: float) -> Fields:
        """`(Q + W)⁻¹ right`."""
        precondition = self._rough_factor

        def solve(start: int) -> np.ndarray:
            return self._solve(right[:, start : start + _COLUMNS_AT_ONCE], precondition, accuracy)

        starts = range(0, right.shape[1], _COLUMNS_AT_ONCE)
        return np.hstack([right[:, :0], *in_threads(solve, starts, warm=True)])

    def deviations(self, count: int, seed: Seed) -> tuple[np.ndarray, Field]:
        """Antithetic draws around zero, of shape `(count, sites)`; and each site's s.d."""
        size = self.data.graph.size
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal((size, -(-count // 2)))
        if size <= sizes.DENSE_SITES:
            factor = np.linalg.cholesky(self._precision().toarray())
            inverse = solve_triangular(factor, np.eye(size), lower=True)
            half = inverse.T @ noise
            variances = (inverse**2).sum(0)
        else:
            # The right side has covariance Q + W (Papandreou and Yuille, 2010).
            right = self._innovations.T @ noise
            right += np.sqrt(self._site_precision)[:, None] * rng.standard_normal(noise.shape)
            half = self.solve(right, _DRAW_ACCURACY)
            # The variance given all other sites is exact, and the draws give only the rest (Sidén
            # et al., 2018).
            diagonal = self._site_precision + self.prior_precision()
            variances = 1 / diagonal + ((half - right / diagonal[:, None]) ** 2).mean(1)
        draws = np.empty((2 * half.shape[1], size))
        draws[0::2] = half.T
        draws[1::2] = -half.T
        return draws[:count], np.sqrt(variances)

    def cavity_variances(self, most: Column) -> Column:
        """Of each row's signal without the row, with the uncertainty of `b`.

        Args:
            most: Those that some of the other rows leave, given `b`. They bound the draws' error.
        """
        by_row, precision = self.data.incidence.by_row, self._row_precision
        count = sizes.num_draws(self.data.graph.size)
        spreads = by_row(self.deviations(count, np.zeros(2, np.uint32))[1])
        given_b = 1 / np.maximum(spreads**-2 - precision, 1 / most)
        left = self.rows.design - by_row(self.mean.loadings)
        through_b = ((left @ covariance_factor(self.mean.information)) ** 2).sum(1)
        # The row has shrunk both parts. Without it, that of `b` grows by `1 / (1 − leverage)`.
        growth = 1 + precision * given_b
        leverage = np.minimum(precision * growth * through_b, _MOST_LEVERAGE)
        return given_b + growth**2 * through_b / (1 - leverage)

    def signal(self) -> Column:
        """Each row's mean."""
        return self.data.rows.trend(self.mean.b) + self.data.incidence.by_row(self.mean.field)

    def cavities(self, variances: Column) -> Cavity:
        """Taking a row's own score out of its fitted signal leaves the cavity's mean."""
        return Cavity(self.signal() - variances * self.mean.scores, variances)

    def prior_precision(self) -> Field:
        """Each site's, given all the others."""
        return (self._innovations**2).sum(0)

    def log_density(self, field: Field) -> float:
        """Of the measurements given the field, at `b = 0`."""
        gaps = self.rows.value - self.data.incidence.by_row(field)
        return float((log_normal(gaps, 1 / self._row_precision) + self.rows.log_density).sum())

    def log_evidence(self) -> float:
        """`log p(y) = log p(y | w) + log p(w) − log p(w | y)`, at `b = 0` and the field's mean."""
        factor = self._exact_factor
        field = factor.solve(self.data.incidence.by_site(self._row_precision * self.rows.value))
        determinants = np.log(self.prior[1]).sum() + np.log(factor.U.diagonal()).sum()
        roughness = ((self._innovations @ field) ** 2).sum()
        return self.log_density(field) - float(roughness + determinants) / 2

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """For few sites: the mean of `(w, b)`, and the Cholesky factor of their precision."""
        size = self.data.graph.size
        reads = np.hstack([self.data.incidence.by_row(np.eye(size)), self.rows.design])
        weighted = reads.T * self._row_precision
        precision = weighted @ reads
        precision[:size, :size] += (self._innovations.T @ self._innovations).toarray()
        precision[size:, size:] += self.data.regression.precision()
        factor = np.linalg.cholesky(precision)
        return cho_solve((factor, True), weighted @ self.rows.value), factor

    def layout(self) -> FieldLayout:
        """For the guides, which start from the rough factor."""
        neighbors = self.data.graph.neighbors
        weights, scales = self._rough_conditionals
        noise = np.random.default_rng(0).standard_normal((len(scales), 16))
        spreads = np.maximum(np.sqrt((self._rough_factor.solve(noise) ** 2).mean(1)), scales)
        unit = 1 / np.sqrt(self._site_precision + self.prior_precision())
        scaled = weights * unit[neighbors] / unit[:, None]
        return FieldLayout(neighbors, scaled, scales / unit, spreads / unit)

    def _precision(self) -> sparse.csr_array:
        return self._innovations.T @ self._innovations + sparse.diags_array(self._site_precision)

    @functools.cached_property
    def _exact_factor(self) -> SuperLU:
        """In an order that keeps it sparse."""
        options = {"SymmetricMode": True}
        return splu(self._precision().tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)

    @functools.cached_property
    def _rough_conditionals(self) -> tuple[np.ndarray, Field]:
        """The posterior's own Vecchia weights and scales, roughly.

        The rows at and after each site shrink its conditional variance.
        """
        weights, variances = self.prior
        information = self._site_precision
        parents = np.maximum(self.data.graph.neighbors, 0).ravel()
        for _ in range(_PASSES):
            passed = information / (1 + variances * information)
            received = np.bincount(parents, (weights**2 * passed[:, None]).ravel(), len(variances))
            information = self._site_precision + received
        shrink = 1 / (1 + variances * information)
        return weights * shrink[:, None], np.sqrt(variances * shrink)

    @functools.cached_property
    def _rough_factor(self) -> SuperLU:
        matrix = innovation_matrix(self.data.graph.neighbors, *self._rough_conditionals)
        return splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0.0)

    def _solve(self, right: np.ndarray, rough: SuperLU, accuracy: float) -> np.ndarray:
        """The rough factor is a good preconditioner in a coarse-to-fine order, and can be a poor
        one in others. Then the exact factor takes its place, and the same test judges the answer.
        """

        def times(x: np.ndarray) -> np.ndarray:
            return self._innovations.T @ (self._innovations @ x) + self._site_precision[:, None] * x

        def roughly(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(rough.solve(rough.solve(x, "T")))

        precondition = self._exact_factor.solve if self._needs_exact else roughly
        found = conjugate_gradients(times, precondition, right, accuracy)
        if not found.converged and len(right) <= _FACTORED_SITES:
            self._needs_exact = True
            found = conjugate_gradients(times, self._exact_factor.solve, right, accuracy)
        if not found.converged:
            self._run.report(
                'the solve for the latent field stopped short; use `ordering="maximin"`, a rougher '
                "kernel or `latent=False`"
            )
        return found.value
