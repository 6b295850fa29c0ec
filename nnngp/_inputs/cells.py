"""The cells of a raster that lie in each of some polygons."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .._runtime.errors import check_memory, import_extra
from .arrays import as_floats, reject_rows
from .dates import NUMBERS
from .locations import Locations
from .points import is_geographic, reproject, same_system, transformer
from .rasters import Raster, as_raster, cell_sizes

_MOST_TRIED = 64  # For each cell asked for: the box of a thin, slanting polygon is mostly empty.


@final
class Cells(NamedTuple):
    """Whole cells of the finest raster, or in a small polygon equal parts of them.

    Attributes:
        points: Their centers, in the polygons' system.
        owner: Each one's polygon.
        weights: Its part of the raster of weights; or without one, of its polygon's area.
        node: Which of some squares of cells it belongs to, of which a polygon has about as many as
            were asked for.
        first: The first cell of each square.
        squares: The area of each.
    """

    points: Float[np.ndarray, "cells 2"]
    owner: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    node: Int[np.ndarray, " cells"]
    first: Int[np.ndarray, " nodes"]
    squares: Float[np.ndarray, " nodes"]

    def nodes(self) -> Float[np.ndarray, "cells 2"]:
        """The center of weight of each cell's square, where a linear field loses nothing."""
        weights = self.weights + 1e-12 * (self.weights.max() or 1.0)
        anchors = self.points[self.first]
        offsets = weights[:, None] * (self.points - anchors[self.node])
        shifts = np.column_stack([np.bincount(self.node, axis) for axis in offsets.T])
        return (anchors + shifts / np.bincount(self.node, weights)[:, None])[self.node]


def cells_in(
    shapes: np.ndarray,
    crs: str | None,
    layers: tuple,
    weights: Any,
    count: int,
    always: bool = False,
) -> Cells | None:
    """`None` if no raster is given, unless `always`; then each polygon gets a lattice of its own.

    Args:
        layers: Arguments, of which some may be rasters.
        count: About the least number of cells for a polygon.
    """
    shapely = import_extra("shapely", "geo")
    people = None if weights is None else as_raster(weights)
    if weights is not None and (people is None or len(people.layers()) != 1):
        raise TypeError(
            f"`weights` is {weights!r:.60}. Pass a raster of one layer, such as people."
        )
    given = (
        v for layer in layers for v in (layer.values() if isinstance(layer, dict) else [layer])
    )
    rasters = [raster for raster in (people, *map(as_raster, given)) if raster is not None]
    if not (rasters or always):
        return None
    near = shapely.get_coordinates(shapely.point_on_surface(shapes))
    lattices = [_lattice(raster, near, crs) for raster in rasters]
    sizes = [lattice.size for lattice in lattices]
    finest = lattices[int(np.argmin(sizes))] if lattices else None
    moved = shapes if finest is None else _moved(shapes, crs, finest.crs)
    found = [_clipped(shapely, shape, finest, count) for shape in moved]
    owner = np.repeat(np.arange(len(shapes)), [len(points) for points, *_ in found])
    points, squares, shares = (np.concatenate(column) for column in zip(*found, strict=True))
    points = points if finest is None else reproject(points, finest.crs, crs)
    _, first, node = np.unique(owner << 32 | squares, return_index=True, return_inverse=True)
    areas = shares * (shapely.area(shapes) / np.bincount(owner, shares))[owner]
    by_square = np.bincount(node, areas)
    if people is None:
        return Cells(points, owner, areas, node, first, by_square)
    sites = Locations(points, None, (NUMBERS, NUMBERS), crs, map_names=("x", "y"))
    values = np.nan_to_num(as_floats(sites.column(weights), "weights"))  # Nodata holds nobody.
    cause = "is negative or infinite in a cell of the polygon"
    is_bad = np.bincount(owner, (values < 0) | (values > 1e300)) > 0
    reject_rows(is_bad, "weights", cause, "Set any fill values to NaN.")
    return Cells(points, owner, values * shares * min(sizes) / sizes[0], node, first, by_square)


@final
class _Lattice(NamedTuple):
    """A corner of a cell and its sides, in `crs`; and its area in the polygons' own system.

    Attributes:
        bounds: Just around the raster, unless its axes may wrap.
    """

    corner: np.ndarray
    sides: np.ndarray
    crs: str | None
    size: float
    bounds: tuple[float, ...] | None


