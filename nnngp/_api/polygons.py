"""Polygons as weighted points."""

from typing import Any, NamedTuple, final

import numpy as np

from .._inputs.arrays import reject_rows
from .._inputs.dates import NUMBERS
from .._inputs.points import geometry_of
from .._inputs.table import Schema
from .._parts.spaces import EARTH_RADIUS_KM
from .._runtime.errors import import_extra

_EDGE_PIECES = 32  # A straight edge bends in another CRS, so it is cut up before it is moved.
_MOST_CELLS = 64  # For each point asked for: the box of a thin, slanting polygon is mostly empty.


@final
class Parts(NamedTuple):
    """Each point stands for a part of the polygon numbered `area`, whose size is its weight."""

    labels: np.ndarray
    points: Any
    area: np.ndarray
    weights: np.ndarray


def discretize(polygons: Any, schema: Schema, spherical: bool, count: int) -> Parts:
    shapely, geopandas = import_extra("shapely", "geo"), import_extra("geopandas", "geo")
    geometry = geometry_of([polygons] if isinstance(polygons, shapely.Geometry) else polygons)
    if geometry is None:
        raise TypeError(f"`polygons` is {polygons!r:.60}. Pass a GeoSeries or a GeoDataFrame.")
    if schema.kinds != (NUMBERS, NUMBERS):
        raise ValueError(
            f"`polygons` are flat, but the fit has {len(schema.kinds)} axes. Predict at points of "
            "your choice, and use `aggregate`."
        )
    shapes = np.asarray(geometry)
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    reject_rows(empty, "polygons", "has a missing or empty geometry", "Drop these rows.")
    reject_rows(
        ~shapely.is_valid(shapes), "polygons", "is not valid", "Mend it with `.make_valid()`."
    )
    remedy = "For points use `predict`; give lines a `.buffer(...)`."
    reject_rows(shapely.area(shapes) == 0, "polygons", "has a geometry without area", remedy)
    crs = schema.crs or ("EPSG:4326" if spherical else None)
    if geometry.crs and crs and geometry.crs != crs:
        dense = shapely.segmentize(shapes, shapely.length(shapes) / _EDGE_PIECES)
        shapes = shapely.make_valid(
            np.asarray(geopandas.GeoSeries(dense, crs=geometry.crs).to_crs(crs))
        )
    pieces = [_cut(shapely, shape, count) for shape in shapes]
    area = np.repeat(np.arange(len(pieces)), [len(some) for some in pieces])
    cells = np.concatenate([np.zeros(0, object), *pieces])
    centers, weights = shapely.centroid(cells), shapely.area(cells)
    outside = ~shapely.intersects(cells, centers)
    centers[outside] = shapely.point_on_surface(cells[outside])
    if spherical:
        weights *= np.radians(EARTH_RADIUS_KM) ** 2 * np.cos(np.radians(shapely.get_y(centers)))
    points = geopandas.GeoSeries(centers, crs=(crs or geometry.crs) if geometry.crs else schema.crs)
    return Parts(geometry.index.to_numpy(), points, area, weights)


def _cut(shapely: Any, shape: Any, count: int) -> np.ndarray:
    """The polygon's intersections with square cells. Each of its parts has a grid of its own."""
    pieces = []
    for part in shapely.get_parts(shape):
        if not part.area:
            continue
        low, high = np.reshape(part.bounds, (2, 2))
        side = np.sqrt(max(shape.area / count, np.prod(high - low) / (_MOST_CELLS * count)))
        cells = np.clip(np.rint((high - low) / side), 1, count).astype(int)
        x, y = np.meshgrid(*map(np.linspace, low, high, cells + 1))
        boxes = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()
        shapely.prepare(part)
        boxes = boxes[shapely.intersects(part, boxes)]
        edge = ~shapely.contains(part, boxes)
        boxes[edge] = shapely.intersection(boxes[edge], part)
        pieces.append(boxes[shapely.area(boxes) > 1e-9 * min(side**2, part.area)])
    return np.concatenate(pieces)
