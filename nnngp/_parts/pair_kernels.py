"""Kernels of two rows that are no function of a distance."""

from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.shapes import Array
from .covariance import AbstractPairKernel, labelled
from .parameters import DataSummary, Parameter, ParameterLike, as_parameter, start
from .row import Row, column_names, columns_of


@final
class Same(AbstractPairKernel):
    """`scale²` for two rows that agree in all the named columns, and zero otherwise.

    As a term it gives each station, drill hole or observer a bias. As a factor it makes
    independent replicates of a field.

    Args:
        columns: Coordinates, dates, numbers or labels.
        scale: The standard deviation of the bias.

    Example:
        >>> station_bias = nnngp.Same("x", "y")
        >>> a_field_each_year = nnngp.Matern32().on("x", "y") * nnngp.Same("year")
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    scale: Parameter
    reads_labels: ClassVar[bool] = True

    def __init__(self, *columns: str, scale: ParameterLike = None) -> None:
        self.columns = column_names(columns, "Same")
        self.scale = as_parameter(scale, "sigma_C", lower=0.0)

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        agree = jnp.ones((), bool)
        for name in self.columns or a.names:
            agree &= a[name] == b[name]
        return self.scale.value**2 * agree

    def initialize(self, data: DataSummary) -> Self:
        return start(self, scale=data.spread)

    def estimates(self) -> dict[str, Any]:
        return labelled(super().estimates(), self.columns)


@final
class Dot(AbstractPairKernel):
    """`scale²` times the product of two rows' values, summed over the named columns.

    Multiplied by a spatial kernel, it makes the slope on a covariate a field of its own. The slope
    pivots on zero, so center the covariate first.

    Args:
        columns: Numbers.
        scale: The standard deviation of the slope.

    Example:
        >>> space = nnngp.Matern32().on("x", "y")
        >>> varying_slope = space + nnngp.Dot("height") * space
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    scale: Parameter
    needs_numbers: ClassVar[bool] = True

    def __init__(self, *columns: str, scale: ParameterLike = None) -> None:
        self.columns = column_names(columns, "Dot")
        self.scale = as_parameter(scale, "sigma_slope", lower=0.0)

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        return self.scale.value**2 * sum(a[name] * b[name] for name in self.columns or a.names)

    def initialize(self, data: DataSummary) -> Self:
        assert data.rows is not None
        values = np.asarray(columns_of(data.rows, self.columns or data.rows.names))
        return start(self, scale=data.spread / (np.sqrt((values**2).sum(1).mean()) or 1.0))

    def estimates(self) -> dict[str, Any]:
        return labelled(super().estimates(), self.columns)
