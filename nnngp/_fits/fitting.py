"""Fitting one response, or several in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inference.fitting import infer
from .._inference.method import AbstractMethod
from .._inputs.arrays import reject_rows
from .._inputs.design import check_rank
from .._inputs.table import Rows, Schema
from .._observations.polygons import PolygonRows
from .._parts.model import Model
from .._posterior.climate import Climate, rescaled
from .._posterior.expansion import standardized
from .._prediction.chain import Earlier
from .._prediction.request import Options
from .._process.warping import apply_warp
from .._runtime.errors import ConvergenceWarning, warn
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import Seed, derive
from .fitted import Fitted
from .reading import Bound, blaming
from .responses import Responses
from .totals import with_right_total


def fit_responses(
    bound: Bound,
    method: AbstractMethod,
    seed: Seed,
    run: Run,
    settings: dict[str, dict[str, Any]] | None = None,
    polygons: PolygonRows | None = None,
) -> Responses:
    """The response measured most often comes first, and each depends on those before it.

    Args:
        settings: By response, the keyword arguments of `infer`.
    """

    def fit_one(name: str, schema: Schema, rows: Rows, seed: Seed, run: Run) -> Fitted:
        # Programs are compiled for each model, so they must not see its text.
        model, reasons = replace(bound[name][0], reasons=()), bound[name][0].reasons
        own = (settings or {}).get(name, {})
        held = own.get("coefficients")
        if held is not None and (len(held) != len(schema.terms) or not np.isfinite(held).all()):
            raise ValueError(f"`coefficients` is {held}. Pass a number for each of {schema.terms}.")

        def once(model: Model, rows: Rows) -> Fitted:
            posterior, report = infer(
                model, schema, rows, method, seed, run, polygons=polygons, **own
            )
            if polygons is not None:
                beta = posterior.coefficients.mean(0)
                rows = polygons.linearized(posterior.model, schema.design, rows, beta)
            return Fitted(schema, posterior, replace(report, notes=reasons + report.notes), rows)

        has_climate = model.climatology and rows.table.realization is not None
        fitted = _with_climate(model, rows, once) if has_climate else once(model, rows)
        return with_right_total(fitted, held is None and "earlier" not in own)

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
            earlier = earlier.then(fit.locator, measured[name], needed, by_row, options)
    return Responses(fits, measured, tuple(bound))


def _with_climate(model: Model, rows: Rows, fit: Callable[[Model, Rows], Fitted]) -> Fitted:
    """The fit of what is left by each site's mean and spread, if the fields share their sites."""
    usable = rows.usable
    points = model.space.embed(rows.table.coordinates[usable], "coords")
    values = (rows.y - rows.offset)[usable]
    if model.likelihood.is_direct or (found := Climate.learn(points, values)) is None:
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
    """What later responses can rely on: by row, and by site where a site has just one.

    Under a climate they are regressed on this one's anomalies.
    """
    model = fit.posterior.model
    rows = standardized(fit.posterior, rows)[0]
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
