"""Sites in their order, each with its neighbors."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._inputs.arrays import reject_rows
from .._runtime.shapes import Tensor
from .neighbors import build_tree, nearest, ordered_neighbors
from .ordering import lexical_order, order_sites


@final
class Graph(eqx.Module):
    """A directed acyclic graph whose first `num_reference` sites are the reference set.

    The remaining sites have reference sites as neighbors, and are neighbors to none.

    Attributes:
        points: Positions relative to `origin`, so that large coordinates lose no digits.
        neighbors: Indexes of earlier sites, nearest first, padded with -1.
        covariates: Each site's row of the design, without the intercept.
    """

    origin: Float[Tensor, " axes"]
    points: Float[Tensor, "sites axes"]
    neighbors: Int[Tensor, "sites neighbors"]
    num_reference: int = eqx.field(static=True)
    covariates: Float[Tensor, "sites terms"]

    @property
    def size(self) -> int:
        return len(self.points)

    def reference(self) -> "Graph":
        size = self.num_reference
        return Graph(
            self.origin, self.points[:size], self.neighbors[:size], size, self.covariates[:size]
        )


def unordered(points: Float[np.ndarray, "sites axes"]) -> Graph:
    """Distinct sites that have no order and no neighbors yet."""
    origin = points.min(0) / 2 + points.max(0) / 2
    empty = np.zeros((len(points), 0))
    return Graph(origin, points - origin, empty.astype(np.int32), len(points), empty)


def connect(
    graph: Graph,
    metric: Float[np.ndarray, "axes axes"],
    count: int,
    ordering: str,
    fields: Float[np.ndarray, " sites"] | None = None,
) -> tuple[Graph, Int[np.ndarray, " sites"]]:
    """The sites in order, with `count` slots for their neighbors; and the old position of each.

    Args:
        fields: Each site's realization, if there are several.
    """
    size = graph.num_reference
    order, neighbors = order_and_search(graph.points[:size] @ metric, ordering, count, fields)
    order = np.r_[order, size : graph.size]
    points = graph.points.take(order, 0)
    reference, others = np.split(points @ metric, [size])
    if len(others):
        neighbors = np.vstack([neighbors, nearest(build_tree(reference), others, count)])
    return Graph(graph.origin, points, neighbors, size, graph.covariates[order]), order


def order_and_search(
    scaled: Float[np.ndarray, "sites axes"], ordering: str, count: int, fields: np.ndarray | None
) -> tuple[Int[np.ndarray, " sites"], Int[np.ndarray, "sites count"]]:
    """An order, and in it each site's nearest predecessors within its own field.

    Fields at the same sites are ordered and searched once. They take turns in the order, so that
    its first part still holds the coarse scales of all.
    """

    def one(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = order_sites(points, ordering)
        empty = np.zeros((len(points), 0), np.int32)
        return order, ordered_neighbors(points.take(order, 0), count) if count else empty

    if fields is None:
        return one(scaled)
    by_field = np.argsort(fields, kind="stable")
    rank = np.empty(len(scaled), int)
    neighbors = np.empty((len(scaled), count), np.int32)
    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    for members in np.split(by_field, np.flatnonzero(np.diff(fields[by_field])) + 1):
        if ordering != "given":
            members = members[lexical_order(scaled[members])]
        if (layout := scaled[members].tobytes()) not in known:
            known[layout] = one(scaled[members])
        own, near = known[layout]
        members = members[own]
        rank[members] = np.arange(len(members))
        neighbors[members] = np.where(near >= 0, members[near], -1)
    order = np.lexsort((fields, rank))
    position = np.r_[np.argsort(order), -1].astype(np.int32)
    return order, position[neighbors[order]]


def with_sites(graph: Graph, points: Float[np.ndarray, "more axes"]) -> Graph:
    """An unordered graph, with further sites that are no part of its reference set."""
    points = np.vstack([graph.points, points - graph.origin])
    empty = np.zeros((len(points), 0))
    return Graph(graph.origin, points, empty.astype(np.int32), graph.num_reference, empty)


def tolerance(scaled: Float[np.ndarray, "sites axes"]) -> float:
    """The distance below which two sites are one."""
    return 1e-8 * float(np.linalg.norm(np.ptp(scaled, axis=0)))


def distinct_sites(
    scaled: Float[np.ndarray, "rows axes"], within: float
) -> tuple[Int[np.ndarray, " sites"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct site, in the order of the rows, and each row's site."""
    order = lexical_order(scaled)
    ordered = scaled.take(order, 0)
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(1)]
    leader = order[is_new]
    ordered = ordered[is_new]
    # Only a site that is that close to another along the first axis needs the search.
    is_close = np.diff(ordered[:, 0]) <= within
    close = np.flatnonzero(np.r_[is_close, False] | np.r_[False, is_close])
    pairs = close[build_tree(ordered[close]).query_pairs(within, output_type="ndarray")]
    while (leader[pairs[:, 0]] != leader[pairs[:, 1]]).any():
        np.minimum.at(leader, pairs, leader[pairs].min(1, keepdims=True))
    first = np.empty(len(scaled), int)
    first[order] = leader[np.cumsum(is_new) - 1]
    is_first = first == np.arange(len(scaled))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def check_distinct(scaled: Float[np.ndarray, "sites axes"], name: str) -> None:
    if len(scaled) < 2:
        raise ValueError(f"`{name}` has too few sites: {len(scaled)}. Pass at least two.")
    first, site = distinct_sites(scaled, tolerance(scaled))
    remedy = "A reference set needs distinct points: drop these."
    reject_rows(first[site] != np.arange(len(scaled)), name, "repeats an earlier point", remedy)


def sums_by(site: Int[np.ndarray, " rows"], values: np.ndarray, size: int) -> np.ndarray:
    """The sums of one column, or of several, over the rows of each site."""
    if values.ndim == 1:
        return np.bincount(site, values, size)
    rows = np.arange(len(site))
    return sparse.csr_array((np.ones(len(site)), (site, rows)), (size, len(site))) @ values
