"""The response form's pseudo-observations under censoring, from all the rows at once.

Each censored row says little, so a site's few neighbors miss how deep a censored region goes.
"""

import numpy as np

from ..._observations.data import Data
from ..._parts.conditionals import is_bounded
from ..._process.sparse import kriging_weights
from ..._runtime.records import replace
from .. import sizes
from ..gaussian.propagation import UNSETTLED, settled_posterior
from ..target import Target
from .completion import Draws


def smoothed(target: Target, parameters: np.ndarray, draws: Draws) -> tuple[Data, Draws]:
    """The pseudo-observations and the coefficients, as all rows decide them."""
    initial = target.initial_fit
    data = target.whole.data
    model, b = target.whole.read(parameters)
    is_suited = not (model.latent or is_bounded(model.conditional))
    if initial.propagation is None or not is_suited or data.graph.size > sizes.surface_sites(model):
        return data, draws
    prior = kriging_weights(model, data.graph)
    posterior, is_settled = settled_posterior(
        model, prior, data.rebase(b), initial, target.progress
    )
    if not is_settled:
        target.progress.report(UNSETTLED)
    step = posterior.mean.b
    settled = replace(data, rows=replace(posterior.data.rows, base=data.rows.base))
    change = settled.measure(model, b + step).value - data.measure(model, b).value
    moved = draws.parameters + np.pad(step, (len(parameters) - len(b), 0))
    return settled, draws._replace(parameters=moved, field=draws.field + change)
