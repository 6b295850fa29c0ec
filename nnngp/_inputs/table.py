"""All the arguments that describe a set of rows, checked together."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.aliases import Coordinates, Covariates, Values
from .._runtime.errors import DataWarning, naming, warn
from .._runtime.records import replace
from .._runtime.shapes import Column
from .arrays import as_mask, as_objects, as_vector, check_indexes, per_site, reject_rows
from .axes import is_north_first
from .columns import Table
from .design import Design
from .labels import encode, read_labels
from .locations import Locations, read_locations
from .points import reproject
from .rasters import as_raster
from .responses import check_not_angles, declared_order, holds_classes, read_classes
from .suspects import check_covariates, check_fills

_PERIOD = re.compile(r"\d{4}(-\d\d)?")  # A year or a month.
_FILL_IN = "Fill in or drop these rows."
_OUTSIDE = "The points lie outside the raster, or outside its dates; check the CRS of both."


@final
class Rows(NamedTuple):
    """Every row that the caller gave. A column is `None` where no row has a use for it.

    Attributes:
        design: That of the regression. It is made once the model's trend is known.
        usable: Which rows are complete.
        y: NaN where it is missing, as it is in all rows that are to be predicted.
        censoring: -1 where the true value lies below `y`, and 1 where it lies above.
        error: The known standard deviation of `y`.
        input_variance: The variance that uncertain covariates add to the signal.
        table: The covariates and the coordinates by name, for trends and kernels.
        nodes: Where rows are polygons, as for `Sites`.
        weight: The caller's `row_weights`.
    """

    coords: Float[np.ndarray, "rows axes"]
    design: Float[np.ndarray, "rows terms"]
    offset: Column
    trials: Column
    usable: Bool[np.ndarray, " rows"]
    table: Table
    y: Column
    censoring: Column | None = None
    error: Column | None = None
    input_variance: Column | None = None
    nodes: Float[np.ndarray, "rows nodes axes_and_two"] | None = None
    weight: Column | None = None

    def take(self, index: np.ndarray) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def pruned(self) -> Self:
        """Without the columns that none of these rows has a use for."""
        columns = self.censoring, self.error
        censoring, error = (c if c is not None and c.any() else None for c in columns)
        return self._replace(censoring=censoring, error=error)


@final
class Schema(eqx.Module):
    """What the training rows held, and so what new rows must hold.

    Attributes:
        kinds: For each axis, whether it held numbers or dates.
        crs: The reference system, as WKT.
        given: The responses that this one is regressed on, after the covariates.
        names: What trends and kernels call the axes.
        classes: Their labels, if the response is a class. `y` then holds positions among them.
        grades: Their order, if the response's type declares one.
        realizations: Their labels, if there are several fields.
    """

    axes: tuple[str, ...] | None
    kinds: tuple[str, ...]
    design: Design
    has_offset: bool
    has_trials: bool
    crs: str | None
    names: tuple[str, ...]
    given: tuple[str, ...] = ()
    classes: tuple[str | int | float, ...] | None = None
    realizations: tuple[str, ...] | None = None
    grades: tuple[str | int | float, ...] | None = None

    @property
    def terms(self) -> list[str]:
        terms = self.design.terms
        return terms + [f"{name}'" if name in terms else name for name in self.given]

    def locate(
        self, coords: Coordinates | Locations, name: str
    ) -> tuple[Locations, Float[np.ndarray, "rows axes"]]:
        """The sites as they were given, and their coordinates in the fit's system."""
        sites = read_locations(coords, name, self.axes, self.kinds)
        if sites.grid is not None and (raster := as_raster(coords, self.axes)) is not None:
            with naming(name):
                sites = dataclasses.replace(sites, crs=raster.crs_beside(self.crs))
        points = reproject(sites.coords, sites.crs, self.crs)
        # Arrays are in the fit's order. Where both sides name their axes, the names decide.
        both_named = (sites.axes or sites.map_names) and (self.axes or self.crs)
        if both_named and sites.is_north_first != is_north_first(self.axes):
            points = points[:, [1, 0, *range(2, points.shape[1])]]
        if sites.has_data is not None:
            points = np.where(sites.has_data[:, None], points, np.nan)
        cause = "has no place in the fit's CRS"
        remedy = "Check its own CRS, or drop these rows."
        reject_rows(np.isinf(points).any(1), name, cause, remedy)
        return sites, points

    def table(self, covariates: np.ndarray, points: np.ndarray) -> Table:
        return Table((*self.design.columns, *self.names), self.design.labelled, covariates, points)

    def read(
        self,
        sites: Locations,
        points: np.ndarray,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        argument: str = "new_covariates",
    ) -> Rows:
        """New rows. One that lacks what the regression needs is not usable."""
        for name, value, needed, neutral in (
            ("offset", offset, self.has_offset, 0),
            ("trials", trials, self.has_trials, 1),
        ):
            if needed and value is None:
                raise ValueError(
                    f"`{name}` is missing, but the fit used it. Pass a value for each new site, "
                    f"or one for all, such as `{name}={neutral}`. For a rate or a prevalence, and "
                    'not a new count, pass `target="mean"`.'
                )
        if trials is not None and not self.has_trials:
            raise ValueError("`trials` is given, but the fit used none. Leave it out.")
        located = ~np.isnan(points).any(1)
        covariates, inside = self._at_sites(sites, covariates, argument)
        if inside is not None and located.any() and not inside[located].any():
            raise ValueError(f"`{argument}` covers none of the sites. {_OUTSIDE}")
        values = self.design.read(covariates, located, argument)
        table = self.table(values, points)
        rows = _rows(sites, points, self.design.matrix(table), table, offset, trials)
        if inside is None:
            return rows
        return rows._replace(usable=rows.usable & ~np.isnan(values).all(1))  # Nodata stays nodata.

    def with_new_labels(self, sites: Locations, covariates: Covariates | None) -> Self:
        """For new training rows, whose labels must mean the same in every later call."""
        if not self.design.labelled:
            return self
        columns = self._at_sites(sites, covariates, "covariates")[0]
        every = np.ones(len(sites.coords), bool)
        return replace(self, design=self.design.with_new_labels(columns, every))

    def training_sites(self, rows: Rows) -> Locations:
        return Locations(rows.table.coordinates, self.axes, self.kinds, self.crs)

    def _at_sites(
        self, sites: Locations, covariates: Any, name: str
    ) -> tuple[Any, np.ndarray | None]:
        """The covariates by site; and if they are a raster, which sites it covers."""
        wanted = self.design.columns
        if not wanted and hasattr(covariates, "dims"):  # A raster may only be marking the cells.
            return None, None
        if (raster := as_raster(covariates, self.axes)) is None:
            return covariates, None
        columns, inside = sites.sample(raster, name, wanted)
        if raster.serves_alone(list(columns), wanted, self.design.by_name, name):
            columns = dict(zip(wanted, columns.values(), strict=True))
        return columns, inside


