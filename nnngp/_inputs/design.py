"""Covariates as a design matrix, built the same way for fitting and for prediction."""

from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .arrays import (
    as_array,
    as_vector,
    check_length,
    is_missing,
    named_columns,
    reject_rows,
    select_columns,
)
from .points import is_geometry
from .suspects import warn_of_fill_values


@final
class Design(eqx.Module):
    """The covariates that a fit used.

    Attributes:
        columns: Their names, `x0, x1, ...` for an array.
        levels: The categories of each, the first being the baseline; `None` for a number.
        by_name: Whether they came from a frame, and so are matched by name.
        constants: For a column that did not vary, its value: the intercept stands in for it.
    """

    columns: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    by_name: bool
    constants: tuple[float | None, ...]

    @classmethod
    def learn(cls, covariates: Any, used: Bool[np.ndarray, " rows"]) -> Self:
        """Only the `used` rows decide the categories and what is constant."""
        columns, by_name = _split(covariates, "covariates")
        columns = {label: c for label, c in columns.items() if not is_geometry(c)}
        levels: list[tuple[str, ...] | None] = []
        constants: list[float | None] = []
        for label, column in columns.items():
            name = f"covariates[{label!r}]"
            if _is_categorical(column, name):
                labels = _labels(column, name, len(used))[used]
                levels.append(tuple(sorted(set(labels) - {None})))
                constants.append(None)
            else:
                values = as_vector(column, name, len(used))[used]
                levels.append(None)
                constants.append(float(values[0]) if np.ptp(values) == 0 else None)
        return cls(tuple(columns), tuple(levels), by_name, tuple(constants))

    @property
    def terms(self) -> list[str]:
        terms = ["intercept"]
        for label, levels, constant in zip(self.columns, self.levels, self.constants, strict=True):
            if levels is not None:
                terms += [f"{label}={level}" for level in levels[1:]]
            elif constant is None:
                terms.append(label)
        for position, term in enumerate(terms):  # A covariate may itself be called "intercept".
            while term in terms[:position]:
                terms[position] = term = f"{term}'"
        return terms

    def positions(self) -> dict[str, tuple[list[int], bool]]:
        """Each varying covariate's terms after the intercept, and whether it is categorical."""
        found, count = {}, 0
        for label, levels, constant in zip(self.columns, self.levels, self.constants, strict=True):
            if size := int(constant is None) if levels is None else len(levels) - 1:
                found[label] = list(range(count, count + size)), levels is not None
                count += size
        return found

    def matrix(
        self, covariates: Any, used: Bool[np.ndarray, " rows"], argument: str
    ) -> Float[np.ndarray, "rows terms"]:
        """A column for each of `terms`, with NaN in the rows where a covariate is missing."""
        blocks, missing = [np.ones(len(used))], np.zeros(len(used), bool)
        given = self._match(covariates, argument) if len(used) else [[]] * len(self.columns)
        for label, levels, constant, column in zip(
            self.columns, self.levels, self.constants, given, strict=True
        ):
            name = f"{argument}[{label!r}]"
            if levels is not None:
                labels = _labels(column, name, len(used))
                absent = np.array([value is None for value in labels], bool)
                unseen = used & ~absent & np.array([v not in levels for v in labels], bool)
                cause = f"has the unseen categories {sorted(set(labels[unseen]))[:10]}"
                reject_rows(unseen, name, cause, f"Use one of {list(levels)[:20]}, or refit.")
                blocks += [(labels == level).astype(float) for level in levels[1:]]
            else:
                values = as_vector(column, name, len(used))
                absent = np.isnan(values)
                warn_of_fill_values(np.where(used, values, np.nan), name)
                if constant is None:
                    blocks.append(values)
                else:
                    remedy = "Its effect is unknown: keep that value, or fit on data that vary it."
                    cause = f"was always {constant:g} in training, but differs"
                    reject_rows(used & ~absent & (values != constant), name, cause, remedy)
            missing |= absent
        matrix = np.column_stack(blocks)
        matrix[missing] = np.nan
        return matrix

    def _match(self, covariates: Any, argument: str) -> list[Any]:
        columns, by_name = _split(covariates, argument)
        if by_name and self.by_name:
            return select_columns(columns, self.columns, argument)
        columns = {label: c for label, c in columns.items() if not is_geometry(c)}
        if len(columns) != len(self.columns):
            raise ValueError(
                f"`{argument}` has {len(columns)} columns, but the fit used "
                f"{len(self.columns)} covariates {list(self.columns)}. Pass the same ones."
            )
        return list(columns.values())


def check_rank(matrix: Float[np.ndarray, "rows terms"], terms: list[str]) -> None:
    if len(matrix) <= len(terms):
        raise ValueError(
            f"`y` has too few observations: {len(matrix)} for {len(terms)} regression terms. "
            "Add sites or drop covariates."
        )
    if len(terms) == 1:
        return
    centered = matrix[:, 1:] - matrix[:, 1:].mean(0)
    _, singular, directions = np.linalg.svd(centered / centered.std(0), full_matrices=False)
    involved = (np.abs(directions[singular < 1e-7 * singular[0]]) > 1e-4).any(0)
    if involved.any():
        names = [term for term, flag in zip(terms[1:], involved, strict=True) if flag]
        raise ValueError(
            f"`covariates` {names} are collinear: with the intercept, one is a combination of "
            "the others. Drop one of them."
        )


def _split(covariates: Any, argument: str) -> tuple[dict[str, Any], bool]:
    if covariates is None:
        return {}, False
    if (columns := named_columns(covariates, argument)) is not None:
        return columns, True
    if hasattr(covariates, "name") and np.ndim(covariates) == 1:  # A series keeps its type.
        return {str(covariates.name or "x0"): covariates}, False
    array = as_array(covariates, argument)
    if array.ndim not in (1, 2):
        raise ValueError(f"`{argument}` has shape {array.shape}. Pass shape (sites, covariates).")
    return {f"x{j}": column for j, column in enumerate(np.atleast_2d(array.T))}, False


def _is_categorical(column: Any, name: str) -> bool:
    """Declared categories, or text that does not look like numbers."""
    if str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum")):
        return True
    array = as_array(column, name)
    if array.dtype.kind != "O":
        return False
    present = [value for value in array.flat if not is_missing(value)]
    if not present or not all(isinstance(value, str) for value in present):
        return False
    if 2 * sum(map(_looks_numeric, present)) > len(present):
        raise TypeError(
            f"`{name}` holds numbers as text, such as {present[0]!r}. Convert it to numbers, "
            "or to a categorical type if the values are labels."
        )
    return True


def _looks_numeric(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True


def _labels(column: Any, name: str, length: int) -> np.ndarray:
    def label(value: Any) -> str | None:
        if is_missing(value):
            return None
        # pandas turns integer categories into floats once one of them is missing.
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    values = as_array(column, name).astype(object).ravel()
    check_length(name, len(values), length)
    return np.array([label(value) for value in values], dtype=object)
