"""GeoPandas points, and moving coordinates between reference systems."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import import_extra
from .arrays import reject_rows

# A change of datum and back moves a point by under a millimetre, which is enough to break a grid's
# ties among neighbors. So a point that lands this near to whole or half units is put on them.
_ROUND_TRIP = 1e-3


def is_geometry(column: Any) -> bool:
    return str(getattr(column, "dtype", "")) == "geometry"


def geometry_of(value: Any) -> Any:
    """A `GeoSeries`, or `None` if `value` holds no geometries."""
    if hasattr(value, "to_crs") or is_geometry(value):
        geopandas = import_extra("geopandas", "geo")
        return geopandas.GeoSeries(getattr(value, "geometry", value))
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if listed and len(value) and hasattr(value[0], "geom_type"):
        return import_extra("geopandas", "geo").GeoSeries(list(value))
    return None


def read_points(geometry: Any, name: str) -> Float[np.ndarray, "rows 3"]:
    """With NaN for a height that is not given."""
    shapely = import_extra("shapely", "geo")
    shapes = np.asarray(geometry)
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    reject_rows(empty, name, "has a missing or empty geometry", "Drop these rows.")
    single = (geometry.geom_type == "MultiPoint").to_numpy()
    single = single & (shapely.get_num_geometries(shapes) == 1)
    others = (geometry.geom_type != "Point").to_numpy() & ~single
    cause = f"has geometries that are not points, such as a {geometry.geom_type[others].max()},"
    remedy = "Pass `.centroid` or `.explode()`; to predict over polygons, use `predict_areas`."
    reject_rows(others, name, cause, remedy)
    return shapely.get_coordinates(shapes, include_z=True)


def crs_text(crs: Any) -> str | None:
    return crs.to_wkt() if crs else None


@functools.lru_cache(16)
def is_geographic(crs: str | None) -> bool:
    return crs is not None and import_extra("pyproj", "geo").CRS(crs).is_geographic


@functools.lru_cache(16)
def is_true_degrees(crs: str | None) -> bool:
    """Whether it is geographic, and its pole is not rotated."""
    return is_geographic(crs) and not import_extra("pyproj", "geo").CRS(crs).is_derived


def check_kilometres(crs: str, axes: tuple[str, str]) -> None:
    if (unit := import_extra("pyproj", "geo").CRS(crs).axis_info[0].unit_name) != "kilometre":
        raise ValueError(
            f"The raster's axes {list(axes)} are in km, but the unit of its CRS is the {unit}. "
            "Convert them with `.assign_coords`, and correct their `units`."
        )


def check_degrees(crs: str | None) -> None:
    if crs is not None and not is_geographic(crs):
        raise ValueError(
            "`space` is LonLat(), but `coords` has a projected CRS. Leave the space out, or pass "
            "`coords.to_crs(4326)`."
        )


def reproject(
    coords: Float[np.ndarray, "rows axes"], source: str | None, target: str | None
) -> Float[np.ndarray, "rows axes"]:
    """The first two columns. Without both systems there is nothing to go by, and nothing moves."""
    if source is None or target is None or same_system(source, target):
        return coords
    moved = coords.copy()
    moved[:, 0], moved[:, 1] = transformer(source, target).transform(coords[:, 0], coords[:, 1])
    if not is_geographic(target):
        with np.errstate(invalid="ignore"):
            nearest = np.round(2 * moved[:, :2]) / 2
            close = (np.abs(moved[:, :2] - nearest) < _ROUND_TRIP).all(1)
        moved[close, :2] = nearest[close]
    return moved


@functools.lru_cache(16)
def same_system(source: str, target: str) -> bool:
    """A local grid has no datum to compare, and each library spells it in its own way."""
    if source == target:
        return True
    first, second = (import_extra("pyproj", "geo").CRS(text) for text in (source, target))
    if not (first.is_engineering or second.is_engineering):
        return False
    units = {crs.axis_info[0].unit_conversion_factor for crs in (first, second)}
    names = {crs.name.casefold().replace("_", " ") for crs in (first, second)}
    if first.is_engineering and second.is_engineering and len(units) == len(names) == 1:
        return True
    raise ValueError(
        f"One input's CRS is {first.name!r} and another's {second.name!r}, and a local grid cannot "
        "be converted. Give all the inputs one CRS, with `.set_crs` or `.rio.write_crs`."
    )


@functools.lru_cache(16)
def transformer(source: str, target: str) -> Any:
    return import_extra("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
