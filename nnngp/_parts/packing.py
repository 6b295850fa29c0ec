"""A model's free parameters as one unconstrained vector."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.shapes import Array
from .parameters import AbstractPart, Parameter, replace

Part = TypeVar("Part", bound=AbstractPart)

# Of the default priors, on the log scale. A factor of twenty either way holds 95% of the first.
# A sampler averages over what a mode would be lost in, so it can afford the second.
PRIOR_SD, _SAMPLED_SD = 1.5, 2.0


def map_parameters(function: Callable[[Parameter], Parameter], model: Part) -> Part:
    return jax.tree.map(
        lambda x: function(x) if _is_parameter(x) else x, model, is_leaf=_is_parameter
    )


def pack(model: Any) -> Float[np.ndarray, " size"]:
    return np.concatenate([np.zeros(0)] + [_unconstrain(p).ravel() for p, _ in _free(model)])


def unpack(model: Part, point: Float[Any, " size"]) -> Part:
    """Reads the head of `point`, which may go on with other unknowns."""
    leaves, structure = jax.tree.flatten(model, _is_parameter)
    slots = _free(model)
    for position, leaf in enumerate(leaves):
        if _is_free(leaf):
            parameter, span = next(slots)
            value = _constrain(parameter, point[span].reshape(parameter.value.shape))
            leaves[position] = replace(leaf, value=value) if _is_parameter(leaf) else value
    return jax.tree.unflatten(structure, leaves)


def free_part(model: Part) -> Part:
    """The model with `None` in place of all but the parameters that NUTS samples."""

    def keep(leaf: Any) -> Any:
        return (
            leaf if _is_free(leaf) and not _is_layer(leaf) else jax.tree.map(lambda _: None, leaf)
        )

    return jax.tree.map(keep, model, is_leaf=lambda x: _is_parameter(x) or _is_layer(x))


def network_mask(model: AbstractPart) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector are weights of Equinox layers."""

    def mark(leaf: Any) -> Any:
        return jax.tree.map(lambda x: np.full(x.shape, np.nan), leaf) if _is_layer(leaf) else leaf

    return np.isnan(pack(jax.tree.map(mark, model, is_leaf=_is_layer)))


def part_mask(model: AbstractPart, *names: str) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector belong to these fields of the model."""
    sizes = {k: sum(p.value.size for p, _ in _free(part)) for k, part in model._fields().items()}
    return np.repeat([name in names for name in sizes], list(sizes.values()))


def log_prior(
    model: AbstractPart, point: Float[Array, " size"], center: Float[Array, " head"], proper: bool
) -> Float[Array, ""]:
    """On the unconstrained scale: the user's prior with its Jacobian, or a normal one at `center`.

    The scale of a parameter without bounds is in units that we do not know, so it gets the
    default only where every prior must be `proper`.
    """
    total, weak = jnp.zeros(()), np.zeros(len(center))
    for parameter, span in _free(model):
        if parameter.prior is None:
            weak[span] = proper or (parameter.lower, parameter.upper) != (None, None)
        else:
            total += _own_prior(parameter, point[span].reshape(parameter.value.shape))
    return total - weak @ (point[: len(center)] - center) ** 2 / (
        2 * (_SAMPLED_SD if proper else PRIOR_SD) ** 2
    )


def within_priors(model: Part) -> Part:
    """The model with each start that its own prior rules out moved to where it does not."""

    def move(parameter: Parameter) -> Parameter:
        if parameter.prior is None or parameter.fixed:
            return parameter
        raw = _unconstrain(parameter)
        if np.isfinite(_own_prior(parameter, jnp.asarray(raw))):
            return parameter
        trials = np.add.outer(np.sinh(np.linspace(-4, 4, 4001)), raw)
        allowed = trials[np.isfinite(jax.vmap(lambda x: _own_prior(parameter, x))(trials))]
        value = allowed[len(allowed) // 2] if len(allowed) else raw
        return replace(parameter, value=_constrain(parameter, value))

    return map_parameters(move, model)


def _own_prior(parameter: Parameter, raw: Array) -> Array:
    assert parameter.prior is not None
    value, slope = jax.jvp(lambda x: _constrain(parameter, x), (raw,), (jnp.ones_like(raw),))
    return jnp.sum(parameter.prior(value)) + jnp.log(jnp.abs(slope)).sum()


def _is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, Parameter)


def _is_layer(leaf: Any) -> bool:
    return isinstance(leaf, eqx.nn.Linear)


def _is_free(leaf: Any) -> bool:
    return not leaf.fixed if _is_parameter(leaf) else eqx.is_inexact_array(leaf)


def _free(model: AbstractPart) -> Iterator[tuple[Parameter, slice]]:
    offset = 0
    for leaf in filter(_is_free, jax.tree.leaves(model, _is_parameter)):
        parameter = leaf if _is_parameter(leaf) else replace(Parameter(), value=leaf)
        yield parameter, slice(offset, offset + parameter.value.size)
        offset += parameter.value.size


def _constrain(parameter: Parameter, raw: Any) -> Any:
    """NumPy stays NumPy, so that the host compiles nothing."""
    xp = jnp if isinstance(raw, jax.Array) else np
    low, high = parameter.lower, parameter.upper
    if low is None:
        return xp.asarray(raw if high is None else high - xp.exp(raw))
    share = xp.exp(raw) if high is None else (high - low) * (1 + xp.tanh(raw / 2)) / 2
    return xp.asarray(low + share)


def _unconstrain(parameter: Parameter) -> np.ndarray:
    value, low, high = np.asarray(parameter.value, float), parameter.lower, parameter.upper
    if low is None:
        return value if high is None else np.log(high - value)
    return np.log(value - low) - (0.0 if high is None else np.log(high - value))
