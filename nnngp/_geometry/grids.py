"""Sites that lie on a rectangular grid."""

import numpy as np
from jaxtyping import Float

_ROUNDING = 0.02  # Of a cell. Files round their coordinates, which splits a tick in several.


def locate(
    coords: Float[np.ndarray, "sites axes"], least_fill: float
) -> tuple[list[np.ndarray], tuple] | None:
    """The grid's ticks and each site's cell; `None` unless distinct sites fill enough of one."""
    for slack in (_ROUNDING, 0.0):
        ticks, cells = zip(*(_ticks(axis, slack) for axis in coords.T), strict=True)
        if least_fill * np.prod([float(len(axis)) for axis in ticks]) > len(coords):
            return None
        if len(np.unique(np.column_stack(cells), axis=0)) == len(coords):
            filled = [_fill(axis) for axis in ticks]
            return [t for t, _ in filled], tuple(
                k[c] for (_, k), c in zip(filled, cells, strict=True)
            )
    return None


def _ticks(axis: Float[np.ndarray, " sites"], slack: float) -> tuple[np.ndarray, np.ndarray]:
    values, position = np.unique(axis, return_inverse=True)
    gaps = np.diff(values)
    is_new = np.r_[True, gaps > slack * (np.quantile(gaps, 0.9) if len(gaps) else 0)][: len(values)]
    return values[is_new], (np.cumsum(is_new) - 1)[position]


def _fill(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced ticks with their gaps filled, and where the given ones lie among them."""
    gaps = np.diff(ticks)
    unchanged = (ticks, np.arange(len(ticks)))
    single = gaps < 1.5 * gaps.min(initial=np.inf)
    if single.all() or 2 * single.sum() < len(gaps):
        return unchanged
    position = np.r_[0, np.cumsum(np.rint(gaps / gaps[single].mean()))].astype(int)
    filled = np.interp(np.arange(position[-1] + 1), position, ticks)
    return (filled, position) if is_regular(filled) else unchanged


def is_regular(ticks: np.ndarray) -> bool:
    even = np.linspace(ticks[0], ticks[-1], len(ticks))
    step = np.ptp(ticks) / max(len(ticks) - 1, 1)
    return bool(np.abs(ticks - even).max() <= 2 * _ROUNDING * step)


def spread(values: np.ndarray, ticks: list[np.ndarray], cells: tuple) -> np.ndarray:
    """The last axis of `values` laid out on the grid, with NaN in empty cells."""
    grid = np.full((*values.shape[:-1], *map(len, ticks)), np.nan)
    grid[..., *cells] = values
    return grid
