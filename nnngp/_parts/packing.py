"""A model's free parameters as one unconstrained vector."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .model import Model
from .parameters import AbstractPart, Parameter, replace


def map_parameters(function: Callable[[Parameter], Parameter], model: Model) -> Model:
    return jax.tree.map(
        lambda x: function(x) if _is_parameter(x) else x, model, is_leaf=_is_parameter
    )


def pack(model: AbstractPart) -> Float[np.ndarray, " size"]:
    return np.concatenate([np.zeros(0)] + [_unconstrain(p).ravel() for p, _ in _free(model)])


def unpack(model: Model, point: Float[Any, " size"]) -> Model:
    """Reads the head of `point`, which may go on with other unknowns."""
    leaves, structure = jax.tree.flatten(model, _is_parameter)
    slots = _free(model)
    for position, leaf in enumerate(leaves):
        if _is_free(leaf):
            parameter, span = next(slots)
            value = _constrain(parameter, point[span].reshape(parameter.value.shape))
            leaves[position] = replace(leaf, value=value) if _is_parameter(leaf) else value
    return jax.tree.unflatten(structure, leaves)


def free_part(model: Model) -> Model:
    """The model with `None` in place of all but the parameters that NUTS samples."""

    def keep(leaf: Any) -> Any:
        return (
            leaf if _is_free(leaf) and not _is_layer(leaf) else jax.tree.map(lambda _: None, leaf)
        )

    return jax.tree.map(keep, model, is_leaf=lambda x: _is_parameter(x) or _is_layer(x))


def network_mask(model: Model) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector are weights of Equinox layers."""

    def mark(leaf: Any) -> Any:
        return jax.tree.map(lambda x: np.full(x.shape, np.nan), leaf) if _is_layer(leaf) else leaf

    return np.isnan(pack(jax.tree.map(mark, model, is_leaf=_is_layer)))


def log_prior(
    model: Model, point: Float[Array, " size"], center: Float[Array, " size"]
) -> Float[Array, ""]:
    """On the unconstrained scale: the user's prior with its Jacobian, or `N(center, 2²)`."""
    total = jnp.zeros(())
    for parameter, span in _free(model):
        if parameter.prior is None:
            total -= ((point[span] - center[span]) ** 2).sum() / (2 * 2.0**2)
        else:
            raw = point[span].reshape(parameter.value.shape)
            value, slope = jax.jvp(
                lambda x, p=parameter: _constrain(p, x), (raw,), (jnp.ones_like(raw),)
            )
            total += jnp.sum(parameter.prior(value)) + jnp.log(jnp.abs(slope)).sum()
    return total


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
