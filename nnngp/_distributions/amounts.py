"""Laws of amounts: real numbers that cannot be negative."""

import abc
from typing import final

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Float, PRNGKeyArray

from .._runtime.shapes import Array, Scalar, Stacked
from .base import AbstractDistribution
from .continuous import Normal
from .counts import Poisson
from .special import incomplete_gamma

_DENSITY_TERMS = 40
_TAIL_TERMS = 48
_REACH = 6.6  # In standard deviations of a series' terms. Beyond it they are below 1e-9 of the top.


class AbstractAmount(AbstractDistribution):
    @abc.abstractmethod
    def _log_density(self, log_x: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def _tails(self, log_x: Scalar) -> tuple[Array, Array]: ...

    @property
    def is_amount(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        at_zero = jnp.where(x == 0, self._log_zero(), -jnp.inf)
        return jnp.where(x > 0, self._log_density(_safe_log(x)), at_zero)

    def cdf(self, x: Scalar) -> Scalar:
        at_zero = jnp.where(x == 0, jnp.exp(self._log_zero()), 0.0)
        return jnp.where(x > 0, self._tails(_safe_log(x))[0], at_zero)

    def upper_tail(self, x: Scalar) -> Scalar:
        at_zero = jnp.where(x == 0, -jnp.expm1(self._log_zero()), 1.0)
        return jnp.where(x > 0, self._tails(_safe_log(x))[1], at_zero)

    def core_scale(self) -> Scalar:
        return jnp.sqrt(self.variance())

    def _log_zero(self) -> Scalar:
        """The log chance of an exact zero."""
        return jnp.asarray(-jnp.inf)


@final
class Gamma(AbstractAmount):
    """Amounts with mean `μ = exp(log_mean)` and variance `μ² / shape`."""

    log_mean: Stacked
    shape: Stacked

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jnp.exp(self._log_scale() + jr.loggamma(key, self.shape))

    def mean(self) -> Scalar:
        return jnp.exp(self.log_mean)

    def variance(self) -> Scalar:
        return self.mean() ** 2 / self.shape

    def _log_scale(self) -> Scalar:
        return self.log_mean - jnp.log(self.shape)

    def _log_density(self, log_x: Scalar) -> Scalar:
        reduced = log_x - self._log_scale()
        return self.shape * reduced - jnp.exp(reduced) - gammaln(self.shape) - log_x

    def _tails(self, log_x: Scalar) -> tuple[Array, Array]:
        return incomplete_gamma(self.shape, log_x - self._log_scale())


@final
class LogNormal(AbstractAmount):
    """Amounts whose logarithm is normal, with mean `loc` and standard deviation `scale`."""

    loc: Stacked
    scale: Stacked

    def quantile(self, level: Scalar) -> Scalar:
        return jnp.exp(self._logs().quantile(level))

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jnp.exp(self._logs().sample(key))

    def mean(self) -> Scalar:
        return jnp.exp(self.loc + self.scale**2 / 2)

    def variance(self) -> Scalar:
        return self.mean() ** 2 * jnp.expm1(self.scale**2)

    def core_scale(self) -> Scalar:
        return jnp.exp(self.loc) * self.scale

    def _logs(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _log_density(self, log_x: Scalar) -> Scalar:
        return self._logs().log_prob(log_x) - log_x

    def _tails(self, log_x: Scalar) -> tuple[Array, Array]:
        return self._logs().cdf(log_x), self._logs().upper_tail(log_x)


@final
class Tweedie(AbstractAmount):
    """Amounts with zeros, of mean `μ = exp(log_mean)` and variance `dispersion · μ^power`.

    For a power between 1 and 2 it is the sum of a Poisson number of gamma amounts, such as the
    shoals in a haul. Its density and its CDF are series over that number (Dunn and Smyth, 2005).
    """

    log_mean: Stacked
    dispersion: Stacked
    power: Stacked

    def sample(self, key: PRNGKeyArray) -> Scalar:
        number, size = jr.split(key)
        count = Poisson(self._log_rate()).sample(number)
        log_sum = jr.loggamma(size, jnp.maximum(count, 1) * self._shape())
        return jnp.where(count > 0, jnp.exp(self._log_scale() + log_sum), 0.0)

    def mean(self) -> Scalar:
        return jnp.exp(self.log_mean)

    def variance(self) -> Scalar:
        return self.dispersion * jnp.exp(self.power * self.log_mean)

    def _shape(self) -> Scalar:
        """That of each gamma amount."""
        return (2 - self.power) / (self.power - 1)

    def _log_scale(self) -> Scalar:
        return jnp.log(self.dispersion * (self.power - 1)) + (self.power - 1) * self.log_mean

    def _log_rate(self) -> Scalar:
        return self._log_count(self.log_mean)

    def _log_count(self, log_x: Scalar) -> Scalar:
        """The likeliest number of gamma amounts in a total of `x`. The mean plays no part."""
        return (2 - self.power) * log_x - jnp.log(self.dispersion * (2 - self.power))

    def _log_zero(self) -> Scalar:
        return -jnp.exp(self._log_rate())

    def _log_density(self, log_x: Scalar) -> Scalar:
        shape = self._shape()
        log_peak = self._log_count(log_x)
        width = jnp.sqrt(jnp.exp(log_peak) / (1 + shape))
        counts, stride = _counts_around(jnp.exp(log_peak), width, width, _DENSITY_TERMS)
        # The series does not hold the mean, so a quadrature over the signal sums it only once.
        log_base = (1 + shape) * log_peak + shape * jnp.log(shape)
        terms = counts * log_base - gammaln(counts + 1) - gammaln(counts * shape)
        series = logsumexp(terms) + jnp.log(stride)
        return series - log_x - jnp.exp(log_x - self._log_scale()) + self._log_zero()

    def _tails(self, log_x: Scalar) -> tuple[Array, Array]:
        """The tail away from the mean is summed, so that it keeps its digits."""
        shape = self._shape()
        is_upper = log_x > self.log_mean
        peak = jnp.exp(self._log_count(log_x))
        # On the side of the mean the terms fall as the density's do, and on the other as Poisson's.
        steep = jnp.sqrt(peak / (1 + shape))
        gentle = jnp.sqrt(peak)
        widths = jnp.where(is_upper, steep, gentle), jnp.where(is_upper, gentle, steep)
        counts, stride = _counts_around(peak, *widths, _TAIL_TERMS)
        log_chances = counts * self._log_rate() + self._log_zero() - gammaln(counts + 1)
        below, above = incomplete_gamma(counts * shape, log_x - self._log_scale())
        summed = stride * jnp.exp(log_chances) @ jnp.where(is_upper, above, below)
        lesser = jnp.minimum(summed + jnp.where(is_upper, 0.0, jnp.exp(self._log_zero())), 1.0)
        return jnp.where(is_upper, 1 - lesser, lesser), jnp.where(is_upper, lesser, 1 - lesser)


def _counts_around(
    peak: Scalar, width_below: Scalar, width_above: Scalar, number: int
) -> tuple[Float[Array, " number"], Scalar]:
    """Evenly spaced counts that cover the terms of a series, and their stride.

    Where the terms are many they are also smooth, and then every k-th, times k, gives their sum
    to near the last digit. So the cost does not grow with the amount.
    """
    peak, width_below, width_above = jax.lax.stop_gradient((peak, width_below, width_above))
    span = width_below + width_above
    stride = jnp.maximum(jnp.ceil(_REACH * span / number), 1.0)
    first = jnp.floor(peak - number * stride * width_below / (span + 0.5))
    return jnp.maximum(first, stride) + stride * jnp.arange(number), stride


def _safe_log(x: Scalar) -> Scalar:
    return jnp.log(jnp.where(x > 0, jnp.minimum(x, 1e100), 1.0))
