"""Fitting without a fold, and scoring it."""

import numpy as np

from .._inference.method import AbstractMethod
from .._inputs.design import check_rank, dependent_terms
from .._inputs.locations import Locations
from .._inputs.table import Rows
from .._observations.polygons import PolygonRows
from .._prediction.base import as_labels
from .._prediction.classes import ClassPrediction
from .._prediction.held_out import class_scores, number_scores, read_test
from .._prediction.prediction import Prediction
from .._prediction.request import Options
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import Seed
from .._runtime.shapes import Column
from .conditioning import log_density
from .fitted import Fitted
from .fitting import fit_responses
from .reading import Bound


def predict_fold(
    bound: Bound, test: np.ndarray, method: AbstractMethod, seed: Seed, polygons: PolygonRows | None
) -> dict[str, tuple[Fitted, Rows, Prediction | ClassPrediction]]:
    """For each response, the fit to the other folds, this fold's rows, and their prediction."""
    training = {}
    new = {}
    for name, (model, schema, rows) in bound.items():
        train = rows.usable & ~test
        if train.sum() < 2 or (np.ptp(rows.y[train]) == 0 and schema.classes is None):
            where = f" in {name!r}" if name else ""
            raise ValueError(f"`y` is constant without one of the folds{where}. Pass more `folds`.")
        design = replace(schema.design, dropped=dependent_terms(rows.design[train]))
        rows = rows._replace(design=np.delete(rows.design, design.dropped, axis=1))
        check_rank(rows.design[train], design.terms)
        # Cells are numbered by row, so their rows all stay.
        hidden = rows._replace(usable=train, y=np.where(train, rows.y, np.nan))
        kept = rows.take(~test).pruned() if polygons is None else hidden
        training[name] = model, replace(schema, design=design), kept
        new[name] = rows
    run = Run.quiet()
    fitted = fit_responses(training, method, seed, run, None, polygons)
    held = {}
    for name, rows in new.items():
        fit = fitted.fits[name]
        if polygons is not None:
            beta = fit.posterior.coefficients.mean(0)
            rows = polygons.linearized(fit.posterior.model, fit.schema.design, rows, beta)
        held[name] = rows = rows.take(test)
        complete = ~np.isnan(rows.design[:, 0] + rows.offset + rows.trials)
        new[name] = fit.with_known_errors(rows)._replace(usable=complete)
    predicted = fitted.predict(
        Locations(rows.coords, None, schema.kinds), new, Options(progress=False)
    )
    return {
        name: (fitted.fits[name], rows, predicted[name] if name else predicted)
        for name, rows in held.items()
    }


def score_fold(
    bound: Bound, test: np.ndarray, method: AbstractMethod, seed: Seed, polygons: PolygonRows | None
) -> dict[str, tuple[dict[str, Column], bool]]:
    """For each response, the scores of this fold's rows, and whether the fit converged."""
    found = {}
    for name, (fit, rows, prediction) in predict_fold(bound, test, method, seed, polygons).items():
        scores = {} if np.isnan(rows.y).all() else _score(prediction, rows)
        fields = bound[name][2].table.realization
        if not (name or fields is None or np.isin(fields[test], fields[~test]).any()):
            joint = log_density(fit, fit.schema, rows.pruned())
            scores["joint_log_score"] = np.full(test.sum(), -joint / test.sum())
        found[name] = scores, not fit.report.problems
    return found


def _score(prediction: Prediction | ClassPrediction, rows: Rows) -> dict[str, Column]:
    if isinstance(prediction, ClassPrediction):
        return class_scores(prediction, as_labels(rows.y, prediction.classes.tolist()))
    side = np.zeros(len(rows.y)) if rows.censoring is None else rows.censoring
    return number_scores(prediction, read_test(prediction, rows.y, side < 0, side > 0))


def scores_by_row(found: list[dict[str, np.ndarray]], fold: np.ndarray) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for number, scores in enumerate(found):
        for title, values in scores.items():
            columns.setdefault(title, np.full(len(fold), np.nan))[fold == number] = values
    return columns


def mean_scores(by_row: dict[str, Column], chosen: np.ndarray, rows: Rows) -> dict[str, float]:
    """NaN where none of the chosen rows was scored."""
    found = {}
    for title, values in by_row.items():
        scored = chosen & ~np.isnan(values)
        weights = None if rows.weight is None else rows.weight[scored]
        found[title] = (
            float(np.average(values[scored], weights=weights)) if scored.any() else np.nan
        )
    if "rsr" in found:
        found["rsr"] = float(100 * np.sqrt(found["rsr"]) / np.nanstd(rows.y))
    return found


def errors_of_gaps(
    by_fold: dict[str, np.ndarray], first: dict[str, np.ndarray]
) -> dict[str, float]:
    found = {}
    for title in (title for title in by_fold if title in first):
        is_known = np.isfinite(by_fold[title]) & np.isfinite(first[title])
        gaps = by_fold[title][is_known] - first[title][is_known]
        error = np.std(gaps, ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else np.inf
        found[f"{title}_error"] = float(error)
    return found
