"""Reading one response or several, and fitting them in turn."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._inference.fitting import infer
from .._inference.initial.screening import screen
from .._inference.method import AbstractMethod, InitialOnly
from .._inputs.arrays import check_indexes, named_columns, reject_rows
from .._inputs.design import check_rank
from .._inputs.responses import warn_of_shares
from .._inputs.stacks import unstack
from .._inputs.table import Rows, Schema, read_training
from .._parts.conditionals import is_bounded
from .._parts.likelihoods import is_direct
from .._parts.model import Model
from .._posterior.climate import Climate, rescaled
from .._posterior.expansion import standardized
from .._prediction.chain import Earlier
from .._prediction.stream import Options
from .._process.binding import bind, named_labels
from .._process.places import embed, has_realizations
from .._process.warping import apply_warp
from .._runtime.aliases import Coordinates, Covariates, Raster, Values
from .._runtime.errors import ConvergenceWarning, FitError, check_instance, warn
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import Seed, derive
from .districts import check_supported, has_polygons, read_supports
from .fitted import Fitted, Responses, for_response
from .supports import Supports, fit_supports
from .totals import warn_of_offset, with_right_total

#: For each response: its model, bound to its rows, and what those rows held.
Bound = dict[str, tuple[Model, Schema, Rows]]


def read_tables(
    models: object,
    coords: Coordinates,
    y: Values,
    covariates: Covariates | None,
    columns: dict[str, Any],
    weights: Raster | None = None,
) -> tuple[dict[str, tuple[Schema, Rows]], Supports | None]:
    """By response, of which a lone one has the empty name; and the cells of any polygons."""
    if has_polygons(coords):
        schema, rows, supports = read_supports(coords, y, covariates, weights, columns)
        return {"": (schema, rows)}, supports
    if weights is not None:
        raise ValueError(
            "`weights` weighs the cells of polygons, but `coords` holds none. For the exposure of "
            "points, pass its logarithm as `offset`; for their precision, pass `error_sd`."
        )
    coords, y, covariates, columns = unstack(coords, y, covariates, columns)
    labels = named_labels(models)
    responses = named_columns(y, "y")
    if responses is None or len(responses) < 2:
        lone = next(iter(responses.values())) if responses else y
        names = list(responses or ())
        columns = {
            k: for_response(v, k, names[0], names) if names and isinstance(v, Mapping) else v
            for k, v in columns.items()
        }
        direct = _has_direct(models)
        return {"": read_training(coords, lone, covariates, False, labels, direct, **columns)}, None
    if "" in responses:
        raise ValueError("`y` has a column with an empty name. Rename it.")
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    tables = {}
    for name, values in responses.items():
        own = {k: for_response(v, k, name, list(responses)) for k, v in columns.items()}
        with blaming(name):
            tables[name] = read_training(
                coords, values, covariates, quiet=True, labels=labels, **own
            )
    warn_of_shares({name: rows.y for name, (_, rows) in tables.items()})
    return tables, None


def _has_direct(models: object) -> bool:
    if isinstance(models, Mapping):
        return any(map(_has_direct, models.values()))
    return isinstance(models, Model) and is_direct(models.likelihood)


def bind_models(
    model: Any, tables: dict[str, tuple[Schema, Rows]], name: str, supports: Supports | None = None
) -> Bound:
    """Every check of a model against its rows that needs no fit. Errors blame `name`."""
    given = {str(k): v for k, v in model.items()} if isinstance(model, Mapping) else None
    if given is not None and list(tables) == [""] and len(given) == 1:
        given = {"": next(iter(given.values()))}
    if given is not None and set(given) != set(tables):
        raise ValueError(
            f"`{name}` has entries for {list(given)}. Pass one model, or a dictionary with one for "
            f"each column of a frame `y`{'' if '' in tables else f': {list(tables)}'}."
        )
    bound = {}
    for response, (schema, rows) in tables.items():
        chosen = check_instance(
            name, model if given is None else given[response], Model, "nnngp.zoo.adaptive()"
        )
        if response and is_bounded(chosen.conditional):
            raise ValueError(
                f"`{name}` has a bounded conditional, whose bounds an uncertain earlier response "
                f"would break. For {response!r}, use `warp=nnngp.Logit()`."
            )
        with blaming(response):
            if supports is not None:
                check_supported(chosen, schema, supports)
            pooled = None if supports is None else supports.design
            own, schema, rows = bound[response] = bind(chosen, schema, rows, pooled)
            if response and is_direct(own.likelihood):
                raise ValueError(
                    "`y` has several responses, each regressed on the earlier ones, but classes "
                    "and Direct() have no regression. Fit this one alone."
                )
            screen(own, rows, schema.has_trials)
            warn_of_offset(chosen, schema)
    return bound


def fit_responses(
    bound: Bound,
    method: AbstractMethod,
    seed: Seed,
    run: Run,
    settings: dict[str, dict[str, Any]] | None = None,
    supports: Supports | None = None,
) -> Responses:
    """The response measured most often comes first, and each depends on those before it.

    Args:
        settings: By response, the keyword arguments of `infer`.
    """

    def fit_one(name: str, schema: Schema, rows: Rows, seed: Seed, run: Run) -> Fitted:
        model = bound[name][0]
        own = (settings or {}).get(name, {})
        held = own.get("coefficients")
        if held is not None and (len(held) != len(schema.terms) or not np.isfinite(held).all()):
            raise ValueError(f"`coefficients` is {held}. Pass a number for each of {schema.terms}.")

        def once(model: Model, rows: Rows, stage: str = "", **more: Any) -> Fitted:
            embedded = rows._replace(coords=embed(model, rows.table, "coords"))
            how = (InitialOnly(), seed, run.within(stage)) if stage else (method, seed, run)
            return Fitted(schema, *infer(model, schema, embedded, *how, **own | more), rows)

        if supports is not None:
            return with_right_total(fit_supports(supports, model, schema, rows, once))
        # Later responses are regressed on this one in its own units, and an offset is in them too.
        if model.climatology and has_realizations(model) and not (name or schema.has_offset):
            return with_right_total(_with_climate(model, rows, once))
        return with_right_total(once(model, rows))

    def fit_given(name: str, earlier: Earlier, given: list[str], run: Run) -> Fitted:
        """Where an earlier response is uncertain, a second fit weighs each row by how much."""
        model, schema, own = bound[name]
        schema = replace(schema, given=tuple(given))
        rows = earlier.extend(own)
        cause = f"has a category that {given} were never measured in"
        reject_rows(own.usable & ~rows.usable, "covariates", cause, "Merge it with another.")
        check_rank(rows.design[rows.usable], schema.terms)
        first = fit_one(name, schema, rows, derive(seed, len(given)), run)
        if not (model.likelihood.is_additive and earlier.factors[rows.usable].any()):
            return first
        rows = earlier.extend(own, first.posterior.coefficients)
        return fit_one(name, schema, rows, derive(seed, len(given)), run.within("weighed"))

    if list(bound) == [""]:
        return Responses({"": fit_one("", *bound[""][1:], seed, run)}, {})
    order = sorted(bound, key=lambda name: -bound[name][2].usable.sum())
    earlier = Earlier.none(len(bound[order[0]][2].y))
    fits = {}
    measured = {}
    for number, name in enumerate(order):
        rows = bound[name][2]
        with blaming(name):
            fits[name] = fit = fit_given(name, earlier, order[:number], run.within(str(number)))
        by_row, measured[name] = _measurements(fit, rows)
        if later := [bound[other][2].usable for other in order[number + 1 :]]:
            needed = rows._replace(usable=np.any(later, axis=0) & ~np.isnan(rows.design[:, 0]))
            options = Options(placement=run.placement)
            earlier = earlier.then(fit.locator, measured[name], fit.embed(needed), by_row, options)
    return Responses(fits, measured, tuple(bound))


def _with_climate(model: Model, rows: Rows, fit: Callable[[Model, Rows], Fitted]) -> Fitted:
    """The fit of what is left by each site's mean and spread, if the fields share their sites."""
    usable = rows.usable
    points = model.space.embed(rows.table.coordinates[usable], "coords")
    if is_direct(model.likelihood) or (found := Climate.learn(points, rows.y[usable])) is None:
        return fit(model, rows)
    climate, without_own = found
    moments = np.ones((2, len(usable)))
    moments[:, usable] = without_own
    left = rescaled(rows, *moments)
    fitted = fit(model, left)
    # Predictions go by the whole climate, so the field that they read must too.
    posterior = replace(fitted.posterior, climate=climate)
    site = fitted.report.rows[usable]
    change = (standardized(posterior, rows)[0].y - left.y)[usable]
    field = posterior.field + (np.bincount(site, change) / np.bincount(site))[:, None]
    return Fitted(fitted.schema, replace(posterior, field=field), fitted.report, rows)


