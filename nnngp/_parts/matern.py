"""The Matérn kernel of any smoothness."""

from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._runtime.shapes import Array
from .kernels import AbstractScaledKernel
from .parameters import DataSummary, Parameter, ParameterLike, as_parameter, start

_LOG_DISTANCES = np.linspace(-14.0, 6.0, 501)  # In ranges. Beyond, the table goes on linearly.
_LOG_MIXING = np.arange(-36.0, 7.6, 0.25)  # The trapezoid rule is exact to 1e-10 at this step.


@final
class Matern(AbstractScaledKernel):
    """`2^(1−ν) / Γ(ν) · r^ν K_ν(r)` with `r = √(2ν) d`, whose smoothness ν is learned.

    At ν = 1/2, 3/2 and 5/2 it is `Exponential`, `Matern32` and `Matern52`, which are quicker.

    Args:
        scale: The field's standard deviation.
        range: In the units of distance.
        smoothness: ν, between 0.05 and 6.
    """

    smoothness: Parameter

    def __init__(
        self,
        scale: ParameterLike = None,
        range: ParameterLike = None,
        smoothness: ParameterLike = None,
    ) -> None:
        super().__init__(scale, range)
        self.smoothness = as_parameter(smoothness, "smoothness", lower=0.05, upper=6.0)

    def correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Cubic interpolation in a table, which under `vmap` over distances is made once."""
        step = _LOG_DISTANCES[1] - _LOG_DISTANCES[0]
        values, slopes = _table(jnp.asarray(self.smoothness.value))
        position = (jnp.log(jnp.where(distance > 0, distance, 1.0)) - _LOG_DISTANCES[0]) / step
        cell = jnp.clip(jnp.floor(position).astype(int), 0, len(values) - 2)
        table = jnp.stack([values[:-1], jnp.diff(values), step * slopes[:-1], step * slopes[1:]])
        first, rise, before, after = table[:, cell]
        t = jnp.clip(position - cell, 0.0, 1.0)
        beyond = position - cell - t
        curve = first + t * rise + t * (1 - t) * ((1 - t) * (before - rise) + t * (rise - after))
        curve += beyond * jnp.where(beyond < 0, before, after)
        return jnp.where(distance > 0, 1 / (1 + jnp.exp(jnp.minimum(curve, 80.0))), 1.0)

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), smoothness=1.0)


def _table(smoothness: Array) -> tuple[Array, Array]:
    """The log odds against the correlation, which are nearly linear, and their slope in `log d`.

    The correlation is the mean of `exp(−ν d² / (2 G))` over `G ~ Gamma(ν)`.
    """
    log_weights = smoothness * _LOG_MIXING - np.exp(_LOG_MIXING)
    step = _LOG_MIXING[1] - _LOG_MIXING[0]
    # The nodes that are left out below: there every term has decayed, and the sum is geometric.
    rest = jnp.exp(smoothness * _LOG_MIXING[0]) / jnp.expm1(smoothness * step)
    exponent = smoothness * np.exp(2 * _LOG_DISTANCES[:, None] - _LOG_MIXING) / 2
    log_kept = logsumexp(log_weights - exponent, axis=1)
    lost = rest - jnp.expm1(-exponent) @ jnp.exp(log_weights)
    rate = 2 * (exponent * jnp.exp(log_weights - exponent - log_kept[:, None])).sum(1)
    return jnp.log(lost) - log_kept, rate * (1 + jnp.exp(log_kept) / lost)
