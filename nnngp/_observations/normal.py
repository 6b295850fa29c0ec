"""Rows that are their own measurements: a signal with normal noise, or a value as it was seen."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.continuous import Normal
from .._parts.model import Model
from .._runtime.shapes import AnyArray, Array, Column
from .base import AbstractObservations, Measurements


class AbstractNoisyObservations(AbstractObservations):
    """After any warp, the signal plus normal noise and known errors."""

    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        z, log_slope, known = self.warped(model)
        return Measurements(z - self.trend(b), self.variances(model, known), self.design, log_slope)

    def log_likelihoods(self, model: Model, signal: Float[Array, " rows"]) -> Float[Array, " rows"]:
        z, log_slope, known = self.warped(model)
        responses = Normal(signal, jnp.sqrt(self.variances(model, known)))
        return log_probs_or_tails(responses, z, self.censoring) + log_slope

    def on_sites(
        self, first: np.ndarray, site: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Replicates that all agree exactly are copies; as evidence they would mean zero noise."""
        if len(first) < len(site) and self.error is None:
            standing = first[site]
            columns = (self.y, self.base, self.design, covariates, self.censoring, self.weight)
            if all(c is None or np.array_equal(c, c[standing], equal_nan=True) for c in columns):
                return first, site, standing
        return super().on_sites(first, site, covariates)


@final
class NormalObservations(AbstractNoisyObservations):
    """The plain kind."""


@final
class DirectObservations(AbstractObservations):
    """The field's own values, which may be classes or angles. Their `base` is only an offset."""

    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        z, log_slope, known = self.warped(model)
        return Measurements(z, self.variances(model, known), self.design, log_slope)

    def log_likelihoods(self, model: Model, signal: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Nothing stands between the conditional and the row."""
        return jnp.zeros_like(signal)

    def noise_shares(self) -> float:
        return 1.0

    def density_weights(self, sites: AnyArray) -> AnyArray | float:
        """Each row is a site, and its conditional is its likelihood."""
        return 1.0 if self.weight is None else self.weight[sites]

    def gaussian(self, model: Model) -> Model:
        """A class or an angle has none, so the conditional itself stands in, at its start."""
        return model

    def working_response(self, model: Model) -> Column:
        return self.y

    def held_coefficients(self, given: np.ndarray | None) -> np.ndarray:
        if given is not None and given.any():
            raise ValueError(
                "`coefficients` is given, but Direct() has no regression. Leave it out."
            )
        return np.zeros(self.design.shape[1])

    def on_sites(
        self, first: np.ndarray, site: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Two labels have no mean, so each row is a site."""
        each = np.arange(len(site))
        return each, each, each


def log_probs_or_tails(
    distributions: AbstractDistribution, z: AnyArray, censoring: AnyArray | None
) -> Float[Array, " rows"]:
    """Each value's log density; or where it is only a limit, the log chance of the tail beyond."""

    def one(distribution: AbstractDistribution, z: Array, side: Array | None) -> Array:
        if side is None:
            return distribution.log_prob(z)
        return jnp.where(side == 0, distribution.log_prob(z), distribution.log_tail(z, side))

    return eqx.filter_vmap(one)(distributions, z, censoring)
