"""Fitting one response, or several."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inference.coupling import couple
from .._inference.fitting import infer
from .._inference.method import AbstractMethod
from .._inputs.table import Rows
from .._observations.polygons import PolygonRows
from .._parts.model import Model
from .._posterior.climate import Climate, rescaled
from .._posterior.expansion import standardized
from .._prediction.cokriging import Cokriging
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
    """Each is fitted alone, and then they are coupled. The order of the columns plays no part.

    Args:
        settings: By response, the keyword arguments of `infer`.
    """

    def fit_one(name: str, seed: Seed, run: Run) -> Fitted:
        given, schema, rows = bound[name]
        # Programs are compiled for each model, so they must not see its text.
        model, reasons = replace(given, reasons=()), given.reasons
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

    if list(bound) == [""]:
        return Responses({"": fit_one("", seed, run)})
    fits = {}
    for number, name in enumerate(sorted(bound, key=lambda k: (-bound[k][2].usable.sum(), k))):
        with blaming(name):
            fits[name] = fit_one(name, derive(seed, number), run.within(str(number)))
    coupling = couple([(f.posterior, f.report, bound[k][2]) for k, f in fits.items()], run)
    lead = next(iter(fits.values())).posterior.model
    return Responses(fits, Cokriging(coupling, lead), tuple(bound))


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
    if responses.link is not None and (problems := responses.link.problems):
        warn(
            f"The responses' coupling has not converged: {'; '.join(problems)}.", ConvergenceWarning
        )
