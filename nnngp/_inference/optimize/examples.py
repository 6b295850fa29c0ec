"""Neighborhoods to fit a conditional on, beside those of the model's order.

The likelihood conditions each site on earlier ones. But a new site has neighbors on all sides, at
whatever spacing the samples have, and a conditional that is free to tell the two apart must see
both.
"""

from typing import final

import numpy as np
from jaxtyping import Bool, Int

from ..._geometry.graph import Graph, unordered
from ..._geometry.neighbors import ordered_neighbors
from ..._geometry.ordering import order_sites
from ..._parts.model import Model
from ..._process.search import Indexes, Search, is_selective
from ..._runtime.records import replace
from ..._runtime.seeds import Seed
from ..density.batches import Batch, whole
from ..density.joint import Joint

_MOST_DROPPED = 0.45  # Of twice the neighbors, so that enough nearly always remain.
_MOST_SEARCHED = 200_000  # More sites would not be reached.
_SHARES = np.geomspace(0.005, 1, 12)  # Of the sites that a thinned field keeps.
_CUT_SHORT = 0.03  # The share of examples with only a few neighbors, as under a few samples.


@final
class Examples:
    """Sites, each with some of the others as its neighbors.

    Args:
        ordered: The share of examples whose neighbors are earlier sites of an order.
    """

    def __init__(self, model: Model, graph: Graph, ordered: float) -> None:
        self.model = model
        self.graph = graph.reference()
        self.ordered = ordered
        self.count = graph.neighbors.shape[1]
        self.is_searched = np.ones(self.graph.size, bool)
        if not model.conditional.serves_any_density:
            self.searched = np.unique(
                np.linspace(0, self.graph.size - 1, _MOST_SEARCHED).astype(int)
            )
            self.is_searched = np.isin(np.arange(self.graph.size), self.searched)
            search = Search(replace(model, num_neighbors=2 * self.count), self.graph)
            self.others = _widened(search.others(self.searched), 2 * self.count)

    def draw(self, allowed: Bool[np.ndarray, " sites"], size: int, seed: Seed) -> Batch:
        """This many examples, shuffled, of the sites that are allowed."""
        rng = np.random.default_rng(seed)
        sites = rng.choice(np.flatnonzero(allowed & self.is_searched), size)
        first = int(self.ordered * size)
        neighbors = self.graph.neighbors[sites]
        if not self.model.conditional.serves_any_density:
            neighbors[first:] = self._with_some_dropped(sites[first:], rng)
        else:
            for share, rows in zip(
                _SHARES, np.array_split(np.arange(first, size), len(_SHARES)), strict=True
            ):
                neighbors[rows] = self.thinned(sites[rows], share, rng)
            if self.graph.sites.realization is None and not is_selective(self.model):
                sites[:first], neighbors[:first] = self._in_another_order(allowed, first, rng)
            kept = np.where(
                rng.random(size) < _CUT_SHORT, rng.integers(self.count, size=size), self.count
            )
            neighbors[np.arange(self.count) >= kept[:, None]] = -1
        shuffle = rng.permutation(size)
        return whole(sites[shuffle], neighbors[shuffle])

    def thinned(
        self, sites: Int[np.ndarray, " some"], share: float, rng: np.random.Generator
    ) -> Indexes:
        """The nearest others among a random share of the sites."""
        graph = self.graph
        kept = np.sort(rng.permutation(graph.size)[: max(round(share * graph.size), 2)])
        search = Search(self.model, unordered(graph.sites.take(kept)))
        is_kept = np.isin(sites, kept)
        found = np.empty((len(sites), search.count), int)
        found[is_kept] = search.others(kept.searchsorted(sites[is_kept]))
        found[~is_kept] = search(graph.sites.take(sites[~is_kept]))
        return _widened(np.where(found >= 0, kept[found], -1), self.count)

    def _with_some_dropped(self, sites: np.ndarray, rng: np.random.Generator) -> Indexes:
        """The nearest others. Dropping some at random turns each site into many examples."""
        others = self.others[self.searched.searchsorted(sites)]
        dropped = rng.random(others.shape) < rng.uniform(0, _MOST_DROPPED, (len(sites), 1))
        kept = np.sort(np.argsort(dropped, axis=1, kind="stable")[:, : self.count])
        return np.take_along_axis(others, kept, 1)

    def _in_another_order(
        self, allowed: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Indexes]:
        """As in a sequential draw. The early sites, which decide its shapes, get more weight."""
        points = self.graph.sites.scaled()
        # Two points beyond the corners shift and stretch the grids that the order is built on.
        margins = np.ptp(points, axis=0) * rng.random((2, points.shape[1])) / 2
        anchored = np.vstack([points, points.min(0) - margins[0], points.max(0) + margins[1]])
        order = order_sites(anchored, "maximin")
        order = order[order < len(points)]
        eligible = np.flatnonzero(allowed[order])
        ranks = eligible[(len(eligible) * rng.random(size) ** 2).astype(int)]
        distinct, slot = np.unique(ranks, return_inverse=True)
        found = ordered_neighbors(points[order], self.count, distinct)[slot]
        return order[ranks], np.where(found >= 0, order[found], -1)


def _widened(neighbors: Indexes, count: int) -> np.ndarray:
    return np.pad(neighbors, ((0, 0), (0, count - neighbors.shape[1])), constant_values=-1)


def from_all_sides(joint: Joint) -> Joint:
    """Each site given its nearest others, as a new site will be: a pseudo-likelihood."""
    graph = joint.data.graph
    others = Search(joint.model, graph).others(np.arange(graph.size))
    return replace(joint, data=replace(joint.data, graph=replace(graph, neighbors=others)))
