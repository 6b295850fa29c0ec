"""The predictive distribution at new sites."""

from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import as_floats, as_levels, as_vector, central, check_length, check_order
from .._inputs.sites import Sites
from .._laws.base import AbstractDistribution
from .._runtime.errors import FitError, name_rows
from .._runtime.precision import double_precision
from .._runtime.shapes import Array
from .areas import statistics
from .base import AbstractPrediction
from .sampling import Sampler, quantile
from .stream import Stream


@final
class Prediction(AbstractPrediction):
    """What `Fit.predict` returns. Everything is NumPy, in the caller's row order and units.

    A row with a missing coordinate or covariate gives NaN.

    Attributes:
        mean: Shape `(sites,)`.
        std: The standard deviation, shape `(sites,)`.
        coords: The sites as they were given, shape `(sites, axes)`. Dates are days since 1970.
    """

    def __init__(self, stream: Stream, sites: Sites, crs: str | None) -> None:
        self._crs = crs  # The fit's, which that of the sites may differ from.
        self._stream, self._sites, self._progress = stream, sites, stream.options.progress
        self.coords, self._interval = sites.coords, (np.nan, np.zeros(0))
        self.mean, self.std = stream.moments()
        if (broken := stream.rows.usable & ~np.isfinite(self.mean + self.std)).any():
            unknown = np.isnan(stream.rows.design[broken].sum(1) + stream.rows.offset[broken]).any()
            raise FitError(
                f"The prediction is not finite in {name_rows(broken)} of `new_coords`. "
                + "This model's field depends on the covariates and any offset, so pass them. "
                * bool(unknown)
                + "Check their covariates, and any part of your own with `nnngp.testing.check`."
            )

    def __repr__(self) -> str:
        return f"<Prediction of the {self._stream.options.target} at {len(self.mean):,} sites>"

    def quantile(self, levels: Any) -> Float[np.ndarray, "*levels sites"]:
        """For one level or several, each strictly between 0 and 1."""
        return self._evaluate(quantile, as_levels(levels)[..., None])

    def interval(self, level: float = 0.95) -> Float[np.ndarray, "2 sites"]:
        """The lower and upper ends of the central interval."""
        if self._interval[0] != level:  # Several scores ask for the same one in turn.
            self._interval = level, self.quantile(central(level))
        return self._interval[1].copy()

    def return_level(self, periods: Any) -> Float[np.ndarray, "*periods sites"]:
        """For block maxima, the level that is passed once in this many blocks on average."""
        periods = as_floats(periods, "periods")
        if not ((periods > 1) & np.isfinite(periods)).all():
            raise ValueError(f"`periods` is {periods}. Pass numbers of blocks above 1, such as 50.")
        return self.quantile(1 - 1 / periods)

    def cdf(self, threshold: Any) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y ≤ threshold)`: one for all sites, one for each, or a column of several."""
        return self._evaluate(_cdf, self._thresholds(threshold))

    def exceedance(self, threshold: Any) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y > threshold)`, with its digits kept far into the tail."""
        return self._evaluate(_upper_tail, self._thresholds(threshold))

    def log_prob(self, y: Any) -> Float[np.ndarray, " sites"]:
        """The log density, or the log probability of a count or a point mass, site by site."""
        return self._evaluate(_log_prob, self._read(y, "y"))

    def _read(self, values: Any, name: str) -> Float[np.ndarray, " sites"]:
        check_order(new_coords=self._sites.pairing, **{name: values})
        return as_vector(self._sites.column(values), name, len(self.mean))

    def _thresholds(self, threshold: Any) -> np.ndarray:
        check_order(new_coords=self._sites.pairing, threshold=threshold)
        values = np.atleast_1d(as_floats(self._sites.column(threshold), "threshold"))
        if values.shape[-1] != 1:
            check_length("threshold", values.shape[-1], len(self.mean))
        return values

    def _point_mass(self, y: np.ndarray) -> np.ndarray:
        return self._evaluate(_point_mass, y)

    def _drawer(self, sequential: bool) -> Callable:
        return Sampler(self._stream, sequential).draw

    def _columns(
        self, quantiles: Sequence[float], exceed: Sequence[float]
    ) -> dict[str, np.ndarray]:
        return statistics(self, quantiles, exceed)

    def _layers(self, levels: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        layers = self.mean, self.std, self.quantile(levels), self.exceedance(thresholds[:, None])
        return np.vstack(layers)[:, None]

    @double_precision
    def _evaluate(self, query: Callable, values: np.ndarray) -> np.ndarray:
        """`values` end with an axis of one or of the sites. A missing value gives NaN."""
        shape = (*values.shape[:-1], len(self.mean))
        if 0 in shape:
            return np.zeros(shape)
        flat = np.broadcast_to(
            values.reshape(-1, values.shape[-1]), (np.prod(shape[:-1], dtype=int), shape[-1])
        )
        result = self._stream.evaluate(query, flat.T)
        result[np.isnan(flat)] = np.nan
        return result.reshape(shape)


def _cdf(law: AbstractDistribution, x: Array) -> Array:
    return law.cdf(x)


def _upper_tail(law: AbstractDistribution, x: Array) -> Array:
    return law.upper_tail(x)


def _log_prob(law: AbstractDistribution, x: Array) -> Array:
    return law.log_prob(x)


def _point_mass(law: AbstractDistribution, x: Array) -> Array:
    return law._point_mass(x)
