"""What `fit` and `load` return."""

import abc
import contextlib
import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, final

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import check_indexes, index_of, named_columns
from .._inputs.sites import Sites
from .._inputs.suspects import check_longitude_first
from .._inputs.table import Rows, Schema
from .._parts.model import Model
from .._parts.spaces import LonLat
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import Summary, parameter_draws, summarize_fit
from .._prediction.areas import Areas
from .._prediction.chain import Earlier, JointPrediction
from .._prediction.locator import Locator
from .._prediction.prediction import Prediction
from .._prediction.stream import Options, Stream
from .._runtime.archive import PathLike
from .._runtime.devices import Placement
from .._runtime.errors import check_choice, check_count, import_extra
from .._runtime.precision import double_precision
from .._storage.trees import save_tree
from . import polygons as blocks
from . import tiles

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
        columns = (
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


@final
class Fit(AbstractFit[Prediction]):
    """What `fit` and `load` return for one response."""

    def __init__(self, schema: Schema, posterior: Posterior, report: Report) -> None:
        self._schema, self._posterior, self._report = schema, posterior, report

    def __repr__(self) -> str:
        return f"<Fit: {self.summary().heading}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, self._tree()

    @property
    def model(self) -> Model:
        """The model with its estimates as values, without priors. It can start another fit."""
        return copy.deepcopy(self._posterior.model)

    @property
    def converged(self) -> bool:
        """If false, the fit warned, and `summary()` says why."""
        return not self._report.problems

    @property
    def trace(self) -> Float[np.ndarray, "*chains steps"]:
        """The log likelihood or its lower bound by step; under NUTS, each chain's log density."""
        return self._report.trace.copy()

    def summary(self) -> Summary:
        """The estimates, in the paper's notation and the caller's units, after any warp."""
        return summarize_fit(self._posterior, self._report, self._schema.terms)

    def to_arviz(self) -> Any:
        """The draws of a NUTS fit, with the field `w` by training row.

        It is ArviZ's `InferenceData`, or from ArviZ 1.0 on an xarray `DataTree`.
        """
        report, posterior = self._report, self._posterior
        if report.chains is None:
            raise ValueError("This fit has no chains. Fit with `method=nnngp.NUTS()`.")
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz = import_extra("arviz", "arviz")
        draws = parameter_draws(posterior) | {"beta": posterior.coefficients}
        rows = np.flatnonzero(report.rows >= 0)
        if posterior.model.latent:
            draws["w"] = posterior.field[report.rows[rows]].T
        groups = {
            "posterior": {name: v[report.chains] for name, v in draws.items() if len(v) > 1},
            "sample_stats": {"lp": self.trace, "diverging": report.diagnostics["diverging"].copy()},
        }
        labels = {
            "coords": {"term": self._schema.terms, "row": rows},
            "dims": {"beta": ["term"], "w": ["row"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    @property
    def _links(self) -> dict[str, "Fit"]:
        return {"": self}

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._posterior, self._schema.crs is not None)

    def _tree(self) -> tuple[Schema, Posterior, Report]:
        return self._schema, self._posterior, self._report

    def _locate(self, coords: Any, name: str | None) -> tuple[Sites, np.ndarray]:
        """The sites as they were given, and their coordinates in the fit's system."""
        schema, space = self._schema, self._posterior.model.space
        sites, points = schema.locate(coords, name or "new_coords")
        if isinstance(space, LonLat) and schema.axes is None and sites.grid is None:
            check_longitude_first(sites.axes, "new_coords")
        if name is not None:
            embedded = space.embed(points, name)
            self._locator.warn_if_out_of_reach(embedded[~np.isnan(points).any(1)], name)
        if sites.grid is None and (sites.crs is None or schema.axes is not None):
            sites = dataclasses.replace(sites, axes=schema.axes)
        return dataclasses.replace(sites, crs=sites.crs or schema.crs), points

    def _read(
        self,
        sites: Sites,
        points: np.ndarray,
        covariates: Any,
        offset: Any,
        trials: Any,
        target: str,
    ) -> Rows:
        schema = self._schema
        if target != "response":
            trials = 1 if schema.has_trials else None
        if target != "latent":
            return schema.read(sites, points, covariates, offset, trials)
        # Only a conditional that reads the covariates or the trend will miss them.
        offset = (np.nan if offset is None else offset) if schema.has_offset else None
        located, count = ~np.isnan(points).any(1), len(points)
        if covariates is not None or not schema.design.columns:
            with contextlib.suppress(TypeError, ValueError):
                rows = schema.read(sites, points, covariates, offset, trials)
                return rows._replace(usable=located)
        design = np.full((count, len(schema.design.terms)), np.nan)
        return Rows(points, design, np.zeros(count), np.ones(count), located)

    def _embed(self, rows: Rows) -> Rows:
        return rows._replace(coords=self._posterior.model.space.embed(rows.coords, "new_coords"))

    def _predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> Prediction:
        if rows[""].design.shape[1] < len(self._schema.terms):
            raise ValueError(
                f"This response is regressed on {list(self._schema.given)}, so it cannot be "
                "predicted alone. Predict with the whole fit, and index the result by name."
            )
        return Prediction(
            Stream(self._locator, self._embed(rows[""]), options), sites, self._schema.crs
        )


@final
class JointFit(AbstractFit[JointPrediction]):
    """What `fit` and `load` return for several responses. `fit[name]` is the `Fit` of one.

    Attributes:
        responses: Their names, in the order of the columns of `y`.
    """

    def __init__(
        self, links: dict[str, Fit], measured: dict[str, np.ndarray], responses: Sequence[str]
    ) -> None:
        self._fits, self._measured = links, measured
        self.responses = self._responses = tuple(responses)

    def __repr__(self) -> str:
        return f"<JointFit of {list(self.responses)}{'' if self.converged else ', NOT CONVERGED'}>"

    def __getitem__(self, response: Any) -> Fit:
        if str(response) not in self._fits:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._fits[str(response)]

    @property
    def converged(self) -> bool:
        """Whether the fit of every response did."""
        return all(link.converged for link in self._fits.values())

    def summary(self) -> dict[str, Summary]:
        """By response. Each has a coefficient for every response that was measured more often."""
        return {name: self[name].summary() for name in self.responses}

    @property
    def _links(self) -> dict[str, Fit]:
        return self._fits

    def _tree(self) -> dict[str, Any]:
        links = [(name, *link._tree(), self._measured[name]) for name, link in self._fits.items()]
        return {"responses": self.responses, "links": links}

    def _predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> JointPrediction:
        earlier, predictions, count = Earlier.none(len(sites.coords)), {}, len(sites.coords)
        for name, link in self._fits.items():
            own = rows[name]
            if options.target == "latent":
                unknown = np.full((count, len(link._schema.given)), np.nan)
                own = own._replace(design=np.hstack([own.design, unknown]))
            else:
                own = earlier.extend(own, link._posterior.coefficients)
            predictions[name] = link._predict(sites, {"": own}, options)
            if options.target != "latent" and len(predictions) < len(self._fits):
                embedded = link._embed(rows[name])
                earlier = earlier.then(
                    link._locator, self._measured[name], embedded, np.nan, options
                )
        return JointPrediction(predictions, self.responses, earlier, sites)


def for_response(given: Any, name: str, response: str, responses: Sequence[str]) -> Any:
    """With several responses, a frame or a dictionary holds an entry for each that needs one."""
    if not responses or (columns := named_columns(given, name)) is None:
        return given
    if unknown := [label for label in columns if label not in responses]:
        raise ValueError(
            f"`{name}` has entries for {unknown}. Name only responses: {list(responses)}."
        )
    return columns.get(response)
