"""The front door: `fit` and `load`."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._inference.method import AbstractMethod
from .._inference.stages import Request, infer
from .._inference.start.screening import screen
from .._inference.variational import VI
from .._inputs.arrays import as_floats, as_key, check_indexes, named_columns, reject_rows
from .._inputs.design import check_rank
from .._inputs.points import check_degrees, reproject
from .._inputs.sites import complete_coordinates
from .._inputs.suspects import check_longitude_first
from .._inputs.table import Rows, Schema, read_training
from .._parts.model import Model
from .._parts.parameters import replace
from .._parts.spaces import LonLat
from .._posterior.posterior import Posterior, Report
from .._prediction.chain import Earlier
from .._prediction.stream import Options
from .._process.warping import apply_warp
from .._runtime.archive import PathLike, damaged
from .._runtime.devices import Placement
from .._runtime.errors import ConvergenceWarning, FitError, check_instance, warn
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.seeds import derive, from_key
from .._storage.trees import load_tree
from .base import for_response
from .results import Fit, JointFit


@double_precision
def fit(
    model: Model | Mapping[Any, Model],
    coords: Any,
    y: Any,
    covariates: Any = None,
    *,
    key: Any,
    method: AbstractMethod | None = None,
    offset: Any = None,
    trials: Any = None,
    coefficients: Any = None,
    reference: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    below: Any = None,
    above: Any = None,
    error_sd: Any = None,
) -> Fit | Any:
    """Fit a model. A fit that did not converge warns, and one that diverged raises `FitError`.

    It returns a `Fit`, or for several responses a `JointFit`. With several, `model` and each
    argument that describes the rows of `y` may be a dictionary or a frame by response.

    Args:
        model: From `nnngp.zoo`, or composed with `Model`.
        coords: Shape `(sites, axes)`, points with a CRS, or a raster. Rows at one site are
            replicates. A column may hold dates.
        y: The response, or a frame of several. Rows where one is missing are left out for it.
        covariates: An array, a frame, which may have categorical columns, or a raster. An
            intercept is added.
        key: A JAX random key.
        method: `VI()`, the default, or `NUTS()`.
        offset: A known term of the signal, such as the log exposure of Poisson counts.
        trials: For `Binomial`, the number of trials.
        coefficients: Values to hold the regression at, intercept first.
        reference: Distinct points that carry the latent field, in place of the observed sites.
        checkpoint: A file that records the progress. If it exists, the same call resumes from it.
        progress: Whether to show progress bars; by default, only on a terminal.
        devices: JAX devices to share the work, such as `jax.devices()`.
        below: A mask of the rows whose true value lies below `y`, which is their detection limit.
        above: Likewise, above.
        error_sd: The known standard deviation of each row's error, in the units of `y`.
    """
    method, seed = check_method(method), from_key(as_key(key))
    columns = dict(offset=offset, trials=trials, below=below, above=above, error_sd=error_sd)
    tables = read_tables(coords, y, covariates, columns)
    models = choose_models(model, tables, "model")
    requests = {}
    for name, (schema, rows) in tables.items():
        held = for_response(coefficients, "coefficients", name, [n for n in tables if n])
        held = None if held is None else np.ravel(as_floats(held, "coefficients"))
        points = _read_reference(reference, models[name], schema)
        requests[name] = Request(
            models[name], schema, rows, points, held, method, seed, schema.design.positions()
        )
    run = Run(Placement(devices), progress, checkpoint, list(requests.items()))
    try:
        result = fit_requests(requests, run)
    finally:
        run.flush()
    for name, link in result._links.items():
        if problems := link._report.problems:
            subject = f"The fit of {name!r}" if name else "The fit"
            warn(f"{subject} has not converged: {'; '.join(problems)}.", ConvergenceWarning)
    return result


def load(path: PathLike, classes: Iterable[Any] = ()) -> Fit | Any:
    """Open a file written by `save`, as a `Fit` or a `JointFit`. No code in it is run.

    Args:
        path: The file.
        classes: Your own parts that the model uses, and any functions kept in their fields.
    """

    def one(tree: Any) -> Fit:
        match tree:
            case (Schema() as schema, Posterior() as posterior, Report() as report):
                return Fit(schema, posterior, report)
        raise damaged(path, "fit")

    match tree := load_tree(path, classes):
        case {"responses": responses, "links": links}:
            fits = {link[0]: one(link[1:4]) for link in links}
            return JointFit(fits, {link[0]: link[4] for link in links}, responses)
    return one(tree)


def check_method(method: Any) -> AbstractMethod:
    method = VI() if method is None else method
    return check_instance("method", method, AbstractMethod, "nnngp.VI() or nnngp.NUTS()")


def read_tables(
    coords: Any, y: Any, covariates: Any, columns: dict[str, Any]
) -> dict[str, tuple[Schema, Rows]]:
    """By response. A lone one has the empty name."""
    responses = named_columns(y, "y")
    if responses is None or len(responses) < 2:
        lone = next(iter(responses.values())) if responses else y
        names = list(responses or ())
        columns = {
            k: for_response(v, k, names[0], names) if names and isinstance(v, Mapping) else v
            for k, v in columns.items()
        }
        return {"": read_training(coords, lone, covariates, **columns)}
    if "" in responses:
        raise ValueError("`y` has a column with an empty name. Rename it.")
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    tables = {}
    for name, values in responses.items():
        own = {k: for_response(v, k, name, list(responses)) for k, v in columns.items()}
        with _blaming(name):
            tables[name] = read_training(coords, values, covariates, quiet=True, **own)
    return tables


def choose_models(
    model: Any, tables: dict[str, tuple[Schema, Rows]], name: str
) -> dict[str, Model]:
    """Each response's model, with the space that the sites call for."""
    given = {str(k): v for k, v in model.items()} if isinstance(model, Mapping) else None
    if given is not None and list(tables) == [""] and len(given) == 1:
        given = {"": next(iter(given.values()))}
    if given is not None and set(given) != set(tables):
        raise ValueError(
            f"`{name}` has entries for {list(given)}. Pass one model, or a dictionary with one for "
            f"each column of a frame `y`{'' if '' in tables else f': {list(tables)}'}."
        )
    models = {}
    for response, (schema, rows) in tables.items():
        chosen = check_instance(
            name, model if given is None else given[response], Model, "nnngp.zoo.adaptive()"
        )
        models[response] = chosen = chosen._for_sites(schema.crs, schema.kinds)
        if isinstance(chosen.space, LonLat):
            check_longitude_first(schema.axes, "coords")
            check_degrees(schema.crs)
        if response and chosen.conditional._is_bounded:
            raise ValueError(
                f"`{name}` has a bounded conditional, whose bounds an uncertain earlier response "
                f"would break. For {response!r}, use `warp=nnngp.Logit()`."
            )
        with _blaming(response):
            screen(chosen, rows, schema.has_trials)
    return models


