"""Neighbors for a kernel that looks its distances up, whose columns say nothing of nearness."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._geometry.sites import Sites
from .._parts.covariance import AbstractCovariance, covariance, leaves_of, unwrap
from .._parts.model import Model
from .._parts.row import Row
from .._runtime.compiling import compiled, in_chunks
from .._runtime.shapes import Array
from .places import rows_at

MOST_SITES = 20_000  # Every pair is read.
_PROBED_BEST = 5
_BLOCK = 2048
_CHUNK = 64


def may_hide_its_distance(model: Model) -> bool:
    """Whether some factor has no trait that says how it reads its columns."""
    kernels = (unwrap(leaf)[0] for leaf in leaves_of(model.kernel))
    return not all(kernel.reads_labels or kernel.needs_numbers for kernel in kernels)


def most_correlated(
    model: Model, sites: Sites, pool: Sites, count: int, before: np.ndarray | None = None
) -> Int[np.ndarray, "sites count"]:
    """Among those of the pool with an index below `before`, and padded with -1."""
    limits = np.full(len(sites), len(pool)) if before is None else before

    def best(index: np.ndarray) -> np.ndarray:
        found = _correlations(model, sites.take(index), pool)
        found[np.arange(len(pool)) >= limits[index, None]] = -1.0
        found = np.pad(found, ((0, 0), (0, count)), constant_values=-1.0)
        top = np.argpartition(-found, count - 1, axis=1)[:, :count]
        return np.where(np.take_along_axis(found, top, 1) >= 0, top, -1)

    if not len(sites):
        return np.zeros((0, count), int)
    return in_chunks(best, np.arange(len(sites)), size=_CHUNK)


def share_missed(
    model: Model, sites: Sites, probes: np.ndarray, nominees: Int[np.ndarray, "probes count"]
) -> float:
    """Of some sites' most correlated others, the share that the nominees hold no match for."""
    found = _correlations(model, sites.take(probes), sites)
    found[np.arange(len(probes)), probes] = -1.0
    is_nominated = np.zeros((len(probes), len(sites) + 1), bool)
    np.put_along_axis(is_nominated, nominees, True, 1)
    count = min(_PROBED_BEST, len(sites) - 1)
    worst_of_best = -np.partition(-found, count - 1, axis=1)[:, count - 1, None]
    matches = (is_nominated[:, :-1] & (found >= worst_of_best - 1e-9)).sum(1)
    return float(1 - np.minimum(matches / count, 1).mean())


def _correlations(model: Model, sites: Sites, pool: Sites) -> Float[np.ndarray, "sites pool"]:
    """In absolute value, and -1 between realizations."""
    own = rows_at(model, sites)
    found = in_chunks(
        lambda some: _block(model.kernel, some, own), rows_at(model, pool), size=_BLOCK
    )
    if sites.realization is not None and pool.realization is not None:
        found[pool.realization[:, None] != sites.realization] = -1.0
    return found.T


@compiled
def _block(kernel: AbstractCovariance, pool: Row, sites: Row) -> Float[Array, "pool sites"]:
    pairs = jax.vmap(lambda a: jax.vmap(lambda b: covariance(kernel, a, b))(sites))(pool)
    first, second = (jax.vmap(lambda a: covariance(kernel, a, a))(rows) for rows in (pool, sites))
    return jnp.nan_to_num(jnp.abs(pairs) / jnp.sqrt(jnp.outer(first, second)))
