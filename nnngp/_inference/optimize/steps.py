"""Steps of an optax optimizer up the evidence lower bound (ELBO)."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PyTree

from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.fingerprint import computation
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive, to_key
from ..._runtime.shapes import AnyArray, Array, Scalar
from ..density.batches import Batch
from ..density.blame import not_finite
from ..density.forms import LatentForm
from ..density.joint import Joint
from ..guides.base import AbstractGuide
from ..guides.inducing import InducingGuide

if TYPE_CHECKING:
    import optax

SEGMENT = 50  # Steps in one compiled call: between them a fit can be interrupted and recorded.
_WARM_UP = 10  # Steps, while Adam's estimates of the gradient's size are still poor.


@final
class Approximation(eqx.Module):
    """The variational posterior: what is optimized.

    Attributes:
        parameters: The mode of the model's, then the mean of the regression's `b`.
        guide: For the latent field, if there is one.
        inducing: For `u`, if there is any and it is not integrated out.
    """

    parameters: Float[AnyArray, " parameters"]
    guide: AbstractGuide | None = None
    inducing: InducingGuide | None = None


@final
class Optimizer(NamedTuple):
    """What `chain` is made from. These numbers are traced, so one program serves any of them.

    Attributes:
        given: The user's optimizer. By default Adam, under a cosine decay over `steps`.
        parameters: What the updates of each are multiplied by, as for Adam its peak rate. Zero
            holds it. So are those of the `guide` and of the `inducing` variables' guide.
    """

    given: "optax.GradientTransformation | None"
    steps: Float[np.ndarray, ""]
    parameters: Float[np.ndarray, " parameters"]
    guide: Float[np.ndarray, ""] = np.zeros(())
    inducing: Float[np.ndarray, ""] = np.zeros(())

    def chain(self) -> "optax.GradientTransformationExtraArgs":
        import optax  # Slow to import.

        warm_up = optax.linear_schedule(1 / _WARM_UP, 1.0, _WARM_UP - 1)
        decay = optax.cosine_decay_schedule(1.0, 1)

        def rate(step: Array) -> Array:
            return warm_up(step.astype(float)) * decay(step / self.steps)

        def scaled(updates: Any, _: object) -> Approximation:
            return Approximation(
                self.parameters * updates.parameters,
                optax.tree.scale(self.guide, updates.guide),
                optax.tree.scale(self.inducing, updates.inducing),
            )

        own = self.given or optax.adam(rate, b2=0.99)
        # The types mislead: `MultiSteps` passes further arguments on, and `sam` takes none.
        takes_more = inspect.getfullargspec(own.update).varkw is not None
        kind = optax.GradientTransformationExtraArgs if takes_more else optax.GradientTransformation
        own = kind(own.init, own.update)
        return optax.chain(own, optax.stateless(scaled))


@final
class Ascent(NamedTuple):
    """An ascent under way. `gradients` holds the parameters' mean gradient in each segment."""

    approximation: Approximation
    state: PyTree
    trace: Float[np.ndarray, " steps"]
    gradients: Float[np.ndarray, "segments parameters"]

    @classmethod
    def begin(cls, approximation: Approximation, optimizer: Optimizer) -> Self:
        state = _first_state(optimizer, approximation)
        return cls(approximation, state, np.zeros(0), np.zeros((0, len(approximation.parameters))))


@compiled
def _first_state(optimizer: Optimizer, approximation: Approximation) -> PyTree:
    return optimizer.chain().init(eqx.filter(approximation, eqx.is_inexact_array))


def _update(
    optimizer: Optimizer,
    gradient: PyTree,
    state: PyTree,
    arrays: PyTree,
    loss: Callable,
    value: Array,
) -> tuple[PyTree, PyTree]:
    """With what line searches and plateaus ask for."""
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    updates, moved = optimizer.chain().update(gradient, state, arrays, **extras)
    # Some start their state in single precision, and a loop needs one type.
    return updates, jax.tree.map(
        lambda new, old: new if new.dtype == old.dtype else new.astype(old.dtype), moved, state
    )


def elbo(
    joint: Joint,
    approximation: Approximation,
    batch: Batch,
    seeds: Array,
    noise: bool,
    training: bool = False,
) -> tuple[Scalar, Scalar]:
    """Estimates from one draw, with the prior of the parameters and without it.

    Args:
        noise: Whether `b` is drawn too. The target has whitened it, so its posterior is standard
            normal, and averaging over that integrates it out.
        training: Whether the conditional gets a key.
    """
    keys = to_key(seeds)
    parameters = approximation.parameters
    z = u = jnp.zeros(0)
    divergence = jnp.zeros(())
    normals = jr.normal(keys[1], (joint.rank + joint.data.num_free,))
    if approximation.guide is not None:
        assert isinstance(joint.form, LatentForm)
        z, log_q = approximation.guide.sample_and_log_prob(joint.form.layout, keys[0])
        divergence += batch.weight @ log_q[batch.index] if log_q.ndim else log_q
    if approximation.inducing is not None:
        u = approximation.inducing.transform(normals[: joint.rank])
        divergence += approximation.inducing.divergence()
    control = jnp.zeros(())
    if noise:
        shift = jnp.pad(normals[joint.rank :], (len(joint.center), 0))
        # Under unit curvature the draw adds `−shift` to the gradient. This term has a mean of zero,
        # and takes that noise out again.
        control = shift @ (parameters - jax.lax.stop_gradient(parameters))
        parameters += shift
    key = jr.fold_in(keys[1], 1) if training else None
    bound = joint.log_likelihood(joint.sites(parameters, z, batch), u, batch, key) - divergence
    return bound + joint.log_prior(jnp.asarray(parameters)) + control, bound


