"""From the pilot to a problem that any method can take."""

import dataclasses
from typing import final

import numpy as np
from jaxtyping import Float, Int

from ..._parts.likelihoods import GaussianNoise
from ..._parts.model import Model
from ..._parts.packing import network_mask, pack
from ..._parts.parameters import replace
from ..._process.density import shared_rank
from ..._process.informative import with_informative_neighbors
from ..problem.frame import Frame
from ..problem.linear import LinearPosterior, linear_prior
from ..problem.objective import Problem
from ..problem.observations import Data, Observations, Regression, arrange
from ..problem.rows import measure
from .pilot import Pilot

_LEAST_NOISE = (
    0.02  # Of the typical kriging variance. Below it, noise has no gradient to return by.
)
# With more sites than this for each parameter, their uncertainty moves cover by under a point.
_FEW_SITES = 15
# With fewer, one wild value can decide a Gaussian pilot, and priors hold the long range anyway.
_JOINT_SITES = 250
_MOST_FEW_SITES = 200  # Whatever the parameters: a latent field is then redrawn densely.


@final
@dataclasses.dataclass(frozen=True)
class Start:
    """A problem at the pilot's estimates.

    Attributes:
        position: That in the graph of each observed site.
        working: The rows as normal measurements, on the problem's graph.
        least_squares: The regression as it began, where NUTS centers its prior.
        few_sites: Whether the parameters' uncertainty matters to predictions.
    """

    problem: Problem
    point: Float[np.ndarray, " size"]
    position: Int[np.ndarray, " observed"]
    pilot: Pilot
    working: Data
    least_squares: Regression
    few_sites: bool


def begin(
    pilot: Pilot, seen: Observations, reference: Float[np.ndarray, "reference axes"] | None
) -> Start:
    model, (simple, b) = pilot.model(), pilot.problem.read(pilot.optimum.point)
    (data, position, order, _), working = pilot.arrangement, pilot.problem.data
    if model.likelihood.is_additive:
        data = working
    if reference is not None:
        moved, position = arrange(model, seen, pilot.metric, reference)[:2]
        if model.neighbors == "informative":
            moved = replace(
                moved, graph=with_informative_neighbors(model, moved.graph, pilot.metric, None)
            )
        data, working = (
            replace(moved, rows=d.rows.take(np.argsort(order))) for d in (data, working)
        )
    rank, frame, information = shared_rank(model, data.graph), None, pilot.optimum.information
    few = data.graph.size < min(_FEW_SITES * (~network_mask(model)).sum(), _MOST_FEW_SITES)
    if data.graph.size < _JOINT_SITES and data.rows.censoring is None:
        model = replace(model, two_stage=False)
    whitened = (model.latent or rank > 0) and not model.two_stage
    if model.latent:
        prior = linear_prior(simple, data.graph)
        if model.likelihood.is_additive:
            model = _lift_noise(model, _LEAST_NOISE * float(np.median(prior[1])))
            simple = replace(simple, likelihood=model.likelihood)
        frame, b, information = _frame(simple, working, b, prior)
    if whitened:
        root = covariance_root(information)
        data, working, b = data.rebase(b, root), working.rebase(b, root), np.zeros(len(b))
        frame = frame and replace(frame, loadings=frame.loadings @ root)
    problem = Problem(model, data, pack(pilot.origin), frame, rank, whitened)
    return Start(
        problem, np.r_[pack(model), b], position, pilot, working, seen.regression, bool(few)
    )


def covariance_root(information: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    """The symmetric one, which changes smoothly with the information."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))) @ vectors.T


def _frame(
    model: Model, working: Data, b: np.ndarray, prior: tuple[np.ndarray, np.ndarray]
) -> tuple[Frame, np.ndarray, np.ndarray]:
    """The joint mode of the field and of `b` given the working data, and the information on `b`."""
    rows = measure(model, replace(working, site=None), b)
    posterior = LinearPosterior(prior, working, 1 / rows.nugget)
    step, mode, loadings, information = posterior.solve(rows.value, b)
    pull = working.by_site((rows.value - rows.design @ step - working.by_row(mode)) / rows.nugget)
    parts = posterior.curvature, posterior.prior_precision(), loadings, posterior.layout()
    return Frame(mode, pull, *parts), b + step, information


def _lift_noise(model: Model, floor: float) -> Model:
    if not isinstance(model.likelihood, GaussianNoise):
        return model
    variance = model.likelihood.variance
    if variance.fixed or not variance.value < floor < (variance.upper or np.inf):
        return model
    lifted = replace(variance, value=np.asarray(floor))
    return replace(model, likelihood=replace(model.likelihood, variance=lifted))
