"""Kriging weights for a block of sites.

The matrices are small and many, so the sites lie on the last axis, where arithmetic
vectorizes, and the derivatives are written out instead of taken through the elimination.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.graph import Graph
from .._geometry.sites import Sites
from .._parts.covariance import covariance
from .._parts.likelihoods import classes_of
from .._parts.local import effects_at, scale_and_shape
from .._parts.model import Model, only
from .._parts.neighborhood import Neighborhood, jitter, safe_sqrt
from .._parts.row import Row
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Scalar
from .places import as_row
from .supports import area_covariances


@final
class Patch(NamedTuple):
    """Some sites, each with its neighbors. Its members are the neighbors, and then the site.

    Attributes:
        neighbor_covariates: If a conditional may read them.
        columns: The members', for a kernel that reads them by name.
        nodes: The members', where they may be polygons.
        nuggets: In the response form, the members' noise variances.
        noise: The part of a nugget that is the model's own noise, and no known error.
        nudge: Zeros that are added to a `Local` part's effects, for their gradient.
    """

    locations: Float[AnyArray, "sites axes"]
    offsets: Float[AnyArray, "sites neighbors axes"]
    mask: Bool[AnyArray, "sites neighbors"]
    covariates: Float[AnyArray, "sites terms"]
    neighbor_covariates: Float[AnyArray, "sites neighbors terms"] | None = None
    columns: Row | None = None
    nodes: Float[AnyArray, "sites size nodes axes_and_two"] | None = None
    nuggets: Float[AnyArray, "sites size"] | None = None
    noise: Scalar | float = 0.0
    nudge: Float[Array, "sites effects"] | None = None


def patch_around(own: Sites, near: Sites, mask: AnyArray, covariates: AnyArray) -> Patch:
    """`near` has a row of neighbors for each of the `own` sites. NumPy stays NumPy."""
    xp = jnp if isinstance(near.positions, jax.Array) else np
    locations, own_columns = own.absolute()
    patch = Patch(locations, near.positions - own.positions[:, None], mask, covariates)
    if own.names:
        theirs = xp.where(mask[..., None], near.absolute()[1], own_columns[:, None])
        columns = xp.concatenate([theirs, own_columns[:, None]], 1)
        patch = patch._replace(columns=Row(own.names, columns))
    if own.nodes is not None and near.nodes is not None:
        patch = patch._replace(nodes=xp.concatenate([near.nodes, own.nodes[:, None]], 1))
    return patch


def patch_of(
    graph: Graph,
    members: Int[AnyArray, "sites size"],
    nuggets: Float[AnyArray, "sites size"] | None = None,
    noise: Scalar | float = 0.0,
) -> Patch:
    """Some of the graph's own sites. Each row of `members` holds the neighbors, then the site."""
    index, neighbors = members[:, -1], members[:, :-1]
    covariates = (
        graph.covariates if isinstance(members, np.ndarray) else jnp.asarray(graph.covariates)
    )
    sites = graph.sites
    patch = patch_around(
        sites.take(index), sites.take(neighbors), neighbors >= 0, covariates[index]
    )
    # A compiled program drops the neighbors' covariates if nothing reads them.
    return patch._replace(neighbor_covariates=covariates[neighbors], nuggets=nuggets, noise=noise)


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
    dimension = patch.offsets.shape[2]
    local = model.local
    offsets = (patch.mask[..., None] * patch.offsets) @ model.space.metric(dimension)
    if local is None:
        return offsets, 1.0
    effects = jax.vmap(effects_at, (None, 0, 0))(
        local, jnp.asarray(patch.locations), jnp.asarray(patch.covariates)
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
    kernel: Any = model.kernel
    if patch.nodes is not None:
        pairs, variances = area_covariances(model, patch.nodes, points)
    elif patch.columns is not None:
        pairs, variances = _pair_covariances(model, patch.columns, points)
    else:
        pairs = jax.vmap(jax.vmap(kernel))(distances)
        variances = kernel(jnp.zeros(())) * (1 + jitter(pairs))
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
        location=jnp.asarray(patch.locations),
        offsets=offsets,
        distances=distances[-count:].T,
        mask=jnp.asarray(patch.mask),
        correlations=(pairs[-count:] / jnp.sqrt(diagonal[:-1] * diagonal[-1])).T,
        marginal_variance=diagonal[-1],
        weights=weights,
        kriging_variance=kriging_variance,
        whitener=whitener,
        covariates=jnp.asarray(patch.covariates),
        trend=jnp.zeros(len(offsets)),
        reliability=reliability,
        neighbor_covariates=None
        if patch.neighbor_covariates is None
        else jnp.where(patch.mask[..., None], patch.neighbor_covariates, 0.0),
        neighbor_trends=jnp.zeros(patch.mask.shape),
        num_classes=len(classes_of(model.likelihood)),
    )


def _pair_covariances(
    model: Model, columns: Row, points: Float[Array, "axes size sites"]
) -> tuple[Float[Array, "pairs sites"], Float[Array, "size sites"]]:
    """Under a pair kernel: those below the diagonal of each patch's matrix, and those on it."""
    values = jnp.asarray(columns.values).T

    def between(first: np.ndarray, second: np.ndarray) -> Array:
        def one(*sides: Array) -> Array:
            a, b = (as_row(model, columns.names, *side) for side in (sides[:2], sides[2:]))
            return covariance(model.kernel, a, b)

        sides = (points[:, first], values[:, first], points[:, second], values[:, second])
        return jax.vmap(jax.vmap(one, 1), 1)(*sides)

    members = np.arange(points.shape[1])
    variances = between(members, members)
    # A row can have no variance at all, as under `Dot` at zero, so the patch's mean sets the
    # jitter.
    floor = jitter(variances) * (variances.mean(0) + jitter(variances) * variances.mean())
    return between(*np.tril_indices(len(members), -1)), variances + floor


def neighborhoods(model: Model, graph: Graph, nuggets: AnyArray | None = None) -> Neighborhood:
    """Those of all the graph's sites, given each one's noise variance."""
    members = jnp.column_stack([graph.neighbors, jnp.arange(graph.size)])
    if nuggets is None:
        return krige(model, patch_of(graph, members))
    return krige(
        model, patch_of(graph, members, nuggets[members], model.likelihood.additive_variance())
    )


def neighbor_values(
    values: Float[AnyArray, " all"], neighbors: Int[AnyArray, "*shape"]
) -> Float[Array, "*shape"]:
    return jnp.where(jnp.asarray(neighbors) >= 0, values[neighbors], 0.0)


def eliminate(
    matrices: Float[Array, "size size sites"], count: int
) -> Float[Array, "size size sites"]:
    """Gaussian elimination of the first `count` unknowns, in many small symmetric systems at once.

    Their lower triangle becomes L⁻¹ and their diagonal D, of L D Lᵀ, and the remaining block is the
    Schur complement. It calls no LAPACK, of which two batches at once can deadlock XLA.
    """
    position = jnp.arange(len(matrices))[:, None]

    def step(j: Array, matrix: Array) -> Array:
        row = matrix[j]
        factor = jnp.where(position > j, row / row[j], 0.0)[:, None]
        return jnp.where((position == j) & (position > j)[:, None], -factor, matrix - factor * row)

    # Unrolling spares most copies of the matrix, which a step cannot overwrite as it reads it.
    return jax.lax.fori_loop(0, count, step, matrices, unroll=3)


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

    matrix = eliminate(covariance, size - 1)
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
