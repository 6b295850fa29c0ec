"""Whatever was given as coordinates, as numbers, with what is needed to give results back."""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Bool, Float

from . import rasters
from .arrays import as_floats, as_vector, index_of, named_columns, reject_rows, select_columns
from .dates import NUMBERS, as_days
from .points import crs_text, geometry_of, is_geometry, read_points


@final
@dataclasses.dataclass(frozen=True)
class Sites:
    """Sites as the caller gave them.

    Attributes:
        axes: The names of the columns, if they had any.
        kinds: For each axis, whether it held numbers or dates.
        crs: Their reference system, as WKT.
        index: That of a pandas object.
        pairing: The index that other arguments must follow: that one, or else the covariates'.
        grid: For a raster, an empty array with its dimensions and coordinates.
        has_data: For a raster, which cells are not nodata.
    """

    coords: Float[np.ndarray, "rows axes"]
    axes: tuple[str, ...] | None
    kinds: tuple[str, ...]
    crs: str | None = None
    index: Any = None
    pairing: Any = None
    grid: Any = None
    has_data: Bool[np.ndarray, " rows"] | None = None

    def column(self, given: Any) -> Any:
        """A raster of one layer at these sites. Anything else passes as it is."""
        found = self.covariates(given)
        return given if found is given or len(found) != 1 else next(iter(found.values()))

    def covariates(self, given: Any, wanted: Sequence[str] | None = None) -> Any:
        """A raster's layers at these sites, as columns. Anything else passes as it is."""
        dims = rasters.spatial_dims(given, self.axes)
        if dims is None:
            return given
        own = self.grid
        same = own is not None and rasters.raster_crs(given) in (None, self.crs)
        same = same and all(d in own.dims and np.array_equal(own[d], given[d]) for d in dims)
        further = [d for d in given.dims if same and d not in dims and d in own.dims]
        layers = rasters.as_layers(given, [*dims, *further])
        if wanted and set(wanted) <= set(layers.data_vars):
            layers = layers[list(wanted)]
        if same:
            columns = {k: rasters.flatten(v, own) for k, v in layers.data_vars.items()}
        else:
            columns = rasters.values_at(layers, dims, self.coords, self.crs)
        # A file of one band seldom carries the name that the fit knows it by.
        lone = wanted is not None and len(wanted) == len(columns) == 1
        lone = lone and (not hasattr(given, "data_vars") or next(iter(columns)).startswith("band_"))
        return dict(zip(wanted, columns.values(), strict=True)) if wanted and lone else columns


def read_sites(
    given: Any, name: str, axes: Sequence[str] | None = None, kinds: Sequence[str] | None = None
) -> Sites:
    """`axes` and `kinds` are those of the fit, if there is one. Frames are matched by name."""
    dimension = None if kinds is None else len(kinds)
    if (dims := rasters.spatial_dims(given, axes)) is not None:
        sites = _from_raster(given, name, dims, axes, kinds)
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
            raise TypeError(
                f"`{name}` has {found} on axis {axis}, but the fit had {expected}. Pass the same."
            )
    reject_rows(np.isinf(sites.coords).any(1), name, "is infinite", "Correct or drop these rows.")
    return dataclasses.replace(sites, index=index_of(given))


def complete_coordinates(
    given: Any, name: str, axes: Sequence[str] | None = None, kinds: Sequence[str] | None = None
) -> Sites:
    sites = read_sites(given, name, axes, kinds)
    reject_rows(np.isnan(sites.coords).any(1), name, "is missing", "Fill in or drop these rows.")
    return sites


def _has_columns(given: Any, axes: Sequence[str] | None) -> bool:
    return axes is not None and set(axes) <= set(map(str, getattr(given, "columns", ())))


def _bad_shape(name: str, shape: tuple[int, ...], dimension: int | None) -> ValueError:
    return ValueError(
        f"`{name}` has shape {shape}. Pass a row for each site and a column for each "
        f"axis, shape (sites, {dimension or 'axes'})."
    )


def _from_array(given: Any, name: str, dimension: int | None) -> Sites:
    if (times := as_days(given, name)) is not None and np.shape(given)[1:] in ((), (1,)):
        return Sites(times[0][:, None], None, (times[1],))
    array = as_floats(given, name)
    if array.ndim == 1:
        array = array.reshape(-1, dimension if dimension and not array.size else 1)
    if array.ndim != 2 or array.shape[1] == 0:
        raise _bad_shape(name, array.shape, dimension)
    return Sites(array, None, (NUMBERS,) * array.shape[1])


def _from_columns(columns: Sequence[Any], axes: tuple[str, ...] | None, name: str) -> Sites:
    values, kinds = zip(*(as_days(c, name) or (c, NUMBERS) for c in columns), strict=True)
    return Sites(np.column_stack([as_vector(v, name, len(values[0])) for v in values]), axes, kinds)


def _from_points(given: Any, geometry: Any, name: str, kinds: Sequence[str] | None) -> Sites:
    """Heights count if they vary. A frame of only a geometry and dates is in space and time."""
    points = read_points(geometry, name)
    others = [c for c in (named_columns(given, name) or {}).values() if not is_geometry(c)]
    if kinds is None:
        dated, count = (
            len(others) == 1,
            3 if np.ptp(points[:, 2] if len(points) else [0]) > 0 else 2,
        )
    else:
        dated = kinds[-1] != NUMBERS
        count = 3 if len(kinds) - dated == 3 and not np.isnan(points[:, 2]).all() else 2
    times = [c for c in others if dated and as_days(c, name) is not None]
    sites = _from_columns([*points.T[:count], *times], None, name)
    return dataclasses.replace(sites, crs=crs_text(geometry.crs))


def _from_raster(
    raster: Any,
    name: str,
    dims: tuple[str, str],
    axes: Sequence[str] | None,
    kinds: Sequence[str] | None,
) -> Sites:
    """Further axes of the fit are the raster's coordinates of the same name, or its dates."""
    names = list(dims)
    if kinds is None or kinds[-1] != NUMBERS:
        dated = [str(k) for k, c in raster.coords.items() if c.dtype.kind == "M" and c.ndim < 2]
        names += [k for k in dated if kinds is not None or k in raster.dims][:1]
    if axes is not None and all(axis in raster.coords for axis in axes[2:]):
        names = [*dims, *axes[2:]]
    order = [name for name in names[::-1] if name in raster.dims]
    empty = np.broadcast_to(np.nan, [raster.sizes[dim] for dim in order])
    grid = importlib.import_module("xarray").DataArray(
        empty, {dim: raster[dim].variable for dim in order}, order
    )
    sites = _from_columns([rasters.flatten(raster[k], grid) for k in names], tuple(names), name)
    if kinds is not None and len(kinds) == len(names):  # xarray holds every date in UTC, unmarked.
        found = (b if NUMBERS not in (a, b) else a for a, b in zip(sites.kinds, kinds, strict=True))
        sites = dataclasses.replace(sites, kinds=tuple(found))
    present = rasters.has_data(rasters.as_layers(raster, order[::-1]), grid)
    return dataclasses.replace(sites, crs=rasters.raster_crs(raster), grid=grid, has_data=present)
