"""The order and the neighbors, which follow a learned metric or an estimated kernel."""

from typing import final

import numpy as np

from ..._observations.collecting import arrange
from ..._parts.model import Model
from ..._parts.modules import in_mode
from ..._parts.packing import pack, within_priors
from ..._process.places import has_pair_kernel, with_metric
from ..._process.search import is_selective, with_selected_neighbors
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .. import sizes
from ..density.batches import sample_of
from .fit import AbstractUpdate, GaussianFit
from .starts import describe

_METRIC_ROUNDS = 2  # A learned metric moves the neighbors, which move it a little again.


@final
class Neighbors(AbstractUpdate):
    """After the first round come the metric's, and then one for a selective model's choice."""

    def __init__(self, model: Model, origin: Model) -> None:
        self.conditional = model.conditional  # As the caller gave it, before any start.
        is_learned = len(pack(origin.space)) and not has_pair_kernel(model)
        self.metric_rounds = _METRIC_ROUNDS if is_learned else 0
        self.rounds = 1 + self.metric_rounds + (1 if is_selective(model) else 0)

    def __call__(self, fit: GaussianFit, number: int, run: Run) -> tuple[GaussianFit, bool]:
        model, data = fit.model, fit.data
        if number == 0 and has_pair_kernel(model):
            # Under the starting kernel, and for only those sites that the first round will read.
            size = data.graph.size
            searched = sample_of(size, sizes.search_sites(model)).index
            first = np.arange(min(size, sizes.trend_sites(model)))
            fit = with_chosen_neighbors(fit, np.union1d(searched, first))
        elif 0 < number <= self.metric_rounds:
            graph = replace(data.graph, sites=with_metric(model, data.graph.sites))
            fit = self._restarted(fit._replace(data=arrange(model, replace(data, graph=graph))))
        elif 0 < number < self.rounds:
            fit = self._restarted(with_chosen_neighbors(fit))
        return fit, number >= self.rounds - 1

    def _restarted(self, fit: GaussianFit) -> GaussianFit:
        """A conditional starts from the distances to its neighbors, so it starts again."""
        conditional = self.conditional.initialize(describe(fit.model, fit.data))
        conditional = in_mode(within_priors(conditional), inference=True)
        origin, model = (replace(each, conditional=conditional) for each in (fit.origin, fit.model))
        return fit._replace(origin=origin, model=model, propagation=None)


def with_chosen_neighbors(fit: GaussianFit, index: np.ndarray | None = None) -> GaussianFit:
    """Those that tell most, if the model is selective."""
    model, data = fit.model, fit.data
    if not is_selective(model):
        return fit
    # A latent field has no noise, but with a pair kernel the choice must also serve this fit.
    is_noisy = has_pair_kernel(model) or not model.latent
    nuggets = data.measure(model).variance if is_noisy else None
    graph = with_selected_neighbors(model, data.graph, nuggets, index)
    return fit._replace(data=replace(data, graph=graph))
