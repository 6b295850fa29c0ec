"""The predictive distribution at new sites."""

import math
from collections.abc import Callable
from typing import Any, final

import numpy as np
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.crps import crps
from .._distributions.outcomes import nearest_turn
from .._inputs.arrays import as_floats, as_levels, as_vector, central, check_length, check_order
from .._inputs.locations import Locations
from .._observations.screening import on_ends_of
from .._runtime.aliases import Numbers
from .._runtime.errors import FitError, check_memory, name_rows
from .._runtime.precision import double_precision
from .._runtime.shapes import Array
from .base import AbstractPrediction, Internals, internals_of
from .stream import Stream, quantile


@final
class Prediction(AbstractPrediction):
    """What `Fit.predict` returns. Everything is NumPy, in the caller's row order and units.

    A row with a missing coordinate gives NaN, and so does one that lacks a column of the
    regression. For an angle, the mean lies from 0 to 2π, and quantiles within half a turn of it.

    Attributes:
        mean: Shape `(sites,)`.
        std: The standard deviation, shape `(sites,)`.
        coords: The sites as they were given, shape `(sites, axes)`. Dates are days since 1970.
    """

    def __init__(self, stream: Stream, sites: Locations, crs: str | None) -> None:
        super().__init__(Internals.of(stream, sites, crs))
        self._stream = stream
        self._interval = np.nan, np.zeros(0)
        self.coords = sites.coords
        self.mean, self.std = stream.moments()
        if (broken := stream.rows.usable & ~np.isfinite(self.mean + self.std)).any():
            unknown = np.isnan(stream.rows.design[broken].sum(1) + stream.rows.offset[broken]).any()
            remedy = (
                "This model's field depends on the covariates and any offset, so pass them."
                if unknown
                else "Check their covariates, and any part of your own with `nnngp.testing.check`."
            )
            raise FitError(
                f"The prediction is not finite in {name_rows(broken)} of `new_coords`. {remedy}"
            )

    def __repr__(self) -> str:
        return f"<Prediction of the {self._stream.options.target} at {len(self.mean):,} sites>"

    def quantile(self, levels: Numbers) -> Float[np.ndarray, "*levels sites"]:
        """For one level or several, each strictly between 0 and 1."""
        return evaluate(self, quantile, as_levels(levels)[..., None])

    def interval(self, level: float = 0.95) -> Float[np.ndarray, "2 sites"]:
        """The lower and upper ends of the central interval."""
        if self._interval[0] != level:  # Several scores ask for the same one in turn.
            self._interval = level, self.quantile(central(level))
        return self._interval[1].copy()

    def return_level(self, periods: Numbers) -> Float[np.ndarray, "*periods sites"]:
        """For block maxima, the level that is passed once in this many blocks on average."""
        periods = as_floats(periods, "periods")
        if not ((periods > 1) & np.isfinite(periods)).all():
            raise ValueError(f"`periods` is {periods}. Pass numbers of blocks above 1, such as 50.")
        return self.quantile(1 - 1 / periods)

    def cdf(self, threshold: Numbers) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y ≤ threshold)`: one for all sites, one for each, or a column of several."""
        return evaluate(self, _cdf, self._thresholds(threshold))

    def exceedance(self, threshold: Numbers) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y > threshold)`, with its digits kept far into the tail."""
        return evaluate(self, _upper_tail, self._thresholds(threshold))

    def log_prob(self, y: Numbers) -> Float[np.ndarray, " sites"]:
        """The log density, or the log probability of a count or a point mass, site by site."""
        return evaluate(self, _log_prob, read_values(self, y, "y"))

    def _thresholds(self, threshold: Numbers) -> np.ndarray:
        check_order(new_coords=self._sites.pairing, threshold=threshold)
        values = np.atleast_1d(as_floats(self._sites.column(threshold, "threshold"), "threshold"))
        if values.shape[-1] != 1:
            check_length("threshold", values.shape[-1], len(self.mean))
        return nearest_turn(values, self.mean) if self._stream.locator.is_circular else values


def read_values(prediction: Prediction, values: Any, name: str) -> Float[np.ndarray, " sites"]:
    """One for each of the prediction's sites."""
    sites = internals_of(prediction).sites
    check_order(new_coords=sites.pairing, **{name: values})
    found = as_vector(sites.column(values, name), name, len(prediction.mean))
    locator = internals_of(prediction).stream.locator
    if locator.is_circular:
        return nearest_turn(found, prediction.mean)
    return on_ends_of(locator.posterior.model, found)


def point_mass(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    return evaluate(prediction, _point_mass, y)


@double_precision
def evaluate(prediction: Prediction, query: Callable, values: np.ndarray) -> np.ndarray:
    """`values` end with an axis of one or of the sites. A missing value gives NaN."""
    shape = (*values.shape[:-1], len(prediction.mean))
    if 0 in shape:
        return np.zeros(shape)
    count = math.prod(shape[:-1])
    request = f"{count:,} `levels` or `threshold` values at {shape[-1]:,} sites"
    check_memory(request, 3.0 * count * shape[-1], "Ask for fewer at a time.")
    flat = np.broadcast_to(values.reshape(-1, values.shape[-1]), (count, shape[-1]))
    result = internals_of(prediction).stream.evaluate(query, flat.T)
    result[np.isnan(flat)] = np.nan
    return result.reshape(shape)


def _cdf(distribution: AbstractDistribution, x: Array) -> Array:
    return distribution.cdf(x)


def _upper_tail(distribution: AbstractDistribution, x: Array) -> Array:
    return distribution.upper_tail(x)


def _log_prob(distribution: AbstractDistribution, x: Array) -> Array:
    return distribution.log_prob(x)


def _point_mass(distribution: AbstractDistribution, x: Array) -> Array:
    return distribution.point_mass(x)


@double_precision
def crps_by_row(
    prediction: Prediction, y: np.ndarray, low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    """The part of each row's CRPS that lies between `low` and `high`."""
    arguments = np.column_stack(np.broadcast_arrays(y, low, high))[:, None]
    return internals_of(prediction).stream.evaluate(crps, arguments)[0]