def advance(
    joint: Joint,
    ascent: Ascent,
    optimizer: Optimizer,
    batch_at: Callable[[int], Batch],
    seed: Seed,
    placement: Placement,
    training: bool = False,
) -> Ascent:
    """One more segment of an ascent.

    A step that is not finite changes nothing, and leaves NaN in the trace.

    Args:
        training: Whether this is the networks' stage. There the coefficients are held, and the
            loss is a mean over sites, as optimizers of networks expect.
    """
    done = len(ascent.trace)
    count = min(SEGMENT, int(optimizer.steps) - done)
    numbers = done + np.arange(SEGMENT)
    batches = [batch_at(number) for number in numbers.tolist()]
    size = placement.round_up(len(batches[0].index))
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *[b.padded(size) for b in batches])
    schedule = np.asarray(count), derive(seed, done, (SEGMENT, 2))
    inputs = placement.share((ascent.approximation, ascent.state, optimizer, *schedule))
    approximation, state, values, gradient = _segment(
        joint, placement.split(stacked, 1), *inputs, training
    )
    trace = np.r_[ascent.trace, np.asarray(values)[:count]]
    if done == 0 and np.isnan(trace).all():  # It never left its start.
        start = placement.share((ascent.approximation, derive(seed, 0, (2,))))
        slope = _gradient(joint, placement.split(batches[0].padded(size)), *start)
        raise not_finite(joint, np.asarray(slope))
    gradients = ascent.gradients
    if not training:
        gradients = np.vstack([gradients, np.asarray(gradient) / count])
    return Ascent(approximation, state, trace, gradients)


@compiled
def _gradient(joint: Joint, batch: Batch, approximation: Approximation, seeds: Array) -> Array:
    def objective(parameters: Array) -> Scalar:
        return elbo(
            joint, replace(approximation, parameters=parameters), batch, seeds, noise=False
        )[0]

    return jax.grad(objective)(approximation.parameters)


@compiled
def _segment(
    joint: Joint,
    batches: Batch,
    approximation: Approximation,
    state: PyTree,
    optimizer: Optimizer,
    count: Array,
    seeds: Array,
    training: bool,
) -> tuple[Approximation, PyTree, Array, Array]:
    arrays, rest = eqx.partition(approximation, eqx.is_inexact_array)

    def step(i: Array, carry: tuple) -> tuple:
        arrays, state, values, total = carry
        batch = jax.tree.map(lambda part: part[i], batches)

        def loss(arrays: PyTree) -> tuple[Scalar, Scalar]:
            moved = eqx.combine(arrays, rest)
            objective, bound = elbo(joint, moved, batch, seeds[i], not training, training)
            return -objective / (joint.data.num_sites if training else 1.0), bound

        (value, bound), gradient = jax.value_and_grad(loss, has_aux=True)(arrays)
        finite = jnp.isfinite(bound + sum(g.sum() for g in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda g: jnp.where(finite, g, 0.0), gradient)
        total -= gradient.parameters
        gradient = replace(
            gradient, parameters=jnp.where(optimizer.parameters, gradient.parameters, 0.0)
        )
        updates, state = _update(optimizer, gradient, state, arrays, lambda a: loss(a)[0], value)
        arrays = jax.tree.map(lambda a, change: a + jnp.where(finite, change, 0.0), arrays, updates)
        return arrays, state, values.at[i].set(jnp.where(finite, bound, jnp.nan)), total

    carry = arrays, state, jnp.zeros(SEGMENT), jnp.zeros_like(approximation.parameters)
    arrays, state, values, total = jax.lax.fori_loop(0, count, step, carry)
    return eqx.combine(arrays, rest), state, values, total


def check_optimizer(optimizer: Any) -> "optax.GradientTransformation | None":
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` is {optimizer!r:.60}. Pass one of optax's, such as `optax.adam(0.01)`."
        )
    return optimizer


def admit_optimizer(optimizer: Optimizer, start: Approximation, name: str, run: Run) -> None:
    """Refuse one that cannot take a step, or that is not the checkpoint's."""
    if optimizer.given is None:
        return
    arrays, rest = eqx.partition(start, eqx.is_inexact_array)

    def first_step(arrays: PyTree) -> PyTree:
        state = _first_state(optimizer, eqx.combine(arrays, rest))
        return _update(
            optimizer, arrays, state, arrays, lambda at: at.parameters.sum(), jnp.ones(())
        )

    try:  # Its settings lie in closures, and show only in what it computes.
        step = computation(first_step, arrays)
    except Exception as error:
        raise ValueError(
            f"`optimizer` cannot take a step from the weights, their loss and its gradient alone "
            f"({error!s:.200}). If it wraps another, as `optax.lookahead` does, pass that one."
        ) from error
    run.identify(name, step)
