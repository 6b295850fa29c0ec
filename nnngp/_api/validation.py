"""Cross-validation that compares models on the same folds."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .. import metrics
from .._inference.method import AbstractMethod
from .._inputs.arrays import as_key
from .._inputs.table import read_training
from .._parts.model import Model
from .._posterior.summary import format_table
from .._runtime.errors import (
    ConvergenceWarning,
    check_count,
    check_instance,
    import_extra,
    warn,
)
from .._runtime.seeds import from_key
from .fit import fit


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

    def to_frame(self) -> Any:
        """The table as a pandas frame, with a row for each model."""
        return import_extra("pandas", "pandas").DataFrame.from_dict(self.scores, orient="index")


def cross_validate(
    models: Mapping[str, Model],
    coords: Any,
    y: Any,
    covariates: Any = None,
    *,
    key: PRNGKeyArray,
    folds: int = 5,
    blocks: int | None = None,
    method: AbstractMethod | None = None,
    offset: Any = None,
    trials: Any = None,
) -> Comparison:
    """Score each model on held-out folds. Rows at one site stay in one fold.

    Args:
        models: By name.
        coords: As for `fit`.
        y: As for `fit`.
        covariates: As for `fit`. A category absent from a training fold counts as the baseline.
        key: Decides the folds, and goes to each fit.
        folds: How many.
        blocks: Hold out whole regions, by cutting the sites into this many boxes of equal count.
            That measures the filling of gaps; random folds, the default, measure interpolation.
        method: As for `fit`.
        offset: As for `fit`.
        trials: As for `fit`.
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError('`models` is not a dictionary of models. Pass {"name": model, ...}.')
    schema, rows, y = read_training(coords, y, covariates, offset, trials)
    for name, model in models.items():
        check_instance(f"models[{name!r}]", model, Model, "nnngp.zoo.adaptive()")
        model.likelihood.check(y, rows.trials if schema.has_trials else None)
    fold = np.full(len(y), -1)
    rng = np.random.default_rng(from_key(as_key(key)))
    fold[rows.usable] = _assign(
        rows.coords[rows.usable], check_count("folds", folds, 2), blocks, rng
    )

    def held_out(model: Model, number: int) -> dict[str, float]:
        train, test = rows.usable & (fold != number), fold == number
        design = rows.design[:, 1:][:, _independent(rows.design[train])]

        def extras(index: np.ndarray) -> dict[str, Any]:
            given = {"offset": schema.has_offset, "trials": schema.has_trials}
            return {name: getattr(rows, name)[index] for name in given if given[name]}

        data = rows.coords[train], y[train], design[train]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = fit(model, *data, key=key, method=method, **extras(train))
        prediction = fitted.predict(rows.coords[test], design[test], **extras(test))
        return {
            "rsr": float(np.mean((prediction.mean - y[test]) ** 2)),
            "crps": metrics.crps(prediction, y[test]),
            "log_score": metrics.log_score(prediction, y[test]),
            "cover": metrics.cover(prediction, y[test]),
            "width": metrics.width(prediction),
            "unconverged": not fitted.converged,
        }

    sizes, table, first = np.bincount(fold[rows.usable]), {}, None
    for name, model in models.items():
        found = [held_out(model, number) for number in range(folds)]
        by_fold = {title: np.array([row[title] for row in found]) for title in found[0]}
        first = by_fold["crps"] if first is None else first
        unconverged = int(by_fold.pop("unconverged").sum())
        row = {title: float(np.average(v, weights=sizes)) for title, v in by_fold.items()}
        table[name] = row | {
            "rsr": float(100 * np.sqrt(row["rsr"]) / np.nanstd(y)),
            "crps_error": float(np.std(by_fold["crps"] - first, ddof=1) / np.sqrt(folds)),
            "unconverged": unconverged,
        }
        if unconverged:
            message = f"{name!r} has not converged in {unconverged} folds. Fit it alone to see why."
            warn(message, ConvergenceWarning)
    return Comparison(table, fold)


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


def _boxes(sites: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut across the longest axis, again and again."""
    if count == 1:
        return [members]
    points = sites[members]
    members = members[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    return _boxes(sites, members[:cut], count // 2) + _boxes(sites, members[cut:], -(-count // 2))


def _independent(design: Float[np.ndarray, "rows terms"]) -> np.ndarray:
    """The columns after the intercept that a fold can still tell from those before them."""
    centered = design[:, 1:] - design[0, 1:]
    centered -= centered.mean(0)
    kept: list[int] = []
    for column in np.flatnonzero(centered.any(0)).tolist():
        chosen = centered[:, [*kept, column]]
        if np.linalg.matrix_rank(chosen / chosen.std(0), rtol=1e-7) > len(kept):
            kept.append(column)
    return np.array(kept, int)
