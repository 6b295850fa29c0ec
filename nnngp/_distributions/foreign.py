"""What a conditional may return beside our own distributions: FlowJAX's, and bare samplers."""

from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from .._runtime.compiling import compiled
from .._runtime.shapes import Array, Scalar
from .base import AbstractDistribution
from .composite import Mixture
from .continuous import Normal

# A flow's moments come from the trapezoid rule over these normal scores. Gauss–Hermite nodes would
# be too sparse in the middle for a spline's kinks.
_SCORES = np.linspace(-5.5, 5.5, 67)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)
# Cell edges for a base that is not normal. Supports tend to end at 0 or 1, so those are edges.
_STEP = np.arcsinh(1e3) / 600
_EDGES = np.sinh(_STEP * np.arange(-1500, 1501)) / 1e3
_NUM_DRAWS = 256
_BANDWIDTH = 0.3  # Of a sampler's kernel density estimate, in standard deviations.


def as_distribution(returned: Any) -> AbstractDistribution:
    """What a conditional returned, as one of ours."""
    if isinstance(returned, AbstractDistribution):
        return returned if _has_density(returned) else Sampled(returned)
    if hasattr(returned, "sample_and_log_prob") and hasattr(returned, "cond_shape"):
        if returned.shape != () or returned.cond_shape is not None:
            raise ValueError(
                f"`conditional` returned a FlowJAX distribution of shape {returned.shape} and "
                f"cond_shape {returned.cond_shape}. Return an unconditional one of shape ()."
            )
        return Flow(returned)
    if isinstance(returned, eqx.Module) and hasattr(returned, "sample"):
        return Sampled(returned)
    raise TypeError(
        f"`conditional` returned {returned!r:.60}. Return a distribution from "
        "`nnngp.distributions` or FlowJAX, or an Equinox module with a `sample(key)` method."
    )


@final
class Flow(AbstractDistribution):
    """A FlowJAX distribution of one number.

    FlowJAX gives no distribution function. But a bijection of one number is monotone, so the base
    distribution's serves.
    """

    flow: Any

    def log_prob(self, x: Scalar) -> Scalar:
        return self.flow.log_prob(x)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.flow.sample(key).astype(float)

    def cdf(self, x: Scalar) -> Scalar:
        return self._tails(x)[0]

    def upper_tail(self, x: Scalar) -> Scalar:
        return self._tails(x)[1]

    def quantile(self, level: Scalar) -> Scalar:
        return self._at_scores(ndtri(level)[None])[0]

    def mean(self) -> Scalar:
        return _WEIGHTS @ self._at_scores(jnp.asarray(_SCORES))

    def variance(self) -> Scalar:
        values = self._at_scores(jnp.asarray(_SCORES))
        return _WEIGHTS @ (values - _WEIGHTS @ values) ** 2

    def _split(self) -> tuple[Any, Any, Array]:
        """The innermost distribution, the bijection from it, and 1 if that increases or else -1."""
        from flowjax.bijections import Chain, Identity
        from paramax import unwrap

        base = unwrap(self.flow)
        bijections: list[Any] = []
        while hasattr(base, "base_dist"):
            bijections.insert(0, base.bijection)
            base = base.base_dist
        bijection = Chain(bijections) if bijections else cast(Any, Identity)(())
        rise = bijection.transform(jnp.array(0.75)) - bijection.transform(jnp.array(0.25))
        return base, bijection, jnp.where(rise < 0, -1.0, 1.0)

    def _tails(self, x: Scalar) -> tuple[Scalar, Scalar]:
        base, bijection, sign = self._split()
        z = bijection.inverse(x)
        # Outside the support the inverse does not exist.
        z = jnp.where(jnp.isnan(z), sign * jnp.sign(x - self.quantile(jnp.array(0.5))) * jnp.inf, z)
        if _is_standard_normal(base):
            return ndtr(sign * z), ndtr(-sign * z)
        below = jnp.interp(z, *_tabulate(base))
        below = jnp.where(sign > 0, below, 1 - below)
        return below, 1 - below

    def _at_scores(self, scores: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The quantiles whose levels have these normal scores."""
        base, bijection, sign = self._split()
        z = sign * scores
        if not _is_standard_normal(base):
            edges, below = _tabulate(base)
            z = jnp.interp(ndtr(z), below, edges)
        return jax.vmap(bijection.transform)(z)


@final
class Sampled(AbstractDistribution):
    """A distribution that can only be drawn from. Predictions use a kernel density estimate."""

    sampler: Any

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.sampler.sample(key)

    def log_prob(self, x: Scalar) -> Scalar:
        return self._estimate().log_prob(x)

    def cdf(self, x: Scalar) -> Scalar:
        return self._estimate().cdf(x)

    def mean(self) -> Scalar:
        return self._draws().mean()

    def variance(self) -> Scalar:
        return self._draws().var()

    def _draws(self) -> Float[Array, " draws"]:
        return jax.vmap(lambda key: self.sampler.sample(key))(jr.split(jr.key(0), _NUM_DRAWS))

    def _estimate(self) -> AbstractDistribution:
        """The draws are shrunk toward their mean, so that smoothing keeps the variance."""
        draws = self._draws()
        centers = draws.mean() + np.sqrt(1 - _BANDWIDTH**2) * (draws - draws.mean())
        kernels = Normal(centers, jnp.full(_NUM_DRAWS, _BANDWIDTH * draws.std()))
        return Mixture(jnp.full(_NUM_DRAWS, -np.log(_NUM_DRAWS)), kernels)


def lacks_density(distribution: AbstractDistribution) -> bool:
    return isinstance(distribution, Sampled)


def _has_density(distribution: AbstractDistribution) -> bool:
    """A subclass says that it has none by raising `NotImplementedError`."""
    try:
        _log_prob.shapes(distribution, jnp.zeros(()))
    except NotImplementedError:
        return False
    return True


@compiled
def _log_prob(distribution: AbstractDistribution, x: Scalar) -> Scalar:
    return distribution.log_prob(x)


def _is_standard_normal(base: Any) -> bool:
    return type(base).__name__ == "StandardNormal"


def _tabulate(base: Any) -> tuple[Array, Array]:
    """Cell edges, and the distribution function there by the midpoint rule."""
    edges = jnp.asarray(_EDGES)
    if hasattr(base, "log_normalized_weights"):  # A mixture has its own place and scale.
        draws = jax.lax.stop_gradient(base.sample(jr.key(0), (32,)))
        edges = draws.mean() + draws.std() * np.sinh(np.linspace(-6, 6, len(_EDGES)))
    mass = jnp.exp(base.log_prob((edges[1:] + edges[:-1]) / 2)) * jnp.diff(edges)
    return edges, jnp.append(0.0, jnp.cumsum(mass)) / mass.sum()
