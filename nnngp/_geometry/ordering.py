"""The order in which sites are conditioned on one another."""

import numpy as np
from jaxtyping import Float, Int, Real

ORDERINGS = ("maximin", "coordinate", "random", "given")
EXACT_MAXIMIN_SIZE = 5000


def order_sites(points: Float[np.ndarray, "sites axes"], method: str) -> Int[np.ndarray, " sites"]:
    """All but `"given"` are independent of the order of the rows."""
    if method == "given":
        return np.arange(len(points))
    unit = _unit_cube(points)
    order = lexical_order(unit)
    if method == "random":
        return np.random.default_rng(0).permutation(order)
    if method == "maximin":
        if len(order) > EXACT_MAXIMIN_SIZE:
            order = order[coarse_to_fine(unit.take(order, 0))]
        first = order[:EXACT_MAXIMIN_SIZE]
        first[:] = first[exact_maximin(unit[first])]
    return order


def lexical_order(points: Real[np.ndarray, "sites axes"]) -> Int[np.ndarray, " sites"]:
    """By the first axis, then by the next, and last by row."""
    first = np.ascontiguousarray(points[:, 0])
    order = np.argsort(first)  # Several times quicker than `lexsort`, and enough without ties.
    return order if np.diff(first[order]).all() else np.lexsort(points.T[::-1])


def exact_maximin(unit: Float[np.ndarray, "sites axes"]) -> Int[np.ndarray, " sites"]:
    """From the site nearest the center, always on to the one farthest from all before it."""
    axes = np.ascontiguousarray(unit.T)
    ties = 1 + 1e-7  # Distances this close are equal, whatever the rounding; the first row wins.
    gap = ((axes - axes.mean(1, keepdims=True)) ** 2).sum(0)
    site = np.argmax(gap <= gap.min() * ties)
    order = np.empty(len(unit), int)
    gap = np.full(len(unit), np.inf)
    for position in range(len(unit)):
        order[position] = site
        np.minimum(gap, sum((axis - axis[site]) ** 2 for axis in axes), out=gap)
        gap[site] = -1.0
        site = np.argmax(gap >= gap.max() / ties)
    return order


def coarse_to_fine(unit: Float[np.ndarray, "sites axes"]) -> Int[np.ndarray, " sites"]:
    """Approximate maximin in O(n log n).

    A grid is halved level by level. Each cell that holds no earlier site gives the site nearest
    its center. Within a level the order is random.
    """
    cells, bits = _cells(unit)
    code = _interleave(cells, bits)
    level = np.full(len(unit), bits + 1, np.int8)
    # The sites of cells that still have one to give, along the curve. Their columns are kept in
    # that order, since reading them at random would cost more than the arithmetic.
    active = lexical_order(code[:, None])
    code = code[active]
    axes = [axis[active].astype(np.int32) for axis in cells.T]
    is_taken = np.zeros(len(unit), bool)
    for depth in range(bits + 1):
        shift = bits - depth
        cell = code >> (shift * len(axes))
        starts = np.flatnonzero(np.r_[True, cell[1:] != cell[:-1]])
        counts = np.diff(np.r_[starts, len(cell)])
        score = np.zeros(len(cell))
        for axis in axes:
            score += ((axis & ((1 << shift) - 1)) - (1 << shift) / 2) ** 2
        score[is_taken] = -1.0
        best = np.flatnonzero(score == np.repeat(np.minimum.reduceat(score, starts), counts))
        best = best[np.r_[True, np.diff(cell[best]) > 0] & ~is_taken[best]]
        level[active[best]] = depth
        is_taken[best] = True
        is_done = np.logical_and.reduceat(is_taken, starts)
        if is_done.all():
            break
        if is_done.any():
            kept = np.repeat(~is_done, counts)
            active, code, is_taken, *axes = (x[kept] for x in (active, code, is_taken, *axes))
    shuffled = np.random.default_rng(0).permutation(len(unit))
    return shuffled[np.argsort(level[shuffled], kind="stable")]


def curve_position(points: Float[np.ndarray, "sites axes"]) -> Int[np.ndarray, " sites"]:
    """Position along a space-filling (Morton) curve: sorting by it keeps near sites together."""
    return _interleave(*_cells(_unit_cube(points)))


def _unit_cube(points: Float[np.ndarray, "sites axes"]) -> Float[np.ndarray, "sites axes"]:
    shifted = points - points.min(0)
    return shifted / (shifted.max() or 1.0)


def _cells(unit: Float[np.ndarray, "sites axes"]) -> tuple[Int[np.ndarray, "sites used"], int]:
    unit = unit[:, :31]
    bits = min(62 // unit.shape[1], 26)
    return np.rint(unit * (2**bits - 1) + 0.1).astype(np.int64), bits


def _interleave(cells: Int[np.ndarray, "sites axes"], bits: int) -> Int[np.ndarray, " sites"]:
    dimension = cells.shape[1]
    width = min(bits, 13)
    spread = sum(((np.arange(2**width) >> bit) & 1) << (bit * dimension) for bit in range(width))
    code = np.zeros(len(cells), np.int64)
    for axis in range(dimension):
        for low in range(0, bits, width):
            digits = (cells[:, axis] >> low) & (2**width - 1)
            code |= np.take(spread, digits) << (low * dimension + axis)
    return code
