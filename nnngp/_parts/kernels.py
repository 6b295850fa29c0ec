"""Covariance as a function of distance."""

import abc
import dataclasses
import math
from typing import Any, Self, final

import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.errors import check_instance
from .._runtime.shapes import Array
from .parameters import AbstractPart, DataSummary, Parameter, as_parameter, replace, start


class AbstractKernel(AbstractPart):
    """A stationary covariance function. Write `__call__` for one distance. Kernels add with `+`."""

    @abc.abstractmethod
    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The covariance of two sites this far apart."""

    def __add__(self, other: "AbstractKernel") -> "AbstractKernel":
        check_instance("kernel", other, AbstractKernel, "nnngp.Exponential()")
        return Sum(self._terms() + other._terms())

    def _terms(self) -> tuple["AbstractKernel", ...]:
        return (self,)


class AbstractScaledKernel(AbstractKernel):
    """`scale² · correlation(distance / range)`. Write `correlation`.

    Args:
        scale: The field's standard deviation, the paper's σ_C.
        range: The paper's θ_C, in the units of distance.
    """

    scale: Parameter
    range: Parameter

    def __init__(self, scale: Any = None, range: Any = None) -> None:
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
class Sum(AbstractKernel):
    """Terms start with equal variances, and with ranges that grow from first to last."""

    terms: tuple[AbstractKernel, ...]

    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return sum((term(distance) for term in self.terms[1:]), self.terms[0](distance))

    def initialize(self, data: DataSummary) -> Self:
        count = len(self.terms)
        shares = [
            dataclasses.replace(
                data,
                spread=data.spread / math.sqrt(count),
                extent=data.extent * 64 ** (position / (count - 1) - 0.5),
            )
            for position in range(count)
        ]
        terms = tuple(term.initialize(s) for term, s in zip(self.terms, shares, strict=True))
        return replace(self, terms=terms)

    def _terms(self) -> tuple[AbstractKernel, ...]:
        return self.terms
