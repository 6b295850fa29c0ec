"""Results by site as a frame, as points, or on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._geometry import grids
from .._inputs.axes import default_names
from .._inputs.dates import NUMBERS, ZONED, as_dates
from .._inputs.labels import as_meanings, as_text
from .._inputs.locations import Locations
from .._runtime.errors import import_extra

_LEAST_FILL = 0.05  # Scattered points would fill less of their grid.
_LEAST_GEOREFERENCED_FILL = 0.001  # Such a grid must also be regular, and may follow a river.


def axis_names(sites: Locations) -> list[str]:
    return list(sites.axes or default_names(sites.kinds, sites.crs is not None))


def free_name(name: str, taken: Sequence[Any]) -> str:
    """Our name, with underscores until it is none of the caller's."""
    return free_name(f"{name}_", taken) if name in taken else name


def to_frame(sites: Locations, columns: dict[str, np.ndarray]) -> Any:
    pandas = import_extra("pandas", "pandas")
    names = axis_names(sites)
    table = {}
    for name, kind, values in zip(names, sites.kinds, sites.coords.T, strict=True):
        zone = "UTC" if kind == ZONED else None
        table[name] = values if kind == NUMBERS else pandas.DatetimeIndex(as_dates(values), tz=zone)
    table |= {free_name(name, names): values for name, values in columns.items()}
    return pandas.DataFrame(table, index=sites.index)


def to_geodataframe(sites: Locations, columns: dict[str, np.ndarray]) -> Any:
    geopandas = import_extra("geopandas", "geo")
    names = axis_names(sites)
    if sites.kinds[:2] != (NUMBERS, NUMBERS):
        raise ValueError("`new_coords` does not begin with two spatial axes. Use `to_frame`.")
    spatial = 3 if sites.axes is None and sites.kinds[2:3] == (NUMBERS,) and sites.crs else 2
    points = geopandas.points_from_xy(*sites.plane().T, *sites.coords.T[2:spatial], crs=sites.crs)
    return geopandas.GeoDataFrame(
        to_frame(sites, columns).drop(columns=names[:spatial]), geometry=points
    )


def on_grid(sites: Locations) -> tuple[dict[str, Any], Any]:
    """The grid's ticks, last axis first, and a function that lays values by site out on it."""
    if sites.grid is not None:
        ticks = {dim: sites.grid[dim].variable for dim in sites.grid.dims}
        # The places of a curvilinear grid's cells go along.
        ticks |= {name: axis.variable for name, axis in sites.grid.coords.items() if axis.ndim > 1}
        return ticks, lambda values: values.reshape(*values.shape[:-1], *sites.grid.shape)
    located = ~np.isnan(sites.coords).any(1)
    mapped = sites.crs is not None
    found = grids.locate(
        sites.coords[located], _LEAST_GEOREFERENCED_FILL if mapped else _LEAST_FILL
    )
    even = found is not None and all(map(grids.is_regular, found[0][:2]))
    if found is None or (mapped and not even and sites.axes is None):
        raise ValueError(
            "`new_coords` are not distinct points of a rectangular grid, evenly spaced if it has a "
            "CRS. Predict on a raster or at the points of a `numpy.meshgrid`, or use `to_frame`."
        )
    axes, cells = found
    if mapped and even:
        axes[:2] = [np.linspace(axis[0], axis[-1], len(axis)) for axis in axes[:2]]
    dated = [
        axis if k == NUMBERS else as_dates(axis) for axis, k in zip(axes, sites.kinds, strict=True)
    ]
    order = list(range(len(axes)))[::-1]
    if sites.is_north_first and mapped:  # A raster's last dimension is x.
        order[-2:] = 0, 1
    ticks = {axis_names(sites)[k]: dated[k] for k in order}
    layout = [axes[k] for k in order], tuple(cells[k] for k in order)
    return ticks, lambda values: grids.spread(values[..., located], *layout)


