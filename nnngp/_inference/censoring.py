"""The field's mean under censoring, from all rows at once.

Each censored row says little, so a site's few neighbors miss how deep a censored region goes.
"""

import numpy as np

from .._parts.conditionals import is_bounded
from .._process.sparse import kriging_weights
from .._runtime.records import replace
from . import sizes
from .initial.propagation import Cavity, cavities, update_censored
from .laplace import Draws
from .problem.data import Data
from .problem.linear import LinearPosterior
from .problem.noise import measure, measure_rows
from .target import Target

_ROUNDS = 12
_SETTLED = 0.01  # The largest move of a censored row's signal, in its cavity's standard deviations.


def smooth_censored(
    target: Target, head: np.ndarray, draws: Draws
) -> tuple[Data, Draws, np.ndarray | None]:
    """The response form's pseudo-observations, coefficients and mean, as all rows decide them."""
    initial = target.initial_fit
    data = target.whole.data
    model, b = target.whole.read(head)
    is_suited = (
        not model.latent
        and not is_bounded(model.conditional)
        and data.graph.size <= sizes.CENSORED_SITES
    )
    if initial.propagation is None or not is_suited:
        return data, draws, None
    variance = cavities(initial.joint, initial.optimum.head, initial.propagation).variance
    prior = kriging_weights(model, data.graph)
    chosen = data.rows.censoring != 0
    signal = np.inf
    for _ in range(_ROUNDS):
        rows = measure_rows(model, data.rows, b)
        nugget = np.maximum(rows.nugget, 1e-6 * np.median(prior[1]))
        posterior = LinearPosterior(prior, data, 1 / nugget, target.progress)
        step, field, *_ = posterior.joint_mode(rows.value, b)
        fitted = rows.design @ step + data.by_row(field)
        last = signal
        signal = data.rows.base + rows.design @ b + fitted
        if (np.abs(signal - last) < _SETTLED * np.sqrt(variance))[chosen].all():
            break
        # Taking a row's own score out of the fitted signal leaves the cavity's mean.
        cavity = Cavity(signal - variance * (rows.value - fitted) / nugget, variance)
        data = replace(data, rows=update_censored(model, data.rows, cavity)[0])
    change = measure(model, data, b + step).value - measure(model, target.whole.data, b).value
    heads = draws.heads + np.r_[np.zeros(len(head) - len(b)), step]
    return data, draws._replace(heads=heads, field=draws.field + change), field
