"""Lists, arrays, series and frames as float64, with NaN for every kind of missing value."""

import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from .._runtime.errors import name_rows


def named_columns(table: Any, name: str) -> dict[str, Any] | None:
    """The columns of a frame or a dictionary; `None` for anything else."""
    if isinstance(table, Mapping):
        labels = list(table)
    elif hasattr(table, "columns"):
        labels = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
    else:
        return None
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"`{name}` has columns with the same name: {labels}. Rename them.")
    return {str(label): table[label] for label in labels}


def select_columns(columns: dict[str, Any], wanted: Sequence[str], name: str) -> list[Any]:
    if absent := [label for label in wanted if label not in columns]:
        raise ValueError(
            f"`{name}` lacks the columns {absent}, which the fit used; it has {list(columns)}. "
            "Add or rename them."
        )
    return [columns[label] for label in wanted]


def type_of(column: Any) -> Any:
    """Arrow's arrays have another name for their `dtype`."""
    return column.dtype if hasattr(column, "dtype") else getattr(column, "type", None)


def as_array(values: Any, name: str) -> Shaped[np.ndarray, "..."]:
    if hasattr(values, "toarray"):
        raise TypeError(f"`{name}` is sparse. Pass `{name}.toarray()`.")
    if isinstance(values, np.ma.MaskedArray):
        numeric = values.dtype.kind in "biuf"
        return np.where(
            np.ma.getmaskarray(values), np.nan, values.data.astype(float if numeric else object)
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"`{name}` has rows of different lengths. Make them equal.") from error
    # NumPy would turn the numbers in a mixed list into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "UST" else array


def as_objects(values: Any, name: str) -> Shaped[np.ndarray, "..."]:
    """As Python's own values. Beside a gap, NumPy would round a series' long integers to floats."""
    listed = getattr(values, "to_list", getattr(values, "tolist", None))
    if listed is not None and not isinstance(values, np.ndarray) and np.ndim(values) == 1:
        return np.fromiter(listed(), object, len(values))
    array = as_array(values, name)  # NumPy would turn dates in nanoseconds into integers.
    return (array.astype("M8[us]") if array.dtype.kind == "M" else array).astype(object)


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


def _is_plain_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return text.isascii()


def as_floats(values: Any, name: str) -> Float[np.ndarray, "..."]:
    """A copy, of any shape. Infinities pass; text, dates and complex numbers do not."""
    array = as_array(values, name)
    if array.dtype.kind == "O":
        flat = [np.nan if is_missing(value) else value for value in array.flat]
        if texts := [value for value in flat if isinstance(value, str | bytes)]:
            # One odd cell makes a whole column text, and that is the one to show.
            example = next((text for text in texts if not _is_plain_number(text)), texts[0])
            raise ValueError(
                f"`{name}` holds text, such as {example!r}, where numbers are needed. "
                "Convert it, for example with `pandas.to_numeric`."
            )
        for value in flat:
            if not isinstance(value, numbers.Real | Decimal | np.bool_):
                raise TypeError(
                    f"`{name}` holds a {type(value).__name__}. Convert it to real numbers."
                )
        return np.array(flat, dtype=float).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"`{name}` has type {array.dtype}. Convert it to real numbers "
            "(dates, for example, to days since a start)."
        )
    return array.astype(float)


def reject_rows(bad: Bool[np.ndarray, " rows"], name: str, cause: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"`{name}` {cause} in {name_rows(bad)} (counting from 0). {remedy}")


def check_length(name: str, length: int, expected: int) -> None:
    if length != expected:
        raise ValueError(
            f"`{name}` has length {length}, but there are {expected} sites. Pass one row for each."
        )


def as_vector(values: Any, name: str, length: int) -> Float[np.ndarray, " rows"]:
    """One finite or missing number for each site, flat or as a column."""
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass one value for each site, shape ({length},)."
        )
    check_length(name, len(array), length)
    reject_rows(np.isinf(array), name, "is infinite", "Correct these values or set them to NaN.")
    return array


def per_site(values: Any, name: str, length: int, default: float) -> Float[np.ndarray, " rows"]:
    """Like `as_vector`, but one number, or none, serves all sites."""
    if values is None or np.ndim(values) == 0:
        number = as_vector([default if values is None else np.asarray(values).item()], name, 1)
        return np.broadcast_to(number, (length,))
    return as_vector(values, name, length)


def index_of(value: Any) -> Any:
    """The index of a pandas object, or an index itself; `None` for anything else."""
    index = getattr(value, "index", value)
    return index if hasattr(index, "get_indexer") else None


def check_indexes(**arguments: Any) -> None:
    """Rows are paired by position, so pandas indexes that differ would pair the wrong ones."""
    indexes = [(name, i) for name, value in arguments.items() if (i := index_of(value)) is not None]
    for name, index in indexes[1:]:
        if len(index) == len(indexes[0][1]) and not index.equals(indexes[0][1]):
            raise _misaligned(indexes[0][0], name)
    check_order(**arguments)


def check_order(**arguments: Any) -> None:
    """Refuse only the same labels in another order, also among the series of a dictionary."""
    for name, value in list(arguments.items()):
        if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
            arguments |= {f"{name}[{label!r}]": column for label, column in value.items()}
    seen: list[tuple[str, Any]] = []
    for name, value in arguments.items():
        if (index := index_of(value)) is not None:
            for first, other in seen:
                differs = len(index) == len(other) and not index.equals(other)
                if differs and index.isin(other).all() and other.isin(index).all():
                    raise _misaligned(first, name)
            seen.append((name, index))


def _misaligned(first: str, name: str) -> ValueError:
    return ValueError(
        f"`{first}` and `{name}` have different indexes. Align them, for example with "
        f"`{name}.loc[{first}.index]`, or pass arrays to pair the rows by position."
    )


def as_mask(values: Any, name: str, length: int) -> Bool[np.ndarray, " rows"]:
    """True or false for each site. A missing value is false."""
    flags = np.nan_to_num(per_site(values, name, length, 0.0))
    remedy = "Pass a mask, and put each row's limit in `y`."
    reject_rows((flags != 0) & (flags != 1), name, "is neither true nor false", remedy)
    return flags == 1


def as_key(key: Any) -> jax.Array:
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.numpy.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
    raise TypeError(f"`key` is {key!r:.60}, not one JAX key. Pass `key=jax.random.key(0)`.")


def as_levels(levels: Any) -> Float[np.ndarray, "..."]:
    levels = as_floats(levels, "levels")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`levels` is {levels}. Pass probabilities strictly between 0 and 1.")
    return levels


def central(level: float) -> list[float]:
    """The levels of the quantiles that bound a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is {level}. Pass a probability, such as 0.95.")
    return [(1 - level) / 2, (1 + level) / 2]


def repeated(given: Any, name: str, index: np.ndarray, length: int) -> Any:
    """Some rows of a column or a table of this length. One number, or a raster, stays as it is."""
    if given is None or np.isscalar(given) or len(getattr(given, "dims", ())) > 1:
        return given
    if isinstance(given, Mapping):
        return {label: repeated(c, name, index, length) for label, c in given.items()}
    check_length(name, len(given), length)
    if hasattr(given, "iloc"):
        return given.iloc[index].reset_index(drop=True)
    return given[index] if hasattr(given, "columns") else as_array(given, name)[index]
