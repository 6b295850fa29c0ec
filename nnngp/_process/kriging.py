"""Kriging weights for a block of sites.

The matrices are small and many, so the sites lie on the last axis, where arithmetic
vectorizes, and the derivatives are written out instead of taken through the elimination.
"""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.graph import Graph
from .._parts.covariance import AbstractKernel, covariance
from .._parts.likelihoods import classes_of, noise_variance
from .._parts.local import effects_at, scale_and_shape
from .._parts.model import Model, only, supports_of
from .._parts.neighborhood import Neighborhood, jitter, safe_sqrt
from .._runtime.records import replace
from .._runtime.shapes import Array, Tensor
from .places import as_row, num_spatial_axes


@final
class Patch(NamedTuple):
    """Some sites, each with its neighbors.

    Attributes:
        nuggets: In the response form, the noise variance of the neighbors and then of the site.
        nudge: Zeros that are added to a `Local` part's effects, for their gradient.
        noise: The part of a nugget that is the model's own noise, and no known error.
        neighbor_covariates: If a conditional may read them.
    """

    locations: Float[Tensor, "sites axes"]
    offsets: Float[Tensor, "sites neighbors axes"]
    mask: Bool[Tensor, "sites neighbors"]
    nuggets: Float[Tensor, "sites size"] | None
    covariates: Float[Tensor, "sites terms"]
    nudge: Float[Tensor, "sites effects"] | None = None
    noise: Tensor = 0.0
    neighbor_covariates: Tensor = None


def block_size(num_sites: int, num_neighbors: int = 0, num_columns: int = 0) -> int:
    """One of two sizes, so that fits of any size share their programs.

    A block's work must stay under 32 MB. Beyond that the C allocator maps fresh pages for every
    call, which costs as much as the arithmetic.
    """
    return 128 if num_sites <= 256 or num_neighbors > 20 or num_columns > 32 else 512


def for_kriging(model: Model) -> Model:
    """Without the parts that kriging does not read, so that more models share a program."""
    return replace(only(model, ("kernel", "space", "local")), latent=False, two_stage=False)


def localize(
    model: Model, patch: Patch
) -> tuple[Float[Array, "sites neighbors axes"], Array | float]:
    """The offsets in the units of the kernel, and each site's factor of its variance."""
    dimension = num_spatial_axes(model, patch.offsets.shape[2])
    local = model.local
    offsets = patch.mask[..., None] * patch.offsets[..., :dimension]
    offsets = offsets @ model.space.metric(dimension)
    if local is None:
        return offsets, 1.0
    effects = jax.vmap(effects_at, (None, 0, 0))(
        local, patch.locations[:, :dimension], patch.covariates
    )
    effects = effects if patch.nudge is None else effects + patch.nudge
    scale, matrix = jax.vmap(lambda effect: scale_and_shape(effect, dimension))(effects)
    return (offsets[..., None] * matrix[:, None]).sum(2), scale**2


def krige(model: Model, patch: Patch) -> Neighborhood:
    offsets, gain = localize(model, patch)
    count = patch.mask.shape[1]
    # The members of a patch are the neighbors and then the site, which lies at the origin.
    points = jnp.pad(offsets, ((0, 0), (0, 1), (0, 0))).T
    present = jnp.pad(patch.mask, ((0, 0), (0, 1)), constant_values=True).T
    rows, columns = np.tril_indices(count + 1, -1)
    squares = ((axis[rows] - axis[columns]) ** 2 for axis in points)
    distances = safe_sqrt(sum(squares, jnp.zeros(())))
    if supports_of(model) is not None:
        pairs, variances = _block_covariances(model, patch, points)
    elif isinstance(model.kernel, AbstractKernel):
        pairs = jax.vmap(jax.vmap(model.kernel))(distances)
        variances = model.kernel(jnp.zeros(())) * (1 + jitter(pairs))
    else:
        pairs, variances = _pair_covariances(model, patch, points)
    pairs *= (present[rows] & present[columns]) * gain
    diagonal = jnp.broadcast_to(variances * gain, present.shape)
    if patch.nuggets is not None:
        diagonal += patch.nuggets.T
    whitener, weights, kriging_variance = _condition(pairs, diagonal)
    reliability = jnp.ones_like(weights)
    if patch.nuggets is not None:
        errors = jnp.maximum(patch.nuggets[:, :-1] - patch.noise, 0.0)
        reliability -= errors * jnp.diagonal(whitener, axis1=1, axis2=2) ** 2
    return Neighborhood(
        location=patch.locations[:, : len(points)],
        offsets=offsets,
        distances=distances[-count:].T,
        mask=patch.mask,
        correlations=(pairs[-count:] / jnp.sqrt(diagonal[:-1] * diagonal[-1])).T,
        marginal_variance=diagonal[-1],
        weights=weights,
        kriging_variance=kriging_variance,
        whitener=whitener,
        covariates=patch.covariates,
        trend=jnp.zeros(len(offsets)),
        reliability=reliability,
        neighbor_covariates=None
        if patch.neighbor_covariates is None
        else patch.mask[..., None] * patch.neighbor_covariates,
        neighbor_trends=jnp.zeros(patch.mask.shape),
        num_classes=len(classes_of(model.likelihood)),
    )


