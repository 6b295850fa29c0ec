"""Columns of the rows under the Vecchia factor, inside a compiled program."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._observations.base import Measurements
from ..._observations.data import Data
from ..._runtime.shapes import Array
from .batches import Batch

_DENSE_SITES = 1024  # Up to this many in a block, one dense product beats a gather and a scatter.


def whitened_design(
    data: Data,
    batch: Batch,
    weights: Float[Array, "sites neighbors"],
    rows: Measurements,
    information: Float[Array, " sites"],
) -> Float[Array, "whitened columns"]:
    """`L` with `LᵀL = Xᵀ Σ⁻¹ X`, for the design `X` of `rows` and the batch's share of the sum.

    It has a row for each site's kriging residual, and one for each replicate's gap from its site's
    mean.

    Args:
        information: Each site's on its conditional's location; `1 / F` under kriging.
    """
    assert batch.neighbors is not None
    means = data.incidence.pool(rows).design
    members = jnp.column_stack([batch.neighbors, batch.index])
    contrasts = jnp.pad(-weights, ((0, 0), (0, 1)), constant_values=1.0)
    if len(means) <= _DENSE_SITES:
        residuals = _as_dense(len(means), members, contrasts) @ means
    else:
        residuals = (contrasts[..., None] * means[members]).sum(1)
    whitened = jnp.sqrt(batch.weight * information + 1e-300)[:, None] * residuals
    return jnp.vstack([whitened, data.incidence.scatter(rows, means, batch.index, batch.weight)])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _as_dense(width: int, columns: Array, entries: Array) -> Float[Array, "sites width"]:
    """The matrix whose rows hold these entries in these columns, in one fused pass."""
    slots = jnp.arange(width)
    each = (entries[:, j, None] * (columns[:, j, None] == slots) for j in range(columns.shape[1]))
    return sum(each, jnp.zeros(()))


_as_dense.defvjp(
    lambda width, columns, entries: (_as_dense(width, columns, entries), columns),
    lambda width, columns, slopes: (None, (columns >= 0) * jnp.take_along_axis(slopes, columns, 1)),
)
