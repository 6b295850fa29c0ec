"""Laws made from other distributions: mixed, moved, or with normal noise added."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy import special
from jaxtyping import Float, PRNGKeyArray

from .._runtime.shapes import Array, Scalar, Stacked
from .base import AbstractDistribution
from .continuous import Normal, SkewNormal
from .outcomes import nearest_turn
from .special import legendre

# Normal noise passes seven deviations once in 10¹² times.
_NOISE_NODES = 40
_NOISE_REACH = 7.0


@final
class Mixture(AbstractDistribution):
    """A finite mixture. Every array in `components` has a leading axis, like `log_weights`.

    The log weights are normalized, so a network's logits may be passed as they are.
    """

    log_weights: Float[Array, "*batch components"]
    components: AbstractDistribution

    @property
    def discrete(self) -> bool:
        return self.components.discrete

    @property
    def is_amount(self) -> bool:
        return self.components.is_amount

    @property
    def is_circular(self) -> bool:
        return self.components.is_circular

    def log_prob(self, x: Scalar) -> Scalar:
        log_weights = jax.nn.log_softmax(self.log_weights)
        return special.logsumexp(log_weights + self._each(lambda c: c.log_prob(x)))

    def cdf(self, x: Scalar) -> Scalar:
        if self.is_circular:
            start = self.mean() - np.pi
            stop = jnp.clip(x, start, start + 2 * np.pi)
            return self._average(lambda c: _wound(c, stop) - _wound(c, start))
        return jnp.minimum(self._average(lambda c: c.cdf(x)), 1.0)

    def upper_tail(self, x: Scalar) -> Scalar:
        if self.is_circular:
            return 1 - self.cdf(x)
        return jnp.minimum(self._average(lambda c: c.upper_tail(x)), 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        choose, draw = jr.split(key)
        index = jr.categorical(choose, self.log_weights)
        chosen = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self.components)
        return chosen.sample(draw)

    def mean(self) -> Scalar:
        if self.is_circular:
            # A wrapped normal's resultant length stands in for each component's.
            resultant = self._average(lambda c: jnp.exp(1j * c.mean() - c.variance() / 2))
            return (jnp.angle(resultant) % (2 * np.pi)).real
        return self._average(lambda c: c.mean())

    def variance(self) -> Scalar:
        mean = self.mean()
        if self.is_circular:
            return self._average(
                lambda c: c.variance() + (nearest_turn(c.mean(), mean) - mean) ** 2
            )
        return self._average(lambda c: c.variance() + (c.mean() - mean) ** 2)

    def _each(self, function: Any) -> Any:
        return eqx.filter_vmap(function)(self.components)

    def _average(self, function: Any) -> Array:
        return (jax.nn.softmax(self.log_weights) * self._each(function)).sum()


def _wound(distribution: AbstractDistribution, angle: Scalar) -> Scalar:
    """A circular CDF that gains one with every turn."""
    near = nearest_turn(angle, distribution.mean())
    return distribution.cdf(near) + jnp.rint((angle - near) / (2 * np.pi))


@final
class Affine(AbstractDistribution):
    """`shift + stretch · base`."""

    base: AbstractDistribution
    shift: Stacked
    stretch: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        return self.base.log_prob((x - self.shift) / self.stretch) - jnp.log(self.stretch)

    def cdf(self, x: Scalar) -> Scalar:
        return self.base.cdf((x - self.shift) / self.stretch)

    def upper_tail(self, x: Scalar) -> Scalar:
        return self.base.upper_tail((x - self.shift) / self.stretch)

    def quantile(self, level: Scalar) -> Scalar:
        return self.shift + self.stretch * self.base.quantile(level)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.shift + self.stretch * self.base.sample(key)

    def mean(self) -> Scalar:
        return self.shift + self.stretch * self.base.mean()

    def variance(self) -> Scalar:
        return self.stretch**2 * self.base.variance()


def shifted(distribution: AbstractDistribution, shift: Scalar) -> AbstractDistribution:
    if isinstance(distribution, Affine):  # Shifts that cancel then do so exactly, and bounds hold.
        return Affine(distribution.base, distribution.shift + shift, distribution.stretch)
    return Affine(distribution, shift, jnp.ones(()))


def with_moments(
    distribution: AbstractDistribution, mean: Scalar, variance: Scalar
) -> AbstractDistribution:
    """The distribution of the same shape with this mean and variance."""
    if isinstance(distribution, Normal):
        return Normal(mean, jnp.sqrt(variance))
    stretch = jnp.sqrt(variance / distribution.variance())
    return Affine(distribution, mean - stretch * distribution.mean(), stretch)


@final
class Noisy(AbstractDistribution):
    """`base` plus normal noise, by quadrature over the values of `base` that the noise can reach.

    The nodes crowd toward the center of `base`, so either of the two may be far the narrower.
    """

    base: AbstractDistribution
    noise: Stacked
    core: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        gaps, log_weights = self._nodes(x)
        normalizer = self.noise * (2 * np.pi) ** 0.5
        return special.logsumexp(log_weights - gaps**2 / 2) - jnp.log(normalizer)

    def cdf(self, x: Scalar) -> Scalar:
        gaps, log_weights = self._nodes(x)
        sure = self.base.cdf(x - _NOISE_REACH * self.noise)
        return jnp.minimum(sure + jnp.exp(log_weights) @ (special.erfc(-gaps / 2**0.5) / 2), 1.0)

    def upper_tail(self, x: Scalar) -> Scalar:
        gaps, log_weights = self._nodes(x)
        sure = self.base.upper_tail(x + _NOISE_REACH * self.noise)
        return jnp.minimum(sure + jnp.exp(log_weights) @ (special.erfc(gaps / 2**0.5) / 2), 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        own, added = jr.split(key)
        return self.base.sample(own) + self.noise * jr.normal(added)

    def mean(self) -> Scalar:
        return self.base.mean()

    def variance(self) -> Scalar:
        return self.base.variance() + self.noise**2

    def _nodes(self, x: Scalar) -> tuple[Array, Array]:
        """From each node to `x` in deviations of the noise, and the log mass of `base` there."""
        offset = jnp.clip(x - self.mean(), -1e9 * self.noise, 1e9 * self.noise)
        ends = offset + self.noise * np.array([-_NOISE_REACH, _NOISE_REACH])
        low, high = jnp.arcsinh(ends / (2 * self.core))
        nodes, weights = legendre(low, high, _NOISE_NODES)
        grown = jnp.exp(nodes)
        points = self.core * (grown - 1 / grown)
        widths = self.core * (grown + 1 / grown) * weights
        density = jax.vmap(lambda point: self.base.log_prob(self.mean() + point))(points)
        return (offset - points) / self.noise, density + jnp.log(widths)


def add_noise(distribution: AbstractDistribution, variance: Scalar) -> AbstractDistribution:
    """The distribution of this plus normal noise, in closed form where there is one."""
    if isinstance(distribution, Normal):
        return Normal(distribution.loc, jnp.sqrt(distribution.scale**2 + variance))
    if isinstance(distribution, SkewNormal):
        scale = jnp.sqrt(distribution.scale**2 + variance)
        dilution = jnp.sqrt(scale**2 + distribution.shape**2 * variance)
        shape = distribution.shape * distribution.scale / dilution
        return SkewNormal(distribution.loc, scale, shape)
    if isinstance(distribution, Mixture):
        return Mixture(
            distribution.log_weights,
            eqx.filter_vmap(add_noise, in_axes=(0, None))(distribution.components, variance),
        )
    if isinstance(distribution, Affine):
        return Affine(
            add_noise(distribution.base, variance / distribution.stretch**2),
            distribution.shift,
            distribution.stretch,
        )
    core = distribution.core_scale()
    return Noisy(distribution, jnp.maximum(jnp.sqrt(variance), 1e-6 * core), core)
