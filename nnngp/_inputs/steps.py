"""The steps in time of a cube, and which of them holds a date."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.shapes import Column
from .dates import DATES, ZONED, days_of

_ROUNDING = 1e-8  # In days: under a millisecond.
_CENTERED = 0.06  # Of a step. A month that is stamped on its 15th is this near to its middle.


def with_standard_dates(data: Any) -> Any:
    """The dates of a model's calendar (CF 4.4) as those of the same name, if all of them exist."""
    for name, variable in dict(getattr(data, "variables", data.coords.variables)).items():
        if calendar_of(variable):
            with contextlib.suppress(ValueError):
                dates = variable.values.astype(str).astype("M8[us]")
                data = data.assign_coords({name: (variable.dims, dates, variable.attrs)})
                data[name].encoding = {k: v for k, v in variable.encoding.items() if k == "bounds"}
    return data


def calendar_of(variable: Any) -> str | None:
    may_have_one = variable.dtype == object and variable.size and variable.ndim < 3
    return getattr(variable.values.flat[0], "calendar", None) if may_have_one else None


def find_steps(
    time: Any, bounds: Any, days: Column, kinds: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The step that holds each date, and whether any does. `kinds` are those of the sites' axes."""
    steps = _implied_steps(time) if bounds is None else np.sort(days_of(bounds.values), axis=1)
    is_zoned = getattr(time.dtype, "tz", None) is not None
    # CF's times are in UTC. But a day without a zone may be anyone's, and so may the sites' hours.
    if DATES in kinds if is_zoned else ZONED in kinds and np.ptp(steps, axis=1).max() > 0.9:
        raise ValueError(
            f"The raster has {ZONED if is_zoned else DATES}, unlike the sites, so a site may read "
            "the wrong step. Drop the zone: with `.dt.tz_localize(None)` if both keep local time, "
            "or with `.dt.tz_convert(None)` if the other keeps UTC."
        )
    order = np.argsort(steps[:, 0])
    days = days + _ROUNDING
    cell = order[np.maximum(np.searchsorted(steps[order, 0], days, "right") - 1, 0)]
    return cell, (steps[cell, 0] <= days) & (days < steps[cell, 1])


def _implied_steps(time: Any) -> Float[np.ndarray, "steps 2"]:
    """The day on which each step begins, and that on which it ends, going by the stamps.

    A stamp stands for the hour, day, month or year of the calendar that holds it. In a step of
    another length, midnight is the start, and any other time the middle.
    """
    stamps = np.asarray(time.values, "M8[us]")
    ticks = days_of(stamps)
    step = float(np.median(np.diff(np.sort(ticks)))) if len(ticks) > 1 else 1.0
    unit = "M" if 28 <= step <= 31 else "Y" if 365 <= step <= 366 else None
    if unit and len(np.unique(periods := stamps.astype(f"M8[{unit}]"))) == len(stamps):
        steps = days_of(np.column_stack([periods, periods + np.array(1, f"m8[{unit}]")]))
    else:
        starts = ticks - step / 2 * (ticks % 1 > 0).any()
        if 0 < step <= 1 + _ROUNDING and np.isclose(1 / step, round(1 / step)):
            step = 1 / round(1 / step)
            starts = np.floor((ticks + _ROUNDING) / step) * step
        steps = np.column_stack([starts, starts + (step if step < 28 else 1.04 * step)])
    lost = (time.encoding | time.attrs).get("bounds")
    if lost and np.abs(steps.mean(1) - ticks).max() > _CENTERED * step:
        raise ValueError(
            f"The raster names {lost!r} as the bounds of its dates, but has lost them, so a stamp "
            "may begin its step or end it. Pass a dataset that keeps them, as "
            f"`dataset[[layer, {lost!r}]]` does."
        )
    return steps
