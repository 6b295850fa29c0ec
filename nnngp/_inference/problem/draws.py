"""Posterior draws of the field and of `u`, from draws of what a method works with."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._parts.model import Model
from ..._parts.packing import free_part, unpack
from ..._parts.parameters import replace
from ..._process.density import collapse
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.seeds import Seed, derive, to_key
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from .batches import Batch
from .objective import Problem, State
from .rows import measure

_PAIRS_AT_ONCE = 8
_MATCHED_DRAWS = 64  # A prediction mixes this many by default.


@final
class Draws(NamedTuple):
    """An axis of one serves all draws.

    Attributes:
        loadings: Where `b` is not among what is drawn, how far the field falls as it rises.
        roots: With them, a square root of its covariance.
    """

    points: Float[np.ndarray, "#draws size"]
    field: Float[np.ndarray, "#draws sites"]
    shared: Float[np.ndarray, "draws rank"]
    loadings: Float[np.ndarray, "sites free"] | None = None
    roots: Float[np.ndarray, "#draws free free"] | None = None


def varying_part(model: Model, points: Float[np.ndarray, "draws size"]) -> Model:
    """The parameters that differ between draws, stacked, with `None` for all else."""
    each = [free_part(unpack(model, point)) for point in points]
    stacked = jax.tree.map(lambda *values: np.stack(values), *each)
    return replace(stacked, warp=jax.tree.map(lambda _: None, stacked.warp))


def complete(
    problem: Problem,
    point: Array,
    batch: Batch,
    z: Array | None,
    shared: Array | None,
    noise: Array,
) -> tuple[Array, Array]:
    """The field and `u`. Where `u` was integrated out, `noise` draws it from `u | w`."""
    model, b = problem.read(point)
    if problem.frame is None:
        field = measure(model, problem.data, b).value
    else:
        field = problem.frame.field(model, problem.data, b, z)[0]
    if shared is None and problem.rank:
        conditional, sites, values, *_ = problem.setting(point, z, batch)
        law = collapse(conditional, sites, values[:, :-1], values[:, -1], batch.weight)[1]
        shared = law.transform(noise)
    return field, noise if shared is None else shared


def from_state(problem: Problem, state: State, count: int, seed: Seed) -> Draws:
    """Antithetic pairs where the guide allows, with its own mean and spread at every site."""
    point, frame = np.asarray(state.point), problem.frame
    model, b = problem.read(point)
    if frame is None and not problem.rank:
        return Draws(point[None], measure(model, problem.data, b).value[None], np.zeros((1, 0)))
    shared_problem, shared_state = Placement().share((problem, state))
    shape = -(-count // (2 * _PAIRS_AT_ONCE)), _PAIRS_AT_ONCE
    noise = np.random.default_rng(derive(seed, 0)).standard_normal((*shape, problem.rank))
    inputs = zip(derive(seed, 1, shape), noise, strict=True)
    parts = in_threads(
        lambda some: jax.device_get(_pairs(shared_problem, shared_state, *some)), inputs
    )
    field, shared = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    if frame is None or state.guide is None:
        return Draws(point[None], field[:1], shared)
    scale = frame.place(model, problem.data)[1]
    if (spreads := state.guide._spreads(frame.layout, field / scale)) is not None:
        mean = field[: count // 2 * 2].mean(0)
        for part in np.split(field, np.arange(1, count // _MATCHED_DRAWS) * _MATCHED_DRAWS):
            part -= part.mean(0)
            part *= scale * spreads / np.maximum(part.std(0), np.finfo(float).tiny)
            part += mean
    return Draws(point[None], field, shared)


@compiled
def _pairs(problem: Problem, state: State, seeds: Array, noise: Array) -> tuple[Array, Array]:
    guide, frame, z, batch = state.guide, problem.frame, None, problem.everything()
    if guide is not None and frame is not None:
        z = jax.lax.map(lambda key: guide._pair(frame.layout, key), to_key(seeds))
        z = z.reshape(-1, frame.layout.size)
    if problem.rank and state.shared is None:  # The sites are kriged once for all draws.
        batch = batch._replace(
            sites=problem.setting(state.point, None if z is None else z[0], batch).sites
        )

    def one(draw: tuple) -> tuple[Array, Array]:
        shared = None if state.shared is None else state.shared.transform(draw[1])
        return complete(problem, state.point, batch, draw[0], shared, draw[1])

    # Not `vmap`: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
    return jax.lax.map(
        one, (z, jnp.stack([noise, -noise], 1).reshape(2 * len(noise), problem.rank))
    )
