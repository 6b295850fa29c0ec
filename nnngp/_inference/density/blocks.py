"""A batch of sites cut into blocks of one shape, each with only the data that it reads."""

from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Int

from ..._geometry.graph import unordered
from ..._geometry.ordering import curve_position
from ..._observations.data import Data
from ..._process.kriging import block_size
from ..._runtime.compiling import pad
from ..._runtime.devices import Placement
from ..._runtime.records import replace
from .batches import Batch

_WIDE_COLUMNS = 32
_MEMBERS_PER_SITE = 16  # A block's sites and their neighbors are padded to a multiple of this.


@final
class BlockShape(NamedTuple):
    """What each block is padded to. Blocks of one shape share a compiled program.

    Attributes:
        replicates: The rows of a block's own sites that have several.
    """

    sites: int = 0
    rows: int = 0
    replicates: int = 0


@final
class Block(NamedTuple):
    """A batch, renumbered for the part of the data that it reads; and which rows those are."""

    data: Data
    batch: Batch
    rows: Int[np.ndarray, " rows"]


@final
class _Reach(NamedTuple):
    """What a batch reads: sites, their rows, and which of those are its own sites' replicates."""

    sites: Int[np.ndarray, " sites"]
    rows: Int[np.ndarray, " rows"]
    replicates: Int[np.ndarray, " replicates"]


def blocks_of(
    data: Data,
    batch: Batch,
    num_columns: int,
    placement: Placement,
    least: BlockShape | None = None,
) -> tuple[list[Block], BlockShape]:
    """Under a narrow design their shape is a fixed one, so that all data share their programs.

    A wide design is worth a program of its own. Its blocks are compact on the map, so that their
    sites share neighbors and they read few rows.

    Args:
        least: The shape of other blocks, whose program these should share if they fit in it.
    """
    graph = data.graph
    size = placement.round_up(block_size(len(batch.index), graph.neighbors.shape[1], num_columns))
    is_wide = num_columns > _WIDE_COLUMNS
    if is_wide:
        points = graph.sites.take(batch.index).points
        order = np.argsort(curve_position(points / np.ptp(points, axis=0).clip(1e-300)))
        batch = jax.tree.map(lambda part: part[order], batch)
    batches = batch.blocks(size)
    reaches = list(placement.map(lambda each: _reach(data, each), batches, warm=True))
    sites, rows, replicates = np.max([list(map(len, reach)) for reach in reaches], axis=0).tolist()
    # One site is spare, for the rows that pad.
    if is_wide:
        sites, rows = _snug(sites + 1), _snug(rows)
    else:
        members = graph.neighbors.shape[1] + 1
        sites = max(size * _MEMBERS_PER_SITE * -(-members // _MEMBERS_PER_SITE), sites + 1)
        rows = max(1 << (rows - 1).bit_length(), 2048)
    needed = BlockShape(sites, rows, max(1 << replicates.bit_length(), 16))
    shape = BlockShape(*map(max, needed, least or needed))

    def block(number: int) -> Block:
        found = _block(data, batches[number], reaches[number], shape)
        return found._replace(batch=placement.split(found.batch))

    return list(placement.map(block, range(len(batches)), warm=True)), shape


def _reach(data: Data, batch: Batch) -> _Reach:
    members = data.graph.members(batch.index)
    sites = np.unique(members[members >= 0])
    replicates = data.incidence.replicates_at(batch.index[batch.weight > 0])
    return _Reach(sites, data.incidence.rows_at(sites), replicates)


def _block(data: Data, batch: Batch, reach: _Reach, shape: BlockShape) -> Block:
    graph = data.graph
    sites = pad(reach.sites, shape.sites)
    incidence, rows = data.incidence.within(*reach, shape)
    neighbors = graph.neighbors[batch.index]
    batch = batch._replace(
        index=reach.sites.searchsorted(batch.index),
        neighbors=np.where(neighbors >= 0, reach.sites.searchsorted(neighbors), -1),
    )
    own = unordered(graph.sites.take(sites), graph.covariates[sites])
    part = replace(data, graph=own, rows=data.rows.take(rows), incidence=incidence)
    return Block(part, batch, rows)


def _snug(size: int) -> int:
    """The next of four sizes to an octave, from 128 on."""
    step = max(1 << (size - 1).bit_length(), 1024) // 8
    return -(-size // step) * step