def _lattice(raster: Raster, near: np.ndarray, crs: str | None) -> _Lattice:
    """A curved grid gets square cells of its own mean size."""
    own = raster.crs_beside(crs)
    bounds = None
    if raster.is_plain:
        sides = np.array(cell_sizes(raster))
        corner = np.array([raster.data[dim].values[0] for dim in raster.dims], float) - sides / 2
        ticks = [raster.data[dim].values for dim in raster.dims]
        if not is_geographic(own):
            bounds = (*([t.min() for t in ticks] - sides), *([t.max() for t in ticks] + sides))
    else:
        x, y = (
            np.gradient(raster.data[name].transpose(*raster.dims).values) for name in raster.axes
        )
        sides = np.full(2, np.sqrt(np.nanmedian(np.abs(x[0] * y[1] - x[1] * y[0]))))
        corner = np.zeros(2)
    middle = reproject(np.median(near, axis=0)[None], crs, own)
    ends = reproject(middle + np.vstack([np.zeros(2), np.diag(sides)]), own, crs)
    return _Lattice(corner, sides, own, abs(float(np.linalg.det(ends[1:] - ends[0]))), bounds)


def _moved(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    if source is None or target is None or same_system(source, target):
        return shapes
    shapely = import_extra("shapely", "geo")

    def move(points: np.ndarray) -> np.ndarray:
        found = np.column_stack(transformer(source, target).transform(*points.T))
        if is_geographic(target):  # So that the date line tears no polygon.
            found[:, 0] = found[0, 0] + (found[:, 0] - found[0, 0] + 180) % 360 - 180
        return found

    dense = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 64, 1e-12))
    return np.array([shapely.transform(shape, move) for shape in dense], object)


def _clipped(
    shapely: Any, shape: Any, lattice: _Lattice | None, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_inside`, by cell. One cell stands for all that lies off the raster, and has no data."""
    box = shape if lattice is None or lattice.bounds is None else shapely.box(*lattice.bounds)
    if lattice is None or box.covers(shape):
        points, squares, share = _inside(shapely, shape, lattice, count)
        return points, squares, np.full(len(points), share)
    inner, rest = shape & box, shape - box
    points, squares, share = np.zeros((0, 2)), np.zeros(0, int), 0.0
    if inner.area:
        points, squares, share = _inside(shapely, inner, lattice, count)
    return (
        np.vstack([points, shapely.get_coordinates(rest.point_on_surface())]),
        np.r_[squares, squares.max(initial=-1) + 1],
        np.r_[np.full(len(points), share), rest.area / lattice.sides.prod() or 1.0],
    )


def _inside(
    shapely: Any, shape: Any, lattice: _Lattice | None, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The centers that a polygon holds, the square of each, and what part of a cell each is."""
    if not shape.area:
        return shapely.get_coordinates(shape)[:1], np.zeros(1, int), 1.0
    boxes = shapely.bounds(shapely.get_parts(shape)).reshape(-1, 2, 2)
    boxed = np.ptp(boxes, axis=1).prod(1).sum()
    wanted = np.sqrt(max(shape.area / count, boxed / (_MOST_TRIED * count)))
    if lattice is None:
        corner = np.array(shape.bounds[:2])
        extent = np.array(shape.bounds[2:]) - corner
        sides = whole = extent / np.ceil(extent / wanted)
    else:
        corner, whole = lattice[:2]
        sides = whole / np.ceil(np.sqrt(whole.prod()) / wanted - 1e-9)
    request = f"One of the polygons, which spans {boxed / sides.prod():,.0f} cells,"
    check_memory(request, 10 * boxed / sides.prod(), "Clip `polygons`, or coarsen the raster.")
    shapely.prepare(shape)
    found = []
    for low, high in (boxes - corner) / sides:
        ranges = (np.arange(np.floor(a), np.ceil(b)) for a, b in zip(low, high, strict=True))
        index = np.stack(np.meshgrid(*ranges), -1).reshape(-1, 2)
        # The nudge gives a center on a shared edge to just one of the two polygons.
        found.append(
            index[shapely.contains_xy(shape, *(corner + sides * (index + [0.500001, 0.5000014])).T)]
        )
    index = found[0] if len(found) == 1 else np.unique(np.vstack(found), axis=0)
    if not len(index):
        inner = shapely.get_coordinates(shape.point_on_surface())
        return inner, np.zeros(1, int), shape.area / whole.prod()
    square = ((index - index.min(0)) // max(round(np.sqrt(len(index) / count)), 1)).astype(int)
    squares = np.unique(square[:, 0] << 31 | square[:, 1], return_inverse=True)[1]
    return corner + sides * (index + 0.5), squares, sides.prod() / whole.prod()
