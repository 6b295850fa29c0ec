"""Data that are valid as numbers, and almost surely a mistake."""

import numpy as np

from .._runtime.errors import DataWarning, name_rows, warn
from .._runtime.shapes import Column

# What loggers, spreadsheets and the integer types of rasters write for "no value".
_FILLS = np.array([99, 99.9, 99.99, 999, 999.9, 999.25, 999.99, 9999, 9999.9, 99999, 999999])
_FILLS = np.r_[-_FILLS, _FILLS[3:], -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**32 - 1]
_FILLS = np.r_[_FILLS, -128, 255, 2**31 - 1]
_HUGE = 1e20  # NumPy, netCDF and GDAL fill floats with 1e20, 1e37 and -3e38.
_LEAST_DISTINCT = 10  # Among fewer values, a far one that recurs is no surprise.
_GAP = 2.0  # A fill lies beyond the other values by at least this many times their range.


def warn_of_fill_values(values: Column, name: str) -> None:
    present = ~np.isnan(values)
    size = np.where(present, np.abs(values), 0.0)
    suspect = (size >= _HUGE) | np.isin(np.round(np.clip(values, -_HUGE, _HUGE), 2), _FILLS)
    suspect |= _repeated_extreme(values)
    others = values[present & ~suspect]
    if len(others):
        beyond = np.maximum(others.min() - values, values - others.max())
        # No measurement is negative among positive ones and exactly a row of nines.
        negative = (others.min() >= 0) & (values <= -999)
        suspect &= (beyond > _GAP * np.ptp(others)) | negative
    else:
        suspect &= values <= -999
    if suspect.any():
        value = values[suspect][0]
        warn(
            f"`{name}` is {value:g} in {name_rows(suspect & (values == value))}, far from its "
            "other values. That looks like a fill value for missing data: set it to NaN.",
            DataWarning,
        )


def _repeated_extreme(values: Column) -> np.ndarray:
    """Any whole number can be a code. It gives itself away by recurring far from all others."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) > _LEAST_DISTINCT:
        for end, others in ((0, distinct[1:]), (-1, distinct[:-1])):
            is_far = np.abs(others - distinct[end]).min() > _GAP * np.ptp(others)
            if is_far and distinct[end] % 1 == 0 and 2 < counts[end] < counts.sum() / 2:
                return values == distinct[end]
    return np.zeros(len(values), bool)
