"""Covariance as a function of distance."""

import abc
import math
from typing import ClassVar, Self, final

import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.shapes import Array
from .covariance import AbstractKernel
from .parameters import DataSummary, Parameter, ParameterLike, as_parameter, start


class AbstractScaledKernel(AbstractKernel):
    """`scale² · correlation(distance / range)`. Write `correlation`.

    Args:
        scale: The field's standard deviation, the paper's σ_C.
        range: The paper's θ_C, in the units of distance.

    Example:
        >>> class Cauchy(nnngp.AbstractScaledKernel):
        ...     def correlation(self, distance):
        ...         return 1 / (1 + distance**2)
        >>> kernel = Cauchy().on("x", "y") * nnngp.Exponential().on("date")
    """

    scale: Parameter
    range: Parameter

    def __init__(self, scale: ParameterLike = None, range: ParameterLike = None) -> None:
        self.scale = as_parameter(scale, "sigma_C", lower=0.0)
        self.range = as_parameter(range, "theta_C", lower=0.0)

    @abc.abstractmethod
    def correlation(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The correlation at a distance measured in ranges."""

    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return self.scale.value**2 * self.correlation(distance * (1 / self.range.value))

    def initialize(self, data: DataSummary) -> Self:
        return start(self, scale=data.spread, range=math.sqrt(data.spacing * data.extent) / 2)


def matern32(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    scaled = math.sqrt(3) * distance
    return (1 + scaled) * jnp.exp(-scaled)


@final
class Exponential(AbstractScaledKernel):
    """`exp(−d)`: a rough field."""

    __init__ = AbstractScaledKernel.__init__

    def correlation(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-distance)


@final
class Matern32(AbstractScaledKernel):
    """`(1 + √3 d) exp(−√3 d)`: the paper's kernel."""

    __init__ = AbstractScaledKernel.__init__

    def correlation(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return matern32(distance)


@final
class Matern52(AbstractScaledKernel):
    """`(1 + √5 d + 5 d²/3) exp(−√5 d)`."""

    __init__ = AbstractScaledKernel.__init__

    def correlation(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        scaled = math.sqrt(5) * distance
        return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


@final
class SquaredExponential(AbstractScaledKernel):
    """`exp(−d²/2)`: an infinitely smooth field."""

    __init__ = AbstractScaledKernel.__init__

    def correlation(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-(distance**2) / 2)


@final
class Periodic(AbstractKernel):
    """`scale² · exp(−2 sin²(π d / period) / range²)`: a cycle. It is valid on one column only.

    Args:
        period: In the units of the column, which for dates are days. Wrap it in `fixed` to hold it.
        scale: The cycle's standard deviation.
        range: Without units. Above one the cycle is nearly a sine wave; below, it has more detail.

    Example:
        >>> seasons = nnngp.Periodic(period=nnngp.fixed(365.25)).on("date")
    """

    period: Parameter
    scale: Parameter
    range: Parameter
    is_periodic: ClassVar[bool] = True

    def __init__(
        self, period: ParameterLike, scale: ParameterLike = None, range: ParameterLike = None
    ) -> None:
        self.period = as_parameter(period, "period", lower=0.0)
        self.scale = as_parameter(scale, "sigma_C", lower=0.0)
        self.range = as_parameter(range, "cycle_range", lower=0.0)
        if self.period.value is None:
            raise ValueError("`period` has no value, and data cannot suggest one. Pass a number.")

    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        chord = 2 * jnp.sin(jnp.pi * distance / self.period.value)
        return self.scale.value**2 * jnp.exp(-((chord / self.range.value) ** 2) / 2)

    def initialize(self, data: DataSummary) -> Self:
        return start(self, scale=data.spread, range=1.0)
