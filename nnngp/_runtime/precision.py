"""Double precision for our own calls, with no change to the caller's JAX settings."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .cache import use_cache
from .threads import one_blas_thread, our_settings, refuse_if_forked, usual_promotion

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation(arguments: Any) -> bool:
    """A `jit` shows in what an operation on constants returns, even if no argument is traced."""
    return is_traced(arguments) or is_traced(jax.lax.stop_gradient(jax.device_put(0.0)))


def to_numpy(tree: T) -> T:
    """JAX arrays as NumPy arrays, which keep their precision outside an x64 scope."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x, tree
    )


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64. Under the caller's `jit`, `grad` or `vmap`, keep the caller's precision."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_if_forked()
        if under_transformation((args, kwargs)):
            with usual_promotion():
                return function(*args, **kwargs)
        use_cache()
        with our_settings(), one_blas_thread():
            return to_numpy(function(*args, **kwargs))

    return wrapped
