"""Scores of a `Prediction` against held-out values.

Rows where the value or the prediction is missing are left out. The left tail is `y < threshold`
and the right tail is `y > threshold`.

`below=` and `above=` mark censored values, as in `fit`. The log score and the PIT then use each
row's own limit. The CRPS and the RSR stay proper only if all rows are treated alike, so they judge
the range between the highest lower limit and the lowest upper one.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from ._geometry.neighbors import build_tree
from ._inputs.arrays import (
    as_floats,
    as_key,
    check_length,
    check_order,
    named_columns,
    select_columns,
)
from ._inputs.locations import read_locations
from ._prediction.base import AbstractPrediction, internals_of
from ._prediction.classes import ClassPrediction
from ._prediction.held_out import HeldOut, class_scores, is_covered, log_scores, read_test
from ._prediction.prediction import Prediction, crps_by_row, point_mass
from ._runtime.aliases import Coordinates, Key, Labelled, Numbers
from ._runtime.errors import check_choice

__all__ = [
    "accuracy",
    "brier",
    "brier_skill",
    "cover",
    "crps",
    "energy_score",
    "extreme_cover",
    "extreme_width",
    "log_score",
    "pit",
    "rsr",
    "scores",
    "tail_crps",
    "variogram_score",
    "width",
]

_MOST_PAIRS = 200_000
_NEAREST = 8


def rsr(
    prediction: Prediction,
    y: Numbers,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> float:
    """100 × the root mean squared error over the standard deviation of `y`."""
    test = read_test(prediction, y, below, above)
    y = test.clip(test.y)[test.used]
    mean = test.clip(prediction.mean)[test.used]
    if np.ptp(y) == 0:
        raise ValueError("`y` is constant, so RSR is undefined. Pass values that vary.")
    return float(100 * np.sqrt(np.mean((mean - y) ** 2)) / y.std())


def crps(
    prediction: Prediction,
    y: Numbers,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> float:
    """The mean continuous ranked probability score, in the units of `y`. Lower is better."""
    test = read_test(prediction, y, below, above)
    return _mean_crps(prediction, test, *test.limits())


def brier(prediction: ClassPrediction, y: Labelled) -> float:
    """For classes: the mean squared distance of the chances from the truth, from 0 to 2."""
    return float(np.nanmean(class_scores(prediction, y)["brier"]))


def accuracy(prediction: ClassPrediction, y: Labelled) -> float:
    """For classes: the percentage of rows whose likeliest class is the true one."""
    return float(np.nanmean(class_scores(prediction, y)["accuracy"]))


def log_score(
    prediction: Prediction | ClassPrediction,
    y: Labelled,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> float:
    """The mean negative log density, or log chance of a point mass or a tail. Lower is better."""
    if isinstance(prediction, ClassPrediction):
        return float(np.nanmean(class_scores(prediction, y)["log_score"]))
    test = read_test(prediction, y, below, above)
    return float(log_scores(prediction, test)[test.used].mean())


def cover(
    prediction: Prediction,
    y: Numbers,
    level: float = 0.95,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> float:
    """The percentage of values inside their central intervals, or if censored, possibly so."""
    test = read_test(prediction, y, below, above)
    return _cover(prediction.interval(level), test)


def width(prediction: Prediction, level: float = 0.95) -> float:
    """The mean width of the central intervals."""
    used = read_test(prediction, getattr(prediction, "mean", None)).used
    return _width(prediction.interval(level), used)


def scores(
    prediction: Prediction | ClassPrediction,
    y: Any,
    level: float = 0.95,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> dict[str, float]:
    """`rsr`, `crps`, `log_score`, `cover` and `width`; or `brier`, `log_score` and `accuracy`.

    Example:
        >>> sorted(nnngp.metrics.scores(fit.loo(), y))
        ['cover', 'crps', 'log_score', 'rsr', 'width']
    """
    if isinstance(prediction, ClassPrediction):
        return {k: float(np.nanmean(v)) for k, v in class_scores(prediction, y).items()}
    test = read_test(prediction, y, below, above)
    interval = prediction.interval(level)
    each = {s.__name__: s(prediction, y, below=below, above=above) for s in (rsr, crps, log_score)}
    return each | {"cover": _cover(interval, test), "width": _width(interval, test.used)}


def brier_skill(prediction: Prediction, y: Numbers, threshold: float, tail: str = "left") -> float:
    """One minus the Brier score of falling in the tail over that of the tail's base rate."""
    test = read_test(prediction, y)
    event = _in_tail(test, threshold, tail).used[test.used]
    if event.all():
        raise ValueError(f"All of `y` is in the {tail} tail. Move `threshold` further out.")
    if tail == "right":
        chance = prediction.exceedance(threshold)
    else:
        chance = 1 - _at_least(prediction, np.array([float(threshold)]))
    return float(1 - np.mean((chance[test.used] - event) ** 2) / event.var())


def tail_crps(prediction: Prediction, y: Numbers, threshold: float, tail: str = "left") -> float:
    """The threshold-weighted CRPS: the CRPS's integral over the tail alone."""
    left = check_choice("tail", tail, ("left", "right")) == "left"
    limits = (-np.inf, threshold) if left else (threshold, np.inf)
    return _mean_crps(prediction, read_test(prediction, y), *limits)


