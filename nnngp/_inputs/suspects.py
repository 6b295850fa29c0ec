"""Data that are valid as numbers, and almost surely a mistake."""

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import DataWarning, name_rows, warn
from .._runtime.shapes import Column
from .arrays import reject_rows
from .columns import Table

# What loggers and spreadsheets write for "no value", and the ends of rasters' integer types.
_CODES = [digit * (10**length // 9) for digit in (7, 8, 9) for length in range(3, 10)]
_CODES = np.r_[_CODES, 9998, 9997, 999.9, 999.25, 999.99, 9999.9, 9999.99, 32767, 2**31 - 1]
_FILLS = np.r_[_CODES, -_CODES, -99, -99.9, -99.99, -128, 255, -32768, 65535, -(2**31), 2**32 - 1]
_HUGE = 1e20  # NumPy, netCDF and GDAL fill floats with 1e20, 1e37 and -3e38.
_GAP = 2.0  # A fill lies beyond the other values by at least this many times their range.
_FAR_OUTSIDE = 1.0  # How far past its training range a covariate may lie unremarked, in ranges.

Ranges = Float[np.ndarray, "2 columns"]


def check_fills(values: Column, name: str, known: Float[np.ndarray, " known"] | tuple = ()) -> None:
    """Refuse a code for missing data. `known` are sound values of the same column."""
    plain = np.round(np.clip(values, -_HUGE, _HUGE), 2)
    suspect = (np.abs(plain) >= 0.99 * _HUGE) | np.isin(plain, _FILLS)
    if not suspect.any():
        return
    others = np.r_[values[~suspect], known]
    others = others[~np.isnan(others)]
    # No measurement is negative among positive ones and exactly a row of nines.
    is_far = (others.min(initial=0) >= 0) & (values <= -999)
    if len(others):
        is_far |= np.maximum(others.min() - values, values - others.max()) > _GAP * np.ptp(others)
    for value in values[suspect & is_far][:1]:
        remedy = (
            "That is a fill value: set it to NaN. If it is true, move it away from zero by one."
        )
        reject_rows(values == value, name, f"is {value:.10g}, far from all else,", remedy)


def check_covariates(
    table: Table, used: Bool[np.ndarray, " rows"], argument: str, ranges: Ranges | None = None
) -> None:
    """Refuse fill values, and warn of what lies far outside any training `ranges`."""
    for position, label in enumerate(table.names[: table.covariates.shape[1]]):
        if label in table.labelled:
            continue
        name, values = (
            f"{argument}[{label!r}]",
            np.where(used, table.covariates[:, position], np.nan),
        )
        check_fills(values, name, () if ranges is None else ranges[:, position])
    if ranges is None:
        return
    (low, high), values = ranges, table.covariates
    is_far = np.maximum(low - values, values - high) > _FAR_OUTSIDE * (high - low)
    is_far &= used[:, None] & (high > low) & ~np.isin(table.names[: len(low)], table.labelled)
    if is_far.any():
        column = int(is_far.sum(0).argmax())
        others = int(is_far.any(0).sum()) - 1
        warn(
            f"`{argument}`: {table.names[column]!r} is {values[is_far[:, column], column][0]:g} in "
            f"{name_rows(is_far[:, column])}, far outside its training range of {low[column]:g} to "
            f"{high[column]:g}{f', as are {others} other columns' if others else ''}. The trend "
            "there is a guess. Check the units, or clip the column to that range.",
            DataWarning,
        )
