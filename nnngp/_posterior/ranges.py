"""Practical ranges: the distances at which a kernel's correlations fall to a twentieth."""

import jax
import jax.numpy as jnp
import numpy as np

from .._parts.covariance import AbstractCovariance, AbstractKernel, labelled, leaves_of, unwrap
from .._parts.parameters import numbered
from .._runtime.compiling import compiled
from .._runtime.shapes import Array

_LEVEL = 0.05
_LOG_DISTANCES = np.linspace(-28.0, 35.0, 4096)


def practical_ranges(kernel: AbstractCovariance) -> dict[str, float]:
    """One for a kernel of one distance, and else one for each such factor that fades."""
    parts = [kernel] if isinstance(kernel, AbstractKernel) else list(leaves_of(kernel))
    found: list[tuple[str, float]] = []
    for part, columns in map(unwrap, parts):
        if not isinstance(part, AbstractKernel) or part.is_periodic:
            continue
        values = np.asarray(_correlations(part))
        if (end := int(np.argmax(values <= _LEVEL))) > 0:
            pair = [end, end - 1]
            distance = np.exp(np.interp(_LEVEL, values[pair], _LOG_DISTANCES[pair]))
            found += labelled({"practical_range": float(distance)}, columns).items()
    return numbered(found)


@compiled
def _correlations(kernel: AbstractKernel) -> Array:
    return jax.vmap(kernel)(jnp.exp(_LOG_DISTANCES)) / kernel(jnp.zeros(()))
