"""Posterior draws of the field and of `u`, from draws of what a method works with."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._devices import Placement, in_threads
from .._process.density import collapse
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


def from_state(problem: Problem, state: State, count: int, key: PRNGKeyArray) -> Draws:
    """Antithetic pairs where the guide allows, which makes a few draws give an accurate mean."""
    point = np.asarray(state.point)
    if problem.frame is None and not problem.rank:
        b = point[len(point) - problem.data.design.shape[1] :]
        field = problem.data.target - problem.data.design @ b
        return Draws(point[None], field[None], np.zeros((1, 0)))
    problem, state = Placement().share((problem, state))
    keys = jr.split(key, (-(-count // 16), 8))
    parts = list(in_threads(lambda some: jax.device_get(_pairs(problem, state, some)), keys))
    field, shared = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    return Draws(point[None], field[:1] if problem.frame is None else field, shared)


@eqx.filter_jit
def _pairs(problem: Problem, state: State, keys: PRNGKeyArray) -> tuple[Array, Array]:
    def pair(key: PRNGKeyArray) -> tuple[Array | None, Array]:
        noise, z = jr.normal(jr.fold_in(key, 1), (problem.rank,)), None
        if state.guide is not None and problem.frame is not None:
            z = state.guide._pair(problem.frame.layout, jr.fold_in(key, 0))
        return z, jnp.stack([noise, -noise])

    complete = completer(problem, state.point)

    def one(draw: tuple) -> tuple[Array, Array]:
        z, noise = draw
        shared = None if state.shared is None else state.shared.transform(noise)
        return complete(z, shared, noise)

    flat = jax.tree.map(lambda x: x.reshape(2 * len(keys), x.shape[2]), jax.vmap(pair)(keys))
    # Not `vmap`: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
    return jax.lax.map(one, flat)
