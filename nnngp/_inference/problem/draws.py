"""Posterior draws of the field and of `u`, from draws of what a method works with."""

from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._process.density import collapse
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement, in_threads
from ..._runtime.seeds import Seed, derive, to_key
from .objective import Problem, State


@final
class Draws(NamedTuple):
    """An axis of one serves all draws."""

    points: Float[np.ndarray, "#draws size"]
    field: Float[np.ndarray, "#draws sites"]
    shared: Float[np.ndarray, "draws rank"]


def completer(problem: Problem, point: Array) -> Callable:
    """A function of `(z, u, noise)` that gives the field and `u`, kriging only once.

    Where `u` was integrated out, `noise` draws it from `u | w`.
    """
    (model, b), batch = problem.read(point), problem.everything()
    sites = problem.sites(model, batch)

    def complete(z: Array | None, shared: Array | None, noise: Array) -> tuple[Array, Array]:
        level = problem.level(model, z)[0]
        if shared is None and problem.rank:
            conditional, values, field = problem.terms(model, sites, b, level, batch)
            shared = collapse(conditional, sites, values, field, batch.weight)[1].transform(noise)
        return level - problem.data.design @ b, noise if shared is None else shared

    return complete


def from_state(problem: Problem, state: State, count: int, seed: Seed) -> Draws:
    """Antithetic pairs where the guide allows, which makes a few draws give an accurate mean."""
    point = np.asarray(state.point)
    if problem.frame is None and not problem.rank:
        field = problem.data.target - problem.data.design @ problem.read(point)[1]
        return Draws(point[None], field[None], np.zeros((1, 0)))
    problem, state = Placement().share((problem, state))
    rounds = -(-count // 16)
    noise = np.random.default_rng(derive(seed, 0)).standard_normal((rounds, 8, problem.rank))
    inputs = zip(derive(seed, 1, (rounds, 8)), noise, strict=True)
    parts = list(in_threads(lambda some: jax.device_get(_pairs(problem, state, *some)), inputs))
    field, shared = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    return Draws(point[None], field[:1] if problem.frame is None else field, shared)


@compiled
def _pairs(problem: Problem, state: State, seeds: Array, noise: Array) -> tuple[Array, Array]:
    complete, guide, frame, z = completer(problem, state.point), state.guide, problem.frame, None
    if guide is not None and frame is not None:
        z = jax.lax.map(lambda key: guide._pair(frame.layout, key), to_key(seeds))
        z = z.reshape(-1, frame.layout.size)

    def one(draw: tuple) -> tuple[Array, Array]:
        z, noise = draw
        return complete(z, None if state.shared is None else state.shared.transform(noise), noise)

    # Not `vmap`: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
    return jax.lax.map(
        one, (z, jnp.stack([noise, -noise], 1).reshape(2 * len(noise), problem.rank))
    )