def read_training(
    coords: Coordinates | Locations,
    y: Values,
    covariates: Covariates | None,
    quiet: bool = False,
    labels: Collection[str] = (),
    direct: bool = False,
    **columns: Any,
) -> tuple[Schema, Rows]:
    """The usable rows are those with a response. Their design is the intercept alone, so far.

    Args:
        quiet: Whether a missing response is expected.
        labels: The covariates that the model names as labels.
        direct: Whether the model reads the response directly, and so may take bearings.
        columns: `offset`, `trials`, `below`, `above`, `error_sd`, `realization` and `row_weights`.
    """
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    sites = read_locations(coords, "coords")
    weights = read_weights(sites, columns.get("row_weights"))
    response, classes = read_response(sites, y, quiet, weights=weights)
    observed = ~np.isnan(response)
    check_varies(response, classes)
    if classes is None and not direct:
        check_not_angles(response, sites.coords, getattr(y, "name", None))
    if (raster := as_raster(covariates, sites.axes)) is not None:
        covariates, inside = sites.sample(raster, "covariates")
        remedy = f"{_OUTSIDE} Drop these rows, or pass a larger raster."
        reject_rows(observed & ~inside, "covariates", f"is missing {list(covariates)}", remedy)
    design = Design.learn(covariates, observed, labels)
    schema = Schema(
        axes=sites.axes if sites.crs is None else None,
        kinds=sites.kinds,
        design=design,
        has_offset=columns["offset"] is not None,
        has_trials=columns["trials"] is not None,
        crs=sites.crs,
        names=sites.names,
        classes=classes,
        grades=declared_order(y),
    )
    table = schema.table(design.read(covariates, observed, "covariates"), sites.coords)
    intercept = np.broadcast_to(1.0, (len(response), 1))
    check_covariates(table, observed, "covariates")
    rows = _rows(sites, sites.coords, intercept, table, columns["offset"], columns["trials"])
    rows = with_response(rows._replace(weight=weights), sites, response, columns)
    return with_realizations(schema, rows, columns.get("realization"))


