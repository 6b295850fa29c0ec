"""A `Local` part's weights, under priors whose widths maximize the approximate evidence."""

import numpy as np
from scipy.linalg import solve_triangular

from ..._parts.local import prior_groups, with_weights
from ..._parts.parameters import constant
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .. import sizes
from ..optimize.likelihood import RestrictedLikelihood
from ..optimize.search import MAX_STEPS, Optimum, maximize
from ..problem.joint import Joint

_WIDTHS = np.geomspace(0.002, 1.5, 24)  # The least is stationary for all purposes.
_WIDTH_PENALTY = 4.0  # In nats for each unit of width, so that noise alone earns none.
_ROUNDS = 2  # The evidence is judged at the stationary fit, and once more at the local one.


def fit_local(joint: Joint, head: np.ndarray, run: Run) -> tuple[Joint, Optimum]:
    """`joint` holds the weights at zero. The one returned holds them at their estimates."""
    model, b = joint.read(head)
    assert model.local is not None
    local = model.local
    groups = prior_groups(local)
    effects = np.zeros(local.weights.value.shape)

    def with_widths(widths: np.ndarray) -> tuple[Joint, np.ndarray]:
        free = replace(model, local=with_weights(local, widths, effects / widths.ravel()[groups]))
        center = np.r_[joint.center, np.zeros(effects.size)]
        trial = replace(joint, model=free, parts=(*joint.parts, "local"), center=center)
        return trial, trial.head(free, b)

    for number in range(_ROUNDS):
        trial, head = with_widths(np.ones((2, 3)))
        likelihood = RestrictedLikelihood(trial, run.placement, head, sizes.SEARCH_SITES)
        here = likelihood.at_start(head)
        slope = here.gradient[likelihood.local] + effects.ravel()  # Without the prior's.
        score = slope + here.scores @ effects.ravel()  # The slope at zero, were it a quadratic.
        widths = _best_widths(
            here.scores / likelihood.inflation, score / likelihood.inflation, groups
        )
        effects = effects * (widths.ravel()[groups] > _WIDTHS[0])
        trial, head = with_widths(widths)
        found = maximize(
            trial, head, MAX_STEPS, run, f"local{number}", polish=number == _ROUNDS - 1
        )
        model, b = trial.read(found.head)
        assert model.local is not None
        weights = model.local.weights.value
        effects = weights * widths.ravel()[groups]
    model = replace(model, local=replace(model.local, weights=constant(weights)))
    kept = ~trial.mask("local")
    found = found._replace(head=found.head[kept], hessian=found.hessian[np.ix_(kept, kept)])
    return replace(joint, model=model), found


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
