"""Polygons as weighted points.

A polygon is cut up in its own reference system, and only the points are moved to the fit's. So no
edge is ever bent, or torn at the date line.
"""

import dataclasses
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import as_floats, named_columns, reject_rows
from .._inputs.cells import cells_in
from .._inputs.dates import NUMBERS, as_days
from .._inputs.locations import Locations
from .._inputs.points import (
    crs_text,
    geometry_of,
    is_geographic,
    is_geometry,
    reproject,
    same_system,
    transformer,
)
from .._inputs.table import Schema
from .._parts.spaces import EARTH_RADIUS_KM, LonLat
from .._runtime.errors import DataWarning, import_extra, warn

_MOST_CELLS = 64  # For each point asked for: the box of a thin, slanting polygon is mostly empty.
_DISTORTION = 0.02  # A projection whose areas are off by less is taken at its word.
_ACROSS = 300  # In degrees. An edge this long must be a short one across the date line.


@final
class Pieces(NamedTuple):
    """Each point stands for a piece of the polygon numbered `area`, whose size is its weight.

    Attributes:
        nodes: Where points are too many to draw the field at each, where each takes it from.
    """

    index: Any
    points: Any
    area: np.ndarray
    weights: np.ndarray

    nodes: Locations | None = None


def read_geometry(polygons: Any, name: str) -> Any:
    shapely = import_extra("shapely", "geo")
    geometry = geometry_of([polygons] if isinstance(polygons, shapely.Geometry) else polygons)
    if geometry is None:
        raise TypeError(f"`{name}` is {polygons!r:.60}. Pass a GeoSeries or a GeoDataFrame.")
    return geometry


def checked_shapes(geometry: Any, crs: str | None, name: str) -> np.ndarray:
    shapely = import_extra("shapely", "geo")
    shapes = np.asarray(geometry)
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    reject_rows(empty, name, "has a missing or empty geometry", "Drop these rows.")
    if is_geographic(crs):
        shapes = np.array([unwrapped(shapely, shape) for shape in shapes], object)
    reject_rows(~shapely.is_valid(shapes), name, "is not valid", "Mend it with `.make_valid()`.")
    return shapes


def discretize(
    polygons: Any, schema: Schema, spherical: bool, count: int, layers: tuple, weights: Any
) -> Pieces:
    """`layers` are the arguments that may be rasters. The finest one's cells are the pieces."""
    shapely = import_extra("shapely", "geo")
    geopandas = import_extra("geopandas", "geo")
    geometry = read_geometry(polygons, "polygons")
    dates = _dates(polygons, schema)
    target = schema.crs or ("EPSG:4326" if spherical else None)
    source = crs_text(geometry.crs) or target
    shapes = checked_shapes(geometry, source, "polygons")
    remedy = "For points use `predict`; give lines a `.buffer(...)`."
    reject_rows(shapely.area(shapes) == 0, "polygons", "has a geometry without area", remedy)

    layers = layers if schema.design.columns else layers[1:]  # Else it only marks the cells.
    if len(shapes) and (cells := cells_in(shapes, source, layers, weights, count)) is not None:
        sizes = cells.weights
        places = cells.nodes()
        if weights is None and source is not None and target is not None:
            steps = np.sqrt(shapely.area(shapes)[cells.owner[cells.first]] / count) / 100
            factors = _area_factors(places[cells.first], steps, source, target, spherical)
            sizes = sizes * factors[cells.node]

        def as_sites(points: np.ndarray) -> Locations:
            points = reproject(points, source, target)
            if dates is not None:
                days, kind = as_days(dates, "polygons") or (np.zeros(0), NUMBERS)
                if kind != schema.kinds[2]:
                    raise TypeError(
                        f"`polygons` has {kind}, but the fit had {schema.kinds[2]}. Pass the same."
                    )
                points = np.column_stack([points, days[cells.owner]])
            return Locations(points, None, schema.kinds, target or source, map_names=("x", "y"))

        return Pieces(geometry.index, as_sites(cells.points), cells.owner, sizes, as_sites(places))
    pieces = [_cut(shapely, shape, count) for shape in shapes]
    area = np.repeat(np.arange(len(pieces)), [len(some) for some in pieces])
    parts = np.concatenate([np.zeros(0, object), *pieces])
    centers = shapely.centroid(parts)
    outside = ~shapely.intersects(parts, centers)
    centers[outside] = shapely.point_on_surface(parts[outside])
    sizes = shapely.area(parts)
    if source is not None and target is not None and len(parts):
        places = shapely.get_coordinates(centers)
        sizes = sizes * _area_factors(places, np.sqrt(sizes) / 100, source, target, spherical)
    points = geopandas.GeoSeries(centers, crs=geometry.crs or schema.crs)
    if schema.crs is None and target is not None and geometry.crs:
        points = points.to_crs(target)
    if dates is not None:
        points = geopandas.GeoDataFrame({"time": dates.iloc[area].array}, geometry=points)
    return Pieces(geometry.index, points, area, sizes)


