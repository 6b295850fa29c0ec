"""A `Local` part's weights, under priors whose widths maximize the approximate evidence."""

from typing import Any, final

import numpy as np
from scipy.linalg import solve_triangular

from ..._parts.local import prior_groups, with_weights
from ..._parts.model import Model
from ..._parts.parameters import constant
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .. import sizes
from ..density.joint import Joint
from ..optimize.likelihood import RestrictedLikelihood
from ..optimize.search import MAX_STEPS, maximize
from .fit import AbstractUpdate, GaussianFit

_WIDTHS = np.geomspace(0.002, 1.5, 24)  # The least is stationary for all purposes.
_WIDTH_PENALTY = 4.0  # In nats for each unit of width, so that noise alone earns none.
_ROUNDS = 2  # The evidence is judged at the stationary fit, and once more at the local one.


@final
class LocalWeights(AbstractUpdate):
    """They are zero until the round numbered `first`, and are held between rounds."""

    def __init__(self, first: int) -> None:
        self.first = first

    def __call__(self, fit: GaussianFit, number: int, run: Run) -> tuple[GaussianFit, bool]:
        local = fit.model.local
        if local is None or number < self.first:
            return fit, local is None
        is_last = number >= self.first + _ROUNDS - 1
        groups = prior_groups(local)
        effects = local.weights.value * local.widths.value.ravel()[groups]

        def joint_with(widths: np.ndarray, effects: np.ndarray) -> Joint:
            def with_local(model: Model, weights: np.ndarray) -> Model:
                return replace(model, local=with_weights(local, widths, weights))

            origin = with_local(fit.origin, 0 * effects)
            model = with_local(fit.model, effects / widths.ravel()[groups])
            return fit._replace(origin=origin, model=model).joint("local")

        joint = joint_with(np.ones((2, 3)), effects)
        likelihood = RestrictedLikelihood(joint, run.placement, joint.start(), sizes.SEARCH_SITES)
        here = likelihood.at_start(joint.start())
        slope = here.gradient[likelihood.local] + effects.ravel()  # Without the prior's.
        score = slope + here.scores @ effects.ravel()  # The slope at zero, were it a quadratic.
        inflation = likelihood.inflation
        widths = _best_widths(here.scores / inflation, score / inflation, groups)
        joint = joint_with(widths, np.where(widths.ravel()[groups] > _WIDTHS[0], effects, 0.0))
        found = maximize(joint, joint.start(), MAX_STEPS, run, "local", is_last)
        fit = fit.at(joint, found.parameters)
        estimated: Any = fit.model.local
        held = replace(estimated, weights=constant(estimated.weights.value))
        kept = np.ix_(~joint.mask("local"), ~joint.mask("local"))
        return fit._replace(
            model=replace(fit.model, local=held),
            optimum=found._replace(hessian=found.hessian[kept]),
            problems=fit.problems + (found.problems if is_last else ()),
        ), is_last


def _best_widths(curvature: np.ndarray, score: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One group at a time, for a log likelihood `score · w − w · curvature · w / 2`."""

    def evidence(widths: np.ndarray) -> float:
        each = widths[groups.ravel()]
        factor = np.linalg.cholesky(np.eye(len(each)) + each[:, None] * curvature * each)
        half = solve_triangular(factor, each * score, lower=True, check_finite=False)
        return half @ half / 2 - np.log(np.diag(factor)).sum() - _WIDTH_PENALTY * widths.sum()

    widths = np.full(6, _WIDTHS[0])
    for group in np.tile(np.unique(groups), 2):
        trials = [np.where(np.arange(6) == group, width, widths) for width in _WIDTHS]
        widths = max(trials, key=evidence)
    return widths.reshape(2, 3)
