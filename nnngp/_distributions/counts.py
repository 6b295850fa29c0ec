"""Laws on the non-negative integers."""

import abc
from typing import final

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from .._runtime.shapes import Array, Scalar, Stacked
from .base import AbstractDistribution
from .special import enough_blocks, incomplete_beta, incomplete_gamma

_NORMAL_FROM = 1e4  # JAX draws Poisson counts in float32, which distorts them at higher rates.


class AbstractCounts(AbstractDistribution):
    @abc.abstractmethod
    def _log_mass(self, count: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def _tails(self, count: Scalar) -> tuple[Array, Array]: ...

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        return jnp.where((x >= 0) & (x == jnp.floor(x)), self._log_mass(x), -jnp.inf)

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.where(x < 0, 0.0, self._tails(jnp.clip(jnp.floor(x), 0, 1e30))[0])

    def upper_tail(self, x: Scalar) -> Scalar:
        return jnp.where(x < 0, 1.0, self._tails(jnp.clip(jnp.floor(x), 0, 1e30))[1])


@final
class Binomial(AbstractCounts):
    """The number of successes in `trials`, each with log odds `logit`."""

    logit: Stacked
    trials: Stacked

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jr.binomial(key, self.trials, jax.nn.sigmoid(self.logit))

    def mean(self) -> Scalar:
        return self.trials * jax.nn.sigmoid(self.logit)

    def variance(self) -> Scalar:
        return self.mean() * jax.nn.sigmoid(-self.logit)

    def _log_mass(self, count: Scalar) -> Scalar:
        n = self.trials
        ways = gammaln(n + 1) - gammaln(count + 1) - gammaln(n - count + 1)
        value = ways + count * self.logit - n * jax.nn.softplus(self.logit)
        return jnp.where(count <= n, value, -jnp.inf)

    def _tails(self, count: Scalar) -> tuple[Array, Array]:
        inside = jnp.minimum(count, self.trials - 1)
        a = inside + 1
        b = self.trials - inside
        blocks = jnp.minimum(enough_blocks(a, b), jnp.ceil(self.trials / 4).astype(int))
        above, below = incomplete_beta(a, b, jax.nn.sigmoid(self.logit), blocks)
        return jnp.where(count > inside, 1.0, below), jnp.where(count > inside, 0.0, above)


@final
class Poisson(AbstractCounts):
    """The Poisson distribution with mean `exp(log_rate)`."""

    log_rate: Stacked

    def sample(self, key: PRNGKeyArray) -> Scalar:
        rate = self.mean()
        z = jr.normal(key)
        large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)  # With the right skewness.
        return jnp.where(
            rate > _NORMAL_FROM, large, jr.poisson(key, jnp.minimum(rate, _NORMAL_FROM))
        )

    def mean(self) -> Scalar:
        return jnp.exp(self.log_rate)

    def variance(self) -> Scalar:
        return self.mean()

    def _log_mass(self, count: Scalar) -> Scalar:
        return count * self.log_rate - self.mean() - gammaln(count + 1)

    def _tails(self, count: Scalar) -> tuple[Array, Array]:
        above, below = incomplete_gamma(count + 1, self.log_rate)
        return below, above


@final
class NegativeBinomial(AbstractCounts):
    """Counts with mean `μ = exp(log_mean)` and variance `μ + μ² / size`."""

    log_mean: Stacked
    size: Stacked

    def sample(self, key: PRNGKeyArray) -> Scalar:
        mix, draw = jr.split(key)
        return Poisson(self._logit() + jr.loggamma(mix, self.size)).sample(draw)

    def mean(self) -> Scalar:
        return jnp.exp(self.log_mean)

    def variance(self) -> Scalar:
        return self.mean() * (1 + self.mean() / self.size)

    def _logit(self) -> Scalar:
        return self.log_mean - jnp.log(self.size)

    def _log_mass(self, count: Scalar) -> Scalar:
        ways = gammaln(count + self.size) - gammaln(self.size) - gammaln(count + 1)
        return ways + count * self._logit() - (count + self.size) * jax.nn.softplus(self._logit())

    def _tails(self, count: Scalar) -> tuple[Array, Array]:
        # Beyond that, `gammaln` has no digits left.
        a = self.size
        b = jnp.minimum(count, 1e13) + 1
        return incomplete_beta(a, b, jax.nn.sigmoid(-self._logit()), enough_blocks(a, b))


@final
class ZeroInflated(AbstractDistribution):
    """Zero with chance `probability`, and otherwise a count from `base`."""

    base: AbstractDistribution
    probability: Stacked

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        counted = jnp.log1p(-self.probability) + self.base.log_prob(x)
        return jnp.where(x == 0, jnp.logaddexp(jnp.log(self.probability), counted), counted)

    def cdf(self, x: Scalar) -> Scalar:
        return self.probability * (x >= 0) + (1 - self.probability) * self.base.cdf(x)

    def upper_tail(self, x: Scalar) -> Scalar:
        return self.probability * (x < 0) + (1 - self.probability) * self.base.upper_tail(x)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        choose, draw = jr.split(key)
        return jnp.where(jr.uniform(choose) < self.probability, 0.0, self.base.sample(draw))

    def mean(self) -> Scalar:
        return (1 - self.probability) * self.base.mean()

    def variance(self) -> Scalar:
        spread = self.base.variance() + self.probability * self.base.mean() ** 2
        return (1 - self.probability) * spread
