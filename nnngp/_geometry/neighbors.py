"""Nearest neighbors by tree search, sorted by distance and then by index."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._runtime.threads import in_threads

_CANDIDATES_AT_ONCE = 2**18
APART = 1e100  # Sites this far apart, as those of two realizations are put, are never neighbors.


def build_tree(points: Float[np.ndarray, "sites axes"]) -> KDTree:
    return KDTree(points, leafsize=16, balanced_tree=False, compact_nodes=False)


def nearest(
    tree: KDTree,
    points: Float[np.ndarray, "rows axes"],
    count: int,
    before: Int[np.ndarray, " rows"] | None = None,
) -> Int[np.ndarray, "rows count"]:
    """The `count` nearest sites with an index below `before`, padded with -1."""
    result = np.full((len(points), count), -1, np.int32)
    limit = np.full(len(points), tree.n) if before is None else before
    pending = np.arange(len(points))
    width = count + 3 if before is None else 3 * count // 2 + 3
    while len(pending):
        width = min(width, tree.n)
        unsettled = []
        for rows in np.array_split(pending, 1 + len(pending) * width // _CANDIDATES_AT_ONCE):
            found, settled = _search(tree, points[rows], count, limit[rows], width)
            result[rows, : found.shape[1]] = found
            unsettled.append(rows[~settled])
        pending = np.concatenate(unsettled)
        width = 2 * width
    return result


def ordered_neighbors(
    points: Float[np.ndarray, "sites axes"],
    count: int,
    sites: Int[np.ndarray, " some"] | None = None,
) -> Int[np.ndarray, "found count"]:
    """The nearest predecessors of each site, or of the given `sites`, which must be sorted.

    The sites are taken in blocks that grow by half, each searched in a tree of everything up
    to its end, so that most candidates are predecessors.
    """
    slot = np.arange(len(points), dtype=np.int32)
    if sites is not None:
        slot[:] = -1
        slot[sites] = np.arange(len(sites))
    result = np.empty((len(points if sites is None else sites), count), np.int32)
    start = 0
    while start < len(points):
        stop = min(len(points), max(4 * count, 3 * start // 2))
        tree = build_tree(points[:stop])
        block = tree.indices[tree.indices >= start]  # The tree's own order is kind to the cache.
        block = block[slot[block] >= 0]

        def search(rows: np.ndarray, tree: KDTree = tree) -> None:
            result[slot[rows]] = nearest(tree, points[rows], count, before=rows)

        list(in_threads(search, np.array_split(block, 1 + len(block) // 8192)))
        start = stop
    return result


def _search(
    tree: KDTree, points: np.ndarray, count: int, limit: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best among `width` candidates, and whether a wider search could change them."""
    found = tree.query(points, width, distance_upper_bound=APART / 2)
    distance, index = (each.reshape(len(points), width) for each in found)
    # Distances equal but for rounding share a shell, so that a grid's ties survive a shift.
    shell = np.zeros(index.shape, np.int64)
    np.cumsum(distance[:, 1:] > distance[:, :-1] * (1 + 1e-7), axis=1, out=shell[:, 1:])
    excluded = np.int64(width) << 32
    keys = np.where(index < limit[:, None], shell << 32 | index, excluded)
    keys.sort(axis=1)
    keys = keys[:, :count]
    settled = (keys[:, -1] >> 32 < shell[:, -1]) | (width == tree.n) | np.isinf(distance[:, -1])
    return np.where(keys < excluded, keys & (2**32 - 1), -1), settled
