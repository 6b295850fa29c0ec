"""Cross-validation that compares models on the same folds."""

import dataclasses
from collections.abc import Mapping
from typing import final

import numpy as np
from jaxtyping import Int

from .._fits.folds import folds_of_groups, folds_of_sites, on_the_map
from .._fits.held_out import errors_of_gaps, mean_scores, score_fold, scores_by_row
from .._fits.reading import bind_models, read_tables
from .._inference.method import AbstractMethod
from .._inputs.arrays import as_key, check_indexes
from .._parts.model import Model
from .._posterior.summary import format_table
from .._runtime.aliases import Coordinates, Covariates, DataFrame, Key, Labelled, Raster, Values
from .._runtime.errors import ConvergenceWarning, check_count, import_extra, warn
from .._runtime.precision import double_precision
from .._runtime.progress import progress_bar
from .._runtime.seeds import from_key
from .fit import check_method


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
    row_weights: Values | None = None,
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
        blocks: Hold out whole regions of the map, at all depths and dates, by cutting the places
            into this many boxes of equal count. That measures the filling of gaps; random folds,
            the default, measure interpolation.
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
        row_weights: As for `fit`. They weigh the mean scores too.

    Example:
        >>> models = {"kriging": nnngp.zoo.nngp(latent=False), "adaptive": nnngp.zoo.adaptive()}
        >>> table = nnngp.cross_validate(models, coords, y, key=key).to_frame()
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError('`models` is not a dictionary of models. Pass {"name": model, ...}.')
    method = check_method(method)
    seed = from_key(as_key(key))
    columns = dict(offset=offset, trials=trials, below=below, above=above, error_sd=error_sd)
    columns |= dict(realization=realization, row_weights=row_weights)
    tables, polygons = read_tables(models, coords, y, covariates, columns, weights)
    chosen = {k: bind_models(m, tables, f"models[{k!r}]", polygons) for k, m in models.items()}
    usable = np.any([rows.usable for _, rows in tables.values()], axis=0)
    fold = np.full(len(usable), -1)
    schema, rows = next(iter(tables.values()))
    points = (rows.coords if blocks is None else on_the_map(rows.coords, schema.kinds))[usable]
    if (fields := rows.table.realization) is not None and blocks is None:
        points = np.column_stack([points, fields[usable]])
    if isinstance(groups, str) and groups == "realization":
        if fields is None:
            raise ValueError('`groups` is "realization", but `realization` is missing. Pass it.')
        groups = fields
    folds = check_count("folds", folds, 2)
    rng = np.random.default_rng(seed)
    if groups is None:
        fold[usable] = folds_of_sites(points, folds, blocks, rng)
    elif blocks is None:
        check_indexes(coords=coords, y=y, groups=groups)
        fold[usable] = folds_of_groups(groups, usable, folds, rng)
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
                found.append(score_fold(bound, fold == number, method, seed, polygons))
                bar.update()
            for response, (_, _, rows) in bound.items():
                label = f"{name}: {response}" if response else name
                own = [each[response] for each in found]
                by_row = scores_by_row([scores for scores, _ in own], fold)
                by_fold = [mean_scores(by_row, fold == number, rows) for number in range(folds)]
                result.by_fold[label] = {
                    t: np.array([row[t] for row in by_fold]) for t in by_fold[0]
                }
                errors = errors_of_gaps(
                    result.by_fold[label], first.setdefault(response, result.by_fold[label])
                )
                count = sum(not converged for _, converged in own)
                result.scores[label] = (
                    mean_scores(by_row, fold >= 0, rows) | errors | {"unconverged": count}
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
