"""Sites in their order, each with its neighbors."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._inputs.arrays import reject_rows
from .._runtime.records import replace
from .neighbors import build_tree, nearest, ordered_neighbors
from .ordering import lexical_order, order_sites
from .sites import Sites


@final
class Graph(eqx.Module):
    """A directed acyclic graph whose first `num_reference` sites are the reference set.

    The remaining sites have reference sites as neighbors, and are neighbors to none.

    Attributes:
        neighbors: Indexes of earlier sites, nearest first, padded with -1.
        covariates: Each site's row of the design, without the intercept.
    """

    sites: Sites
    neighbors: Int[np.ndarray, "sites neighbors"]
    num_reference: int = eqx.field(static=True)
    covariates: Float[np.ndarray, "sites terms"]

    @property
    def size(self) -> int:
        return len(self.sites)

    def first(self, count: int) -> "Graph":
        """The first of the reference sites, whose neighbors are all among them."""
        kept = slice(count := min(count, self.num_reference))
        neighbors, covariates = self.neighbors[kept], self.covariates[kept]
        return replace(
            self,
            sites=self.sites.take(kept),
            neighbors=neighbors,
            num_reference=count,
            covariates=covariates,
        )

    def reference(self) -> "Graph":
        return self.first(self.num_reference)

    def members(self, index: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some size"]:
        """Each of these sites after its neighbors."""
        return np.column_stack([self.neighbors[index], index])


def unordered(sites: Sites, covariates: np.ndarray | None = None) -> Graph:
    """Distinct sites that have no order and no neighbors yet."""
    empty = np.zeros((len(sites), 0))
    return Graph(
        sites, empty.astype(np.int32), len(sites), empty if covariates is None else covariates
    )


def connect(graph: Graph, count: int, ordering: str) -> tuple[Graph, Int[np.ndarray, " sites"]]:
    """The sites in order, with `count` slots for their neighbors; and the old position of each."""
    size = graph.num_reference
    reference = graph.reference().sites
    order, neighbors = order_and_search(reference.scaled(), ordering, count, reference.realization)
    order = np.r_[order, size : graph.size]
    sites = graph.sites.take(order)
    if graph.size > size:
        known, others = np.split(sites.kept_apart(sites.scaled()), [size])
        neighbors = np.vstack([neighbors, nearest(build_tree(known), others, count)])
    return Graph(sites, neighbors, size, graph.covariates[order]), order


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


def order_of(sites: Sites, ordering: str) -> Int[np.ndarray, " sites"]:
    return order_and_search(sites.scaled(), ordering, 0, sites.realization)[0]


def check_distinct(sites: Sites, name: str) -> None:
    if len(sites) < 2:
        raise ValueError(f"`{name}` has too few sites: {len(sites)}. Pass at least two.")
    first, site = sites.distinct()
    remedy = "A reference set needs distinct points: drop these."
    reject_rows(first[site] != np.arange(len(sites)), name, "repeats an earlier point", remedy)


def sums_by(site: Int[np.ndarray, " rows"], values: np.ndarray, size: int) -> np.ndarray:
    """The sums of one column, or of several, over the rows of each site."""
    if values.ndim == 1:
        return np.bincount(site, values, size)
    rows = np.arange(len(site))
    return sparse.csr_array((np.ones(len(site)), (site, rows)), (size, len(site))) @ values
