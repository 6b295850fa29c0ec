"""Choosing neighbors: the nearest, or those that tell most."""

import functools
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._geometry.graph import Graph, order_and_search
from .._geometry.levels import with_earlier_sites
from .._geometry.neighbors import APART, build_tree, nearest, ordered_neighbors
from .._geometry.sites import Sites
from .._parts.covariance import AbstractCovariance, covariance
from .._parts.model import Model, is_exact
from .._parts.neighborhood import jitter
from .._parts.row import Row
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array
from .exhaustive import MOST_SITES, may_hide_its_distance, most_correlated, share_missed
from .places import has_pair_kernel, rows_at
from .views import View, kernel_views

Indexes = Int[np.ndarray, "_rows _count"]

_THINNING = 4
_THINNED_SETS = 4
_CHUNK = 256
# Of a station's own rows, by rank, those whose days are also read at other stations; and at how
# many. In a simulated outage this takes the error from 1.8 to 1.1 times that of exact kriging.
_ANCHOR_RANKS = np.array([0, 2, 5, 11, 23])
_PER_ANCHOR = 8
# Between clusters of samples, fewer would fade so fast that the map still had creases.
_FADING_NEIGHBORS = 45
_FADE_FROM = 0.7  # A neighbor's distance, over that of the first site that is left out.
_FADE_VARIANCE = 0.01  # The unit of the noise that a fading neighbor gets, in field variances.
_PROBES = 64
# Shares of the most correlated sites that the views miss. Past the first, it pays to read every
# pair. Past the second, the views are of no use.
_MISSING = 0.1
_BLIND = 0.5


def is_selective(model: Model) -> bool:
    """Whether the model's neighbors are chosen by its kernel, and not by one distance."""
    return model.neighbors == "informative" or has_pair_kernel(model)


