"""The cells of a raster that lie in each of some polygons."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .._runtime.errors import import_extra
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
    """

    points: Float[np.ndarray, "cells 2"]
    owner: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    node: Int[np.ndarray, " cells"]
    first: Int[np.ndarray, " nodes"]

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
    found = [_inside(shapely, shape, finest, count) for shape in moved]
    owner = np.repeat(np.arange(len(shapes)), [len(points) for points, *_ in found])
    points = np.vstack([points for points, *_ in found])
    points = points if finest is None else reproject(points, finest.crs, crs)
    squares = np.concatenate([squares for _, squares, _ in found])
    _, first, node = np.unique(owner << 32 | squares, return_index=True, return_inverse=True)
    if people is None:
        return Cells(points, owner, (shapely.area(shapes) / np.bincount(owner))[owner], node, first)
    sites = Locations(points, None, (NUMBERS, NUMBERS), crs, map_names=("x", "y"))
    values = np.nan_to_num(as_floats(sites.column(weights), "weights"))  # Nodata holds nobody.
    cause = "is negative or infinite in a cell of the polygon"
    is_bad = np.bincount(owner, (values < 0) | (values > 1e300)) > 0
    reject_rows(is_bad, "weights", cause, "Set any fill values to NaN.")
    shares = np.array([share for *_, share in found])[owner] * min(sizes) / sizes[0]
    return Cells(points, owner, values * shares, node, first)


@final
class _Lattice(NamedTuple):
    """A corner of a cell and its sides, in `crs`; and its area in the polygons' own system."""

    corner: np.ndarray
    sides: np.ndarray
    crs: str | None
    size: float


def _lattice(raster: Raster, near: np.ndarray, crs: str | None) -> _Lattice:
    """A curved grid gets square cells of its own mean size."""
    own = raster.crs_beside(crs)
    if raster.is_plain:
        sides = np.array(cell_sizes(raster))
        corner = np.array([raster.data[dim].values[0] for dim in raster.dims], float) - sides / 2
    else:
        x, y = (
            np.gradient(raster.data[name].transpose(*raster.dims).values) for name in raster.axes
        )
        sides = np.full(2, np.sqrt(np.nanmedian(np.abs(x[0] * y[1] - x[1] * y[0]))))
        corner = np.zeros(2)
    middle = reproject(np.median(near, axis=0)[None], crs, own)
    ends = reproject(middle + np.vstack([np.zeros(2), np.diag(sides)]), own, crs)
    return _Lattice(corner, sides, own, abs(float(np.linalg.det(ends[1:] - ends[0]))))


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
