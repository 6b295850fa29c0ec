"""Which cell of a raster holds a point. Fits, predictions, areas and weights all ask here."""

import importlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from .._runtime.shapes import Column
from .layers import as_column
from .points import reproject
from .rasters import Raster, geotransform

#: Each point's index along each dimension.
Indexes = dict[str, np.ndarray]

# Cells along each side, and steps in time, that are read at once. A file is never read whole.
_WINDOW, _STEPS = 1024, 16


def find_cells(
    raster: Raster, points: Float[np.ndarray, "rows 2"], crs: str | None
) -> tuple[Indexes, Bool[np.ndarray, " rows"]]:
    """Also whether the raster holds each point at all."""
    points = reproject(points, crs, raster.crs_beside(crs))
    return (_on_plain_grid if raster.is_plain else _on_curved_grid)(raster, points)


def read_cells(
    raster: Raster, cells: Indexes, inside: np.ndarray, wanted: set[str]
) -> dict[str, Any]:
    """By layer; only the `wanted` ones, if it has them all. A point that is not inside gets NaN."""
    variable = importlib.import_module("xarray").Variable
    tiles = [index // (_WINDOW if dim in raster.dims else _STEPS) for dim, index in cells.items()]
    keys = np.ravel_multi_index(tiles, [tile.max(initial=0) + 1 for tile in tiles])
    order = np.argsort(keys, kind="stable")
    parts = []
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        own = {dim: index[rows] for dim, index in cells.items()}
        last = {dim: index.max(initial=0) for dim, index in own.items()}
        first = {dim: index.min(initial=last[dim]) for dim, index in own.items()}
        window = raster.data.isel({dim: slice(first[dim], last[dim] + 1) for dim in own})
        layers = raster._replace(data=window).layers(*own)
        names = [name for name in layers if name in wanted or not wanted or wanted - set(layers)]
        picks = {dim: variable("site", index - first[dim]) for dim, index in own.items()}
        parts.append([layers[name].isel(picks, missing_dims="ignore").values for name in names])
    place = np.argsort(order)
    return {
        name: as_column(layers[name], np.where(inside, np.concatenate(some)[place], np.nan), name)
        for name, *some in zip(names, *parts, strict=True)
    }


def edges_of(raster: Raster, axis: int) -> tuple[Column, np.ndarray]:
    """The edges of a plain grid's cells along one axis, rising; and the cell between each two."""
    dim = raster.dims[axis]
    given = raster.data[dim].values.astype(float)
    wraps = axis == 0 and raster.in_degrees
    ticks = np.unwrap(given, period=360) if wraps else given
    order = np.argsort(ticks)
    if (bounds := raster.bounds().get(dim)) is not None:
        gaps = bounds.values - given[:, None]
        ends = np.sort(ticks[:, None] + ((gaps + 180) % 360 - 180 if wraps else gaps))[order]
        return np.r_[ends[:, 0], ends[-1, 1]], order
    ticks = ticks[order]
    halves = np.diff(ticks) / 2
    if not len(
        halves
    ):  # A raster of one row has no step. Its transform, or else its columns, tell.
        transform = geotransform(raster.data)
        other = np.abs(np.diff(raster.data[raster.dims[1 - axis]].values)).max(initial=0)
        halves = np.array([other if transform is None else abs(transform[[1, 5]][axis])]) / 2
    return np.r_[ticks[0] - halves[0], ticks[:-1] + halves, ticks[-1] + halves[-1]], order


def centers_of(raster: Raster) -> Float[np.ndarray, "across down 2"]:
    """Those of a curvilinear grid's cells."""
    planes = [raster.data[name].transpose(*raster.dims).values for name in raster.axes]
    return np.stack(planes, -1).astype(float)


def _on_plain_grid(raster: Raster, points: np.ndarray) -> tuple[Indexes, np.ndarray]:
    """As in GDAL, a point on an edge belongs to the cell east or south of it."""
    cells = {}
    inside = np.ones(len(points), bool)
    for axis, (dim, values) in enumerate(zip(raster.dims, points.T, strict=True)):
        edges, order = edges_of(raster, axis)
        if axis == 0 and raster.in_degrees:
            values = values - 360 * np.floor((values - edges[0]) / 360)
        inside &= (edges[0] <= values) & (values <= edges[-1])
        cells[dim] = order[np.searchsorted(edges[1:-1], values, "left" if axis else "right")]
    return cells, inside


def _on_curved_grid(raster: Raster, points: np.ndarray) -> tuple[Indexes, np.ndarray]:
    """The nearest center. A point lies outside if that is farther than half the cell's diagonal."""

    def place(xy: np.ndarray) -> np.ndarray:
        if not raster.in_degrees:
            return xy
        lon, lat = np.radians(np.moveaxis(xy, -1, 0))
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    centers = place(centers_of(raster))
    steps = [np.gradient(centers, axis=k) for k in (0, 1) if centers.shape[k] > 1]
    reach = np.sqrt(sum((step**2).sum(-1) for step in steps)).ravel() / 2
    located = np.isfinite(points).all(1)
    tree = KDTree(centers.reshape(-1, centers.shape[-1]))
    distance, cell = tree.query(place(np.where(located[:, None], points, 0.0)))
    indexes = np.unravel_index(cell, centers.shape[:2])
    return dict(zip(raster.dims, indexes, strict=True)), located & (distance <= 1.001 * reach[cell])
