"""A raster, predicted a tile at a time, here or on the workers of a Dask scheduler."""

import functools
import hashlib
import numbers
import pickle
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import numpy as np

from .._fits.responses import Responses
from .._inputs.arrays import as_levels
from .._inputs.dates import NUMBERS
from .._inputs.rasters import Raster, as_raster, is_grid_mapping
from .._prediction.base import layers_of
from .._prediction.exports import to_dataset, with_bounds
from .._prediction.outputs import labels_at
from .._prediction.request import Options
from .._runtime.errors import check_memory, import_extra, naming
from .._runtime.progress import progress_bar

_CELLS_AT_ONCE = 2**18  # About 50 MB of work, whatever the size of the caller's chunks.
_PROBES = 32  # Along each side, to see whether the raster is within the data's reach.
_KEPT_FITS = 2  # By each worker.


@final
class Job(NamedTuple):
    levels: np.ndarray
    thresholds: np.ndarray
    target: str
    offset: Any
    trials: Any
    seamless: bool
    realization: Any = None


@final
class Parcel:
    """A fit on its way to the workers. Each process opens it once, however many tiles it gets."""

    _opened: dict[str, Any] = {}
    _lock = threading.Lock()

    def __init__(self, fit: Any) -> None:
        self._content = import_extra("cloudpickle", "geo").dumps(fit)  # Users' classes go with it.
        self.token = hashlib.sha256(self._content).hexdigest()

    def open(self) -> Any:
        with self._lock:
            if self.token not in self._opened:
                self._opened[self.token] = pickle.loads(self._content)
                if len(self._opened) > _KEPT_FITS:
                    del self._opened[next(iter(self._opened))]
            return self._opened[self.token]


