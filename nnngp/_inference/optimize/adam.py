"""Stochastic ascent of the evidence lower bound."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._runtime.compiling import compiled
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed, derive, to_key
from ..._runtime.shapes import Array
from ..problem.batches import Batch
from ..problem.objective import Problem, State

SEGMENT = 50  # Steps in one compiled call: between them a fit can be interrupted and recorded.
_WARM_UP = 10  # Steps, while Adam's estimates of the gradient's size are still poor.


@final
class Rates(NamedTuple):
    """Peak learning rates: for each entry of the point, for the guide, and for `u`'s guide."""

    point: Float[np.ndarray, " size"]
    guide: Float[np.ndarray, ""]
    shared: Float[np.ndarray, ""]


@final
class Ascent(NamedTuple):
    """An ascent under way. `gradients` holds the point's mean gradient in each segment."""

    state: State
    moments: Any
    trace: Float[np.ndarray, " steps"]
    gradients: Float[np.ndarray, "segments size"]


def begin(state: State) -> Ascent:
    shapes = jax.eval_shape(_optimizer().init, eqx.filter(state, eqx.is_inexact_array))
    moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return Ascent(state, moments, np.zeros(0), np.zeros((0, len(state.point))))


def advance(
    problem: Problem,
    ascent: Ascent,
    rates: Rates,
    steps: int,
    batch_at: Callable[[int], Batch],
    seed: Seed,
    run: Run,
) -> Ascent:
    """One more segment of an ascent of `steps`, under a cosine decay with a short warm-up.

    A step that is not finite changes nothing, and leaves NaN in the trace.
    """
    done, placement = len(ascent.trace), run.placement
    count, numbers = min(SEGMENT, steps - done), done + np.arange(SEGMENT)
    decay = np.minimum((numbers + 1) / _WARM_UP, 1) * (1 + np.cos(np.pi * numbers / steps)) / 2
    batches = [batch_at(number) for number in numbers.tolist()]
    size = placement.round_up(len(batches[0].index))
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *[b.padded(size) for b in batches])
    seeds = derive(seed, done, (SEGMENT, 2))
    inputs = placement.share((ascent.state, ascent.moments, rates, decay, np.asarray(count), seeds))
    state, moments, values, gradient = _segment(problem, placement.split(stacked, 1), *inputs)
    trace = np.r_[ascent.trace, np.asarray(values)[:count]]
    return Ascent(
        state, moments, trace, np.vstack([ascent.gradients, np.asarray(gradient) / count])
    )


def _optimizer() -> Any:
    import optax  # Slow to import, and the response form seldom needs it.

    return optax.scale_by_adam(b2=0.99)


@compiled
def _segment(
    problem: Problem,
    batches: Batch,
    state: State,
    moments: Any,
    rates: Rates,
    decay: Array,
    count: Array,
    seeds: Array,
) -> tuple[State, Any, Array, Array]:
    arrays, rest = eqx.partition(state, eqx.is_inexact_array)
    by_leaf = State(
        rates.point,
        jax.tree.map(lambda _: rates.guide, arrays.guide),
        jax.tree.map(lambda _: rates.shared, arrays.shared),
    )

    def step(i: Array, carry: tuple) -> tuple:
        arrays, moments, values, total = carry
        batch = jax.tree.map(lambda part: part[i], batches)
        gradient, value = jax.grad(
            lambda a: problem.elbo(eqx.combine(a, rest), batch, to_key(seeds[i])), has_aux=True
        )(arrays)
        finite = jnp.isfinite(value + sum(g.sum() for g in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda g: jnp.where(finite, g, 0.0), gradient)
        direction, moments = _optimizer().update(gradient, moments)
        arrays = jax.tree.map(
            lambda a, d, rate: a + finite * decay[i] * rate * d, arrays, direction, by_leaf
        )
        values = values.at[i].set(jnp.where(finite, value, jnp.nan))
        return arrays, moments, values, total + gradient.point

    carry = arrays, moments, jnp.zeros(SEGMENT), jnp.zeros_like(state.point)
    arrays, moments, values, total = jax.lax.fori_loop(0, count, step, carry)
    return eqx.combine(arrays, rest), moments, values, total
