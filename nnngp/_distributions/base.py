"""What every distribution provides."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._runtime.shapes import Scalar
from .special import invert_cdf, invert_discrete_cdf


class AbstractDistribution(eqx.Module):
    """The distribution of one number.

    Write `log_prob`, `cdf`, `sample`, `mean` and `variance`, for scalars. Quantiles follow from
    them. Override `discrete` for a distribution on the non-negative integers, and `upper_tail` to
    keep the digits of chances below 1e-16.
    """

    @abc.abstractmethod
    def log_prob(self, x: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def cdf(self, x: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Scalar: ...

    @abc.abstractmethod
    def mean(self) -> Scalar: ...

    @abc.abstractmethod
    def variance(self) -> Scalar: ...

    @property
    def discrete(self) -> bool:
        return False

    def upper_tail(self, x: Scalar) -> Scalar:
        """`P(Y > x)`."""
        return 1 - self.cdf(x)

    def quantile(self, level: Scalar) -> Scalar:
        spread = jnp.sqrt(self.variance())
        if self.discrete:
            return invert_discrete_cdf(self.cdf, level, self.mean(), spread)
        return invert_cdf(self.cdf, self.log_prob, level, self.mean(), spread)

    def point_mass(self, x: Scalar) -> Scalar:
        """`P(Y = x)`."""
        return jnp.exp(self.log_prob(x)) if self.discrete else jnp.zeros(())

    def log_tail(self, x: Scalar, upper: Scalar) -> Scalar:
        """The log of `P(Y > x)` where `upper` is positive, and else of `P(Y ≤ x)`."""
        chance = jnp.where(upper > 0, self.upper_tail(x), self.cdf(x))
        lost = chance < 1e-100  # The density then stands in, so that a gradient leads back.
        return jnp.where(lost, self.log_prob(x), jnp.log(jnp.where(lost, 1.0, chance)))

    def location_information(self) -> Scalar:
        """Fisher's, on the location. This lower bound is exact for a normal distribution."""
        return 1 / self.variance()

    def core_scale(self) -> Scalar:
        """The scale of the distribution's center, which heavy tails do not inflate."""
        return jnp.minimum(jnp.sqrt(self.variance()), 0.4 * jnp.exp(-self.log_prob(self.mean())))
