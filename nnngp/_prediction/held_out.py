"""Held-out values, read against a prediction."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool

from .._inputs.arrays import check_indexes, check_order
from .._inputs.table import read_censoring
from .._runtime.errors import check_instance
from .._runtime.shapes import Column
from .base import internals_of
from .classes import ClassPrediction, indicators_of, is_ordered
from .prediction import Prediction, crps_by_row, point_mass, read_values


@final
class HeldOut(NamedTuple):
    """`used` marks the rows with a value and a prediction. `side` is as `Rows.censoring`."""

    y: Column
    used: Bool[np.ndarray, " rows"]
    side: Column

    def limits(self) -> tuple[float, float]:
        """Between these, every row's value is known."""
        low = self.y[self.used & (self.side < 0)].max(initial=-np.inf)
        high = self.y[self.used & (self.side > 0)].min(initial=np.inf)
        if not low < high:
            raise ValueError(
                f"`below` marks a limit of {low:g} and `above` one of {high:g}, so no range is "
                "known in every row. Use `log_score`."
            )
        return low, high

    def clip(self, values: Column) -> Column:
        return np.clip(values, *self.limits())


def read_test(prediction: Prediction, y: Any, below: Any = None, above: Any = None) -> HeldOut:
    if isinstance(prediction, ClassPrediction):
        raise ValueError(
            "`prediction` is of classes, which have no order or distance. Use `metrics.scores`, "
            "`brier`, `log_score` or `accuracy`, and `plot.reliability`."
        )
    example = "fit.predict(new_coords), indexed by name if it has several responses"
    check_instance("prediction", prediction, Prediction, example)
    sites = internals_of(prediction).sites
    check_indexes(new_coords=sites.index, y=y)
    check_order(new_coords=sites.pairing, y=y, below=below, above=above)
    y = read_values(prediction, y, "y")
    used = ~np.isnan(y + prediction.mean)
    if not used.any():
        raise ValueError("No row has both a value of `y` and a prediction. Pass some that do.")
    side = read_censoring(below, above, ~np.isnan(y))
    return HeldOut(y, used, np.zeros(len(y)) if side is None else side)


def log_scores(prediction: Prediction, test: HeldOut) -> Column:
    """Minus each row's log density, or the log chance of its point mass or its tail."""
    y, _, side = test
    values = prediction.log_prob(y)
    if side.any():
        at_least = prediction.exceedance(y) + point_mass(prediction, y)
        with np.errstate(divide="ignore"):
            tails = np.log(np.where(side < 0, prediction.cdf(y), at_least))
        values = np.where(side == 0, values, tails)
    return -values


def is_covered(interval: np.ndarray, test: HeldOut) -> Bool[np.ndarray, " rows"]:
    """A censored row is, if it possibly is."""
    y, _, side = test
    slack = 1e-12 * np.nanmax(np.abs(y))  # A point mass may be off by its rounding.
    return ((interval[0] - slack <= y) | (side > 0)) & ((y <= interval[1] + slack) | (side < 0))


def number_scores(prediction: Prediction, test: HeldOut) -> dict[str, Column]:
    """By row, with NaN in those that are not used. `rsr` holds the squared errors."""
    interval = prediction.interval()
    found = {
        "rsr": (test.clip(prediction.mean) - test.clip(test.y)) ** 2,
        "crps": crps_by_row(prediction, np.where(test.used, test.y, 0.0), *test.limits()),
        "log_score": log_scores(prediction, test),
        "cover": 100.0 * is_covered(interval, test),
        "width": interval[1] - interval[0],
    }
    return {title: np.where(test.used, values, np.nan) for title, values in found.items()}


def class_scores(prediction: ClassPrediction, y: Any) -> dict[str, Column]:
    """By row, with NaN where the label or the prediction is missing."""
    check_instance("prediction", prediction, ClassPrediction, "the prediction of a fit to classes")
    truth = indicators_of(prediction, y)
    chances = prediction.probabilities
    gaps = 0 * (truth + chances)[:, 0]
    if np.isnan(gaps).all():
        raise ValueError("No row has both a label in `y` and a prediction. Pass some that do.")
    # The ranked probability score is the CRPS of the grades' positions (Epstein, 1969).
    ranked = {"crps": ((chances - truth).cumsum(1) ** 2).sum(1)} if is_ordered(prediction) else {}
    return ranked | {
        # A class that the fit never saw is missed in full.
        "brier": ((chances - truth) ** 2).sum(1) + 1 - truth.sum(1),
        "log_score": -prediction.log_prob(y),
        "accuracy": 100 * np.take_along_axis(truth, chances.argmax(1)[:, None], 1)[:, 0] + gaps,
    }
