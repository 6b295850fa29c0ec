"""The pilot: a Gaussian NNGP in the response form, which settles the graph and the first values."""

import dataclasses
from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._geometry.graph import Graph
from ..._parts.conditionals import Gaussian
from ..._parts.kernels import Sum
from ..._parts.likelihoods import GaussianNoise
from ..._parts.model import Model
from ..._parts.packing import log_prior, network_mask, pack, unpack, within_priors
from ..._parts.parameters import DataSummary, fixed, replace
from ..._process.density import shared_rank, site_laws, site_log_probs
from ..._process.informative import with_informative_neighbors
from ..._process.kriging import neighborhoods
from ..._process.starts import initialize, search_metric, summarize, without_starts
from ..._runtime.compiling import compiled
from ..._runtime.fingerprint import computation
from ..._runtime.progress import Run
from ..._runtime.shapes import Array
from ..optimize import newton
from ..optimize.likelihood import Likelihood
from ..problem.objective import Problem
from ..problem.observations import Arrangement, Observations, arrange
from ..problem.rows import measure
from .local import fit_local
from .propagation import Propagation, first_stand_ins

_METRIC_ROUNDS = 2  # A learned metric moves the neighbors, which move it a little again.
_CLEARLY_BETTER = 2.0  # In nats: what another start must gain to overrule the first.
_IDLE = 0.1  # A term's covariance between neighbors, over their semivariance.


@final
@dataclasses.dataclass(frozen=True)
class Pilot:
    """A pilot at its optimum.

    Attributes:
        origin: The whole model at its starting values.
        problem: Where rows are censored or not normal, its data are their stand-ins.
        propagation: What made those.
    """

    origin: Model
    problem: Problem
    optimum: newton.Optimum
    arrangement: Arrangement
    metric: Float[np.ndarray, "axes axes"]
    propagation: Propagation | None

    def model(self) -> Model:
        """The whole model, with every part that the pilot shares at its estimate."""
        found = self.problem.read(self.optimum.point)[0]
        model = replace(self.origin, kernel=found.kernel, space=found.space, local=found.local)
        if model.likelihood.is_additive:
            return replace(model, likelihood=found.likelihood, warp=found.warp)
        assert self.propagation is not None
        return self.propagation.observed(model)


def fit_pilot(model: Model, seen: Observations, steps: int, run: Run) -> Pilot:
    """Under a metric that is learned, the sites are ordered and searched again as it moves."""
    space = without_starts(model.space).adapt(seen.points)
    metric = search_metric(replace(model, space=space), seen.points.shape[1])
    pilot = None
    for number in range(_METRIC_ROUNDS if len(pack(model.space)) else 0):
        pilot = _fit(
            model,
            seen,
            arrange(model, seen, metric),
            metric,
            pilot,
            steps,
            run.within(f"metric{number}"),
        )
        metric = search_metric(pilot.model(), len(metric))
    pilot = _fit(model, seen, arrange(model, seen, metric), metric, pilot, steps, run)
    if model.neighbors == "informative":
        data, (found, b) = pilot.arrangement.data, pilot.problem.read(pilot.optimum.point)
        nuggets = None if model.latent else measure(found, pilot.problem.data, b).nugget
        graph = with_informative_neighbors(found, data.graph, metric, nuggets)
        arrangement = pilot.arrangement._replace(data=replace(data, graph=graph))
        pilot = _fit(model, seen, arrangement, metric, pilot, steps, run.within("informative"))
    if model.local is not None:
        problem, optimum = fit_local(pilot.problem, pilot.optimum.point, run)
        if pilot.propagation is not None:
            pilot.propagation.problem = problem
            problem, optimum = _climb(
                problem, optimum.point, pilot.propagation, steps, run.within("local")
            )
        pilot = dataclasses.replace(pilot, problem=problem, optimum=optimum)
    return pilot


def describe(seen: Observations, arrangement: Arrangement, metric: np.ndarray) -> DataSummary:
    graph = arrangement.data.graph
    means = arrangement.residual[arrangement.position][seen.site]
    replicates = len(seen.site) - len(seen.points)
    full = np.flatnonzero(graph.neighbors[:, -1] >= 0)
    gaps = (graph.points[full] - graph.points[graph.neighbors[full, 0]]) @ metric
    summary = summarize(graph, metric, arrangement.residual)
    return dataclasses.replace(
        summary,
        level=float(seen.rows.base.mean()),
        scatter=float(np.sqrt(((seen.residual - means) ** 2).sum() / max(replicates, 1))),
        reach=float(np.linalg.norm(gaps, axis=1).max()) if len(full) else summary.extent,
    )


