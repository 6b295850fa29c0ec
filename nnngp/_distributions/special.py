"""The numerics behind distribution functions and their inverses."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, logit, xlog1py, xlogy
from jaxtyping import Float

from .._runtime.shapes import Array, Scalar

_LARGE_SHAPE = 32  # From here on, the incomplete gamma function's expansion is good to 1e-9.
_GAMMA_TERMS = 48  # Below it, this many terms of the series or the fraction are as good.
_SECANT_STEPS = 12


def legendre(low: Scalar | float, high: Scalar | float, count: int) -> Float[Array, "2 count"]:
    """The Gauss–Legendre nodes and weights of an interval."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return jnp.stack([low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2])


def incomplete_beta(a: Scalar, b: Scalar, x: Scalar, blocks: int | Array) -> tuple[Array, Array]:
    """The regularized function and its complement, by `8 * blocks` terms of DLMF 8.17.22.

    Summed from the far end, the continued fraction needs no test of convergence, and is several
    times quicker than XLA's to compile and to run.
    """
    mirrored = x > (a + 1) / (a + b + 2)
    front = jnp.exp(xlogy(a, x) + xlog1py(b, -x) + gammaln(a + b) - gammaln(a) - gammaln(b))
    a, b, x = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp.where(mirrored, 1 - x, x)

    def block(number: Array, tail: Array) -> Array:
        for offset in range(1, 5):
            m = 4 * (blocks - number) - offset
            even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
            odd = (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
            tail = 1 - odd / (1 + even / tail)
        return tail

    value = front / (a * jax.lax.fori_loop(0, blocks, block, jnp.ones_like(front)))
    return jnp.where(mirrored, 1 - value, value), jnp.where(mirrored, value, 1 - value)


def enough_blocks(a: Scalar, b: Scalar) -> Array:
    """For `incomplete_beta`. The terms needed grow as the cube root of the smaller argument."""
    return jnp.ceil(4 + 2 * jnp.cbrt(jnp.minimum(a, b))).astype(int)


def incomplete_gamma(a: Float[Array, "*shapes"], log_x: Scalar) -> tuple[Array, Array]:
    """The regularized function and its complement, at one cost for any arguments.

    The lesser of the two is computed, so both keep their digits. A small shape takes the power
    series or the continued fraction (DLMF 8.7.1 and 8.9.2), and a large one three terms of Temme's
    expansion (DLMF 8.12). XLA's own function loops until its slowest entry has converged.
    """
    x = jnp.exp(log_x)
    is_direct = (a < _LARGE_SHAPE) | (2 * x < a)
    is_series = x < a + 1

    def term(step: Array, tail: Array) -> Array:
        """Both are summed from the far end, and share one division."""
        j = _GAMMA_TERMS - step
        numerator = jnp.where(is_series, x * tail, j * (a - j))
        denominator = jnp.where(is_series, a + j, tail)
        return jnp.where(is_series, 1.0, x - a + 2 * j - 1) + numerator / denominator

    last = jnp.where(is_series, 1.0, x - a + 2 * _GAMMA_TERMS + 1)
    tail = jax.lax.fori_loop(0, _GAMMA_TERMS, term, last, unroll=6)
    summed = jnp.exp(a * log_x - x - gammaln(a)) * jnp.where(is_series, tail / a, 1 / tail)

    gap = x / a - 1
    near = jnp.abs(gap) < 0.05  # Here the closed forms lose their digits.
    series = jnp.polyval(np.array([1 / 4, -2 / 7, 1 / 3, -2 / 5, 1 / 2, -2 / 3, 1]), gap)
    eta = gap * jnp.sqrt(jnp.where(near, series, 2 * (gap - log_x + jnp.log(a)) / gap**2))
    g = 1 / gap
    e = 1 / eta
    closed = (
        g - e,
        e**3 - g**3 - g**2 - g / 12,
        -3 * e**5 + 3 * g**5 + 5 * g**4 + 25 / 12 * g**3 + g**2 / 12 + g / 288,
    )
    taylor = (
        (1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3),
        (-77 / 77760, 1 / 378, -1 / 288, -1 / 540),
        (1 / 1296, -139 / 51840, 25 / 6048),
    )
    terms = sum(
        jnp.where(near, jnp.polyval(np.array(small), eta), large) / a**power
        for power, (small, large) in enumerate(zip(taylor, closed, strict=True))
    )
    correction = jnp.sign(gap + 1e-300) * terms * jnp.exp(-a * eta**2 / 2)
    expanded = erfc(jnp.abs(eta) * jnp.sqrt(a / 2)) / 2 + correction / jnp.sqrt(2 * math.pi * a)

    lesser = jnp.clip(jnp.where(is_direct, summed, expanded), 0.0, 1.0)
    is_lower = jnp.where(is_direct, is_series, gap < 0)
    return jnp.where(is_lower, lesser, 1 - lesser), jnp.where(is_lower, 1 - lesser, lesser)


def invert_cdf(
    cdf: Callable[[Array], Array],
    log_prob: Callable[[Array], Array],
    level: Scalar,
    mean: Scalar,
    spread: Scalar,
    bracket: tuple[Scalar, Scalar] | None = None,
) -> Scalar:
    """Newton's method on the log odds, which are nearly linear, kept in a bracket by bisection.

    Args:
        bracket: Needed where `mean` and `spread` are only guesses.
    """
    tolerance = jnp.sqrt(jnp.finfo(jnp.result_type(float)).eps) * 10

    def improve(state: tuple) -> tuple:
        z, low, high, _, count = state
        x = mean + spread * z
        p = cdf(x)
        low = jnp.where(p < level, z, low)
        high = jnp.where(p < level, high, z)
        newton = z - (logit(p) - logit(level)) * p * (1 - p) / (spread * jnp.exp(log_prob(x)))
        trusted = (newton >= low) & (newton <= high) & (count < 12)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        moved = jnp.where(trusted, newton, middle)
        return moved, low, high, jnp.abs(moved - z), count + 1

    low, high = _cantelli(level) if bracket is None else ((end - mean) / spread for end in bracket)
    # At the end of a support the odds are infinitely steep, and a step from there looks converged.
    margin = jnp.minimum((high - low) / 20, 0.1)
    guess = jnp.clip(0.54 * logit(level), low + margin, high - margin)
    state = (guess, low, high, jnp.full_like(guess, jnp.inf), 0)
    z = jax.lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < 80), improve, state)[0]
    return mean + spread * z


