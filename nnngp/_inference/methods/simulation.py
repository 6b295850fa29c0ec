"""Simulation-based inference, by neural posterior estimation (Papamakarios and Murray, 2016)."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..._observations.data import Data
from ..._parts.model import Model, only
from ..._parts.packing import map_parameters, unpack
from ..._parts.priors import prior_quantiles
from ..._parts.trends import has_features
from ..._process.sparse import kriging_weights
from ..._runtime.compiling import cut, in_chunks
from ..._runtime.errors import FitError, check_count, check_memory
from ..._runtime.fingerprint import fingerprint
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive, from_key, to_key
from ..._runtime.shapes import AnyArray, Array
from ..method import AbstractMethod, Result
from ..target import Target
from .summaries import Layout, PosteriorNetwork

_SIMULATED_SITES = 2**14  # Simulations times sites in one compiled call.
_BATCH = 64
_WARM_UP = 50
_RUN = 100  # Steps whose losses are averaged for the trace.
_PEAK_RATE = 3e-3
_KEPT_NETWORKS = 4
_RARE = 0.001  # The share of the simulations that the data may be stranger than.


@final
class Trained(NamedTuple):
    """A network for one model at one set of sites.

    Attributes:
        moments: The mean and the standard deviation of the prior's draws.
        unit: The typical size of the simulated data, which the network sees divided by it.
        extremes: The least and the greatest root mean square among them.
    """

    network: PosteriorNetwork
    layout: Layout
    moments: Float[np.ndarray, "2 parameters"]
    unit: float
    extremes: Float[np.ndarray, "2"]
    trace: Float[np.ndarray, " segments"]


@final
class SBI(AbstractMethod):
    """The parameters' posterior, from a network trained on simulations. It needs no density.

    Every free parameter needs a `prior`. The network sees the data less their least-squares
    regression, so the coefficients need none; they, a warp and any latent field keep the normal
    approximation of the initial fit. The noise must be normal, and no row censored.

    An instance keeps its last few networks. Pass it again with the same model and other data at the
    same sites, and it answers without training.

    Args:
        num_simulations: How many data sets it trains on.
        steps: Of Adam, each on 64 of them.
        num_draws: How many posterior draws the fit keeps.
    """

    num_simulations: int
    steps: int
    num_draws: int
    _trained: dict

    def __init__(
        self, *, num_simulations: int = 30_000, steps: int = 4000, num_draws: int = 512
    ) -> None:
        self.num_simulations = check_count("num_simulations", num_simulations, 4 * _BATCH)
        self.steps = check_count("steps", steps)
        self.num_draws = check_count("num_draws", num_draws, 8)
        self._trained = {}

    def prepare(self, model: Model, num_sites: int) -> Model:
        refusals = {
            f"a likelihood of {type(model.likelihood).__name__}": not model.likelihood.is_additive,
            "a trend with features": has_features(model.trend),
            "a `Local` part": model.local is not None,
        }
        for what, holds in refusals.items():
            if holds:
                raise ValueError(
                    f"`method`: SBI cannot take {what}, under which the data's mean and scale "
                    "cannot be simulated from priors alone. Use `nnngp.VI()` or `nnngp.NUTS()`."
                )
        request = f"Keeping {self.num_simulations:,} simulations of {num_sites:,} sites"
        check_memory(request, 2.0 * self.num_simulations * num_sites, "Lower `num_simulations`.")
        return replace(model, two_stage=False)

    def run(self, target: Target, key: PRNGKeyArray) -> Result:
        joint = target.joint
        if (
            joint.data.rows.censoring is not None
            or joint.num_explicit
            or joint.data.graph.num_reference < target.num_sites
        ):
            raise ValueError(
                "`method`: SBI cannot take censored rows, a `reference`, or inducing variables "
                "that do not integrate out. Use `nnngp.VI()` or `nnngp.NUTS()`."
            )
        seed = from_key(key)
        inferred = ~joint.mask("warp")[: target.num_parameters]
        if not inferred.any():
            raise ValueError(
                "`method` is SBI, but `model` has no free parameter. Use `nnngp.VI()`."
            )
        unknown = only(joint.model, [part for part in joint.parts if part != "warp"])
        project = _projection(joint.data)
        identity = _identity(unknown, joint.data, project)
        if identity not in self._trained:
            self._trained[identity] = self._train(
                target, unknown, inferred, project, derive(seed, 0)
            )
            if len(self._trained) > _KEPT_NETWORKS:
                del self._trained[next(iter(self._trained))]
        trained = self._trained[identity]

        values = _without_regression(target.residuals(), project) / trained.unit
        drawn = np.asarray(
            _draw(
                trained.network,
                trained.layout,
                values.astype(np.float32),
                derive(seed, 1),
                self.num_draws,
            )
        )
        positions = target.around(target.initial, to_key(derive(seed, 2)), self.num_draws)
        positions[:, np.flatnonzero(inferred)] = trained.moments[0] + trained.moments[1] * drawn
        is_foreign = not trained.extremes[0] <= np.sqrt(np.mean(values**2)) <= trained.extremes[1]
        problems: tuple[str, ...] = ()
        if is_foreign:
            problems += (
                "the data are of a size that the priors hardly ever simulate; widen or move the "
                "priors",
            )
        # The standardized priors have at most the entropy of standard normals.
        uninformed = -inferred.sum() * (1 + np.log(2 * np.pi)) / 2
        if not trained.trace[-1] > uninformed:
            problems += ("the network learned nothing beyond the priors; raise `steps`",)
        return Result(positions, trace=trained.trace, problems=problems)

    def _train(
        self, target: Target, unknown: Model, inferred: np.ndarray, project: np.ndarray, seed: Seed
    ) -> Trained:
        rng = np.random.default_rng(seed)
        levels = rng.random((self.num_simulations + 1, inferred.sum()))
        levels[0] = 0.5
        median, *_ = drawn = prior_quantiles(unknown, levels)
        parameters = drawn[1:]
        positions = np.tile(target.initial[: target.num_parameters], (len(parameters), 1))
        positions[:, inferred] = parameters
        with target.progress.bar("Simulating", len(positions)) as bar:
            data = _without_regression(
                _simulate_all(target, positions, derive(seed, 0), bar.update), project
            )
        finite = np.isfinite(data).all(1)
        if finite.mean() < 0.9:
            raise FitError(
                "Over a tenth of the simulations are not finite. Narrow the priors, and check "
                "the conditional with `nnngp.testing.check`."
            )
        scales = np.sqrt(np.mean(data[finite] ** 2, axis=1))
        unit = float(np.median(scales))
        moments = np.stack([parameters.mean(0), parameters.std(0)])
        layout = _layout(target, unpack(unknown, median), unit)
        examples = (
            (data[finite] / unit).astype(np.float32),
            ((parameters[finite] - moments[0]) / moments[1]).astype(np.float32),
        )
        loss = _Loss(layout, *examples)
        network, trace = _optimize(loss, self.steps, derive(seed, 1), target.progress.shows_bars)
        return Trained(
            network, layout, moments, unit, np.quantile(scales / unit, [_RARE, 1 - _RARE]), trace
        )


def _projection(data: Data) -> Float[np.ndarray, "sites free"]:
    """An orthonormal basis of the sites' design."""
    return np.linalg.qr(data.incidence.site_means(data.rows.design))[0]


