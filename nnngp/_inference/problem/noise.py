"""What the rows say about the field at their sites."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._distributions.continuous import Normal
from ..._parts.likelihoods import noise_variance
from ..._parts.model import Model, only
from ..._process.warping import apply_warp
from ..._runtime.compiling import compiled, in_chunks
from ..._runtime.precision import is_traced
from ..._runtime.shapes import Array, Column, Tensor
from .data import Data, Observed


@final
class Measured(NamedTuple):
    """Under normal noise, each site's rows as one measurement of its field.

    Attributes:
        value: The weighted mean of their residuals.
        nugget: Its variance.
        design: The weighted mean of their design.
        log_density: What that mean leaves out: the rows' scatter, and the warp's Jacobian.
    """

    value: Tensor
    nugget: Tensor
    design: Tensor
    log_density: Tensor


def warp_rows(model: Model, rows: Observed) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's warped value, the log Jacobian, and the variance of its known errors."""
    xp = jnp if is_traced((model, rows)) else np
    z = rows.y
    slope = 1.0
    log_slope = known = xp.zeros(rows.y.shape)
    if model.warp is not None:
        z, slope = apply_warp(model.warp, rows.y)
        exact = True if rows.censoring is None else rows.censoring == 0
        log_slope = xp.log(xp.where(exact, slope, 1.0))
    if rows.error is not None:
        known = known + (rows.error * slope) ** 2
    if rows.input_variance is not None:
        known = known + rows.input_variance
    return z, log_slope, known


def measure_rows(model: Model, rows: Observed, b: Tensor) -> Measured:
    """Each row under an additive likelihood. A censored row counts as its pseudo-observation."""
    z, log_slope, known = warp_rows(model, rows)
    residual = z - rows.base - (rows.design * b).sum(-1)
    variance = known + noise_variance(model.likelihood)
    if rows.pseudo_shift is not None:
        residual = residual + rows.pseudo_shift
    if rows.pseudo_variance is not None:
        variance = variance + rows.pseudo_variance
    return Measured(residual, variance, rows.design, log_slope)


def pool(data: Data, rows: Measured) -> Measured:
    """Replicates become their precision-weighted mean, which is sufficient for the field."""
    if data.site is None:
        return rows
    xp = jnp if is_traced(rows) else np
    precision = 1 / rows.nugget
    total = data.by_site(precision)
    nugget = 1 / xp.where(total > 0, total, 1e-100)
    value = data.by_site(precision * rows.value) * nugget
    design = data.by_site(precision[:, None] * rows.design) * nugget[:, None]
    scatter = precision * (rows.value - value[data.site]) ** 2 + xp.log(2 * np.pi * rows.nugget)
    log_density = data.by_site(rows.log_density - scatter / 2) + xp.log(2 * np.pi * nugget) / 2
    return Measured(value, nugget, design, log_density)


def measure(model: Model, data: Data, b: Tensor) -> Measured:
    """Every site's measurement. NumPy stays NumPy."""
    return pool(data, measure_rows(model, data.rows, b))


def log_likelihoods(
    model: Model, rows: Observed, signal: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """Of each row given its signal, with a censored row's whole tail."""
    z, log_slope, known = warp_rows(model, rows)
    likelihood = model.likelihood
    has_known = rows.error is not None or rows.input_variance is not None

    def one(signal: Array, z: Array, trials: Array, known: Array, censoring: Tensor) -> Array:
        distribution = likelihood(signal, trials)
        if likelihood.is_additive and has_known:
            distribution = Normal(signal, jnp.sqrt(distribution.variance() + known))
        if censoring is None:
            return distribution.log_prob(z)
        return jnp.where(
            censoring == 0, distribution.log_prob(z), distribution.log_tail(z, censoring)
        )

    return eqx.filter_vmap(one)(signal, z, rows.trials, known, rows.censoring) + log_slope


def slopes_and_curvatures(model: Model, rows: Observed, signal: Column) -> tuple[Column, Column]:
    """The derivative of each row's log likelihood by its signal, and minus the second one."""
    observing = only(model, ("likelihood", "warp"))
    found = in_chunks(lambda *some: _derivatives(observing, *some), rows.bare(), signal)
    return np.nan_to_num(found[0]), np.nan_to_num(found[1])


@compiled
def _derivatives(model: Model, rows: Observed, signal: Array) -> tuple[Array, Array]:
    ones = jnp.ones_like(signal)

    def slope(signal: Array) -> Array:
        return jax.jvp(lambda s: log_likelihoods(model, rows, s), (signal,), (ones,))[1]

    first, second = jax.jvp(slope, (signal,), (ones,))
    return first, -second
