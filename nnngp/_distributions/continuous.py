"""Laws with a density."""

import math
from typing import final

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy import special
from jaxtyping import PRNGKeyArray

from .._runtime.shapes import Array, Scalar, Stacked
from .base import AbstractDistribution
from .special import incomplete_beta, invert_cdf

_GEV_EDGE = 1e-3  # How near `1 + shape · z` comes to zero before the distribution is continued.


@final
class Normal(AbstractDistribution):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    loc: Stacked
    scale: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        z = (x - self.loc) / self.scale
        return -(z**2 + math.log(2 * math.pi)) / 2 - jnp.log(self.scale)

    def cdf(self, x: Scalar) -> Scalar:
        return special.erfc((self.loc - x) / (math.sqrt(2) * self.scale)) / 2

    def upper_tail(self, x: Scalar) -> Scalar:
        return special.erfc((x - self.loc) / (math.sqrt(2) * self.scale)) / 2

    def quantile(self, level: Scalar) -> Scalar:
        return self.loc + self.scale * special.ndtri(level)

    def score_of(self, x: Scalar) -> Scalar:
        return (x - self.loc) / self.scale

    def at_score(self, score: Scalar) -> Scalar:
        return self.loc + self.scale * score

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.loc + self.scale * jr.normal(key)

    def mean(self) -> Scalar:
        return self.loc

    def variance(self) -> Scalar:
        return self.scale**2

    def log_tail(self, x: Scalar, upper: Scalar) -> Scalar:
        return special.log_ndtr(jnp.where(upper > 0, self.loc - x, x - self.loc) / self.scale)


@final
class StudentT(AbstractDistribution):
    """`loc + scale · t`, where `t` has `df > 2` degrees of freedom."""

    loc: Stacked
    scale: Stacked
    df: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        half = (self.df + 1) / 2
        norm = special.gammaln(half) - special.gammaln(self.df / 2) - jnp.log(jnp.pi * self.df) / 2
        z = (x - self.loc) / self.scale
        return norm - half * jnp.log1p(z**2 / self.df) - jnp.log(self.scale)

    def cdf(self, x: Scalar) -> Scalar:
        return self._below((x - self.loc) / self.scale)

    def upper_tail(self, x: Scalar) -> Scalar:
        return self._below((self.loc - x) / self.scale)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        # Bailey's polar form needs no rejection loop.
        radial, angular = jr.uniform(key, (2,))
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log1p(-radial)))
        return self.loc + self.scale * radius * jnp.cos(2 * jnp.pi * angular)

    def mean(self) -> Scalar:
        return self.loc

    def variance(self) -> Scalar:
        return self.scale**2 * self.df / (self.df - 2)

    def location_information(self) -> Scalar:
        return (self.df + 1) / (self.df + 3) / self.scale**2

    def log_tail(self, x: Scalar, upper: Scalar) -> Scalar:
        z = jnp.where(upper > 0, self.loc - x, x - self.loc) / self.scale
        return jnp.log(self._below(z) + 1e-300)

    def _search_score(self, score: Scalar) -> Scalar:
        """In the lower tail, where a level keeps its digits."""
        below = self.quantile(special.ndtr(-jnp.abs(score)))
        return jnp.where(score < 0, below, 2 * self.loc - below)

    def _below(self, z: Scalar) -> Scalar:
        middle = jnp.abs(z) < 1e-4  # Here the argument rounds to one, where the slope is infinite.
        share = self.df / (self.df + jnp.where(middle, 1.0, z**2))
        tail = incomplete_beta(self.df / 2, jnp.asarray(0.5), share, 7)[0] / 2
        linear = 0.5 + z * self.scale * jnp.exp(self.log_prob(self.loc))
        return jnp.where(middle, linear, jnp.where(z > 0, 1 - tail, tail))


@final
class SkewNormal(AbstractDistribution):
    """Azzalini's skew-normal, with density `2 φ(z) Φ(shape · z) / scale`."""

    loc: Stacked
    scale: Stacked
    shape: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        skew = special.log_ndtr(self.shape * (x - self.loc) / self.scale)
        return math.log(2) + Normal(self.loc, self.scale).log_prob(x) + skew

    def cdf(self, x: Scalar) -> Scalar:
        return _skew_normal_cdf((x - self.loc) / self.scale, self.shape)

    def upper_tail(self, x: Scalar) -> Scalar:
        return _skew_normal_cdf((self.loc - x) / self.scale, -self.shape)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        folded, free = jr.normal(key, (2,))
        z = (self.shape * jnp.abs(folded) + free) / jnp.sqrt(1 + self.shape**2)
        return self.loc + self.scale * z

    def mean(self) -> Scalar:
        return self.loc + self.scale * self.shape * jnp.sqrt(2 / jnp.pi / (1 + self.shape**2))

    def variance(self) -> Scalar:
        return self.scale**2 * (1 - 2 / jnp.pi * self.shape**2 / (1 + self.shape**2))