def with_realizations(schema: Schema, rows: Rows, realization: Any) -> tuple[Schema, Rows]:
    """For training rows: the schema with their fields' labels, and the rows with their numbers."""
    if realization is None:
        return replace(schema, realizations=None), rows
    count = len(rows.usable)
    texts = read_labels(_for_each(realization, count), "realization", count).texts
    schema = replace(schema, realizations=tuple(sorted(texts)))
    return schema, in_realizations(schema, rows, realization)


def in_realizations(schema: Schema, rows: Rows, realization: Any) -> Rows:
    """A label that the schema lacks is a new field."""
    if schema.realizations is None:
        if realization is not None:
            raise ValueError("`realization` is given, but the fit is of one field. Leave it out.")
        return rows
    if realization is None:
        raise ValueError(
            "`realization` is missing, but the fit is of several fields. Pass one label or one for "
            f"each site, such as {schema.realizations[0]!r}; or any new label for the prior."
        )
    count = len(rows.usable)
    labels = read_labels(_for_each(realization, count), "realization", count)
    numbers, unseen = encode(labels, schema.realizations)
    for text in filter(_PERIOD.fullmatch, unseen):
        if dates := [label for label in schema.realizations if label.startswith(f"{text}-")]:
            raise ValueError(f"`realization` is {text!r}. Pass a whole date, such as {dates[0]!r}.")
    reject_rows(rows.usable & np.isnan(numbers), "realization", "is missing", _FILL_IN)
    return rows._replace(table=replace(rows.table, realization=np.nan_to_num(numbers)))


def _for_each(labels: Any, count: int) -> Any:
    return np.repeat(as_objects(labels, "realization"), count) if np.ndim(labels) == 0 else labels


def check_varies(response: Column, classes: tuple | None) -> None:
    values = response[~np.isnan(response)]
    if np.ptp(values) == 0:
        value = f"{values[0]:g}" if classes is None else repr(classes[int(values[0])])
        raise ValueError(
            f"`y` is constant: every value is {value}, so there is no field to fit. Check that it "
            "is the right column."
        )


