"""Whether a kernel is a covariance at all."""

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree
from .._parts.covariance import AbstractCovariance, covariance, leaves_of, unwrap
from .._parts.model import Model
from .._parts.row import Row
from .._runtime.compiling import compiled
from .._runtime.shapes import Array
from .places import Metric, Points, rows_at, space_metric

_ROWS = 128  # Half are spread out and half lie together, since a kernel can fail at either scale.


def indefinite_part(model: Model, points: Points, metric: Metric) -> str | None:
    """The name of a part of the kernel that is not positive semidefinite on these sites."""
    spread = np.linspace(0, len(points) - 1, _ROWS // 2).astype(int)
    some = points[:: 1 + len(points) // 20_000]
    near = build_tree(some @ metric).query(some[0] @ metric, min(_ROWS // 2, len(some)))[1]
    sample = np.resize(np.vstack([points[spread], some[near]]), (_ROWS, points.shape[1]))
    rows = rows_at(model, sample, space_metric(model, points.shape[1]))
    leaves = tuple(leaves_of(model.kernel))
    for leaf, gram in zip(leaves, map(np.asarray, _grams(leaves, rows)), strict=True):
        slack = 1e-7 * np.abs(gram).max()
        is_symmetric = np.isfinite(gram).all() and np.abs(gram - gram.T).max() <= slack
        if not is_symmetric or np.linalg.eigvalsh(gram)[0] < -slack:
            kernel, columns = unwrap(leaf)
            return type(kernel).__name__ + (f" on {list(columns)}" if columns else "")
    return None


def check_definite(model: Model, points: Points, metric: Metric) -> None:
    if (name := indefinite_part(model, points, metric)) is not None:
        raise ValueError(
            f"`kernel`: {name} is not symmetric and positive definite on these rows, so it is no "
            "covariance. Correct it, or put it on fewer columns: Periodic is valid on only one."
        )


@compiled
def _grams(kernels: tuple[AbstractCovariance, ...], rows: Row) -> list[Float[Array, "rows rows"]]:
    def gram(kernel: AbstractCovariance) -> Array:
        return jax.vmap(lambda a: jax.vmap(lambda b: covariance(kernel, a, b))(rows))(rows)

    return [gram(kernel) for kernel in kernels]
