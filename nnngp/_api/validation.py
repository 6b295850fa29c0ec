"""Cross-validation that compares models on the same folds."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int

from .._inference.method import AbstractMethod
from .._inputs.arrays import as_array, as_key, check_indexes, reject_rows
from .._inputs.columns import REALIZATION
from .._inputs.design import check_rank, dependent_terms
from .._inputs.sites import Sites
from .._inputs.table import Rows
from .._parts.model import Model
from .._posterior.summary import format_table
from .._prediction.areas import read_labels
from .._prediction.base import as_labels
from .._prediction.classes import ClassPrediction
from .._prediction.held_out import class_scores, number_scores, read_test
from .._prediction.prediction import Prediction
from .._prediction.stream import Options
from .._runtime.aliases import Coordinates, Covariates, DataFrame, Key, Labelled, Raster, Values
from .._runtime.devices import Placement
from .._runtime.errors import ConvergenceWarning, check_count, import_extra, warn
from .._runtime.precision import double_precision
from .._runtime.progress import Run, progress_bar
from .._runtime.records import replace
from .._runtime.seeds import Seed, from_key
from .._runtime.shapes import Column
from .conditioning import log_density
from .fit import check_method
from .responses import Bound, bind_models, fit_responses, read_tables
from .supports import Supports


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Held-out scores, pooled over the folds. Print it for a table.

    Attributes:
        scores: For each model, the entries of `metrics.scores`; for each of those an entry such as
            `crps_error`, the standard error over folds of its difference from the first model's;
            and the folds `unconverged`. Where whole realizations are held out, `joint_log_score`
            is minus their `log_prob`, for each row.
        folds: Each row's fold, or -1 where the response is missing.
        by_fold: For each model and score, its value in each fold.
        by_row: Likewise in each row. In place of `rsr` it has `squared_error`.
    """

    scores: dict[str, dict[str, float]]
    folds: Int[np.ndarray, " rows"]

    by_fold: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    by_row: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        titles = dict.fromkeys(title for row in self.scores.values() for title in row)
        columns = {
            t: {name: row[t] for name, row in self.scores.items() if t in row} for t in titles
        }
        errors = {title: columns.pop(title) for title in titles if title.endswith("_error")}
        names = list(self.scores)
        tables = [format_table(names, columns), format_table(names[1:], errors)]
        return "\n\n".join(tables[: min(len(names), 2)])

    def to_frame(self) -> DataFrame:
        """The table as a pandas frame, with a row for each model."""
        return import_extra("pandas", "pandas").DataFrame.from_dict(self.scores, orient="index")


