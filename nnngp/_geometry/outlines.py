"""Polygons as they were given, and in other reference systems."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import reject_rows
from .._inputs.points import geometry_of, is_geographic, same_system, transformer
from .._runtime.errors import import_extra
from .._runtime.shapes import Column

_ACROSS = 300  # In degrees. An edge this long is taken for a short one across the date line.
_DISTORTION = 0.02  # A projection whose areas are off by less is taken at its word.
_KM_IN_A_DEGREE = 111.195


def read_geometry(polygons: Any, name: str) -> Any:
    shapely = import_extra("shapely", "geo")
    geometry = geometry_of([polygons] if isinstance(polygons, shapely.Geometry) else polygons)
    if geometry is None:
        raise TypeError(f"`{name}` is {polygons!r:.60}. Pass a GeoSeries or a GeoDataFrame.")
    return geometry


def checked_shapes(geometry: Any, crs: str | None, name: str) -> np.ndarray:
    """In degrees, they are cut at the date line, as RFC 7946 asks."""
    shapely = import_extra("shapely", "geo")
    shapes = np.asarray(geometry)
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    reject_rows(empty, name, "has a missing or empty geometry", "Drop these rows.")
    if is_geographic(crs):
        longest = _longest_edges(shapes)
        # A box that is wound as that standard asks may well be meant to span most of the world.
        is_box = shapely.is_ccw(shapely.get_exterior_ring(shapes))
        is_box &= shapely.get_num_coordinates(shapes) == 5
        reject_rows(
            (longest > 180) & ((longest <= _ACROSS) | is_box),
            name,
            "has an edge that spans over 180° of longitude, and so may go either way round,",
            "If it crosses the date line, give longitudes from 0 to 360; if not, add points along "
            "it with `.segmentize(90)`.",
        )
        shapes = _cut_at_date_line(shapes)
    reject_rows(~shapely.is_valid(shapes), name, "is not valid", "Mend it with `.make_valid()`.")
    return shapes


def moved(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """With their edges bent as the target bends them. A shape with no place there is empty."""
    if source is None or target is None or same_system(source, target):
        return shapes
    shapely = import_extra("shapely", "geo")
    dense = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 256, 1e-12))
    move = transformer(source, target).transform
    found = shapely.transform(dense, lambda points: np.column_stack(move(*points.T)))
    found[~np.isfinite(shapely.bounds(found)).all(1)] = shapely.Polygon()
    return shapely.make_valid(_cut_at_date_line(found) if is_geographic(target) else found)


def area_factors(
    places: Float[np.ndarray, "cells 2"],
    steps: Column,
    source: str | None,
    target: str | None,
    spherical: bool,
) -> Column:
    """What a unit of area in `source` measures at each place, in km² or in `target`'s units.

    Args:
        steps: Short lengths in `source`, for differences.
    """
    if source is None or target is None or not len(places):
        return np.ones(len(places))
    system = import_extra("pyproj", "geo").CRS(target)
    if same_system(source, target) and system.is_engineering:
        return np.ones(len(places))

    def jacobian(to: str) -> Column:
        def at(*shift: float) -> np.ndarray:
            x, y = (places + steps[:, None] * shift).T
            return np.column_stack(transformer(source, to).transform(x, y, 0 * x))

        sides = at(0.5, 0) - at(-0.5, 0), at(0, 0.5) - at(0, -0.5)
        return np.linalg.norm(np.cross(*sides), axis=1) / steps**2

    axes = system.ellipsoid.semi_major_metre, system.ellipsoid.semi_minor_metre
    ground = jacobian("+proj=geocent +a={} +b={}".format(*axes)) / 1e6
    if spherical:
        return ground
    if system.is_geographic:  # The caller chose to treat degrees as a plane.
        return ground / _KM_IN_A_DEGREE**2
    ground *= (1000 / system.axis_info[0].unit_conversion_factor) ** 2
    mapped = np.ones(len(places)) if same_system(source, target) else jacobian(target)
    return mapped if np.abs(mapped / ground - 1).max() < _DISTORTION else ground


def _longest_edges(shapes: np.ndarray) -> Column:
    """In degrees of longitude. An edge from −180 to 180 is the whole way round, and not counted."""
    shapely = import_extra("shapely", "geo")
    parts, owner = shapely.get_parts(shapes, return_index=True)
    points, part = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    lengths = np.abs(np.diff(points[:, 0])) * (np.diff(part) == 0)
    longest = np.zeros(len(shapes))
    np.maximum.at(longest, owner[part[1:]], np.where(np.isclose(lengths, 360), 0.0, lengths))
    return longest


def _cut_at_date_line(shapes: np.ndarray) -> np.ndarray:
    shapely = import_extra("shapely", "geo")

    def cut(part: Any) -> Any:
        lon, lat = shapely.get_coordinates(part.exterior).T
        turn = np.unwrap(lon, period=360)[-1] - lon[0]
        # The library reads a ring's pole from its winding, which files disagree on. It is meant
        # to be the nearer one.
        is_polar = abs(turn) > 180
        part = part.reverse() if is_polar and turn * lat.mean() < 0 else part
        fix = import_extra("antimeridian", "geo").fix_polygon
        return fix(part, fix_winding=not is_polar, great_circle=False)

    shapes = shapes.copy()
    for row in np.flatnonzero(_longest_edges(shapes) > 180):
        parts = [
            cut(part) for part in shapely.get_parts(shapes[row]) if part.geom_type == "Polygon"
        ]
        shapes[row] = shapely.multipolygons(shapely.get_parts(parts))
    return shapes
