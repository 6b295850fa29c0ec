"""Trial fits, by which `zoo.suggest` chooses among models on rows that they have not seen."""

import logging
from collections.abc import Sequence

import numpy as np

from .._inference.methods.variational import VI
from .._inputs.table import Rows, Schema
from .._observations.screening import on_ends_of
from .._parts.model import Model
from .._prediction.prediction import Prediction
from .._process.binding import bind
from .._runtime.errors import FitError
from .._runtime.precision import double_precision
from .._runtime.shapes import Column
from .folds import folds_of_sites
from .held_out import predict_fold

_FOLDS = 4
_LEAST_SITES = 40  # With fewer, no difference would be clear.
_MOST_ROWS = 6000
_ENOUGH_ROWS = 100  # Once so many are scored, no more folds are fitted.
_LEVELS = (np.arange(20) + 0.5) / 20


@double_precision
def winner(models: Sequence[Model], schema: Schema, rows: Rows, step: float = 0.0) -> int | None:
    """The first, unless another lowers the CRPS by a standard error. `None` if none was fitted.

    Args:
        step: That which the values are rounded to. So are all predictions, which puts those of
            counts and of measurements on one scale.
    """
    if len(models) < 2:
        return None
    rng = np.random.default_rng(0)
    rows = rows.take(np.sort(rng.permutation(np.flatnonzero(rows.usable))[:_MOST_ROWS]))
    if len(np.unique(rows.coords, axis=0)) < _LEAST_SITES:
        return None
    fold = folds_of_sites(rows.coords, _FOLDS, None, rng)
    count = min(int(np.ceil(_ENOUGH_ROWS * _FOLDS / len(fold))), _FOLDS)
    scores = np.array(
        [
            np.concatenate([_scores(model, schema, rows, fold == k, step) for k in range(count)])
            for model in models
        ]
    )
    best = int(scores.mean(1).argmin())
    if np.isinf(scores[best]).any():
        return None
    gains = scores[0] - scores[best] if best else np.zeros(1)
    is_clear = np.isinf(gains).any() or gains.mean() > gains.std() / np.sqrt(len(gains))
    return best if is_clear else 0


def _scores(model: Model, schema: Schema, rows: Rows, test: np.ndarray, step: float) -> Column:
    """The CRPS, as twice the mean quantile loss. It is infinite where the fit fails."""
    rows = rows._replace(y=on_ends_of(model, rows.y))
    try:
        bound = {"": bind(model, schema, rows)}
        prediction = predict_fold(bound, test, VI(), np.zeros(2, np.uint32), None)[""][2]
    # A reading may not suit the rows, and a part of them may be too few. If the cause is in all the
    # rows, the fit of the chosen model names it.
    except (FitError, ValueError) as error:
        logging.getLogger("nnngp").info("A trial fit of `suggest` failed: %s", error)
        return np.full(test.sum(), np.inf)
    assert isinstance(prediction, Prediction)
    quantiles = prediction.quantile(_LEVELS)
    gaps = rows.y[test] - (step * np.round(quantiles / step) if step else quantiles)
    losses = 2 * np.mean(gaps * (_LEVELS[:, None] - (gaps < 0)), axis=0)
    return np.where(np.isnan(losses), np.inf, losses)
