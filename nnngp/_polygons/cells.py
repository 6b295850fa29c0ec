"""Polygons cut into cells: those of the rasters that come with them, or else squares."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .._geometry.outlines import area_factors, moved
from .._inputs.arrays import as_floats, reject_rows
from .._inputs.lookup import centers_of, edges_of, find_cells, read_cells
from .._inputs.rasters import Raster, as_raster
from .._inputs.suspects import check_fills
from .._runtime.errors import check_memory, import_extra, naming
from .._runtime.shapes import Column

#: The share of a polygon that may lack data unremarked, as where two outlines of a coast differ.
SLIVER = 0.01
_MOST_TRIED = 64  # For each cell asked for: the box of a thin, slanting polygon is mostly empty.
_SAMPLES = 2**18  # About so many points measure how much of each cell a polygon covers.
_MOST_SAMPLES_ACROSS = 16
_FLOATS_PER_CELL = 30.0


@final
class Cells(NamedTuple):
    """Polygons in order, each as its cells. A point is one cell.

    Attributes:
        points: Their centers.
        owner: Each one's polygon.
        areas: What the polygon covers of each.
        node: Which of some squares of cells each belongs to, of which a polygon has about as many
            as were asked for.
        crs: That of the points and the areas.
        people: Each one's part of the raster of weights.
    """

    points: Float[np.ndarray, "cells 2"]
    owner: Int[np.ndarray, " cells"]
    areas: Column
    node: Int[np.ndarray, " cells"]
    crs: str | None
    people: Column | None = None

    def nodes(self) -> Float[np.ndarray, "nodes 2"]:
        """The center of weight of each square, where a linear field loses nothing."""
        weights = self.areas if self.people is None else self.people
        weights = weights + 1e-12 * (weights.max(initial=0) or 1.0)
        shares = weights / np.bincount(self.node, weights)[self.node]
        return np.column_stack([np.bincount(self.node, shares * axis) for axis in self.points.T])

    def on_the_ground(self, target: str | None, spherical: bool) -> Column:
        """The areas in km², or in the units of `target`."""
        steps = np.sqrt(np.bincount(self.node, self.areas)) / 100
        factors = np.zeros(len(steps))
        places = self.nodes()[steps > 0], steps[steps > 0]
        factors[steps > 0] = area_factors(*places, self.crs, target, spherical)
        return self.areas * factors[self.node]


def cells_in(
    shapes: np.ndarray, crs: str | None, layers: dict[str, Any], weights: Any, count: int, name: str
) -> Cells:
    """The cells of the weights, cut as fine as the finest raster; or else those of that raster.

    Args:
        layers: Arguments by name, of which some may be rasters, or dictionaries of them.
        count: About the least number of cells for a polygon. A small one has parts of cells.
        name: The argument that holds the polygons.
    """
    people = None if weights is None else as_raster(weights)
    if weights is not None and people is None:
        raise TypeError(
            f"`weights` is {weights!r:.60}. Pass a raster of one layer, such as people."
        )
    rasters = [
        (argument, raster)
        for argument, given in ({"weights": weights} | layers).items()
        for each in (given.values() if isinstance(given, dict) else [given])
        if (raster := as_raster(each)) is not None
    ]
    if not (rasters and len(shapes)):
        return _without_raster(shapes, crs, count)
    outlines = []
    for argument, raster in rasters:
        with naming(argument):
            outlines.append(_outlines(shapes, crs, _grid_of(raster, crs)))
        _check_covered(outlines[-1].missed, name, argument)
    spans = np.array([each.spans.sum() for each in outlines]) + 1e-300
    chosen = outlines[0 if people else int(spans.argmax())]
    least = int(np.ceil(np.sqrt(spans.max() / spans[0]) - 0.05)) if people else 1
    cells, shares = _on_grid(chosen, least, count, name)
    for argument, raster in rasters:
        if not raster.is_plain:  # So far it is only known that they lie in its box.
            inside = find_cells(raster, cells.points, cells.crs)[1]
            off, whole = (np.bincount(cells.owner, cells.areas * k) for k in (~inside, 1))
            _check_covered(off > SLIVER * whole, name, argument)
    if people is None:
        return cells
    with naming("weights"):
        return cells._replace(people=_people(people, cells, shares))


@final
class _Grid(NamedTuple):
    """The rising edges of the columns and of the rows; and whether longitudes wrap around."""

    edges: list[Column]
    crs: str | None
    wraps: bool

    def position(self, points: np.ndarray) -> np.ndarray:
        """In cells from the first corner."""
        pairs = zip(points.T, self.edges, strict=True)
        return np.column_stack([np.interp(x, edges, np.arange(len(edges))) for x, edges in pairs])

    def place(self, positions: np.ndarray) -> np.ndarray:
        pairs = zip(positions.T, self.edges, strict=True)
        return np.column_stack([np.interp(k, np.arange(len(edges)), edges) for k, edges in pairs])


@final
class _Outlines(NamedTuple):
    """The parts of polygons that lie on a grid, in units of its cells.

    Attributes:
        shapes: The whole polygons, in the grid's system.
        turns: The degrees of longitude by which each part was moved to get there.
        spans: How many cells each polygon covers.
        missed: Which polygons reach beyond the grid.
    """

    grid: _Grid
    shapes: np.ndarray
    parts: np.ndarray
    owner: np.ndarray
    turns: np.ndarray
    spans: Column
    missed: np.ndarray


def _grid_of(raster: Raster, crs: str | None) -> _Grid:
    """A curvilinear raster gets a plain grid over its box, with cells a quarter of its own."""
    if raster.is_plain:
        edges = [edges_of(raster, axis)[0] for axis in (0, 1)]
    else:
        centers, areas = _curved_cells(raster)
        side = np.sqrt(np.median(areas)) / 2
        edges = [np.arange(x.min() - 4 * side, x.max() + 5 * side, side) for x in centers.T]
    return _Grid(edges, crs and (raster.crs_beside(crs) or crs), raster.in_degrees)


def _curved_cells(raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """Their centers and their areas, in the raster's own units."""
    x, y = np.moveaxis(centers_of(raster), -1, 0)
    if raster.in_degrees:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    (a, b), (c, d) = np.gradient(x), np.gradient(y)
    return np.stack([x, y], -1), np.abs(a * d - b * c)


