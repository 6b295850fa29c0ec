"""Full Bayesian inference by the No-U-Turn sampler (Hoffman and Gelman, 2014)."""

import threading
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from ..._parts.model import Model
from ..._parts.packing import map_parameters
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.errors import FitError, check_count, check_instance, check_memory
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive, from_key, to_key
from ..._runtime.shapes import AnyArray, Array
from ..._runtime.threads import in_threads
from ..density.batches import Batch, whole
from ..density.forms import LatentForm
from ..density.joint import Joint, kriged_sites
from ..guides.gaussian import AbstractGaussianGuide, VecchiaGuide
from ..method import AbstractMethod, Result
from ..optimize.curvature import gradient_changes
from ..optimize.steps import Approximation
from ..target import Target
from .variational import VI, approximate

_DRAWS_AT_ONCE = 10  # Between them a chain can be interrupted and recorded.
_PROBES = 16
# What each transition records before its position, under ArviZ's names.
_STATISTICS = ("lp", "diverging", "energy", "acceptance_rate", "n_steps", "tree_depth", "step_size")


@final
class Whitened(eqx.Module):
    """A target's log density, in coordinates that a variational fit has made nearly white.

    They hold the free parameters, the guide's noise, and the noise of `u`.

    Attributes:
        free: The positions of the parameters that are sampled.
        factor: A square root of their covariance.
        shifts: How the posterior mean of each noise moves with each of those parameters.
        stretches: Likewise, the logarithm of its standard deviation. Following both takes the
            funnel out of a field and its scale (Papaspiliopoulos, Roberts and Sköld, 2007).
    """

    joint: Joint
    approximation: Approximation
    free: Int[AnyArray, " free"]
    factor: Float[AnyArray, "free free"]
    shifts: Float[AnyArray, "noise free"]
    stretches: Float[AnyArray, "noise free"]
    batch: Batch

    @property
    def size(self) -> int:
        return len(self.free) + self.joint.form.size + self.joint.num_explicit

    def position(self, white: Array) -> Array:
        """The target's."""
        step = self.factor @ white[: len(self.free)]
        noise = white[len(self.free) :] * jnp.exp(self.stretches @ step) + self.shifts @ step
        z, u = jnp.split(noise, [self.joint.form.size])
        parameters = self.approximation.parameters
        guide = self.approximation.guide
        inducing = self.approximation.inducing
        if isinstance(guide, AbstractGaussianGuide) and isinstance(self.joint.form, LatentForm):
            z = guide.transform(self.joint.form.layout, z)
        if inducing is not None:
            u = inducing.transform(u)
        return jnp.concatenate(
            [parameters + jnp.zeros(len(parameters)).at[self.free].set(step), z, u]
        )

    def __call__(self, white: Array) -> Array:
        log_jacobian = self.stretches.sum(0) @ self.factor @ white[: len(self.free)]
        position = self.joint.split(self.position(white))
        return self.joint.log_density(*position, self.batch) + log_jacobian