def _without_regression(values: np.ndarray, project: np.ndarray) -> np.ndarray:
    return values - values @ project @ project.T


def _identity(unknown: Model, data: Data, project: np.ndarray) -> tuple:
    """All that the simulations depend on. A prior counts as the same if it is the same object."""
    blank = map_parameters(lambda p: p if p.fixed else replace(p, value=None), unknown)
    span = np.round(project @ (project.T @ np.cos(np.arange(len(project)))), 6) + 0.0
    known = data.rows.error, data.rows.input_variance, data.incidence
    return jax.tree.structure(blank), fingerprint((jax.tree.leaves(blank), data.graph, span, known))


def _simulate_all(
    target: Target, parameters: np.ndarray, seed: Seed, tick: Callable[[int], object]
) -> np.ndarray:
    program = jax.jit(jax.vmap(lambda parameters, seed: target.simulate(parameters, to_key(seed))))

    def work(*some: np.ndarray) -> Array:
        tick(len(some[0]))
        return program(*some)

    return in_chunks(
        work,
        parameters,
        derive(seed, 0, (len(parameters),)),
        size=max(_SIMULATED_SITES // target.num_sites, 1),
    )


def _layout(target: Target, typical: Model, unit: float) -> Layout:
    data = target.joint.data
    graph = data.graph
    nuggets = data.measure(replace(typical, warp=target.joint.model.warp)).variance
    weights, variances = kriging_weights(typical, graph, nuggets)
    distances = graph.sites.distances(graph.sites.take(graph.neighbors))
    logs = np.log(distances.clip(1e-3 * np.median(distances)) / np.median(distances))
    return Layout(
        graph.neighbors, *(x.astype(np.float32) for x in (weights, variances / unit**2, logs))
    )


@final
class _Loss(eqx.Module):
    """Minus the flow's mean log density of the parameters that made a random batch of data sets."""

    layout: Layout
    data: Float[AnyArray, "simulations sites"]
    parameters: Float[AnyArray, "simulations parameters"]

    def __call__(self, arrays: PyTree, rest: PyTree, key: PRNGKeyArray) -> Array:
        network = eqx.combine(arrays, rest)
        chosen = jr.randint(key, (_BATCH,), 0, len(self.data))
        log_probs = jax.vmap(lambda *example: network.log_prob(self.layout, *example))
        return -log_probs(self.data[chosen], self.parameters[chosen]).mean()


def _optimize(
    loss: _Loss, steps: int, seed: Seed, show_progress: bool
) -> tuple[PosteriorNetwork, np.ndarray]:
    """The network, and its mean log density in each run of steps."""
    import optax
    from flowjax.train import fit_to_key_based_loss

    schedule = optax.warmup_cosine_decay_schedule(0.0, _PEAK_RATE, _WARM_UP, max(steps, _RUN))
    adam = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(schedule))
    with jax.enable_x64(False):
        network, losses = fit_to_key_based_loss(
            to_key(derive(seed, 0)),
            PosteriorNetwork(loss.parameters.shape[1], to_key(seed)),
            loss_fn=jax.device_put(loss),
            steps=steps,
            optimizer=optax.apply_if_finite(adam, _RUN),
            show_progress=show_progress,
        )
    return network, -np.array([np.nanmean(run) for run in cut(np.array(losses), _RUN)])


def _draw(
    network: PosteriorNetwork, layout: Layout, values: Array, seed: Seed, count: int
) -> Array:
    with jax.enable_x64(False):
        return _sample(network, layout, values, seed, count)


@eqx.filter_jit
def _sample(
    network: PosteriorNetwork, layout: Layout, values: Array, seed: AnyArray, count: int
) -> Array:
    return network.flow.sample(to_key(seed), (count,), network.summarize(layout, values))