def fit_requests(requests: dict[str, Request], run: Run) -> Fit | JointFit:
    """The response measured most often comes first, and each depends on those before it."""
    if list(requests) == [""]:
        return _fit_one(requests[""], run)
    order = sorted(requests, key=lambda name: -requests[name].rows.usable.sum())
    earlier, links, measured = Earlier.none(len(requests[order[0]].rows.y)), {}, {}
    for number, name in enumerate(order):
        request = requests[name]
        with _blaming(name):
            links[name] = link = _fit_link(
                request, earlier, order[:number], run.within(str(number))
            )
        own, measured[name] = _measurements(link, request.rows)
        if later := [requests[other].rows.usable for other in order[number + 1 :]]:
            rows = request.rows._replace(
                usable=np.any(later, axis=0) & ~np.isnan(request.rows.design[:, 0])
            )
            options = Options(placement=run.placement)
            earlier = earlier.then(link._locator, measured[name], link._embed(rows), own, options)
    return JointFit(links, measured, list(requests))


def _fit_one(request: Request, run: Run) -> Fit:
    rows, held, terms = request.rows, request.coefficients, request.schema.terms
    if held is not None and (len(held) != len(terms) or not np.isfinite(held).all()):
        raise ValueError(f"`coefficients` is {held}. Pass a number for each of {terms}.")
    embedded = rows._replace(coords=request.model.space.embed(rows.coords, "coords"))
    return Fit(request.schema, *infer(request._replace(rows=embedded), run))


def _fit_link(request: Request, earlier: Earlier, given: list[str], run: Run) -> Fit:
    """Where an earlier response is uncertain, a second fit weighs each row by how much."""
    schema, rows = replace(request.schema, given=tuple(given)), earlier.extend(request.rows)
    cause = f"has a category that {given} were never measured in"
    reject_rows(request.rows.usable & ~rows.usable, "covariates", cause, "Merge it with another.")
    check_rank(rows.design[rows.usable], schema.terms)
    request = request._replace(schema=schema, seed=derive(request.seed, len(given)))
    first = _fit_one(request._replace(rows=rows), run)
    if not (request.model.likelihood.is_additive and earlier.roots[rows.usable].any()):
        return first
    rows = earlier.extend(request.rows, first._posterior.coefficients)
    return _fit_one(request._replace(rows=rows), run.within("weighed"))


def _measurements(link: Fit, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """What later responses can rely on: by row, and by site where a site has just one."""
    model, position = link._posterior.model, link._report.rows
    by_row, by_site = np.full(len(position), np.nan), np.full(link._posterior.graph.size, np.nan)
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


def _read_reference(reference: Any, model: Model, schema: Schema) -> np.ndarray | None:
    if reference is None:
        return None
    if not model.latent:
        raise ValueError(
            "`reference` is given, but the response form has no latent field to put on it. "
            "Build the model with `latent=True`."
        )
    sites = complete_coordinates(reference, "reference", schema.axes, schema.kinds)
    return model.space.embed(reproject(sites.coords, sites.crs, schema.crs), "reference")


@contextlib.contextmanager
def _blaming(response: str) -> Iterator[None]:
    """Name the response in an error, where there are several."""
    try:
        yield
    except (FitError, TypeError, ValueError) as error:
        if response and type(error) in (FitError, TypeError, ValueError):
            raise type(error)(f"For the response {response!r}: {error}") from error
        raise