def predict_raster(fit: Responses, given: Any, job: Job, progress: bool | None) -> Any:
    schema = fit.first.schema
    if (raster := as_raster(given, schema.axes)) is None:
        raise TypeError(
            f"`raster` is {given!r:.60}, not an xarray object with coordinates along x and y. "
            "Open it with `rioxarray.open_rasterio`, or use `predict`."
        )
    as_levels(job.levels)
    if not raster.is_plain:
        return _predict_curved(fit, raster, job, progress)
    if raster.time is not None and schema.kinds[-1] != NUMBERS:
        return _predict_cube(fit, raster, job, progress)
    if schema.design.columns or _layer_names(job):
        raster.check_one_date("raster")
    xarray = import_extra("xarray", "geo")
    x, y = dims = raster.dims
    if not raster.data.chunksizes:
        size = raster.data.sizes[x] * raster.data.sizes[y]
        request = f"`raster`, of {size:,} cells,"
        floats = _num_maps(fit, job) * max(len(fit.names), 1) + len(schema.design.columns)
        check_memory(
            request, float(size) * floats, "Open it with `chunks=`, which makes this lazy."
        )
    with naming("raster"):
        found, crs = raster.layers(), raster.crs_beside(schema.crs)
    columns = list(schema.design.columns)
    named = _layer_names(job)
    if absent := [name for name in named if name not in found]:
        raise ValueError(
            f"`offset` or `trials` names {absent}, but `raster` has {list(found)}. Name one of "
            "those."
        )
    if raster.serves_alone(list(found), columns, schema.design.by_name, "raster"):
        found = dict(zip(columns, found.values(), strict=True))
    if columns and set(columns) <= set(found):
        found = {name: found[name] for name in columns + named}
    layers = xarray.Dataset(found, {dim: raster.data[dim].variable for dim in dims}).transpose(y, x)
    scalars = {
        k: c.variable
        for k, c in raster.data.coords.items()
        if not c.ndim and not is_grid_mapping(c)
    }
    attributes = {name: layer.attrs for name, layer in found.items()}
    tile = functools.partial(
        _predict_tile, job=job, attributes=attributes, dims=dims, scalars=scalars, crs=crs
    )

    # Mistakes show now, on a few cells, and not later on a worker.
    across, down = (layers[d].values[:: -(-layers.sizes[d] // _PROBES)] for d in (x, y))
    fit.first.locate(_as_raster({}, across, down, dims, scalars, crs), "raster")
    tile(
        fit,
        layers[x].values[:1],
        layers[y].values[:1],
        *np.full((len(layers), 1, 1), np.nan),
        progress=False,
    )

    if any(layer.chunks for layer in layers.values()):
        result = _lazily(tile, fit, layers.unify_chunks(), dims, _num_maps(fit, job))
    else:
        values = [layer.variable for layer in layers.values()]
        result = tile(fit, layers[x].values, layers[y].values, *values, progress=progress)
    ticks = {dim: layers[dim].variable for dim in (y, x)}
    labels = job.levels, job.thresholds, fit.names
    return to_dataset(
        result, ticks, *labels, crs or schema.crs, True, _labels(fit, job), raster.bounds()
    )


def _num_maps(fit: Responses, job: Job) -> int:
    return 2 + (len(_labels(fit, job)) or len(job.levels)) + len(job.thresholds)


def _labels(fit: Responses, job: Job) -> tuple:
    return labels_at(fit.first.posterior, job.target)


def _predict_cube(fit: Responses, raster: Raster, job: Job, progress: bool | None) -> Any:
    """A map for each date."""
    time = raster.time
    maps = [
        predict_raster(fit, raster.data.isel({time: k}), job, progress)
        for k in range(raster.data.sizes[time])
    ]
    cube = import_extra("xarray", "geo").concat(
        maps, raster.data[time].variable, data_vars="all", coords="minimal", compat="override"
    )
    return with_bounds(cube.transpose(..., time, *raster.dims[::-1]), raster.bounds())


def _predict_curved(fit: Responses, raster: Raster, job: Job, progress: bool | None) -> Any:
    """A curvilinear or rotated grid has no ticks to cut tiles along, so it is predicted at once."""
    offset, trials = (_column(given, raster.data) for given in (job.offset, job.trials))
    options = Options(job.target, progress=progress, seamless=job.seamless)
    prediction = fit.read_and_predict(
        raster.data, raster.data, offset, trials, options, "raster", job.realization
    )
    return prediction.to_xarray(job.levels, job.thresholds)


def _layer_names(job: Job) -> list[str]:
    given = (
        v for c in (job.offset, job.trials) for v in (c.values() if isinstance(c, Mapping) else [c])
    )
    names = [value for value in given if value is not None and not isinstance(value, numbers.Real)]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            "`offset` or `trials` is an array. Add it to `raster` as a layer, and pass its name."
        )
    return names


def _lazily(tile: Any, fit: Any, layers: Any, dims: tuple[str, str], count: int) -> Any:
    dask = import_extra("dask", "geo")
    array = import_extra("dask.array", "geo")
    chunks = dict(layers.chunksizes)
    parcel = Parcel(fit)
    inputs = [dask.delayed(parcel, name=f"nnngp-fit-{parcel.token}", traverse=False), None]
    for dim, letter in zip(dims, "xy", strict=True):
        inputs += [array.from_array(layers[dim].values, (chunks[dim],)), letter]
    for layer in layers.chunk(chunks).values():
        inputs += [layer.data, "yx"]
    sizes = {"l": count, "r": max(len(fit.names), 1)}
    return array.blockwise(
        tile, "lryx", *inputs, new_axes=sizes, meta=np.zeros((0,) * 4), token="nnngp"
    )


def _as_raster(
    layers: dict,
    x: np.ndarray,
    y: np.ndarray,
    dims: tuple[str, str],
    scalars: dict,
    crs: str | None,
) -> Any:
    variables = {name: (dims[::-1], *layer) for name, layer in layers.items()}
    raster = import_extra("xarray", "geo").Dataset(variables, {dims[0]: x, dims[1]: y} | scalars)
    if crs is None:
        return raster
    import_extra("rioxarray", "geo")
    return raster.rio.write_crs(crs)


def _predict_tile(
    fit: Any,
    x: np.ndarray,
    y: np.ndarray,
    *values: Any,
    job: Job,
    attributes: dict[str, dict],
    dims: tuple[str, str],
    scalars: dict,
    crs: str | None,
    progress: bool | None = False,
) -> np.ndarray:
    fit = fit.open() if isinstance(fit, Parcel) else fit
    height = max(_CELLS_AT_ONCE // len(x), 1)
    shape = _num_maps(fit, job), max(len(fit.names), 1)
    result = np.empty((*shape, len(y), len(x)))
    with progress_bar("Raster", progress, len(y)) as bar:
        for start in range(0, len(y), height):
            rows = slice(start, start + height)
            layers = {
                name: (np.asarray(layer[rows]), attrs)
                for (name, attrs), layer in zip(attributes.items(), values, strict=True)
            }
            band = _as_raster(layers, x, y[rows], dims, scalars, crs)
            columns = (_column(given, band) for given in (job.offset, job.trials))
            prediction = fit.read_and_predict(
                band,
                band,
                *columns,
                Options(job.target, progress=False, seamless=job.seamless),
                None,
                job.realization,
            )
            result[:, :, rows] = layers_of(prediction, job.levels, job.thresholds).reshape(
                *shape, -1, len(x)
            )
            bar.update(len(y[rows]))
    return result


def _column(given: Any, band: Any) -> Any:
    if isinstance(given, Mapping):
        return {response: _column(value, band) for response, value in given.items()}
    return band[given] if isinstance(given, str) else given
