"""The two kinds of kernel, and their algebra: sums, products and the choice of columns.

A kernel of one distance is a special case of a kernel of two rows. It keeps a class of its own
because kriging can then skip the rows, and because sums of such kernels still have one distance,
under which the nearest neighbors are the best.
"""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree
from .._runtime.errors import check_instance
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from .neighborhood import safe_sqrt
from .parameters import AbstractPart, DataSummary, Parameter, constant, numbered
from .row import Row, column_names, restricted

_RANGE_SPAN = 64  # The extent that the last of a sum's like terms starts from, over the first's.


class AbstractCovariance(AbstractPart):
    """Any kernel. Kernels add with `+` and multiply with `*`; a product has one free scale.

    Attributes:
        reads_labels: A trait: it only compares its `columns` for equality, so they are labels, and
            stay out of the regression.
        needs_numbers: A trait: a column of labels is refused. A kernel of one distance has it.
        is_periodic: A trait: it repeats after its field `period`, and is valid on one column only.
            Neighbors are then sought a whole number of periods away too.
    """

    @property
    def reads_labels(self) -> bool:
        return False

    @property
    def needs_numbers(self) -> bool:
        return False

    @property
    def is_periodic(self) -> bool:
        return False

    def on(self, *columns: str) -> "AbstractPairKernel":
        """This kernel on the named coordinates, dates or covariates alone."""
        if not columns:
            raise ValueError('`columns` is empty. Name at least one, as in `.on("x", "y")`.')
        return On(self, column_names(columns, "`on`"))

    def __add__(self, other: "AbstractCovariance") -> "AbstractCovariance":
        check_instance("kernel", other, AbstractCovariance, "nnngp.Exponential()")
        terms: Any = terms_of(self) + terms_of(other)
        of_distance = all(isinstance(term, AbstractKernel) for term in terms)
        return Sum(terms) if of_distance else PairSum(terms)

    def __mul__(self, other: "AbstractCovariance") -> "AbstractPairKernel":
        check_instance("kernel", other, AbstractCovariance, 'nnngp.Exponential().on("date")')
        factors = _factors_of(self) + _factors_of(other)
        carrier = _carrier(factors)
        return Product(tuple(f if k == carrier else _hold_scale(f) for k, f in enumerate(factors)))


class AbstractKernel(AbstractCovariance):
    """A stationary covariance function. Write `__call__` for one distance.

    Example:
        >>> class Spherical(nnngp.AbstractKernel):
        ...     reach: nnngp.Parameter = nnngp.Parameter(0.5, lower=0)
        ...
        ...     def __call__(self, distance):
        ...         h = jnp.minimum(distance / self.reach.value, 1)
        ...         return 1 - 1.5 * h + 0.5 * h**3
        >>> model = nnngp.zoo.nngp(kernel=Spherical())
    """

    @abc.abstractmethod
    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The covariance of two sites this far apart."""

    @property
    def needs_numbers(self) -> bool:
        return True


class AbstractPairKernel(AbstractCovariance):
    """The covariance of two rows. Write `__call__` for one pair, and read columns as `a["x"]`.

    It must be symmetric and positive definite, which a fit checks on a sample of the rows. If it
    has a `Parameter` called `scale`, a product treats that as its standard deviation.

    Example:
        >>> class Drifting(nnngp.AbstractPairKernel):
        ...     wind: nnngp.Parameter = nnngp.Parameter(0.0)
        ...
        ...     def __call__(self, a, b):
        ...         lag = a["t"] - b["t"]
        ...         along = a["x"] - b["x"] - self.wind.value * lag
        ...         return jnp.exp(-(along**2) - jnp.abs(lag))
        >>> nnngp.testing.check(Drifting())
    """

    @abc.abstractmethod
    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        """The covariance of the field at these two rows."""


def covariance(kernel: AbstractCovariance, a: Row, b: Row) -> Scalar:
    """That of two rows under a kernel of either kind."""
    if isinstance(kernel, AbstractPairKernel):
        return kernel(a, b)
    assert isinstance(kernel, AbstractKernel) and a.position is not None and b.position is not None
    # Axis by axis, because XLA fuses a sum of terms where it would store a reduction's input.
    squares = ((a.position[k] - b.position[k]) ** 2 for k in range(len(a.position)))
    return kernel(safe_sqrt(sum(squares, jnp.zeros(()))))


@final
class Sum(AbstractKernel):
    """Terms start with equal variances, and with ranges that grow from first to last."""

    terms: tuple[AbstractKernel, ...]

    def __call__(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return sum((term(distance) for term in self.terms[1:]), self.terms[0](distance))

    def initialize(self, data: DataSummary) -> Self:
        return replace(self, terms=_initialize_terms(self.terms, data))


@final
class PairSum(AbstractPairKernel):
    """A sum in which some term reads named columns."""

    terms: tuple[AbstractCovariance, ...]

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        first, *others = (covariance(term, a, b) for term in self.terms)
        return sum(others, first)

    def initialize(self, data: DataSummary) -> Self:
        return replace(self, terms=_initialize_terms(self.terms, data))

    def estimates(self) -> dict[str, Any]:
        """Each name carries its term's number, as in `theta_C_2[date]`."""
        found = {}
        for number, term in enumerate(self.terms, 1):
            for name, value in term.estimates().items():
                head, bracket, columns = name.partition("[")
                found[f"{head}_{number}{bracket}{columns}"] = value
        return found


