"""Reading one response or several, and binding a model to each."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from .._inputs.arrays import check_indexes, named_columns
from .._inputs.responses import check_not_shares
from .._inputs.stacks import unstack
from .._inputs.table import Rows, Schema, read_training
from .._observations.polygons import PolygonRows
from .._observations.screening import on_ends_of, screen
from .._parts.conditionals import is_bounded
from .._parts.model import Model
from .._polygons.reading import check_supported, has_polygons, read_polygons
from .._process.binding import bind, named_labels
from .._runtime.aliases import Coordinates, Covariates, Raster, Values
from .._runtime.errors import FitError, check_instance
from .readings import check_against_weights
from .responses import for_response
from .totals import check_offset

#: For each response: its model, bound to its rows, and what those rows held.
Bound = dict[str, tuple[Model, Schema, Rows]]


def read_tables(
    models: object,
    coords: Coordinates,
    y: Values,
    covariates: Covariates | None,
    columns: dict[str, Any],
    weights: Raster | None = None,
) -> tuple[dict[str, tuple[Schema, Rows]], PolygonRows | None]:
    """By response, of which a lone one has the empty name; and the cells of any polygons."""
    if has_polygons(coords):
        schema, rows, polygons = read_polygons(coords, y, covariates, weights, columns)
        return {"": (schema, rows)}, polygons
    if weights is not None:
        raise ValueError(
            "`weights` weighs the cells of polygons, but `coords` holds none. For the exposure of "
            "points, pass its logarithm as `offset`; for what each counts, pass `row_weights`."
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
                coords, values, covariates, True, labels, _has_direct(models), **own
            )
    check_not_shares({name: rows.y for name, (_, rows) in tables.items()})
    return tables, None


def _has_direct(models: object) -> bool:
    if isinstance(models, Mapping):
        return any(map(_has_direct, models.values()))
    return isinstance(models, Model) and models.likelihood.is_direct


def bind_models(
    model: Any,
    tables: dict[str, tuple[Schema, Rows]],
    name: str,
    polygons: PolygonRows | None = None,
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
                f"`{name}` has a bounded conditional, whose bounds the other responses "
                f"would break. For {response!r}, use `warp=nnngp.Logit()`."
            )
        with blaming(response):
            if polygons is not None:
                check_supported(chosen, schema, polygons)
                check_against_weights(chosen, rows.y, polygons)
            rows = rows._replace(y=on_ends_of(chosen, rows.y))
            pooled = None if polygons is None else polygons.design
            own, schema, rows = bound[response] = bind(chosen, schema, rows, pooled)
            if response and (own.likelihood.is_direct or own.likelihood.is_ordinal):
                raise ValueError(
                    "`y` has several responses, which are coupled as numbers, but classes, grades "
                    "and Direct() are not. Fit this one alone."
                )
            screen(own, rows, schema.has_trials)
            check_offset(chosen, schema)
    return bound


@contextlib.contextmanager
def blaming(response: str) -> Iterator[None]:
    """Name the response in an error, where there are several."""
    try:
        yield
    except (FitError, TypeError, ValueError) as error:
        if response and type(error) in (FitError, TypeError, ValueError):
            raise type(error)(f"For the response {response!r}: {error}") from error
        raise