def _skew_normal_cdf(z: Scalar, shape: Scalar) -> Scalar:
    z = jnp.clip(z, -40.0, 40.0)
    normal = special.ndtr(z)
    value = jnp.clip(normal - 2 * special.owens_t(z, jnp.asarray(shape, z.dtype)), 0.0, 1.0)
    # In the light tail the difference cancels, so there the density is integrated instead.
    light = (z < 0) & (value < 1e-6 * normal)
    nodes, weights = np.polynomial.laguerre.laggauss(12)
    rate = jnp.where(light, -z * (1 + shape**2), 1.0)
    x = z - nodes / rate
    terms = jnp.exp(nodes - x**2 / 2) * special.ndtr(shape * x)
    return jnp.where(light, terms @ weights * math.sqrt(2 / math.pi) / rate, value)


@final
class Beta(AbstractDistribution):
    """The beta distribution with shapes `a` and `b`."""

    a: Stacked
    b: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        inside = (x > 0) & (x < 1)
        x = jnp.where(inside, x, 0.5)
        value = self._log_norm() + (self.a - 1) * jnp.log(x) + (self.b - 1) * jnp.log1p(-x)
        return jnp.where(inside, value, -jnp.inf)

    def cdf(self, x: Scalar) -> Scalar:
        return self._tails(x)[0]

    def upper_tail(self, x: Scalar) -> Scalar:
        return self._tails(x)[1]

    def quantile(self, level: Scalar) -> Scalar:
        # On the log odds, where the search cannot leave the support.
        def log_prob(z: Scalar) -> Scalar:
            kernel = self.a * jax.nn.log_sigmoid(z) + self.b * jax.nn.log_sigmoid(-z)
            return kernel + self._log_norm()

        center = special.digamma(self.a) - special.digamma(self.b)
        spread = jnp.sqrt(1 / self.a + 1 / self.a**2 + 1 / self.b + 1 / self.b**2)
        z = invert_cdf(lambda z: self.cdf(jax.nn.sigmoid(z)), log_prob, level, center, spread)
        return jax.nn.sigmoid(z)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return jr.beta(key, self.a, self.b)

    def mean(self) -> Scalar:
        return self.a / (self.a + self.b)

    def variance(self) -> Scalar:
        total = self.a + self.b
        return self.a * self.b / (total**2 * (total + 1))

    def _log_norm(self) -> Scalar:
        return special.gammaln(self.a + self.b) - special.gammaln(self.a) - special.gammaln(self.b)

    def _tails(self, x: Scalar) -> tuple[Array, Array]:
        # Twenty blocks serve shapes up to about ten thousand.
        return incomplete_beta(self.a, self.b, jnp.clip(x, 0.0, 1.0), 20)


@final
class GEV(AbstractDistribution):
    """Generalized extreme values. A positive `shape`, below 1/2, gives a heavy upper tail.

    Past the end of its support the density is vanishingly small instead of zero, so that a fit
    can find its way back.
    """

    loc: Stacked
    scale: Stacked
    shape: Stacked

    def log_prob(self, x: Scalar) -> Scalar:
        reduced, slope = jax.jvp(self._reduce, (jnp.asarray(x, float),), (jnp.ones(()),))
        return jnp.log(slope) - reduced - _tame_exp(-reduced)

    def cdf(self, x: Scalar) -> Scalar:
        return jnp.exp(-_tame_exp(-self._reduce(x)))

    def upper_tail(self, x: Scalar) -> Scalar:
        return -jnp.expm1(-_tame_exp(-self._reduce(x)))

    def quantile(self, level: Scalar) -> Scalar:
        shape = self._shape()
        power = -shape * jnp.log(-jnp.log(level))
        edge = math.log(_GEV_EDGE)
        bent = jnp.where(power < edge, _GEV_EDGE * (1 + power - edge) - 1, jnp.expm1(power))
        return self.loc + self.scale * bent / shape

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.quantile(jr.uniform(key, minval=1e-30))

    def mean(self) -> Scalar:
        shape = self._shape()
        return self.loc + self.scale * jnp.expm1(special.gammaln(1 - shape)) / shape

    def variance(self) -> Scalar:
        shape = self._shape()
        first = special.gammaln(1 - shape)
        second = special.gammaln(1 - 2 * shape)
        ratio = jnp.where(
            jnp.abs(shape) < 1e-3,  # A series, where the closed form loses its digits.
            math.pi**2 / 6 + 2.4041138 * shape,
            jnp.expm1(second - 2 * first) / shape**2,
        )
        return self.scale**2 * jnp.exp(2 * first) * ratio

    def _shape(self) -> Scalar:
        return self.shape + jnp.where(jnp.abs(self.shape) < 1e-7, 2e-7, 0.0)

    def _reduce(self, x: Scalar) -> Scalar:
        """The value on the scale of the standard Gumbel distribution."""
        shape = self._shape()
        bent = shape * jnp.clip((x - self.loc) / self.scale, -1e30, 1e30)
        inside = jnp.maximum(bent, _GEV_EDGE - 1)
        return (jnp.log1p(inside) + (bent - inside) / _GEV_EDGE) / shape


def _tame_exp(x: Scalar) -> Scalar:
    """`exp`, continued along its tangent where `exp(−exp(x))` is zero anyway."""
    inside = jnp.minimum(x, 7.0)
    return jnp.exp(inside) * (1 + (x - inside))
