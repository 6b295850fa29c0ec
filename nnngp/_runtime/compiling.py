"""Compiling for a short wait: most fits spend longer in XLA than in their own arithmetic."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .precision import under_transformation

T = TypeVar("T")

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
}


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`equinox.filter_jit`, with options that halve the time to compile. No JAX setting changes."""
    jit: Any = eqx.filter_jit
    nested = jit(function)  # Only an outermost `jit` may carry options.
    outermost = functools.cache(lambda: jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        return (nested if under_transformation(args) else outermost())(*args)

    return wrapped


@functools.cache
def _options() -> dict[str, Any]:
    """None, where this version of XLA does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK_ON_CPU)(np.int32(0))
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_ON_CPU
