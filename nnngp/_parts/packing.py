"""A model's free parameters as one unconstrained vector."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.compiling import compiled
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array
from .modules import Held
from .parameters import AbstractPart, Parameter, fields_of

Part = TypeVar("Part", bound=AbstractPart)
Tree = TypeVar("Tree", bound=eqx.Module)

# Of the default priors, on the log scale. A factor of twenty either way holds 95% of the first.
# A sampler averages over what a mode would be lost in, so it can afford the second.
PRIOR_SD = 1.5
SAMPLED_SD = 2.0


def map_parameters(function: Callable[[Parameter], Parameter], model: Part) -> Part:
    return jax.tree.map(
        lambda x: function(x) if _is_parameter(x) else x, model, is_leaf=_is_parameter
    )


def without_priors(model: Part) -> Part:
    """For what reads only values. A prior is code, which a saved fit cannot hold."""
    return map_parameters(lambda parameter: replace(parameter, prior=None), model)


def pack(model: Any) -> Float[np.ndarray, " size"]:
    return np.concatenate(
        [np.zeros(0)] + [unconstrain(p).ravel() for p, _ in free_parameters(model)]
    )


def unpack(model: Part, position: Float[AnyArray, " size"]) -> Part:
    """Reads the start of `position`, which may go on with other unknowns."""
    leaves, structure = jax.tree.flatten(model, _is_whole)
    slots = free_parameters(model)
    for slot, leaf in enumerate(leaves):
        if _is_free(leaf):
            parameter, span = next(slots)
            value = constrain(parameter, position[span].reshape(parameter.value.shape))
            leaves[slot] = replace(leaf, value=value) if _is_parameter(leaf) else value
    return jax.tree.unflatten(structure, leaves)


def ravel(tree: Tree) -> tuple[Float[np.ndarray, " size"], Callable[[AnyArray], Tree]]:
    """The free parameters of a model, a process or a part, as one unconstrained vector.

    A `fixed` parameter is left out, and a bounded one is mapped onto the whole line, so any
    optimizer may move the vector freely. Every parameter needs a value: a `Process` and a fit's
    `model` have them all.

    Returns:
        The vector, and the function that turns such a vector back into the same kind of object.
        That function works under `jit`, `grad` and `vmap`.

    Example:
        >>> kernel = nnngp.Matern32(scale=nnngp.fixed(1.0), range=0.5)
        >>> vector, unravel = nnngp.ravel(kernel)
        >>> float(unravel(vector + np.log(2)).range.value)
        1.0
    """
    # A process also holds its sites, which are arrays but no parameters.
    is_process = not isinstance(tree, AbstractPart)
    part: Any = getattr(tree, "model", None) if is_process else tree
    if not isinstance(part, AbstractPart):
        raise TypeError(f"`tree` is {tree!r:.60}. Pass a Model, a Process or a part of a model.")
    require_values(part, "Give it one, or ravel `nnngp.Process(model, coords)`, which sets all.")

    def unravel(vector: AnyArray) -> Tree:
        if np.shape(vector) != start.shape:
            raise ValueError(f"`vector` has shape {np.shape(vector)}. Pass shape {start.shape}.")
        moved: Any = unpack(part, vector)
        return replace(tree, model=moved) if is_process else moved

    start = pack(part)
    return start, unravel


def require_values(model: AbstractPart, remedy: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(model, _is_parameter):
        if _is_parameter(leaf) and leaf.value is None:
            raise ValueError(f"`model{jax.tree_util.keystr(path)}` has no value. {remedy}")


def has_all_values(model: AbstractPart) -> bool:
    leaves = jax.tree.leaves(model, _is_parameter)
    return all(leaf.value is not None for leaf in leaves if _is_parameter(leaf))


def stack_varying(model: Part, positions: Float[np.ndarray, "draws size"]) -> Part | None:
    """The values that differ between positions, stacked, with `None` in place of all others."""
    if (positions == positions[0]).all():
        return None
    return stack_differences([unpack(model, position) for position in positions])


def stack_differences(models: list[Part]) -> Part:
    """The arrays that differ among like models, stacked, with `None` in place of all else."""

    def stack(*values: Any) -> np.ndarray | None:
        if not eqx.is_array(values[0]) or all(value is values[0] for value in values):
            return None
        stacked = np.stack(values)
        return None if (stacked == stacked[0]).all() else stacked

    return jax.tree.map(stack, *models)


def network_mask(model: AbstractPart) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector are weights of Equinox layers."""
    return _within(model, _is_layer)


