"""The shortest ways through water, as a graph; and coordinates in which they are straight."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from .._runtime.errors import import_extra
from .graph import sums_by
from .neighbors import build_tree
from .ordering import order_sites

Plane = Float[np.ndarray, "_points 2"]
Pairs = Int[np.ndarray, "_pairs 2"]

UNFOLDED_AXES = 8
_GRID_NODES = 8000
_MOST_CELLS = 1e6  # In the box around the water, which may be mostly land.
_MOST_ALONG_SHORE = 5e4
_DETAIL = 0.02  # In steps of the grid: the shore's wiggles that are smoothed away.
_STENCIL = 20  # A grid's nearest 20 lie in 16 directions,
_ZIGZAG = 1.03  # so a path through them is at most this much too long.
_LANDMARKS = 100


@final
class Waterways(NamedTuple):
    """Nodes in open water and along the shore, joined wherever no land lies between.

    Every corner of the shore is a node and is joined to the next. So a channel stays open however
    narrow it is, and a causeway stays closed.

    Attributes:
        outline: The water, a hair larger, so that the shore's own nodes lie inside it.
        step: The spacing of the nodes.
        part: The number of each node's connected part.
        shore: The edges that lie along the shore.
    """

    outline: Any
    step: float
    nodes: Plane
    part: Int[np.ndarray, " nodes"]
    edges: Pairs
    shore: Pairs


def find_waterways(water: Any) -> Waterways:
    shapely = import_extra("shapely", "geo")
    low, high = np.reshape(water.bounds, (2, 2))
    step = max(np.sqrt(water.area / _GRID_NODES), np.sqrt(np.prod(high - low) / _MOST_CELLS))
    water = shapely.simplify(water, _DETAIL * step, preserve_topology=True)
    step = float(max(step, water.length / _MOST_ALONG_SHORE))
    outline = shapely.buffer(water, 1e-6 * step, join_style="mitre")
    shapely.prepare(outline)

    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(water, step)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, number = np.unique(corners, axis=0, return_inverse=True)
    shore = np.column_stack([number[:-1], number[1:]])[np.diff(ring) == 0]
    ticks = (np.arange(a + step / 2, b, step) for a, b in zip(low, high, strict=True))
    grid = np.stack(np.meshgrid(*ticks), -1).reshape(-1, 2)
    grid = grid[shapely.contains_xy(outline, *grid.T)]
    nodes = np.vstack([corners, grid])

    # A winding shore's nodes are all each other's nearest. Triangles also reach across the water.
    triangles = Delaunay(nodes, qhull_options="QJ").simplices
    sides = np.column_stack([triangles.ravel(), np.roll(triangles, 1, 1).ravel()])
    pairs = _distinct(sides, _near_pairs(nodes), len(corners) + _near_pairs(grid))
    clearance = clearances(nodes, len(corners), step)
    starts, ends = nodes[pairs.T]
    edges = _distinct(shore, pairs[in_sight(outline, starts, ends, clearance[pairs].max(1))])
    part = connected_components(_as_matrix(edges, np.ones(len(edges)), len(nodes)), False)[1]
    return Waterways(outline, step, nodes, part, edges, shore)


def clearances(nodes: Plane, num_corners: int, step: float) -> Float[np.ndarray, " nodes"]:
    """No land is nearer than this to each node. The first of them are the shore's."""
    return build_tree(nodes[:num_corners]).query(nodes)[0] - step / 2


def in_sight(
    outline: Any, starts: Plane, ends: Plane, clearance: Float[np.ndarray, " lines"]
) -> Bool[np.ndarray, " lines"]:
    """Whether each line lies in the water. One shorter than an end's clearance needs no test."""
    shapely = import_extra("shapely", "geo")
    is_seen = np.linalg.norm(ends - starts, axis=1) < clearance
    lines = shapely.linestrings(np.stack([starts[~is_seen], ends[~is_seen]], 1))
    is_seen[~is_seen] = shapely.contains_properly(outline, lines)
    return is_seen


def unfold(
    ways: Waterways, ground: Float[np.ndarray, "nodes ground"]
) -> Float[np.ndarray, "nodes unfolded"]:
    """Coordinates whose straight distances are near those by water, within each part.

    This is the landmark scaling of de Silva and Tenenbaum (2004). A kernel of the distance by water
    itself need not be positive definite, but a kernel of these distances always is.

    Args:
        ground: The nodes in the axes that measure an edge.
    """
    lengths = np.linalg.norm(np.subtract(*ground[ways.edges.T]), axis=1)
    links = _as_matrix(ways.edges, lengths, len(ground))
    unfolded = np.zeros((len(ground), UNFOLDED_AXES))
    by_part = np.argsort(ways.part, kind="stable")
    for members in np.split(by_part, np.flatnonzero(np.diff(ways.part[by_part])) + 1):
        landmarks = order_sites(ways.nodes[members], "maximin")[:_LANDMARKS]
        paths = dijkstra(links[members][:, members], indices=landmarks)
        # In open water the stencil's zigzags would pass for detours, and bend the coordinates.
        squares = (
            np.maximum(paths / _ZIGZAG, cdist(ground[members[landmarks]], ground[members])) ** 2
        )
        squares -= squares[:, landmarks].mean(1, keepdims=True)
        products = -(squares - squares.mean(0)) / 2
        values, vectors = np.linalg.eigh(products[:, landmarks])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:UNFOLDED_AXES]
        unfolded[members, : len(kept)] = products.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    return unfolded


def slopes_of(
    ways: Waterways, values: Float[np.ndarray, "nodes unfolded"]
) -> Float[np.ndarray, "nodes 2 unfolded"]:
    """At each node, by least squares along its edges."""
    own, other = np.vstack([ways.edges, ways.edges[:, ::-1]]).T
    steps = ways.nodes[other] - ways.nodes[own]
    weighted = steps / (steps**2).sum(1, keepdims=True)
    changes = np.hstack([steps, values[other] - values[own]])
    sums = np.stack([sums_by(own, w[:, None] * changes, len(values)) for w in weighted.T], 1)
    # The edges in a narrow channel all run one way, and say little of the slope across it.
    return np.linalg.solve(sums[..., :2] + 0.01 * np.eye(2), sums[..., 2:])


def _near_pairs(points: Plane) -> Pairs:
    near = build_tree(points).query(points, 1 + _STENCIL)[1]
    pairs = np.column_stack([np.arange(len(points)).repeat(1 + _STENCIL), near.ravel()])
    return pairs[pairs[:, 1] < len(points)]


def _distinct(*pairs: Pairs) -> Pairs:
    low, high = np.sort(np.vstack(pairs), axis=1).astype(np.int64).T
    return np.column_stack(np.divmod(np.unique((low << 32 | high)[low < high]), 2**32))


def _as_matrix(edges: Pairs, values: np.ndarray, size: int) -> sparse.csr_array:
    upper = sparse.csr_array((values, edges.T.astype(np.int32)), (size, size))
    return upper + upper.T
