"""From a table to a model."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Unpack, cast

import numpy as np

from .._fits.reading import read_tables
from .._fits.readings import (
    UNWEIGHED,
    Reading,
    reading_of_polygons,
    readings_of,
    stated_reading,
    step_of,
)
from .._fits.responses import for_response
from .._fits.suggestions import kernel_across_polygons, lie_in_strings, suggest_trend
from .._fits.trials import winner
from .._inputs.arrays import as_array, as_floats, named_columns
from .._inputs.dates import NUMBERS
from .._inputs.rasters import as_raster
from .._inputs.responses import declared_order, holds_classes
from .._inputs.table import Rows, Schema
from .._observations.polygons import PolygonRows
from .._parts.covariance import AbstractPairKernel
from .._parts.local import Local
from .._parts.model import Model
from .._parts.spaces import Anisotropic
from .._parts.trends import has_features
from .._runtime.aliases import Coordinates, Covariates, Raster, Values
from .._runtime.errors import DataWarning
from .._runtime.records import replace
from .entries import Options, adaptive, classes, local, nngp, space_time, two_scales

_LEAST_LOCAL_SITES = 300  # Fewer cannot show that parameters vary across the map.


def suggest(
    y: Values,
    *,
    coords: Coordinates | None = None,
    covariates: Covariates | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    weights: Raster | None = None,
    **options: Unpack[Options],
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
    has_order = declared_order(lone) or getattr(options.get("likelihood"), "is_ordinal", False)
    if not has_order and _is_of_classes(lone):
        return _because(classes(**options), "`y` holds labels")
    state = functools.partial(
        stated_reading, lone, options.get("likelihood"), options.get("warp"), trials
    )
    has_offset = offset is not None
    has_noise = options.get("likelihood") is not None
    read = functools.partial(readings_of, has_offset=has_offset, has_noise=has_noise)
    if coords is None and covariates is None and weights is None:
        if (stated := state(is_areal=False)) is not None:
            return _model_of(stated, {}, options, local)
        values = as_floats(lone, "y")
        if np.isnan(values).all():
            raise ValueError("`y` has no values. Pass the response that you will fit.")
        return _model_of(read(values[~np.isnan(values)], None)[0], {}, options, local)

    sites = np.arange(len(as_array(lone, "y"))) if coords is None else coords
    unused = dict.fromkeys(("offset", "trials", "below", "above", "error_sd"))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit will say it.
        tables, polygons = read_tables(None, sites, lone, covariates, unused, weights)
        schema, rows = tables[""]
        stated = state(is_areal=polygons is not None)
        if polygons is not None:
            return _for_polygons(schema, rows, polygons, has_offset, stated, options)
        located = None if coords is None else rows.coords[rows.usable]
        readings = [stated] if stated else read(rows.y[rows.usable], located)
        # A trial without the places or the offset would be of another model.
        can_try = not (coords is None or has_offset)
        return _for_points(schema, rows, readings, can_try, options)


def _for_polygons(
    schema: Schema,
    rows: Rows,
    polygons: PolygonRows,
    has_offset: bool,
    stated: Reading | None,
    options: Options,
) -> Model:
    reading = stated or reading_of_polygons(rows.y, has_offset, polygons)
    is_latent = reading.likelihood is not None and not reading.likelihood.is_additive
    model = nngp(**cast(Any, {"likelihood": reading.likelihood, "latent": is_latent} | options))
    reasons = [reading.reason]
    if is_latent and "kernel" not in options:
        model = replace(model, kernel=kernel_across_polygons(model, schema, rows))
        reasons.append("what varies within a polygon or two is left to the likelihood's scatter")
    is_settled = stated or has_offset or polygons.is_weighted
    return _because(model, *reasons, *([] if is_settled else [UNWEIGHED]))


def _for_points(
    schema: Schema, rows: Rows, readings: list[Reading], can_try: bool, options: Options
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
    options: Options,
    for_real_values: Callable[..., Model],
    entry: Callable[..., Model] | None = None,
) -> Model:
    """`entry` serves every reading, if it is given."""
    choices = choices | {"likelihood": reading.likelihood, "warp": reading.warp}
    if entry is None and reading.likelihood is not None:
        entry, choices = nngp, choices | {"kernel": two_scales()}
    entry = entry or (for_real_values if reading.warp is None else adaptive)
    return _because(entry(**cast(Any, choices | options)), reading.reason)


def _because(model: Model, *reasons: str) -> Model:
    return replace(model, reasons=(*model.reasons, *reasons))


def _is_of_classes(y: Any) -> bool:
    if (raster := as_raster(y)) is not None:
        return any("flag_values" in layer.attrs for layer in raster.layers().values())
    return holds_classes(y)
