"""What the rows say about the field at their sites."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._laws.continuous import Normal
from ..._parts.model import Model
from ..._process.warping import apply_warp
from ..._runtime.precision import is_traced
from ..._runtime.shapes import Array
from .observations import Columns, Data


@final
class Measured(NamedTuple):
    """Under normal noise, each site's rows as one measurement of its field.

    Attributes:
        value: The weighted mean of their residuals.
        nugget: Its variance.
        design: The weighted mean of their design.
        log_density: What that mean leaves out: the rows' scatter, and the warp's Jacobian.
        precision: Where there are replicates, each row's.
    """

    value: Any
    nugget: Any
    design: Any
    log_density: Any
    precision: Any = None


def warp_rows(model: Model, rows: Columns) -> tuple[Any, Any, Any]:
    """Each row's warped value, the log Jacobian, and the variance of its known errors."""
    xp = jnp if is_traced((model, rows)) else np
    z, slope, log_slope, known = rows.y, 1.0, xp.zeros(rows.y.shape), xp.zeros(rows.y.shape)
    if model.warp is not None:
        z, slope = apply_warp(model.warp, rows.y)
        exact = True if rows.censoring is None else rows.censoring == 0
        log_slope = xp.log(xp.where(exact, slope, 1.0))
    if rows.error is not None:
        known = known + (rows.error * slope) ** 2
    return z, log_slope, known if rows.blur is None else known + rows.blur


def measure(model: Model, data: Data, b: Any, index: Any = slice(None)) -> Measured:
    """For an additive likelihood. A censored row counts as its stand-in. NumPy stays NumPy."""
    rows = data.rows.take(index) if data.site is None else data.rows
    z, log_density, variance = warp_rows(model, rows)
    residual = z - rows.base - (rows.design * b).sum(-1)
    variance = variance + model.likelihood._noise_variance()
    if rows.shift is not None:
        residual, variance = residual + rows.shift, variance + rows.doubt
    if data.site is None:
        return Measured(residual, variance, rows.design, log_density)
    xp, precision = jnp if isinstance(variance, jax.Array) else np, 1 / variance
    total = data.by_site(precision)
    nugget = 1 / xp.where(total > 0, total, 1e-100)
    value = data.by_site(precision * residual) * nugget
    design = data.by_site(precision[:, None] * rows.design) * nugget[:, None]
    scatter = precision * (residual - value[data.site]) ** 2 + xp.log(2 * np.pi * variance)
    log_density = data.by_site(log_density - scatter / 2) + xp.log(2 * np.pi * nugget) / 2
    return Measured(value[index], nugget[index], design[index], log_density[index], precision)


def log_likelihoods(
    model: Model, rows: Columns, signal: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """Of each row given its signal, with a censored row's whole tail."""
    z, log_slope, known = warp_rows(model, rows)
    likelihood, plain = model.likelihood, rows.error is None and rows.blur is None

    def one(signal: Array, z: Array, trials: Array, known: Array, censoring: Any) -> Array:
        law = likelihood(signal, trials)
        if likelihood.is_additive and not plain:
            law = Normal(signal, jnp.sqrt(law.variance() + known))
        if censoring is None:
            return law.log_prob(z)
        return jnp.where(censoring == 0, law.log_prob(z), law._log_tail(z, censoring))

    return eqx.filter_vmap(one)(signal, z, rows.trials, known, rows.censoring) + log_slope
