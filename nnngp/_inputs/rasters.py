"""Where the cells of an xarray raster lie, and which of them holds a point."""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from .._runtime.errors import DataWarning, warn
from .axes import east_and_north, is_longitude, is_north_first
from .dates import DATES, ZONED
from .layers import decoded_layers
from .points import crs_text, is_geographic, reproject

_AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))
_GRID_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_ROUNDING = 1e-8  # In days: under a millisecond.


@final
class Raster(NamedTuple):
    """An xarray object that is known to be a map.

    Attributes:
        dims: Its two horizontal dimensions, the eastward one first.
        axes: The coordinates that place a cell. They are `dims` unless the grid is curvilinear or
            rotated; then each is an array over both dimensions.
        crs: Its reference system, as WKT.
    """

    data: Any
    dims: tuple[str, str]
    axes: tuple[str, str]
    crs: str | None

    @property
    def is_plain(self) -> bool:
        return self.axes == self.dims

    @property
    def in_degrees(self) -> bool:
        if self.crs is not None:
            return is_geographic(self.crs)
        units = str(self.data[self.axes[0]].attrs.get("units", ""))
        return units.lower().startswith(("degrees_e", "degree_e")) or is_longitude(self.axes[0])

    @property
    def time(self) -> str | None:
        """Its dimension of dates, if it is a cube."""
        dated = (
            d for d in self.data.dims if d in self.data.coords and self.data[d].dtype.kind == "M"
        )
        return next(dated, None)

    def crs_beside(self, other: str | None) -> str | None:
        """Its system, when it meets sites in `other`. Bare degrees are then taken as WGS 84."""
        if self.crs is not None or other is None:
            return self.crs
        if self.in_degrees:
            return other if is_geographic(other) else "EPSG:4326"
        if lost := getattr(self.data, "attrs", {}).get("grid_mapping"):
            warn(
                f"The raster names {lost!r} as its grid mapping, but has lost it, so it is taken "
                "to be in the CRS of the sites. Pass the whole dataset, or open it with "
                '`decode_coords="all"`.',
                DataWarning,
            )
        return None

    def serves_alone(self, layers: Sequence[str], wanted: Sequence[str], by_name: bool) -> bool:
        """Whether its only layer serves as a fit's only covariate, whatever the two are called."""
        if len(layers) != 1 or len(wanted) != 1 or layers[0] == wanted[0]:
            return False
        if layers[0].startswith("band_"):  # A file of one band seldom carries a name at all.
            return True
        if hasattr(self.data, "data_vars"):  # A dataset's variables are matched by name.
            return False
        if (
            by_name
            and not wanted[0].startswith("band_")
            and layers[0].casefold() != wanted[0].casefold()
        ):
            warn(
                f"The raster's layer {layers[0]!r} is taken for the covariate {wanted[0]!r}. If "
                f"it is that, say so with `.rename({wanted[0]!r})`; if not, pass the right raster.",
                DataWarning,
            )
        return True

    def layers(self, *further: str) -> dict[str, Any]:
        """Each over the horizontal dimensions, and over those of `further` that it has."""
        return decoded_layers(self.data, [*self.dims, *further], self.dims)


def as_raster(value: Any, axes: Sequence[str] | None = None) -> Raster | None:
    """`None` for anything but a raster. `axes` are the names of a fit's coordinates."""
    if not (hasattr(value, "dims") and hasattr(value, "indexes")):
        return None
    if hasattr(value, "data_vars"):  # `open_dataset` leaves the grid mapping among the variables.
        mappings = [name for name, v in value.data_vars.items() if is_grid_mapping(v)]
        value = value.set_coords(mappings)
    dims = _labelled_dims(value, axes)
    if dims is not None and not all(_counts_cells(value[dim].values) for dim in dims):
        return Raster(value, dims, dims, _crs(value))
    value = _with_rotation(value)
    planes = (
        [str(name) for name, v in value.variables.items() if v.ndim == 2]
        if hasattr(value, "data_vars")
        else [str(name) for name, v in value.coords.items() if v.ndim == 2]
    )
    if (curved := east_and_north(planes)) is not None:
        value = value.set_coords(list(curved)) if hasattr(value, "data_vars") else value
        down, across = value[curved[0]].dims
        # A grid mapping describes the grid's own axes, not the degrees given beside them.
        crs = _crs(value)
        crs = None if is_longitude(curved[0]) and not is_geographic(crs) else crs
        return Raster(value, (across, down), curved, crs)
    return None if dims is None else Raster(value, dims, dims, _crs(value))


