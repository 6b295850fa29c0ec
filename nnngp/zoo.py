"""Ready-made models. Each only picks parts, so each is also an example of composing one.

All take the arguments of `Model` by keyword, except `conditional` and `two_stage`. With
`neighbors="informative"` the default `num_neighbors` is doubled.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, Unpack, cast, final

import numpy as np

from ._inputs.arrays import as_floats, named_columns
from ._parts.conditionals import Gaussian, StudentT
from ._parts.kernels import AbstractKernel, Exponential, Matern32
from ._parts.likelihoods import AbstractLikelihood, Bernoulli, NegativeBinomial, ZeroInflated
from ._parts.local import Local
from ._parts.low_rank import FIC
from ._parts.means import GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.neighbor_mixture import NeighborMixture
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import replace
from ._parts.spaces import AbstractSpace
from ._parts.variances import RoughnessVariance
from ._parts.warps import AbstractWarp, BoxCox, Logit

__all__ = ["adaptive", "local", "neural", "nngp", "nnmp", "nnngp", "positive", "suggest"]

Entry = TypeVar("Entry", bound=Callable[..., Any])

# Whole numbers are counts if a tenth of them are this small. Among larger ones, the steps between
# integers no longer matter, and a learned warp fits counts and measurements alike.
_SMALL_COUNT = 3


@final
class _Options(TypedDict, total=False):
    """The arguments that the entries share."""

    num_neighbors: int
    kernel: AbstractKernel | None
    space: AbstractSpace | None
    likelihood: AbstractLikelihood | None
    ordering: str
    latent: bool | None
    warp: AbstractWarp | None
    local: Local | None
    neighbors: str


def _entry(**defaults: Any) -> Callable[[Entry], Entry]:
    """Spell `**options` out at run time too, with the defaults of `Model` unless given here."""

    def decorate(function: Entry) -> Entry:
        model, own = inspect.signature(Model.__init__).parameters, inspect.signature(function)
        shared = [
            model[name].replace(default=defaults.get(name, model[name].default), annotation=kind)
            for name, kind in _Options.__annotations__.items()
        ]
        signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *shared])

        @functools.wraps(function)
        def entry(*args: Any, **options: Any) -> Any:
            bound = signature.bind(*args, **options)
            bound.apply_defaults()
            if options.get("neighbors") == "informative" and "num_neighbors" not in options:
                bound.arguments["num_neighbors"] *= 2  # Each line around a site needs several.
            return function(*bound.args, **bound.kwargs)

        cast(Any, entry).__signature__ = signature
        return cast(Entry, entry)

    return decorate


def _build(options: _Options, **parts: Any) -> Model:
    """The parts stand in for the options that are `None`."""
    parts.update((name, value) for name, value in options.items() if value is not None)
    return Model(**parts)


def _two_scales() -> AbstractKernel:
    return Matern32() + Exponential()


@_entry()
def nngp(**options: Unpack[_Options]) -> Model:
    """The nearest-neighbor Gaussian process: kriging, by default with Matérn 3/2.

    Under `NegativeBinomial` the default is the two-scale kernel of `adaptive`: a smooth kernel
    leaves the field's rough part to the dispersion, where it predicts nothing.
    """
    likelihood = options["likelihood"]
    base = likelihood.base if isinstance(likelihood, ZeroInflated) else likelihood
    kernel = _two_scales() if isinstance(base, NegativeBinomial) else None
    return _build(options, kernel=kernel, conditional=Gaussian(LinearMean()))


@_entry()
def nnngp(*, relevance: bool = False, **options: Unpack[_Options]) -> Model:
    """The paper's model: Matérn 3/2, and a GP residual mean under FIC with 50 points.

    With `relevance=True` the residual also learns a length for each neighbor's rank.
    """
    return _build(options, conditional=Gaussian(GPResidualMean(FIC(50), relevance=relevance)))


@_entry()
def nnmp(**options: Unpack[_Options]) -> Model:
    """The Gaussian nearest-neighbor mixture process. Its σ and φ are the exponential kernel's."""
    return _build(options, kernel=Exponential(), conditional=NeighborMixture())


_ADAPTIVE: dict[str, Any] = {"num_neighbors": 15, "latent": None}


@_entry(**_ADAPTIVE)
def adaptive(**options: Unpack[_Options]) -> Model:
    """Student-t conditionals, a variance that follows local roughness, and a two-scale kernel.

    By default it is in the response form, unless the likelihood needs a latent field. The
    response form is fitted in two stages. Its neighbors' values carry noise, so it takes more
    of them than a latent model does.
    """
    latent = options["latent"]
    latent = not getattr(options["likelihood"], "is_additive", True) if latent is None else latent
    kernel, conditional = _two_scales(), StudentT(LinearMean(), RoughnessVariance())
    return _build(
        options, kernel=kernel, conditional=conditional, latent=latent, two_stage=not latent
    )


@_entry(**_ADAPTIVE)
def neural(**options: Unpack[_Options]) -> Model:
    """`adaptive`, with graph networks that correct its mean and its scale."""
    return replace(adaptive(**options), conditional=StudentT(NetworkMean(), NetworkVariance()))


@_entry(**_ADAPTIVE)
def positive(**options: Unpack[_Options]) -> Model:
    """`adaptive` under a learned Box–Cox warp, for responses that cannot be negative.

    Zeros are a point mass.
    """
    options["warp"] = BoxCox() if options["warp"] is None else options["warp"]
    return adaptive(**options)


@_entry(**_ADAPTIVE)
def local(**options: Unpack[_Options]) -> Model:
    """`adaptive`, with a scale, a range and a direction that vary smoothly across the map."""
    options["local"] = Local() if options["local"] is None else options["local"]
    return adaptive(**options)


def suggest(y: Any, **options: Unpack[_Options]) -> Any:
    """A sound model for the support of `y`, or for a frame a dictionary of them. Print it to see.

    | The values | The model |
    |---|---|
    | 0 and 1 | `nngp(likelihood=Bernoulli())`, with a two-scale kernel |
    | Whole numbers, a tenth or more of them from 0 to 3 | `nngp(likelihood=NegativeBinomial())` |
    | From 0 to 1 | `adaptive(warp=Logit())` |
    | Not negative | `positive()` |
    | Any others | `local()` |

    Args:
        y: The response. Missing values are ignored.
        options: For the entry that is chosen.
    """
    if (columns := named_columns(y, "y")) is not None and len(columns) > 1:
        return {name: suggest(column, **options) for name, column in columns.items()}
    values = as_floats(next(iter(columns.values())) if columns else y, "y")
    values = values[~np.isnan(values)]
    if not len(values):
        raise ValueError("`y` has no values. Pass the response that you will fit.")
    given: dict[str, Any] = dict(options)
    if values.min() < 0:
        return local(**given)
    if (values == np.floor(values)).all() and np.quantile(values, 0.1) <= _SMALL_COUNT:
        likelihood = Bernoulli() if values.max() <= 1 else NegativeBinomial()
        return nngp(**dict[str, Any](likelihood=likelihood, kernel=_two_scales()) | given)
    if values.max() <= 1:
        given.setdefault("warp", Logit())
    return positive(**given)
