"""Compiling for a short wait: most fits spend longer in XLA than in their own arithmetic."""

import functools
import types
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .precision import under_transformation
from .threads import in_threads, is_jit_disabled

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable)

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
}
if jax.__version_info__ < (0, 11):  # It saves a fifth of a small fit. Later versions lack it.
    _QUICK_ON_CPU["xla_cpu_use_fusion_emitters"] = False
# A program holds several MB and some 200 memory maps, and XLA aborts when Linux allows no more of
# those, by default at 65,530. `jax.jit` alone would keep thousands of programs.
_KEPT_PROGRAMS = 128


@final
class Compiled(Generic[T]):
    """As `equinox.filter_jit`, with options that halve the time to compile."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._nested = eqx.filter_jit(function)

    def __call__(self, *args: Any) -> T:
        if under_transformation(args):  # Only an outermost `jit` may carry options.
            return self._nested(*args)
        program, arrays = self._find(args)
        if is_jit_disabled():  # Then nothing else makes JAX's arrays of NumPy's.
            arrays = jax.device_put(arrays)
        return _join(*program(arrays))

    def shapes(self, *args: Any) -> T:
        """The result with shapes in place of its arrays. It is traced once, and never compiled."""
        return _shapes(self._function, *_signature(args)[1])

    def given(self, *args: Any) -> Callable[..., T]:
        """The function of some leading arguments, for a loop in which only their arrays change.

        Taking the other arguments apart again for each call would cost more than a small program.
        """
        found: list[Any] = []

        def call(*leading: PyTree) -> T:
            if is_jit_disabled():
                return self(*leading, *args)
            moving = jax.tree.leaves(leading)
            if not found:
                program, arrays = self._find((*leading, *args))
                held = arrays[len(moving) :]  # Those of JAX may lie on several processes' devices.
                loose, placed = eqx.partition(held, lambda each: not isinstance(each, jax.Array))
                found[:] = program, eqx.combine(jax.device_put(loose), placed)
            return _join(*found[0]([*moving, *found[1]]))

        return call

    def _find(self, args: tuple) -> tuple[Callable, list]:
        arrays, signature = _signature(args)
        return _program(self._function, *signature), arrays


def compiled(function: Callable[..., T]) -> Compiled[T]:
    return Compiled(function)


def jittable(method: Method) -> Method:
    """A module's method as a plain closure. `jax.jit` cannot hash a bound method's arrays."""

    def bind(module: Any) -> Callable:
        bound = types.MethodType(method, module)
        return functools.wraps(bound)(lambda *args, **kwargs: bound(*args, **kwargs))

    return cast(Method, property(bind, doc=method.__doc__))


@jax.tree_util.register_static
@final
class _Static(tuple):
    """A tree without its arrays: its structure, its other leaves, and their types."""


def _split(tree: PyTree) -> tuple[list, _Static]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Static((structure, others, *map(type, others)))


def _join(arrays: list, static: _Static) -> PyTree:
    supply = iter(arrays)
    return static[0].unflatten([next(supply) if leaf is None else leaf for leaf in static[1]])


def _signature(args: tuple) -> tuple[list, tuple[_Static, tuple, bool]]:
    """The arrays, and all else that decides the program."""
    arrays, static = _split(args)
    return arrays, (static, tuple((a.shape, a.dtype) for a in arrays), jax.enable_x64.value)


def _on_arrays(function: Callable, static: _Static) -> Callable:
    def on_arrays(arrays: list) -> tuple[list, _Static]:
        return _split(function(*_join(arrays, static)))

    on_arrays.__name__ = function.__name__
    return on_arrays


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(function: Callable, static: _Static, shapes: tuple, is_double: bool) -> Callable:
    options = _QUICK_ON_CPU if jax.default_backend() == "cpu" else None
    return jax.jit(_on_arrays(function, static), compiler_options=options)


@functools.lru_cache(_KEPT_PROGRAMS)
def _shapes(function: Callable, static: _Static, shapes: tuple, is_double: bool) -> PyTree:
    in_use = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    arrays = [jax.ShapeDtypeStruct(shape, in_use(dtype)) for shape, dtype in shapes]
    return _join(*jax.eval_shape(_on_arrays(function, static), arrays))


def in_chunks(function: Callable, *columns: PyTree, size: int = 4096) -> PyTree:
    """A row-wise function on any number of rows, in chunks of one size so that it compiles once."""
    count = len(jax.tree.leaves(columns)[0])

    def work(index: np.ndarray) -> PyTree:
        rows = pad(index, size)
        return jax.device_get(function(*jax.tree.map(lambda column: column[rows], columns)))

    parts = in_threads(work, cut(np.arange(count), size))
    return jax.tree.map(lambda *some: np.concatenate(some)[:count], *parts)


def cut(index: np.ndarray, size: int) -> list[np.ndarray]:
    return [index[start : start + size] for start in range(0, len(index), size)]


def pad(index: np.ndarray, size: int) -> np.ndarray:
    """With its last entry repeated."""
    return index[np.minimum(np.arange(size), len(index) - 1)]
