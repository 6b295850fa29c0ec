"""The ready-made models of `zoo`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, Unpack, cast, final

from .._parts.classes import ClassVotes
from .._parts.conditionals import Gaussian, StudentT
from .._parts.covariance import AbstractCovariance
from .._parts.kernels import Exponential, Matern32
from .._parts.learned import AbstractNetwork, Learned
from .._parts.likelihoods import (
    AbstractLikelihood,
    Direct,
)
from .._parts.local import Local
from .._parts.low_rank import FIC
from .._parts.means import GPResidualMean, LinearMean
from .._parts.model import Model
from .._parts.neighbor_mixture import NeighborMixture
from .._parts.networks import NetworkMean, NetworkVariance
from .._parts.parameters import Parameter, constant
from .._parts.spaces import AbstractSpace
from .._parts.trends import AbstractTrend
from .._parts.variances import RoughnessVariance
from .._parts.warps import AbstractWarp, BoxCox
from .._process.roles import space_time_kernel
from .._runtime.records import replace

Entry = TypeVar("Entry", bound=Callable[..., Any])


@final
class Options(TypedDict, total=False):
    """The arguments that the entries share."""

    num_neighbors: int
    kernel: AbstractCovariance | None
    space: AbstractSpace | None
    likelihood: AbstractLikelihood | None
    ordering: str
    latent: bool | None
    warp: AbstractWarp | None
    local: Local | None
    neighbors: str
    trend: AbstractTrend | None


def _entry(**defaults: Any) -> Callable[[Entry], Entry]:
    """Spell `**options` out at run time too, with the defaults of `Model` unless given here."""

    def decorate(function: Entry) -> Entry:
        model = inspect.signature(Model.__init__).parameters
        own = inspect.signature(function)
        shared = [
            model[name].replace(default=defaults.get(name, model[name].default), annotation=kind)
            for name, kind in Options.__annotations__.items()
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


def _build(options: Options, **parts: Any) -> Model:
    """The parts stand in for the options that are `None`."""
    parts.update((name, value) for name, value in options.items() if value is not None)
    return Model(**parts)


def two_scales() -> AbstractCovariance:
    return Matern32() + Exponential()


@_entry()
def nngp(**options: Unpack[Options]) -> Model:
    """The nearest-neighbor Gaussian process: kriging, by default with Matérn 3/2.

    Under `NegativeBinomial` the default is the two-scale kernel of `adaptive`: a smooth kernel
    leaves the field's rough part to the dispersion, where it predicts nothing.
    """
    likelihood = options["likelihood"]
    kernel = two_scales() if getattr(likelihood, "is_overdispersed", False) else None
    return _build(options, kernel=kernel, conditional=Gaussian(LinearMean()))


@_entry()
def nnngp(*, relevance: bool = False, **options: Unpack[Options]) -> Model:
    """The paper's GP residual mean under FIC with 50 points, on the kernel of `adaptive`.

    For the paper's exact model, pass `kernel=Matern32()`. On rough fields its map is worse than
    kriging's, since the residual's own variance then takes the place of the nugget.

    With `relevance=True` the residual also learns a length for each neighbor's rank.
    """
    conditional = Gaussian(GPResidualMean(FIC(50), relevance=relevance))
    return _build(options, kernel=two_scales(), conditional=conditional)


@_entry()
def nnmp(**options: Unpack[Options]) -> Model:
    """The Gaussian nearest-neighbor mixture process. Its σ and φ are the exponential kernel's."""
    return _build(options, kernel=Exponential(), conditional=NeighborMixture())


_ADAPTIVE: dict[str, Any] = {"num_neighbors": 15, "latent": None}


@_entry(**_ADAPTIVE)
def adaptive(**options: Unpack[Options]) -> Model:
    """Student-t conditionals, a variance that follows local roughness, and a two-scale kernel.

    By default it is in the response form, unless the likelihood needs a latent field. The
    response form is fitted in two stages. Its neighbors' values carry noise, so it takes more
    of them than a latent model does.
    """
    latent = options["latent"]
    latent = not getattr(options["likelihood"], "is_additive", True) if latent is None else latent
    kernel = two_scales()
    conditional = StudentT(LinearMean(), RoughnessVariance())
    return _build(
        options, kernel=kernel, conditional=conditional, latent=latent, two_stage=not latent
    )


@_entry(**_ADAPTIVE)
def neural(**options: Unpack[Options]) -> Model:
    """`adaptive`, with graph networks that correct its mean and its scale."""
    return replace(adaptive(**options), conditional=StudentT(NetworkMean(), NetworkVariance()))


@_entry(**_ADAPTIVE)
def positive(**options: Unpack[Options]) -> Model:
    """`adaptive` under a learned Box–Cox warp, for responses that cannot be negative.

    Zeros are a point mass.
    """
    options["warp"] = BoxCox() if options["warp"] is None else options["warp"]
    return adaptive(**options)


@_entry(**_ADAPTIVE)
def local(**options: Unpack[Options]) -> Model:
    """`adaptive`, with a scale, a range and a direction that vary smoothly across the map."""
    options["local"] = Local() if options["local"] is None else options["local"]
    return adaptive(**options)


@_entry(num_neighbors=25, latent=None)
def space_time(**options: Unpack[Options]) -> Model:
    """`adaptive` for stations in time. Time is the column of dates, or else the last coordinate.

    The kernel sums five terms: two fields that move in space and time, a drift and a bias for each
    station, and a field that does not change. A term that the data do not need fades out.
    """
    options["kernel"] = space_time_kernel() if options["kernel"] is None else options["kernel"]
    return adaptive(**options)


@_entry(num_neighbors=24, latent=False)
def learned(*, network: AbstractNetwork | None = None, **options: Unpack[Options]) -> Model:
    """A conditional that a network learns from an ensemble or a training image.

    It takes numbers or labels; for integer codes of classes, pass `likelihood=Direct()`. Fit it to
    the examples, and then `condition` on the samples. Where realizations share their sites it also
    learns each site's mean and spread. With little to learn from, it stays kriging.
    """
    is_plain = not options["latent"] and options["warp"] is None
    return _build(options, kernel=two_scales(), conditional=Learned(network), climatology=is_plain)


@_entry(num_neighbors=20, latent=False)
def classes(**options: Unpack[Options]) -> Model:
    """For labels: indicator kriging, the neighbors' votes and the covariates, weighed together.

    It takes text, categoricals, integer codes and rasters of classes.
    """
    likelihood = Direct(nugget=Parameter())
    kernel = Exponential(scale=constant(1.0))
    return _build(options, kernel=kernel, conditional=ClassVotes(), likelihood=likelihood)
