"""The posterior of a Gaussian field and the regression, given normal measurements of the field."""

import functools
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve

from ..._observations.base import Cavity, log_normal
from ..._observations.data import Data
from ..._parts.model import Model
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed
from ..._runtime.shapes import Column
from .. import sizes
from ..optimize.curvature import covariance_factor
from .field import Field, FieldPrecision, precisions_of

_MOST_LEVERAGE = 0.9  # A row that alone decides a coefficient would have no cavity.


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
    """Given `b`, the field has its `precision`.

    Args:
        prior: The kriging weights and variances.
        run: Is told if a solve stops short.
    """

    def __init__(
        self, model: Model, prior: tuple[np.ndarray, np.ndarray], data: Data, run: Run
    ) -> None:
        self.data = data
        self.rows = data.rows.measure(model)
        self._row_precision = precisions_of(self.rows.variance, prior)
        measured = data.incidence.by_site(self._row_precision)
        self.precision = FieldPrecision(data.graph.neighbors, prior, measured, run)

    @functools.cached_property
    def mean(self) -> Mean:
        return self._mean(self.precision.solve)

    def rebased(self, b: np.ndarray, factor: np.ndarray) -> "GaussianPosterior":
        """The same, for a regression with the unknowns of `Data.rebase`."""
        design = self.rows.design
        rows = self.rows._replace(value=self.rows.value - design @ b, design=design @ factor)
        moved = replace(self, data=self.data.rebase(b, factor), rows=rows)
        vars(moved).pop("mean", None)
        return moved

    def deviations(self, count: int, seed: Seed) -> tuple[np.ndarray, Field]:
        """Antithetic draws around zero, of shape `(count, sites)`; and each site's s.d."""
        half, spreads = self.precision.deviations(-(-count // 2), seed)
        draws = np.empty((2 * half.shape[1], len(half)))
        draws[0::2] = half.T
        draws[1::2] = -half.T
        return draws[:count], spreads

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

    def log_density(self, field: Field) -> float:
        """Of the measurements given the field, at `b = 0`."""
        gaps = self.rows.value - self.data.incidence.by_row(field)
        return float((log_normal(gaps, 1 / self._row_precision) + self.rows.log_density).sum())

    def log_evidence(self) -> float:
        """`log p(y) = log p(y | w) + log p(w) − log p(w | y)`, at `b = 0` and the field's mean."""
        factor = self.precision.exact_factor
        field = factor.solve(self.data.incidence.by_site(self._row_precision * self.rows.value))
        determinants = np.log(self.precision.prior[1]).sum() + np.log(factor.U.diagonal()).sum()
        roughness = ((self.precision.innovations @ field) ** 2).sum()
        return self.log_density(field) - float(roughness + determinants) / 2

    def restricted_log_evidence(self) -> tuple[float, Float[np.ndarray, " free"]]:
        """The same with `b` integrated out; and its mean."""
        mean = self._mean(self.precision.exact_factor.solve)
        gain = mean.b @ mean.information @ mean.b - np.linalg.slogdet(mean.information)[1]
        return self.log_evidence() + gain / 2, mean.b

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """For few sites: the mean of `(w, b)`, and the Cholesky factor of their precision."""
        size, innovations = self.data.graph.size, self.precision.innovations
        reads = np.hstack([self.data.incidence.by_row(np.eye(size)), self.rows.design])
        weighted = reads.T * self._row_precision
        precision = weighted @ reads
        precision[:size, :size] += (innovations.T @ innovations).toarray()
        precision[size:, size:] += self.data.regression.precision()
        factor = np.linalg.cholesky(precision)
        slope = weighted @ self.rows.value
        slope[size:] += self.data.regression.prior_slope()
        return cho_solve((factor, True), slope), factor

    def _mean(self, solve: Callable[[np.ndarray], np.ndarray]) -> Mean:
        incidence, regression = self.data.incidence, self.data.regression
        precision = self._row_precision[:, None]
        columns = np.column_stack([self.rows.design, self.rows.value])
        smoothed = solve(incidence.by_site(precision * columns))
        left = columns - incidence.by_row(smoothed)
        rough = self.precision.innovations @ smoothed
        gram = left.T @ (precision * left) + rough.T @ rough
        b, information = regression.posterior(gram)
        both = np.r_[-b, 1.0]
        scores = self._row_precision * (left @ both)
        return Mean(b, smoothed @ both, smoothed[:, :-1], information, scores)
