"""Dates and durations as days."""

import datetime
from typing import Any

import numpy as np

from .._runtime.shapes import Column
from .arrays import as_array, is_missing, type_of

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
NUMBERS = "numbers"
DATES = "dates without a time zone"
ZONED = "dates with a time zone"


def as_days(column: Any, name: str) -> tuple[Column, str] | None:
    """Days since 1970 in UTC, and their kind. `None` if the column does not hold times."""
    dtype = type_of(column)
    zoned = bool(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))
    is_pandas = hasattr(dtype, "tz") and hasattr(dtype, "base")
    array = np.asarray(column, dtype.base) if is_pandas else as_array(column, name)
    if array.dtype.kind == "O":
        present = [value for value in array.flat if not is_missing(value)]
        if not present or not all(isinstance(value, datetime.date) for value in present):
            return None
        zoned = getattr(present[0], "tzinfo", None) is not None
        days = np.array([np.nan if is_missing(value) else _days(value) for value in array.flat])
    elif array.dtype.kind == "M":
        days = days_of(array)
    elif array.dtype.kind == "m":
        return np.ravel(array / np.timedelta64(1, "D")), NUMBERS
    else:
        return None
    return np.ravel(days), ZONED if zoned else DATES


def days_of(dates: np.ndarray) -> np.ndarray:
    # Months and years have no fixed length, and nanoseconds would overflow far from 1970.
    return (dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def as_dates(days: Column) -> np.ndarray:
    return np.round(days * 86_400_000).astype("m8[ms]") + np.datetime64(0, "ms")


def _days(value: datetime.date) -> float:
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return (value.replace(tzinfo=value.tzinfo or datetime.UTC) - _EPOCH).total_seconds() / 86_400
