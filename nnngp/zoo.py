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

from ._fits.reading import read_tables
from ._fits.readings import (
    UNWEIGHED,
    Reading,
    reading_of_polygons,
    readings_of,
    stated_reading,
    step_of,
)
from ._fits.responses import for_response
from ._fits.suggestions import lie_in_strings, suggest_trend
from ._fits.trials import winner
from ._inputs.arrays import as_floats, named_columns
from ._inputs.dates import NUMBERS
from ._inputs.rasters import as_raster
from ._inputs.responses import holds_classes
from ._inputs.table import Rows, Schema
from ._observations.polygons import PolygonRows
from ._parts.classes import ClassVotes
from ._parts.conditionals import Gaussian, StudentT
from ._parts.covariance import AbstractCovariance, AbstractPairKernel
from ._parts.kernels import Exponential, Matern32
from ._parts.learned import AbstractNetwork, Learned
from ._parts.likelihoods import (
    AbstractLikelihood,
    Direct,
)
from ._parts.local import Local
from ._parts.low_rank import FIC
from ._parts.means import GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.neighbor_mixture import NeighborMixture
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import Parameter, constant
from ._parts.spaces import AbstractSpace, Anisotropic
from ._parts.trends import AbstractTrend, has_features
from ._parts.variances import RoughnessVariance
from ._parts.warps import AbstractWarp, BoxCox
from ._polygons.reading import has_polygons
from ._process.roles import space_time_kernel
from ._runtime.aliases import Coordinates, Covariates, Raster, Values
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

_LEAST_LOCAL_SITES = 300  # Fewer cannot show that parameters vary across the map.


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
    weights: Raster | None = None,
    **options: Unpack[_Options],
) -> Model | Any:
    """A sound model for your data, or a dictionary of them for a frame `y`.

    What you state decides first, and then the values. Where those allow several readings, trial
    fits are compared on left-out rows. The model's `reasons` and the fit's summary say what was
    chosen and why; the manual's page on choosing a model lists the rules.

    Args:
        y: The response. Missing values are ignored.
        coords: As for `fit`. Without them no trial is possible.
        covariates: As for `fit`.
        offset: As for `fit`, where you must pass it again. It is taken for a log effort.
        trials: Likewise.
        weights: Likewise. They tell polygons' totals from their means.
        options: For the entry that is chosen. They overrule its choices.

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
                weights=weights,
                **options,
            )
            for name, column in columns.items()
        }
    lone = next(iter(columns.values())) if columns else y
    if _is_of_classes(lone):
        return _because(classes(**options), "`y` holds labels")
    stated = stated_reading(lone, options.get("likelihood"), options.get("warp"), trials)
    has_offset = offset is not None
    if coords is None and covariates is None and weights is None:
        reading = stated or readings_of(_present(as_floats(lone, "y")), None, has_offset)[0]
        return _model_of(reading, {}, options, local)
    if has_polygons(coords) and weights is None:
        return _for_polygons(as_floats(lone, "y"), None, has_offset, stated, options)

    sites = np.arange(len(as_floats(lone, "y"))) if coords is None else coords
    unused = dict.fromkeys(("offset", "trials", "below", "above", "error_sd"))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit will say it.
        tables, polygons = read_tables(None, sites, lone, covariates, unused, weights)
        schema, rows = tables[""]
        if polygons is not None:
            return _for_polygons(rows.y, polygons, has_offset, stated, options)
        located = None if coords is None else rows.coords[rows.usable]
        readings = [stated] if stated else readings_of(rows.y[rows.usable], located, has_offset)
        # A trial without the places or the offset would be of another model.
        can_try = not (coords is None or has_offset)
        return _for_points(schema, rows, readings, can_try, options)


def _for_polygons(
    y: np.ndarray,
    polygons: PolygonRows | None,
    has_offset: bool,
    stated: Reading | None,
    options: _Options,
) -> Model:
    _present(y)
    reading = stated or reading_of_polygons(y, has_offset, polygons)
    likelihood = options.get("likelihood") or reading.likelihood
    is_additive = likelihood is None or likelihood.is_additive
    model = nngp(**cast(Any, {"likelihood": likelihood, "latent": not is_additive} | options))
    is_settled = stated or has_offset or polygons is not None or options.get("likelihood")
    return _because(model, reading.reason, *([] if is_settled else [UNWEIGHED]))


def _for_points(
    schema: Schema, rows: Rows, readings: list[Reading], can_try: bool, options: _Options
) -> Model:
    trend, reasons = (None, []) if "trend" in options else suggest_trend(schema, rows)
    choices: dict[str, Any] = {"trend": trend}
    entry = None
    if len(schema.kinds) > 1 and set(schema.kinds) != {NUMBERS}:
        entry = space_time
        reasons.append("an axis holds dates, so the kernel is that of stations in time")
    else:
        if len(schema.kinds) > 2 and not schema.training_sites(rows).is_on_sphere():
            choices["space"] = Anisotropic(rotate=False)
            reasons.append("there are over two axes, so each has a range of its own")
        if lie_in_strings(rows.coords[rows.usable]):
            choices["neighbors"] = "informative"
            reasons.append("the sites lie in strings, so neighbors are taken across them")
    models = [_model_of(reading, choices, options, adaptive, entry) for reading in readings]
    won = winner(models, schema, rows, step_of(rows.y[rows.usable])) if can_try else None
    model = models[won or 0]
    if won is not None:
        reasons.insert(0, "on left-out rows no other reading of `y` did clearly better")
    # A trend with features leaves too little of the field for its parameters to vary.
    is_plain = model.two_stage and model.warp is None and not schema.design.columns
    is_plain &= not (isinstance(model.kernel, AbstractPairKernel) or has_features(model.trend))
    if can_try and is_plain and "local" not in options and rows.usable.sum() >= _LEAST_LOCAL_SITES:
        varying = replace(model, local=Local())
        if winner([model, varying], schema, rows):
            model = varying
            reasons.append("a kernel that varies across the map did better on left-out rows")
    return _because(model, *reasons)


def _model_of(
    reading: Reading,
    choices: dict[str, Any],
    options: _Options,
    for_real_values: Callable[..., Model],
    entry: Callable[..., Model] | None = None,
) -> Model:
    """`entry` serves every reading, if it is given."""
    choices = choices | {"likelihood": reading.likelihood, "warp": reading.warp}
    if entry is None and reading.likelihood is not None:
        entry, choices = nngp, choices | {"kernel": _two_scales()}
    entry = entry or (for_real_values if reading.warp is None else adaptive)
    return _because(entry(**choices | options), reading.reason)


def _because(model: Model, *reasons: str) -> Model:
    return replace(model, reasons=(*model.reasons, *reasons))


def _is_of_classes(y: Any) -> bool:
    if (raster := as_raster(y)) is not None:
        return any("flag_values" in layer.attrs for layer in raster.layers().values())
    return holds_classes(y)


def _present(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise ValueError("`y` has no values. Pass the response that you will fit.")
    return values[~np.isnan(values)]
