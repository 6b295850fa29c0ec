"""All the arguments that describe a set of rows, checked together."""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import DataWarning, warn
from .arrays import as_coordinates, as_vector, check_indexes, named_columns, per_site, reject_rows
from .design import Design, check_rank


@final
class Rows(NamedTuple):
    """Every row that the caller gave; `usable` marks the complete ones."""

    coords: Float[np.ndarray, "rows axes"]
    design: Float[np.ndarray, "rows terms"]
    offset: Float[np.ndarray, " rows"]
    trials: Float[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]

    def take(self, index: np.ndarray) -> Self:
        return type(self)._make(column[index] for column in self)


@final
class Schema(eqx.Module):
    """What the training rows held, and so what new rows must hold."""

    axes: tuple[str, ...] | None
    dimension: int
    design: Design
    has_offset: bool
    has_trials: bool

    def read(self, coords: Any, covariates: Any, offset: Any, trials: Any) -> Rows:
        check_indexes(new_coords=coords, new_covariates=covariates, offset=offset, trials=trials)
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
        points = as_coordinates(coords, "new_coords", self.axes, self.dimension)
        located = ~np.isnan(points).any(1)
        return _rows(
            points, self.design.matrix(covariates, located, "new_covariates"), offset, trials
        )


def read_training(
    coords: Any, y: Any, covariates: Any, offset: Any, trials: Any
) -> tuple[Schema, Rows, Float[np.ndarray, " rows"]]:
    """The usable rows are those with a response; they must lack nothing else."""
    check_indexes(coords=coords, y=y, covariates=covariates, offset=offset, trials=trials)
    columns = named_columns(coords, "coords")
    axes = tuple(columns) if columns else None
    points = as_coordinates(coords, "coords", axes)
    response = as_vector(y, "y", len(points))
    observed = ~np.isnan(response)
    remedy = "Fill in or drop these rows."
    reject_rows(observed & np.isnan(points).any(1), "coords", "is missing", remedy)
    if observed.sum() < 2:
        raise ValueError(
            f"`y` has too few observations: {observed.sum()} sample(s). Pass at least two sites."
        )
    design = Design.learn(covariates, observed)
    rows = _rows(points, design.matrix(covariates, observed, "covariates"), offset, trials)
    for name, values in (
        ("covariates", rows.design[:, 0]),
        ("offset", rows.offset),
        ("trials", rows.trials),
    ):
        reject_rows(observed & np.isnan(values), name, "is missing", remedy)
    if not np.ptp(points[observed], axis=0).any():
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    if np.ptp(response[observed]) == 0:
        raise ValueError(
            f"`y` is constant: every value is {response[observed][0]:g}, so there is no field to "
            "fit. Check that it is the right column."
        )
    check_rank(rows.design[observed], design.terms)
    if not observed.all():
        warn(
            f"`y` is missing in {(~observed).sum()} of {len(observed)} rows, which are left out.",
            DataWarning,
        )
    schema = Schema(axes, points.shape[1], design, offset is not None, trials is not None)
    return schema, rows._replace(usable=observed), response


def _rows(points: np.ndarray, design: np.ndarray, offset: Any, trials: Any) -> Rows:
    offset = per_site(offset, "offset", len(points), 0.0)
    trials = per_site(trials, "trials", len(points), 1.0)
    bad = (trials < 1) | (trials % 1 > 0)
    reject_rows(bad, "trials", "is not a positive whole number", "Correct or drop these rows.")
    usable = ~(np.isnan(points).any(1) | np.isnan(design[:, 0] + offset + trials))
    return Rows(points, design, offset, trials, usable)