@final
class Product(AbstractPairKernel):
    """Only the product of the factors' scales is identified, so `*` holds all but one."""

    factors: tuple[AbstractCovariance, ...]

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        first, *others = (covariance(factor, a, b) for factor in self.factors)
        return math.prod(others, start=first)

    def initialize(self, data: DataSummary) -> Self:
        carrier = _carrier(self.factors)
        unit = dataclasses.replace(data, spread=1.0)
        factors = (f.initialize(data if k == carrier else unit) for k, f in enumerate(self.factors))
        return replace(self, factors=tuple(factors))


@final
class On(AbstractPairKernel):
    """A kernel that sees only some columns. Its distance is in their units."""

    kernel: AbstractCovariance
    columns: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        return covariance(self.kernel, restricted(a, self.columns), restricted(b, self.columns))

    def initialize(self, data: DataSummary) -> Self:
        assert data.rows is not None
        rows = restricted(data.rows, self.columns)
        points = np.unique(np.asarray(rows.position), axis=0)
        gaps = build_tree(points).query(points, 2)[0][:, 1] if len(points) > 1 else np.ones(1)
        # A sum staggers its terms by scaling the extent, and that factor must survive.
        stagger = data.extent / _extent(data.rows)
        own = dataclasses.replace(
            data, rows=rows, extent=stagger * _extent(rows), spacing=float(np.median(gaps))
        )
        return replace(self, kernel=self.kernel.initialize(own))

    def estimates(self) -> dict[str, Any]:
        return labelled(self.kernel.estimates(), self.columns)


def labelled(estimates: dict[str, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    """Each name followed by these columns, unless it names its own."""
    suffix = f"[{','.join(columns)}]" if columns else ""
    return numbered([(name + suffix * ("[" not in name), v) for name, v in estimates.items()])


def terms_of(kernel: AbstractCovariance) -> tuple[AbstractCovariance, ...]:
    return kernel.terms if isinstance(kernel, Sum | PairSum) else (kernel,)


def leaves_of(kernel: AbstractCovariance) -> Iterator[AbstractCovariance]:
    """The kernels that a composition is made of, each still on its own columns."""
    if isinstance(kernel, On):
        yield from (On(leaf, kernel.columns) for leaf in leaves_of(kernel.kernel))
    elif isinstance(kernel, Sum | PairSum | Product):
        for part in kernel.factors if isinstance(kernel, Product) else kernel.terms:
            yield from leaves_of(part)
    else:
        yield kernel


def unwrap(leaf: AbstractCovariance) -> tuple[AbstractCovariance, tuple[str, ...]]:
    """A leaf without its `On`, and the columns that it names; none if it names none."""
    if isinstance(leaf, On):
        kernel, columns = unwrap(leaf.kernel)
        return kernel, columns or leaf.columns
    return leaf, tuple(getattr(leaf, "columns", ()))


def _factors_of(kernel: AbstractCovariance) -> tuple[AbstractCovariance, ...]:
    return kernel.factors if isinstance(kernel, Product) else (kernel,)


def _free_scales(kernel: AbstractCovariance) -> list[Parameter]:
    scales = (getattr(unwrap(leaf)[0], "scale", None) for leaf in leaves_of(kernel))
    return [scale for scale in scales if isinstance(scale, Parameter) and not scale.fixed]


def _carrier(factors: tuple[AbstractCovariance, ...]) -> int:
    """Which factor keeps its scale free: a sum, then one that the user started, then a slope."""

    def claim(position: int) -> tuple[int, bool, bool]:
        scales = _free_scales(factors[position])
        given = any(scale.value is not None or scale.prior is not None for scale in scales)
        return len(scales), given, any(scale.name == "sigma_slope" for scale in scales)

    return max(range(len(factors)), key=claim)


def _hold_scale(kernel: AbstractCovariance) -> AbstractCovariance:
    """With its first free scale held at the value given, or else at one."""
    if not _free_scales(kernel):
        return kernel
    if isinstance(kernel, On):
        return replace(kernel, kernel=_hold_scale(kernel.kernel))
    if isinstance(kernel, Sum | PairSum | Product):
        field = "factors" if isinstance(kernel, Product) else "terms"
        parts = list(getattr(kernel, field))
        first = next(k for k, part in enumerate(parts) if _free_scales(part))
        parts[first] = _hold_scale(parts[first])
        return replace(kernel, **{field: tuple(parts)})
    (scale,) = _free_scales(kernel)
    held = constant(1.0) if scale.value is None else replace(scale, fixed=True)
    return replace(kernel, scale=held)


def _initialize_terms(
    terms: tuple[AbstractCovariance, ...], data: DataSummary
) -> tuple[AbstractCovariance, ...]:
    """Terms on the same columns would start alike and stay alike, so their ranges are staggered."""

    def kind(term: AbstractCovariance) -> list[tuple[bool, tuple[str, ...]]]:
        leaves = map(unwrap, leaves_of(term))
        return sorted((isinstance(kernel, AbstractKernel), columns) for kernel, columns in leaves)

    kinds = [kind(term) for term in terms]
    started = []
    for position, term in enumerate(terms):
        count = kinds.count(kinds[position])
        rank = kinds[:position].count(kinds[position])
        stagger = _RANGE_SPAN ** (rank / (count - 1) - 0.5) if count > 1 else 1.0
        share = dataclasses.replace(
            data, spread=data.spread / math.sqrt(len(terms)), extent=data.extent * stagger
        )
        started.append(term.initialize(share))
    return tuple(started)


def _extent(rows: Row) -> float:
    return float(np.linalg.norm(np.ptp(np.asarray(rows.position), axis=0))) or 1.0
