"""The distribution of an observation whose signal is uncertain, under any likelihood."""

from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, PRNGKeyArray

from .._runtime.shapes import Array, Scalar, Stacked
from .base import AbstractDistribution

_GRID = np.linspace(-3, 3, 96)
_POINTS = 1.2 * np.sinh(_GRID)  # In standard deviations of the signal: out to twelve.
_WIDEST_TAIL = 1.5  # A tamed tail falls at least as fast as a normal this many times as wide.
_QUERY_NODES = 64


@final
class Signal(eqx.Module):
    """A distribution kept as its log density on a grid, so that it is cheap to read many times."""

    center: Stacked
    spread: Stacked
    log_density: Float[Array, "*batch grid"]

    @classmethod
    def tabulate(cls, distribution: AbstractDistribution, tame: bool) -> Self:
        """Under a log link a heavy tail gives no mean, so `tame` thins it beyond about six s.d."""
        center = distribution.mean()
        spread = jnp.sqrt(distribution.variance())
        values = jax.vmap(lambda x: distribution.log_prob(x))(center + spread * _POINTS)
        values -= values.max()
        if tame:
            values = jnp.minimum(values, -((_POINTS / _WIDEST_TAIL) ** 2) / 2)
        return cls(center, spread, jnp.maximum(values, -200.0))

    def nodes(self) -> tuple[Array, Array]:
        weights = jax.nn.softmax(self.log_density + np.log(np.cosh(_GRID)))
        return self.center + self.spread * _POINTS, weights

    def log_prob(self, x: Scalar) -> Scalar:
        """Up to a constant. The cubic through four nodes is exact for a normal distribution."""
        z = (x - self.center) / self.spread
        position = (jnp.arcsinh(z / 1.2) - _GRID[0]) / (_GRID[1] - _GRID[0])
        first = jnp.clip(jnp.floor(position).astype(int) - 1, 0, len(_GRID) - 4)
        at = [jnp.asarray(_POINTS)[first + k] for k in range(4)]
        values = [self.log_density[first + k] for k in range(4)]
        ceiling = jnp.maximum(values[1], values[2]) + 1
        for order in range(1, 4):  # Neville's scheme.
            values = [
                ((z - at[k]) * values[k + 1] - (z - at[k + order]) * values[k])
                / (at[k + order] - at[k])
                for k in range(4 - order)
            ]
        return jnp.minimum(values[0], ceiling)


@final
class Observed(AbstractDistribution):
    """`likelihood(signal, trials)`, averaged over the signal.

    Each query places its own nodes, around the signals that could give its value, so a count of a
    million is as accurate and as quick as a count of one.
    """

    signal: Signal
    likelihood: Any
    trials: Stacked
    counts: bool = eqx.field(static=True)
    amounts: bool = eqx.field(static=True, default=False)

    @property
    def is_amount(self) -> bool:
        return self.amounts

    @property
    def discrete(self) -> bool:
        return self.counts

    def log_prob(self, x: Scalar) -> Scalar:
        log_weights, values = self._around(x, lambda distribution: distribution.log_prob(x))
        return logsumexp(log_weights + values)

    def cdf(self, x: Scalar) -> Scalar:
        log_weights, values = self._around(x, lambda distribution: distribution.cdf(x))
        return jnp.minimum(jnp.exp(log_weights) @ values, 1.0)

    def upper_tail(self, x: Scalar) -> Scalar:
        log_weights, values = self._around(x, lambda distribution: distribution.upper_tail(x))
        return jnp.minimum(jnp.exp(log_weights) @ values, 1.0)

    def sample(self, key: PRNGKeyArray) -> Scalar:
        choose, draw = jr.split(key)
        points, weights = self.signal.nodes()
        return self.likelihood(jr.choice(choose, points, p=weights), self.trials).sample(draw)

    def mean(self) -> Scalar:
        points, weights = self.signal.nodes()
        return weights @ self._at(points, lambda distribution: distribution.mean())

    def variance(self) -> Scalar:
        (points, weights) = self.signal.nodes()
        mean = self.mean()
        return weights @ self._at(
            points, lambda distribution: distribution.variance() + (distribution.mean() - mean) ** 2
        )

    def _at(self, points: Array, query: Callable) -> Array:
        return jax.vmap(lambda point: query(self.likelihood(point, self.trials)))(points)

    def _around(self, x: Scalar, query: Callable) -> tuple[Array, Array]:
        """Log weights and answers at nodes that are dense where the answer changes."""
        signal = self.signal
        x = jnp.floor(x) + 0.5 if self.discrete else x
        points = signal.nodes()[0]
        means = self._at(points, lambda distribution: distribution.mean())
        center = points[jnp.argmin(jnp.abs(jnp.arcsinh(means - jnp.clip(x, -1e100, 1e100))))]

        def refine(_: Array, state: tuple) -> tuple:
            """A Gauss–Newton step toward the mode of the signal given `x`."""
            center, width = state
            distribution, change = jax.jvp(moments, (center,), (jnp.ones_like(center),))
            gain = change[0] / distribution[1]
            precision = gain * change[0] + signal.spread**-2
            pull = (signal.center - center) / signal.spread**2
            step = (gain * (x - distribution[0]) + pull) / precision
            moved = center + jnp.clip(step, -signal.spread, signal.spread)
            moved, good = jnp.clip(moved, points[0], points[-1]), jnp.isfinite(moved + precision)
            return jnp.where(good, moved, center), jnp.where(good, precision**-0.5, width)

        def moments(point: Array) -> tuple[Array, Array]:
            distribution = self.likelihood(point, self.trials)
            return (
                distribution.mean(),
                distribution.variance() if self.discrete else distribution.core_scale() ** 2,
            )

        center, width = jax.lax.fori_loop(0, 4, refine, (center, signal.spread))
        low, high = jnp.arcsinh((points[np.array([0, -1])] - center) / width)
        grown = jnp.exp(jnp.linspace(low, high, _QUERY_NODES))
        nodes = center + width * (grown - 1 / grown) / 2
        log_weights = jax.vmap(lambda s: signal.log_prob(s))(nodes) + jnp.log(grown + 1 / grown)
        return jax.nn.log_softmax(log_weights), self._at(nodes, query)