def read_response(
    sites: Locations,
    y: Values,
    quiet: bool,
    classes: tuple | None = None,
    weights: Column | None = None,
) -> tuple[Column, tuple | None]:
    """Also its classes, if it holds any or if a fit's are given. A row without weight has none."""
    given = sites.column(y, "y")
    is_kept = np.ones(len(sites.coords), bool) if weights is None else weights > 0
    if classes is not None or holds_classes(given):
        response, classes = read_classes(given, len(sites.coords), classes)
        cause = "has a class that the fit never saw"
        reject_rows(response >= len(classes), "y", cause, f"Use {list(classes)[:20]}, or refit.")
    else:
        response = as_vector(given, "y", len(sites.coords))
        check_fills(np.where(is_kept, response, np.nan), "y")
    response = np.where(is_kept, response, np.nan)
    observed = ~np.isnan(response)
    reject_rows(observed & np.isnan(sites.coords).any(1), "coords", "is missing", _FILL_IN)
    for axis in sites.coords.T:
        check_fills(np.where(observed, axis, np.nan), "coords")
    if observed.sum() < 2:
        raise ValueError(
            f"`y` has too few observations: {observed.sum()} sample(s). Pass at least two sites."
        )
    if not np.ptp(sites.coords[observed], axis=0).any():
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    if (gaps := (is_kept & ~observed).sum()) and not quiet and sites.has_data is None:
        warn(
            f"`y` is missing in {gaps} of {len(observed)} rows, which are left out.",
            DataWarning,
        )
    return response, classes


def with_response(rows: Rows, sites: Locations, response: Column, columns: dict[str, Any]) -> Rows:
    """`columns` holds `below`, `above` and `error_sd`."""
    observed = ~np.isnan(response)
    reject_rows(observed & np.isnan(rows.offset), "offset", "is missing", _FILL_IN)
    reject_rows(observed & np.isnan(rows.trials), "trials", "is missing", _FILL_IN)
    below, above, error = (sites.column(columns[k], k) for k in ("below", "above", "error_sd"))
    if rows.weight is not None:  # A row that is left out may be marked as anything.
        below, above = (
            as_mask(v, k, len(response)) & (rows.weight > 0)
            for k, v in (("below", below), ("above", above))
        )
    return rows._replace(
        usable=observed,
        y=response,
        censoring=read_censoring(below, above, observed),
        error=_read_errors(error, observed),
    )


def read_weights(sites: Locations, given: Any) -> Column | None:
    if given is None:
        return None
    weights = np.array(
        per_site(sites.column(given, "row_weights"), "row_weights", len(sites.coords), 1.0)
    )
    if sites.has_data is not None:
        weights[~sites.has_data] = 0.0
    remedy = "Pass numbers from zero up. Zero leaves a row out."
    reject_rows(~(weights >= 0), "row_weights", "is negative or missing", remedy)
    return weights


def read_censoring(below: Any, above: Any, observed: Bool[np.ndarray, " rows"]) -> Column | None:
    if below is None and above is None:
        return None
    low = as_mask(below, "below", len(observed))
    high = as_mask(above, "above", len(observed))
    reject_rows(low & high, "below", "is true together with `above`", "Set at most one.")
    remedy = "Put the detection limit in `y`."
    reject_rows((low | high) & ~observed, "y", "is missing, but marked as censored,", remedy)
    return 1.0 * high - low if (low | high).any() else None


def _read_errors(given: Any, observed: Bool[np.ndarray, " rows"]) -> Column | None:
    if given is None:
        return None
    error = np.where(observed, per_site(given, "error_sd", len(observed), 0.0), 0.0)
    remedy = "Pass standard deviations, with 0 for a row that has no known error."
    reject_rows(~(error >= 0), "error_sd", "is negative or missing", remedy)
    return error if error.any() else None


def _rows(
    sites: Locations,
    points: np.ndarray,
    design: np.ndarray,
    table: Table,
    offset: Values | None,
    trials: Values | None,
) -> Rows:
    offset = per_site(sites.column(offset, "offset"), "offset", len(points), 0.0)
    trials = per_site(sites.column(trials, "trials"), "trials", len(points), 1.0)
    bad = (trials < 1) | (trials % 1 > 0)
    reject_rows(bad, "trials", "is not a positive whole number", "Correct or drop these rows.")
    usable = ~(np.isnan(points).any(1) | np.isnan(design[:, 0] + offset + trials))
    return Rows(points, design, offset, trials, usable, table, np.broadcast_to(np.nan, len(points)))
