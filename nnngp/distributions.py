"""Distributions of one number, which conditionals and likelihoods return."""

import abc
import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Float, PRNGKeyArray

from ._laws.special import incomplete_beta, invert_cdf, invert_discrete_cdf

__all__ = [
    "AbstractDistribution",
    "Binomial",
    "Mixture",
    "Normal",
    "Poisson",
    "SkewNormal",
    "StudentT",
]

Scalar = Float[Array, ""]


class AbstractDistribution(eqx.Module):
    """The law of one number.

    Write `log_prob`, `cdf`, `sample`, `mean` and `variance`, for scalars. Quantiles follow from
    them. Override `discrete` for a law on the non-negative integers.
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

    def quantile(self, level: Scalar) -> Scalar:
        spread = jnp.sqrt(self.variance())
        if self.discrete:
            return invert_discrete_cdf(self.cdf, level, self.mean(), spread)
        return invert_cdf(self.cdf, self.log_prob, level, self.mean(), spread)

    def _nodes(self, count: int) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
        """Points and log weights for integrating against this law, out to 12 deviations."""
        grid = np.linspace(-3, 3, count)
        points = self.mean() + 1.2 * np.sinh(grid) * jnp.sqrt(self.variance())
        return points, jax.nn.log_softmax(jax.vmap(self.log_prob)(points) + np.log(np.cosh(grid)))

    def _add_noise(self, variance: Scalar) -> "AbstractDistribution":
        """The law of this plus Gaussian noise: normals at the nodes, with both moments kept."""
        points, log_weights = self._nodes(41)
        weights = jnp.exp(log_weights)
        widths = jnp.maximum((0.7 * jnp.asarray(jnp.gradient(points))) ** 2, variance)
        offsets = points - weights @ points
        remaining = self.variance() + variance - weights @ widths
        centers = self.mean() + offsets * jnp.sqrt(remaining / (weights @ offsets**2))
        return Mixture(log_weights, Normal(centers, jnp.sqrt(widths)))


@final
class Normal(AbstractDistribution):
    """The normal law with mean `loc` and standard deviation `scale`."""

    loc: Scalar
    scale: Scalar

    def log_prob(self, x: Scalar) -> Scalar:
        z = (x - self.loc) / self.scale
        return -(z**2 + math.log(2 * math.pi)) / 2 - jnp.log(self.scale)

    def cdf(self, x: Scalar) -> Scalar:
        return special.erfc((self.loc - x) / (math.sqrt(2) * self.scale)) / 2

    def quantile(self, level: Scalar) -> Scalar:
        return self.loc + self.scale * special.ndtri(level)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.loc + self.scale * jr.normal(key)

    def mean(self) -> Scalar:
        return self.loc

    def variance(self) -> Scalar:
        return self.scale**2

    def _add_noise(self, variance: Scalar) -> "Normal":
        return Normal(self.loc, jnp.sqrt(self.scale**2 + variance))


@final
class StudentT(AbstractDistribution):
    """`loc + scale · t`, where `t` has `df > 2` degrees of freedom."""

    loc: Scalar
    scale: Scalar
    df: Scalar

    def log_prob(self, x: Scalar) -> Scalar:
        half = (self.df + 1) / 2
        norm = special.gammaln(half) - special.gammaln(self.df / 2) - jnp.log(jnp.pi * self.df) / 2
        z = (x - self.loc) / self.scale
        return norm - half * jnp.log1p(z**2 / self.df) - jnp.log(self.scale)

    def cdf(self, x: Scalar) -> Scalar:
        z = (x - self.loc) / self.scale
        tail = incomplete_beta(self.df / 2, jnp.asarray(0.5), self.df / (self.df + z**2), 7) / 2
        return jnp.where(z > 0, 1 - tail, tail)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        # Bailey's polar form needs no rejection loop.
        radial, angular = jr.uniform(key, (2,))
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log1p(-radial)))
        return self.loc + self.scale * radius * jnp.cos(2 * jnp.pi * angular)

    def mean(self) -> Scalar:
        return self.loc

    def variance(self) -> Scalar:
        return self.scale**2 * self.df / (self.df - 2)


@final
class SkewNormal(AbstractDistribution):
    """Azzalini's skew-normal, with density `2 φ(z) Φ(shape · z) / scale`."""

    loc: Scalar
    scale: Scalar
    shape: Scalar

    def log_prob(self, x: Scalar) -> Scalar:
        skew = special.log_ndtr(self.shape * (x - self.loc) / self.scale)
        return math.log(2) + Normal(self.loc, self.scale).log_prob(x) + skew

    def cdf(self, x: Scalar) -> Scalar:
        z = (x - self.loc) / self.scale
        nodes, weights = np.polynomial.legendre.leggauss(48)
        limit = jnp.arctan(self.shape)
        integrand = jnp.exp(-(z**2) / (2 * jnp.cos(limit * (nodes + 1) / 2) ** 2))
        owens_t = limit * (weights * integrand).sum() / (4 * jnp.pi)
        return jnp.clip(special.ndtr(z) - 2 * owens_t, 0.0, 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        folded, free = jr.normal(key, (2,))
        z = (self.shape * jnp.abs(folded) + free) / jnp.sqrt(1 + self.shape**2)
        return self.loc + self.scale * z

    def mean(self) -> Scalar:
        return self.loc + self.scale * self.shape * jnp.sqrt(2 / jnp.pi / (1 + self.shape**2))

    def variance(self) -> Scalar:
        return self.scale**2 * (1 - 2 / jnp.pi * self.shape**2 / (1 + self.shape**2))


@final
class Mixture(AbstractDistribution):
    """A finite mixture. Every array in `components` has a leading axis, like `log_weights`."""

    log_weights: Float[Array, " components"]
    components: AbstractDistribution

    @property
    def discrete(self) -> bool:
        return self.components.discrete

    def log_prob(self, x: Scalar) -> Scalar:
        return special.logsumexp(self.log_weights + self._each(lambda c: c.log_prob(x)))

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.minimum(self._average(lambda c: c.cdf(x)), 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        choose, draw = jr.split(key)
        index = jr.categorical(choose, self.log_weights)
        chosen = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self.components)
        return chosen.sample(draw)

    def mean(self) -> Scalar:
        return self._average(lambda c: c.mean())

    def variance(self) -> Scalar:
        mean = self.mean()
        return self._average(lambda c: c.variance() + (c.mean() - mean) ** 2)

    def _add_noise(self, variance: Scalar) -> "Mixture":
        return Mixture(self.log_weights, self._each(lambda c: c._add_noise(variance)))

    def _each(self, function: Any) -> Any:
        return eqx.filter_vmap(function)(self.components)

    def _average(self, function: Any) -> Scalar:
        return (jnp.exp(self.log_weights) * self._each(function)).sum()


@final
class Binomial(AbstractDistribution):
    """The number of successes in `trials`, each with log odds `logit`."""

    logit: Scalar
    trials: Scalar

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        n = self.trials
        ways = special.gammaln(n + 1) - special.gammaln(x + 1) - special.gammaln(n - x + 1)
        value = ways + x * self.logit - n * jax.nn.softplus(self.logit)
        return jnp.where((x >= 0) & (x <= n) & (x == jnp.floor(x)), value, -jnp.inf)

    def cdf(self, x: Scalar) -> Scalar:
        count = jnp.clip(jnp.floor(x), 0, self.trials - 1)
        blocks = jnp.ceil(jnp.minimum(self.trials / 4, 4 + 2 * jnp.cbrt(self.trials))).astype(int)
        inside = incomplete_beta(
            self.trials - count, count + 1, jax.nn.sigmoid(-self.logit), blocks
        )
        return jnp.where(x < 0, 0.0, jnp.where(x >= self.trials, 1.0, inside))

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jr.binomial(key, self.trials, jax.nn.sigmoid(self.logit))

    def mean(self) -> Scalar:
        return self.trials * jax.nn.sigmoid(self.logit)

    def variance(self) -> Scalar:
        return self.mean() * jax.nn.sigmoid(-self.logit)


@final
class Poisson(AbstractDistribution):
    """The Poisson law with mean `exp(log_rate)`."""

    log_rate: Scalar

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, x: Scalar) -> Scalar:
        value = x * self.log_rate - self.mean() - special.gammaln(x + 1)
        return jnp.where((x >= 0) & (x == jnp.floor(x)), value, -jnp.inf)

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.where(x == jnp.inf, 1.0, stats.poisson.cdf(jnp.minimum(x, 1e300), self.mean()))

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jr.poisson(key, self.mean()).astype(float)

    def mean(self) -> Scalar:
        return jnp.exp(self.log_rate)

    def variance(self) -> Scalar:
        return self.mean()
