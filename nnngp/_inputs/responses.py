"""The response as numbers, and responses that are not plain numbers."""

import re
from collections import Counter
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._runtime.shapes import Column
from .arrays import as_array, as_objects, is_missing, type_of
from .labels import (
    Classes,
    as_text,
    encode,
    is_declared,
    is_quantity,
    learn_categories,
    read_labels,
)

_ANGLE_NAMES = re.compile(
    r"direction|bearing|azimuth|aspect|heading|(?:^|[_ w])dir(?:$|[_ ])", re.IGNORECASE
)
_MOST_ROWS = 20_000


def holds_classes(y: Any) -> bool:
    """Whether it is of a categorical type, a raster of classes, or text that is no measurement."""
    if is_declared(y):
        return True
    array = as_array(y, "y")
    if array.dtype.kind != "O":
        return False
    present = Counter(value for value in array.flat if not is_missing(value))
    texts = [value for value in present if isinstance(value, str)]
    if 2 * sum(present[text] for text in texts) <= present.total():
        return False
    # Whole numbers that recur are codes. Any other number among the texts is a measurement.
    are_codes = all(text.strip().isdigit() for text in texts) and 4 * len(texts) <= present.total()
    return are_codes or 2 * sum(map(is_quantity, texts)) <= len(texts)


def declared_order(y: Any) -> tuple | None:
    """The grades of an ordered categorical of pandas, or of an `Enum` of Polars."""
    kind = type_of(y)
    is_ordered = getattr(kind, "ordered", False) or type(kind).__name__ == "Enum"
    grades = getattr(kind, "categories", None) if is_ordered else None
    return None if grades is None else tuple(map(_plain, grades.to_list()))


def read_classes(y: Any, length: int, known: tuple | None = None) -> tuple[Column, tuple]:
    """Each row's position among the classes, or NaN; and the classes, unless those are `known`.

    A label that is not among the known ones gets a position beyond them.
    """
    texts = None if known is None else [as_text(label) for label in known]
    labels = read_labels(y, "y", length, texts or ())
    if known is None:
        texts = list(learn_categories(y, "y", np.ones(length, bool)))
        is_named = isinstance(y, Classes) and bool(y.names)
        values = as_objects(y.codes if isinstance(y, Classes) else y, "y").ravel()
        known = tuple(texts)
        if not is_named and not any(isinstance(value, str) for value in values):
            # Numbers and booleans stay what they were, in their own order.
            known = tuple(sorted({_plain(value) for value in values if not is_missing(value)}))
            texts = [as_text(label) for label in known]
    assert texts is not None
    if set(texts) <= {"0", "1"}:  # Booleans are fitted as these.
        labels = labels._replace(
            texts=[{"False": "0", "True": "1"}.get(t, t) for t in labels.texts]
        )
    return encode(labels, texts)[0], known


def _plain(value: Any) -> str | int | float:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def check_not_angles(values: Column, coords: np.ndarray, title: object) -> None:
    """Refuse degrees that wrap around: neighbors then lie much closer on the circle."""
    rows = np.flatnonzero(~np.isnan(values))[:: 1 + len(values) // _MOST_ROWS]
    values, low, high = values[rows], np.nanmin(values), np.nanmax(values)
    is_named = bool(_ANGLE_NAMES.search(str(title or "")))
    turn = 2 * np.pi if is_named and high < 7 else 360
    start = 0 if low >= 0 else -turn / 2
    at_each_end = min(np.mean(values < start + turn / 8), np.mean(values > start + 7 * turn / 8))
    is_whole_circle = start <= low and high <= start + turn and high - low > 5 / 6 * turn
    if not is_whole_circle or not (is_named or at_each_end > 0.05):
        return
    gaps = values - values[KDTree(coords[rows]).query(coords[rows], [2])[1][:, 0]]
    around = (gaps + turn / 2) % turn - turn / 2
    if around @ around < (0.9 if is_named else 0.4) * gaps @ gaps:
        raise ValueError(
            "`y` looks like directions, whose two ends are the same: as plain numbers, 359° and 1° "
            "average to 180°. Fit their sines and cosines, or use `VonMises` as the manual's page "
            "on extending shows. If they are no angles, pass them in another unit."
        )


def check_not_shares(responses: dict[str, Column]) -> None:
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
            raise ValueError(
                f"The responses {chosen} of `y` are shares of a whole of {totals.mean():.4g}, but "
                "their predictions would not sum to it. Fit one alone, or the log ratios "
                f"`np.log(y[{chosen[:-1]}].div(y[{chosen[-1]!r}], axis=0))`, and turn each draw "
                "back by a softmax with a zero appended."
            )
