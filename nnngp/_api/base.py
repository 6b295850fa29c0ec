"""What fits of one response and of several share: prediction, maps, areas and saving."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from .._inputs.arrays import check_indexes, index_of, named_columns
from .._inputs.sites import Sites
from .._inputs.table import Rows
from .._parts.spaces import LonLat
from .._prediction.areas import Areas
from .._prediction.chain import JointPrediction
from .._prediction.prediction import Prediction
from .._prediction.stream import Options
from .._runtime.archive import PathLike
from .._runtime.devices import Placement
from .._runtime.errors import check_choice, check_count
from .._runtime.precision import double_precision
from .._storage.trees import save_tree
from . import polygons as blocks
from . import tiles

if TYPE_CHECKING:
    from .results import Fit

Predicted = TypeVar("Predicted", Prediction, JointPrediction)


class AbstractFit(abc.ABC, Generic[Predicted]):
    _responses: Sequence[str] = ()

    @property
    @abc.abstractmethod
    def _links(self) -> dict[str, "Fit"]:
        """The fit of each response, in the order in which they depend on one another."""

    @abc.abstractmethod
    def _predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> Any: ...

    @abc.abstractmethod
    def _tree(self) -> Any:
        """What is saved."""

    def predict(
        self,
        new_coords: Any,
        new_covariates: Any = None,
        *,
        target: str = "response",
        offset: Any = None,
        trials: Any = None,
        num_components: int = 64,
        devices: Sequence[Any] | None = None,
        progress: bool | None = None,
    ) -> Predicted:
        """The predictive distribution at any sites, the same on every call.

        It is a `Prediction`, or for several responses a `JointPrediction`.

        Args:
            new_coords: Shape `(sites, axes)`, points with a CRS, or a raster. Frames are matched
                by column name.
            new_covariates: The covariates that the fit used, matched likewise, or a raster of them.
            target: `"response"` for a new observation, `"signal"` for `Xβ + offset + w`, or
                `"latent"` for the field `w` alone, which needs no covariates. A warp is undone for
                the first two.
            offset: Needed if the fit had one.
            trials: Needed if the fit had them.
            num_components: How many posterior draws each site's distribution mixes.
            devices: JAX devices to share the work, such as `jax.devices()`.
            progress: Whether to show progress bars; by default, only on a terminal.
        """
        count = check_count("num_components", num_components, 2)
        options = Options(target, count, Placement(devices), progress)
        return self._read_and_predict(
            new_coords, new_covariates, offset, trials, options, "new_coords"
        )

    def predict_raster(
        self,
        raster: Any,
        *,
        quantiles: Sequence[float] = (0.025, 0.975),
        exceed: Sequence[float] = (),
        target: str = "response",
        offset: Any = None,
        trials: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """What `predict(raster, raster).to_xarray()` gives, a tile at a time.

        On a chunked raster it is lazy, and runs on any Dask scheduler.

        Args:
            raster: An xarray dataset or array, whose layers hold any covariates.
            quantiles: The levels of the `quantiles` layers.
            exceed: The thresholds of the `exceedance` layers.
            target: As for `predict`.
            offset: One number, or the name of a layer.
            trials: Likewise.
            progress: As for `predict`. A lazy result leaves it to Dask.
        """
        job = tiles.Job(np.ravel(quantiles), np.ravel(exceed), target, offset, trials)
        return tiles.predict_raster(self, raster, job, progress)

    @double_precision
    def predict_areas(
        self,
        polygons: Any,
        covariates: Any = None,
        *,
        key: Any,
        statistic: str = "mean",
        of: Callable | None = None,
        target: str | None = None,
        offset: Any = None,
        trials: Any = None,
        num_points: int = 256,
        num_draws: int = 256,
        progress: bool | None = None,
    ) -> Areas:
        """Block kriging for any model: joint draws at points that stand for the parts of polygons.

        Args:
            polygons: A `GeoSeries` or `GeoDataFrame`, whose index gives the labels.
            covariates: A raster, if the fit had covariates. Its nodata is left out.
            key: A JAX random key.
            statistic: `"mean"`, or `"sum"` for the integral over the polygon: in the squared unit
                of the fit's CRS, or in km² on the sphere.
            of: As for `Prediction.aggregate`.
            target: By default `"signal"`, since noise averages out; but `"response"` under a warp,
                a likelihood that is not additive, or `of`, where the noise moves the mean.
            offset: One number, or a raster.
            trials: Likewise.
            num_points: About how many stand for each polygon, whatever its size.
            num_draws: As for `Prediction.aggregate`.
            progress: As for `predict`.
        """
        first, models = self._first, [link.model for link in self._links.values()]
        if target is None:
            linear = all(m.warp is None and m.likelihood.is_additive for m in models)
            target = "signal" if linear and of is None else "response"
        spherical = isinstance(first.model.space, LonLat)
        parts = blocks.discretize(
            polygons, first._schema, spherical, check_count("num_points", num_points)
        )
        options = Options(target, progress=progress)
        prediction = self._read_and_predict(
            parts.points, covariates, offset, trials, options, "polygons"
        )
        return prediction._areas(
            parts.labels, parts.area, key, parts.weights, statistic, of, num_draws, progress
        )

    def save(self, path: PathLike) -> None:
        """Write one file, atomically. It holds the training sites and the field's values."""
        save_tree(path, self._tree())

    @property
    def _first(self) -> "Fit":
        return next(iter(self._links.values()))

    @double_precision
    def _read_and_predict(
        self,
        coords: Any,
        covariates: Any,
        offset: Any,
        trials: Any,
        options: Options,
        name: str | None,
    ) -> Any:
        """`name` is the argument to blame if the sites are out of reach; `None` does not check."""
        check_choice("target", options.target, ("response", "signal", "latent"))
        columns: dict[str, Any] = (
            {} if options.target == "latent" else {"new_covariates": covariates, "offset": offset}
        )
        check_indexes(new_coords=coords, **columns, trials=trials)
        sites, points = self._first._locate(coords, name)
        pairing = next(
            (i for i in map(index_of, (coords, *columns.values())) if i is not None), None
        )
        sites, rows = dataclasses.replace(sites, pairing=pairing), {}
        for response, link in self._links.items():
            shift = for_response(offset, "offset", response, self._responses)
            count = for_response(trials, "trials", response, self._responses)
            rows[response] = link._read(sites, points, covariates, shift, count, options.target)
        return self._predict(sites, rows, options)


def for_response(given: Any, name: str, response: str, responses: Sequence[str]) -> Any:
    """With several responses, a frame or a dictionary holds an entry for each that needs one."""
    if not responses or (columns := named_columns(given, name)) is None:
        return given
    if unknown := [label for label in columns if label not in responses]:
        raise ValueError(
            f"`{name}` has entries for {unknown}. Name only responses: {list(responses)}."
        )
    return columns.get(response)
