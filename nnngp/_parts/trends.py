"""How covariates enter the signal: the abstract trend, sums of trends, and the regression."""

import abc
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._inputs.columns import Table
from .._runtime.errors import check_instance
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from .parameters import AbstractPart, Parameter, ParameterLike, as_parameter, constant
from .row import Row, column_names


def _as_scale(given: ParameterLike) -> Parameter:
    if isinstance(given, Parameter) and given.name == "":  # That of a term without features.
        return given
    return as_parameter(given, "trend_scale", lower=0.0)


class AbstractTrend(AbstractPart):
    """Features of one row. Their coefficients are independent normals, and are integrated out.

    Write `__call__`, and read columns as `row["depth"]`. A gap has been filled before the row
    reaches you. Write `adapt` if the features depend on the training rows. A fit also estimates
    any `Parameter` that you add. Trends add with `+`, and the intercept is always there.

    Attributes:
        scale: The prior standard deviation of the coefficients, given by keyword. It is learned
            unless it is `fixed`.
        has_flat_prior: A trait: it has no features, and its `columns` join the regression.
        reads_labels: A trait: its `columns` are labels even if they hold numbers, and stay out of
            the regression. With none named, it takes all the columns of labels.

    Example:
        >>> class Tide(nnngp.AbstractTrend):
        ...     def __call__(self, row):
        ...         angle = 2 * jnp.pi * row["hour"] / 12.42
        ...         return jnp.array([jnp.sin(angle), jnp.cos(angle)])
        >>> model = nnngp.zoo.adaptive(trend=Tide() + nnngp.LinearTrend("depth"))
    """

    scale: Parameter = eqx.field(default=None, kw_only=True, converter=_as_scale)

    @abc.abstractmethod
    def __call__(self, row: Row) -> Float[Array, " features"]:
        """The row's features, before they are multiplied by `scale`."""

    def adapt(self, table: Table) -> Self:
        """A copy that suits the training rows. Called once, before fitting."""
        return self

    def unexplained_variance(self, features: Float[Array, " features"]) -> Scalar:
        """What a row's features miss of the trend's prior variance, in units of `scale²`."""
        return jnp.zeros(())

    def variance_beyond_range(self, row: Row) -> Scalar:
        """What a row unlike all the training rows adds to that, in the same units."""
        return jnp.zeros(())

    @property
    def has_flat_prior(self) -> bool:
        return False

    @property
    def reads_labels(self) -> bool:
        return False

    def __add__(self, other: "AbstractTrend") -> "AbstractTrend":
        check_instance("trend", other, AbstractTrend, "nnngp.SmoothTrend()")
        return TrendSum(trend_terms(self) + trend_terms(other), scale=constant(1.0))


@final
class TrendSum(AbstractTrend):
    """The features of several terms side by side, each with a scale of its own."""

    terms: tuple[AbstractTrend, ...]

    def __call__(self, row: Row) -> Float[Array, " features"]:
        return jnp.concatenate([term.scale.value * jnp.ravel(term(row)) for term in self.terms])

    def adapt(self, table: Table) -> Self:
        return replace(self, terms=tuple(term.adapt(table) for term in self.terms))


@final
class LinearTrend(AbstractTrend):
    """An ordinary regression, whose coefficients have a flat prior. The default.

    A column of labels gets an indicator for each but the alphabetically first. The summary reports
    every coefficient with its standard error. It needs complete columns that are not collinear;
    `RidgeTrend` and `GroupTrend` do not.

    Args:
        columns: By default, all the covariates that no other term names, and that the kernel does
            not use as labels.
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    has_flat_prior: ClassVar[bool] = True

    def __init__(self, *columns: str) -> None:
        self.columns = column_names(columns, "LinearTrend")
        self.scale = constant(1.0)

    def __call__(self, row: Row) -> Float[Array, " features"]:
        """None: a flat prior has no scale, so these columns join the intercept in the design."""
        return jnp.zeros(0)


def trend_terms(trend: AbstractTrend) -> tuple[AbstractTrend, ...]:
    return trend.terms if isinstance(trend, TrendSum) else (trend,)


def columns_of_term(term: AbstractTrend) -> tuple[str, ...]:
    """Those that it names in a field `columns`, if it has one."""
    return tuple(getattr(term, "columns", ()))


def with_terms(trend: AbstractTrend, terms: list[AbstractTrend]) -> AbstractTrend:
    return replace(trend, terms=tuple(terms)) if isinstance(trend, TrendSum) else terms[0]


def has_features(trend: AbstractTrend) -> bool:
    return not all(term.has_flat_prior for term in trend_terms(trend))
