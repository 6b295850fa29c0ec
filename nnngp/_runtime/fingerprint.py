"""A digest of data and of code, the same in every process."""

import functools
import hashlib
import re
from collections.abc import Callable, Mapping
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np


def fingerprint(tree: Any) -> str:
    digest = hashlib.sha256()

    def feed(node: Any) -> None:
        if eqx.is_array(node):
            digest.update(f"{node.dtype}{node.shape}".encode() + as_numbers(node).tobytes())
        elif isinstance(node, eqx.Module):
            # What is private is a cache, such as SBI's networks, or follows from the rest.
            feed((type(node).__name__, {k: v for k, v in vars(node).items() if k[0] != "_"}))
        elif isinstance(node, Mapping):
            feed(sorted(node.items(), key=lambda item: str(item[0])))
        elif isinstance(node, tuple | list):
            digest.update(b"%d:" % len(node))
            for item in node:
                feed(item)
        elif isinstance(node, CodeType):
            feed((node.co_code, node.co_names, node.co_consts))
        elif isinstance(node, functools.partial):
            feed((node.func, node.args, node.keywords))
        elif callable(node):
            feed((getattr(node, "__name__", ""), getattr(node, "__code__", None)))
        else:
            text = sorted(map(repr, node)) if isinstance(node, set | frozenset) else node
            digest.update(_without_addresses(repr(text)).encode())

    feed(tree)
    return digest.hexdigest()


def computation(function: Callable, *arguments: Any) -> tuple[str, list]:
    """What a JAX function computes, with every number that it closes over. Nothing is compiled."""
    traced = jax.make_jaxpr(function)(*arguments)
    return _without_addresses(str(traced)), list(traced.consts)


def as_numbers(array: Any) -> np.ndarray:
    """A copy. An optimizer's state may hold random keys, which NumPy has no type for."""
    return np.array(jax.random.key_data(array) if _is_key(array) else array)


def like(numbers: np.ndarray, array: Any) -> Any:
    """The reverse, given an array of the original's type."""
    if _is_key(array):
        return jax.random.wrap_key_data(jax.numpy.asarray(numbers), impl=jax.random.key_impl(array))
    return numbers


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]{6,}", "", text)
