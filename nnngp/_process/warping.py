"""A warp's values on many rows."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._parts.packing import without_priors
from .._parts.warps import AbstractWarp
from .._runtime.compiling import compiled, in_chunks
from .._runtime.precision import is_traced
from .._runtime.shapes import Array, Either


def apply_warp(warp: AbstractWarp, y: Either) -> tuple[Either, Either]:
    """The warped values and the warp's slopes, which are zero at the ends of the support."""
    if is_traced((warp, y)):
        return cast(tuple[Either, Either], _apply(warp, y))
    warp = without_priors(warp)  # So a fit and its predictions share the program.
    return in_chunks(lambda part: _apply(warp, part), np.asarray(y))


@compiled
def _apply(warp: AbstractWarp, y: Array) -> tuple[Array, Array]:
    (low, high) = warp.support
    flat = y.ravel()
    inside = (low < flat) & (flat < high)
    harmless = (low + high) / 2 if high - low < np.inf else np.clip(0, low + 1, high - 1)
    safe = jnp.where(inside, flat, harmless)
    forward = jax.vmap(lambda value: warp(value))
    z, slope = jax.jvp(forward, (safe,), (jnp.ones_like(safe),))
    if np.isfinite([low, high]).any():
        z = jnp.where(inside, z, forward(flat))
    return z.reshape(y.shape), jnp.where(inside, slope, 0.0).reshape(y.shape)