def _within(model: AbstractPart, test: Callable[[Any], bool]) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector lie within a module that passes the test."""

    def blank(array: Any) -> Any:
        return np.full(array.shape, np.nan) if eqx.is_inexact_array(array) else array

    marked = jax.tree.map(
        lambda node: jax.tree.map(blank, node) if test(node) else node, model, is_leaf=test
    )
    return np.isnan(pack(marked))


def _is_foreign(node: Any) -> bool:
    return isinstance(node, eqx.Module) and not isinstance(node, AbstractPart | Parameter)


def named_mask(model: AbstractPart) -> Bool[np.ndarray, " size"]:
    """Which entries belong to parameters that a summary reports, and so are few."""
    each = [np.full(p.value.size, p.name != "") for p, _ in free_parameters(model)]
    return np.concatenate([np.zeros(0, bool), *each]) & ~_within(model, _is_foreign)


def parameter_names(model: AbstractPart, chosen: Bool[np.ndarray, " size"]) -> list[str]:
    """The path of each parameter that has one of the chosen entries, as in `kernel.range`."""
    paths = [
        jax.tree_util.keystr(path).lstrip(".")
        for path, leaf in jax.tree.leaves_with_path(model, _is_whole)
        if _is_free(leaf)
    ]
    spans = (span for _, span in free_parameters(model))
    return [path for path, span in zip(paths, spans, strict=True) if chosen[span].any()]


def part_mask(model: AbstractPart, *names: str) -> Bool[np.ndarray, " size"]:
    """Which entries of the vector belong to these fields of the model."""
    sizes = {
        k: sum(p.value.size for p, _ in free_parameters(part))
        for k, part in fields_of(model).items()
    }
    return np.repeat([name in names for name in sizes], list(sizes.values()))


def log_prior(
    model: AbstractPart,
    position: Float[Array, " size"],
    center: Float[AnyArray, " own"],
    proper: bool,
) -> Float[Array, ""]:
    """On the unconstrained scale: the user's prior with its Jacobian, or a normal one at `center`.

    The scale of a parameter without bounds is in units that we do not know, so it gets the
    default only where every prior must be `proper`.
    """
    total = jnp.zeros(())
    weak = np.zeros(len(center))
    for parameter, span in free_parameters(model):
        if parameter.prior is None:
            weak[span] = proper or (parameter.lower, parameter.upper) != (None, None)
        else:
            total += own_log_prior(parameter, position[span].reshape(parameter.value.shape))
    width = SAMPLED_SD if proper else PRIOR_SD
    return total - weak @ (position[: len(center)] - center) ** 2 / (2 * width**2)


def within_priors(model: Part) -> Part:
    """The model with each start that its own prior rules out moved to where it does not."""

    def move(parameter: Parameter) -> Parameter:
        if parameter.prior is None or parameter.fixed:
            return parameter
        raw = unconstrain(parameter)
        if np.isfinite(_own_log_prior(parameter, raw)):
            return parameter
        trials = np.add.outer(np.sinh(np.linspace(-4, 4, 4001)), raw)
        allowed = trials[np.isfinite(jax.vmap(lambda x: own_log_prior(parameter, x))(trials))]
        value = allowed[len(allowed) // 2] if len(allowed) else raw
        return replace(parameter, value=constrain(parameter, value))

    return map_parameters(move, model)


def own_log_prior(parameter: Parameter, raw: Array) -> Array:
    """The prior that the user gave, with the Jacobian of the map from the unconstrained scale."""
    assert parameter.prior is not None
    value, slope = jax.jvp(lambda x: constrain(parameter, x), (raw,), (jnp.ones_like(raw),))
    return jnp.sum(parameter.prior(value)) + jnp.log(jnp.abs(slope)).sum()


_own_log_prior = compiled(own_log_prior)


def _is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, Parameter)


def _is_whole(leaf: Any) -> bool:
    """Whether it is free or held as one."""
    return isinstance(leaf, Parameter | Held)


def _is_layer(leaf: Any) -> bool:
    """Whether it is any of `equinox.nn`'s modules, or a subclass of one."""
    return any(kind.__module__.startswith("equinox.nn.") for kind in type(leaf).__mro__)


def _is_free(leaf: Any) -> bool:
    return not leaf.fixed if _is_parameter(leaf) else eqx.is_inexact_array(leaf)


def free_parameters(model: Any) -> Iterator[tuple[Parameter, slice]]:
    offset = 0
    for leaf in filter(_is_free, jax.tree.leaves(model, _is_whole)):
        parameter = leaf if _is_parameter(leaf) else replace(Parameter(), value=leaf)
        yield parameter, slice(offset, offset + parameter.value.size)
        offset += parameter.value.size


def constrain(parameter: Parameter, raw: Any) -> Any:
    """The exponential or the logistic map onto the parameter's bounds.

    FlowJAX has these bijections, but only for JAX's arrays, and every eager JAX operation is
    compiled on first use. Here NumPy stays NumPy, so the host compiles nothing.
    """
    xp = jnp if isinstance(raw, jax.Array) else np
    low = parameter.lower
    high = parameter.upper
    if low is None:
        return xp.asarray(raw if high is None else high - xp.exp(raw))
    share = xp.exp(raw) if high is None else (high - low) * (1 + xp.tanh(raw / 2)) / 2
    return xp.asarray(low + share)


def unconstrain(parameter: Parameter) -> np.ndarray:
    value = np.asarray(parameter.value, float)
    low = parameter.lower
    high = parameter.upper
    if low is None:
        return value if high is None else np.log(high - value)
    return np.log(value - low) - (0.0 if high is None else np.log(high - value))
