"""What fits of one response and of several share: prediction, maps, areas and saving."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from .._fits.areas import predict_pieces, target_of_areas
from .._fits.responses import Responses
from .._inputs.arrays import check_indexes, repeated
from .._polygons.pieces import check_whole, discretize, fill_blocks
from .._prediction.areas import Areas
from .._prediction.base import draw_areas, internals_of
from .._prediction.joint import JointPrediction
from .._prediction.prediction import Prediction
from .._prediction.request import Options
from .._runtime.aliases import (
    Coordinates,
    Covariates,
    Dataset,
    Devices,
    Key,
    Labelled,
    Numbers,
    Polygons,
    Raster,
    Values,
)
from .._runtime.archive import PathLike
from .._runtime.devices import Placement
from .._runtime.errors import check_count, check_instance
from .._runtime.precision import double_precision
from .._storage.trees import save_tree
from . import tiles

Predicted = TypeVar("Predicted", Prediction, JointPrediction)


class AbstractFit(Generic[Predicted]):
    def __init__(self, responses: Responses) -> None:
        self._responses = responses

    def predict(
        self,
        new_coords: Coordinates,
        new_covariates: Covariates | None = None,
        *,
        target: str = "response",
        offset: Values | None = None,
        trials: Values | None = None,
        num_components: int = 64,
        devices: Devices | None = None,
        progress: bool | None = None,
        seamless: bool = False,
        realization: Labelled | None = None,
    ) -> Predicted:
        """The predictive distribution at any sites, the same on every call.

        It is a `Prediction`; for classes a `ClassPrediction`; or for several responses a
        `JointPrediction`.

        Args:
            new_coords: Shape `(sites, axes)`, points with a CRS, or a raster. Frames are matched
                by column name.
            new_covariates: The covariates that the fit used, matched likewise, or a raster of them.
            target: `"response"` for a new observation. `"mean"` for its mean given the field: a
                prevalence, a rate, or an amount without its noise. `"signal"` for
                `trend + offset + w`; a warp is undone, which gives the response's median given the
                field, but a link is not. `"latent"` for the field `w`, which needs no covariates.
            offset: Needed if the fit had one.
            trials: Needed for the response if the fit had them. The mean is that of one trial.
            num_components: How many posterior draws each site's distribution mixes.
            devices: JAX devices to share the work, such as `jax.devices()`.
            progress: Whether to show progress bars; by default, only on a terminal.
            seamless: Fade each neighbor out before another takes its place, so that the map has no
                jumps at all. It takes some ten times as long.
            realization: Needed if the fit had several: one label, or one for each site. A new label
                gets the prior.

        Example:
            >>> prediction = fit.predict(new_coords)
            >>> low, high = prediction.interval(0.9)
        """
        count = check_count("num_components", num_components, 2)
        options = Options(
            target,
            count,
            Placement(devices),
            progress,
            check_instance("seamless", seamless, bool, "True"),
        )
        return self._responses.read_and_predict(
            new_coords, new_covariates, offset, trials, options, "new_coords", realization
        )

    def predict_raster(
        self,
        raster: Raster,
        *,
        quantiles: Sequence[float] = (0.025, 0.975),
        exceed: Sequence[float] = (),
        target: str = "response",
        offset: float | str | Mapping[str, float | str] | None = None,
        trials: float | str | Mapping[str, float | str] | None = None,
        progress: bool | None = None,
        seamless: bool = False,
        realization: str | float | None = None,
    ) -> Dataset:
        """What `predict(raster, raster).to_xarray()` gives, a tile at a time.

        On a chunked raster it is lazy, and runs on any Dask scheduler.

        Args:
            raster: An xarray dataset or array, whose layers hold any covariates. For a fit in
                space and time it has one date, or is a cube of dates.
            quantiles: The levels of the `quantiles` layers.
            exceed: The thresholds of the `exceedance` layers.
            target: As for `predict`.
            offset: One number, or the name of a layer.
            trials: Likewise.
            progress: As for `predict`. A lazy result leaves it to Dask.
            seamless: As for `predict`.
            realization: One label.

        Example:
            >>> import xarray as xr
            >>> raster = xr.DataArray(np.zeros((2, 3)), {"y": [0.7, 0.3], "x": [0.2, 0.5, 0.8]})
            >>> fit.predict_raster(raster)["mean"].shape
            (2, 3)
        """
        job = tiles.Job(
            np.ravel(quantiles), np.ravel(exceed), target, offset, trials, seamless, realization
        )
        return tiles.predict_raster(self._responses, raster, job, progress)

    @double_precision
    def predict_areas(
        self,
        polygons: Polygons,
        covariates: Raster | None = None,
        *,
        key: Key,
        statistic: str = "mean",
        of: Callable | None = None,
        target: str | None = None,
        offset: Values | None = None,
        trials: Values | None = None,
        num_points: int = 256,
        num_draws: int = 256,
        progress: bool | None = None,
        weights: Raster | None = None,
        realization: str | float | None = None,
    ) -> Areas:
        """Block kriging for any model: joint draws at points that stand for the parts of polygons.

        Args:
            polygons: A `GeoSeries` or `GeoDataFrame`, whose index gives the labels. For a fit in
                space and time, it has a column of dates.
            covariates: A raster, if the fit had covariates. Every cell counts by the share that the
                polygon covers. A mean skips nodata.
            key: A JAX random key.
            statistic: `"mean"`, or `"sum"` for the integral over the polygon: in the squared unit
                of the fit's CRS, or in km² on the sphere. Where a projection distorts areas, as Web
                Mercator does, both weigh by the area on the ground.
            of: As for `Prediction.aggregate`.
            target: By default `"mean"`, since noise averages out over an area; but `"response"`
                with `of`, and for a model whose maps pass through the samples.
            offset: One number, or a raster.
            trials: Likewise.
            num_points: About how many carry the field in each polygon, whatever its size.
            num_draws: As for `Prediction.aggregate`.
            progress: As for `predict`.
            weights: A raster of what each cell holds, such as its people. The mean is then
                weighted by it, and the sum is `Σ weights × value` over the cells.
            realization: One label.

        Example:
            >>> import geopandas, shapely
            >>> plots = geopandas.GeoSeries({"north": shapely.box(0, 0.5, 1, 1)})
            >>> table = fit.predict_areas(plots, key=key, num_points=64).to_frame()
        """
        responses = self._responses
        first = responses.first
        spherical = first.posterior.model.space.is_spherical
        count = check_count("num_points", num_points)
        layers = covariates, offset, trials
        pieces = discretize(polygons, first.schema, spherical, count, layers, weights)
        options = Options(target or target_of_areas(responses, of is not None), progress=progress)
        found = responses.read(
            pieces.points, *layers, options.target, "polygons", realization, pieces.nodes
        )
        prediction, pieces = predict_pieces(responses, *found, pieces, of is not None, options)
        if statistic == "sum":
            check_whole(pieces, internals_of(prediction).predicted)
        settings = statistic, of, num_draws, progress
        return draw_areas(prediction, pieces.index, pieces.area, key, pieces.weights, *settings)

    @double_precision
    def predict_blocks(
        self,
        centers: Coordinates,
        size: Numbers,
        covariates: Covariates | None = None,
        *,
        key: Key,
        statistic: str = "mean",
        of: Callable | None = None,
        target: str | None = None,
        offset: Values | None = None,
        trials: Values | None = None,
        num_points: int = 64,
        num_draws: int = 256,
        progress: bool | None = None,
        realization: str | float | None = None,
    ) -> Areas:
        """`predict_areas` for boxes along the axes, in any number of dimensions.

        Args:
            centers: As `new_coords` for `predict`. A frame's index gives the labels.
            size: The lengths of the sides, in the units of `centers`, or days: one number, one for
                each axis, or a row for each block. A side may be zero. A frame is matched to the
                axes by name.
            covariates: A row for each block, or a raster. So may `offset` and `trials` be.
            key: A JAX random key.
            statistic: `"mean"`, or `"sum"` for the mean times the volume.
            of: As for `predict_areas`, as are the other arguments.
            target: Likewise.
            offset: As for `predict`.
            trials: Likewise.
            num_points: About how many stand for each block.
            num_draws: As for `Prediction.aggregate`.
            progress: As for `predict`.
            realization: One label.

        Example:
            >>> fit.predict_blocks(new_coords, 0.1, key=key, num_points=9).draws.shape
            (256, 25)
        """
        check_indexes(centers=centers, covariates=covariates, offset=offset, trials=trials)
        responses = self._responses
        first = responses.first
        sites = first.locate(centers, "centers")[0]
        spherical = first.posterior.model.space.is_spherical
        pieces = fill_blocks(sites, size, check_count("num_points", num_points), spherical)
        given = {"covariates": covariates, "offset": offset, "trials": trials}
        covariates, offset, trials = (
            repeated(v, name, pieces.area, len(sites.coords)) for name, v in given.items()
        )
        options = Options(target or target_of_areas(responses, of is not None), progress=progress)
        found = responses.read(
            pieces.points, covariates, offset, trials, options.target, None, realization
        )
        prediction, pieces = predict_pieces(responses, *found, pieces, of is not None, options)
        settings = statistic, of, num_draws, progress
        return draw_areas(prediction, pieces.index, pieces.area, key, pieces.weights, *settings)

    def save(self, path: PathLike) -> None:
        """Write one file, atomically. It holds the training rows and the field's values."""
        save_tree(path, self._responses.tree())
