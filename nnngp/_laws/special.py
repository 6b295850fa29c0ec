"""The numerics behind distribution functions and their inverses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logit, xlog1py, xlogy
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def incomplete_beta(a: Scalar, b: Scalar, x: Scalar, blocks: int | Array) -> Scalar:
    """The regularized function, by `8 * blocks` terms of its continued fraction (DLMF 8.17.22).

    Summed from the far end it needs no test of convergence, and is several times quicker than
    XLA's to compile and to run.
    """
    mirrored = x > (a + 1) / (a + b + 2)
    front = jnp.exp(xlogy(a, x) + xlog1py(b, -x) + gammaln(a + b) - gammaln(a) - gammaln(b))
    a, b, x = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp.where(mirrored, 1 - x, x)

    def block(number: Array, tail: Scalar) -> Scalar:
        for offset in range(1, 5):
            m = 4 * (blocks - number) - offset
            even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
            odd = (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
            tail = 1 - odd / (1 + even / tail)
        return tail

    value = front / (a * jax.lax.fori_loop(0, blocks, block, jnp.ones_like(front)))
    return jnp.where(mirrored, 1 - value, value)


def invert_cdf(
    cdf: Callable[[Scalar], Scalar],
    log_prob: Callable[[Scalar], Scalar],
    level: Scalar,
    mean: Scalar,
    spread: Scalar,
) -> Scalar:
    """Newton's method on the log odds, which are nearly linear, kept in a bracket by bisection."""
    tolerance = jnp.sqrt(jnp.finfo(jnp.result_type(float)).eps) * 10

    def improve(state: tuple) -> tuple:
        z, low, high, _, count = state
        x = mean + spread * z
        p = cdf(x)
        low, high = jnp.where(p < level, z, low), jnp.where(p < level, high, z)
        newton = z - (logit(p) - logit(level)) * p * (1 - p) / (spread * jnp.exp(log_prob(x)))
        trusted = (newton >= low) & (newton <= high) & (count < 12)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        moved = jnp.where(trusted, newton, middle)
        return moved, low, high, jnp.abs(moved - z), count + 1

    low, high = _cantelli(level)
    guess = jnp.clip(0.54 * logit(level), low, high)
    state = (guess, low, high, jnp.full_like(guess, jnp.inf), 0)
    z = jax.lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < 80), improve, state)[0]
    return mean + spread * z


def invert_discrete_cdf(
    cdf: Callable[[Scalar], Scalar], level: Scalar, mean: Scalar, spread: Scalar
) -> Scalar:
    """The least non-negative integer whose CDF reaches `level`, by bisection."""

    def halve(bracket: tuple) -> tuple:
        low, high = bracket
        middle = jnp.floor((low + high) / 2)
        below = cdf(middle) < level
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    low, high = (mean + spread * z for z in _cantelli(level))
    bracket = jnp.maximum(jnp.floor(low), 0.0) - 1, jnp.ceil(high)
    return jax.lax.while_loop(lambda b: b[1] - b[0] > 1 + 1e-15 * b[1], halve, bracket)[1]


def _cantelli(level: Scalar) -> tuple[Scalar, Scalar]:
    """Bounds on a quantile of any law, in standard deviations from its mean."""
    odds = jnp.sqrt(level / (1 - level))
    return -1 / odds, odds