@final
class Search:
    """Finds neighbors among the reference sites of a graph.

    Views of the sites nominate their nearest as candidates. A selective model then picks among
    them greedily, by the drop in kriging variance. A pair kernel has the views of `views.py`.
    `neighbors="informative"` adds the first quarter, sixteenth and so on of the maximin order,
    whose nearest members lie off the site's own survey line. Where the views miss the most
    correlated sites, as they do for a table of distances, those are found by reading every pair.

    Args:
        nuggets: In the response form, the sites' noise variances.
    """

    def __init__(self, model: Model, graph: Graph, nuggets: np.ndarray | None = None) -> None:
        self.model = model
        self.sites = graph.reference().sites
        # Among few sites a graph has spare slots, which a conditional may count on.
        slots = max(len(self.sites), graph.neighbors.shape[1])
        self.count = model.num_neighbors if is_exact(model) else min(model.num_neighbors, slots)
        self.nuggets = np.zeros(len(self.sites)) if nuggets is None else nuggets
        is_pair = has_pair_kernel(model)
        self.views = kernel_views(model, self.sites) if is_pair else [View(self.sites.metric)]
        # With few views, each must nominate more for there to be a choice.
        quota = self.count * (1 + (is_selective(model) and len(self.views) < 3))
        self.groups = [number for number, view in enumerate(self.views) if view.is_group]
        self.quotas = np.full(len(self.views), -(-quota // 2) if self.groups else quota)
        self.quotas[self.groups[:1]] = quota

    def __call__(self, sites: Sites) -> Indexes:
        """The neighbors of new sites."""
        found = self._nominees(sites, 0) + self._by_correlation(sites, self.sites)
        return self._choose(sites, found, self.sites)

    def others(self, index: Int[np.ndarray, " rows"]) -> Indexes:
        """The neighbors of some reference sites, among all the other sites."""
        sites = self.sites.take(index)
        found = self._nominees(sites, 1) + self._by_correlation(sites, self.sites)
        for some in found:
            some[some == index[:, None]] = -1
        found[0] = np.take_along_axis(found[0], np.argsort(found[0] < 0, axis=1, kind="stable"), 1)
        return self._choose(sites, found, self.sites)

    def predecessors(self, index: Int[np.ndarray, " rows"]) -> Indexes:
        """The neighbors of some sorted reference sites, among those before them."""
        found = [
            ordered_neighbors(view(self.sites), quota, index)
            for view, quota in zip(self.views, self.quotas, strict=True)
        ]
        found += [np.where(some < index[:, None], some, -1) for some in self._corners(found)]
        sites = self.sites.take(index)
        found += self._by_correlation(sites, self.sites, index)
        return self._choose(sites, found + self._from_thinned_sets(sites, index), self.sites)

    def in_sequence(self, old: Sites, new: Sites, given: Indexes) -> Indexes:
        """The neighbors of new sites that are drawn in turn, and are numbered after the `old`.

        Args:
            given: Each new site's neighbors among the old.
        """
        if not has_pair_kernel(self.model):
            return with_earlier_sites(self.views[0](old), self.views[0](new), given)
        earlier = [ordered_neighbors(view(new), self.count) for view in self.views]
        earlier += self._by_correlation(new, new, np.arange(len(new)))
        found = [np.where(some >= 0, some + len(old), -1) for some in earlier]
        return self._choose(new, [given, *found], old.followed_by(new))

    def fading(self, sites: Sites) -> tuple[Indexes, Float[np.ndarray, "rows count"]]:
        """Neighbors that come and go without a jump, and the noise that fades each one out.

        A neighbor's noise, in units of the field's variance, grows without bound as it comes to be
        as far as the first site that is left out. A greedy choice cannot fade, so a selective model
        keeps the nearest of every view instead.
        """
        if self._missed > _BLIND:
            raise ValueError(
                "`seamless` fades neighbors out by distance, but this kernel's most correlated "
                "rows are not the nearest in its columns. Leave it out."
            )
        sources: list[tuple[View, KDTree, np.ndarray | None]]
        sources = [(view, tree, None) for view, tree in zip(self.views, self.trees, strict=True)]
        sources += [(self.views[0], tree, members) for members, tree in self.thinned_sets]
        count = self.count
        if len(sources) > 1:
            count = max(2 * count // len(sources), 4)
        elif self.model.conditional.takes_any_neighbors:
            count = max(count, _FADING_NEIGHBORS)
        neighbors = []
        ratios = []
        for view, tree, members in sources:
            distance, index = tree.query(view(sites), count + 1, distance_upper_bound=APART / 2)
            found = np.where(index < tree.n, index, -1)[:, :-1]
            neighbors.append(found if members is None else np.where(found >= 0, members[found], -1))
            ratios.append(
                np.where(found >= 0, distance[:, :-1], 0.0) / np.maximum(distance[:, -1:], 1e-300)
            )
        # A site that several views hold counts once, with the least of its noises.
        order = np.argsort(np.hstack(ratios), axis=1, kind="stable")
        ratio = np.minimum(np.take_along_axis(np.hstack(ratios), order, 1), 1 - 1e-6)
        chosen = without_repeats(np.take_along_axis(np.hstack(neighbors), order, 1))
        return chosen, _FADE_VARIANCE * (np.maximum(ratio - _FADE_FROM, 0) / (1 - ratio)) ** 2

    @functools.cached_property
    def trees(self) -> list[KDTree]:
        return [build_tree(view(self.sites)) for view in self.views]

    @functools.cached_property
    def thinned_sets(self) -> list[tuple[np.ndarray, KDTree]]:
        if self.model.neighbors != "informative":
            return []
        view = self.views[0]
        scaled = view(self.sites)
        order = np.arange(len(scaled))
        if self.model.ordering != "maximin":
            seen = view.of_points(self.sites.points)
            order = order_and_search(seen, "maximin", 0, self.sites.realization)[0]
        sizes = (max(len(scaled) // _THINNING**k, 1) for k in range(1, 1 + _THINNED_SETS))
        sets = [np.sort(order[:size]) for size in sizes]
        return [(members, build_tree(scaled[members])) for members in sets]

    @functools.cached_property
    def _missed(self) -> float:
        size = len(self.sites)
        if not may_hide_its_distance(self.model) or size <= self.count:
            return 0.0
        probes = np.linspace(0, size - 1, _PROBES).astype(int)
        nominees = np.hstack(self._nominees(self.sites.take(probes), 1))
        return share_missed(self.model, self.sites, probes, nominees)

    def _by_correlation(
        self, sites: Sites, pool: Sites, before: np.ndarray | None = None
    ) -> list[Indexes]:
        if len(pool) > MOST_SITES and self._missed > _BLIND:
            raise ValueError(
                "`kernel` correlates rows that are not near in its columns, so every pair must be "
                f"read, and {len(pool):,} sites are over the limit of {MOST_SITES:,}. Take a part "
                "at a time, or have the kernel also read the sites' coordinates."
            )
        if len(pool) > MOST_SITES or self._missed <= _MISSING:
            return []
        return [most_correlated(self.model, sites, pool, 2 * self.count, before)]

    def _nominees(self, sites: Sites, spare: int) -> list[Indexes]:
        views = zip(self.views, self.trees, self.quotas, strict=True)
        found = [nearest(tree, view(sites), quota + spare) for view, tree, quota in views]
        return found + self._corners(found) + self._from_thinned_sets(sites)

    def _corners(self, found: list[Indexes]) -> list[Indexes]:
        """Rows that share neither the site's station nor its day, but complete a rectangle.

        Another station's reading today tells little until its bias against this station is known.
        That takes both stations' readings on some other day.
        """
        if not self.groups:
            return []
        own = found[self.groups[0]]
        anchors = own[:, _ANCHOR_RANKS[: _ANCHOR_RANKS.searchsorted(own.shape[1])]]
        distinct, inverse = np.unique(anchors, return_inverse=True)
        corners = []
        for number in self.groups[1:]:
            seen = self.views[number](self.sites.take(distinct))
            near = nearest(self.trees[number], seen, _PER_ANCHOR)
            near[distinct < 0] = -1
            corners.append(near[inverse].reshape(len(own), anchors.shape[1] * _PER_ANCHOR))
        return corners

    def _from_thinned_sets(self, sites: Sites, before: np.ndarray | None = None) -> list[Indexes]:
        found = []
        for members, tree in self.thinned_sets:
            limit = None if before is None else np.searchsorted(members, before)
            near = nearest(tree, self.views[0](sites), self.count, limit)
            found.append(np.where(near >= 0, members[near], -1))
        return found

    def _choose(self, sites: Sites, found: list[Indexes], pool: Sites) -> Indexes:
        if not is_selective(self.model) or not len(sites):
            return found[0][:, : self.count]
        model = self.model
        nuggets = np.pad(self.nuggets, (0, len(pool) - len(self.nuggets)))

        def choose(index: np.ndarray, *found: Indexes) -> Indexes:
            candidates = np.sort(np.hstack(found), axis=1)
            candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
            own = sites.take(index)
            rows = rows_at(model, own), rows_at(model, pool.take(candidates))
            arguments = *rows, candidates >= 0, nuggets[candidates], self.count
            picks = np.asarray(_greedy(model.kernel, *arguments))
            chosen = np.where(picks >= 0, np.take_along_axis(candidates, picks, 1), -1)
            if has_pair_kernel(model):  # Without one distance, the most informative comes first.
                return chosen
            distances = np.where(chosen >= 0, own.distances(pool.take(chosen)), np.inf)
            return np.take_along_axis(chosen, np.argsort(distances, axis=1, kind="stable"), 1)

        return in_chunks(choose, np.arange(len(sites)), *found, size=_CHUNK).astype(np.int32)


def with_selected_neighbors(
    model: Model,
    graph: Graph,
    nuggets: np.ndarray | None,
    index: Int[np.ndarray, " some"] | None = None,
) -> Graph:
    """The graph of a selective model. If some reference sites are named, only theirs change."""
    search = Search(model, graph, nuggets)
    size = graph.num_reference
    neighbors = graph.neighbors.copy()
    index = np.arange(size) if index is None else index
    neighbors[index] = search.predecessors(index)
    if graph.size > size:
        neighbors[size:] = search(graph.sites.take(slice(size, None)))
    return replace(graph, neighbors=neighbors)


def without_repeats(index: Indexes) -> Indexes:
    """With -1 in place of each entry that an earlier one of its row equals."""
    repeats = np.triu(index[:, :, None] == index[:, None, :], 1).any(1)
    return np.where(repeats, -1, index)


@compiled
def _greedy(
    kernel: AbstractCovariance,
    sites: Row,
    candidates: Row,
    mask: Bool[Array, "sites candidates"],
    nuggets: Float[Array, "sites candidates"],
    count: int,
) -> Int[Array, "sites count"]:
    """A pivoted Cholesky factorization for each site; -1 once no candidate is left."""

    def one(site: Row, candidates: Row, mask: Array, nuggets: Array) -> Array:
        def with_candidates(row: Row) -> Array:
            return jax.vmap(lambda other: covariance(kernel, row, other))(candidates)

        prior = jax.vmap(lambda row: covariance(kernel, row, row))(candidates)
        floor = jitter(prior) * prior.max()

        def pick(state: tuple, step: Array) -> tuple:
            # `cross` and `variance` are those that remain, given the candidates picked so far.
            cross, variance, factor, free = state
            best = jnp.argmax(jnp.where(free, cross**2 / variance, -1.0))
            column = with_candidates(jax.tree.map(lambda values: values[best], candidates))
            column = (column - factor[:, best] @ factor) / jnp.sqrt(variance[best])
            cross -= column * cross[best] / jnp.sqrt(variance[best])
            variance = jnp.maximum(variance - column**2, floor)
            state = cross, variance, factor.at[step].set(column), free.at[best].set(False)
            return state, jnp.where(free[best], best, -1)

        variance = jnp.maximum(prior + nuggets, floor)
        start = with_candidates(site), variance, jnp.zeros((count, len(mask))), mask
        return jax.lax.scan(pick, start, jnp.arange(count))[1]

    return jax.vmap(one)(sites, candidates, mask, nuggets)