def _outlines(shapes: np.ndarray, crs: str | None, grid: _Grid) -> _Outlines:
    shapely = import_extra("shapely", "geo")
    shapes = moved(shapes, crs, grid.crs)
    (west, east), (south, north) = (edges[[0, -1]] for edges in grid.edges)
    east = min(east, west + 360) if grid.wraps else east
    found = []
    for turn in (0, -360, 360) if grid.wraps else (0,):
        clipped = shapely.intersection(shapes, shapely.box(west - turn, south, east - turn, north))
        parts, owner = shapely.get_parts(clipped, return_index=True)
        is_kept = shapely.area(parts) > 0
        parts = shapely.transform(parts[is_kept], lambda points, turn=turn: points + [turn, 0])
        found.append((parts, owner[is_kept], np.full(len(parts), turn)))
    parts, owner, turns = map(np.concatenate, zip(*found, strict=True))
    wholes = np.where(shapely.is_empty(shapes), 1.0, shapely.area(shapes))
    missed = np.bincount(owner, shapely.area(parts), len(shapes)) < (1 - SLIVER) * wholes
    if any(np.ptp(np.diff(edges)) > 0.05 * np.diff(edges).mean() for edges in grid.edges):
        parts = shapely.segmentize(parts, shapely.length(parts) / 256)  # Such cells bend an edge.
    parts = shapely.transform(parts, grid.position)
    spans = np.bincount(owner, shapely.area(parts), len(shapes))
    return _Outlines(grid, shapes, parts, owner, turns, spans, missed)


def _check_covered(missed: np.ndarray, name: str, argument: str) -> None:
    remedy = "Nothing is known of the rest. Check the CRS, pass a larger raster, or `.clip` to it."
    reject_rows(missed, name, f"reaches beyond the raster of `{argument}`", remedy)


