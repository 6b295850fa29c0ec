"""Rows under normal noise, of which some are only limits."""

from typing import Self, final

import numpy as np
from jaxtyping import Float
from scipy import special

from .._parts.model import Model
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Column, HostArray
from .base import Cavity, LeftOutRows, Measurements
from .normal import AbstractNoisyObservations
from .pseudo import AbstractPseudoObservations, matched


@final
class CensoredObservations(AbstractNoisyObservations, AbstractPseudoObservations):
    """A pseudo-observation is of the row's noisy value, so the noise stays in the model.

    Attributes:
        pseudo_shift: How far it lies from the row's limit, after the warp.
    """

    pseudo_shift: Float[HostArray, "*rows"]

    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        rows = super().measure(model, b)
        value, variance = rows.value + self.pseudo_shift, rows.variance + self.pseudo_variance
        return rows._replace(value=value, variance=variance)

    def working_response(self, model: Model) -> Column:
        return super().working_response(model) + self.pseudo_shift

    def open_sides(self, model: Model) -> tuple[Column, float]:
        assert self.censoring is not None
        return self.censoring, self.warped(model)[0].std()

    def propagate(self, model: Model, cavity: Cavity) -> "tuple[CensoredObservations, LeftOutRows]":
        chosen = np.asarray(self.censoring) != 0
        rows = self.take(chosen)
        assert rows.censoring is not None
        limit, _, known = rows.warped(model)
        noise = np.asarray(rows.variances(model, known))
        noisy = Cavity(cavity.mean[chosen], cavity.variance[chosen] + noise)
        moments = _truncated(noisy, limit, rows.censoring)
        shift, variance = np.zeros((2, len(chosen)))
        old = limit + rows.pseudo_shift, rows.pseudo_variance
        value, variance[chosen], move = matched(noisy, *moments, *old)
        shift[chosen] = value - limit
        tails = _log_tails(noisy, limit, rows.censoring)
        found = LeftOutRows(move, float(tails.sum()), np.zeros((len(chosen), 0)))
        return replace(self, pseudo_shift=shift, pseudo_variance=variance), found

    def pseudo_observations(self, model: Model) -> Float[np.ndarray, "2 rows"]:
        return np.stack([self.warped(model)[0] + self.pseudo_shift, self.pseudo_variance])

    def with_pseudo_observations(self, model: Model, saved: np.ndarray | None) -> Self:
        assert saved is not None
        return replace(
            self, pseudo_shift=saved[0] - self.warped(model)[0], pseudo_variance=saved[1]
        )

    def left_out_log_densities(self, model: Model, others: Cavity) -> Column:
        assert self.censoring is not None
        limit = self.measure(model).value - self.pseudo_shift
        variance = np.maximum(others.variance - self.pseudo_variance, 1e-12 * others.variance)
        tails = _log_tails(Cavity(others.mean, variance), limit, self.censoring)
        return np.where(self.censoring == 0, super().left_out_log_densities(model, others), tails)


def _log_tails(normal: Cavity, limit: Column, side: Column) -> Column:
    return special.log_ndtr(side * (normal.mean - limit) / np.sqrt(normal.variance))


def _truncated(normal: Cavity, limit: Column, side: Column) -> tuple[Column, Column]:
    """The moments of a normal distribution, given that it lies on one side of a limit."""
    spread = np.sqrt(normal.variance)
    inside = side * (normal.mean - limit) / spread
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(inside, 30) / np.sqrt(2))
    left = np.where(inside < -100, 1 / (1 + inside**2), 1 - hazard * (hazard + inside))
    return normal.mean + side * spread * hazard, normal.variance * left
