"""What a `Fit` holds, and how new sites reach its posterior. The public classes only wrap these."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import numpy as np

from .._inference.judging import as_measurements, training_data
from .._inputs.arrays import check_indexes, index_of, named_columns
from .._inputs.axes import check_longitude_first, is_north_first
from .._inputs.sites import Sites
from .._inputs.table import Rows, Schema, in_realizations
from .._inputs.unfamiliar import warn_if_extrapolating, warn_if_unseen
from .._parts.model import kernel_columns
from .._parts.spaces import LonLat
from .._posterior.expansion import standardized
from .._posterior.posterior import Posterior, Report
from .._prediction.chain import Earlier, JointPrediction
from .._prediction.classes import ClassPrediction
from .._prediction.full_conditional import as_full_conditionals, needs_full_conditionals
from .._prediction.left_out import leave_out
from .._prediction.locator import Locator
from .._prediction.prediction import Prediction
from .._prediction.stream import Options, Stream, trend_of
from .._process.places import embed
from .._process.warping import apply_warp
from .._runtime.aliases import Coordinates, Covariates, Labelled, Values
from .._runtime.errors import check_choice
from .._runtime.precision import double_precision


@final
class Fitted:
    """The fit of one response.

    Attributes:
        rows: The training rows, with coordinates that are not embedded. A file of format 1 or 2 has
            none.
    """

    def __init__(
        self, schema: Schema, posterior: Posterior, report: Report, rows: Rows | None = None
    ) -> None:
        self.schema = schema
        self.posterior = posterior
        self.report = report
        self.rows = rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, self.tree()

    def tree(self) -> tuple[Schema, Posterior, Report, Rows | None]:
        return self.schema, self.posterior, self.report, self.rows

    @functools.cached_property
    def locator(self) -> Locator:
        return Locator(self.posterior)

    def training_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise ValueError(
                f"`{purpose}` needs the training rows, which releases before 0.3 did not save. "
                "Give them again with `fit.condition(coords, y, covariates)`, and use the result."
            )
        return self.rows

    def locate(self, coords: Coordinates | Sites, name: str | None) -> tuple[Sites, np.ndarray]:
        """The sites as they were given, and their coordinates in the fit's system.

        Args:
            name: The argument to blame if the sites are out of reach; `None` does not check.
        """
        schema = self.schema
        space = self.posterior.model.space
        sites, points = schema.locate(coords, name or "new_coords")
        if (
            isinstance(space, LonLat)
            and schema.axes is None
            and schema.crs is None
            and sites.grid is None
        ):
            check_longitude_first(sites.axes, "new_coords")
        if name is not None:
            self.locator.warn_if_out_of_reach(
                space.embed(points, name)[~np.isnan(points).any(1)], name
            )
        if sites.grid is None and (sites.crs is None or schema.axes is not None):
            axes = schema.axes
            if axes is not None and sites.map_names and is_north_first(axes):
                axes = (axes[1], axes[0], *axes[2:])
            sites = dataclasses.replace(
                sites, axes=axes or (sites.axes if sites.is_north_first else None)
            )
        return dataclasses.replace(sites, crs=sites.crs or schema.crs), points

    def read(
        self,
        sites: Sites,
        points: np.ndarray,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        target: str,
        realization: Labelled | None = None,
    ) -> Rows:
        rows = self._read(sites, points, covariates, offset, trials, target)
        return in_realizations(self.schema, rows, realization)

    def _read(
        self,
        sites: Sites,
        points: np.ndarray,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        target: str,
    ) -> Rows:
        schema = self.schema
        if target != "response":
            trials = 1 if schema.has_trials else None
        if target != "latent":
            rows = schema.read(sites, points, covariates, offset, trials)
            if self.rows is not None and self.rows.table.support is None:  # Polygons show means.
                warn_if_extrapolating(rows, self.rows, self._ranges, schema.design.columns)
                warn_if_unseen(rows, self.rows)
            return rows
        # Only a part that reads the covariates or the trend will miss them.
        offset = (np.nan if offset is None else offset) if schema.has_offset else None
        located = ~np.isnan(points).any(1)
        if set(kernel_columns(self.posterior.model)) & set(schema.design.columns):
            return schema.read(sites, points, covariates, offset, trials)._replace(usable=located)
        if covariates is not None or not schema.design.columns:
            with contextlib.suppress(TypeError, ValueError):
                return schema.read(sites, points, covariates, offset, trials)._replace(
                    usable=located
                )
        count = len(points)
        table = schema.table(np.full((count, len(schema.design.columns)), np.nan), points)
        design = np.full((count, len(schema.design.terms)), np.nan)
        return Rows(points, design, np.zeros(count), np.ones(count), located, table)

    def embed(self, rows: Rows) -> Rows:
        """A row that lacks a column of the kernel has no place, and is not usable."""
        points = embed(self.posterior.model, rows.table, "new_coords")
        return rows._replace(coords=points, usable=rows.usable & ~np.isnan(points).any(1))

    @property
    def any_realization(self) -> str | None:
        """For a call in which it does not matter which."""
        return None if self.schema.realizations is None else self.schema.realizations[0]

    def check_alone(self, rows: Rows) -> None:
        if rows.design.shape[1] < len(self.schema.terms):
            raise ValueError(
                f"This response is regressed on {list(self.schema.given)}, so it cannot be "
                "predicted alone. Predict with the whole fit, and index the result by name."
            )

    def predict(self, sites: Sites, rows: Rows, options: Options) -> Any:
        self.check_alone(rows)
        return self._prediction(Stream(self.locator, self.embed(rows), options), sites)

    def _prediction(self, stream: Stream, sites: Sites) -> Prediction | ClassPrediction:
        kind = Prediction if self.schema.classes is None else ClassPrediction
        return kind(stream, sites, self.schema.crs)

    def left_out_stream(self, options: Options, wanted: np.ndarray | None = None) -> Stream:
        """Each training row, or each that is `wanted`, from its nearest other rows."""
        rows = self.training_rows("loo")
        model = self.posterior.model
        data, chosen = training_data(self.posterior, self.report, rows)
        measured = as_measurements(model, data)
        view, left_out = leave_out(
            self.posterior, self.report, rows, chosen, measured.value, measured.nugget
        )
        usable = self.report.rows >= 0
        if wanted is not None:
            usable = np.isin(np.arange(len(usable)), wanted)
        rows = self.embed(self.with_known_errors(rows)._replace(usable=usable))
        return Stream(Locator(view), rows, options, left_out)

    def with_known_errors(self, rows: Rows) -> Rows:
        """For predicting rows that were measured: their known errors join their predictions."""
        if rows.error is None:
            return rows
        warp = self.posterior.model.warp
        error = standardized(self.posterior, rows)[0].error
        slope = 1.0 if warp is None else np.nan_to_num(apply_warp(warp, rows.y)[1])
        known = 0.0 if rows.input_variance is None else rows.input_variance
        return rows._replace(input_variance=known + (error * slope) ** 2)

    def leave_one_out(self, options: Options) -> Any:
        stream = self.left_out_stream(options)
        rows = stream.rows
        schema = self.schema
        sites = Sites(rows.table.coordinates, schema.axes, schema.kinds, schema.crs)
        if not needs_full_conditionals(self.posterior, self.report):
            return self._prediction(stream, sites)
        used = np.flatnonzero(rows.usable)
        by_site = rows.take(used[np.argsort(self.report.rows[used])])
        trend = trend_of(by_site, stream.posterior.coefficients)[:, 0]
        view = as_full_conditionals(stream.posterior, by_site.design[:, 1:], trend)
        # That field holds the noise already, so no more is added.
        stream = Stream(
            Locator(view), rows._replace(input_variance=None), options._replace(target="signal")
        )
        return Prediction(stream, sites, schema.crs)

    @functools.cached_property
    def _ranges(self) -> np.ndarray:
        assert self.rows is not None
        values = self.rows.table.covariates[self.rows.usable]
        return np.stack([np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)])


@final
class Responses(NamedTuple):
    """The fits of all responses, in the order in which they depend on one another.

    Attributes:
        fits: By name. A lone response has the empty name.
        measured: Each one's value at the sites of its graph, or NaN.
        names: Those of several responses, in the order of the columns of `y`.
    """

    fits: dict[str, Fitted]
    measured: dict[str, np.ndarray]
    names: tuple[str, ...] = ()

    @property
    def first(self) -> Fitted:
        return next(iter(self.fits.values()))

    def tree(self) -> Any:
        """What is saved."""
        if not self.names:
            return self.first.tree()
        links = [
            (name, *fit.tree()[:3], self.measured[name], fit.rows)
            for name, fit in self.fits.items()
        ]
        return {"responses": self.names, "links": links}

    @double_precision
    def read_and_predict(
        self,
        coords: Coordinates,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        options: Options,
        name: str | None,
        realization: Labelled | None = None,
        nodes: Sites | None = None,
    ) -> Any:
        """`name` is as for `Fitted.locate`.

        Args:
            nodes: Where each site takes its field from, if not from its own place.
        """
        check_choice("target", options.target, ("response", "mean", "signal", "latent"))
        columns = (
            {} if options.target == "latent" else {"new_covariates": covariates, "offset": offset}
        )
        check_indexes(new_coords=coords, **columns, trials=trials, realization=realization)
        sites, points = self.first.locate(coords, name)
        indexes = map(index_of, (coords, *columns.values()))
        pairing = next((each for each in indexes if each is not None), None)
        sites = dataclasses.replace(sites, pairing=pairing)
        if nodes is not None:
            points = self.first.locate(nodes, None)[1]
        rows = {}
        for response, fit in self.fits.items():
            shift = for_response(offset, "offset", response, self.names)
            count = for_response(trials, "trials", response, self.names)
            rows[response] = fit.read(
                sites, points, covariates, shift, count, options.target, realization
            )
        return self.predict(sites, rows, options)

    def predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> Any:
        if not self.names:
            return self.first.predict(sites, rows[""], options)
        count = len(sites.coords)
        earlier = Earlier.none(count)
        predictions = {}
        for name, fit in self.fits.items():
            own = rows[name]
            if options.target == "latent":
                unknown = np.full((count, len(fit.schema.given)), np.nan)
                own = own._replace(design=np.hstack([own.design, unknown]))
            else:
                own = earlier.extend(own, fit.posterior.coefficients)
            predictions[name] = fit.predict(sites, own, options)
            if options.target != "latent" and len(predictions) < len(self.fits):
                earlier = earlier.then(
                    fit.locator, self.measured[name], fit.embed(rows[name]), np.nan, options
                )
        return JointPrediction(predictions, self.names, earlier, sites)


def for_response(given: Any, name: str, response: str, responses: Sequence[str]) -> Any:
    """With several responses, a frame or a dictionary holds an entry for each that needs one."""
    if not responses or (columns := named_columns(given, name)) is None:
        return given
    if unknown := [label for label in columns if label not in responses]:
        raise ValueError(
            f"`{name}` has entries for {unknown}. Name only responses: {list(responses)}."
        )
    return columns.get(response)
