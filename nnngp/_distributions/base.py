"""What every distribution provides."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray

from .._runtime.shapes import Array, Scalar
from .special import invert_cdf, invert_discrete_cdf

_PLACING_DRAWS = 16
_EDGES = np.sinh(np.linspace(-6.0, 6.0, 601))  # In mean deviations: out to two hundred.


class AbstractDistribution(eqx.Module):
    """The distribution of one number.

    Write `log_prob`, `cdf` and `sample`, for scalars. The quantiles follow from them, and so do
    `mean` and `variance`, by quadrature; write those two as well if they have a closed form.
    Override `discrete` for a distribution on the non-negative integers, `is_amount` for one on the
    non-negative reals, and `upper_tail` to keep the digits of chances below 1e-16.
    """

    @abc.abstractmethod
    def log_prob(self, x: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def cdf(self, x: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Scalar: ...

    def mean(self) -> Scalar:
        points, weights = self._quadrature()
        return weights @ points

    def variance(self) -> Scalar:
        points, weights = self._quadrature()
        return weights @ (points - weights @ points) ** 2

    @property
    def discrete(self) -> bool:
        return False

    @property
    def is_amount(self) -> bool:
        """Whether it has a density above zero, perhaps a point mass at zero, and nothing below."""
        return False

    @property
    def is_circular(self) -> bool:
        """Whether it is of an angle in radians. Its CDF starts half a turn below its mean."""
        return False

    def upper_tail(self, x: Scalar) -> Scalar:
        """`P(Y > x)`."""
        return 1 - self.cdf(x)

    def quantile(self, level: Scalar) -> Scalar:
        spread = jnp.sqrt(self.variance())
        if self.discrete:
            return invert_discrete_cdf(self.cdf, level, self.mean(), spread)
        if self.is_amount:
            return self._amount_quantile(level)
        if self.is_circular:
            turn = self.mean() - np.pi, self.mean() + np.pi
            return invert_cdf(self.cdf, self.log_prob, level, self.mean(), spread, turn)
        return invert_cdf(self.cdf, self.log_prob, level, self.mean(), spread)

    def score_of(self, x: Scalar) -> Scalar:
        """The standard normal value with the same CDF. Each tail keeps its own digits."""
        below = self.cdf(x)
        return jnp.where(below < 0.5, 1, -1) * ndtri(
            jnp.where(below < 0.5, below, self.upper_tail(x))
        )

    def at_score(self, score: Scalar) -> Scalar:
        """Its inverse. The search for a quantile has no derivative, so that is found implicitly."""
        if self.discrete:
            return self._search_score(score)
        return jax.lax.custom_root(
            lambda x: self.score_of(x) - score,
            score,
            lambda *_: self._search_score(score),
            lambda slope, change: change / slope(1.0),
        )

    def point_mass(self, x: Scalar) -> Scalar:
        """`P(Y = x)`."""
        if self.is_amount:
            return jnp.where(x == 0, self.cdf(jnp.zeros(())), 0.0)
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

    def _search_score(self, score: Scalar) -> Scalar:
        return self.quantile(jnp.minimum(ndtr(score), 1 - jnp.finfo(score.dtype).eps))

    def _amount_quantile(self, level: Scalar) -> Scalar:
        """The search runs over the logarithm of the positive part, from a lognormal's quantile."""
        at_zero = self.cdf(jnp.zeros(()))
        positive = jnp.maximum(1 - at_zero, 1e-300)
        share = jnp.where(level > at_zero, (level - at_zero) / positive, 0.5)
        mean = self.mean() / positive
        square = (self.variance() + self.mean() ** 2) / positive
        log_variance = jnp.maximum(jnp.log(square / mean**2), 1e-12)
        found = invert_cdf(
            lambda u: (self.cdf(jnp.exp(u)) - at_zero) / positive,
            lambda u: self.log_prob(jnp.exp(u)) + u - jnp.log(positive),
            share,
            jnp.log(mean) - log_variance / 2,
            jnp.sqrt(log_variance),
            (jnp.asarray(-700.0), jnp.log(mean / (1 - share))),  # The second is Markov's bound.
        )
        return jnp.where(level > at_zero, jnp.exp(found), 0.0)

    def _quadrature(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Cells that widen away from the median. The CDF gives their chances, so these sum to one.

        A few draws place the cells, since nothing else is known of where the distribution lies.
        """
        draws = jax.vmap(lambda key: self.sample(key))(jr.split(jr.key(0), _PLACING_DRAWS))
        draws = jax.lax.stop_gradient(draws.astype(float))
        center = jnp.median(draws)
        scale = jnp.abs(draws - center).mean() + (0.5 if self.discrete else 0.0)
        edges = center + scale * _EDGES
        points = (edges[1:] + edges[:-1]) / 2
        if self.discrete:  # A cell holds the counts above one edge, up to the next.
            edges = jnp.floor(edges)
            points = (edges[1:] + edges[:-1] + 1) / 2
        chances = jnp.diff(jax.vmap(lambda x: self.cdf(x))(edges))
        return points, chances / chances.sum()
