"""Covariances of means over areas.

An area is a few weighted nodes. Where the range is short beside their spacing, bare nodes would
each carry the field's whole variance, which the parts that they stand for do not. So each node is
blurred, and each term of the kernel is lowered and stretched as that blur would do. The result is
the kernel of Paciorek and Schervish (2006), and so is positive definite.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._parts.covariance import AbstractKernel, terms_of
from .._parts.model import Model
from .._parts.neighborhood import jitter, safe_sqrt
from .._runtime.compiling import compiled
from .._runtime.shapes import AnyArray, Array

_RADII = np.exp(np.linspace(-9.0, 1.6, 32))  # In standard deviations of a blur.
# Blurred nodes reach past the edge of their area, which takes from its variance. This gives that
# back, so that a square's s.d. is within 5% of the integral's at any range.
_SPILL = 0.55


def area_covariances(
    model: Model,
    around: Float[AnyArray, "sites size nodes axes_and_two"],
    centers: Float[Array, "axes size sites"],
) -> tuple[Float[Array, "pairs sites"], Float[Array, "size sites"]]:
    """Those below the diagonal of each patch's matrix, and those on it."""
    axes = len(centers)
    dimension = axes + 2 - model.space.map_axes
    metric = jnp.asarray(model.space.metric(axes))
    nodes = centers[:, None] + (around[..., :axes] @ metric).T
    blurs = jnp.asarray(around[:, :, 0, axes].T) * jnp.abs(jnp.linalg.det(metric)) ** (1 / axes)
    weights = around[..., -1].T
    rows, columns = np.tril_indices(centers.shape[1])
    is_own = rows == columns
    theirs, their_weights = nodes[:, :, columns], weights[:, columns]

    terms: Any = terms_of(model.kernel)
    factors = []
    for term in terms:
        stretches = _squared_stretches(term, blurs, dimension)
        shrink = 2 / (stretches[rows] + stretches[columns])
        height = shrink ** (dimension / 2)
        spill = _SPILL * (1 - (their_weights**2).sum(0)) * (1 - height) ** 2
        factors.append((jnp.sqrt(shrink), height * jnp.where(is_own[:, None], 1 + spill, 1.0)))

    @jax.checkpoint  # Keeping every pair of nodes for the gradient would cost more than it saves.
    def with_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        place, weight = node
        squares = ((own[rows] - other) ** 2 for own, other in zip(place, theirs, strict=True))
        distances = safe_sqrt(sum(squares, jnp.zeros(())))
        for term, (scale, height) in zip(terms, factors, strict=True):
            found = jax.vmap(jax.vmap(jax.vmap(term)))(scale * distances)
            total += weight[rows] * height * sum(their_weights * found, jnp.zeros(()))
        return total, None

    total = jnp.zeros((len(rows), centers.shape[2]))
    total = jax.lax.scan(with_node, total, (jnp.moveaxis(nodes, 1, 0), weights))[0]
    return total[~is_own], total[is_own] * (1 + 100 * jitter(total))


@compiled
def variances_within(model: Model, nodes: Array) -> Float[Array, " areas"]:
    """The field's, around each area's mean."""
    centers = jnp.zeros((nodes.shape[2] - 2, 1, len(nodes)))
    kernel: Any = model.kernel
    return kernel(jnp.zeros(())) - area_covariances(model, nodes[:, None], centers)[1][0]


def _squared_stretches(
    term: AbstractKernel, blurs: Float[Array, "size sites"], dimension: int
) -> Float[Array, "size sites"]:
    """A wide blur leaves the term its mean correlation within the blur, and keeps its integral.

    A narrow one changes nothing, since the nodes alone then integrate the term well.
    """
    weights = _RADII**dimension * np.exp(-(_RADII**2) / 2)
    distances = np.sqrt(2) * _RADII[:, None, None] * blurs
    means = jnp.tensordot(weights / weights.sum(), jax.vmap(jax.vmap(jax.vmap(term)))(distances), 1)
    kept = jnp.clip(means / (term(jnp.zeros(())) + 1e-300), 1e-9, 1.0)
    return (1 + ((1 - kept) / kept) ** 3) ** (2 / (3 * dimension))
