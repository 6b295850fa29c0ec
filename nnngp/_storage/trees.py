"""Trees of modules as JSON and arrays.

A module is stored as a name and its fields: the format's own for our classes, and the class's
for a user's. Loading fills an empty instance of a class from a fixed list, from Equinox's layers or
FlowJAX, or that the caller passed in. It calls nothing that the file names.
"""

import dataclasses
import importlib
from collections.abc import Iterable
from operator import itemgetter
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._parts.packing import stack_differences
from .._posterior.posterior import Posterior
from .._runtime import archive
from .._runtime.precision import double_precision
from .._runtime.records import replace
from .migrations import has_right_totals, migrate
from .names import CLASSES, FUNCTIONS, from_library, library_name

_BUILT_IN: dict[str, Any] = {name: entry.kind for name, entry in CLASSES.items()} | FUNCTIONS


@final
class _Unknown(Exception):
    pass


def save_tree(path: archive.PathLike, tree: Any) -> None:
    arrays: dict[str, np.ndarray] = {}
    seen: dict[int, tuple[str, Any]] = {}

    def encode(node: Any, where: str) -> Any:
        if eqx.is_array(node):
            # An array is written once.
            name = seen.setdefault(id(node), (str(len(arrays)), node))[0]
            arrays[name] = np.asarray(node)
            return {"array": name}
        if isinstance(node, Posterior):
            node = _with_unwrapped_draws(node)
        if _is_of_flowjax(node):
            node = _unwrapped(node)
            if not isinstance(node, eqx.Module):
                return encode(node, where)
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if type(node) in (tuple, list):
            return {type(node).__name__: [encode(item, where) for item in node]}
        if isinstance(node, dict) and all(isinstance(key, str) for key in node):
            return {"dict": {key: encode(item, where) for key, item in node.items()}}
        if isinstance(node, eqx.Module) or _name(type(node)) in CLASSES:
            name = type(node).__name__
            fields = {
                saved: encode(getattr(node, attribute), f"{name}.{attribute}")
                for saved, attribute in _fields(type(node)).items()
            }
            return {"class": _name(type(node)), "fields": fields}
        if callable(node) and (name := _name(node)).rpartition("/")[2].isidentifier():
            return {"function": name}
        raise TypeError(
            f"`{where}` holds {node!r:.60}, which cannot be saved without pickle. Keep arrays, "
            "numbers, text, modules or named functions in a part's fields."
        )

    archive.write(path, "fit", encode(tree, "fit"), arrays)


def load_tree(path: archive.PathLike, classes: Iterable[Any]) -> tuple[Any, bool]:
    """The tree, and whether its format `has_right_totals`."""
    known = {getattr(given, "__name__", ""): given for given in classes} | _BUILT_IN
    version, content, arrays = archive.read(path, "fit")

    def find(name: str) -> Any:
        if (found := from_library(name)) is not None:
            return found
        if name not in known and "/" in name:
            raise _Unknown(_from_newer(path, name))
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
                kind = find(name)
                attributes = _fields(kind)
                if name in CLASSES and set(fields) - set(attributes):
                    raise _Unknown(
                        _from_newer(path, f"{name}.{min(set(fields) - set(attributes))}")
                    )
                if name not in CLASSES and set(fields) != set(attributes):
                    raise _Unknown(
                        f"`classes`: {name!r} was saved with the fields {sorted(fields)}, but now "
                        f"has {sorted(attributes)}. Pass the class as it was."
                    )
                values = {
                    attribute: decode(fields[saved]) for saved, attribute in attributes.items()
                }
                if issubclass(kind, tuple):
                    return kind(**values)
                module = object.__new__(kind)
                vars(module).update(values)
                return module
        return node

    try:
        return decode(migrate(version, content, arrays)), has_right_totals(version)
    except _Unknown as error:
        raise ValueError(str(error)) from None
    except (AttributeError, LookupError, RecursionError, TypeError) as error:
        raise archive.damaged(path, "fit") from error


def _is_of_flowjax(node: object) -> bool:
    return type(node).__module__.startswith(("flowjax", "paramax"))


def _unwrapped(tree: PyTree) -> PyTree:
    """FlowJAX keeps constraints as code. Once applied, they leave plain arrays."""
    return double_precision(importlib.import_module("paramax").unwrap)(tree)


def _with_unwrapped_draws(posterior: Posterior) -> Posterior:
    """What varies between draws lacks the constraints, so each draw is made whole to apply them."""
    varying = posterior.varying
    if not any(map(_is_of_flowjax, jax.tree.leaves(varying, _is_of_flowjax))):
        return posterior
    draws = (jax.tree.map(itemgetter(draw), varying) for draw in range(posterior.num_draws))
    models = [_unwrapped(eqx.combine(draw, posterior.model)) for draw in draws]
    return replace(posterior, varying=stack_differences(models))


def _name(thing: Any) -> str:
    built_in = (name for name, value in _BUILT_IN.items() if value is thing)
    return next(built_in, None) or library_name(thing) or getattr(thing, "__name__", "")


def _fields(kind: Any) -> dict[str, str]:
    """The attribute behind each saved name."""
    if (entry := CLASSES.get(_name(kind))) is not None:
        return entry.fields
    return {field.name: field.name for field in dataclasses.fields(kind)}


def _from_newer(path: archive.PathLike, name: str) -> str:
    return f"{str(path)!r} uses {name!r}, which comes from a newer nnngp. Upgrade nnngp."
