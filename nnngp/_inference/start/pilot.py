"""From observations to a problem and a good start: the graph, a pilot fit and the frame."""

import dataclasses
from typing import final

import numpy as np
from jaxtyping import Float, Int

from ..._parts.conditionals import Gaussian
from ..._parts.likelihoods import GaussianNoise
from ..._parts.model import Model
from ..._parts.packing import network_mask, pack
from ..._parts.parameters import replace
from ..._process.density import shared_rank
from ..._process.process import search_metric
from ..._process.starts import initialize, summarize
from ..._runtime.progress import Run
from ..optimize.newton import MAX_STEPS, SEARCH_SITES, Likelihood, Optimum, maximize
from ..problem.frame import build_frame, expand, linear_prior
from ..problem.objective import Problem
from ..problem.observations import Observations, arrange


@final
@dataclasses.dataclass(frozen=True)
class Start:
    """A problem ready for any method.

    Attributes:
        origin: The parameters as they were before the pilot, where the default priors center.
        position: That in the graph of each observed site.
        pilot: A Gaussian NNGP in the response form, at its optimum. `None` where the problem
            needs none.
    """

    problem: Problem
    point: Float[np.ndarray, " size"]
    origin: Float[np.ndarray, " parameters"]
    metric: Float[np.ndarray, "axes axes"]
    position: Int[np.ndarray, " observed"]
    pilot: tuple[Problem, Optimum] | None


def prepare(
    model: Model,
    seen: Observations,
    metric: Float[np.ndarray, "axes axes"],
    reference: Float[np.ndarray, "reference axes"] | None,
    run: Run,
) -> Start:
    additive = model.likelihood._additive
    simple = replace(
        model,
        conditional=Gaussian(),
        likelihood=model.likelihood if additive else GaussianNoise(),
        latent=False,
        two_stage=False,
    )
    b = np.zeros(seen.design.shape[1])
    data, position = arrange(model, seen, metric)

    def fit_pilot(pilot: Model, stage: str) -> tuple[Model, np.ndarray, tuple]:
        problem = Problem(initialize(pilot, summarize(data.graph, metric, data.target)), data)
        point = np.r_[pack(problem.model), b]
        found = maximize(problem, point, np.ones(len(point), bool), MAX_STEPS, run, stage)
        return *problem.read(found.point), (problem, found)

    for number in range(2 if len(pack(model.space)) else 0):  # A learned metric moves neighbors.
        simple, b, _ = fit_pilot(simple, f"metric{number}")
        metric = search_metric(simple, len(metric))
        data, position = arrange(model, seen, metric)

    origin = initialize(model, summarize(data.graph, metric, data.target))
    model = replace(origin, space=simple.space)
    if model.conditional._dense and network_mask(model).any():
        raise ValueError(
            "`model` joins Exact(), which needs all sites at once, with a network, which trains "
            "on minibatches. Use `nnngp.FIC(50)`."
        )
    rank = shared_rank(model, data.graph)
    if not (model.latent or model.two_stage or rank):
        point = np.r_[pack(model), b]
        return Start(Problem(model, data), point, pack(origin), metric, position, None)

    simple, b, pilot = fit_pilot(simple, "pilot")
    model = replace(model, kernel=simple.kernel, space=simple.space)
    model = replace(model, likelihood=simple.likelihood) if additive else model
    frame = None
    if reference is not None:
        data, position = arrange(model, seen, metric, reference)
        rank = shared_rank(model, data.graph)
    if model.latent:
        weights, variances = linear_prior(simple, data.graph)
        if additive:
            model = _lift_noise(model, 0.02 * float(np.median(variances)))
        frame = build_frame(model.likelihood, data, b, weights, variances)
    problem = Problem(model, data, frame, rank)
    return Start(problem, np.r_[pack(model), b], pack(origin), metric, position, pilot)


def pilot_information(start: Start, fitted: Model, run: Run) -> Float[np.ndarray, "free free"]:
    """The information on `b` by generalized least squares.

    Under Gaussian noise it is the pilot's. Otherwise it takes the fitted kernel, and as the
    nugget one over the likelihood's mean curvature.
    """
    assert start.pilot is not None
    (problem, found), frame = start.pilot, start.problem.frame
    size = len(found.point) - problem.data.design.shape[1]
    if frame is None or fitted.likelihood._additive:
        return found.hessian[size:, size:]
    curvature = np.asarray(expand(fitted.likelihood, start.problem.data, frame.signal)[2])
    noise = GaussianNoise(len(frame.signal) / curvature.sum())
    working = replace(problem.model, kernel=fitted.kernel, likelihood=noise, space=fitted.space)
    point = np.r_[pack(working), found.point[size:]]
    free = np.arange(len(point)) >= size
    return Likelihood(problem, run, point, free, SEARCH_SITES).information(point[free])


def _lift_noise(model: Model, floor: float) -> Model:
    """A noise variance that the pilot drove to zero would have no gradient to return by."""
    variance = model.likelihood.variance  # type: ignore[attr-defined]
    if variance.fixed or not variance.value < floor < (variance.upper or np.inf):
        return model
    lifted = replace(variance, value=np.asarray(floor))
    return replace(model, likelihood=replace(model.likelihood, variance=lifted))
