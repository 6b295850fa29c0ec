"""xarray rasters as sites and as covariates."""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .points import crs_text, is_geographic, reproject

_AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


def spatial_dims(value: Any, axes: Sequence[str] | None = None) -> tuple[str, str] | None:
    """The names of a raster's x and y dimensions; `None` for anything but a raster."""
    if not (hasattr(value, "dims") and hasattr(value, "indexes")):
        return None
    labelled = {str(dim) for dim in value.dims if dim in value.coords}
    lower = {dim.lower(): dim for dim in labelled}
    marked = {value[dim].attrs.get("axis"): dim for dim in labelled}
    if axes is not None and len(axes) > 1 and set(axes[:2]) <= labelled:
        return axes[0], axes[1]
    for names, pairs in ((lower, _AXIS_NAMES), (marked, [("X", "Y")])):
        for x, y in pairs:
            if x in names and y in names:
                return names[x], names[y]
    return None


def raster_crs(raster: Any) -> str | None:
    with contextlib.suppress(ImportError):  # Without it, a raster can carry no system.
        importlib.import_module("rioxarray")
        return crs_text(raster.rio.crs)
    return None


def as_layers(raster: Any, dims: Sequence[str]) -> Any:
    """A dataset with a variable for each layer or band, and NaN for nodata. It stays lazy."""
    named = raster.data_vars if hasattr(raster, "data_vars") else {raster.name: raster}
    layers = {}
    for name, layer in named.items():
        if not set(dims[:2]) <= set(layer.dims):
            continue
        for attribute in ("_FillValue", "missing_value", "nodata"):
            if (fill := layer.attrs.get(attribute)) is not None and fill == fill:
                layer = layer.where(layer != fill)
        others = [dim for dim in layer.dims if dim not in dims]
        long = [dim for dim in others if layer.sizes[dim] > 1]
        if len(long) > 1:
            raise ValueError(
                f"A raster has the dimensions {long} beside {list(dims)}. Select one entry of each "
                "but its bands, with `.sel`."
            )
        layer = layer.isel({dim: 0 for dim in others if dim not in long}, drop=True)
        titles = np.ravel(layer.attrs.get("long_name", [])).tolist()
        if not long:
            layers[str(name or (titles[0] if len(titles) == 1 else "band_1"))] = layer
            continue
        bands = layer[long[0]].values
        if len(titles) != len(bands):
            titles = [b if isinstance(b, str) else f"{name or 'band'}_{b}" for b in bands]
        layers |= {str(t): layer.isel({long[0]: k}, drop=True) for k, t in enumerate(titles)}
    dataset = importlib.import_module("xarray").Dataset(layers, {d: raster[d] for d in dims})
    return dataset if (crs := raster_crs(raster)) is None else dataset.rio.write_crs(crs)


def flatten(layer: Any, grid: Any) -> np.ndarray:
    """One value for each cell of `grid`, in the order of its rows."""
    return layer.variable.set_dims(dict(grid.sizes)).transpose(*grid.dims).values.ravel()


def has_data(layers: Any, grid: Any) -> Bool[np.ndarray, " cells"]:
    """A cell is nodata if every layer is."""
    found = [flatten(layer.notnull(), grid) for layer in layers.data_vars.values()]
    return np.any(found, axis=0) if found else np.ones(grid.size, bool)


def values_at(
    layers: Any, dims: Sequence[str], coords: Float[np.ndarray, "rows axes"], crs: str | None
) -> dict[str, np.ndarray]:
    """Each layer in the cell that holds each point, and NaN outside the raster."""
    xarray, own = importlib.import_module("xarray"), raster_crs(layers)
    coords, cells, inside = reproject(coords, crs, own), {}, np.ones(len(coords), bool)
    for axis, dim in enumerate(dims):
        ticks, values = layers[dim].values.astype(float), coords[:, axis]
        half = np.abs(np.diff(ticks)).max(initial=0.0) / 2
        if axis == 0 and is_geographic(own):
            values = (values - ticks.min() + half) % 360 + ticks.min() - half
        inside &= (ticks.min() - half <= values) & (values <= ticks.max() + half)
        order = np.argsort(ticks)
        cell = order[np.searchsorted((ticks[order][1:] + ticks[order][:-1]) / 2, values)]
        cells[dim] = xarray.Variable("site", cell)
    picked = layers.isel(cells)
    return {
        name: np.where(inside, layer.values, np.nan) for name, layer in picked.data_vars.items()
    }
