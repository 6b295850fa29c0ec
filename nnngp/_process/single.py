"""Whether single precision, which is JAX's default, will do for a process."""

import jax
import jax.numpy as jnp
import numpy as np

from .._geometry.graph import Graph
from .._parts.model import Model
from .._runtime.compiling import compiled
from .._runtime.precision import is_traced
from .._runtime.shapes import Array
from .kriging import neighborhoods

_TOLERATED = 0.01  # The relative error of any site's kriging variance.
_REMEDY = (
    "Put the whole transformation under `with jax.enable_x64(True):`, or begin the program with "
    '`jax.config.update("jax_enable_x64", True)`.'
)


def check_precision(model: Model, graph: Graph) -> None:
    """A kriging variance is a small difference of large numbers, which float32 soon loses."""
    if jax.enable_x64.value:
        return
    if is_traced((model, graph)):
        raise ValueError(
            "The process is traced in single precision, in which some values of its parameters "
            f"give a wrong result. {_REMEDY}"
        )

    def variances(is_double: bool) -> np.ndarray:
        with jax.core.eval_context(), jax.enable_x64(is_double):
            return np.asarray(_kriging_variances(model, graph))

    if not (error := np.abs(variances(False) / variances(True) - 1).max()) <= _TOLERATED:
        raise ValueError(
            "The kernel is too smooth at these sites for single precision, which gets a kriging "
            f"variance wrong by {error:.0%}. {_REMEDY}"
        )


@compiled
def _kriging_variances(model: Model, graph: Graph) -> Array:
    noise = 0.0 if model.latent else model.likelihood.additive_variance()
    return neighborhoods(model, graph, jnp.full(graph.size, noise)).kriging_variance
