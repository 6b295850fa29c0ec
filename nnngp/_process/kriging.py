"""Kriging weights for a block of sites.

The matrices are small and many, so the sites lie on the last axis, where arithmetic
vectorizes, and the derivatives are written out instead of taken through the elimination.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._geometry.graph import Graph
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood, jitter, safe_sqrt


def krige(
    model: Model,
    locations: Float[Array, "sites axes"],
    offsets: Float[Array, "sites neighbors axes"],
    mask: Bool[Array, "sites neighbors"],
    nuggets: Float[Array, "sites neighbors+1"] | None,
) -> Neighborhood:
    """`nuggets` are multiples of the noise variance: the neighbors', then the site's own."""
    count, dimension = offsets.shape[1:]
    offsets = (mask[..., None] * offsets) @ model.space.metric(dimension)
    points = jnp.pad(offsets, ((0, 0), (0, 1), (0, 0))).T
    present = jnp.pad(mask, ((0, 0), (0, 1)), constant_values=True).T

    rows, columns = np.tril_indices(count + 1, -1)
    distances = safe_sqrt(
        sum(((axis[rows] - axis[columns]) ** 2 for axis in points), jnp.zeros(()))
    )
    pairs = jax.vmap(jax.vmap(model.kernel))(distances) * (present[rows] & present[columns])
    variance = model.kernel(jnp.zeros(()))
    diagonal = jnp.full(present.shape, variance * (1 + jitter(pairs)))
    if nuggets is not None:
        diagonal += model.likelihood._noise_variance() * nuggets.T
    whitener, weights, kriging_variance = _condition(pairs, diagonal)
    return Neighborhood(
        location=locations,
        offsets=offsets,
        distances=distances[-count:].T,
        mask=mask,
        correlations=(pairs[-count:] / jnp.sqrt(diagonal[:-1] * diagonal[-1])).T,
        marginal_variance=diagonal[-1],
        weights=weights,
        kriging_variance=kriging_variance,
        whitener=whitener,
    )


def neighborhoods(
    model: Model,
    graph: Graph,
    index: Int[ArrayLike, " sites"],
    nuggets: Float[ArrayLike, " all"] | None = None,
    neighbors: Int[Array, "sites neighbors"] | None = None,
) -> Neighborhood:
    """Those of some of the graph's own sites, by default with the graph's neighbors."""
    points = jnp.asarray(graph.points)
    neighbors = jnp.asarray(graph.neighbors)[index] if neighbors is None else neighbors
    if nuggets is not None:
        nuggets = jnp.asarray(nuggets)[jnp.column_stack([neighbors, index])]
    offsets = points[neighbors] - points[index][:, None]
    return krige(model, points[index] + graph.origin, offsets, neighbors >= 0, nuggets)


def neighbor_values(
    values: Float[Array, " all"], neighbors: Int[ArrayLike, "*shape"]
) -> Float[Array, "*shape"]:
    return jnp.where(jnp.asarray(neighbors) >= 0, values[neighbors], 0.0)


@jax.custom_jvp
def _condition(
    pairs: Float[Array, "pairs sites"], diagonal: Float[Array, "size sites"]
) -> tuple[Array, Array, Array]:
    """The neighbors' whitener, the weights and the variance, with the sites first again."""
    size = len(diagonal)
    slot, below = np.diag(len(pairs) + np.arange(size)), np.tril_indices(size, -1)
    slot[below] = slot.T[below] = np.arange(len(pairs))
    covariance = jnp.vstack([pairs, diagonal])[slot]
    position = jnp.arange(size)[:, None]

    def eliminate(j: Array, matrix: Array) -> Array:
        """In place: the lower triangle becomes L⁻¹ and the diagonal D, of L D Lᵀ."""
        row = matrix[j]
        factor = jnp.where(position > j, row / row[j], 0.0)[:, None]
        return jnp.where((position == j) & (position > j)[:, None], -factor, matrix - factor * row)

    matrix = jnp.moveaxis(jax.lax.fori_loop(0, size - 1, eliminate, covariance), -1, 0)
    block = matrix[:, :-1, :-1]
    pivots = jnp.diagonal(block, axis1=1, axis2=2)[..., None]
    whitener = (jnp.tril(block, -1) + jnp.eye(size - 1)) * jax.lax.rsqrt(pivots)
    return whitener, -matrix[:, -1, :-1], matrix[:, -1, -1]


@_condition.defjvp
def _condition_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    whitener, weights, _ = result = _condition(*primals)
    size = weights.shape[1] + 1
    # Slices, because a gather would transpose into a slow scatter.
    rows = jnp.split(tangents[0].T, np.cumsum(np.arange(size - 1)), axis=1)
    below = jnp.stack([jnp.pad(row, ((0, 0), (0, size - i))) for i, row in enumerate(rows)], 1)
    change = below + below.mT + tangents[1].T[..., None] * np.eye(size)
    contrast = jnp.pad(-weights, ((0, 0), (0, 1)), constant_values=1.0)
    pushed = jnp.einsum("sij,sj->si", change, contrast)
    whitened = jnp.einsum("sij,sj->si", whitener, pushed[:, :-1])
    inner = whitener @ change[:, :-1, :-1] @ whitener.mT
    lower = np.tri(weights.shape[1]) - np.eye(weights.shape[1]) / 2
    return result, (
        -(lower * inner) @ whitener,
        jnp.einsum("sij,si->sj", whitener, whitened),
        jnp.einsum("si,si->s", pushed, contrast),
    )
