"""Compiling for a short wait: most fits spend longer in XLA than in their own arithmetic."""

import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar, final

import equinox as eqx
import jax
import numpy as np

from .precision import under_transformation
from .threads import in_threads

T = TypeVar("T")

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# A program holds several MB for as long as it is kept, so the least recently used are dropped.
_KEPT_SHAPES, _KEPT_STRUCTURES = 6, 64
_ARRAYS = (np.ndarray, jax.Array, np.generic)


@final
class Compiled(Generic[T]):
    """As `equinox.filter_jit`, with options that halve the time to compile, and a bounded cache.

    No JAX setting changes.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._nested = function, eqx.filter_jit(function)
        self._programs: OrderedDict[Any, OrderedDict[Any, Callable]] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        if under_transformation(leaves):  # Only an outermost `jit` may carry options.
            return self._nested(*args)
        program, arrays = self._find(leaves, structure)
        return program(arrays)

    def given(self, *args: Any) -> Callable[..., T]:
        """The function of some leading arrays, with the other arguments read once, for loops."""
        found: list[Any] = []

        def call(*leading: np.ndarray) -> T:
            if not found:
                program, arrays = self._find(*jax.tree.flatten((*leading, *args)))
                loose = [not isinstance(array, jax.Array) for array in arrays]
                held = iter(jax.device_put(list(itertools.compress(arrays, loose))))
                found[:] = (
                    program,
                    [next(held) if f else a for a, f in zip(arrays, loose, strict=True)],
                )
            return found[0]([*leading, *found[1][len(leading) :]])

        return call

    def _find(self, leaves: list, structure: Any) -> tuple[Callable, list]:
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        static = _without_arrays(leaves)
        key = structure, static, tuple(map(type, static))
        with self._lock:
            by_shape = _recall(self._programs, key, OrderedDict, _KEPT_STRUCTURES)
            build = functools.partial(_program, self._function, structure, static)
            return _recall(by_shape, tuple(a.shape for a in arrays), build, _KEPT_SHAPES), arrays


def compiled(function: Callable[..., T]) -> Compiled[T]:
    return Compiled(function)


def _program(function: Callable, structure: Any, static: tuple) -> Callable:
    form: list[Any] = []

    def flat(arrays: list) -> list:
        leaves, returned = jax.tree.flatten(function(*_rebuild(structure, static, arrays)))
        form[:] = returned, _without_arrays(leaves)
        return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]

    flat.__name__ = function.__name__
    program = jax.jit(flat, compiler_options=_options())
    return lambda arrays: _rebuild(arrays=program(arrays), structure=form[0], static=form[1])


def _without_arrays(leaves: list) -> tuple:
    return tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)


def _rebuild(structure: Any, static: tuple, arrays: list) -> Any:
    supply = iter(arrays)
    return structure.unflatten([next(supply) if leaf is None else leaf for leaf in static])


def _recall(cache: OrderedDict, key: Any, build: Callable, room: int) -> Any:
    cache[key] = value = cache.pop(key) if key in cache else build()
    if len(cache) > room:
        cache.popitem(last=False)
    return value


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options)(np.int32(0))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if known(_QUICK_ON_CPU):
        return _QUICK_ON_CPU
    return {name: value for name, value in _QUICK_ON_CPU.items() if known({name: value})}


def in_chunks(function: Callable[..., T], *columns: Any, size: int = 4096) -> T:
    """A row-wise function on any number of rows, in chunks of one size so that it compiles once."""
    count = len(jax.tree.leaves(columns)[0])

    def work(start: int) -> T:
        rows = np.minimum(start + np.arange(size), count - 1)
        return jax.device_get(function(*jax.tree.map(lambda column: column[rows], columns)))

    parts = in_threads(work, range(0, count, size))
    return jax.tree.map(lambda *some: np.concatenate(some)[:count], *parts)