def is_grid_mapping(variable: Any) -> bool:
    return bool(_GRID_MAPPING & set(variable.attrs))


def flatten(layer: Any, grid: Any) -> np.ndarray:
    """One value for each cell of `grid`, in the order of its rows."""
    return layer.variable.set_dims(dict(grid.sizes)).transpose(*grid.dims).values.ravel()


def has_data(layers: dict[str, Any], grid: Any) -> Bool[np.ndarray, " cells"]:
    """A cell is nodata if every layer is."""
    found = [flatten(layer.notnull(), grid) for layer in layers.values()]
    return np.any(found, axis=0) if found else np.ones(grid.size, bool)


def find_cells(
    raster: Raster, points: Float[np.ndarray, "rows 2"], crs: str | None, days: np.ndarray | None
) -> tuple[dict[str, np.ndarray], Bool[np.ndarray, " rows"]]:
    """Each point's index along each dimension, and whether the raster holds the point at all."""
    points = reproject(points, crs, raster.crs_beside(crs))
    cells, inside = (
        _on_plain_grid(raster, points) if raster.is_plain else _on_curved_grid(raster, points)
    )
    if days is not None and raster.time is not None:
        cells[raster.time], dated = _in_time(_steps(raster), days)
        inside &= dated
    return cells, inside


