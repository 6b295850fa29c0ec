"""Maximum likelihood for a few parameters, by quasi-Newton steps."""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import OptimizeResult, minimize

from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..problem.batches import Batch, Strata
from ..problem.objective import Problem, log_likelihood_and_gradient

MAX_STEPS = 500
SEARCH_SITES = 6144
POLISH_SITES = 65536
_REACH = 14.0  # How far a parameter may go from its start, on the unconstrained scale.


@final
class Optimum(NamedTuple):
    """`shortfall` is the log likelihood that a Newton step expects still to gain."""

    point: Float[np.ndarray, " size"]
    hessian: Float[np.ndarray, "size size"]
    trace: Float[np.ndarray, " steps"]
    shortfall: Float[np.ndarray, ""]

    @property
    def problems(self) -> tuple[str, ...]:
        gap = f"the log likelihood could still rise by about {self.shortfall:.1f}; raise `steps`"
        return (gap,) if self.shortfall > 1 else ()


@final
class Likelihood:
    """The log likelihood on a stratified sample of sites, as a function of the free entries."""

    def __init__(
        self, problem: Problem, run: Run, point: np.ndarray, free: np.ndarray, size: int
    ) -> None:
        self.placement, self.point, self.free = run.placement, point, free
        self.problem = run.placement.share(problem)
        rank = np.random.default_rng(0).random(problem.data.graph.size)
        batch = Strata(rank, size).batch(0.0)
        self.blocks = batch.blocks(run.placement)
        self.inflation, self.warm = float(batch.weight.max()), False

    def whole(self, x: np.ndarray) -> np.ndarray:
        point = self.point.copy()
        point[self.free] = x
        return point

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        point = self.placement.share(self.whole(x))

        def part(block: Batch) -> np.ndarray:
            return np.asarray(log_likelihood_and_gradient(self.problem, point, block))

        total = np.sum(list(self.placement.map(part, self.blocks, self.warm)), axis=0)
        self.warm = True
        if not np.isfinite(total).all():
            return -np.inf, np.zeros_like(x)
        return total[0], total[1:][self.free]

    def information(self, x: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by differences of the gradient, which need no more compiling."""
        gradient, step = self(x)[1], 1e-4
        rows = [(gradient - self(x + step * unit)[1]) / step for unit in np.eye(len(x))]
        matrix = np.reshape(rows, (len(x), len(x)))
        return (matrix + matrix.T) / 2


def maximize(
    problem: Problem,
    point: Float[np.ndarray, " size"],
    free: Bool[np.ndarray, " size"],
    max_steps: int,
    run: Run,
    stage: str,
) -> Optimum:
    """L-BFGS on one minibatch, then BFGS from its Hessian on a much larger one.

    The `hessian` returned is minus that of the log likelihood, over the free entries.
    """
    unfinished = Optimum(point, np.zeros((0, 0)), np.zeros(0), np.asarray(np.nan))
    found = run.restore(stage, unfinished)
    if not np.isnan(found.shortfall):
        return found
    likelihood = Likelihood(problem, run, point, free, SEARCH_SITES)
    x, trace = found.point[free], list(found.trace)
    baseline = likelihood(x)[0]
    if not np.isfinite(baseline):
        raise FitError(
            "The log likelihood or its gradient is not finite at the starting values. Leave the "
            "parameters out so that they start from the data, and check any part of your own "
            "with `nnngp.testing.check`."
        )
    size, low, high = problem.data.graph.size, point[free] - _REACH, point[free] + _REACH

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood(x)
        # SciPy stops at an infinite loss, but backs away from a large one.
        return min((baseline - value) / size, 1e3), -gradient / size

    with run.bar("Maximum likelihood") as bar:

        def report(intermediate_result: OptimizeResult) -> None:
            trace.append(baseline - size * intermediate_result.fun)
            reached = likelihood.whole(intermediate_result.x)
            run.record(stage, unfinished._replace(point=reached, trace=np.array(trace)))
            bar.update()

        precision = 1e-5 * likelihood.inflation**2 / size
        options = {"maxiter": max_steps, "maxcor": 30, "ftol": precision, "gtol": 1e-8}
        if len(x):
            bounds = np.column_stack([low, high])
            settings = {"method": "L-BFGS-B", "bounds": bounds, "options": options}
            x = minimize(loss, x, jac=True, callback=report, **settings).x

    for attempt in range(4):
        hessian = likelihood.information(x)
        values, vectors = np.linalg.eigh(hessian)
        # Directions that the sample hardly determines get a damped step.
        inverse = vectors / (np.abs(values) + 1) @ vectors.T
        value, gradient = likelihood(x)
        gradient = gradient * ((x > low) & (x < high))
        shortfall = gradient @ inverse @ gradient / 2 / likelihood.inflation
        if shortfall <= 1 or len(trace) >= max_steps or attempt == 3:
            break
        x = _polish(likelihood, x, inverse)[0]  # L-BFGS can stall on a narrow ridge.
    if likelihood.inflation > 1:
        x, value = _polish(Likelihood(problem, run, point, free, POLISH_SITES), x, inverse)
    found = Optimum(likelihood.whole(x), hessian, np.array([*trace, value]), np.asarray(shortfall))
    run.record(stage, found)
    return found


def _polish(likelihood: Likelihood, x: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, float]:
    """BFGS from a good inverse Hessian, until the gain is lost in the sampling error."""
    (value, gradient), length = likelihood(x), 1.0
    for _ in range(8):
        step = length * inverse @ gradient
        if gradient @ step < likelihood.inflation:
            break
        step /= max(1.0, np.abs(step).max())
        new_value, new_gradient = likelihood(x + step)
        change = gradient - new_gradient
        if np.isfinite(new_value) and (curvature := change @ step) > 0:
            projection = np.eye(len(x)) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        if new_value > value:
            x, value, gradient, length = x + step, new_value, new_gradient, 1.0
        else:
            length /= 2
    return x, value
