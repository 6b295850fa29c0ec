"""Ready-made models. Each only picks parts, so each is also an example of composing one.

All take the arguments of `Model` by keyword, but for `conditional`, `two_stage` and
`climatology`. With `neighbors="informative"` the default `num_neighbors` is doubled.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, Unpack, cast, final

import numpy as np

from ._fits.responses import for_response
from ._fits.suggestions import is_clearly_better, lie_in_strings, suggest_trend
from ._inputs.arrays import as_floats, named_columns
from ._inputs.dates import NUMBERS
from ._inputs.rasters import as_raster
from ._inputs.responses import holds_classes
from ._inputs.table import read_training
from ._parts.classes import ClassVotes
from ._parts.conditionals import Gaussian, StudentT
from ._parts.covariance import AbstractCovariance, AbstractPairKernel
from ._parts.kernels import Exponential, Matern32
from ._parts.learned import AbstractNetwork, Learned
from ._parts.likelihoods import (
    AbstractLikelihood,
    Bernoulli,
    Binomial,
    Direct,
    Gamma,
    NegativeBinomial,
    Poisson,
    Tweedie,
)
from ._parts.local import Local
from ._parts.low_rank import FIC
from ._parts.means import GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.neighbor_mixture import NeighborMixture
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import Parameter, constant
from ._parts.spaces import AbstractSpace, Anisotropic
from ._parts.trends import AbstractTrend
from ._parts.variances import RoughnessVariance
from ._parts.warps import AbstractWarp, BoxCox, Logit
from ._polygons.reading import has_polygons
from ._process.roles import space_time_kernel
from ._runtime.aliases import Coordinates, Covariates, Values
from ._runtime.errors import DataWarning
from ._runtime.records import replace

__all__ = [
    "adaptive",
    "classes",
    "learned",
    "local",
    "neural",
    "nngp",
    "nnmp",
    "nnngp",
    "positive",
    "space_time",
    "suggest",
]

Entry = TypeVar("Entry", bound=Callable[..., Any])

# Whole numbers are counts if a tenth of them are this small. Among larger ones, the steps between
# integers no longer matter, and a learned warp fits counts and measurements alike.
_SMALL_COUNT = 3


@final
class _Options(TypedDict, total=False):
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


def _two_scales() -> AbstractCovariance:
    return Matern32() + Exponential()


@_entry()
def nngp(**options: Unpack[_Options]) -> Model:
    """The nearest-neighbor Gaussian process: kriging, by default with Matérn 3/2.

    Under `NegativeBinomial` the default is the two-scale kernel of `adaptive`: a smooth kernel
    leaves the field's rough part to the dispersion, where it predicts nothing.
    """
    likelihood = options["likelihood"]
    kernel = _two_scales() if getattr(likelihood, "is_overdispersed", False) else None
    return _build(options, kernel=kernel, conditional=Gaussian(LinearMean()))


@_entry()
def nnngp(*, relevance: bool = False, **options: Unpack[_Options]) -> Model:
    """The paper's GP residual mean under FIC with 50 points, on the kernel of `adaptive`.

    For the paper's exact model, pass `kernel=Matern32()`. On rough fields its map is worse than
    kriging's, since the residual's own variance then takes the place of the nugget.

    With `relevance=True` the residual also learns a length for each neighbor's rank.
    """
    conditional = Gaussian(GPResidualMean(FIC(50), relevance=relevance))
    return _build(options, kernel=_two_scales(), conditional=conditional)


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
    kernel = _two_scales()
    conditional = StudentT(LinearMean(), RoughnessVariance())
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


@_entry(num_neighbors=25, latent=None)
def space_time(**options: Unpack[_Options]) -> Model:
    """`adaptive` for stations in time. Time is the column of dates, or else the last coordinate.

    The kernel sums five terms: two fields that move in space and time, a drift and a bias for each
    station, and a field that does not change. A term that the data do not need fades out.
    """
    options["kernel"] = space_time_kernel() if options["kernel"] is None else options["kernel"]
    return adaptive(**options)


@_entry(num_neighbors=24, latent=False)
def learned(*, network: AbstractNetwork | None = None, **options: Unpack[_Options]) -> Model:
    """A conditional that a network learns from an ensemble or a training image.

    It takes numbers or labels; for integer codes of classes, pass `likelihood=Direct()`. Fit it to
    the examples, and then `condition` on the samples. Where realizations share their sites it also
    learns each site's mean and spread. With little to learn from, it stays kriging.
    """
    is_plain = not options["latent"] and options["warp"] is None
    return _build(options, kernel=_two_scales(), conditional=Learned(network), climatology=is_plain)


@_entry(num_neighbors=20, latent=False)
def classes(**options: Unpack[_Options]) -> Model:
    """For labels: indicator kriging, the neighbors' votes and the covariates, weighed together.

    It takes text, categoricals, integer codes and rasters of classes.
    """
    likelihood = Direct(nugget=Parameter())
    kernel = Exponential(scale=constant(1.0))
    return _build(options, kernel=kernel, conditional=ClassVotes(), likelihood=likelihood)


def suggest(
    y: Values,
    *,
    coords: Coordinates | None = None,
    covariates: Covariates | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    **options: Unpack[_Options],
) -> Model | Any:
    """A sound model for your data, or a dictionary of them for a frame `y`. Print it to see it.

    | The values of `y` | The model |
    |---|---|
    | Labels: text, a categorical, a raster of classes | `classes()` |
    | 0 and 1 | `nngp(likelihood=Bernoulli())`, with a two-scale kernel |
    | Whole numbers, a tenth or more of them from 0 to 3 | `nngp(likelihood=NegativeBinomial())` |
    | From 0 to 1 | `adaptive(warp=Logit())` |
    | Not negative | `positive()` |
    | Any others | `local()` |

    | Also given | The change |
    |---|---|
    | `trials` | `nngp(likelihood=Binomial())` |
    | `offset`, with `y` not negative | A log link: `NegativeBinomial`, `Tweedie` or `Gamma` |
    | Covariates | `RidgeTrend`, `SmoothTrend`, `GroupTrend` and `GPTrend`, as they suit |
    | Polygons | `nngp()`, with a log link for counts, and no warp or flexible trend |
    | Dates | `space_time()`, with a `SeasonalTrend` if they span over a year and a half |
    | A third axis, such as depth | `space=Anisotropic(rotate=False)`, so it has its own range |
    | Samples in strings, as in drill holes | `neighbors="informative"` |
    | Neither covariates nor dates | `Local` stays only if it wins a trial fit on held-out rows |

    Args:
        y: The response. Missing values are ignored.
        coords: As for `fit`.
        covariates: As for `fit`.
        offset: As for `fit`, where you must pass it again. It is taken for a log effort.
        trials: Likewise.
        options: For the entry that is chosen. They overrule the choices above.

    Example:
        >>> model = nnngp.zoo.suggest(np.exp(y), coords=coords, covariates={"depth": y**2})
        >>> [type(term).__name__ for term in model.trend.terms], type(model.warp).__name__
        (['RidgeTrend', 'SmoothTrend'], 'BoxCox')
    """
    if (columns := named_columns(y, "y")) is not None and len(columns) > 1:
        return {
            name: suggest(
                column,
                coords=coords,
                covariates=covariates,
                offset=for_response(offset, "offset", name, list(columns)),
                trials=for_response(trials, "trials", name, list(columns)),
                **options,
            )
            for name, column in columns.items()
        }
    lone = next(iter(columns.values())) if columns else y
    if _is_of_classes(lone):
        return classes(**options)
    if has_polygons(coords):
        values = as_floats(lone, "y")
        is_count = np.nanmin(values) >= 0 and not np.nansum(values % 1)
        return nngp(
            **cast(Any, {"likelihood": Poisson()} if is_count else {"latent": False}) | options
        )
    if coords is None and covariates is None:
        entry, choices = _by_support(as_floats(lone, "y"), offset is not None, trials is not None)
        return entry(**choices | options)

    sites = np.arange(len(as_floats(lone, "y"))) if coords is None else coords
    unused: dict[str, Any] = dict.fromkeys(("offset", "trials", "below", "above", "error_sd"))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit will say it.
        schema, rows = read_training(sites, lone, covariates, **unused)
    entry, choices = _by_support(rows.y, offset is not None, trials is not None)
    choices["trend"] = suggest_trend(schema, rows)
    is_spherical = schema.training_sites(rows).is_on_sphere()
    if len(schema.kinds) > 1 and set(schema.kinds) != {NUMBERS}:
        choices.pop("kernel", None)
        if entry is positive:
            choices.setdefault("warp", BoxCox())
        choices |= options
        return space_time(**choices)
    if len(schema.kinds) > 2 and not is_spherical:
        choices["space"] = Anisotropic(rotate=False)
    if lie_in_strings(rows.coords[rows.usable]):
        choices["neighbors"] = "informative"
    choices |= options
    if entry is local and "local" not in options:
        # A trend with features leaves too little of the field for its parameters to vary.
        is_tried = coords is not None and not schema.design.columns and choices["trend"] is None
        if (
            not is_tried
            or isinstance(choices.get("kernel"), AbstractPairKernel)
            or not is_clearly_better(local(**choices), adaptive(**choices), schema, rows)
        ):
            entry = adaptive
    return entry(**choices)


def _is_of_classes(y: Any) -> bool:
    if (raster := as_raster(y)) is not None:
        return any("flag_values" in layer.attrs for layer in raster.layers().values())
    return holds_classes(y)


def _by_support(
    values: np.ndarray, has_offset: bool, has_trials: bool
) -> tuple[Callable[..., Model], dict[str, Any]]:
    """The entry that suits these values, and its options."""
    values = values[~np.isnan(values)]
    if not len(values):
        raise ValueError("`y` has no values. Pass the response that you will fit.")
    if values.min() < 0:
        return local, {}
    is_whole = (values == np.floor(values)).all()
    likelihood: AbstractLikelihood
    if has_trials:
        likelihood = Binomial()
    elif is_whole and (has_offset or np.quantile(values, 0.1) <= _SMALL_COUNT):
        likelihood = Bernoulli() if values.max() <= 1 else NegativeBinomial()
    elif has_offset:  # Only under a log link does a log effort multiply the mean.
        likelihood = Tweedie() if values.min() == 0 else Gamma()
    else:
        return positive, {"warp": Logit()} if values.max() <= 1 else {}
    return nngp, {"likelihood": likelihood, "kernel": _two_scales()}
