"""A sparse Gaussian approximation to the posterior, and exact solves along its graph."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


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

    neighbors: Int[Any, "sites neighbors"]
    weights: Float[Any, "sites neighbors"]
    scales: Float[Any, " sites"]
    spreads: Float[Any, " sites"]
    _schedule: tuple[Any, Any, Any]

    @property
    def size(self) -> int:
        """The number of sites."""
        return len(self.scales)

    def solve(
        self, weights: Float[Array, "sites neighbors"], innovations: Float[Array, " sites"]
    ) -> Float[Array, " sites"]:
        """The `z` with `z_i = weights_i · z[neighbors_i] + innovations_i`, in linear time."""
        masked = jnp.where(self.neighbors >= 0, weights, 0.0)
        return _solve(masked, innovations, jnp.maximum(self.neighbors, 0), self._schedule)


def schedule(neighbors: Int[np.ndarray, "sites neighbors"]) -> tuple[np.ndarray, ...]:
    """The sites sorted by depth in the graph, the starts of blocks, and the number of blocks.

    No site depends on another of its block. The shapes depend on the number of sites alone.
    """
    size = len(neighbors)
    depths = [0] * (size + 1)  # The last entry serves the empty slots.
    for site, row in enumerate(neighbors.tolist()):
        depths[site] = 1 + max(map(depths.__getitem__, row))
    order = np.argsort(depths[:size], kind="stable")
    ranked = np.take(depths, order)
    starts = np.flatnonzero((np.arange(size) - np.searchsorted(ranked, ranked)) % _width(size) == 0)
    padded = np.pad(starts, (0, size + 1 - len(starts)), constant_values=size)
    return np.pad(order, (0, _width(size))), padded, np.asarray(len(starts))


def _width(size: int) -> int:
    return min(max(size // 48, 4), 512)


def _block(plan: tuple, step: Array, size: int) -> tuple[Array, Array]:
    order, starts, _ = map(jnp.asarray, plan)
    index = jax.lax.dynamic_slice(order, (starts[step],), (_width(size),))
    return index, jnp.arange(len(index)) < starts[step + 1] - starts[step]


@jax.custom_vjp
def _solve(weights: Array, innovations: Array, neighbors: Array, plan: tuple) -> Array:
    def advance(step: Array, z: Array) -> Array:
        index, active = _block(plan, step, len(z))
        return z.at[index].add(active * (weights[index] * z[neighbors[index]]).sum(1))

    return jax.lax.fori_loop(0, plan[2], advance, innovations)


def _solve_forward(weights: Array, innovations: Array, neighbors: Array, plan: tuple) -> tuple:
    z = _solve(weights, innovations, neighbors, plan)
    return z, (weights, z, neighbors, plan)


def _solve_backward(saved: tuple, cotangent: Array) -> tuple:
    weights, z, neighbors, plan = saved

    def retreat(step: Array, adjoint: Array) -> Array:
        index, active = _block(plan, plan[2] - 1 - step, len(z))
        return adjoint.at[neighbors[index]].add(weights[index] * (active * adjoint[index])[:, None])

    adjoint = jax.lax.fori_loop(0, plan[2], retreat, cotangent)
    return adjoint[:, None] * z[neighbors], adjoint, None, None


_solve.defvjp(_solve_forward, _solve_backward)
