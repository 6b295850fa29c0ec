"""Equinox modules inside a part: holding them, and their two modes."""

import inspect
from typing import Any, TypeVar, final

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from .._runtime.records import replace

T = TypeVar("T")


@final
class Held(eqx.Module):
    """A module whose arrays no fit changes. It is called, and read, as the module is."""

    module: Any

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.module(*args, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "module":
            raise AttributeError(name)
        return getattr(self.module, name)


def in_mode(tree: T, inference: bool) -> T:
    """As `equinox.nn.inference_mode`, but a held module is never trained."""

    def is_switch(node: Any) -> bool:
        return isinstance(node, Held) or "inference" in getattr(node, "__dataclass_fields__", ())

    def switch(node: Any) -> Any:
        if isinstance(node, Held):
            return Held(in_mode(node.module, True))
        if not is_switch(node):
            return node
        inner = {name: in_mode(value, inference) for name, value in vars(node).items()}
        return replace(node, **inner | {"inference": inference})

    if not any(map(is_switch, jax.tree.leaves(tree, is_switch))):
        return tree
    return jax.tree.map(switch, tree, is_leaf=is_switch)


def check_stateless(name: str, part: Any) -> None:
    """A part is called for one site, and returns no state."""

    def has_state(node: Any) -> bool:
        fields = vars(node).values() if isinstance(node, eqx.Module) else ()
        return any(isinstance(field, eqx.nn.StateIndex) for field in fields)

    for layer in filter(has_state, jax.tree.leaves(part, has_state)):
        raise ValueError(
            f"`{name}` holds a {type(layer).__name__}, whose state no fit carries along. Use a "
            "layer without one, such as `equinox.nn.LayerNorm`."
        )


def call(part: Any, *args: Any, key: PRNGKeyArray | None) -> Any:
    """A part that accepts `key` gets it. It is in training mode while that is not `None`."""
    takes_key = "key" in inspect.signature(type(part).__call__).parameters
    if key is not None:
        part = in_mode(part, not takes_key)
    return part(*args, key=key) if takes_key else part(*args)
