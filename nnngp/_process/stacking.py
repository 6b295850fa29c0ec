"""Several responses as the sites of one field, with neighbors from every response."""

from collections.abc import Mapping
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.graph import unordered
from .._geometry.sites import Sites
from .._parts.coregion import TAGS
from .._parts.model import Model
from .._runtime.records import replace
from .._runtime.shapes import Column
from .search import Indexes, Search, without_repeats
from .sparse import weights_from


def tagged(sites: Sites, response: int, site: np.ndarray, amplitude: np.ndarray) -> Sites:
    """With the columns that `Coregionalized` reads. They have no part in the distance."""
    tags = np.column_stack([np.full(len(sites), float(response)), site, amplitude])
    return replace(
        sites,
        columns=np.hstack([sites.columns, tags]),
        names=sites.names + TAGS,
        origin=np.pad(sites.origin, (0, len(TAGS))),
        metric=np.pad(sites.metric, (0, len(TAGS))),
    )


def untagged(sites: Sites) -> Sites:
    kept = slice(-len(TAGS))
    return replace(
        sites,
        columns=sites.columns[:, kept],
        names=sites.names[kept],
        origin=sites.origin[kept],
        metric=sites.metric[kept, kept],
    )


def tags_of(sites: Sites) -> Float[np.ndarray, "3 sites"]:
    return sites.columns[:, -len(TAGS) :].T


@final
class Pool:
    """One response's sites among the tagged ones.

    Args:
        model: One response's, whose kernel decides what is near.
        count: How many neighbors to find.
    """

    def __init__(self, model: Model, sites: Sites, response: int, count: int) -> None:
        self.members = np.flatnonzero(tags_of(sites)[0] == response)
        self.count = count
        model = replace(model, num_neighbors=count, neighbors="nearest")
        self._search = Search(model, unordered(untagged(sites.take(self.members))))

    def nearest(self, sites: Sites) -> Indexes:
        return self._numbered(self._search(untagged(sites)))

    def predecessors(self, index: Int[np.ndarray, " rows"]) -> Indexes:
        """Of some of its own members, which are sorted."""
        return self._numbered(self._search.predecessors(self.members.searchsorted(index)))

    def _numbered(self, found: Indexes) -> Indexes:
        return widened(np.where(found >= 0, self.members[found], -1), self.count)


def with_other_responses(
    own: Indexes, new: Sites, known: Sites, pools: Mapping[int, Pool], slots: int
) -> Indexes:
    """A response's `own` neighbors of the new sites, and then about `slots` from these others.

    Half of those lie nearest to the site. The rest lie nearest to its own neighbors, since another
    response's value here tells little until one knows how the two differ nearby.
    """
    each = max(slots // (2 * len(pools)), 1) if pools else 0
    anchors, which = np.unique(own[:, :each], return_inverse=True)
    found = [own]
    for pool in pools.values():
        beside = np.where(anchors >= 0, pool.nearest(known.take(anchors))[:, 0], -1)
        both = np.hstack([pool.nearest(new)[:, :each], beside[which].reshape(len(own), -1)])
        found.append(without_repeats(both))
    return np.hstack(found)


def widened(neighbors: Indexes, count: int) -> Indexes:
    return np.pad(neighbors, ((0, 0), (0, count - neighbors.shape[1])), constant_values=-1)


@final
class Kriged(NamedTuple):
    """Cokriging's weights, as a matrix of the new sites by the known; and its variances."""

    weights: sparse.csr_array
    variance: Column


def cokrige(
    model: Model,
    known: Sites,
    errors: Column,
    neighbors: Indexes,
    new: Sites,
    own_errors: Float[np.ndarray, " new"],
) -> Kriged:
    """The errors are variances beside the kernel's."""
    nuggets = np.column_stack([errors[neighbors], own_errors])
    weights, variance = weights_from(model, known, neighbors, new, np.zeros((len(new), 0)), nuggets)
    row, slot = np.nonzero(neighbors >= 0)
    entries = weights[row, slot], (row, neighbors[row, slot])
    return Kriged(sparse.csr_array(entries, (len(new), len(known))), variance)