@final
class NUTS(AbstractMethod):
    """Draws from the posterior by BlackJAX's NUTS, started and whitened by a variational fit.

    A parameter with no `prior` is normal on its unconstrained scale (the logarithm of a positive
    one), around its starting value, with standard deviation 2. The regression is normal around
    least squares, with ten times the residuals' standard deviation. Network weights, a warp,
    a trend's variances and a `Local` part are held at their estimates.

    Args:
        num_draws: Kept from each chain.
        num_warmup: Steps of window adaptation in each chain.
        num_chains: They run in parallel, as far as there are cores.
        sample_parameters: If false, only the field is sampled, as in the paper's benchmark.
            Parameters are held at the values given, and the rest at their variational estimates.
        target_acceptance: Raise it if transitions diverge.
        max_doublings: A step takes at most two to this power gradients.

    Example:
        >>> model = nnngp.zoo.nngp(latent=False)
        >>> fit = nnngp.fit(model, coords, y, key=key, method=nnngp.NUTS(target_acceptance=0.9))
        >>> fit.summary().diagnostics["divergences"]
        0
    """

    num_draws: int
    num_warmup: int
    num_chains: int
    sample_parameters: bool
    target_acceptance: float
    max_doublings: int

    def __init__(
        self,
        *,
        num_draws: int = 500,
        num_warmup: int = 300,
        num_chains: int = 2,
        sample_parameters: bool = True,
        target_acceptance: float = 0.8,
        max_doublings: int = 7,
    ) -> None:
        self.num_draws = check_count("num_draws", num_draws, 8)
        self.num_warmup = check_count("num_warmup", num_warmup)
        self.num_chains = check_count("num_chains", num_chains)
        self.sample_parameters = check_instance(
            "sample_parameters", sample_parameters, bool, "True"
        )
        if not 0 < target_acceptance < 1:
            raise ValueError(f"`target_acceptance` is {target_acceptance}. Pass one in (0, 1).")
        self.target_acceptance = float(target_acceptance)
        self.max_doublings = check_count("max_doublings", max_doublings)

    def prepare(self, model: Model, num_sites: int) -> Model:
        count = self.num_draws * self.num_chains
        request = f"Keeping {count:,} draws of {num_sites:,} sites"
        check_memory(request, 4.0 * count * num_sites, "Lower `num_draws`, or use `nnngp.VI()`.")
        if self.sample_parameters:
            return replace(model, two_stage=False)
        if not model.latent:
            raise ValueError(
                "`sample_parameters=False` samples only the latent field, and the response form "
                "has none. Sample the parameters, or build the model with `latent=True`."
            )
        return map_parameters(lambda p: replace(p, fixed=p.fixed or p.value is not None), model)

    def run(self, target: Target, key: PRNGKeyArray) -> Result:
        seed = from_key(key)
        joint = target.joint
        start = VI(VecchiaGuide() if joint.form.size else None)
        approximation, found = approximate(start, target, derive(seed, 0))
        free = np.flatnonzero(~joint.network_mask() & ~joint.mask("warp") & self.sample_parameters)
        batch = whole(np.arange(target.num_sites))
        if not len(free):
            batch = batch._replace(
                kriged=kriged_sites(joint.for_programs(), approximation.parameters, batch)
            )
        still = np.zeros((joint.form.size + joint.num_explicit, len(free)))
        density = Whitened(
            joint.for_programs(), approximation, free, np.eye(len(free)), still, still, batch
        )
        density = _scaled(_uncoupled(Placement().share(density)))
        stop = threading.Event()
        total = self.num_chains * (self.num_warmup + self.num_draws)
        with target.progress.bar("NUTS", total) as bar:

            def chain(number: int) -> np.ndarray:
                return self._chain(
                    density,
                    derive(seed, 1 + number),
                    target.progress,
                    f"chain{number}",
                    bar.update,
                    stop,
                )

            try:
                rows = np.stack(list(in_threads(chain, range(self.num_chains), warm=True)))
            finally:
                stop.set()
        if not np.isfinite(rows).all():
            raise FitError(
                "NUTS started where the log density is not finite. Check that each `prior` is "
                "finite at its parameter's estimate, or give the parameter matching bounds."
            )
        statistics = {name: rows[..., k] for k, name in enumerate(_STATISTICS)}
        return Result(
            rows[..., len(_STATISTICS) :],
            trace=statistics.pop("lp"),
            diverging=statistics.pop("diverging") > 0,
            bound=found.bound,
            statistics=statistics,
            history=found.history,
            bound_error=found.bound_error,
        )

    def _chain(
        self,
        density: Whitened,
        seed: Seed,
        run: Run,
        stage: str,
        tick: Callable[[int], object],
        stop: threading.Event,
    ) -> Float[np.ndarray, "draws width"]:
        """For each draw: the statistics of its transition, and its position."""
        white = np.random.default_rng(derive(seed, 0)).normal(0, 0.5, density.size)
        width = (
            len(_STATISTICS)
            + len(density.approximation.parameters)
            + density.size
            - len(density.free)
        )
        fresh = np.zeros((0, width)), white, np.zeros(()), np.ones(density.size)
        rows, white, step_size, mass = run.restore(stage, fresh)
        if not step_size:
            settings = self.num_warmup, self.target_acceptance, self.max_doublings
            white, step_size, mass = jax.device_get(
                _warm_up(density, white, derive(seed, 1), *settings)
            )
            run.record(stage, (rows, white, step_size, mass))
        tick(self.num_warmup + len(rows))
        while len(rows) < self.num_draws and not stop.is_set():
            seeds = derive(seed, 2 + len(rows), (_DRAWS_AT_ONCE,))
            white, more = jax.device_get(
                _sample(density, white, step_size, mass, seeds, self.max_doublings)
            )
            rows = np.vstack([rows, more])
            run.record(stage, (rows, white, step_size, mass))
            tick(_DRAWS_AT_ONCE)
        return rows[: self.num_draws]


