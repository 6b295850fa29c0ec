"""Whatever was given as coordinates, as numbers, with what is needed to give results back."""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import DataWarning, check_memory, naming, warn
from . import rasters
from .arrays import as_floats, as_vector, index_of, named_columns, reject_rows, select_columns
from .axes import default_names, east_and_north, is_latitude, is_longitude, is_north_first
from .dates import DATES, NUMBERS, ZONED, as_days
from .layers import as_column
from .lookup import find_cells, read_cells
from .points import crs_text, geometry_of, is_geographic, is_geometry, read_points
from .steps import find_steps

_FLOATS_PER_CELL = 12.0  # Its coordinates, its row and its moments.


@final
@dataclasses.dataclass(frozen=True)
class Locations:
    """Sites as the caller gave them.

    Attributes:
        axes: The names of the columns, if they had any.
        kinds: For each axis, whether it held numbers or dates.
        crs: Their reference system, as WKT.
        index: That of a pandas object.
        pairing: The index that other arguments must follow: that one, or else the covariates'.
        grid: For a raster, an empty array with its dimensions and coordinates.
        bounds: For a raster, as `Raster.bounds` gives them.
        has_data: For a raster, which cells are not nodata.
        map_names: For points and rasters, which always begin with x, a name for each axis.
    """

    coords: Float[np.ndarray, "rows axes"]
    axes: tuple[str, ...] | None
    kinds: tuple[str, ...]
    crs: str | None = None
    index: Any = None
    pairing: Any = None
    grid: Any = None
    has_data: Bool[np.ndarray, " rows"] | None = None
    map_names: tuple[str, ...] | None = None
    bounds: dict[str, Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """What trends and kernels call the axes."""
        return self.map_names or self.axes or default_names(self.kinds, mapped=False)

    @property
    def is_north_first(self) -> bool:
        return self.map_names is None and is_north_first(self.axes)

    def is_on_sphere(self) -> bool:
        """Whether the first two axes are plainly a longitude and a latitude, in either order."""
        if self.crs:
            return is_geographic(self.crs)
        names = (self.axes or ())[:2]
        if not (any(map(is_longitude, names)) and any(map(is_latitude, names))):
            return False
        limits = [90 if is_latitude(name) else 360 for name in names]
        return len(names) == 2 and not (np.abs(self.coords[:, :2]) > limits).any()

    def plane(self) -> Float[np.ndarray, "rows 2"]:
        """The first two axes, with x first as a GIS has it."""
        return self.coords[:, 1::-1] if self.is_north_first else self.coords[:, :2]

    def column(self, given: Any, name: str) -> Any:
        """A raster of one layer at these sites. Anything else passes as it is."""
        if (raster := rasters.as_raster(given, self.axes)) is None:
            return given
        columns = self.sample(raster, name)[0]
        if len(columns) != 1:
            raise ValueError(f"`{name}` has the layers {list(columns)[:10]}. Pass one of them.")
        return next(iter(columns.values()))

    def sample(
        self, raster: rasters.Raster, name: str, wanted: Sequence[str] = ()
    ) -> tuple[dict[str, Any], Bool[np.ndarray, " rows"]]:
        """A raster's layers at these sites, and which sites it covers. The others get NaN."""
        if set(self.kinds) == {NUMBERS}:
            raster.check_one_date(name)
        with naming(name):
            return self._sample(raster, wanted)

    def _sample(
        self, raster: rasters.Raster, wanted: Sequence[str]
    ) -> tuple[dict[str, Any], np.ndarray]:
        grid, time = self.grid, raster.time
        dated = [axis for axis, kind in enumerate(self.kinds) if kind != NUMBERS]
        shared = [*raster.axes, *([time] if time and dated else [])]
        is_own = grid is not None and raster.crs in (None, self.crs)
        if is_own and all(
            k in grid.coords and np.array_equal(grid[k], raster.data[k]) for k in shared
        ):
            layers = raster.layers(*grid.dims)
            names = wanted if wanted and set(wanted) <= set(layers) else layers
            flat = {k: as_column(layers[k], rasters.flatten(layers[k], grid), k) for k in names}
            return flat, np.ones(len(self.coords), bool)
        cells, inside = find_cells(raster, self.plane(), self.crs)
        if time and dated:
            bounds, days = raster.bounds().get(time), self.coords[:, dated[0]]
            cells[time], is_held = find_steps(raster.data[time], bounds, days, self.kinds)
            inside &= is_held
        return read_cells(raster, cells, inside, set(wanted)), inside


def read_locations(
    given: Any, name: str, axes: Sequence[str] | None = None, kinds: Sequence[str] | None = None
) -> Locations:
    """`axes` and `kinds` are those of the fit, if there is one. Frames are matched by name."""
    if isinstance(given, Locations):
        return given
    dimension = None if kinds is None else len(kinds)
    if (raster := rasters.as_raster(given, axes)) is not None:
        with naming(name):
            sites = _from_raster(raster, name, axes, kinds)
    elif hasattr(given, "data_vars"):
        sites = _from_stations(given, name, axes)
    elif (geometry := geometry_of(given)) is not None and not _has_columns(given, axes):
        sites = _from_points(given, geometry, name, kinds)
    elif (columns := named_columns(given, name)) and not any(map(is_geometry, columns.values())):
        names = tuple(columns if axes is None else axes)
        sites = _from_columns(select_columns(columns, names, name), names, name)
    elif columns and axes is not None:
        sites = _from_columns(select_columns(columns, axes, name), tuple(axes), name)
    else:
        sites = _from_array(given, name, dimension)
    if dimension not in (None, sites.coords.shape[1]):
        raise _bad_shape(name, sites.coords.shape, dimension)
    for axis, (found, expected) in enumerate(zip(sites.kinds, kinds or (), strict=False)):
        if found != expected and len(sites.coords):
            raise ValueError(
                f"`{name}` has {found} on axis {axis}, but the fit had {expected}. Pass the same."
            )
    reject_rows(np.isinf(sites.coords).any(1), name, "is infinite", "Correct or drop these rows.")
    return dataclasses.replace(sites, index=index_of(given))


def complete_coordinates(
    given: Any, name: str, axes: Sequence[str] | None = None, kinds: Sequence[str] | None = None
) -> Locations:
    sites = read_locations(given, name, axes, kinds)
    reject_rows(np.isnan(sites.coords).any(1), name, "is missing", "Fill in or drop these rows.")
    return sites


def _has_columns(given: Any, axes: Sequence[str] | None) -> bool:
    return axes is not None and set(axes) <= set(map(str, getattr(given, "columns", ())))


def _bad_shape(name: str, shape: tuple[int, ...], dimension: int | None) -> ValueError:
    return ValueError(
        f"`{name}` has shape {shape}. Pass a row for each site and a column for each "
        f"axis, shape (sites, {dimension or 'axes'})."
    )


def _from_array(given: Any, name: str, dimension: int | None) -> Locations:
    if (times := as_days(given, name)) is not None and np.shape(given)[1:] in ((), (1,)):
        return Locations(times[0][:, None], None, (times[1],))
    array = as_floats(given, name)
    if array.ndim == 1:
        array = array.reshape(-1, dimension if dimension and not array.size else 1)
    if array.ndim != 2 or array.shape[1] == 0:
        raise _bad_shape(name, array.shape, dimension)
    return Locations(array, None, (NUMBERS,) * array.shape[1])


def _from_columns(columns: Sequence[Any], axes: tuple[str, ...] | None, name: str) -> Locations:
    values, kinds = zip(*(as_days(c, name) or (c, NUMBERS) for c in columns), strict=True)
    return Locations(
        np.column_stack([as_vector(v, name, len(values[0])) for v in values]), axes, kinds
    )


def _from_points(given: Any, geometry: Any, name: str, kinds: Sequence[str] | None) -> Locations:
    """Heights count if they vary. A frame of only a geometry and dates is in space and time."""
    points = read_points(geometry, name)
    others = {k: c for k, c in (named_columns(given, name) or {}).items() if not is_geometry(c)}
    if kinds is None:
        dated = len(others) == 1
        count = 3 if np.ptp(points[:, 2] if len(points) else [0]) > 0 else 2
    else:
        dated = kinds[-1] != NUMBERS
        count = 3 if len(kinds) - dated == 3 and not np.isnan(points[:, 2]).all() else 2
    times = {k: c for k, c in others.items() if dated and as_days(c, name) is not None}
    sites = _from_columns([*points.T[:count], *times.values()], None, name)
    return dataclasses.replace(
        sites, crs=crs_text(geometry.crs), map_names=(*"xyz"[:count], *times)
    )


def _from_stations(dataset: Any, name: str, axes: Sequence[str] | None) -> Locations:
    """A dataset that is no raster is placed by its coordinates, never by its measurements."""
    if axes is None:
        measured = [str(label) for label in dataset.data_vars]
        dated = [
            str(label) for label, c in dataset.coords.items() if c.dtype.kind == "M" and c.ndim
        ]
        plane: tuple[str, ...] | None = east_and_north(map(str, dataset.coords))
        if plane is None and east_and_north(measured) and len(measured) <= 3:
            # It holds only the axes, as a frame would.
            plane = tuple(measured)
            dated = []
        axes = plane and (*plane, *dated[:1])
    if not axes or not all(a in dataset and dataset[a].dims == dataset[axes[0]].dims for a in axes):
        raise TypeError(
            f"`{name}` is an xarray dataset, but neither a raster nor a list of sites with "
            f"coordinates such as x and y along one dimension. Pass `{name}.to_dataframe()"
            ".reset_index()`, cut down to the columns that place a row."
        )
    return _from_columns([dataset[axis].values for axis in axes], tuple(axes), name)


def _from_raster(
    raster: rasters.Raster, name: str, axes: Sequence[str] | None, kinds: Sequence[str] | None
) -> Locations:
    """Further axes of the fit are the raster's coordinates of the same name, or its dates."""
    data = raster.data
    further = []
    if kinds is None or kinds[-1] != NUMBERS:
        dated = [str(k) for k, c in data.coords.items() if c.dtype.kind == "M" and c.ndim < 2]
        further = [k for k in dated if kinds is not None or k in data.dims][:1]
    if axes is not None and all(axis in data.coords for axis in axes[2:]):
        further = list(axes[2:])
    names = (*raster.axes, *further)
    order = [dim for dim in (*further[::-1], *raster.dims[::-1]) if dim in data.dims]
    ticks = {k: data[k].variable for k in (*order, *raster.axes) if k in data.coords}
    empty = np.broadcast_to(np.nan, [data.sizes[dim] for dim in order])
    remedy = "Pass a part of it, or give `predict_raster` one that is in chunks."
    check_memory(f"`{name}`, of {empty.size:,} cells,", _FLOATS_PER_CELL * empty.size, remedy)
    grid = importlib.import_module("xarray").DataArray(empty, ticks, order)
    sites = _from_columns([rasters.flatten(data[k], grid) for k in names], names, name)
    if kinds is not None and len(kinds) == len(names):
        if ZONED in kinds and DATES in sites.kinds:
            warn(f"`{name}` has {DATES}, unlike the fit. As in CF, they are in UTC.", DataWarning)
        read = (b if NUMBERS not in (a, b) else a for a, b in zip(sites.kinds, kinds, strict=True))
        sites = dataclasses.replace(sites, kinds=tuple(read))
    # A cell is nodata if every layer is.
    found = [rasters.flatten(layer.notnull(), grid) for layer in raster.layers(*order).values()]
    present = np.any(found, axis=0) if found else np.ones(grid.size, bool)
    return dataclasses.replace(
        sites, crs=raster.crs, grid=grid, has_data=present, map_names=names, bounds=raster.bounds()
    )
