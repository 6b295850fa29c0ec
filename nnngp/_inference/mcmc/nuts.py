"""Full Bayesian inference by the No-U-Turn sampler."""

import threading
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._parts.model import Model
from ..._parts.packing import map_parameters
from ..._parts.parameters import replace
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.errors import FitError, check_count, check_instance, check_memory
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed, derive
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from ..guides.gaussian import AbstractGaussianGuide
from ..method import AbstractMethod, Outcome
from ..optimize.likelihood import neighborhoods
from ..problem.batches import Batch, whole
from ..problem.draws import Draws, complete
from ..problem.objective import Problem, State
from ..start.begin import Start
from ..variational import VI

_REGRESSION_SD = 10.0  # In standard deviations of the residuals.


@final
class Target(eqx.Module):
    """The posterior's log density, in coordinates whitened by a variational fit.

    A position holds the free entries of the point, the guide's noise, and the noise of `u`.

    Attributes:
        wide: The center of the regression's prior, and the matrix that makes it standard normal.
    """

    problem: Problem
    state: State
    free: Int[Any, " free"]
    root: Float[Any, "free free"]
    batch: Batch
    wide: tuple[Float[Any, " terms"], Float[Any, "free_terms terms"]]

    def sizes(self) -> list[int]:
        frame, explicit = self.problem.frame, self.state.shared is not None
        return [len(self.free), frame.layout.size if frame else 0, self.problem.rank * explicit]

    def read(self, position: Array) -> tuple[Array, Array | None, Array | None]:
        step, noise, common = jnp.split(position, np.cumsum(self.sizes())[:2])
        guide, frame, z = self.state.guide, self.problem.frame, None
        if isinstance(guide, AbstractGaussianGuide) and frame is not None:
            z = guide._transform(frame.layout, noise)
        shared = None if self.state.shared is None else self.state.shared.transform(common)
        point = self.state.point
        return point.at[self.free].add(self.root @ step) if len(step) else point, z, shared

    def __call__(self, position: Array) -> Array:
        point, z, shared = self.read(position)
        problem = self.problem
        total = problem.log_joint(problem.setting(point, z, self.batch), shared, self.batch)
        if shared is not None:
            total -= shared @ shared / 2
        beta = problem.data.regression.coefficients(point[len(problem.center) :])
        gap = self.wide[1] @ (beta - self.wide[0])
        return total + problem.log_prior(point, proper=True) - gap @ gap / 2


@final
class NUTS(AbstractMethod):
    """Draws from the posterior by BlackJAX's NUTS, started and whitened by a variational fit.

    A parameter with no `prior` is normal on its unconstrained scale (the logarithm of a positive
    one), around its starting value, with standard deviation 2. The regression is normal around
    least squares, with ten times the residuals' standard deviation. Network weights, a warp
    and a `Local` part are held at their variational estimates.

    Args:
        num_draws: Kept from each chain.
        num_warmup: Steps of window adaptation in each chain.
        num_chains: They run in parallel, as far as there are cores.
        sample_parameters: If false, only the field is sampled, as in the paper's benchmark.
            Parameters are held at the values given, and the rest at their variational estimates.
        target_acceptance: Raise it if transitions diverge.
        max_doublings: A step takes at most two to this power gradients.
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

    def _accept(self, model: Model, num_sites: int) -> Model:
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

    def _infer(self, start: Start, seed: Seed, run: Run) -> Outcome:
        from .diagnostics import diagnose

        state = VI()._optimize(start, derive(seed, 0), run)[0]
        problem, (beta, basis, _) = start.problem, start.least_squares
        free = np.flatnonzero(problem.free_mask() & ~problem.mask("warp") & self.sample_parameters)
        batch = whole(np.arange(problem.data.graph.size))
        if not len(free):
            batch = batch._replace(sites=neighborhoods(problem, state.point, batch))
        wide = beta, (np.linalg.inv(basis) if basis.size else basis.T) / _REGRESSION_SD
        target = Target(problem, state, free, np.eye(len(free)), batch, wide)
        target = _whiten(Placement().share(target))
        rows = self._sample(target, derive(seed, 1), run)
        if not np.isfinite(rows).all():
            raise FitError(
                "NUTS started where the log density is not finite. Check that each `prior` is "
                "finite at its parameter's estimate, or give the parameter matching bounds."
            )
        count = self.num_chains * self.num_draws
        order = np.random.default_rng(0).permutation(count)
        noise = np.random.default_rng(derive(seed, 2)).standard_normal((count, start.problem.rank))
        positions = rows[..., 2:].reshape(count, -1)[order]
        points, field, shared = map(np.asarray, _complete(target, positions, noise))
        draws = Draws(points if len(free) else points[:1], field, shared)
        chains = np.argsort(order).reshape(self.num_chains, self.num_draws)
        diagnostics, problems = diagnose(start.problem, draws, chains, rows[..., 1] > 0)
        b = points[:, len(problem.center) :] - points[0, len(problem.center) :]
        b -= b.mean(0)
        covariance, point = b.T @ b / (count - 1), draws.points.mean(0)
        return Outcome(
            "NUTS", point, draws, covariance, rows[..., 0], problems, chains, diagnostics
        )

    def _sample(self, target: Target, seed: Seed, run: Run) -> np.ndarray:
        from .chain import Settings, run_chain  # BlackJAX is slow to import.

        settings = Settings(
            self.num_warmup, self.num_draws, self.target_acceptance, self.max_doublings
        )
        stop = threading.Event()
        with run.bar("NUTS", self.num_chains * (self.num_warmup + self.num_draws)) as bar:

            def chain(number: int) -> np.ndarray:
                begin, walk = derive(seed, number, (2,))
                position = np.random.default_rng(begin).normal(0, 0.5, sum(target.sizes()))
                stage = f"chain{number}"
                return run_chain(target, position, settings, walk, run, stage, bar.update, stop)

            try:
                return np.stack(list(in_threads(chain, range(self.num_chains), warm=True)))
            finally:
                stop.set()


def _whiten(target: Target) -> Target:
    """Scale the parameters by the density's curvature with the field held."""
    from .chain import gradient

    count, size = len(target.free), sum(target.sizes())
    noise = np.r_[np.zeros(count), np.random.default_rng(0).standard_normal(size - count)]
    base = gradient(target, noise)[:count]
    rows = [
        base - gradient(target, noise + 1e-4 * np.eye(1, size, i)[0])[:count] for i in range(count)
    ]
    curvature = np.nan_to_num(np.reshape(rows, (count, count))) / 1e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return replace(target, root=jnp.asarray(vectors / np.sqrt(np.abs(values) + 1)))


@compiled
def _complete(target: Target, positions: Array, noise: Array) -> tuple[Array, ...]:
    def one(inputs: tuple) -> tuple[Array, ...]:
        point, z, shared = target.read(inputs[0])
        return point, *complete(target.problem, point, target.batch, z, shared, inputs[1])

    return jax.lax.map(one, (positions, noise))
