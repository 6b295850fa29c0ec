"""A raster's values as named layers, decoded by the CF conventions and by GDAL's."""

import importlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .labels import Classes
from .steps import calendar_of

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_FLAGS = ("flag_values", "flag_meanings")


def decoded_layers(raster: Any, dims: Sequence[str], plane: Sequence[str]) -> dict[str, Any]:
    """An array over `dims` for each variable or band, with NaN for nodata. It stays lazy.

    Args:
        plane: The two of `dims` that a variable must have to be a layer.
    """
    variables = raster.data_vars if hasattr(raster, "data_vars") else {raster.name: raster}
    layers: dict[str, Any] = {}
    for name, variable in variables.items():
        if not set(plane) <= set(variable.dims):
            continue
        for title, band in _bands(variable, name, dims):
            unique = title if title not in layers else f"{title}_{len(layers) + 1}"
            layers[unique] = _decode(band, unique)
    return layers


def as_column(layer: Any, values: np.ndarray, name: str) -> np.ndarray | Classes:
    """Some of a layer's values. They are classes if its `flag_values` say so."""
    if "flag_values" not in layer.attrs:
        return values
    codes = _numbers(layer.attrs["flag_values"]).tolist()
    if len(others := np.setdiff1d(values[~np.isnan(values)], codes)):
        raise ValueError(
            f"The layer {name!r} has `flag_values`, and so holds classes, but also {others[0]:g}. "
            "If it holds measurements, give it a `valid_range`; if not, set such values to NaN."
        )
    meanings = str(layer.attrs.get("flag_meanings", "")).split()
    names = dict(zip(codes, meanings, strict=True)) if len(meanings) == len(codes) else {}
    return Classes(values.astype(float), names)


def _bands(variable: Any, name: Any, dims: Sequence[str]) -> list[tuple[str, Any]]:
    others = [dim for dim in variable.dims if dim not in dims]
    long = [dim for dim in others if variable.sizes[dim] > 1]
    if len(long) > 1:
        raise ValueError(
            f"The raster has the dimensions {long} beside {list(dims)}. Select one entry of each "
            "but its bands, with `.sel`."
        )
    for axis in (variable[dim] for dim in long):
        if calendar_of(axis) or " since " in str(axis.attrs.get("units")):
            raise ValueError(
                f"The raster's {axis.name!r} holds numbers, or days that no real year has. Convert "
                'it with `xarray.decode_cf`, or `.convert_calendar("standard", align_on="year")`.'
            )
    variable = variable.isel({dim: 0 for dim in others if dim not in long})
    bands = (
        [variable.isel({long[0]: k}) for k in range(variable.sizes[long[0]])]
        if long
        else [variable]
    )
    dim = long[0] if long else "band"
    labels = np.ravel(variable[dim].values).tolist() if long or dim in variable.coords else [1]

    def by_band(attribute: str) -> list[Any]:
        """GDAL lists a value for each band of the file, even after some are selected."""
        listed = np.ravel(np.array(variable.attrs.get(attribute, []), object)).tolist()
        if all(isinstance(label, int) and 1 <= label <= len(listed) for label in labels):
            return [listed[label - 1] for label in labels]
        return listed if len(listed) == len(labels) else [None] * len(labels)

    found = []
    for band, label, title, scale, offset in zip(
        bands, labels, by_band("long_name"), by_band("scales"), by_band("offsets"), strict=True
    ):
        own = {"scale_factor": scale, "add_offset": offset}
        band = band.assign_attrs({key: value for key, value in own.items() if value is not None})
        if not long:
            title = name if name not in (None, "band_data") else title or name or "band_1"
        elif not title:
            title = label if isinstance(label, str) else f"{name or 'band'}_{label}"
        found.append((str(title), band))
    return found


def _decode(layer: Any, name: str) -> Any:
    xarray = importlib.import_module("xarray")
    attrs = layer.attrs
    packing = {key: attrs[key] for key in _PACKING if attrs.get(key) is not None}
    if attrs.get("nodata") is not None:
        packing.setdefault("missing_value", attrs["nodata"])
    if (packing.get("scale_factor", 1), packing.get("add_offset", 0)) == (1, 0):
        packing = {key: packing[key] for key in packing if key not in _PACKING[:2]}
    else:  # In single precision, as files often give them, the result would lose digits.
        _check_packed(layer, name)
        packing |= {key: np.float64(packing[key]) for key in _PACKING[:2] if key in packing}
    if layer.dtype.kind not in "iuf":
        return xarray.DataArray(layer.variable)
    stored = xarray.Variable(layer.dims, layer.data, packing)
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        values = xarray.decode_cf(xarray.Dataset({"values": stored}))["values"]
    unpacking = layer.encoding | packing
    scale, offset = float(unpacking.get("scale_factor", 1)), float(unpacking.get("add_offset", 0))
    low, high = _valid_range(attrs, scale, offset)
    if np.isfinite([low, high]).any():
        values = values.where((low <= values) & (values <= high))
    flags = {key: attrs[key] for key in _FLAGS if key in attrs}
    codes = scale * _numbers(flags.get("flag_values", [])) + offset
    # Beside measurements, flags say why a value is missing.
    if len(codes) and ((scale, offset) != (1, 0) or ((codes < low) | (codes > high)).all()):
        flags = {}
        for code in codes:
            values = values.where(abs(values - code) > abs(scale) / 2)
    return xarray.DataArray(values.data, dims=values.dims, attrs=flags)


def _check_packed(layer: Any, name: str) -> None:
    """Arithmetic keeps a layer's attributes, so a scale factor may already have been applied."""
    if layer.dtype.kind == "f" and not {"dtype", "rasterio_dtype"} & set(layer.encoding):
        sample = layer[tuple(slice(None, None, 1 + size // 64) for size in layer.shape)].values
        if (sample % 1 > 0).any():
            raise ValueError(
                f"The layer {name!r} has a `scale_factor` or an `add_offset`, but holds fractions, "
                "so it may be unpacked already. If so, delete those attributes; if not, apply them "
                "with `xarray.decode_cf`."
            )


def _valid_range(attrs: dict[str, Any], scale: float, offset: float) -> tuple[float, float]:
    """In the units of the decoded values. xarray leaves these attributes to its callers."""
    sides = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    ends = _numbers(attrs.get("valid_range", sides))
    # The conventions give the range in packed units. One that is not whole cannot be.
    if len(ends) != 2 or (ends[np.isfinite(ends)] % 1 > 0).any():
        return (ends[0], ends[1]) if len(ends) == 2 else (-np.inf, np.inf)
    slack = 0.0 if (scale, offset) == (1, 0) else 0.5  # So that rounding loses no end value.
    low, high = sorted((ends + [-slack, slack]) * scale + offset)
    return low, high


def _numbers(attribute: Any) -> np.ndarray:
    """A GeoTIFF holds a list of numbers as text."""
    if isinstance(attribute, str):
        attribute = attribute.strip("[]{}()").replace(",", " ").split()
    return np.ravel(np.array(attribute, float))
