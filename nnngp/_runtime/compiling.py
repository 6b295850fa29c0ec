"""Compiling for a short wait: most fits spend longer in XLA than in their own arithmetic."""

import contextlib
import functools
import gc
import itertools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from . import cache
from .precision import under_transformation
from .threads import in_threads, is_jit_disabled

T = TypeVar("T")

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# A program holds several MB for as long as it is kept, so the least recently used are dropped.
_KEPT_SHAPES = 6
_KEPT_STRUCTURES = 64
# A program also takes hundreds of memory maps, and XLA aborts when Linux allows no more of them.
_MOST_MAPS = 2 / 3  # Of those allowed.
_PROGRAMS_BETWEEN_COUNTS = 8  # A count can take 30 ms.
_NEW_PROGRAMS = itertools.count(1)
_FUNCTIONS: "weakref.WeakSet[Compiled]" = weakref.WeakSet()
_ARRAYS = (np.ndarray, jax.Array, np.generic)


@final
class Compiled(Generic[T]):
    """As `equinox.filter_jit`, with options that halve the time to compile, and a bounded cache.

    Programs are also kept on disk, where `cache.py` allows.
    No JAX setting changes.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._nested = eqx.filter_jit(function)
        self._programs: OrderedDict[Any, OrderedDict[Any, Callable]] = OrderedDict()
        self._lock = threading.Lock()
        _FUNCTIONS.add(self)

    def __call__(self, *args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        if under_transformation(leaves):  # Only an outermost `jit` may carry options.
            return self._nested(*args)
        if is_jit_disabled():  # Step by step, for a debugger.
            arrays = [jax.numpy.asarray(x) if isinstance(x, _ARRAYS) else x for x in leaves]
            return self._function(*jax.tree.unflatten(structure, arrays))
        program, arrays = self._find(leaves, structure)
        return program(arrays)

    def given(self, *args: Any) -> Callable[..., T]:
        """The function of some leading arrays, with the other arguments read once, for loops."""
        found: list[Any] = []

        def call(*leading: np.ndarray) -> T:
            if is_jit_disabled():
                return self(*leading, *args)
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

    def forget(self) -> None:
        with self._lock:
            self._programs.clear()

    def _find(self, leaves: list, structure: Any) -> tuple[Callable, list]:
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        static = _without_arrays(leaves)
        key = structure, static, tuple(map(type, static))
        with self._lock:
            by_shape = _recall(self._programs, key, OrderedDict, _KEPT_STRUCTURES)
            build = functools.partial(_Program, self._function, structure, static)
            kinds = tuple((a.shape, a.dtype) for a in arrays), jax.enable_x64.value
            return _recall(by_shape, kinds, build, _KEPT_SHAPES), arrays


def compiled(function: Callable[..., T]) -> Compiled[T]:
    return Compiled(function)


@final
class _Program:
    """A function for one structure of arguments and one set of shapes. It compiles on first use."""

    def __init__(self, function: Callable, structure: Any, static: tuple) -> None:
        self._function = function
        self._arguments = structure, static
        self._result: Any = None  # Its structure and static leaves, once they are known.
        self._executable: Callable | None = None
        self._lock = threading.Lock()

    def __call__(self, arrays: list) -> Any:
        if self._executable is None:
            with self._lock:
                self._executable = self._executable or self._load_or_compile(arrays)
        outputs = self._executable(arrays)
        structure, static = self._result
        return _rebuild(structure, static, outputs)

    def _load_or_compile(self, arrays: list) -> Callable:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        def flat(arrays: list) -> list:
            leaves, structure = jax.tree.flatten(
                self._function(*_rebuild(*self._arguments, arrays))
            )
            self._result = structure, _without_arrays(leaves)
            return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]

        if next(_NEW_PROGRAMS) % _PROGRAMS_BETWEEN_COUNTS == 0 and share_of_maps() > _MOST_MAPS:
            _forget_programs()
        flat.__name__ = self._function.__name__
        entry = cache.entry_for(self._function, *self._arguments, arrays, _QUICK_ON_CPU)
        if entry is not None and (kept := cache.read(entry)) is not None:
            with contextlib.suppress(Exception):  # Then it is compiled again.
                if b"lapack" in kept[1][0]:
                    _start_lapack()
                self._result = kept[0]
                return deserialize_and_load(*kept[1])
        program = jax.jit(flat, compiler_options=compiler_options())
        if entry is None:
            return program
        executable, is_fresh = _compile(program.lower(arrays))
        if is_fresh:
            with contextlib.suppress(ValueError, NotImplementedError):  # Not all can be kept.
                cache.write(entry, (self._result, serialize(executable)))
        return executable


def share_of_maps() -> float:
    """How many memory maps this process has, as a share of those that Linux allows it."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except OSError:
        return 0.0


def _forget_programs() -> None:
    """Those that are running stay. Any other is loaded or compiled again when it is next called."""
    for function in list(_FUNCTIONS):
        function.forget()
    jax.clear_caches()
    gc.collect()


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded program crashes without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _compile(lowered: jax.stages.Lowered) -> tuple[jax.stages.Compiled, bool]:
    """Also whether it surely did not come from JAX's own cache on disk, if the user has one.

    A program that was loaded from there is serialized without its machine code.
    """
    settings = jax.config.values
    if not (settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]):
        return lowered.compile(), True
    events: list[tuple[int, str]] = []

    def listen(event: str, **details: object) -> None:
        events.append((threading.get_ident(), event))

    jax.monitoring.register_event_listener(listen)
    try:
        executable = lowered.compile()
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return executable, (threading.get_ident(), "/jax/compilation_cache/cache_misses") in events


def _without_arrays(leaves: list) -> tuple:
    return tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)


def _rebuild(structure: Any, static: tuple, arrays: list) -> Any:
    supply = iter(arrays)
    return structure.unflatten([next(supply) if leaf is None else leaf for leaf in static])


def _recall(kept: OrderedDict, key: Any, build: Callable, room: int) -> Any:
    kept[key] = value = kept.pop(key) if key in kept else build()
    if len(kept) > room:
        kept.popitem(last=False)
    return value


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            # Lowering compiles even under `disable_jit`, where a call would accept anything.
            with jax.disable_jit(False):
                jax.jit(lambda x: x, compiler_options=options).lower(np.int32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if known(_QUICK_ON_CPU):
        return _QUICK_ON_CPU
    return {name: value for name, value in _QUICK_ON_CPU.items() if known({name: value})}


def in_chunks(function: Callable, *columns: PyTree, size: int = 4096) -> PyTree:
    """A row-wise function on any number of rows, in chunks of one size so that it compiles once."""
    count = len(jax.tree.leaves(columns)[0])

    def work(start: int) -> PyTree:
        rows = np.minimum(start + np.arange(size), count - 1)
        return jax.device_get(function(*jax.tree.map(lambda column: column[rows], columns)))

    parts = in_threads(work, range(0, count, size))
    return jax.tree.map(lambda *some: np.concatenate(some)[:count], *parts)
