"""The compiler's effort. Most programs of the tests compile for longer than they compute.

Without LLVM's passes they compile in a third of the time, and compute two to six times as long.
So only the tests marked `optimized` get those passes, and of our own programs only those that a
fit or a draw calls again and again, and any others that the mark names.
"""

import functools
import threading
from unittest import mock

import jax

from nnngp._runtime import compiling

LEVEL = "xla_backend_optimization_level"
LOOPS = {
    *("_evaluate", "_weights", "_tilted", "_greedy", "_segment", "_score"),
    *("_gradient", "_warm_up", "_sample", "_inducing", "draw_sites"),
}
#: So that the programs of a user's own `jit` compile as quickly as ours.
FLAGS = " ".join(f"--{name}={value}".lower() for name, value in compiling._QUICK_ON_CPU.items())

_build = compiling._program.__wrapped__
_lock = threading.Lock()


@functools.lru_cache(compiling._KEPT_PROGRAMS)
def _at_level(level, *signature):
    with _lock, mock.patch.dict(compiling._QUICK_ON_CPU, {LEVEL: level}):
        return _build(*signature)


def set_effort(is_optimized, *others):
    names = {*LOOPS, *others} if is_optimized else set()

    def program(function, *signature):
        return _at_level(int(function.__name__ in names), function, *signature)

    compiling._program = program
    jax.config.update("jax_disable_most_optimizations", not is_optimized)
