"""A batch of sites cut into blocks of one shape, each with only the data that it reads."""

from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Int

from ..._geometry.graph import Graph
from ..._geometry.ordering import curve_position
from ..._process.kriging import block_size
from ..._runtime.devices import Placement
from ..._runtime.records import replace
from .batches import Batch
from .data import Data

_WIDE_COLUMNS = 32
_MEMBERS_PER_SITE = 16  # A block's sites and their neighbors are padded to a multiple of this.


@final
class Room(NamedTuple):
    """What each block is padded to. Blocks of one room share a compiled program.

    Attributes:
        replicates: The rows of a block's own sites that have several.
    """

    sites: int = 0
    rows: int = 0
    replicates: int = 0


def blocks_of(
    data: Data, batch: Batch, num_columns: int, placement: Placement, least: Room | None = None
) -> tuple[list[tuple[Data, Batch]], Room]:
    """Under a narrow design their shape is a fixed one, so that all data share their programs.

    A wide design is worth a program of its own. Its blocks are compact on the map, so that their
    sites share neighbors and they read few rows.

    Args:
        least: The room of other blocks, whose program these should share if they fit in it.
    """
    graph = data.graph
    size = placement.round_up(block_size(len(batch.index), graph.neighbors.shape[1], num_columns))
    is_wide = num_columns > _WIDE_COLUMNS
    if is_wide:
        points = graph.points[batch.index]
        order = np.argsort(curve_position(points / np.ptp(points, axis=0).clip(1e-300)))
        batch = jax.tree.map(lambda part: part[order], batch)
    batches = batch.blocks(size)
    reaches = list(placement.map(lambda each: _reach(data, each), batches, warm=True))
    needed = _room(data, size, reaches, is_wide)
    room = Room(*map(max, needed, least or needed))

    def cut(number: int) -> tuple[Data, Batch]:
        part, own = _around(data, batches[number], reaches[number], room)
        spread = placement.split(own._replace(replicates=None))
        return part, spread._replace(replicates=placement.share(own.replicates))

    return list(placement.map(cut, range(len(batches)), warm=True)), room


def block_of(data: Data, batch: Batch) -> tuple[Data, Batch]:
    """One batch as a block, where there are too many to keep."""
    reach = _reach(data, batch)
    part, own = _around(data, batch, reach, _room(data, len(batch.index), [reach], False))
    return part, own._replace(replicates=None)


@final
class _Reach(NamedTuple):
    """What a batch reads: sites, their rows, and which of those are its own sites' replicates."""

    sites: Int[np.ndarray, " sites"]
    rows: Int[np.ndarray, " rows"]
    replicates: Int[np.ndarray, " replicates"]


def _reach(data: Data, batch: Batch) -> _Reach:
    neighbors = data.graph.neighbors[batch.index]
    sites = np.unique(np.r_[batch.index, neighbors[neighbors >= 0]])
    if data.site is None:
        return _Reach(sites, sites, sites[:0])
    rows = np.flatnonzero(np.isin(data.site, sites))
    site = data.site[rows]
    is_own = np.isin(site, batch.index[batch.weight > 0])
    return _Reach(sites, rows, np.flatnonzero(is_own & (np.bincount(site)[site] > 1)))


def _room(data: Data, size: int, reaches: list[_Reach], is_wide: bool) -> Room:
    sites, rows, replicates = np.max([list(map(len, reach)) for reach in reaches], axis=0).tolist()
    if is_wide:
        sites, rows = _snug(sites + 1), _snug(rows)
    else:  # Replicates need one spare site, for the rows that pad.
        members = data.graph.neighbors.shape[1] + 1 + (data.site is not None)
        sites = size * _MEMBERS_PER_SITE * -(-members // _MEMBERS_PER_SITE)
        rows = max(1 << (rows - 1).bit_length(), 2048)
    return Room(sites, rows, max(1 << replicates.bit_length(), 16))


def _around(data: Data, batch: Batch, reach: _Reach, room: Room) -> tuple[Data, Batch]:
    """Only the sites that a batch reads, and the batch renumbered to suit."""
    graph = data.graph
    rows = sites = np.pad(reach.sites, (0, room.sites - len(reach.sites)), mode="edge")
    site = replicates = None
    if data.site is not None:
        padding = 0, room.rows - len(reach.rows)
        rows = np.pad(reach.rows, padding)
        site = reach.sites.searchsorted(data.site[reach.rows])
        site = np.pad(site, padding, constant_values=room.sites - 1)
        padding = 0, room.replicates - len(reach.replicates)
        replicates = np.pad(reach.replicates, padding, constant_values=-1)
    unlinked = np.zeros((room.sites, 0), np.int32)
    part = Graph(graph.origin, graph.points[sites], unlinked, room.sites, graph.covariates[sites])
    neighbors = graph.neighbors[batch.index]
    batch = batch._replace(
        index=reach.sites.searchsorted(batch.index),
        neighbors=np.where(neighbors >= 0, reach.sites.searchsorted(neighbors), -1),
        replicates=replicates,
    )
    own = replace(data, graph=part, rows=data.rows.take(rows), site=site, offset=data.offset[sites])
    return own, batch


def _snug(size: int) -> int:
    """The next of four sizes to an octave, from 128 on."""
    step = max(1 << (size - 1).bit_length(), 1024) // 8
    return -(-size // step) * step
