"""Monotone maps of the response."""

import abc
import math
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.errors import check_instance
from .._runtime.records import replace
from .._runtime.shapes import Column, Scalar
from .packing import has_all_values
from .parameters import AbstractPart, Parameter, ParameterLike, as_parameter, constant


class AbstractWarp(AbstractPart):
    """An increasing map `z = g(y)`. The model describes `z`; every output is in the units of `y`.

    Write `__call__` and `inverse` for one value. The slope comes from JAX. Write `adapt` to start
    parameters from the response.

    Attributes:
        support: The least and greatest `y`. Where `g` is finite at an end, responses may lie on
            it, and all `z` beyond it are a point mass there.
        is_logarithm: A trait: it is `log y`, so an offset multiplies the response.

    Example:
        >>> class Asinh(nnngp.AbstractWarp):
        ...     def __call__(self, y):
        ...         return jnp.arcsinh(y)
        ...
        ...     def inverse(self, z):
        ...         return jnp.sinh(z)
        >>> nnngp.testing.check(Asinh())
    """

    is_logarithm: ClassVar[bool] = False

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @abc.abstractmethod
    def __call__(self, y: Scalar) -> Scalar:
        """The warped value."""

    @abc.abstractmethod
    def inverse(self, z: Scalar) -> Scalar:
        """The `y` that is warped to `z`."""

    def adapt(self, y: Column) -> Self:
        """A copy with starting values that suit these responses, all within the support."""
        return self

    def opened(self, below: Float[np.ndarray, " low"], above: Float[np.ndarray, " high"]) -> Self:
        """A copy for rows that are censored at these limits. Few warps need to change."""
        return self


def with_default_starts(warp: AbstractWarp) -> AbstractWarp:
    """A copy with every parameter set, for use where there are no data."""
    if has_all_values(warp):
        return warp
    low, high = warp.support
    low = low if low > -math.inf else min(high, 2.0) - 4
    high = high if high < math.inf else low + 4
    return warp.adapt(np.linspace(low, high, 22)[1:-1])


@final
class Log(AbstractWarp):
    """`log y`, for a response that is strictly positive."""

    support: ClassVar[tuple[float, float]] = (0.0, math.inf)
    is_logarithm: ClassVar[bool] = True

    def __call__(self, y: Scalar) -> Scalar:
        return jnp.log(y)

    def inverse(self, z: Scalar) -> Scalar:
        return jnp.exp(z)


@final
class BoxCox(AbstractWarp):
    """`(x^power − 1) / power` of `x = (y + shift) / unit`, with zeros as a point mass.

    The unit is the geometric mean of the positive responses. Where the shift is learned, the warp
    is rescaled to keep the value and the slope at the unit that it has without one. Otherwise every
    variance would have to follow the shift and the power, along a narrow ridge.

    Args:
        power: Between −2 and 2. Zero is the logarithm, and one leaves the shape as it is. Its
            default prior favors those from 0 to 1/2.
        shift: Not negative, in the units of `y`. By default it is learned if there are zeros,
            and is otherwise zero.
    """

    power: Parameter
    shift: Parameter
    unit: Parameter
    anchor: Parameter  # The shift at which the warp is not rescaled.
    support: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def __init__(self, power: ParameterLike = None, shift: ParameterLike = None) -> None:
        self.power = as_parameter(power, "warp_power", lower=-2.0, upper=2.0)
        self.shift = as_parameter(shift, "warp_shift", lower=0.0)
        self.unit = constant(1.0)
        self.anchor = constant(0.0 if self.shift.value is None else self.shift.value)

    def __call__(self, y: Scalar) -> Scalar:
        power = self._power()
        stretch = self._stretch()
        x = (y + self.shift.value) / (stretch * self.unit.value)
        inside = jnp.expm1(power * jnp.log(jnp.where(x > 0, x, 1.0))) / power
        return stretch * jnp.where(x > 0, inside, jnp.where(power > 1e-6, -1 / power, -jnp.inf))

    def inverse(self, z: Scalar) -> Scalar:
        power = self._power()
        stretch = self._stretch()
        x = jnp.exp(jnp.log1p(power * z / stretch) / power)
        return stretch * self.unit.value * x - self.shift.value

    def adapt(self, y: Column) -> Self:
        unit = np.exp(np.log(y[y > 0]).mean())
        shift = _margin(self.shift, "warp_shift", unit / 4, (y == 0).any())
        power = replace(self.power.start_at(0.25), prior=self.power.prior or _usual_powers)
        anchor = self.anchor if shift.fixed else constant(0.0)
        return replace(self, power=power, shift=shift, unit=constant(unit), anchor=anchor)

    def _stretch(self) -> Scalar:
        return (self.unit.value + self.shift.value) / (self.unit.value + self.anchor.value)

    def _power(self) -> Scalar:
        return self.power.value + jnp.where(jnp.abs(self.power.value) < 1e-9, 2e-9, 0.0)


