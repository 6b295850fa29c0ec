"""The response as numbers, and responses that are not plain numbers."""

import re
from typing import Any

import numpy as np

from .._runtime.errors import DataWarning, warn
from .._runtime.shapes import Column
from .arrays import as_array
from .labels import Classes, is_quantity

_ANGLE_NAMES = re.compile(
    r"direction|bearing|azimuth|aspect|heading|(?:^|[_ w])dir(?:$|[_ ])", re.IGNORECASE
)
_ONE_MAP_EACH = (
    "Map the chance of each class on its own, as in "
    '`nnngp.fit(nnngp.zoo.nngp(likelihood=nnngp.Bernoulli()), coords, y == "clay", key=key)`.'
)


def refuse_classes(y: Any) -> None:
    if isinstance(y, Classes):
        raise TypeError(f"`y` is a raster of classes, by its `flag_values`. {_ONE_MAP_EACH}")
    array = as_array(y, "y")
    if array.dtype.kind == "O":
        texts = [value for value in array.flat if isinstance(value, str)]
        if texts and not any(map(is_quantity, texts)) and 2 * len(texts) > array.size:
            raise TypeError(f"`y` holds classes, such as the text {texts[0]!r}. {_ONE_MAP_EACH}")
    elif str(getattr(y, "dtype", "")) == "category" and len(np.unique(array[array == array])) > 2:
        warn(
            f"`y` is categorical, but its codes are fitted as numbers. {_ONE_MAP_EACH}", DataWarning
        )


def warn_of_angles(values: Column, title: object) -> None:
    """Degrees that wrap around, told by their name or by crowding at both ends of the circle."""
    values = values[~np.isnan(values)]
    span = np.ptp(values)
    named = bool(_ANGLE_NAMES.search(str(title or "")))
    in_degrees = 300 < span <= 360 and (values.min() >= 0 or np.abs(values).max() <= 180)
    in_radians = 5.2 < span <= 2 * np.pi and values.max() <= 2 * np.pi
    if not (in_degrees or (named and in_radians)):
        return
    start = 0 if values.min() >= 0 else -180
    turned = (values - start + 180) % 360
    at_each_end = min(np.mean(values < start + 45), np.mean(values > start + 315))
    if named or (values.max() <= 360 and at_each_end > 0.05 and turned.var() < values.var() / 2):
        warn(
            "`y` looks like directions, whose two ends are the same: as plain numbers, 359° and 1° "
            'average to 180°. Fit `{"sin": np.sin(radians), "cos": np.cos(radians)}` as `y`, and '
            "take `np.arctan2` of the two predictions.",
            DataWarning,
        )


def warn_of_shares(responses: dict[str, Column]) -> None:
    """Columns that are parts of one whole, as sand, silt and clay are."""
    values = np.column_stack(list(responses.values()))
    values = values[~np.isnan(values).any(1)]
    if len(values) < 5 or values.min() < 0:
        return
    names = list(responses)
    # Beside the parts there may be one other response.
    for left_out in [None, *range(len(names) * (len(names) > 2))]:
        parts = values if left_out is None else np.delete(values, left_out, axis=1)
        totals = parts.sum(1)
        if totals.std() < min(0.015 * totals.mean(), 0.2 * parts.std(0).min()):
            chosen = [name for k, name in enumerate(names) if k != left_out]
            warn(
                f"The responses {chosen} of `y` are shares of a whole of {totals.mean():.4g}, but "
                "their predictions will not sum to it. Fit the log ratios "
                f"`np.log(y[{chosen[:-1]}].div(y[{chosen[-1]!r}], axis=0))`, and turn each draw "
                "back by a softmax with a zero appended.",
                DataWarning,
            )
            return
