"""Parameters, and the base class of everything that holds them."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from wadler_lindig import TextDoc

from .._inputs.arrays import as_floats
from .._runtime.aliases import Numbers
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .modules import Held
from .row import Row

if TYPE_CHECKING:
    from flowjax.distributions import AbstractDistribution as Distribution

T = TypeVar("T")


@final
class Parameter(eqx.Module):
    """A number or array in the caller's units, which a fit estimates unless it is fixed.

    Args:
        value: The starting value; `None` starts from the data.
        fixed: Hold the value.
        prior: A log density of the value: a function written with JAX, or a FlowJAX
            distribution. `None` gives the weak default.
        lower: A bound that the fit keeps the value above.
        upper: A bound that the fit keeps the value below.
        name: Its name in summaries, by default that of its field. `""` hides it.
    """

    value: Any
    fixed: bool = eqx.field(static=True)
    prior: Callable | None = eqx.field(static=True)
    lower: float | None = eqx.field(static=True)
    upper: float | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        value: Numbers | None = None,
        *,
        fixed: bool = False,
        prior: "Callable | Distribution | None" = None,
        lower: float | None = None,
        upper: float | None = None,
        name: str | None = None,
    ) -> None:
        self.value = value if value is None or is_traced(value) else as_floats(value, "value")
        if prior is not None and hasattr(prior, "log_prob"):
            self.prior = lambda x: prior.log_prob(x)  # A static field must be hashable.
        elif prior is None or callable(prior):
            self.prior = prior
        else:
            raise TypeError(f"`prior` is {prior!r}. Pass a function that returns a log density.")
        self.fixed = fixed
        self.lower = lower
        self.upper = upper
        self.name = name
        if self.value is None or is_traced(value):
            return
        low = -np.inf if lower is None else lower
        high = np.inf if upper is None else upper
        inside = (low < self.value) & (self.value < high)
        if not np.all(inside | (fixed & ((self.value == low) | (self.value == high)))):
            raise ValueError(
                f"`{name or 'value'}` is {value}, which is out of bounds. "
                f"Pass a number strictly between {low} and {high}."
            )

    def __pdoc__(self, **options: Any) -> Any:
        """Equinox's hook for printing: one short line, so that a model's choices stand out."""
        value = (
            np.array2string(self.value, precision=4, threshold=6)
            if isinstance(self.value, np.ndarray) and self.value.ndim < 2
            else "..."
        )
        prior = "" if self.prior is None else "prior=..."
        given = ", ".join(filter(None, ["" if self.value is None else value, prior]))
        return TextDoc(f"{'fixed' if self.fixed else 'Parameter'}({given})")

    def start_at(self, value: ArrayLike) -> Self:
        """This parameter, with `value` as its start unless it has one."""
        if self.value is not None:
            return self
        start = np.asarray(value, float)
        low = -np.inf if self.lower is None else self.lower
        high = np.inf if self.upper is None else self.upper
        if np.any((start <= low) | (start >= high)):  # The caller's bounds exclude our guess.
            if np.isfinite(high - low):
                inside = (low + high) / 2
            elif self.upper is None:
                inside = low + (abs(low) or 1)
            else:
                inside = high - (abs(high) or 1)
            start = np.full_like(start, inside)
        return replace(self, value=start)


#: A `Parameter`; a number, as its starting value; or `None`, to start from the data.
ParameterLike: TypeAlias = Parameter | Numbers | None


def fixed(value: Numbers | eqx.Module) -> Any:
    """A `Parameter` that the fit holds at `value`; or a module that it holds as it is.

    A held module, such as a pretrained layer or the conditional of an earlier fit, is used just as
    before.

    Example:
        >>> import equinox as eqx
        >>> layer = nnngp.fixed(eqx.nn.Linear(3, 1, key=key))
        >>> layer(jnp.ones(3)).shape
        (1,)
    """
    if not isinstance(value, eqx.Module):
        return Parameter(value, fixed=True)
    if isinstance(value, Parameter):
        return replace(value, fixed=True)
    if not isinstance(value, AbstractPart):
        return value if isinstance(value, Held) else Held(value)

    def hold(node: Any) -> Any:
        if eqx.is_inexact_array(node):
            raise TypeError(
                f"`value` is a {type(value).__name__} with a bare array among its fields, which "
                "cannot be marked as held. Keep the array in a `Parameter`."
            )
        return fixed(node) if isinstance(node, eqx.Module) else node

    # A part must stay of its own class, so its fields are held one by one.
    fields = jax.tree.map(hold, fields_of(value), is_leaf=lambda x: isinstance(x, eqx.Module))
    return replace(value, **fields)


def constant(value: Numbers | None = None) -> Parameter:
    """An array that is neither estimated nor reported."""
    return Parameter(value, fixed=True, name="")


def as_parameter(
    given: ParameterLike,
    name: str,
    lower: float | None = None,
    upper: float | None = None,
    ndim: int = 0,
) -> Parameter:
    """A constructor's argument as a parameter, within both its own bounds and these."""
    if not isinstance(given, Parameter):
        given = replace(Parameter(), value=given)
    if given.value is not None and not is_traced(given.value):
        shape = as_floats(given.value, name).shape
        if len(shape) != ndim:
            wanted = f"an array with {ndim} axes" if ndim else "one number"
            raise ValueError(f"`{name}` has shape {shape}. Pass {wanted}.")
    return Parameter(
        given.value,
        fixed=given.fixed,
        prior=given.prior,
        lower=max((b for b in (lower, given.lower) if b is not None), default=None),
        upper=min((b for b in (upper, given.upper) if b is not None), default=None),
        name=given.name or name,
    )