def _uncoupled(density: Whitened) -> Whitened:
    """With the noise following the parameters, to first order.

    As one parameter rises, the gradient in the noise `e` changes by `shift + 2 stretch ·
    e`, since the noise's curvature is near one. Random signs for `e` tell the two apart.
    """
    count = len(density.free)
    if not density.shifts.size:
        return density
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, density.size - count))
    shifts, stretches = np.zeros((2, count, density.size - count))
    for noise in np.vstack([signs, -signs]):
        changes = _gradient_changes(density, noise)[:, count:] / (2 * _PROBES)
        shifts += changes
        stretches += changes * noise / 2
    # A standard deviation rises at most in proportion to a scale. More is the probes' own error.
    return replace(density, shifts=jnp.asarray(shifts.T), stretches=jnp.clip(stretches.T, -1, 1))


def _gradient_changes(density: Whitened, noise: np.ndarray) -> Float[np.ndarray, "free size"]:
    """The rows of the Hessian that belong to the parameters."""
    white = np.r_[np.zeros(len(density.free)), noise]
    directions = np.eye(len(density.free), density.size)
    return -gradient_changes(lambda each: np.asarray(_gradient(density, each)), white, directions)


def _scaled(density: Whitened) -> Whitened:
    """With the parameters scaled by the density's curvature while the field is held."""
    count = len(density.free)
    if not count:
        return density
    noise = np.random.default_rng(0).standard_normal(density.size - count)
    curvature = -_gradient_changes(density, noise)[:, :count]
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return replace(density, factor=jnp.asarray(vectors / np.sqrt(np.abs(values) + 1)))


@compiled
def _gradient(density: Whitened, white: Array) -> Array:
    return jax.grad(lambda each: density(each))(white)


@compiled
def _warm_up(
    density: Whitened, white: Array, seed: Array, steps: int, acceptance: float, doublings: int
) -> tuple:
    """BlackJAX's window adaptation, which is Stan's."""
    import blackjax  # Slow to import.
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        lambda each: density(each),
        initial_step_size=0.1,
        target_acceptance_rate=acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(),
        max_num_doublings=doublings,
    )
    (state, settings), _ = adaptation.run(to_key(seed), white, num_steps=steps)
    return state.position, settings["step_size"], settings["inverse_mass_matrix"]


@compiled
def _sample(
    density: Whitened, white: Array, step_size: Array, mass: Array, seeds: Array, doublings: int
) -> tuple:
    import blackjax

    kernel = blackjax.nuts(lambda each: density(each), step_size, mass, max_num_doublings=doublings)

    def step(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        state, info = kernel.step(key, state)
        statistics = (
            state.logdensity,
            info.is_divergent,
            info.energy,
            info.acceptance_rate,
            info.num_integration_steps,
            info.num_trajectory_expansions,
            step_size,
        )
        return state, jnp.hstack([*statistics, density.position(state.position)])

    state, rows = jax.lax.scan(step, kernel.init(white), to_key(seeds))
    return state.position, rows