def _fit(
    model: Model,
    seen: Observations,
    arrangement: Arrangement,
    metric: np.ndarray,
    earlier: Pilot | None,
    steps: int,
    run: Run,
) -> Pilot:
    """From an earlier pilot's optimum, or else from the caller's start and from the data's."""
    summary, data = describe(seen, arrangement, metric), arrangement.data
    origin = within_priors(initialize(model, summary))
    if earlier is None:
        _admit(origin, data.graph, run)
    else:
        origin = replace(earlier.origin, conditional=origin.conditional)
    if not model.likelihood.is_additive:
        data = first_stand_ins(origin, data, seen.residual[arrangement.order])

    def climb(origin: Model, run: Run) -> Pilot:
        simple = replace(origin, conditional=Gaussian(), latent=False, two_stage=False)
        if not model.likelihood.is_additive:
            simple = replace(simple, likelihood=GaussianNoise(fixed(0.0)), warp=None)
        problem, propagation = Problem(simple, data, pack(simple)), None
        if arrangement.data.rows.censoring is not None or not model.likelihood.is_additive:
            propagation = Propagation(problem, origin, arrangement.data.rows, metric)
        point = np.r_[problem.center, np.zeros(data.num_free)]
        found = _climb(
            problem, point if earlier is None else earlier.optimum.point, propagation, steps, run
        )
        return Pilot(origin, *found, arrangement, metric, propagation)

    if earlier is not None:
        return climb(origin, run)
    parts = {name: without_starts(getattr(model, name)) for name in ("kernel", "likelihood")}
    bare = replace(model, **parts, space=without_starts(model.space).adapt(seen.points))
    ours = within_priors(initialize(replace(bare, conditional=origin.conditional), summary))
    best = climb(origin, run)
    # A start in the wrong units lies on a plateau, where no gradient leads anywhere.
    if not np.array_equal(pack(ours), pack(origin)):
        best = _better(best, climb(ours, run.within("ours")))
    if _has_idle_term(best, summary):
        turned = Sum(bare.kernel._terms()[::-1]).initialize(summary).terms[::-1]
        other = within_priors(replace(ours, kernel=Sum(turned)))
        best = _better(best, climb(other, run.within("turned")))
    return best


def _better(first: Pilot, other: Pilot) -> Pilot:
    return other if other.optimum.value > first.optimum.value + _CLEARLY_BETTER else first


def _has_idle_term(pilot: Pilot, summary: DataSummary) -> bool:
    """Whether the first term of a sum links no sites. It may do better as the longest."""
    found = pilot.problem.read(pilot.optimum.point)[0]
    if not isinstance(found.kernel, Sum):
        return False
    first, sill, near = np.asarray(_covariances(found.kernel, np.asarray(summary.spacing)))
    return bool(first < _IDLE * (sill - near + found.likelihood._noise_variance()))


@compiled
def _covariances(kernel: Sum, distance: Array) -> Array:
    return jnp.stack([kernel.terms[0](distance), kernel(0 * distance), kernel(distance)])


def _admit(model: Model, graph: Graph, run: Run) -> None:
    """The checks that need the starting values."""
    if model.conditional.is_dense and network_mask(model).any():
        raise ValueError(
            "`model` joins Exact(), which needs all sites at once, with a network, which trains "
            "on minibatches. Use `nnngp.FIC(50)`."
        )
    if run.resumable:  # It must also match in what the priors and the caller's own parts compute.
        few = replace(graph, num_reference=min(graph.num_reference, 4)).reference()
        shared, center = jnp.zeros(shared_rank(model, few)), jnp.asarray(pack(model))

        def density(point: Array, x: Array) -> tuple:
            own, values = unpack(model, point), jnp.full(few.neighbors.shape, x)
            sites = neighborhoods(own, few)
            laws = site_laws(own.conditional.bind_sites(sites, values), sites, values, shared)
            warped = x if own.warp is None else own.warp(x)
            seen = own.likelihood(x, x).log_prob(warped)
            return site_log_probs(laws, values[:, 0]), seen, log_prior(own, point, center, True)

        run.identify("model", computation(density, center, 1.0))


def _climb(
    problem: Problem, point: np.ndarray, propagation: Propagation | None, steps: int, run: Run
) -> tuple[Problem, newton.Optimum]:
    free = np.ones(len(point), bool)
    if propagation is not None:
        problem, point = propagation.settle(point, run, "propagation")
    if propagation is None or propagation.additive:
        return problem, newton.maximize(problem, point, free, steps, run, "pilot")
    likelihood = Likelihood(problem, run.placement, point, newton.SEARCH_SITES)
    here = newton.require_finite(likelihood(point))
    # Each start has stand-ins of its own, so only the evidence of the rows can compare them.
    value, zero = np.asarray(propagation.evidence(point)), np.zeros(())
    hessian = likelihood.hessian(point, free)
    return problem, newton.Optimum(point, value, hessian, here.information, np.zeros(0), zero)