def _on_plain_grid(raster: Raster, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    cells = {}
    inside = np.ones(len(points), bool)
    for axis, (dim, size) in enumerate(zip(raster.dims, cell_sizes(raster), strict=True)):
        ticks = raster.data[dim].values.astype(float)
        values = points[:, axis]
        if axis == 0 and raster.in_degrees:
            ticks = np.unwrap(ticks, period=360)
            west = ticks.min() - size / 2
            values = (values - west) % 360 + west
        inside &= (ticks.min() - size / 2 <= values) & (values <= ticks.max() + size / 2)
        cells[dim] = _nearest_tick(ticks, values)
    return cells, inside


def _on_curved_grid(raster: Raster, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The nearest center. A point lies outside if that is farther than half the cell's diagonal."""

    def place(xy: np.ndarray) -> np.ndarray:
        if not raster.in_degrees:
            return xy
        lon, lat = np.radians(np.moveaxis(xy, -1, 0))
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    planes = [raster.data[name].transpose(*raster.dims).values for name in raster.axes]
    centers = place(np.stack(planes, -1).astype(float))
    steps = [np.gradient(centers, axis=k) for k in (0, 1) if centers.shape[k] > 1]
    reach = np.sqrt(sum((step**2).sum(-1) for step in steps)).ravel() / 2
    located = np.isfinite(points).all(1)
    tree = KDTree(centers.reshape(-1, centers.shape[-1]))
    distance, cell = tree.query(place(np.where(located[:, None], points, 0.0)))
    indexes = np.unravel_index(cell, centers.shape[:2])
    return dict(zip(raster.dims, indexes, strict=True)), located & (distance <= 1.001 * reach[cell])


def _in_time(
    steps: Float[np.ndarray, "steps 2"], days: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step that holds each date, and whether any does."""
    order = np.argsort(steps[:, 0])
    days = days + _ROUNDING
    cell = order[np.maximum(np.searchsorted(steps[order, 0], days, "right") - 1, 0)]
    return cell, (steps[cell, 0] <= days) & (days < steps[cell, 1])


def _steps(raster: Raster) -> Float[np.ndarray, "steps 2"]:
    """The day on which each step of a cube begins, and that on which it ends.

    Its bounds say so, if it has any. Otherwise a stamp stands for the hour, day, month or year of
    the calendar that holds it. In a step of another length, midnight is the start, and any other
    time the middle.
    """
    time = raster.data[raster.time]
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    if name in getattr(raster.data, "variables", ()):
        return np.sort(_days(raster.data[name].transpose(raster.time, ...).values), axis=1)
    stamps = np.asarray(time.values, "M8[us]")
    ticks = _days(stamps)
    step = float(np.median(np.diff(np.sort(ticks)))) if len(ticks) > 1 else 1.0
    unit = "M" if 28 <= step <= 31 else "Y" if 365 <= step <= 366 else None
    if unit and len(np.unique(periods := stamps.astype(f"M8[{unit}]"))) == len(stamps):
        return _days(np.column_stack([periods, periods + np.array(1, f"m8[{unit}]")]))
    if 0 < step <= 1 + _ROUNDING and np.isclose(1 / step, round(1 / step)):
        step = 1 / round(1 / step)
        starts = np.floor((ticks + _ROUNDING) / step) * step
    else:
        starts = ticks - step / 2 * (ticks % 1 > 0).any()
    return np.column_stack([starts, starts + (step if step < 28 else 1.04 * step)])


def _days(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def warn_of_zones(kinds: Sequence[str], dates: Any) -> None:
    """`kinds` are those of the sites' axes, and `dates` is a raster's coordinate."""
    is_zoned = getattr(dates.dtype, "tz", None) is not None
    if (DATES if is_zoned else ZONED) in kinds:
        warn(
            f"The raster has {ZONED if is_zoned else DATES}, unlike the sites, so dates without a "
            "zone are taken to be in UTC. To say so, or to match local days, drop the zone: "
            '`.dt.tz_convert("UTC").dt.tz_localize(None)`, or `.dt.tz_localize(None)`.',
            DataWarning,
        )


def _nearest_tick(ticks: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.argsort(ticks)
    return order[np.searchsorted((ticks[order][1:] + ticks[order][:-1]) / 2, values)]


def cell_sizes(raster: Raster) -> list[float]:
    """A raster of one row has no step between rows. Its transform, or else its columns, tell."""
    ticks = [raster.data[dim].values.astype(float) for dim in raster.dims]
    if raster.in_degrees:
        ticks[0] = np.unwrap(ticks[0], period=360)
    sizes = [float(np.abs(np.diff(each)).max(initial=0.0)) for each in ticks]
    transform = _geotransform(raster.data)
    stated = [max(sizes)] * 2 if transform is None else np.abs(transform[[1, 5]])
    return [size or fallback for size, fallback in zip(sizes, stated, strict=True)]


def _labelled_dims(value: Any, axes: Sequence[str] | None) -> tuple[str, str] | None:
    labelled = {str(dim) for dim in value.dims if dim in value.coords}
    if axes is not None and len(axes) > 1 and set(axes[:2]) <= labelled:
        return (axes[1], axes[0]) if is_north_first(axes) else (axes[0], axes[1])
    lower = {dim.lower(): dim for dim in labelled}
    marked = {value[dim].attrs.get("axis"): dim for dim in labelled}
    for names, pairs in ((lower, _AXIS_NAMES), (marked, [("X", "Y")])):
        for x, y in pairs:
            if x in names and y in names:
                return names[x], names[y]
    return None


def _counts_cells(ticks: np.ndarray) -> bool:
    return (
        ticks.dtype.kind in "iuf" and ticks[0] in (0, 0.5, 1) and bool((np.diff(ticks) == 1).all())
    )


def _geotransform(value: Any) -> np.ndarray | None:
    """GDAL's six numbers, which rioxarray keeps on the grid mapping."""
    found = [c.attrs["GeoTransform"] for c in value.coords.values() if "GeoTransform" in c.attrs]
    return np.array(found[0].split(), float) if found else None


def _with_rotation(value: Any) -> Any:
    """A rotated GeoTIFF, with the place of each cell as coordinates."""
    transform = _geotransform(value)
    is_rotated = transform is not None and transform[[2, 4]].any()
    if not is_rotated or "xc" in value.coords or not {"x", "y"} <= set(value.dims):
        return value
    assert transform is not None
    row, column = np.indices((value.sizes["y"], value.sizes["x"])) + 0.5
    x, y = (start + across * column + down * row for start, across, down in transform.reshape(2, 3))
    return value.assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))


def _crs(value: Any) -> str | None:
    with contextlib.suppress(ImportError):  # Without it, a raster can carry no system.
        importlib.import_module("rioxarray")
        return crs_text(value.rio.crs)
    return None
