"""A batch of sites cut into blocks of one shape, each with only the data that it reads."""

import jax
import numpy as np
from jaxtyping import Int

from ..._geometry.ordering import curve_position
from ..._process.kriging import block_size
from ..._runtime.devices import Placement
from .batches import Batch
from .data import Data, snug

_WIDE_COLUMNS = 32


def blocks_of(
    data: Data, batch: Batch, num_columns: int, placement: Placement
) -> list[tuple[Data, Batch]]:
    """Under a narrow design their shape is a fixed one, so that all data share their programs.

    A wide design is worth a program of its own. Its blocks are compact on the map, so that their
    sites share neighbors and they read few rows.
    """
    graph = data.graph
    size = placement.round_up(block_size(len(batch.index), graph.neighbors.shape[1], num_columns))
    room = None
    if num_columns > _WIDE_COLUMNS:
        points = graph.points[batch.index]
        order = np.argsort(curve_position(points / np.ptp(points, axis=0).clip(1e-300)))
        batch = jax.tree.map(lambda part: part[order], batch)
    batches = batch.blocks(size)
    if num_columns > _WIDE_COLUMNS:
        sites, rows = np.max([list(map(len, data.reach(each))) for each in batches], axis=0)
        room = snug(int(sites) + 1), snug(int(rows))
    blocks = list(placement.map(lambda each: data.around(each, room), batches, warm=True))
    repeats = [None] * len(blocks) if data.site is None else _replicated_rows(blocks)
    return [
        (part, placement.split(own)._replace(replicates=placement.share(rows)))
        for (part, own), rows in zip(blocks, repeats, strict=True)
    ]


def _replicated_rows(blocks: list[tuple[Data, Batch]]) -> list[Int[np.ndarray, " rows"]]:
    """For each block, the rows of those of its own sites that have several, padded with -1."""
    found = []
    for data, batch in blocks:
        assert data.site is not None
        is_own = np.isin(data.site, batch.index[batch.weight > 0])
        found.append(np.flatnonzero(is_own & (np.bincount(data.site)[data.site] > 1)))
    room = max(1 << max(map(len, found)).bit_length(), 16)
    return [np.pad(rows, (0, room - len(rows)), constant_values=-1) for rows in found]
