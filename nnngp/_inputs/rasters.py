"""Telling a raster from other xarray objects, and what its metadata say of its axes."""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import numpy as np

from .._runtime.errors import import_extra
from .axes import east_and_north, is_longitude, is_north_first
from .layers import decoded_layers
from .points import check_kilometres, crs_text, is_geographic, is_true_degrees
from .steps import with_standard_dates

_AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))
_GRID_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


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
        return next((str(dim) for dim in self.data.dims if self.data[dim].dtype.kind == "M"), None)

    def bounds(self) -> dict[str, Any]:
        """By dimension, the two ends of each cell, where the raster holds them (CF 7.1)."""
        data = self.data
        names = {dim: (data[dim].encoding | data[dim].attrs).get("bounds") for dim in data.dims}
        held = getattr(data, "variables", ())
        return {dim: data[name].transpose(dim, ...) for dim, name in names.items() if name in held}

    def crs_beside(self, other: str | None) -> str | None:
        """Its system, when it meets sites in `other`. Bare degrees are then taken as WGS 84."""
        if self.crs is None and other is not None and self.in_degrees:
            return other if is_true_degrees(other) else "EPSG:4326"
        for each in getattr(self.data, "data_vars", {"": self.data}).values():
            if (
                other
                and not self.crs
                and (lost := (each.encoding | each.attrs).get("grid_mapping"))
            ):
                raise ValueError(
                    f"The raster names {lost!r} as its grid mapping, but has lost it, so its CRS "
                    'is unknown. Open it with `decode_coords="all"`, or call `.rio.write_crs`.'
                )
        if self.crs is not None and self.data[self.axes[0]].attrs.get("units") == "km":
            check_kilometres(self.crs, self.axes)
        return self.crs

    def check_one_date(self, name: str) -> None:
        if self.time is not None and (count := self.data.sizes[self.time]) > 1:
            raise ValueError(
                f"`{name}` has {count} dates, but the sites have none. Give `coords` a column of "
                "dates, or select one with `.sel`. For a covariate from each date, number them "
                f"with `.assign_coords({self.time}=range({count}))`."
            )

    def serves_alone(
        self, layers: Sequence[str], wanted: Sequence[str], by_name: bool, name: str
    ) -> bool:
        """Whether its only layer serves as a fit's only covariate, as one without a name does."""
        if len(layers) != 1 or len(wanted) != 1 or layers[0] == wanted[0]:
            return False
        if layers[0].startswith("band_"):  # A file of one band seldom carries a name at all.
            return True
        if hasattr(self.data, "data_vars"):  # A dataset's variables are matched by name.
            return False
        if by_name and not wanted[0].startswith("band_") and layers[0].lower() != wanted[0].lower():
            raise ValueError(
                f"`{name}` is named {layers[0]!r}, but the fit's covariate is {wanted[0]!r}. Pass "
                f"the right raster, or say that this is it with `.rename({wanted[0]!r})`."
            )
        return True

    def layers(self, *further: str) -> dict[str, Any]:
        """Each over the horizontal dimensions, and over those of `further` that it has."""
        return decoded_layers(self.data, [*self.dims, *further], self.dims)


def as_raster(value: Any, axes: Sequence[str] | None = None) -> Raster | None:
    """`None` for anything but a raster. `axes` are the names of a fit's coordinates."""
    if not (hasattr(value, "dims") and hasattr(value, "indexes")) or len(value.dims) < 2:
        return None
    is_dataset = hasattr(value, "data_vars")
    if is_dataset:  # `open_dataset` leaves the grid mapping among the variables.
        value = value.set_coords([k for k, v in value.data_vars.items() if is_grid_mapping(v)])
    value = with_standard_dates(value)
    dims = _named_dims(value, axes)
    # Ticks that only count the cells give way to the cells' true places.
    if dims is None or all(_counts_cells(value[dim].values) for dim in dims):
        value = _with_rotation(value)
        variables = value.variables if is_dataset else value.coords
        planes = [str(name) for name, variable in variables.items() if variable.ndim == 2]
        curved = east_and_north(planes)
        if dims is None and curved is None:
            dims, curved = _marked(value, list(value.dims)), _marked(value, planes)
        if curved is not None:
            value = value.set_coords(list(curved)) if is_dataset else value
            down, across = value[curved[0]].dims
            raster = Raster(value, (across, down), curved, None)
            # A grid mapping describes the grid's own axes, not the degrees given beside them.
            is_own = not raster.in_degrees or is_true_degrees(_crs(value))
            return raster._replace(crs=_crs(value)) if is_own else raster
    return None if dims is None else Raster(value, dims, dims, _crs(value))


def is_grid_mapping(variable: Any) -> bool:
    return bool(_GRID_MAPPING & set(variable.attrs))


def flatten(layer: Any, grid: Any) -> np.ndarray:
    """One value for each cell of `grid`, in the order of its rows."""
    return layer.variable.set_dims(dict(grid.sizes)).transpose(*grid.dims).values.ravel()


def geotransform(value: Any) -> np.ndarray | None:
    """GDAL's six numbers, which rioxarray keeps on the grid mapping."""
    found = [c.attrs["GeoTransform"] for c in value.coords.values() if "GeoTransform" in c.attrs]
    return np.array(found[0].split(), float) if found else None


def _named_dims(value: Any, axes: Sequence[str] | None) -> tuple[str, str] | None:
    labelled = {str(dim) for dim in value.dims if dim in value.coords}
    if axes is not None and len(axes) > 1 and set(axes[:2]) <= labelled:
        return (axes[1], axes[0]) if is_north_first(axes) else (axes[0], axes[1])
    lower = {dim.lower(): dim for dim in labelled}
    return next(((lower[x], lower[y]) for x, y in _AXIS_NAMES if {x, y} <= set(lower)), None)


def _marked(value: Any, names: list[str]) -> tuple[str, str] | None:
    """Those of the names whose attributes say that they point east and north (CF 4)."""
    if sum(bool(value[name].attrs) for name in names) < 2:
        return None
    import_extra("cf_xarray", "xarray")
    roles = value.cf.axes | value.cf.coordinates
    for pair in (("longitude", "latitude"), ("X", "Y")):
        east, north = ([name for name in roles.get(role, ()) if name in names] for role in pair)
        if east and north:
            return east[0], north[0]
    return None


def _counts_cells(ticks: np.ndarray) -> bool:
    return ticks.dtype.kind in "iuf" and ticks[0] in (0, 0.5, 1) and all(np.diff(ticks) == 1)


def _with_rotation(value: Any) -> Any:
    """A rotated GeoTIFF, with the place of each cell as coordinates."""
    transform = geotransform(value)
    if transform is None or not transform[[2, 4]].any() or "xc" in value.coords:
        return value
    row, column = np.indices((value.sizes["y"], value.sizes["x"])) + 0.5
    x, y = (start + across * column + down * row for start, across, down in transform.reshape(2, 3))
    return value.assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))


def _crs(value: Any) -> str | None:
    with contextlib.suppress(ImportError):  # Without it, a raster can carry no system.
        importlib.import_module("rioxarray")
        return crs_text(value.rio.crs)
    return None
