"""Held-out values, read against a prediction."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool

from .._inputs.arrays import check_indexes, check_order
from .._inputs.table import read_censoring
from .._runtime.errors import check_instance
from .._runtime.shapes import Column
from .base import internals_of
from .prediction import Prediction, read_values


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
