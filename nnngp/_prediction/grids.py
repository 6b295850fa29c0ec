"""Sites that lie on a rectangular grid."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import import_extra


def locate(coords: Float[np.ndarray, "sites axes"]) -> tuple[list[np.ndarray], tuple] | None:
    """The grid's ticks and each site's cell, or `None` for sites that are not on a grid."""
    ticks, cells = zip(*(np.unique(axis, return_inverse=True) for axis in coords.T), strict=True)
    if np.prod([float(len(axis)) for axis in ticks]) > 20 * len(coords):
        return None
    return list(ticks), cells


def spread(values: np.ndarray, ticks: list[np.ndarray], cells: tuple) -> np.ndarray:
    """The last axis of `values` laid out on the grid, with NaN in empty cells."""
    grid = np.full((*values.shape[:-1], *map(len, ticks)), np.nan)
    grid[..., *cells] = values
    return grid


def to_dataset(prediction: Any, axes: list[str], levels: np.ndarray, thresholds: np.ndarray) -> Any:
    xarray = import_extra("xarray", "xarray")
    located = ~np.isnan(prediction.coords).any(1)
    grid = locate(prediction.coords[located])
    if grid is None or len(np.unique(prediction.coords[located], axis=0)) < located.sum():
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