@final
@dataclasses.dataclass(frozen=True)
class DataSummary:
    """What a part may use to choose its starting values, all in the caller's units.

    Attributes:
        spread: The standard deviation of the field, after the regression.
        innovation: The typical difference between a site's value and its nearest neighbor's.
        center: The center of the sites.
        extent: The diagonal of their bounding box.
        spacing: The typical distance from a site to its nearest earlier one.
        distances: For a sample of sites, the distances to their neighbors.
        values: For the same sites, a rough estimate of the field at their neighbors.
        level: The mean of the signal.
        scatter: The standard deviation among rows at one site; zero if there are no replicates.
        reach: The farthest that a site with all of its neighbors lies from the nearest.
        rows: Under a kernel over named columns, a sample of the rows, as in `data.rows["date"]`.
        covariates: For a sample of the sites, their `site.covariates`.
        indicators: Where the response is a class, those of the same sites.
        shares_sites: Whether there are several realizations, mostly at the same sites.
        nugget: The semivariogram among neighbors, carried on in a line to a distance of zero.
        weights: Beside `indicators`, how much each site counts: less than one where sites crowd.
    """

    spread: float
    innovation: float
    center: Float[np.ndarray, " axes"]
    extent: float
    spacing: float
    distances: Float[np.ndarray, "sample neighbors"]
    values: Float[np.ndarray, "sample neighbors"]
    level: float = 0.0
    scatter: float = 0.0
    reach: float = np.inf
    rows: Row | None = None
    covariates: Float[np.ndarray, "some terms"] | None = None
    indicators: Float[np.ndarray, "some classes"] | None = None
    shares_sites: bool = False
    nugget: float = 0.0
    weights: Float[np.ndarray, " some"] | None = None


class AbstractPart(eqx.Module):
    """Anything a model is composed of.

    A fit estimates its `Parameter` fields and its floating-point arrays. Equinox layers among
    them are trained on minibatches, and stopped early. Python numbers are constants.
    """

    def initialize(self, data: DataSummary) -> Self:
        """A copy with a starting value for every parameter. By default, asks the parts within."""
        return replace(
            self,
            **{
                name: value.initialize(data)
                for name, value in fields_of(self).items()
                if isinstance(value, AbstractPart)
            },
        )

    def estimates(self) -> dict[str, Any]:
        """The values to report in a summary, by name."""
        found: list[tuple[str, Any]] = []
        for name, value in fields_of(self).items():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, AbstractPart):
                    found += item.estimates().items()
                elif isinstance(item, Parameter) and item.name != "":
                    found.append((item.name or name, item.value))
                elif eqx.is_inexact_array(item):
                    found.append((name, item))
        return numbered(found)


def numbered(found: list[tuple[str, Any]]) -> dict[str, Any]:
    """By name. Where several values share one, it is followed by `_1`, `_2` and so on."""
    totals = Counter(name for name, _ in found)
    seen = Counter[str]()
    named = {}
    for name, value in found:
        seen[name] += 1
        named[f"{name}_{seen[name]}" if totals[name] > 1 else name] = value
    return named


def fields_of(part: eqx.Module) -> dict[str, Any]:
    return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}


def start(part: T, **values: Any) -> T:
    """`part`, with these starts for those of the named parameters that have none."""
    return replace(part, **{k: getattr(part, k).start_at(value) for k, value in values.items()})
