"""Neighbors chosen for what they add, where the nearest ones would all say the same."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import Graph
from .._geometry.neighbors import build_tree, nearest
from .._geometry.ordering import order_sites
from .._parts.kernels import AbstractKernel
from .._parts.model import Model
from .._parts.neighborhood import jitter, safe_sqrt
from .._parts.parameters import replace
from .._runtime.compiling import compiled
from .._runtime.shapes import Array
from .._runtime.threads import in_threads

_THINNING, _THINNED_SETS, _CHUNK = 4, 4, 512


@final
class Informative:
    """A greedy choice, by the drop in kriging variance, among candidates at several scales.

    The candidates are the nearest `2m` sites, and the nearest `m` among the first quarter,
    sixteenth and so on of the maximin order.

    Args:
        points: The sites to choose among, after the space's metric.
        nuggets: In the response form, their noise variances.
    """

    def __init__(
        self, model: Model, points: Float[np.ndarray, "sites axes"], nuggets: np.ndarray | None
    ) -> None:
        self.kernel, self.points = model.kernel, points
        self.nuggets = np.zeros(len(points)) if nuggets is None else nuggets
        self.count = min(model.num_neighbors, len(points))
        order = np.arange(len(points))
        order = order if model.ordering == "maximin" else order_sites(points, "maximin")
        sizes = (max(len(points) // _THINNING**k, 1) for k in range(1 + _THINNED_SETS))
        self.sets = [np.sort(order[:size]) for size in sizes]
        self.trees = [build_tree(points[members]) for members in self.sets]

    def __call__(
        self, points: Float[np.ndarray, "rows axes"], before: Int[np.ndarray, " rows"] | None = None
    ) -> Int[np.ndarray, "rows count"]:
        """As `nearest`."""

        def choose(start: int) -> np.ndarray:
            rows = np.minimum(start + np.arange(_CHUNK), len(points) - 1)
            candidates = self._candidates(points[rows], None if before is None else before[rows])
            offsets = self.points[candidates] - points[rows, None]
            arguments = offsets, candidates >= 0, self.nuggets[candidates]
            picks = np.asarray(_greedy(self.kernel, *arguments, self.count))
            chosen = np.where(picks >= 0, np.take_along_axis(candidates, picks, 1), -1)
            distances = np.linalg.norm(self.points[chosen] - points[rows, None], axis=-1)
            order = np.argsort(np.where(chosen >= 0, distances, np.inf), axis=1, kind="stable")
            return np.take_along_axis(chosen, order, 1)

        parts = list(in_threads(choose, range(0, len(points), _CHUNK)))
        return np.concatenate(parts)[: len(points)].astype(np.int32)

    def _candidates(self, points: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        found = []
        for level, (members, tree) in enumerate(zip(self.sets, self.trees, strict=True)):
            limit = None if before is None else np.searchsorted(members, before)
            near = nearest(tree, points, self.count * (1 if level else 2), limit)
            found.append(np.where(near >= 0, members[near], -1))
        candidates = np.sort(np.hstack(found), axis=1)
        candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
        return candidates


def with_informative_neighbors(
    model: Model, graph: Graph, metric: Float[np.ndarray, "axes axes"], nuggets: np.ndarray | None
) -> Graph:
    scaled, size = graph.points @ metric, graph.num_reference
    search = Informative(model, scaled[:size], nuggets)
    return replace(graph, neighbors=search(scaled, np.minimum(np.arange(graph.size), size)))


@compiled
def _greedy(
    kernel: AbstractKernel, offsets: Array, mask: Array, nuggets: Array, count: int
) -> Array:
    """A pivoted Cholesky factorization for each site; -1 once no candidate is left."""
    covariance = jax.vmap(lambda offset: kernel(safe_sqrt(offset @ offset)))
    prior = kernel(jnp.zeros(()))

    def one(offsets: Array, mask: Array, nuggets: Array) -> Array:
        def pick(state: tuple, step: Array) -> tuple:
            cross, variance, factor, free = state
            best = jnp.argmax(jnp.where(free, cross**2 / variance, -1.0))
            column = covariance(offsets - offsets[best]) - (factor * factor[:, best, None]).sum(0)
            column /= jnp.sqrt(variance[best])
            cross -= column * cross[best] / jnp.sqrt(variance[best])
            variance = jnp.maximum(variance - column**2, jitter(variance) * prior)
            state = cross, variance, factor.at[step].set(column), free.at[best].set(False)
            return state, jnp.where(free[best], best, -1)

        start = covariance(offsets), prior + nuggets, jnp.zeros((count, len(mask))), mask
        return jax.lax.scan(pick, start, jnp.arange(count))[1]

    return jax.vmap(one)(offsets, mask, nuggets)