def to_dataset(
    layers: Any,
    ticks: dict[str, Any],
    levels: np.ndarray,
    thresholds: np.ndarray,
    responses: Sequence[str],
    crs: str | None,
    north_up: bool,
    classes: Sequence[Any],
    bounds: dict[str, Any],
) -> Any:
    """`layers` holds what `layers_of` gives, by response, on the grid."""
    dims = [name for name, values in ticks.items() if np.ndim(values) == 1]
    coords = dict(ticks)
    if responses:
        dims.insert(0, free_name("response", list(ticks)))
        coords[dims[0]] = list(responses)
    else:
        layers = layers[:, 0]
    variables: dict[str, tuple] = {"mean": (dims, layers[0]), "std": (dims, layers[1])}
    if len(classes):
        levels = np.zeros(0)
        coords[band := free_name("class", list(ticks))] = np.array(classes)
        meanings = " ".join(as_meanings([as_text(label) for label in classes]))
        flags = {"flag_values": np.arange(float(len(classes))), "flag_meanings": meanings}
        variables = {
            "probabilities": ([band, *dims], layers[2 : 2 + len(classes)]),
            "mode": (dims, layers[0], flags),
            "entropy": (dims, layers[1]),
        }
    for name, dim, labels, first in (
        ("quantiles", "level", levels, 2),
        ("exceedance", "threshold", thresholds, len(layers) - len(thresholds)),
    ):
        if len(labels):
            coords[dim := free_name(dim, list(ticks))] = labels
            variables[name] = [dim, *dims], layers[first : first + len(labels)]
    named = {free_name(name, list(ticks)): variable for name, variable in variables.items()}
    dataset = import_extra("xarray", "xarray").Dataset(named, coords)
    if north_up:
        y, x = dims[-2:]
        backward = [
            dim
            for dim, sign in ((x, 1), (y, -1))
            if sign * (dataset[dim][-1] - dataset[dim][0]) < 0
        ]
        dataset = dataset.isel(dict.fromkeys(backward, slice(None, None, -1)))
    return with_bounds(dataset if crs is None else _with_crs(dataset, dims[-2:], crs), bounds)


def with_bounds(dataset: Any, bounds: dict[str, Any]) -> Any:
    """An axis keeps the bounds of its cells, or else stops naming them (CF 7.1)."""
    dataset = dataset.copy()
    for dim in dataset.indexes:
        name = dataset[dim].attrs.pop("bounds", dataset[dim].encoding.pop("bounds", None))
        if dim in bounds:
            own = bounds[dim].reset_coords(drop=True).sel({dim: dataset[dim].values})
            ends = np.sort(own.values)[
                :, :: 1 if dataset.indexes[dim].is_monotonic_increasing else -1
            ]
            dataset = dataset.assign_coords({name: (own.dims, ends)})
        if name in dataset.coords:
            dataset[dim].encoding["bounds"] = name
    return dataset


def _with_crs(dataset: Any, dims: list[str], crs: str) -> Any:
    import_extra("rioxarray", "geo")
    y, x = dims
    is_plain = all(axis.ndim < 2 for axis in dataset.coords.values())
    dataset = dataset.rio.set_spatial_dims(x, y).rio.write_crs(crs)
    if {"xc", "yc"} <= set(dataset.coords):  # As rioxarray names the cells of a rotated GeoTIFF.
        dataset = _with_rotation(dataset, y, x)
    elif is_plain and not any("standard_name" in dataset[dim].attrs for dim in dims):
        dataset = dataset.rio.write_coordinate_system()
    for layer in dataset.data_vars.values():
        layer.attrs["_FillValue"] = np.nan
    return dataset


def _with_rotation(dataset: Any, y: str, x: str) -> Any:
    """With the transform that gives its cells, if one does. The file's own is stale after a cut."""
    row, column = np.indices((dataset.sizes[y], dataset.sizes[x])).reshape(2, -1) + 0.5
    cells = np.column_stack([column, row, np.ones(len(row))])
    places = np.column_stack([dataset[k].transpose(y, x).values.ravel() for k in ("xc", "yc")])
    found, _, rank, _ = np.linalg.lstsq(cells, places - places[0])
    if rank < 3 or np.abs(cells @ found + places[0] - places).max() > 0.01 * abs(found[:2]).max():
        return dataset
    found[2] += places[0]
    return dataset.rio.write_transform(import_extra("rasterio", "geo").Affine(*found.T.ravel()))
