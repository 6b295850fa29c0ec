"""The graph of a sequential draw, and its levels: sets of sites that can be drawn at once."""

import numpy as np
from jaxtyping import Float, Int

from .neighbors import ordered_neighbors

_ROWS_AT_ONCE = 16384
_REGION = 2**16  # The values of so many sites stay in the processor's cache.


def with_earlier_sites(
    old: Float[np.ndarray, "old axes"],
    new: Float[np.ndarray, "new axes"],
    given: Int[np.ndarray, "new count"],
) -> Int[np.ndarray, "new count"]:
    """The nearest among each new site's `given` old ones and the new ones before it.

    New sites are numbered after the old.
    """
    count = given.shape[1]
    points = np.vstack([old, new])
    merged = ordered_neighbors(new, count)
    for start in range(0, len(new), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        both = np.hstack([given[rows], np.where(merged[rows] >= 0, merged[rows] + len(old), -1)])
        offsets = points[both] - new[rows, None]
        squares = np.where(both >= 0, np.einsum("ijk,ijk->ij", offsets, offsets), np.inf)
        merged[rows] = np.take_along_axis(both, np.argsort(squares, kind="stable")[:, :count], 1)
    return merged


def levels(neighbors: Int[np.ndarray, "new count"], num_old: int) -> list[np.ndarray]:
    """The new sites of each level, whose neighbors are all old or of earlier levels."""
    depth = np.zeros(num_old + len(neighbors) + 1, np.int32)  # The last is for empty slots.
    start = 0
    while start < len(neighbors):  # Few sites of a short run depend on each other.
        stop = min(start + min(64 + start // 32, _ROWS_AT_ONCE), len(neighbors))
        own = depth[num_old + start : num_old + stop]
        while ((found := 1 + depth[neighbors[start:stop]].max(1)) != own).any():
            own[:] = found
        start = stop
    order = np.argsort(depth[num_old:-1], kind="stable")
    cuts = np.flatnonzero(np.diff(depth[num_old:][order])) + 1
    return np.split(order, cuts) if len(order) else []


def levels_by_region(
    neighbors: Int[np.ndarray, "sites count"], place: Int[np.ndarray, " sites"]
) -> list[np.ndarray]:
    """Such levels, for one region after another. Those of a whole map read memory at random.

    The first sites span the map and come before all regions. A site waits for any neighbor that
    lies in a later region.

    Args:
        place: Each site's rank along a space-filling curve.
    """
    region = np.r_[np.where(np.arange(len(place)) < _REGION, 0, 1 + place // _REGION), 0]
    parts = []
    for level in levels(neighbors, 0):
        region[level] = own = np.maximum(region[level], region[neighbors[level]].max(1))
        parts += [(number, level[own == number]) for number in np.unique(own)]
    return [part for _, part in sorted(parts, key=lambda each: each[0])]
