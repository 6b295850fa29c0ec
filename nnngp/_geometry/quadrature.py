"""A few weighted nodes that stand for the many cells of an area."""

import numpy as np
from jaxtyping import Float, Int

from .graph import sums_by

_STRIPS = 3  # Along each of an area's two axes. Kriging's cost grows as the fourth power of this.
# The mean density of the blurred nodes, over the area's. A square's are then blurred by half their
# spacing, which leaves no peak at each.
_DENSITY = 0.63
_CUBE_BLUR = 0.4  # In sides. A lattice of such blurs is level, and yet ends where its cubes do.
_HALVINGS = 10
_TILT = 1e-3


def nodes_for(
    owner: Int[np.ndarray, " cells"],
    points: Float[np.ndarray, "cells axes"],
    weights: Float[np.ndarray, " cells"],
) -> Float[np.ndarray, "areas nodes axes_and_two"]:
    """Each area's cells in strips of equal weight, and those in turn, with a node for each part.

    The nodes are then spread to have the cells' own covariance, which makes the mean of any
    quadratic exact. A node's entries are its place, the standard deviation of its blur, and its
    weight. The weights sum to one.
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
    for axis, other in ((-1, -2), (-2, -1)):
        # A strip may end within a row of cells. A slight tilt says where, and not their rounding.
        tilted = directions[:, :, axis] + _TILT * directions[:, :, other]
        part = _STRIPS * part + _strips(part, (offsets * tilted[owner]).sum(1), shares)
    mass = np.bincount(part, shares, count * _STRIPS**2)[:, None]
    nodes = sums_by(part, weighted, len(mass)) / mass.clip(1e-300)
    mass, nodes = mass.reshape(count, -1, 1), nodes.reshape(count, -1, axes)

    gaps = offsets - nodes.reshape(-1, axes)[part]
    products = (shares[:, None, None] * gaps[:, :, None] * gaps[:, None]).reshape(len(gaps), -1)
    scatter = sums_by(part, products, count * _STRIPS**2).reshape(count, -1, axes, axes)
    # That of rectangles with the parts' covariances. On the sphere, the least axis is across it.
    sizes = 12 * np.sqrt(np.linalg.eigvalsh(scatter)[..., -2:].clip(0).prod(2))
    sizes = (sizes / mass[..., 0].clip(1e-300)).sum(1)
    floor = (1e-4 * np.trace(spread, axis1=1, axis2=2) + 1e-200)[:, None, None] * np.eye(axes)
    own = np.linalg.cholesky(nodes.mT @ (mass * nodes) + floor)
    nodes = np.linalg.solve(own, nodes.mT).mT @ np.linalg.cholesky(spread + floor).mT
    blurs = np.broadcast_to(_blurs(nodes, mass[..., 0], sizes)[:, None, None], mass.shape)
    return np.concatenate([mean[:, None] + nodes, blurs, mass], axis=2)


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


def blurred_points(
    sides: Float[np.ndarray, " areas"], num_nodes: int, width: int
) -> Float[np.ndarray, "areas nodes axes_and_two"]:
    """Those of cubes with these sides, for which one node stands. A side of zero gives a point."""
    nodes = np.zeros((len(sides), num_nodes, width))
    nodes[..., -2] = _CUBE_BLUR * sides[:, None]
    nodes[:, 0, -1] = 1.0
    return nodes


def _blurs(
    nodes: Float[np.ndarray, "areas nodes axes"],
    mass: Float[np.ndarray, "areas nodes"],
    sizes: Float[np.ndarray, " areas"],
) -> Float[np.ndarray, " areas"]:
    """The standard deviation at which the blurred nodes are as dense as the area itself."""
    squares = ((nodes[:, :, None] - nodes[:, None]) ** 2).sum(3)
    pairs = mass[:, :, None] * mass[:, None]
    # The density lies between that of nodes far apart and that of nodes on one spot.
    high = sizes.clip(1e-200) / (4 * np.pi * _DENSITY)
    low = high * (mass**2).sum(1)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        density = (pairs * np.exp(-squares / (4 * middle[:, None, None]))).sum((1, 2))
        is_narrow = density * sizes > 4 * np.pi * _DENSITY * middle
        low, high = np.where(is_narrow, middle, low), np.where(is_narrow, high, middle)
    return np.sqrt(middle)
