"""Points that fill the gaps among sites, as the corners of a graded mesh do."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from .._runtime.records import replace
from .sites import Sites

_CROWDED = 6  # So many sites in one cell can be most of the neighbors of a point beside it.
_REACH = 2  # In cells. With one, the mesh coarsens so fast that maps have creases.
# Around drill holes the finest grids would hold several times the sites, and they matter least.
_MOST_PER_SITE = 2
_ALWAYS_ALLOWED = 1000
_KEY_BITS = 42  # For a cell's position. The rest of an integer is for its realization.


def anchors_among(sites: Sites, is_spherical: bool) -> Sites:
    """The centers of the empty cells beside crowded ones, in grids that are halved in turn.

    Their spacing grows with the distance from the sites. So a point between survey lines, between
    clusters or off the edge finds near neighbors on all its sides, and yet they are few.
    """
    scaled = sites.scaled()
    axes = scaled.shape[1]
    fields = np.zeros(len(sites), int) if sites.realization is None else sites.realization
    # The coarsest cells are as wide as the sites, and the grid has room for those beside them.
    side = np.ptp(scaled, axis=0).max()
    corner = (scaled.min(0) + scaled.max(0)) / 2 - 4 * side
    steps = np.array(list(itertools.product(range(-_REACH, _REACH + 1), repeat=axes)))
    found = [np.zeros((0, axes + 1))]
    for level in range(3, _KEY_BITS // axes):
        width = 8 * side / 2**level
        shape = (*[2**level] * axes, int(fields.max()) + 1)
        # The nudge keeps the rows of a regular grid off the cells' edges, where rounding decides.
        cells = np.column_stack([(scaled - corner) / width + 1e-4, fields]).astype(int)
        occupied, counts = np.unique(np.ravel_multi_index(cells.T, shape), return_counts=True)
        if not len(crowded := occupied[counts >= _CROWDED]):
            break
        empty = _empty_beside(crowded, occupied, steps, shape)
        centers = corner + width * (empty[:, :-1] + 0.5)
        is_kept = np.ones(len(centers), bool)
        if is_spherical:
            centers, is_kept = _on_sphere(sites, centers, width)
        if sum(map(len, found)) + is_kept.sum() > _MOST_PER_SITE * len(sites) + _ALWAYS_ALLOWED:
            break
        found.append(np.column_stack([centers, empty[:, -1]])[is_kept])
    both = np.vstack(found)
    return replace(
        sites,
        positions=both[:, :-1] @ np.linalg.inv(sites.metric),
        columns=both[:, :0],
        realization=None if sites.realization is None else both[:, -1],
    )


def _empty_beside(
    crowded: np.ndarray, occupied: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]
) -> Int[np.ndarray, "cells axes_and_field"]:
    strides = np.cumprod(shape[:0:-1])[::-1]
    beside = np.unique(crowded[:, None] + steps @ strides)
    return np.column_stack(np.unravel_index(np.setdiff1d(beside, occupied, True), shape))


def _on_sphere(
    sites: Sites, centers: Float[np.ndarray, "cells axes"], width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centers moved onto the Earth's surface; and which were near it, as one layer is."""
    radius = np.linalg.norm(sites.positions[0] + sites.origin)
    outward = centers + sites.origin
    heights = np.linalg.norm(outward, axis=1, keepdims=True).clip(1e-9 * radius)
    return outward * radius / heights - sites.origin, np.abs(heights[:, 0] - radius) < width / 2
