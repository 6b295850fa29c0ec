"""All the arguments that describe a set of rows, checked together."""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import DataWarning, warn
from .._runtime.shapes import Column
from .arrays import as_mask, as_vector, check_indexes, per_site, reject_rows
from .design import Design, check_rank
from .points import reproject
from .sites import Sites, read_sites
from .suspects import warn_of_fill_values

_FILL_IN = "Fill in or drop these rows."


@final
class Rows(NamedTuple):
    """Every row that the caller gave. A column is `None` where no row has a use for it.

    Attributes:
        usable: Which rows are complete.
        censoring: -1 where the true value lies below `y`, and 1 where it lies above.
        error: The known standard deviation of `y`.
        blur: The variance that uncertain covariates add to the signal.
    """

    coords: Float[np.ndarray, "rows axes"]
    design: Float[np.ndarray, "rows terms"]
    offset: Column
    trials: Column
    usable: Bool[np.ndarray, " rows"]
    y: Any = None
    censoring: Any = None
    error: Any = None
    blur: Any = None

    def take(self, index: np.ndarray) -> Self:
        return type(self)._make(None if column is None else column[index] for column in self)


@final
class Schema(eqx.Module):
    """What the training rows held, and so what new rows must hold.

    Attributes:
        kinds: For each axis, whether it held numbers or dates.
        crs: The reference system, as WKT.
        given: The responses that this one is regressed on, after the covariates.
    """

    axes: tuple[str, ...] | None
    kinds: tuple[str, ...]
    design: Design
    has_offset: bool
    has_trials: bool
    crs: str | None = None
    given: tuple[str, ...] = ()

    @property
    def terms(self) -> list[str]:
        terms = self.design.terms
        return terms + [name + "'" * (name in terms) for name in self.given]

    def locate(self, coords: Any, name: str) -> tuple[Sites, Float[np.ndarray, "rows axes"]]:
        """The sites as they were given, and their coordinates in the fit's system."""
        sites = read_sites(coords, name, self.axes, self.kinds)
        points = reproject(sites.coords, sites.crs, self.crs)
        if sites.has_data is not None:
            points = np.where(sites.has_data[:, None], points, np.nan)
        cause, remedy = "has no place in the fit's CRS", "Check its own CRS, or drop these rows."
        reject_rows(np.isinf(points).any(1), name, cause, remedy)
        return sites, points

    def read(
        self, sites: Sites, points: np.ndarray, covariates: Any, offset: Any, trials: Any
    ) -> Rows:
        for name, value, needed, neutral in (
            ("offset", offset, self.has_offset, 0),
            ("trials", trials, self.has_trials, 1),
        ):
            if needed and value is None:
                raise ValueError(
                    f"`{name}` is missing, but the fit used it. Pass a value for each new site, "
                    f"or one for all, such as `{name}={neutral}`."
                )
        if trials is not None and not self.has_trials:
            raise ValueError("`trials` is given, but the fit used none. Leave it out.")
        located, columns = ~np.isnan(points).any(1), self.design.columns
        if not columns and hasattr(covariates, "dims"):  # A raster may only be marking the cells.
            covariates = None
        design = self.design.matrix(
            sites.covariates(covariates, columns), located, "new_covariates"
        )
        return _rows(points, design, sites.column(offset), sites.column(trials))


def read_training(
    coords: Any, y: Any, covariates: Any, quiet: bool = False, **columns: Any
) -> tuple[Schema, Rows]:
    """The usable rows are those with a response; they must lack nothing else.

    Args:
        quiet: Whether a missing response is expected.
        columns: `offset`, `trials`, `below`, `above` and `error_sd`.
    """
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    sites = read_sites(coords, "coords")
    points, columns = sites.coords, {k: sites.column(v) for k, v in columns.items()}
    response = as_vector(sites.column(y), "y", len(points))
    observed = ~np.isnan(response)
    reject_rows(observed & np.isnan(points).any(1), "coords", "is missing", _FILL_IN)
    if observed.sum() < 2:
        raise ValueError(
            f"`y` has too few observations: {observed.sum()} sample(s). Pass at least two sites."
        )
    covariates = sites.covariates(covariates)
    design = Design.learn(covariates, observed)
    matrix = design.matrix(covariates, observed, "covariates")
    rows = _rows(points, matrix, columns["offset"], columns["trials"])
    for name, values in (
        ("covariates", rows.design[:, 0]),
        ("offset", rows.offset),
        ("trials", rows.trials),
    ):
        reject_rows(observed & np.isnan(values), name, "is missing", _FILL_IN)
    if not np.ptp(points[observed], axis=0).any():
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    if np.ptp(response[observed]) == 0:
        raise ValueError(
            f"`y` is constant: every value is {response[observed][0]:g}, so there is no field to "
            "fit. Check that it is the right column."
        )
    check_rank(rows.design[observed], design.terms)
    rows = rows._replace(
        usable=observed,
        y=response,
        censoring=read_censoring(columns["below"], columns["above"], observed),
        error=_read_errors(columns["error_sd"], observed),
    )
    warn_of_fill_values(response, "y")
    if not (observed.all() or quiet or sites.grid is not None):
        warn(
            f"`y` is missing in {(~observed).sum()} of {len(observed)} rows, which are left out.",
            DataWarning,
        )
    given = (columns[name] is not None for name in ("offset", "trials"))
    axes = sites.axes if sites.crs is None else None
    return Schema(axes, sites.kinds, design, next(given), next(given), sites.crs), rows


def read_censoring(below: Any, above: Any, observed: Bool[np.ndarray, " rows"]) -> Column | None:
    if below is None and above is None:
        return None
    low, high = as_mask(below, "below", len(observed)), as_mask(above, "above", len(observed))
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


def _rows(points: np.ndarray, design: np.ndarray, offset: Any, trials: Any) -> Rows:
    offset = per_site(offset, "offset", len(points), 0.0)
    trials = per_site(trials, "trials", len(points), 1.0)
    bad = (trials < 1) | (trials % 1 > 0)
    reject_rows(bad, "trials", "is not a positive whole number", "Correct or drop these rows.")
    usable = ~(np.isnan(points).any(1) | np.isnan(design[:, 0] + offset + trials))
    return Rows(points, design, offset, trials, usable)
