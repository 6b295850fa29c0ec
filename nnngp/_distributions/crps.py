"""`∫ (F(z) − 1[z ≥ y])² dz` between two limits, for one distribution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.shapes import Array, Scalar
from .base import AbstractDistribution
from .outcomes import Empirical
from .warped import Warped

_REACH = 5.0  # In asinh of core scales: 74 of them, where even a Student-t's tail has no weight.
_STRIDE_MASS = 0.02  # The chance that one stride over counts may span. The error is its square.
_NEGLECTED_TAIL = 1e-5


def crps(distribution: AbstractDistribution, arguments: Float[Array, "3"]) -> Scalar:
    """`arguments` are `y` and the two limits."""
    y, low, high = arguments
    if isinstance(distribution, Empirical):
        values = jnp.clip(distribution.values, low, high)
        spread = distribution.weights @ jnp.abs(values[:, None] - values) @ distribution.weights
        return distribution.weights @ jnp.abs(values - jnp.clip(y, low, high)) - spread / 2
    if distribution.discrete:
        return _over_counts(distribution, y, low, high)
    if distribution.is_amount:  # Below zero the CDF is zero, and it may jump there.
        outside = jnp.maximum(jnp.minimum(0.0, high) - jnp.maximum(y, low), 0.0)
        limits = jnp.maximum(low, 0.0), jnp.maximum(high, 0.0)
        return outside + _over_line(distribution, y, *limits, jnp.ones_like)
    if not isinstance(distribution, Warped):
        return _over_line(distribution, y, low, high, jnp.ones_like)
    transform = distribution.transform
    support = distribution.transform.warp.support
    outside = jnp.abs(jnp.clip(y, low, high) - jnp.clip(jnp.clip(y, *support), low, high))
    at, start, stop = (
        jnp.where(jnp.isinf(x) & jnp.isinf(jnp.clip(x, *support)), x, transform.forward(x)[0])
        for x in arguments
    )

    def slope(z: Array) -> Array:
        change = jax.jvp(lambda z: transform.inverse(z), (z,), (jnp.ones_like(z),))[1]
        return jnp.nan_to_num(change)  # At a point mass, where the piece has no width.

    return outside + _over_line(distribution.base, jnp.maximum(at, -700.0), start, stop, slope)


def _over_line(
    distribution: AbstractDistribution, y: Scalar, low: Scalar, high: Scalar, slope: Callable
) -> Scalar:
    """By Gauss–Legendre, in pieces cut at `y` and at the mean."""
    center = distribution.mean()
    scale = distribution.core_scale()
    at, start, stop = jnp.arcsinh((jnp.array([y, low, high]) - center) / scale)
    at = jnp.clip(at, -30.0, 30.0)
    cuts = jnp.sort(jnp.array([-_REACH, 0.0, _REACH, at]))
    cuts = jnp.clip(cuts, start, stop)
    cuts = jnp.where(jnp.isfinite(cuts), cuts, 0.0)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = jnp.diff(cuts)[:, None] / 2
    t = (cuts[:-1, None] + half * (nodes + 1)).ravel()

    def integrand(t: Array) -> Array:
        z = center + scale * jnp.sinh(t)
        error = distribution.cdf(z) - (t >= at)
        return jnp.where(jnp.abs(error) > 1e-12, error**2 * slope(z), 0.0)

    return scale * ((half * weights).ravel() * jnp.cosh(t) * jax.lax.map(integrand, t)).sum()


def _over_counts(
    distribution: AbstractDistribution, y: Scalar, low: Scalar, high: Scalar
) -> Scalar:
    """Count by count where the CDF is steep, and in strides where it is nearly straight."""

    def piece(start: Array, stop: Array, first: Array, last: Array) -> Array:
        """Over `[start, stop)`, where the CDF at the counts runs from `first` toward `last`."""
        slope = (last - first) / (stop - start)
        smooth = stop - start > 1
        left = jnp.clip(start, low, high)
        right = jnp.clip(stop, low, high)
        cut = jnp.clip(y, left, right)

        def square(a: Array, b: Array, level: float) -> Array:
            middle = first + smooth * slope * ((a + b - 1) / 2 - start) - level
            return (b - a) * (middle**2 + smooth * (slope * (b - a)) ** 2 / 12)

        return square(left, cut, 0.0) + square(cut, right, 1.0)

    def advance(state: tuple) -> tuple:
        count, below, stride, total, steps = state
        reached = distribution.cdf(count + stride)
        allowed = jnp.minimum(_STRIDE_MASS, 0.2 * jnp.minimum(reached, 1 - below) + 1e-4)
        ratio = allowed / jnp.maximum(reached - below, 1e-300)
        kept = (stride == 1) | (ratio > 0.5)
        total += jnp.where(kept, piece(count, count + stride, below, reached), 0.0)
        longer = jnp.floor(stride * jnp.clip(ratio, 0.25, 4.0))
        count = jnp.where(kept, count + stride, count)
        below = jnp.where(kept, reached, below)
        return count, below, jnp.where(longer < 4, 1.0, longer), total, steps + 1

    zero = jnp.zeros_like(y)
    state = zero, distribution.cdf(zero), zero + 1, zero, 0
    end, _, _, total, _ = jax.lax.while_loop(
        lambda state: (state[1] < 1 - _NEGLECTED_TAIL) & (state[4] < 5000), advance, state
    )
    beyond = jnp.clip(jnp.clip(y, 0, end), low, high) - jnp.clip(y, low, high)
    return total + jnp.abs(beyond)
