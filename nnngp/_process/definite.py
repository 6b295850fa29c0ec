"""Whether a kernel is a covariance at all."""

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree
from .._geometry.sites import Sites
from .._parts.covariance import AbstractCovariance, covariance, leaves_of, unwrap
from .._parts.model import Model
from .._parts.row import Row
from .._runtime.compiling import compiled
from .._runtime.shapes import Array
from .places import rows_at

_ROWS = 128  # Half are spread out and half lie together, since a kernel can fail at either scale.


def indefinite_part(model: Model, sites: Sites) -> str | None:
    """The name of a part of the kernel that is not positive semidefinite on these sites."""
    spread = np.linspace(0, len(sites) - 1, _ROWS // 2).astype(int)
    some = np.arange(0, len(sites), 1 + len(sites) // 20_000)
    scaled = sites.take(some).scaled()
    near = some[build_tree(scaled).query(scaled[0], min(_ROWS // 2, len(some)))[1]]
    rows = rows_at(model, sites.take(np.resize(np.r_[spread, near], _ROWS)))
    leaves = tuple(leaves_of(model.kernel))
    for leaf, gram in zip(leaves, map(np.asarray, _grams(leaves, rows)), strict=True):
        slack = 1e-7 * np.abs(gram).max()
        is_symmetric = np.isfinite(gram).all() and np.abs(gram - gram.T).max() <= slack
        if not is_symmetric or np.linalg.eigvalsh(gram)[0] < -slack:
            kernel, columns = unwrap(leaf)
            return type(kernel).__name__ + (f" on {list(columns)}" if columns else "")
    return None


def check_definite(model: Model, sites: Sites) -> None:
    if (name := indefinite_part(model, sites)) is not None:
        raise ValueError(
            f"`kernel`: {name} is not symmetric and positive definite on these rows, so it is no "
            "covariance. Correct it, or put it on fewer columns: Periodic is valid on only one."
        )


@compiled
def _grams(kernels: tuple[AbstractCovariance, ...], rows: Row) -> list[Float[Array, "rows rows"]]:
    def gram(kernel: AbstractCovariance) -> Array:
        return jax.vmap(lambda a: jax.vmap(lambda b: covariance(kernel, a, b))(rows))(rows)

    return [gram(kernel) for kernel in kernels]
