"""A `Local` part's weights, under priors whose widths maximize the approximate evidence."""

import numpy as np
from scipy.linalg import solve_triangular

from ..._parts.packing import pack
from ..._parts.parameters import constant, replace
from ..._runtime.progress import Run
from ..optimize import newton
from ..optimize.likelihood import Likelihood
from ..problem.objective import Problem

_WIDTHS = np.geomspace(0.002, 1.5, 24)  # The least is stationary for all purposes.
_WIDTH_PENALTY = 4.0  # In nats for each unit of width, so that noise alone earns none.
_ROUNDS = 2  # The evidence is judged at the stationary fit, and once more at the local one.


def fit_local(problem: Problem, point: np.ndarray, run: Run) -> tuple[Problem, newton.Optimum]:
    """`problem` holds the weights at zero. The one returned holds them at their estimates."""
    (model, b), widths = problem.read(point), np.ones((2, 3))
    assert model.local is not None
    local, effects = model.local, np.zeros(model.local.weights.value.shape)
    groups = local._groups()

    def with_widths(widths: np.ndarray) -> tuple[Problem, np.ndarray]:
        free = replace(model, local=local._with(widths, effects / widths.ravel()[groups]))
        center = np.r_[problem.center, np.zeros(effects.size)]
        return replace(problem, model=free, center=center), np.r_[pack(free), b]

    for number in range(_ROUNDS):
        trial, point = with_widths(np.ones((2, 3)))
        likelihood = Likelihood(trial, run.placement, point, newton.SEARCH_SITES)
        here = newton.require_finite(likelihood(point))
        slope = here.gradient[likelihood.local] + effects.ravel()  # Without the prior's.
        curvature, pull = here.scores, slope + here.scores @ effects.ravel()
        widths = _best_widths(curvature / likelihood.inflation, pull / likelihood.inflation, groups)
        effects = effects * (widths.ravel()[groups] > _WIDTHS[0])
        trial, point = with_widths(widths)
        last, everything = number == _ROUNDS - 1, np.ones(len(point), bool)
        found = newton.maximize(
            trial, point, everything, newton.MAX_STEPS, run, f"local{number}", last
        )
        model, b = trial.read(found.point)
        assert model.local is not None
        weights = model.local.weights.value
        effects = weights * widths.ravel()[groups]
    model = replace(model, local=replace(model.local, weights=constant(weights)))
    kept = ~trial.mask("local")
    found = found._replace(point=found.point[kept], hessian=found.hessian[np.ix_(kept, kept)])
    return replace(problem, model=model), found


def _best_widths(curvature: np.ndarray, pull: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One group at a time, for a log likelihood `pull · w − w · curvature · w / 2`."""

    def evidence(widths: np.ndarray) -> float:
        each = widths[groups.ravel()]
        root = np.linalg.cholesky(np.eye(len(each)) + each[:, None] * curvature * each)
        half = solve_triangular(root, each * pull, lower=True, check_finite=False)
        return half @ half / 2 - np.log(np.diag(root)).sum() - _WIDTH_PENALTY * widths.sum()

    widths = np.full(6, _WIDTHS[0])
    for group in np.tile(np.unique(groups), 2):
        trials = [np.where(np.arange(6) == group, width, widths) for width in _WIDTHS]
        widths = max(trials, key=evidence)
    return widths.reshape(2, 3)
