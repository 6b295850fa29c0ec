"""Rows under any likelihood but normal noise: counts, presence, amounts, maxima, wild values."""

from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._parts.likelihoods import is_discrete, is_for_amounts, labels_of
from .._parts.model import Model, only
from .._parts.packing import pack, unpack
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Column, HostArray
from .base import Cavity, LeftOutRows, Measurements
from .normal import log_probs_or_tails
from .pseudo import AbstractPseudoObservations, matched

_OBSERVING = ("likelihood", "warp")
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


@final
class LinkedObservations(AbstractPseudoObservations):
    """Every row has a pseudo-observation, `pseudo_value`, of its signal."""

    pseudo_value: Float[HostArray, "*rows"]
    measured_parts: ClassVar[tuple[str, ...]] = ("kernel", "space")
    has_exact_rows: ClassVar[bool] = False

    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        value = self.pseudo_value - self.trend(b)
        variance = self.pseudo_variance + self._signal_error()
        return Measurements(value, variance, self.design, np.zeros(value.shape))

    def log_likelihoods(self, model: Model, signal: Float[Array, " rows"]) -> Float[Array, " rows"]:
        z, log_slope, _ = self.warped(model)
        responses = eqx.filter_vmap(lambda *row: model.likelihood(*row))(signal, self.trials)
        found = log_probs_or_tails(responses, z, self.censoring) + log_slope
        return found if self.weight is None else self.weight * found

    def noise(self, model: Model) -> float:
        return 0.0

    def gaussian(self, model: Model) -> Model:
        """Without the parts that it does not read, so that all likelihoods share its programs."""
        return replace(super().gaussian(model), likelihood=None, warp=None)

    def working_response(self, model: Model) -> Column:
        return self.pseudo_value - self.base

    def open_sides(self, model: Model) -> tuple[Column, float]:
        """Zero counts, full counts, the outer grades, and limits."""
        likelihood = model.likelihood
        side = np.zeros(len(self.y)) if self.censoring is None else self.censoring
        if likelihood.has_logit_link:
            side = np.where(self.y == self.trials, 1.0, side)
        if likelihood.is_ordinal:
            side = np.where(self.y == len(labels_of(likelihood)) - 1, 1.0, side)
        if is_discrete(likelihood) or is_for_amounts(likelihood):
            return np.where(self.y == 0, -1.0, side), 1.0
        return side, self.warped(model)[0].std()

    def started(self, model: Model) -> Self:
        """The working response is as sure as the log likelihood is curved there."""
        observing = only(model, _OBSERVING)
        rows = self.for_likelihood()
        curvature = np.nan_to_num(in_chunks(lambda some: _curvature(observing, some), rows))
        precision = np.maximum(curvature, 0.01 / np.mean(self.residual**2))
        return replace(self, pseudo_variance=1 / precision)

    def propagate(self, model: Model, cavity: Cavity) -> "tuple[LinkedObservations, LeftOutRows]":
        cavity = Cavity(cavity.mean, cavity.variance + self._signal_error())
        share = cavity.variance / (cavity.variance + self.pseudo_variance)
        mean = cavity.mean + share * (self.pseudo_value - cavity.mean)
        variance = 2 * share * self.pseudo_variance
        # A weak row barely changes the moments, and only the cavity's own nodes are exact enough.
        weak = (share < 0.5) & ((mean - cavity.mean) ** 2 < cavity.variance)
        near = Cavity(np.where(weak, cavity.mean, mean), np.where(weak, cavity.variance, variance))
        observing = only(model, _OBSERVING)
        mean, variance, expected, logs, scores = in_chunks(
            lambda *some: _tilted(observing, pack(observing), *some),
            self.for_likelihood(),
            cavity,
            near,
            size=1024,
        )
        old = self.pseudo_value, self.pseudo_variance
        value, variance, move = matched(cavity, mean, variance, *old)
        found = LeftOutRows(move, float(logs.sum()), np.nan_to_num(scores), expected)
        return replace(self, pseudo_value=value, pseudo_variance=variance), found

    def pseudo_observations(self, model: Model) -> Float[np.ndarray, "2 rows"]:
        return np.stack([self.pseudo_value, self.pseudo_variance])

    def with_pseudo_observations(self, model: Model, saved: np.ndarray | None) -> Self:
        assert saved is not None
        return replace(self, pseudo_value=saved[0], pseudo_variance=saved[1])

    def _signal_error(self) -> np.ndarray | float:
        """What the signal varies by beside the field, as where a covariate is missing."""
        return 0.0 if self.input_variance is None else self.input_variance


@compiled
def _curvature(model: Model, rows: LinkedObservations) -> Array:
    """Minus the second derivative of each row's log likelihood, at its pseudo-observation."""
    ones = jnp.ones_like(rows.pseudo_value)

    def slope(signal: Array) -> Array:
        return jax.jvp(lambda s: rows.log_likelihoods(model, s), (signal,), (ones,))[1]

    return -jax.jvp(slope, (rows.pseudo_value,), (ones,))[1]


@compiled
def _tilted(
    model: Model, parameters: Array, rows: LinkedObservations, cavity: Cavity, near: Cavity
) -> tuple:
    """The signal's moments given each row, the row's mean before it, and its evidence with scores.

    Gauss–Hermite nodes come from the cavity and from the last posterior, since either may be the
    narrower. They share each stretch of the line by the squares of their densities (Veach and
    Guibas, 1995), which leaves little of a narrow peak to the coarser nodes.
    """
    nodes = jnp.vstack(
        [each.mean + jnp.sqrt(each.variance) * _NODES[:, None] for each in (cavity, near)]
    )
    wide, narrow = (
        -((nodes - each.mean) ** 2 / each.variance + jnp.log(each.variance)) / 2
        for each in (cavity, near)
    )
    weights = np.tile(_WEIGHTS / _WEIGHTS.sum(), 2)
    own = jnp.vstack([wide[: len(_NODES)], narrow[len(_NODES) :]])
    log_weights = np.log(weights)[:, None] + wide + own - jnp.logaddexp(2 * wide, 2 * narrow)

    def evidence(parameters: Array) -> tuple[Array, tuple]:
        moved = unpack(model, parameters)
        terms = log_weights + jax.vmap(lambda signal: rows.log_likelihoods(moved, signal))(nodes)
        total = jax.nn.logsumexp(terms, axis=0)
        return total, (total, jnp.exp(terms - total))

    scores, (total, shares) = jax.jacfwd(evidence, has_aux=True)(parameters)
    mean = (shares * nodes).sum(0)
    variance = (shares * (nodes - mean) ** 2).sum(0)
    row_means = jax.vmap(lambda *row: model.likelihood(*row).mean())
    means = jax.vmap(row_means, (0, None))(nodes[: len(_NODES)], rows.trials)
    return mean, variance, _WEIGHTS @ means / _WEIGHTS.sum(), total, scores
