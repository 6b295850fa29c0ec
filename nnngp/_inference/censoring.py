"""The field's mean under censoring, from all rows at once.

Each censored row says little, so a site's few neighbors miss how deep a censored region goes.
"""

import dataclasses

import numpy as np

from .._parts.parameters import replace
from .method import Outcome
from .problem.linear import LinearPosterior, linear_prior
from .problem.rows import measure
from .start.begin import Start
from .start.propagation import Cavity, update_censored

_MOST_SITES = 20_000  # Beyond, the solves would cost more than the rest of the fit.
_ROUNDS = 12
_SETTLED = 0.01  # The largest move of a censored row's signal, in its cavity's deviations.


def smooth_censored(start: Start, outcome: Outcome) -> tuple[Start, Outcome, np.ndarray | None]:
    """In the response form: stand-ins and a regression that all rows decide, and the mean."""
    pilot, data, (model, b) = start.pilot, start.problem.data, start.problem.read(outcome.point)
    if (
        model.latent
        or pilot.propagation is None
        or model.conditional._is_bounded
        or data.graph.size > _MOST_SITES
    ):
        return start, outcome, None
    variance, prior = (
        pilot.propagation.cavity(pilot.optimum.point).variance,
        linear_prior(model, data.graph),
    )
    signal, chosen = np.inf, data.rows.censoring != 0
    for _ in range(_ROUNDS):
        rows = measure(model, replace(data, site=None), b)
        nugget = np.maximum(rows.nugget, 1e-6 * np.median(prior[1]))
        step, field = LinearPosterior(prior, data, 1 / nugget).solve(rows.value, b)[:2]
        fitted, last = rows.design @ step + data.by_row(field), signal
        signal = data.rows.base + rows.design @ b + fitted
        if (np.abs(signal - last) < _SETTLED * np.sqrt(variance))[chosen].all():
            break
        cavity = Cavity(signal - variance * (rows.value - fitted) / nugget, variance)
        data = replace(data, rows=update_censored(model, data.rows, cavity))
    shift, draws = np.r_[np.zeros(len(outcome.point) - len(b)), step], outcome.draws
    moved = (
        draws.field
        + measure(model, data, b + step).value
        - measure(model, start.problem.data, b).value
    )
    start = dataclasses.replace(start, problem=replace(start.problem, data=data))
    draws = draws._replace(points=draws.points + shift, field=moved)
    return start, dataclasses.replace(outcome, point=outcome.point + shift, draws=draws), field