def _on_grid(outlines: _Outlines, least: int, count: int, name: str) -> tuple[Cells, Column]:
    """Also the share of a whole cell that each is. `least` is the fewest cuts along its side."""
    shapely = import_extra("shapely", "geo")
    grid, shapes, parts, owner, turns, spans, _ = outlines
    boxes = np.ptp(shapely.bounds(parts).reshape(-1, 2, 2), axis=1).prod(1)
    boxed = np.bincount(owner, boxes, len(shapes))
    wanted = np.sqrt(np.maximum(spans / count, boxed / (_MOST_TRIED * count)).clip(1e-18))
    cuts = least * np.ceil(1 / (least * wanted) - 1e-9)
    check_memory(
        f"`{name}`, over {spans @ cuts**2:,.0f} cells,",
        _FLOATS_PER_CELL * spans @ cuts**2 + (boxed * cuts**2).max(),
        "Coarsen the rasters, or pass fewer polygons at a time.",
    )
    with import_extra("rasterio", "geo").Env():
        found = [_covered(part, cuts[row]) for part, row in zip(parts, owner, strict=True)]
    part = np.repeat(np.arange(len(parts)), [len(shares) for _, shares in found])
    positions = np.vstack([np.zeros((0, 2)), *(each[0] for each in found)])
    shares = np.concatenate([np.zeros(0), *(each[1] for each in found)])
    owner, turns = owner[part], turns[part]
    points = grid.place(positions) - np.outer(turns, [1, 0])
    areas = shares * np.prod(grid.place(positions // 1 + 1) - grid.place(positions // 1), axis=1)
    areas *= shapely.area(shapes)[owner] / np.bincount(owner, areas)[owner]
    sides = np.maximum(np.round(np.sqrt(spans / count) * cuts), 1) / cuts
    squares = (positions // sides[owner, None]).astype(int)

    lone = np.flatnonzero(spans == 0)  # Points.
    points = np.vstack([points, shapely.get_coordinates(shapely.centroid(shapes[lone]))])
    owner = np.r_[owner, lone]
    areas, shares, turns, *squares = (
        np.pad(c, (0, len(lone))) for c in (areas, shares, turns, *squares.T)
    )
    order = np.lexsort((*squares, turns, owner))
    is_new = np.any([np.diff(key[order]) for key in (*squares, turns, owner)], axis=0)
    node = np.r_[0, np.cumsum(is_new)]
    return Cells(points[order], owner[order], areas[order], node, grid.crs), shares[order]


def _covered(part: Any, cuts: float) -> tuple[Float[np.ndarray, "cells 2"], Column]:
    """The centers of the cut cells that a polygon touches; and what it covers, in whole cells."""
    shapely = import_extra("shapely", "geo")
    low, high = cuts * np.reshape(part.bounds, (2, 2))
    low = np.floor(low)
    width, height = np.ceil(high - low).astype(int).clip(1)
    fine = int(np.clip(np.sqrt(_SAMPLES / (width * height)), 1, _MOST_SAMPLES_ACROSS))
    outline = shapely.transform(part, lambda points: fine * (cuts * points - low))
    rasterize = import_extra("rasterio.features", "geo").rasterize
    hits = rasterize([outline], (fine * height, fine * width), dtype="uint8")
    hits = hits.reshape(height, fine, width, fine).sum((1, 3), np.uint16).T
    if not hits.any():
        return shapely.get_coordinates(part.point_on_surface()), np.array([part.area])
    return (low + np.argwhere(hits) + 0.5) / cuts, hits[hits > 0] / (fine * cuts) ** 2


def _people(raster: Raster, cells: Cells, shares: Column) -> Column:
    raster.check_one_date("weights")
    indexes, inside = find_cells(raster, cells.points, cells.crs)
    layers = read_cells(raster, indexes, inside, set())
    if len(layers) != 1:
        raise ValueError(f"`weights` has the layers {list(layers)}. Pass one, such as people.")
    values = np.nan_to_num(as_floats(layers.popitem()[1], "weights"))  # Nodata holds nobody.
    is_bad = np.bincount(cells.owner, (values < 0) | (values > 1e300)) > 0
    cause = "is negative or infinite in a cell of the polygon"
    reject_rows(is_bad, "weights", cause, "Set any fill values to NaN.")
    check_fills(values, "weights")
    if not raster.is_plain:
        shares = cells.areas / _curved_cells(raster)[1][tuple(indexes[dim] for dim in raster.dims)]
    return values * shares


def _without_raster(shapes: np.ndarray, crs: str | None, count: int) -> Cells:
    shapely = import_extra("shapely", "geo")
    pieces = [_squares(shape, count) if shape.area else np.array([shape]) for shape in shapes]
    owner = np.repeat(np.arange(len(pieces)), [len(some) for some in pieces])
    parts = np.concatenate([np.zeros(0, object), *pieces])
    centers = shapely.centroid(parts)
    outside = ~shapely.intersects(parts, centers)
    centers[outside] = shapely.point_on_surface(parts[outside])
    each = np.arange(len(parts))
    return Cells(shapely.get_coordinates(centers), owner, shapely.area(parts), each, crs)


def _squares(shape: Any, count: int) -> np.ndarray:
    """The polygon's intersections with square cells. Each of its parts has a grid of its own."""
    shapely = import_extra("shapely", "geo")
    pieces = []
    for part in shapely.get_parts(shape):
        if not part.area:
            continue
        low, high = np.reshape(part.bounds, (2, 2))
        side = np.sqrt(max(shape.area / count, np.prod(high - low) / (_MOST_TRIED * count)))
        cells = np.clip(np.rint((high - low) / side), 1, count).astype(int)
        x, y = np.meshgrid(*map(np.linspace, low, high, cells + 1))
        boxes = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()
        shapely.prepare(part)
        boxes = boxes[shapely.intersects(part, boxes)]
        edge = ~shapely.contains(part, boxes)
        boxes[edge] = shapely.intersection(boxes[edge], part)
        pieces.append(boxes[shapely.area(boxes) > 1e-9 * min(side**2, part.area)])
    return np.concatenate(pieces)