def _block_covariances(
    model: Model, patch: Patch, centers: Float[Array, "axes size sites"]
) -> tuple[Float[Array, "pairs sites"], Float[Array, "size sites"]]:
    """Where members may be polygons: the kernel's weighted mean over the pairs of their nodes."""
    kernel = model.kernel
    assert isinstance(kernel, AbstractKernel)
    axes = len(centers)
    steps = jnp.pad(patch.mask * patch.offsets[..., axes], ((0, 0), (0, 1)))
    supports = jnp.asarray(supports_of(model))[
        jnp.rint(patch.locations[:, axes, None] + steps).astype(int)
    ]
    nodes = centers[:, None] + (supports[..., :-1] @ model.space.metric(axes)).T
    weights = supports[..., -1].T
    rows, columns = np.tril_indices(centers.shape[1])
    theirs, their_weights = nodes[:, :, columns], weights[:, columns]

    @jax.checkpoint  # Keeping every pair of nodes for the gradient would cost more than it saves.
    def with_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        place, weight = node
        squares = ((own[rows] - other) ** 2 for own, other in zip(place, theirs, strict=True))
        found = jax.vmap(jax.vmap(jax.vmap(kernel)))(safe_sqrt(sum(squares, jnp.zeros(()))))
        return total + weight[rows] * sum(their_weights * found, jnp.zeros(())), None

    total = jnp.zeros((len(rows), centers.shape[2]))
    total = jax.lax.scan(with_node, total, (jnp.moveaxis(nodes, 1, 0), weights))[0]
    return total[rows != columns], total[rows == columns] * (1 + 100 * jitter(total))


def _pair_covariances(
    model: Model, patch: Patch, points: Float[Array, "axes size sites"]
) -> tuple[Float[Array, "pairs sites"], Float[Array, "size sites"]]:
    """Under a pair kernel: those below the diagonal of each patch's matrix, and those on it."""
    steps = patch.mask[..., None] * patch.offsets[..., len(points) :]
    values = (patch.locations[:, None, len(points) :] + jnp.pad(steps, ((0, 0), (0, 1), (0, 0)))).T

    def between(first: np.ndarray, second: np.ndarray) -> Array:
        def one(*sides: Array) -> Array:
            return covariance(model.kernel, as_row(model, *sides[:2]), as_row(model, *sides[2:]))

        sides = (points[:, first], values[:, first], points[:, second], values[:, second])
        return jax.vmap(jax.vmap(one, 1), 1)(*sides)

    members = np.arange(points.shape[1])
    variances = between(members, members)
    # A row can have no variance at all, as under `Dot` at zero, so the patch's mean sets the
    # jitter.
    floor = jitter(variances) * (variances.mean(0) + jitter(variances) * variances.mean())
    return between(*np.tril_indices(len(members), -1)), variances + floor


def patch_of(
    graph: Graph,
    members: Int[Tensor, "sites size"],
    nuggets: Tensor | None = None,
    noise: Array | float = 0.0,
) -> Patch:
    """Some of the graph's own sites. Each row of `members` holds the neighbors, then the site."""
    xp = np if isinstance(members, np.ndarray) else jnp
    points = xp.asarray(graph.points)
    index = members[:, -1]
    neighbors = members[:, :-1]
    offsets = points[neighbors] - points[index][:, None]
    covariates = xp.asarray(graph.covariates)
    locations = points[index] + graph.origin
    mask = neighbors >= 0
    # A compiled program drops the neighbors' covariates if nothing reads them.
    return Patch(
        locations, offsets, mask, nuggets, covariates[index], None, noise, covariates[neighbors]
    )


def neighborhoods(model: Model, graph: Graph, nuggets: Array | None = None) -> Neighborhood:
    """Those of all the graph's sites, given each one's noise variance."""
    members = jnp.column_stack([graph.neighbors, jnp.arange(graph.size)])
    if nuggets is None:
        return krige(model, patch_of(graph, members))
    return krige(
        model, patch_of(graph, members, nuggets[members], noise_variance(model.likelihood))
    )


def neighbor_values(
    values: Float[Array, " all"], neighbors: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return jnp.where(jnp.asarray(neighbors) >= 0, values[neighbors], 0.0)


@jax.custom_jvp
def _condition(
    pairs: Float[Array, "pairs sites"], diagonal: Float[Array, "size sites"]
) -> tuple[Array, Array, Array]:
    """The neighbors' whitener, the weights and the variance, with the sites first again."""
    size = len(diagonal)
    slot = np.zeros((size, size), int)
    below = np.tril_indices(size, -1)
    slot[below] = slot.T[below] = np.arange(len(pairs))
    position = jnp.arange(size)[:, None]

    def gather_row(j: Array) -> Array:
        return jnp.where(position == j, diagonal[j], pairs[jnp.asarray(slot)[j]])

    # Row by row. XLA would fuse one gather with the kernel, and then evaluate each pair twice and
    # without vector instructions.
    covariance = jax.lax.map(gather_row, jnp.arange(size))

    def eliminate(j: Array, matrix: Array) -> Array:
        """In place: the lower triangle becomes L⁻¹ and the diagonal D, of L D Lᵀ."""
        row = matrix[j]
        factor = jnp.where(position > j, row / row[j], 0.0)[:, None]
        return jnp.where((position == j) & (position > j)[:, None], -factor, matrix - factor * row)

    # Unrolling spares most copies of the matrix, which a step cannot overwrite as it reads it.
    matrix = jax.lax.fori_loop(0, size - 1, eliminate, covariance, unroll=3)
    matrix = jnp.moveaxis(matrix, -1, 0)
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
