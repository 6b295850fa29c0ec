"""One chain of NUTS with window adaptation, a step at a time so that it can stop and resume."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, final

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jaxtyping import Float

from ..._runtime.compiling import compiled
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed, derive, to_key
from ..._runtime.shapes import Array

LogDensity = Callable[[Array], Array]


@final
class Settings(NamedTuple):
    warmup: int
    draws: int
    target_acceptance: float
    max_doublings: int


@final
class Chain(NamedTuple):
    """`rows` holds, for each draw, the log density, whether it diverged, and the position."""

    step: np.ndarray
    state: Any
    step_size: Any
    mass: Any
    rows: Float[np.ndarray, "draws width"]


def run_chain(
    density: LogDensity,
    position: Float[np.ndarray, " size"],
    settings: Settings,
    seed: Seed,
    run: Run,
    stage: str,
    tick: Callable[[int], Any],
    stop: threading.Event,
) -> Float[np.ndarray, "draws width"]:
    """`density` must be a pytree, scaled so that a unit mass matrix is a fair start."""
    start_size, _, final_size = dual_averaging_adaptation(settings.target_acceptance)
    start_mass, _, final_mass = mass_matrix_adaptation(True)
    schedule = np.asarray(build_schedule(settings.warmup))
    rows = np.zeros((settings.draws, 2 + len(position)))
    fresh = Chain(
        np.asarray(0), _initial(density, position), start_size(0.1), start_mass(len(position)), rows
    )
    step, state, size, mass, rows = run.restore(stage, jax.tree.map(np.array, fresh))
    tick(int(step))
    for i in range(int(step), settings.warmup + settings.draws):
        if stop.is_set():
            break
        warming = i < settings.warmup
        step_size = jnp.exp(size.log_step_size) if warming else final_size(size)
        size, mass, step_size = jax.tree.map(np.asarray, (size, mass, step_size))
        state, diverged, *adapted = _step(
            density, state, size, mass, step_size, derive(seed, i), *settings[2:]
        )
        if warming:
            slow, window_ends = schedule[i]
            size, mass = adapted[0], adapted[1] if slow else mass
            if window_ends:
                mass, size = final_mass(mass), start_size(final_size(size))
        else:
            rows[i - settings.warmup] = np.r_[state.logdensity, diverged, state.position]
        if i % 10 == 9:
            run.record(stage, Chain(np.asarray(i + 1), state, size, mass, rows))
        tick(1)
    return rows


def gradient(density: LogDensity, position: Float[np.ndarray, " size"]) -> np.ndarray:
    return np.asarray(_initial(density, position).logdensity_grad)


@compiled
def _initial(density: LogDensity, position: Array) -> Any:
    return blackjax.nuts.init(position, density)


@compiled
def _step(
    density: LogDensity,
    state: Any,
    size: Any,
    mass: Any,
    step_size: Array,
    seed: Seed,
    target_acceptance: float,
    max_doublings: int,
) -> tuple:
    kernel = blackjax.nuts.build_kernel()
    state, info = kernel(
        to_key(seed), state, density, step_size, mass.inverse_mass_matrix, max_doublings
    )
    size = dual_averaging_adaptation(target_acceptance)[1](size, info.acceptance_rate)
    return state, info.is_divergent, size, mass_matrix_adaptation(True)[1](mass, state.position)