def extreme_cover(
    prediction: Prediction, y: Numbers, threshold: float, tail: str = "left", level: float = 0.95
) -> float:
    """`cover` among the values in the tail."""
    test = _in_tail(read_test(prediction, y), threshold, tail)
    return _cover(prediction.interval(level), test)


def extreme_width(
    prediction: Prediction, y: Numbers, threshold: float, tail: str = "left", level: float = 0.95
) -> float:
    """`width` among the values in the tail."""
    test = _in_tail(read_test(prediction, y), threshold, tail)
    return _width(prediction.interval(level), test.used)


def pit(
    prediction: Prediction,
    y: Numbers,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
) -> np.ndarray:
    """Each value's predictive CDF, uniform if calibrated.

    It is randomized over a count, a point mass, or a censored value's tail.
    """
    y, _, side = read_test(prediction, y, below, above)
    top = prediction.cdf(y)
    bottom = np.where(side < 0, 0.0, top - point_mass(prediction, y))
    top = np.where(side > 0, 1 + 0 * top, top)
    return top - np.random.default_rng(0).random(len(y)) * (top - bottom)


def energy_score(
    draws: Numbers | AbstractPrediction, y: Numbers, *, key: Key | None = None
) -> float:
    """`E‖X − y‖ − E‖X − X′‖ / 2` over all sites at once: the CRPS of a whole map. Lower is better.

    Args:
        draws: As `sample` returns them, or a prediction to take 100 from.
        y: The held-out values, in the shape of one draw.
        key: Needed with a prediction.
    """
    draws, y, _ = _read_draws(draws, y, key)
    return float(np.linalg.norm(draws - y, axis=1).mean() - pdist(draws).mean() / 2)


def variogram_score(
    draws: Numbers | AbstractPrediction,
    y: Numbers,
    *,
    power: float = 0.5,
    coords: Coordinates | None = None,
    key: Key | None = None,
) -> float:
    """The mean of `(|y_i − y_j|^p − E|X_i − X_j|^p)²` over pairs (Scheuerer and Hamill, 2015).

    It is keener than the energy score on wrong correlation. Lower is better. Beyond 200,000 pairs
    it takes a fixed random sample of them.

    Args:
        draws: As for `energy_score`, as are `y` and `key`.
        power: The `p` above.
        coords: The sites, to pair each only with its eight nearest. On a large map most pairs are
            too far apart to show whether draws are too rough.
    """
    if not power > 0:
        raise ValueError(f"`power` is {power}. Pass a positive number, such as 0.5.")
    check_order(coords=coords, y=y)
    draws, y, used = _read_draws(draws, y, key)
    if len(y) < 2:
        raise ValueError("`y` has one value with a prediction, and so no pair. Pass more sites.")
    if coords is not None:
        points = read_locations(coords, "coords").coords
        check_length("coords", len(points), len(used))
        points = points[np.nonzero(used)[0]]
        near = build_tree(points).query(points, min(_NEAREST + 1, len(y)))[1][:, 1:]
        i = np.repeat(np.arange(len(y)), near.shape[1])
        j = near.ravel()
    elif len(y) * (len(y) - 1) <= 2 * _MOST_PAIRS:
        i, j = np.triu_indices(len(y), 1)
    else:
        i, step = np.random.default_rng(0).integers([[0], [1]], len(y), (2, _MOST_PAIRS))
        j = (i + step) % len(y)
    expected = sum(np.abs(draw[i] - draw[j]) ** power for draw in draws) / len(draws)
    return float(np.mean((np.abs(y[i] - y[j]) ** power - expected) ** 2))


def _read_draws(draws: Any, y: Any, key: Key | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(draws, AbstractPrediction):
        internals = internals_of(draws)
        check_order(new_coords=internals.sites.pairing, y=y)
        if internals.responses and (columns := named_columns(y, "y")) is not None:
            y = np.column_stack(select_columns(columns, internals.responses, "y"))
        draws = draws.sample(100, key=as_key(key))
    draws = as_floats(draws, "draws")
    y = as_floats(y, "y")
    if draws.shape[1:] != y.shape or draws.ndim < 2 or len(draws) < 2:
        raise ValueError(
            f"`draws` has shape {draws.shape}, and `y` {y.shape}. Pass two or more draws, each of "
            "the shape of `y`."
        )
    used = ~np.isnan(y + draws.sum(0))
    if not used.any():
        raise ValueError("No row has both a value of `y` and a prediction. Pass some that do.")
    return draws[:, used], y[used], used


def _at_least(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    return prediction.exceedance(y) + point_mass(prediction, y)


def _in_tail(test: HeldOut, threshold: float, tail: str) -> HeldOut:
    left = check_choice("tail", tail, ("left", "right")) == "left"
    chosen = test.used & (test.y < threshold if left else test.y > threshold)
    if not chosen.any():
        raise ValueError(f"No `y` is in the {tail} tail beyond {threshold}. Move `threshold` in.")
    return test._replace(used=chosen)


def _cover(interval: np.ndarray, test: HeldOut) -> float:
    return float(100 * is_covered(interval, test)[test.used].mean())


def _width(interval: np.ndarray, used: np.ndarray) -> float:
    return float((interval[1] - interval[0])[used].mean())


def _mean_crps(prediction: Prediction, test: HeldOut, low: float, high: float) -> float:
    by_row = crps_by_row(prediction, np.where(test.used, test.y, 0.0), low, high)
    return float(by_row[test.used].mean())
