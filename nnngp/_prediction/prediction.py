"""The predictive distribution at new sites."""

from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import as_floats, as_key, as_vector, check_length
from .._runtime.errors import FitError, check_count, check_memory, import_extra, name_rows
from .._runtime.precision import double_precision
from .._runtime.seeds import from_key
from ..distributions import AbstractDistribution
from .grids import to_dataset
from .stream import Stream


@final
class Prediction:
    """What `Fit.predict` returns. Everything is NumPy, in the caller's row order and units.

    A row with a missing coordinate or covariate gives NaN.

    Attributes:
        mean: Shape `(sites,)`.
        std: The standard deviation, shape `(sites,)`.
        coords: The sites as they were given, shape `(sites, axes)`.
    """

    def __init__(
        self, stream: Stream, coords: np.ndarray, axes: Sequence[str] | None, index: Any
    ) -> None:
        self._stream, self._axes, self._index = stream, axes, index
        self.coords, self._interval = coords, (np.nan, np.zeros(0))
        self.mean, self.std = stream.moments()
        if (broken := stream.rows.usable & ~np.isfinite(self.mean + self.std)).any():
            raise FitError(
                f"The prediction is not finite in {name_rows(broken)} of `new_coords`. Check "
                "their covariates, and any part of your own with `nnngp.testing.check`."
            )

    def __repr__(self) -> str:
        return f"<Prediction of the {self._stream.target} at {len(self.mean):,} sites>"

    def quantile(self, levels: Any) -> Float[np.ndarray, "*levels sites"]:
        """For one level or several, each strictly between 0 and 1."""
        levels = as_floats(levels, "levels")
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"`levels` is {levels}. Pass probabilities strictly between 0 and 1.")
        return self._evaluate(_quantile, levels[..., None])

    def interval(self, level: float = 0.95) -> Float[np.ndarray, "2 sites"]:
        """The lower and upper ends of the central interval."""
        if not 0 < level < 1:
            raise ValueError(f"`level` is {level}. Pass a probability, such as 0.95.")
        if self._interval[0] != level:  # Several scores ask for the same one in turn.
            self._interval = level, self.quantile([(1 - level) / 2, (1 + level) / 2])
        return self._interval[1].copy()

    def cdf(self, threshold: Any) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y ≤ threshold)`: one for all sites, one for each, or a column of several."""
        values = np.atleast_1d(as_floats(threshold, "threshold"))
        if values.shape[-1] != 1:
            check_length("threshold", values.shape[-1], len(self.mean))
        return self._evaluate(_cdf, values)

    def exceedance(self, threshold: Any) -> Float[np.ndarray, "*thresholds sites"]:
        """`P(Y > threshold)`."""
        return 1 - self.cdf(threshold)

    def log_prob(self, y: Any) -> Float[np.ndarray, " sites"]:
        """The log density, or the log probability of a count, site by site."""
        return self._evaluate(_log_prob, as_vector(y, "y", len(self.mean)))

    @double_precision
    def sample(self, count: int, *, key: PRNGKeyArray) -> Float[np.ndarray, "count sites"]:
        """Joint draws, each from one of the fit's posterior draws."""
        count, size = check_count("count", count), max(len(self.mean), self._stream.size)
        check_memory(
            f"{count:,} joint draws at {len(self.mean):,} sites",
            float(count) * (size + 4 * self._stream.size),
            "Draw fewer at a time with different keys, or use `quantile` and `cdf`.",
        )
        return self._stream.sample(count, from_key(as_key(key)))

    def to_frame(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Any:
        """A pandas frame of the coordinates, `mean`, `std`, `q<level>` and `exceed<threshold>`.

        It keeps the index of `new_coords`, if that was a pandas object.
        """
        pandas = import_extra("pandas", "pandas")
        levels, thresholds = np.ravel(quantiles), np.ravel(exceed)
        names = [*self._names(), "mean", "std", *(f"q{level:.12g}" for level in levels)]
        names += [f"exceed{threshold:.12g}" for threshold in thresholds]
        columns = [self.coords.T, self.mean, self.std, self.quantile(levels)]
        table = np.vstack([*columns, self.exceedance(thresholds[:, None])]).T
        return pandas.DataFrame(table, columns=names, index=self._index)

    def to_xarray(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Any:
        """A dataset of `mean`, `std`, `quantiles` and `exceedance` on the sites' grid.

        The sites must lie on a rectangular grid, in any order. Cells with no site are NaN.
        """
        return to_dataset(self, self._names(), np.ravel(quantiles), np.ravel(exceed))

    def _names(self) -> list[str]:
        return list(self._axes or (f"s{j + 1}" for j in range(self.coords.shape[1])))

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


def _quantile(law: AbstractDistribution, level: Array) -> Array:
    return law.quantile(level)


def _cdf(law: AbstractDistribution, x: Array) -> Array:
    return law.cdf(x)


def _log_prob(law: AbstractDistribution, x: Array) -> Array:
    return law.log_prob(x)