def invert_discrete_cdf(
    cdf: Callable[[Array], Array], level: Scalar, mean: Scalar, spread: Scalar
) -> Scalar:
    """The least non-negative integer whose CDF reaches `level`, in a bracket that narrows.

    The CDF's log odds are smooth in the logarithm of a large count, so secants get there in a few
    steps. Where they leave the bracket or take long, it is halved.
    """

    def narrow(state: tuple) -> tuple:
        low, high, step, (x0, z0), (x1, z1) = state
        secant = jnp.ceil(jnp.exp(x1 - z1 * (x1 - x0) / (z1 - z0)) - 2)
        is_useful = (step < _SECANT_STEPS) & (low <= secant) & (secant <= high + 1)
        half = jnp.round(jnp.sqrt(low + 2) * jnp.sqrt(high + 2) - 2)
        middle = jnp.clip(jnp.where(is_useful, secant, half), low + 1, high - 1)
        chance = cdf(middle)
        low, high = jnp.where(chance < level, middle, low), jnp.where(chance < level, high, middle)
        return low, high, step + 1, (x1, z1), (jnp.log(middle + 2), logit(chance) - logit(level))

    low, high = (mean + spread * z for z in _cantelli(level))
    unknown = jnp.nan * high, jnp.nan * high
    start = jnp.maximum(jnp.floor(low), 0.0) - 1, jnp.ceil(high), 0, unknown, unknown
    return jax.lax.while_loop(lambda b: b[1] - b[0] > 1 + 1e-14 * b[1], narrow, start)[1]


def _cantelli(level: Scalar) -> tuple[Scalar, Scalar]:
    """Bounds on a quantile of any distribution, in standard deviations from its mean."""
    odds = jnp.sqrt(level / (1 - level))
    return -1 / odds, odds
