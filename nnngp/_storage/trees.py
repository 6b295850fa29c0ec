"""Trees of modules as JSON and arrays.

A module is stored as its class's name and its fields. Loading fills an empty instance of a
class from a fixed list, or one that the caller passed in: it imports and calls nothing that the
file names.
"""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from .._geometry.graph import Graph
from .._inputs.design import Design
from .._inputs.table import Schema
from .._parts import (
    conditionals,
    kernels,
    likelihoods,
    low_rank,
    means,
    networks,
    spaces,
    variances,
)
from .._parts.model import Model
from .._parts.parameters import Parameter
from .._posterior.posterior import Posterior, Report
from .._runtime import archive

_FAMILIES = (conditionals, kernels, likelihoods, low_rank, means, networks, spaces, variances)
_CLASSES = [Design, Graph, Model, Parameter, Posterior, Report, Schema] + [
    value
    for family in _FAMILIES
    for value in vars(family).values()
    if isinstance(value, type) and value.__module__ == family.__name__
]
_ACTIVATIONS = ("elu", "gelu", "identity", "relu", "sigmoid", "silu", "softplus", "tanh")
_BUILT_IN: dict[str, Any] = {
    **{f"nnngp.{kind.__name__}": kind for kind in _CLASSES},
    **{f"jax.nn.{name}": getattr(jax.nn, name) for name in _ACTIVATIONS},
    "equinox.Linear": eqx.nn.Linear,
    "equinox.MLP": eqx.nn.MLP,
    "equinox.identity": inspect.signature(eqx.nn.MLP.__init__)
    .parameters["final_activation"]
    .default,
}


@final
class _Unknown(Exception):
    pass


def save_tree(path: archive.PathLike, tree: Any) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encode(node: Any, where: str) -> Any:
        if eqx.is_array(node):
            arrays[str(len(arrays))] = np.asarray(node)
            return {"array": str(len(arrays) - 1)}
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if type(node) in (tuple, list):
            return {type(node).__name__: [encode(item, where) for item in node]}
        if isinstance(node, dict) and all(isinstance(key, str) for key in node):
            return {"dict": {key: encode(item, where) for key, item in node.items()}}
        if isinstance(node, eqx.Module):
            name = type(node).__name__
            fields = {f: encode(getattr(node, f), f"{name}.{f}") for f in _field_names(node)}
            return {"class": _name(type(node)), "fields": fields}
        if callable(node) and (name := _name(node)).rpartition(".")[2].isidentifier():
            return {"function": name}
        raise TypeError(
            f"`{where}` holds {node!r:.60}, which cannot be saved without pickle. Keep arrays, "
            "numbers, text, modules or named functions in a part's fields."
        )

    archive.write(path, "fit", encode(tree, "fit"), arrays)


def load_tree(path: archive.PathLike, classes: Iterable[Any]) -> Any:
    known = {_name(given): given for given in classes} | _BUILT_IN
    content, arrays = archive.read(path, "fit")

    def find(name: str) -> Any:
        if name not in known:
            raise _Unknown(
                f"{str(path)!r} uses {name!r}, which is not part of nnngp. Define it, and pass "
                "it in: `nnngp.load(path, classes=[...])`."
            )
        return known[name]

    def decode(node: Any) -> Any:
        match node:
            case {"array": name}:
                return arrays[name]
            case {"tuple": items}:
                return tuple(map(decode, items))
            case {"list": items}:
                return list(map(decode, items))
            case {"dict": items}:
                return {key: decode(item) for key, item in items.items()}
            case {"function": name}:
                return find(name)
            case {"class": name, "fields": fields}:
                module = object.__new__(find(name))
                if set(fields) != set(_field_names(module)):
                    raise _Unknown(
                        f"`classes`: {name!r} was saved with the fields {sorted(fields)}, but now "
                        f"has {sorted(_field_names(module))}. Pass the class as it was."
                    )
                for field, value in fields.items():
                    object.__setattr__(module, field, decode(value))
                return module
        return node

    try:
        return decode(content)
    except _Unknown as error:
        raise ValueError(str(error)) from None
    except (AttributeError, LookupError, RecursionError, TypeError) as error:
        raise archive.damaged(path, "fit") from error


def _name(thing: Any) -> str:
    built_in = (name for name, value in _BUILT_IN.items() if value is thing)
    return next(built_in, getattr(thing, "__name__", ""))


def _field_names(module: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(module)]