@double_precision
def cross_validate(
    models: Mapping[str, Model | Mapping[str, Model]],
    coords: Coordinates,
    y: Values,
    covariates: Covariates | None = None,
    *,
    key: Key,
    folds: int = 5,
    blocks: int | None = None,
    method: AbstractMethod | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    below: Values | None = None,
    above: Values | None = None,
    error_sd: Values | None = None,
    progress: bool | None = None,
    groups: Labelled | None = None,
    realization: Labelled | None = None,
    weights: Raster | None = None,
) -> Comparison:
    """Score each model on held-out folds. Rows at one site stay in one fold.

    With dates, a site is a place on one day. So a station's other days are in training, and the
    score is that of filling its gaps. For the score at a new place, pass the stations as `groups`.

    Args:
        models: By name.
        coords: As for `fit`.
        y: As for `fit`. Several responses are held out together, and each gets a row of scores.
        covariates: As for `fit`. A category absent from a training fold counts as the baseline.
        key: Decides the folds, and goes to each fit.
        folds: How many.
        blocks: Hold out whole regions, by cutting the sites into this many boxes of equal count.
            That measures the filling of gaps; random folds, the default, measure interpolation.
        method: As for `fit`.
        offset: As for `fit`.
        trials: As for `fit`.
        below: As for `fit`. Held-out rows that are censored are scored as in `metrics`.
        above: Likewise.
        error_sd: As for `fit`. A held-out row's own is added to its prediction.
        progress: As for `fit`.
        groups: A label for each row. Rows with one label are held out together. `"realization"`
            holds out whole fields.
        realization: As for `fit`.
        weights: As for `fit`.

    Example:
        >>> models = {"kriging": nnngp.zoo.nngp(latent=False), "adaptive": nnngp.zoo.adaptive()}
        >>> table = nnngp.cross_validate(models, coords, y, key=key).to_frame()
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError('`models` is not a dictionary of models. Pass {"name": model, ...}.')
    method = check_method(method)
    seed = from_key(as_key(key))
    columns = dict(offset=offset, trials=trials, below=below, above=above, error_sd=error_sd)
    columns["realization"] = realization
    tables, supports = read_tables(models, coords, y, covariates, columns, weights)
    chosen = {k: bind_models(m, tables, f"models[{k!r}]", supports) for k, m in models.items()}
    usable = np.any([rows.usable for _, rows in tables.values()], axis=0)
    fold = np.full(len(usable), -1)
    rows = next(iter(tables.values()))[1]
    points = rows.coords[usable]
    if (fields := rows.table.realization) is not None and blocks is None:
        points = np.column_stack([points, fields[usable]])
    if isinstance(groups, str) and groups == "realization":
        if fields is None:
            raise ValueError('`groups` is "realization", but `realization` is missing. Pass it.')
        groups = fields
    folds = check_count("folds", folds, 2)
    rng = np.random.default_rng(seed)
    if groups is None:
        fold[usable] = _assign(points, folds, blocks, rng)
    elif blocks is None:
        check_indexes(coords=coords, y=y, groups=groups)
        fold[usable] = _assign_groups(groups, usable, folds, rng)
    else:
        raise ValueError(
            "`groups` and `blocks` are both given, and each decides the folds. Pass one."
        )

    result = Comparison({}, fold)
    first: dict[str, dict[str, np.ndarray]] = {}
    with progress_bar("Folds", progress, folds * len(chosen)) as bar:
        for name, bound in chosen.items():
            found = []
            for number in range(folds):
                found.append(_held_out(bound, fold == number, method, seed, supports))
                bar.update()
            for response, (_, _, rows) in bound.items():
                label = f"{name}: {response}" if response else name
                own = [each[response] for each in found]
                by_row = _by_row([scores for scores, _ in own], fold)
                by_fold = [_means(by_row, fold == number, rows) for number in range(folds)]
                result.by_fold[label] = {
                    t: np.array([row[t] for row in by_fold]) for t in by_fold[0]
                }
                errors = _errors(
                    result.by_fold[label], first.setdefault(response, result.by_fold[label])
                )
                count = sum(not converged for _, converged in own)
                result.scores[label] = (
                    _means(by_row, fold >= 0, rows) | errors | {"unconverged": count}
                )
                result.by_row[label] = {
                    "squared_error" if t == "rsr" else t: v for t, v in by_row.items()
                }
                if count:
                    message = (
                        f"{label!r} has not converged in {count} folds. Fit it alone to see why."
                    )
                    warn(message, ConvergenceWarning)
    return result


def _held_out(
    bound: Bound, test: np.ndarray, method: AbstractMethod, seed: Seed, supports: Supports | None
) -> dict[str, tuple[dict[str, Column], bool]]:
    """For each response, the scores of this fold's rows, and whether the fit converged."""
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
        # Supports are numbered by row, so their rows all stay.
        hidden = rows._replace(usable=train, y=np.where(train, rows.y, np.nan))
        kept = rows.take(~test).pruned() if supports is None else hidden
        training[name] = model, replace(schema, design=design), kept
        new[name] = rows
    run = Run(Placement(), False, None, None)
    fitted = fit_responses(training, method, seed, run, None, supports)
    for name, rows in new.items():
        fit = fitted.fits[name]
        if supports is not None:
            rows = supports.linearized(fit.posterior.model, fit.schema, rows, fit)[1]
        rows = rows.take(test)
        complete = ~np.isnan(rows.design[:, 0] + rows.offset + rows.trials)
        new[name] = fit.with_known_errors(rows)._replace(usable=complete)
    predicted = fitted.predict(Sites(rows.coords, None, schema.kinds), new, Options(progress=False))
    found = {}
    for name, rows in new.items():
        fit = fitted.fits[name]
        scores = (
            {} if np.isnan(rows.y).all() else _score(predicted[name] if name else predicted, rows)
        )
        fields = rows.table.realization
        if (
            not name
            and fields is not None
            and not np.isin(fields, training[""][2].table[REALIZATION]).any()
        ):
            whole = bound[""][2].take(test).pruned()._replace(design=rows.design)
            scores["joint_log_score"] = np.full(
                test.sum(), -log_density(fit, fit.schema, whole) / test.sum()
            )
        found[name] = scores, not fit.report.problems
    return found


