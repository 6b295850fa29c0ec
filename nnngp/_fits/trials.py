"""Trial fits, by which `zoo.suggest` chooses among models on rows that they have not seen."""

from collections.abc import Sequence

import numpy as np

from .._inference.methods.variational import VI
from .._inputs.locations import Locations
from .._inputs.table import Rows, Schema
from .._observations.screening import on_ends_of
from .._parts.model import Model
from .._prediction.prediction import Prediction
from .._prediction.request import Options
from .._process.binding import bind
from .._runtime.errors import FitError
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.shapes import Column
from .fitting import fit_responses

_FOLDS = 4
_LEAST_SITES = 40  # With fewer, no difference would be clear.
_MOST_ROWS = 6000
_ENOUGH_ROWS = 100  # Once so many are scored, no more folds are fitted.
_LEVELS = (np.arange(20) + 0.5) / 20


@double_precision
def winner(models: Sequence[Model], schema: Schema, rows: Rows, step: float = 0.0) -> int | None:
    """The first, unless another lowers the CRPS by a standard error. `None` if none was tried.

    Args:
        step: That which the values are rounded to. So are all predictions, which puts those of
            counts and of measurements on one scale.
    """
    rng = np.random.default_rng(0)
    rows = rows.take(np.sort(rng.permutation(np.flatnonzero(rows.usable))[:_MOST_ROWS]))
    site = np.unique(rows.coords, axis=0, return_inverse=True)[1]
    if len(models) < 2 or site.max() + 1 < _LEAST_SITES:
        return None
    fold = rng.permutation(site.max() + 1)[site] % _FOLDS
    count = min(int(np.ceil(_ENOUGH_ROWS * _FOLDS / len(fold))), _FOLDS)
    scores = np.array(
        [
            np.concatenate([_scores(model, schema, rows, fold == k, step) for k in range(count)])
            for model in models
        ]
    )
    best = int(scores.mean(1).argmin())
    gains = scores[0] - scores[best] if best else np.zeros(1)
    is_clear = np.isinf(gains).any() or gains.mean() > gains.std() / np.sqrt(len(gains))
    return best if is_clear else 0


def _scores(model: Model, schema: Schema, rows: Rows, test: np.ndarray, step: float) -> Column:
    """The CRPS, as twice the mean quantile loss. It is infinite where the fit fails."""
    rows = rows._replace(y=on_ends_of(model, rows.y))
    try:
        prediction = _predicted(model, schema, rows.take(~test), rows.take(test))
    except (FitError, ValueError):  # The fit of the chosen model will name any cause in the data.
        return np.full(test.sum(), np.inf)
    quantiles = prediction.quantile(_LEVELS)
    gaps = rows.y[test] - (step * np.round(quantiles / step) if step else quantiles)
    return np.nan_to_num(2 * np.mean(gaps * (_LEVELS[:, None] - (gaps < 0)), axis=0))


def _predicted(model: Model, schema: Schema, training: Rows, held: Rows) -> Prediction:
    bound = {"": bind(model, schema, training)}
    fitted = fit_responses(bound, VI(), np.zeros(2, np.uint32), Run.quiet()).first
    held = held._replace(design=fitted.schema.design.matrix(held.table))
    return fitted.predict(Locations(held.coords, None, schema.kinds), held, Options(progress=False))