@final
class Logit(AbstractWarp):
    """`log((x + margin) / (1 − x + margin))` of `x = y / whole`. Both ends are point masses.

    Args:
        margin: Not negative. By default it is learned if a value lies on an end, and is otherwise
            zero.
        whole: One for proportions, and 100 for percent.
    """

    margin: Parameter
    whole: float = eqx.field(static=True)

    def __init__(self, margin: ParameterLike = None, *, whole: float = 1.0) -> None:
        if not 0 < whole < math.inf:
            raise ValueError(f"`whole` is {whole!r}. Pass a positive number, such as 100.")
        self.margin = as_parameter(margin, "warp_margin", lower=0.0)
        self.whole = float(whole)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, self.whole

    def __call__(self, y: Scalar) -> Scalar:
        share = y / self.whole
        return jnp.log(share + self.margin.value) - jnp.log(1 - share + self.margin.value)

    def inverse(self, z: Scalar) -> Scalar:
        return self.whole * ((1 + 2 * self.margin.value) * jax.nn.sigmoid(z) - self.margin.value)

    def adapt(self, y: Column) -> Self:
        on_ends = np.isin(y, self.support).any()
        return replace(self, margin=_margin(self.margin, "warp_margin", 0.1, on_ends))


@final
class Clipped(AbstractWarp):
    """For values that pile up on a floor or a ceiling, as those of a saturated sensor do.

    Each bound is a point mass, and no prediction passes it. If you want the values beyond, mark
    those rows with `below=` or `above=`, which lifts the bound.

    Args:
        low: The floor.
        high: The ceiling.
        warp: That of the values between; by default they stay as they are.

    Example:
        >>> model = nnngp.zoo.adaptive(warp=nnngp.Clipped(high=255, warp=nnngp.BoxCox()))
    """

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    warp: AbstractWarp | None

    def __init__(
        self, low: float = -math.inf, high: float = math.inf, warp: AbstractWarp | None = None
    ) -> None:
        if warp is not None:
            least, most = check_instance("warp", warp, AbstractWarp, "nnngp.BoxCox()").support
            low, high = max(low, least), min(high, most)
        if not low < high:
            raise ValueError(f"`low` is {low!r} and `high` {high!r}. Pass a `low` below `high`.")
        self.low, self.high, self.warp = float(low), float(high), warp

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def __call__(self, y: Scalar) -> Scalar:
        return y if self.warp is None else self.warp(y)

    def inverse(self, z: Scalar) -> Scalar:
        return z if self.warp is None else self.warp.inverse(z)

    def adapt(self, y: Column) -> Self:
        return self if self.warp is None else replace(self, warp=self.warp.adapt(y))

    def opened(self, below: Float[np.ndarray, " low"], above: Float[np.ndarray, " high"]) -> Self:
        """Rows that are marked as lying beyond a bound show that it is only a detection limit."""
        low = -math.inf if self.low in below else self.low
        return type(self)(low, math.inf if self.high in above else self.high, self.warp)


def _usual_powers(power: Scalar) -> Scalar:
    """Student's t with 3 degrees of freedom, mostly between the logarithm and the square root.

    Few data leave the power loose, and one that strays below zero blows up the upper tail.
    """
    return -2 * jnp.log1p((8 * (power - 0.25)) ** 2 / 3)


def _margin(given: Parameter, name: str, guess: float, needed: np.bool_) -> Parameter:
    """What keeps a warp finite at an end of its support, unless the caller has set it."""
    if given.name == "":  # The zero that an earlier fit chose.
        given = as_parameter(None, name, lower=0.0)
    return given.start_at(guess) if needed or given.value is not None else constant(0.0)
