"""Sites that lie on a rectangular grid."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import import_extra


def locate(
    coords: Float[np.ndarray, "sites axes"], least_fill: float
) -> tuple[list[np.ndarray], tuple] | None:
    """The grid's ticks and each site's cell; `None` unless distinct sites fill enough of one."""
    for slack in (0.02, 0.0):  # Files round their coordinates, which splits a tick in several.
        ticks, cells = zip(*(_ticks(axis, slack) for axis in coords.T), strict=True)
        if least_fill * np.prod([float(len(axis)) for axis in ticks]) > len(coords):
            return None
        if len(np.unique(np.column_stack(cells), axis=0)) == len(coords):
            return list(ticks), cells
    return None


def _ticks(axis: Float[np.ndarray, " sites"], slack: float) -> tuple[np.ndarray, np.ndarray]:
    values, position = np.unique(axis, return_inverse=True)
    gaps = np.diff(values)
    is_new = np.r_[True, gaps > slack * (np.quantile(gaps, 0.9) if len(gaps) else 0)][: len(values)]
    return values[is_new], (np.cumsum(is_new) - 1)[position]


def spread(values: np.ndarray, ticks: list[np.ndarray], cells: tuple) -> np.ndarray:
    """The last axis of `values` laid out on the grid, with NaN in empty cells."""
    grid = np.full((*values.shape[:-1], *map(len, ticks)), np.nan)
    grid[..., *cells] = values
    return grid


def to_dataset(prediction: Any, axes: list[str], levels: np.ndarray, thresholds: np.ndarray) -> Any:
    xarray = import_extra("xarray", "xarray")
    located = ~np.isnan(prediction.coords).any(1)
    grid = locate(prediction.coords[located], 0.05)
    if grid is None:
        raise ValueError(
            "`new_coords` are not distinct points of a rectangular grid. Predict at the points "
            "of a `numpy.meshgrid`, or use `to_frame`."
        )
    variables = {
        "mean": ([], prediction.mean),
        "std": ([], prediction.std),
        "quantiles": (["level"], prediction.quantile(levels)),
        "exceedance": (["threshold"], prediction.exceedance(thresholds[:, None])),
    }
    ticks = dict(zip(axes, grid[0], strict=True))
    ticks |= {k: v for k, v in (("level", levels), ("threshold", thresholds)) if len(v)}
    dataset = xarray.Dataset(
        {
            name: ([*leading, *axes], spread(values[..., located], *grid))
            for name, (leading, values) in variables.items()
            if len(values)
        },
        coords=ticks,
    )
    return dataset.transpose(..., *axes[::-1])
