"""What a `Fit` holds, and how new sites reach its posterior. The public classes only wrap these."""

import contextlib
import dataclasses
import functools
from typing import Any, final

import numpy as np

from .._inputs.axes import check_longitude_first, is_north_first
from .._inputs.locations import Locations
from .._inputs.suspects import check_covariates
from .._inputs.table import Rows, Schema, in_realizations
from .._posterior.expansion import standardized
from .._posterior.posterior import Posterior, Report
from .._posterior.training import training_data
from .._prediction.classes import ClassPrediction
from .._prediction.full_conditional import as_full_conditionals, needs_full_conditionals
from .._prediction.left_out import leave_out
from .._prediction.locator import Locator
from .._prediction.prediction import Prediction
from .._prediction.request import Options, trend_of
from .._prediction.stream import Stream
from .._process.binding import with_label_columns
from .._process.warping import apply_warp
from .._runtime.aliases import Coordinates, Covariates, Labelled, Values
from .._runtime.records import replace
from .leverage import without_own_row

_LEVERED_ROWS = 50_000  # Among more, no row's leverage shows in a sum over a sample of them.
_NEW_LABEL = 2.0**52  # Beyond every code, and every whole number that a user would take for one.


@final
class Fitted:
    """The fit of one response.

    Attributes:
        rows: The training rows, if its file held them.
    """

    def __init__(
        self, schema: Schema, posterior: Posterior, report: Report, rows: Rows | None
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
                f"`{purpose}` needs the training rows, which this fit's file does not hold. "
                "Give them again with `fit.condition(coords, y, covariates)`, and use the result."
            )
        return self.rows

    def locate(
        self, coords: Coordinates | Locations, name: str | None
    ) -> tuple[Locations, np.ndarray]:
        """The sites as they were given, and their coordinates in the fit's system.

        Args:
            name: The argument to blame if the sites are out of reach; `None` does not check.
        """
        schema = self.schema
        space = self.posterior.model.space
        sites, points = schema.locate(coords, name or "new_coords")
        if space.is_spherical and schema.axes is None and schema.crs is None and sites.grid is None:
            check_longitude_first(sites.axes, "new_coords")
        if name is not None:
            some = points[~np.isnan(points).any(1)]
            self.locator.warn_if_out_of_reach(
                space.embed(some[:: 1 + len(some) // 9973], name), name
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
        sites: Locations,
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
        sites: Locations,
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
            # A polygon's row shows only means.
            has_ranges = self.rows is not None and self.rows.table.support is None
            ranges = self._ranges if has_ranges else None
            table = with_label_columns(self.posterior.model, rows.table)
            check_covariates(table, rows.usable, "new_covariates", ranges)
            return self._with_new_label(rows)
        # Only a part that reads the covariates or the trend will miss them.
        offset = (np.nan if offset is None else offset) if schema.has_offset else None
        located = ~np.isnan(points).any(1)
        if set(self.posterior.graph.sites.names) & set(schema.design.columns):
            return schema.read(sites, points, covariates, offset, trials)._replace(usable=located)
        if covariates is not None or not schema.design.columns:
            with contextlib.suppress(TypeError, ValueError):
                return schema.read(sites, points, covariates, offset, trials)._replace(
                    usable=located
                )
        count = len(points)
        table = schema.table(np.full((count, len(schema.design.columns)), np.nan), points)
        design = np.full((count, len(schema.design.terms)), np.nan)
        unknown = np.full(count, np.nan)
        return Rows(points, design, np.zeros(count), np.ones(count), located, table, unknown)

    def _with_new_label(self, rows: Rows) -> Rows:
        """A column of labels that is missing throughout stands for one new label in all rows."""
        table = rows.table
        is_new = np.isin(self.schema.design.columns, [e.column for e in self.posterior.labels])
        if not (is_new := is_new & np.isnan(table.covariates).all(0)).any():
            return rows
        covariates = np.where(is_new, _NEW_LABEL, table.covariates)
        return rows._replace(table=replace(table, covariates=covariates))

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

    def predict(self, sites: Locations, rows: Rows, options: Options) -> Any:
        self.check_alone(rows)
        return self._prediction(Stream(self.locator, rows, options), sites)

    def _prediction(self, stream: Stream, sites: Locations) -> Prediction | ClassPrediction:
        kind = ClassPrediction if stream.labels else Prediction
        return kind(stream, sites, self.schema.crs)

    def left_out_stream(self, options: Options, wanted: np.ndarray | None = None) -> Stream:
        """Each training row, or each that is `wanted`, from its nearest other rows."""
        rows = self.training_rows("loo")
        model = self.posterior.model
        data, chosen = training_data(self.posterior, self.report, rows)
        measured = data.rows.measure(model)
        usable = self.report.rows >= 0
        corrected = np.arange(len(chosen))
        if wanted is not None:
            usable = np.isin(np.arange(len(usable)), wanted)
            corrected = corrected[usable[chosen] & (len(chosen) <= _LEVERED_ROWS)]
        trend = without_own_row(self.posterior, self.report, data, rows.take(chosen), corrected)
        view, left_out = leave_out(
            self.posterior, self.report, rows, chosen, measured.value, measured.variance, trend
        )
        rows = self.with_known_errors(rows)._replace(usable=usable)
        return Stream(Locator(view), rows, options, left_out)

    def with_known_errors(self, rows: Rows) -> Rows:
        """For predicting rows that were measured: their known errors join their predictions."""
        if rows.error is None:
            return rows
        warp = self.posterior.model.warp
        error = standardized(self.posterior, rows)[0].error
        assert error is not None
        slope = 1.0 if warp is None else np.nan_to_num(apply_warp(warp, rows.y)[1])
        known = 0.0 if rows.input_variance is None else rows.input_variance
        return rows._replace(input_variance=known + (error * slope) ** 2)

    def leave_one_out(self, options: Options) -> Any:
        stream = self.left_out_stream(options)
        rows = stream.rows
        schema = self.schema
        sites = schema.training_sites(rows)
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