def warn_of_problems(responses: Responses) -> None:
    for name, fit in responses.fits.items():
        if problems := fit.report.problems:
            subject = f"The fit of {name!r}" if name else "The fit"
            warn(f"{subject} has not converged: {'; '.join(problems)}.", ConvergenceWarning)


def _measurements(fit: Fitted, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """What later responses can rely on: by row, and by site where a site has just one."""
    model = fit.posterior.model
    position = fit.report.rows
    by_row = np.full(len(position), np.nan)
    by_site = np.full(fit.posterior.graph.size, np.nan)
    if model.likelihood.is_additive:
        low, high = (-np.inf, np.inf) if model.warp is None else model.warp.support
        exact = (
            (low < rows.y)
            & (rows.y < high)
            & (True if rows.censoring is None else rows.censoring == 0)
        )
        z = rows.y[exact] if model.warp is None else apply_warp(model.warp, rows.y[exact])[0]
        by_row[exact] = z - rows.offset[exact]
        lone = exact & (np.bincount(position[position >= 0])[position] == 1)
        by_site[position[lone]] = by_row[lone]
    return by_row, by_site


@contextlib.contextmanager
def blaming(response: str) -> Iterator[None]:
    """Name the response in an error, where there are several."""
    try:
        yield
    except (FitError, TypeError, ValueError) as error:
        if response and type(error) in (FitError, TypeError, ValueError):
            raise type(error)(f"For the response {response!r}: {error}") from error
        raise
