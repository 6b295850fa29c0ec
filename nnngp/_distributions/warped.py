"""A distribution on a warp's scale, in the caller's units."""

from itertools import compress
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._runtime.compiling import compiled
from .._runtime.shapes import AnyArray, Array, Scalar
from .base import AbstractDistribution
from .observed import Signal
from .special import legendre

# Between the knots, and beyond one.
_MOMENT_NODES = 96
_OUTER_NODES = 32
_MOMENT_REACH = 2.2  # On the doubly stretched axis of `moments`: about 7,000 core scales.
_LEAST_SLOPE = 0.5  # Beyond a knot, as a share of the warp's mean slope from the middle to there.


@final
class Transform(eqx.Module):
    """A warp, continued along its tangents beyond two knots and clipped to its support.

    A strong warp of a heavy tail has no mean, and some warps do not reach every real number.
    Infinite knots leave the warp as it is. Near a limit that a warp never reaches, its tangent is
    all but flat, so given a `middle` of the data the slope is kept from falling far.

    Attributes:
        tail: A warped value, and the factor by which the upper tail beyond it is stretched before
            the warp is undone. A fit chooses the factor so that its means add up.
    """

    warp: Any
    knots: Float[AnyArray, "*batch 2"]
    middle: Float[AnyArray, "*batch"] | None = None
    tail: Float[AnyArray, "*batch 2"] | None = None

    def forward(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """The warped value, and the warp's slope. `y` is first clipped to the support."""
        y = jnp.clip(y, *self.warp.support)
        inside = jnp.clip(y, self.knots[0], self.knots[1])
        z, slope, onward = self._slopes(inside)
        beyond = y != inside
        z = jnp.where(beyond, z + onward * (y - inside), z)
        slope = jnp.where(beyond, onward, slope)
        if self.tail is not None:
            slope = jnp.where(z > self.tail[0], slope / self.tail[1], slope)
        return self._stretched(z, -1), slope

    def inverse(self, z: Scalar) -> Scalar:
        (low, high), (low_slope, high_slope) = self._tangents()
        z = self._stretched(z, 1)
        y = self.warp.inverse(jnp.clip(z, low, high))
        y = jnp.where(z <= low, self.knots[0] + (z - low) / low_slope, y)
        y = jnp.where(z >= high, self.knots[1] + (z - high) / high_slope, y)
        return jnp.clip(y, *self.warp.support)

    def ends(self) -> tuple[Scalar, Scalar]:
        """The warped ends of the support. What lies beyond a finite one is a point mass."""
        low, high = (
            self.forward(jnp.asarray(end, float))[0] if np.isfinite(end) else jnp.asarray(end)
            for end in self.warp.support
        )
        return low, high

    def bends(self) -> Float[Array, "2"]:
        """The values that are mapped to the knots."""
        return jnp.stack([self._stretched(z, -1) for z in self._tangents()[0]])

    def _stretched(self, z: Scalar, power: int) -> Scalar:
        if self.tail is None:
            return z
        start, factor = self.tail
        return jnp.where(z > start, start + factor**power * (z - start), z)

    def _tangents(self) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
        """The warped knots, and the slopes beyond them."""
        (low, _, low_slope), (high, _, high_slope) = (self._slopes(self.knots[i]) for i in (0, 1))
        low = jnp.where(jnp.isnan(low), -jnp.inf, low)
        high = jnp.nan_to_num(high, nan=jnp.inf)
        return (low, high), (low_slope, high_slope)

    def _slopes(self, y: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The warped value, the slope, and the slope of a continuation from there."""
        z, slope = jax.jvp(lambda y: self.warp(y), (y,), (jnp.ones_like(y),))
        if self.middle is None:
            return z, slope, slope
        secant = (z - self.warp(self.middle)) / (y - self.middle)
        return z, slope, jnp.fmax(slope, _LEAST_SLOPE * secant)


@final
class Warped(AbstractDistribution):
    """`transform.inverse(base)`. At a point mass, `log_prob` is the log of the mass.

    Attributes:
        tamed: Whether the moments thin the far tails of `base`, as those of `Observed` do.
    """

    base: AbstractDistribution
    transform: Transform
    tamed: bool = eqx.field(static=True, default=False)

    def log_prob(self, x: Scalar) -> Scalar:
        (low, high) = self.transform.warp.support
        (z, slope) = self.transform.forward(x)
        inside = self.base.log_prob(z) + jnp.log(slope)
        return jnp.where((low < x) & (x < high), inside, jnp.log(self.point_mass(x)))

    def cdf(self, x: Scalar) -> Scalar:
        low, high = self.transform.warp.support
        inside = self.base.cdf(self.transform.forward(x)[0])
        return jnp.where((x < low) | (x == -jnp.inf), 0.0, jnp.where(x >= high, 1.0, inside))

    def upper_tail(self, x: Scalar) -> Scalar:
        low, high = self.transform.warp.support
        inside = self.base.upper_tail(self.transform.forward(x)[0])
        return jnp.where((x < low) | (x == -jnp.inf), 1.0, jnp.where(x >= high, 0.0, inside))

    def quantile(self, level: Scalar) -> Scalar:
        return self.transform.inverse(self.base.quantile(level))

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.transform.inverse(self.base.sample(key))

    def mean(self) -> Scalar:
        return self.moments()[0]

    def variance(self) -> Scalar:
        return self.moments()[1]

    def moments(self) -> tuple[Scalar, Scalar]:
        """By Gauss–Legendre between the point masses, on an axis that reaches into heavy tails."""
        if self.tamed:
            z, mass = Signal.tabulate(self.base, tame=True).nodes()
            y = jax.vmap(lambda z: self.transform.inverse(z))(z)
            return mass @ y, mass @ (y - mass @ y) ** 2
        center = self.base.mean()
        core = self.base.core_scale()
        bends = (self.transform.bends() - center) / (2 * core)
        low, high = jnp.clip(jnp.arcsinh(jnp.arcsinh(bends) / 2), -_MOMENT_REACH, _MOMENT_REACH)
        tails = (-_MOMENT_REACH, low, _OUTER_NODES), (high, _MOMENT_REACH, _OUTER_NODES)
        panels = (low, high, _MOMENT_NODES), *compress(tails, np.isinf(self.transform.warp.support))
        nodes, weights = jnp.hstack([legendre(*panel) for panel in panels])
        inner = jnp.exp(nodes)
        outer = jnp.exp(inner - 1 / inner)
        z = center + core * (outer - 1 / outer)
        widths = core * (outer + 1 / outer) * (inner + 1 / inner) * weights
        mass = widths * jnp.exp(jax.vmap(lambda z: self.base.log_prob(z))(z))
        y = jax.vmap(lambda z: self.transform.inverse(z))(z)
        for end in filter(np.isfinite, self.transform.warp.support):
            mass = jnp.append(mass, self.point_mass(jnp.asarray(end, float)))
            y = jnp.append(y, end)
        mass, y = mass / mass.sum(), jnp.where(mass > 0, y, 0.0)
        mean = mass @ y
        return mean, (mass * (y - mean)) @ (y - mean)

    def point_mass(self, x: Scalar) -> Scalar:
        mass = jnp.zeros(())
        tails = (self.base.cdf, self.base.upper_tail)
        for end, z, tail in zip(
            self.transform.warp.support, self.transform.ends(), tails, strict=True
        ):
            if np.isfinite(end):
                mass += jnp.where((x == end) & jnp.isfinite(z), tail(z), 0.0)
        return mass


@compiled
def unwarp(transform: Transform, z: Float[Array, "rows draws"]) -> Float[Array, "rows draws"]:
    return jax.vmap(jax.vmap(lambda value: transform.inverse(value)))(z)