def _score(prediction: Prediction | ClassPrediction, rows: Rows) -> dict[str, Column]:
    if isinstance(prediction, ClassPrediction):
        return class_scores(prediction, as_labels(rows.y, prediction.classes.tolist()))
    side = np.zeros(len(rows.y)) if rows.censoring is None else rows.censoring
    return number_scores(prediction, read_test(prediction, rows.y, side < 0, side > 0))


def _by_row(found: list[dict[str, np.ndarray]], fold: np.ndarray) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for number, scores in enumerate(found):
        for title, values in scores.items():
            columns.setdefault(title, np.full(len(fold), np.nan))[fold == number] = values
    return columns


def _means(by_row: dict[str, Column], chosen: np.ndarray, rows: Rows) -> dict[str, float]:
    """NaN where none of the chosen rows was scored."""
    found = {}
    for title, values in by_row.items():
        scored = values[chosen & ~np.isnan(values)]
        found[title] = float(scored.mean()) if len(scored) else np.nan
    if "rsr" in found:
        found["rsr"] = float(100 * np.sqrt(found["rsr"]) / np.nanstd(rows.y))
    return found


def _errors(by_fold: dict[str, np.ndarray], first: dict[str, np.ndarray]) -> dict[str, float]:
    found = {}
    for title in (title for title in by_fold if title in first):
        is_known = np.isfinite(by_fold[title]) & np.isfinite(first[title])
        gaps = by_fold[title][is_known] - first[title][is_known]
        error = np.std(gaps, ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else np.inf
        found[f"{title}_error"] = float(error)
    return found


def _assign(
    coords: Float[np.ndarray, "rows axes"], folds: int, blocks: int | None, rng: np.random.Generator
) -> Int[np.ndarray, " rows"]:
    sites, site = np.unique(coords, axis=0, return_inverse=True)
    name, groups = (
        ("folds", folds) if blocks is None else ("blocks", check_count("blocks", blocks, folds))
    )
    if groups > len(sites):
        raise ValueError(f"`{name}` is {groups}, but there are {len(sites)} sites. Pass fewer.")
    if blocks is None:
        return rng.permutation(len(sites))[site] % folds
    box = np.empty(len(sites), int)
    for number, members in zip(
        rng.permutation(blocks), _boxes(sites, np.arange(len(sites)), blocks), strict=True
    ):
        box[members] = number
    return box[site] % folds


def _assign_groups(
    groups: Any, usable: np.ndarray, folds: int, rng: np.random.Generator
) -> Int[np.ndarray, " rows"]:
    values = as_array(groups, "groups")
    if values.shape != usable.shape:
        raise ValueError(
            f"`groups` has shape {values.shape}. Pass one label for each of the {len(usable)} rows."
        )
    group = read_labels(groups, len(usable))[1]
    reject_rows(usable & (group < 0), "groups", "is missing", "Give every row a label.")
    labels, group = np.unique(group[usable], return_inverse=True)
    if len(labels) < folds:
        raise ValueError(f"`folds` is {folds}, but `groups` has {len(labels)} labels. Pass fewer.")
    return rng.permutation(len(labels))[group] % folds


def _boxes(sites: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut across the longest axis, again and again."""
    if count == 1:
        return [members]
    points = sites[members]
    members = members[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    return _boxes(sites, members[:cut], count // 2) + _boxes(sites, members[cut:], -(-count // 2))
