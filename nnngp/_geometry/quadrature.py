"""A few weighted nodes that stand for the many cells of an area."""

import numpy as np
from jaxtyping import Float, Int

from .graph import sums_by

_STRIPS = 3  # Along each of an area's two axes. Kriging's cost grows as the fourth power of this.


def nodes_for(
    owner: Int[np.ndarray, " cells"],
    points: Float[np.ndarray, "cells axes"],
    weights: Float[np.ndarray, " cells"],
) -> Float[np.ndarray, "areas nodes axes_and_weight"]:
    """Each area's cells in strips of equal weight, and those in turn, with a node for each part.

    The nodes are then spread to have the cells' own covariance, which makes the mean of any
    quadratic exact. Their weights sum to one.
    """
    count, axes = owner.max() + 1, points.shape[1]
    shares = weights / np.bincount(owner, weights)[owner]
    mean = sums_by(owner, shares[:, None] * points, count)
    offsets = points - mean[owner]
    weighted = shares[:, None] * offsets
    spread = np.stack([sums_by(owner, weighted * axis[:, None], count) for axis in offsets.T], 1)

    # A slight stretch settles the axes of a square, which has no principal ones.
    stretch = 1 + 0.01 * np.arange(axes)
    directions = np.linalg.eigh(spread * np.outer(stretch, stretch))[1]
    part = owner
    for axis in (-1, -2):
        part = _STRIPS * part + _strips(part, (offsets * directions[owner, :, axis]).sum(1), shares)
    mass = np.bincount(part, shares, count * _STRIPS**2)[:, None]
    nodes = sums_by(part, weighted, len(mass)) / mass.clip(1e-300)
    mass, nodes = mass.reshape(count, -1, 1), nodes.reshape(count, -1, axes)

    floor = (1e-4 * np.trace(spread, axis1=1, axis2=2) + 1e-200)[:, None, None] * np.eye(axes)
    own = np.linalg.cholesky(nodes.mT @ (mass * nodes) + floor)
    nodes = np.linalg.solve(own, nodes.mT).mT @ np.linalg.cholesky(spread + floor).mT
    return np.concatenate([mean[:, None] + nodes, mass], axis=2)


def _strips(group: np.ndarray, position: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which of its group's strips of equal weight each cell lies in."""
    order = np.lexsort((position, group))
    totals = np.bincount(group, shares)
    before = (np.cumsum(totals) - totals)[group[order]]
    passed = (np.cumsum(shares[order]) - shares[order] / 2 - before) / totals[group[order]].clip(
        1e-300
    )
    strip = np.empty(len(group), int)
    strip[order] = np.clip(_STRIPS * passed, 0, _STRIPS - 1)
    return strip


def point_nodes(count: int, axes: int) -> Float[np.ndarray, "count nodes axes_and_weight"]:
    """Those of points that stand among areas."""
    return np.broadcast_to(np.eye(axes + 1)[-1] / _STRIPS**2, (count, _STRIPS**2, axes + 1))
