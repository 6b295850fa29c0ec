"""Polygons as weighted points.

A polygon is cut up in its own reference system, and only the points are moved to the fit's. So no
edge is ever bent, or torn at the date line.
"""

import dataclasses
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import as_floats, named_columns, reject_rows, select_columns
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
from .._runtime.errors import DataWarning, check_memory, import_extra, warn

_MOST_CELLS = 64  # For each point asked for: the box of a thin, slanting polygon is mostly empty.
_FLOATS_PER_POINT = 100.0  # Its neighbors, its quantiles and the least group of draws.
_DISTORTION = 0.02  # A projection whose areas are off by less is taken at its word.
_ACROSS = 300  # In degrees. An edge this long must be a short one across the date line.


@final
class Pieces(NamedTuple):
    """Each point stands for a piece of the polygon numbered `area`, whose size is its weight.

    Attributes:
        sides: For each point, that of a cube as large as what its field stands for, in the space's
            own axes; zero if that is flat.
        num_places: How many distinct places the field is drawn at.
        nodes: Where points are too many to draw the field at each, where each takes it from.
    """

    index: Any
    points: Any
    area: np.ndarray
    weights: np.ndarray
    sides: np.ndarray
    num_places: int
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

    _check_points(len(shapes), count)
    layers = layers if schema.design.columns else layers[1:]  # Else it only marks the cells.
    if len(shapes) and (cells := cells_in(shapes, source, layers, weights, count)) is not None:
        places = cells.nodes()
        factors = np.ones(len(cells.first))
        if source is not None and target is not None:
            steps = np.sqrt(cells.squares) / 100
            factors = _area_factors(places[cells.first], steps, source, target, spherical)
        sizes = cells.weights * (factors[cells.node] if weights is None else 1.0)
        sides = np.sqrt(cells.squares * factors)[cells.node] if dates is None else 0 * sizes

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

        points, nodes = as_sites(cells.points), as_sites(places)
        return Pieces(geometry.index, points, cells.owner, sizes, sides, len(factors), nodes)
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
    sides = np.sqrt(sizes) if dates is None else 0 * sizes
    return Pieces(geometry.index, points, area, sizes, sides, len(area))


def fill_blocks(centers: Locations, size: Any, count: int, spherical: bool) -> Pieces:
    """A regular lattice in each box, along those of its sides that are not zero."""
    shape = centers.coords.shape
    sides = _read_sides(size, centers)
    _check_points(shape[0], count)
    is_long = sides > 0
    along = np.maximum(np.rint(count ** (1 / is_long.sum(1).clip(1))), 1).astype(int)
    counts = np.where(is_long, along[:, None], 1)
    totals = counts.prod(1)
    block = np.repeat(np.arange(shape[0]), totals)
    number = np.arange(len(block)) - (np.cumsum(totals) - totals)[block]
    strides = totals[:, None] // np.cumprod(counts, 1)
    lattice = (number[:, None] // strides[block] % counts[block] + 0.5) / counts[block] - 0.5
    points = centers.coords[block] + sides[block] * lattice
    has_data = None if centers.has_data is None else centers.has_data[block]
    inner = dataclasses.replace(centers, coords=points, index=None, grid=None, has_data=has_data)
    labels = np.arange(shape[0]) if centers.index is None else centers.index
    weights = np.where(is_long, sides, 1.0).prod(1) / totals
    volumes = sides.prod(1) / totals
    if spherical:  # A box that also reaches into depth or time is left to its points.
        squeeze = np.cos(np.radians(centers.plane()[:, 1])).clip(0)
        volumes *= np.radians(EARTH_RADIUS_KM) ** 2 * squeeze if shape[1] == 2 else 0.0
    cubes = np.nan_to_num(volumes) ** (1 / shape[1])
    return Pieces(labels, inner, block, weights[block], cubes[block], len(block))


def _read_sides(size: Any, centers: Locations) -> Float[np.ndarray, "blocks axes"]:
    shape = centers.coords.shape
    axes = list(centers.axes or ())
    names = list(size.keys()) if hasattr(size, "keys") else []  # Those of a series too.
    columns = {name: size[name] for name in names if isinstance(name, str)}
    if axes and columns:
        size = np.stack([as_floats(c, "size") for c in select_columns(columns, axes, "size")], -1)
    sides = as_floats(size, "size")
    if sides.shape not in ((), shape[1:], shape) or not (np.isfinite(sides) & (sides >= 0)).all():
        raise ValueError(
            f"`size` is {size!r:.60}. Pass lengths that are not negative: one, one for each of the "
            f"{shape[1]} axes, or shape {shape}."
        )
    return np.broadcast_to(sides, shape)


def _check_points(num_areas: int, count: int) -> None:
    request = f"`num_points` of {count:,} in each of {num_areas:,} areas"
    check_memory(request, _FLOATS_PER_POINT * num_areas * count, "Lower `num_points`.")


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
