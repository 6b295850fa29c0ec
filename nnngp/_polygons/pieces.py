"""Polygons and blocks as weighted points."""

import dataclasses
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._geometry.outlines import checked_shapes, read_geometry
from .._geometry.sphere import EARTH_RADIUS_KM
from .._inputs.arrays import as_floats, named_columns, reject_rows, select_columns
from .._inputs.dates import DATES, NUMBERS, ZONED, as_days
from .._inputs.locations import Locations
from .._inputs.points import (
    crs_text,
    is_geometry,
    reproject,
)
from .._inputs.table import Schema
from .._runtime.errors import check_memory, import_extra
from .cells import SLIVER, cells_in

_FLOATS_PER_POINT = 100.0  # Its neighbors, its quantiles and the least group of draws.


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


def discretize(
    polygons: Any, schema: Schema, spherical: bool, count: int, layers: tuple, weights: Any
) -> Pieces:
    """`layers` are the covariates, the offset and the trials, which may be rasters."""
    shapely = import_extra("shapely", "geo")
    geometry = read_geometry(polygons, "polygons")
    days = _days(polygons, schema)
    target = schema.crs or ("EPSG:4326" if spherical else None)
    source = crs_text(geometry.crs) or target
    shapes = checked_shapes(geometry, source, "polygons")
    remedy = "For points use `predict`; give lines a `.buffer(...)`."
    reject_rows(shapely.area(shapes) == 0, "polygons", "has a geometry without area", remedy)

    _check_points(len(shapes), count)
    named = dict(zip(("covariates", "offset", "trials"), layers, strict=True))
    if not schema.design.columns:  # That raster may only be marking the cells.
        del named["covariates"]
    cells = cells_in(shapes, source, named, weights, count, "polygons")
    areas = cells.on_the_ground(target, spherical)
    sides = np.sqrt(np.bincount(cells.node, areas))[cells.node] * (days is None)

    def as_sites(points: np.ndarray) -> Locations:
        points = reproject(points, cells.crs, target or source)
        points = points if days is None else np.column_stack([points, days[cells.owner]])
        return Locations(points, None, schema.kinds, target or source, map_names=("x", "y"))

    places = cells.nodes()
    points, nodes = as_sites(cells.points), as_sites(places[cells.node])
    sizes = areas if cells.people is None else cells.people
    return Pieces(geometry.index, points, cells.owner, sizes, sides, len(places), nodes)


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


def check_whole(pieces: Pieces, predicted: np.ndarray) -> None:
    """A sum over part of a polygon is not the polygon's sum."""
    size = len(pieces.index)
    covered = np.bincount(pieces.area, pieces.weights * predicted, size)
    is_partial = (covered > 0) & (covered < (1 - SLIVER) * np.bincount(pieces.area, pieces.weights))
    remedy = (
        "Its sum would miss that part. Fill the raster's gaps. If they hold nothing, as the sea "
        "does, clip the polygons, or pass `weights=` that are zero there."
    )
    reject_rows(is_partial, "polygons", "lies partly on nodata", remedy)


def _days(polygons: Any, schema: Schema) -> np.ndarray | None:
    """For a fit in space and time, each polygon's date."""
    if schema.kinds == (NUMBERS, NUMBERS):
        return None
    columns = (named_columns(polygons, "polygons") or {}).values()
    dated = list(filter(None, (as_days(c, "polygons") for c in columns if not is_geometry(c))))
    if len(dated) != 1 or schema.kinds not in [(NUMBERS, NUMBERS, kind) for kind in (DATES, ZONED)]:
        raise ValueError(
            f"`polygons` are flat, but the fit has {len(schema.kinds)} axes. If the third holds "
            "dates, give the polygons one column of dates. Otherwise predict at points of your "
            "choice, and use `aggregate`."
        )
    days, kind = dated[0]
    if kind != schema.kinds[2]:
        raise ValueError(
            f"`polygons` has {kind}, but the fit had {schema.kinds[2]}. Pass the same."
        )
    return days