def fill_blocks(centers: Locations, size: Any, count: int) -> Pieces:
    """A regular lattice in each box."""
    sides = as_floats(size, "size")
    shape = centers.coords.shape
    if sides.shape not in ((), shape[1:], shape) or not (np.isfinite(sides) & (sides >= 0)).all():
        raise ValueError(
            f"`size` is {size!r:.60}. Pass lengths that are not negative: one, one for each of the "
            f"{shape[1]} axes, or shape {shape}."
        )
    sides = np.broadcast_to(sides, shape)
    is_long = sides.any(0)
    along = np.where(is_long, max(round(count ** (1 / max(is_long.sum(), 1))), 1), 1)
    lattice = (np.indices(along.tolist()).reshape(len(along), -1).T + 0.5) / along - 0.5
    points = (centers.coords[:, None] + sides[:, None] * lattice).reshape(-1, shape[1])
    block = np.repeat(np.arange(shape[0]), len(lattice))
    has_data = None if centers.has_data is None else centers.has_data[block]
    inner = dataclasses.replace(centers, coords=points, index=None, grid=None, has_data=has_data)
    labels = np.arange(shape[0]) if centers.index is None else centers.index
    return Pieces(labels, inner, block, sides[:, is_long].prod(1)[block] / len(lattice))


def warn_of_missing_pieces(pieces: Pieces, predicted: np.ndarray) -> None:
    """A sum over part of a polygon is not the polygon's sum."""
    size = len(pieces.index)
    covered = np.bincount(pieces.area, pieces.weights * predicted, size)
    share = covered / np.bincount(pieces.area, pieces.weights, size)
    if (partial := (share > 0) & (share < 0.99)).any():
        warn(
            f"`polygons` {list(pieces.index[partial][:10])} lie partly outside the raster or on "
            f"nodata, so their sums cover as little as {share[partial].min():.0%} of them. Pass a "
            "larger raster, or clip the polygons to it.",
            DataWarning,
        )


def _dates(polygons: Any, schema: Schema) -> Any:
    """For a fit in space and time, each polygon's date."""
    if schema.kinds == (NUMBERS, NUMBERS):
        return None
    if (
        schema.kinds[:2] == (NUMBERS, NUMBERS)
        and schema.kinds[2:] != (NUMBERS,)
        and len(schema.kinds) == 3
    ):
        columns = [
            c for c in (named_columns(polygons, "polygons") or {}).values() if not is_geometry(c)
        ]
        if len(dated := [c for c in columns if as_days(c, "polygons") is not None]) == 1:
            return dated[0]
    raise ValueError(
        f"`polygons` are flat, but the fit has {len(schema.kinds)} axes. If the third holds dates, "
        "give the polygons one column of dates. Otherwise predict at points of your choice, and "
        "use `aggregate`."
    )


def _area_factors(
    places: Float[np.ndarray, "cells 2"],
    steps: np.ndarray,
    source: str,
    target: str,
    spherical: bool,
) -> Float[np.ndarray, " cells"]:
    """What a unit of area in `source` measures at each place, in km² or `target`'s units."""
    system = import_extra("pyproj", "geo").CRS(target)
    if same_system(source, target) and system.is_engineering:
        return np.ones(len(places))

    def jacobian(to: str, on_sphere: bool) -> np.ndarray:
        def moved(shift: list[float]) -> np.ndarray:
            points = np.column_stack(
                transformer(source, to).transform(*(places + steps[:, None] * shift).T)
            )
            return (
                LonLat().embed(points, "polygons")
                if on_sphere
                else np.pad(points, ((0, 0), (0, 1)))
            )

        across = moved([0.5, 0]) - moved([-0.5, 0])
        up = moved([0, 0.5]) - moved([0, -0.5])
        return np.linalg.norm(np.cross(across, up), axis=1) / steps**2

    ground = jacobian(system.geodetic_crs.to_wkt(), True)
    if spherical:
        return ground
    if system.is_geographic:  # The caller chose to treat degrees as a plane.
        return ground / np.radians(EARTH_RADIUS_KM) ** 2
    ground *= (1000 / system.axis_info[0].unit_conversion_factor) ** 2
    mapped = np.ones(len(places)) if same_system(source, target) else jacobian(target, False)
    return mapped if np.abs(mapped / ground - 1).max() < _DISTORTION else ground


def unwrapped(shapely: Any, shape: Any) -> Any:
    """A polygon in degrees, with longitudes made continuous across the date line."""

    def ring(outline: Any, near: float | None = None) -> np.ndarray:
        points = shapely.get_coordinates(outline)
        jumps = np.diff(points[:, 0])
        crossing = (np.abs(jumps) > _ACROSS) & (np.abs(jumps) != 360)
        points[1:, 0] -= 360 * np.cumsum(np.sign(jumps) * crossing)
        if near is not None:  # A hole goes where its shell went.
            points[:, 0] += 360 * np.round((near - points[:, 0].mean()) / 360)
        if abs(points[-1, 0] - points[0, 0]) > 180:  # It winds around a pole.
            pole = np.copysign(90.0, points[:, 1].mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        return points

    parts = [part for part in shapely.get_parts(shape) if part.geom_type == "Polygon"]
    jumps = np.abs(np.concatenate([[0], *(np.diff(part.exterior.xy[0]) for part in parts)]))
    if ((jumps > 180) & (jumps <= _ACROSS)).any():
        warn(
            "`polygons` has an edge that spans over 180° of longitude, which is read as the long "
            "way round. If it crosses the date line, give its longitudes from 0 to 360; if not, "
            "add points along it with `.segmentize(90)`.",
            DataWarning,
        )
    if not ((jumps > _ACROSS) & (jumps != 360)).any():
        return shape
    shells = [ring(part.exterior) for part in parts]
    return shapely.MultiPolygon(
        [
            shapely.Polygon(shell, [ring(hole, shell[:, 0].mean()) for hole in part.interiors])
            for part, shell in zip(parts, shells, strict=True)
        ]
    )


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
