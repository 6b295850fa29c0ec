"""A sampler's fit as ArviZ reads it."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._inference.judging import given_the_other_rows, given_the_signal, training_data
from .._inference.problem.data import Data
from .._inference.problem.noise import measure
from .._inputs.table import Rows
from .._parts.conditionals import is_kriging
from .._parts.likelihoods import is_direct
from .._parts.model import Model
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import parameter_draws
from .._prediction.full_conditional import log_full_conditionals
from .._runtime.errors import import_extra
from .._runtime.shapes import Column
from .fitted import Fitted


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
    statistics |= report.statistics or {}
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
    is_plain = not (model.conditional.is_dense or is_direct(model.likelihood))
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
            found[draw] = given_the_signal(model, own.rows, own.rows.base + own.by_row(field))
        else:
            found[draw] = _full_conditionals(model, own, posterior.shared[draw])
    return found


def _full_conditionals(model: Model, data: Data, shared: np.ndarray) -> Column:
    """Under kriging they are normal. Otherwise that normal places a quadrature's nodes.

    A replicate keeps the normal one, since its site's other rows leave little but noise to tell.
    So does a censored row.
    """
    gaussian, center, spread = given_the_other_rows(model, data)
    if is_kriging(model.conditional):
        return gaussian
    sites = measure(model, data, 0.0)
    logs = log_full_conditionals(
        model,
        data.graph,
        sites.value,
        sites.nugget,
        data.site_means(data.rows.base),
        (data.site_means(center), data.site_means(spread)),
        shared,
    )
    is_plain = data.by_row(data.by_site(np.ones(len(center)))) == 1
    if data.rows.censoring is not None:
        is_plain &= data.rows.censoring == 0
    return np.where(is_plain, data.by_row(logs + sites.log_density), gaussian)
