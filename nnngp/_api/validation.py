"""Cross-validation that compares models on the same folds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int

from .. import metrics
from .._inference.method import AbstractMethod
from .._inputs.arrays import as_array, as_key, check_indexes, reject_rows
from .._inputs.design import check_rank
from .._inputs.sites import Sites
from .._inputs.table import Rows
from .._parts.model import Model
from .._posterior.summary import format_table
from .._prediction.areas import read_labels
from .._prediction.held_out import read_test
from .._prediction.prediction import Prediction
from .._prediction.stream import Options
from .._runtime.aliases import Coordinates, Covariates, DataFrame, Key, Numbers, Values
from .._runtime.devices import Placement
from .._runtime.errors import ConvergenceWarning, check_count, import_extra, warn
from .._runtime.precision import double_precision
from .._runtime.progress import Run, progress_bar
from .._runtime.records import replace
from .._runtime.seeds import Seed, from_key
from .fit import check_method
from .fitted import with_known_errors
from .responses import Bound, bind_models, fit_responses, read_tables


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Held-out scores, pooled over the folds. Print it for a table.

    Attributes:
        scores: For each model, the entries of `metrics.scores`; `crps_error`, the standard error
            over folds of its CRPS minus the first model's; and the folds `unconverged`.
        folds: Each row's fold, or -1 where the response is missing.
    """

    scores: dict[str, dict[str, float]]
    folds: Int[np.ndarray, " rows"]

    def __repr__(self) -> str:
        titles = next(iter(self.scores.values()))
        columns = {t: {name: row[t] for name, row in self.scores.items()} for t in titles}
        return format_table(list(self.scores), columns)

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
    groups: Numbers | Sequence[str] | None = None,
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
        groups: A label for each row. Rows with one label are held out together.

    Example:
        >>> models = {"kriging": nnngp.zoo.nngp(latent=False), "adaptive": nnngp.zoo.adaptive()}
        >>> table = nnngp.cross_validate(models, coords, y, key=key).to_frame()
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError('`models` is not a dictionary of models. Pass {"name": model, ...}.')
    method = check_method(method)
    seed = from_key(as_key(key))
    columns = dict(offset=offset, trials=trials, below=below, above=above, error_sd=error_sd)
    tables = read_tables(models, coords, y, covariates, columns)
    chosen = {name: bind_models(m, tables, f"models[{name!r}]") for name, m in models.items()}
    usable = np.any([rows.usable for _, rows in tables.values()], axis=0)
    fold = np.full(len(usable), -1)
    points = next(iter(tables.values()))[1].coords[usable]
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

    table: dict[str, dict[str, float]] = {}
    first: dict[str, np.ndarray] = {}
    with progress_bar("Folds", progress, folds * len(chosen)) as bar:
        for name, model in chosen.items():
            found = []
            for number in range(folds):
                found.append(_held_out(model, fold == number, method, seed))
                bar.update()
            for response, (_, rows) in tables.items():
                some = [scores[response] for scores in found if response in scores]
                by_fold = {title: np.array([row[title] for row in some]) for title in some[0]}
                label = f"{name}: {response}" if response else name
                table[label] = _pool(by_fold, first.setdefault(response, by_fold["crps"]), rows)
                if count := table[label]["unconverged"]:
                    message = (
                        f"{label!r} has not converged in {count} folds. Fit it alone to see why."
                    )
                    warn(message, ConvergenceWarning)
    return Comparison(table, fold)


def _held_out(
    bound: Bound, test: np.ndarray, method: AbstractMethod, seed: Seed
) -> dict[str, dict[str, float]]:
    """The scores of each response that was measured in this fold."""
    training = {}
    new = {}
    for name, (model, schema, rows) in bound.items():
        train = rows.usable & ~test
        if train.sum() < 2 or np.ptp(rows.y[train]) == 0:
            where = f" in {name!r}" if name else ""
            raise ValueError(f"`y` is constant without one of the folds{where}. Pass more `folds`.")
        design = replace(schema.design, dropped=_dependent(rows.design[train]))
        rows = rows._replace(design=design.matrix(rows.table))
        check_rank(rows.design[train], design.terms)
        training[name] = model, replace(schema, design=design), rows.take(~test)
        new[name] = rows.take(test)
    fitted = fit_responses(training, method, seed, Run(Placement(), False, None, None))
    for name, rows in new.items():
        complete = ~np.isnan(rows.design[:, 0] + rows.offset + rows.trials)
        new[name] = with_known_errors(fitted.fits[name].posterior.model, rows)._replace(
            usable=complete
        )
    predicted = fitted.predict(Sites(rows.coords, None, schema.kinds), new, Options(progress=False))
    return {
        name: _score(predicted[name] if name else predicted, rows)
        | {"unconverged": bool(fitted.fits[name].report.problems)}
        for name, rows in new.items()
        if not np.isnan(rows.y).all()
    }


def _score(prediction: Prediction, rows: Rows) -> dict[str, float]:
    side = np.zeros(len(rows.y)) if rows.censoring is None else rows.censoring
    masks: dict[str, Any] = {"below": side < 0, "above": side > 0}
    test = read_test(prediction, rows.y, **masks)
    interval = prediction.interval()
    return {
        "rsr": float(np.mean((test.clip(prediction.mean) - test.clip(test.y))[test.used] ** 2)),
        "crps": metrics.crps(prediction, rows.y, **masks),
        "log_score": metrics.log_score(prediction, rows.y, **masks),
        "cover": metrics.cover(prediction, rows.y, **masks),
        "width": float((interval[1] - interval[0])[test.used].mean()),
        "size": test.used.sum(),
    }


def _pool(by_fold: dict[str, np.ndarray], first: np.ndarray, rows: Rows) -> dict[str, float]:
    sizes = by_fold.pop("size")
    unconverged = int(by_fold.pop("unconverged").sum())
    row = {title: float(np.average(values, weights=sizes)) for title, values in by_fold.items()}
    gaps = by_fold["crps"] - first
    return row | {
        "rsr": float(100 * np.sqrt(row["rsr"]) / np.nanstd(rows.y)),
        "crps_error": float(np.std(gaps, ddof=1) / np.sqrt(len(gaps))) if len(gaps) > 1 else np.inf,
        "unconverged": unconverged,
    }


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


def _dependent(design: Float[np.ndarray, "rows terms"]) -> tuple[int, ...]:
    """The terms that a fold can no longer tell from those before them."""
    centered = design[:, 1:] - design[0, 1:]
    centered -= centered.mean(0)
    kept: list[int] = []
    for column in np.flatnonzero(centered.any(0)).tolist():
        chosen = centered[:, [*kept, column]]
        if np.linalg.matrix_rank(chosen / chosen.std(0), rtol=1e-7) > len(kept):
            kept.append(column)
    return tuple(1 + column for column in range(centered.shape[1]) if column not in kept)
