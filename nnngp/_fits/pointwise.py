"""A sampler's fit as ArviZ reads it."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._inference.gaussian.precision import RowPrecision
from .._inputs.table import Rows
from .._observations.data import Data
from .._parts.model import Model
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import parameter_draws
from .._posterior.training import training_data
from .._prediction.full_conditional import log_full_conditionals
from .._runtime.errors import import_extra
from .._runtime.shapes import Column
from .fitted import Fitted
from .likelihood import given_the_signal


def to_arviz(fitted: Fitted) -> Any:
    schema, posterior, report, training = fitted.tree()
    if report.chains is None:
        raise ValueError("This fit has no chains. Fit with `method=nnngp.NUTS()`.")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        arviz = import_extra("arviz", "arviz")
    draws = parameter_draws(posterior) | {"beta": posterior.coefficients[:, : len(schema.terms)]}
    rows = np.flatnonzero(report.rows >= 0)
    if posterior.model.latent:
        draws["w"] = posterior.field[report.rows[rows]].T
    statistics = {"lp": report.trace, "diverging": report.diagnostics["diverging"]}
    statistics |= report.statistics
    groups = {
        "posterior": {name: v[report.chains] for name, v in draws.items() if len(v) > 1},
        "sample_stats": {
            name: v.copy() for name, v in statistics.items() if v.shape == report.chains.shape
        },
    }
    coords = {"term": schema.terms, "row": rows}
    if training is not None:
        data, chosen = training_data(posterior, report, training)
        order = np.argsort(chosen)
        coords["observation"] = chosen[order]
        groups["observed_data"] = {"y": training.y[chosen[order]]}
        if _has_pointwise(posterior, report):
            values = _pointwise(posterior, data, training.take(chosen))
            groups["log_likelihood"] = {"y": values[:, order][report.chains]}
    labels = {"coords": coords, "dims": {"beta": ["term"], "w": ["row"], "y": ["observation"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _has_pointwise(posterior: Posterior, report: Report) -> bool:
    """A full conditional takes an integral over a line, with each site's factor on its own."""
    model = posterior.model
    is_plain = not (model.conditional.is_dense or model.likelihood.is_direct)
    return report.has_density and (model.latent or is_plain)


def _pointwise(posterior: Posterior, data: Data, rows: Rows) -> Float[np.ndarray, "draws rows"]:
    design = expanded(posterior, rows).design
    shifts = posterior.coefficients - posterior.coefficients.mean(0)
    found = np.empty((posterior.num_draws, len(design)))
    for draw in range(posterior.num_draws):
        model = posterior.model_at(draw)
        own = data.with_rows(base=data.rows.base + design @ shifts[draw % len(shifts)])
        if model.latent:
            field = posterior.field[:, draw % posterior.field.shape[1]]
            found[draw] = given_the_signal(
                model, own.rows, own.rows.base + own.incidence.by_row(field)
            )
        else:
            found[draw] = _full_conditionals(model, own, posterior.inducing[draw])
    return found


def _full_conditionals(model: Model, data: Data, inducing: np.ndarray) -> Column:
    """Under kriging they are normal. Otherwise that normal places a quadrature's nodes.

    A replicate keeps the normal one, since its site's other rows leave little but noise to tell.
    So does a censored row.
    """
    others = RowPrecision(model, data).left_out()
    gaussian = data.rows.left_out_log_densities(model, others)
    if model.conditional.is_kriging:
        return gaussian
    incidence = data.incidence
    sites = data.measure(model)
    logs = log_full_conditionals(
        model,
        data.graph,
        sites.value,
        sites.variance,
        incidence.site_means(data.rows.base),
        (incidence.site_means(others.mean), incidence.site_means(np.sqrt(others.variance))),
        inducing,
    )
    is_plain = incidence.by_row(incidence.by_site(np.ones(len(gaussian)))) == 1
    if data.rows.censoring is not None:
        is_plain &= data.rows.censoring == 0
    return np.where(is_plain, incidence.by_row(logs + sites.log_density), gaussian)
