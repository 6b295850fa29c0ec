"""A sparse Gaussian approximation to the posterior, and exact solves along its graph."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..._runtime.shapes import AnyArray, Array


@final
class FieldLayout(eqx.Module):
    """What a guide knows of the standardized field `z` that it must draw.

    The library centers and scales each site, so that independent standard normals are already
    the best mean-field guess. A closer one is `z_i = weights_i · z[neighbors_i] + scales_i ε_i`.

    Attributes:
        neighbors: Each site's earlier neighbors. An empty slot holds -1, and has weight zero.
        weights: The regression of each site on them.
        scales: The standard deviation that the regression leaves.
        spreads: A rough marginal standard deviation of each site.
    """

    neighbors: Int[AnyArray, "sites neighbors"]
    weights: Float[AnyArray, "sites neighbors"]
    scales: Float[AnyArray, " sites"]
    spreads: Float[AnyArray, " sites"]

    @property
    def size(self) -> int:
        """The number of sites."""
        return len(self.scales)

    def solve(
        self, weights: Float[Array, "sites neighbors"], innovations: Float[Array, " sites"]
    ) -> Float[Array, " sites"]:
        """The `z` with `z_i = weights_i · z[neighbors_i] + innovations_i`, in linear time."""
        masked = jnp.where(self.neighbors >= 0, weights, 0.0)
        return _solve(masked, innovations, jnp.maximum(self.neighbors, 0))


def _sweep(z: Array, weights: Array, neighbors: Array, transpose: bool) -> Array:
    """One edge at a time: XLA compiles a loop this small into a single native one."""
    count = weights.shape[1]
    weights = weights.ravel()
    neighbors = neighbors.ravel()

    def take(array: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

    def relax(step: Array, z: Array) -> Array:
        edge = len(weights) - 1 - step if transpose else step
        site = jax.lax.div(edge, count)
        neighbor = take(neighbors, edge)
        source, sink = (site, neighbor) if transpose else (neighbor, site)
        value = take(z, sink) + take(weights, edge) * take(z, source)
        return jax.lax.dynamic_update_index_in_dim(z, value, sink, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(0, len(weights), relax, z)


@jax.custom_vjp
def _solve(weights: Array, innovations: Array, neighbors: Array) -> Array:
    return _sweep(innovations, weights, neighbors, transpose=False)


def _solve_forward(weights: Array, innovations: Array, neighbors: Array) -> tuple:
    z = _solve(weights, innovations, neighbors)
    return z, (weights, z, neighbors)


def _solve_backward(saved: tuple, cotangent: Array) -> tuple:
    weights, z, neighbors = saved
    adjoint = _sweep(cotangent, weights, neighbors, transpose=True)
    return adjoint[:, None] * z[neighbors], adjoint, None


_solve.defvjp(_solve_forward, _solve_backward)
