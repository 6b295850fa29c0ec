"""The mode of the restricted likelihood, found on a sample of the sites and polished on more."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from ..._parts.trends import has_features
from ..._runtime.progress import Run
from .. import sizes
from ..density.blocks import BlockShape
from ..density.joint import Joint
from .curvature import damped_inverse
from .likelihood import Evaluation, RestrictedLikelihood
from .quasi_newton import Iterate, bfgs

MAX_STEPS = 500
_TOLERANCE = 5e-5  # In nats. The search stops within a hundredth of a standard error of the mode.
_ROUGH_TOLERANCE = 0.05  # For a fit that only starts another.
_BESIDE_A_TREND = 1e-4  # For each site; a fifth of the tolerance for those variances.
_POLISH_STEPS = 8
_RARE_ROWS = 100  # A sample may hold this few rows of a term; then all rows must be read.


@final
class Optimum(NamedTuple):
    """A mode, or how far the search for it came.

    Attributes:
        hessian: Minus that of the objective, over the free entries.
        information: On `b`.
        trace: The log likelihood at each step.
        problem: Why the search has not converged, as an array so that a checkpoint holds it.
    """

    parameters: Float[np.ndarray, " parameters"]
    value: Float[np.ndarray, ""]
    hessian: Float[np.ndarray, "entries entries"]
    information: Float[np.ndarray, "free free"]
    trace: Float[np.ndarray, " steps"]
    problem: np.ndarray = np.zeros(0, str)

    @classmethod
    def unfinished(cls, parameters: np.ndarray) -> "Optimum":
        empty = np.zeros((0, 0))
        return cls(parameters, np.asarray(np.nan), empty, empty, np.zeros(0))

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(self.problem.tolist())


def maximize(
    joint: Joint,
    parameters: np.ndarray,
    max_steps: int,
    run: Run,
    stage: str,
    polish: bool = True,
    guess: np.ndarray | None = None,
) -> Optimum:
    """The weights of networks are held.

    Args:
        polish: Whether this is the last search. An earlier one needs no exact mode or curvature.
        guess: The Hessian of a like search, to start from.
    """
    found = run.restore(stage, Optimum.unfinished(parameters))
    if not np.isnan(found.value):
        return found
    trace = list(found.trace)
    free = ~joint.network_mask()
    likelihood = RestrictedLikelihood(
        joint, run.placement, parameters, sizes.search_sites(joint.model)
    )
    reached = Iterate(found.parameters, likelihood.at_start(found.parameters))
    # A sample's own error would swamp any finer search.
    tolerance = max(_TOLERANCE if polish else _ROUGH_TOLERANCE, (likelihood.inflation - 1) / 20)
    if has_features(joint.model.trend):  # So would that of the trend's variances, which are held.
        tolerance = max(tolerance, _BESIDE_A_TREND * min(joint.data.graph.size, sizes.TREND_SITES))

    with run.bar("Maximum likelihood") as bar:

        def keep_going(parameters: np.ndarray, here: Evaluation) -> bool:
            trace.append(here.log_likelihood)
            run.record(stage, Optimum.unfinished(parameters)._replace(trace=np.array(trace)))
            bar.update()
            return len(trace) < max_steps

        hessian = likelihood.hessian(reached.point, free, reached.found) if guess is None else guess
        is_fresh = guess is None
        # Secants can stall on a narrow ridge. So the last search ends only when it has started
        # again from a fresh Hessian, and has stayed where that Hessian holds.
        while True:
            before = reached.found.value
            reached = bfgs(
                likelihood, reached, damped_inverse(hessian), free, tolerance, keep_going
            )
            has_stayed = reached.found.value - before <= max(_ROUGH_TOLERANCE, 10 * tolerance)
            if not polish or (is_fresh and has_stayed):
                break
            hessian = likelihood.hessian(reached.point, free, reached.found)
            is_fresh = True
            if reached.problems:
                break
        parameters, here, problems = reached
        if likelihood.inflation > 1 and polish:
            inverse = damped_inverse(hessian)
            parameters, here = _polish(
                joint, parameters, inverse, likelihood.shape, run, bar.update
            )
    found = Optimum(
        parameters=parameters,
        value=np.asarray(here.value),
        hessian=hessian,
        information=here.information,
        trace=np.array([*trace, here.log_likelihood]),
        problem=np.array(problems, str),
    )
    run.record(stage, found)
    return found


def _polish(
    joint: Joint,
    parameters: np.ndarray,
    inverse: np.ndarray,
    shape: BlockShape,
    run: Run,
    tick: Callable,
) -> tuple[np.ndarray, Evaluation]:
    """A few steps from a mode that has converged on a sample, toward that of a larger one."""
    data = joint.data
    size = sizes.polish_sites(joint.model)
    if joint.parts == ("conditional",):
        size = min(size, sizes.SECOND_STAGE_SITES)
    likelihood = RestrictedLikelihood(joint, run.placement, parameters, size, shape)
    free = ~joint.network_mask()
    steps = itertools.count(1)

    def keep_going(*_: object) -> bool:
        tick()
        return next(steps) < _POLISH_STEPS

    start = Iterate(parameters, likelihood.at_start(parameters))
    parameters, here, _ = bfgs(
        likelihood, start, inverse, free, likelihood.inflation / 2, keep_going
    )
    if not data.num_free:
        return parameters, here

    # A sample could miss a rare category, so then the coefficients' last step reads all the rows.
    squares = (data.rows.design**2).sum(1)
    rarest = squares.sum() / squares.max() / data.num_free  # The inverse of its leverage.
    if likelihood.inflation > 1 and rarest < _RARE_ROWS * likelihood.inflation:
        here = RestrictedLikelihood(joint, run.placement, parameters, data.graph.size, shape)(
            parameters
        )
    parameters = parameters.copy()
    parameters[likelihood.b] += here.regression_step()
    return parameters, here
