"""Distributions that only a response itself can have: of a class, an angle, or what was seen."""

from typing import cast, final

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Float, PRNGKeyArray

from .._runtime.shapes import AnyArray, Array, Either, Scalar, Stacked
from .base import AbstractDistribution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REACH = 9.0  # In standard deviations of a narrow von Mises distribution.


@final
class Categorical(AbstractDistribution):
    """Of a class's position, from zero. The logits need not be normalized."""

    logits: Float[Array, "*batch classes"]

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        is_own = self._positions() == x
        found = jnp.where(is_own, jax.nn.log_softmax(self.logits), 0.0).sum()
        return jnp.where(is_own.any(), found, -jnp.inf)

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.minimum(jax.nn.softmax(self.logits) @ (self._positions() <= x), 1.0)

    def quantile(self, level: Scalar) -> Scalar:
        return 1.0 * (jnp.cumsum(jax.nn.softmax(self.logits))[:-1] < level).sum()

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.quantile(jr.uniform(key))

    def mean(self) -> Scalar:
        return jax.nn.softmax(self.logits) @ self._positions()

    def variance(self) -> Scalar:
        return jax.nn.softmax(self.logits) @ (self._positions() - self.mean()) ** 2

    def _positions(self) -> Float[np.ndarray, " classes"]:
        return np.arange(float(jnp.shape(self.logits)[-1]))


@final
class VonMises(AbstractDistribution):
    """Of an angle in radians. Its mean and its draws lie from 0 to 2π.

    The CDF, the quantiles and the variance are those of the angle within half a turn of the mean.
    So an interval may begin below 0 or end above 2π.
    """

    loc: Stacked
    concentration: Stacked

    @property
    def is_circular(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        # This form of `cos − 1` keeps its digits near the mode.
        fall = 2 * self.concentration * jnp.sin((x - self.loc) / 2) ** 2
        return -fall - jnp.log(2 * np.pi * i0e(self.concentration))

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.clip(0.5 + self._mass(x - self.mean())[1].sum(), 0.0, 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.quantile(jr.uniform(key, minval=1e-12)) % (2 * np.pi)

    def mean(self) -> Scalar:
        return jnp.asarray(self.loc) % (2 * np.pi)

    def variance(self) -> Scalar:
        angles, mass = self._mass(jnp.asarray(np.pi))
        return 2 * mass @ angles**2

    def _mass(self, stop: Scalar) -> tuple[Array, Array]:
        """Nodes from the mean to `stop` beyond it, and the signed chance that each stands for."""
        reach = jnp.minimum(np.pi, _REACH * jax.lax.rsqrt(self.concentration + 1e-12))
        half = jnp.clip(stop, -reach, reach) / 2
        angles = half * (_NODES + 1)
        return angles, half * _WEIGHTS * jnp.exp(jax.vmap(self.log_prob)(self.loc + angles))


@final
class Empirical(AbstractDistribution):
    """Point masses, whose weights sum to one."""

    values: Float[Array, "*batch values"]
    weights: Float[Array, "*batch values"]

    def log_prob(self, x: Scalar) -> Scalar:
        return jnp.log(self.point_mass(x))

    def point_mass(self, x: Scalar) -> Scalar:
        return self.weights @ jnp.isclose(self.values, x, rtol=1e-9, atol=1e-12)

    def cdf(self, x: Scalar) -> Scalar:
        return self.weights @ (self.values <= x)

    def quantile(self, level: Scalar) -> Scalar:
        is_enough = (jax.vmap(self.cdf)(self.values) >= level - 1e-12) & (self.weights > 0)
        return jnp.where(is_enough, self.values, jnp.inf).min()

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.quantile(jr.uniform(key))

    def mean(self) -> Scalar:
        return self.weights @ self.values

    def variance(self) -> Scalar:
        return self.weights @ (self.values - self.mean()) ** 2


def nearest_turn(angle: Either, center: AnyArray) -> Either:
    """The same direction, within half a turn of `center`."""
    return cast(Either, center + (angle - center + np.pi) % (2 * np.pi) - np.pi)
