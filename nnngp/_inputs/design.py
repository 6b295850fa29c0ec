"""Covariates as numbers, and as a regression's design, read alike for fitting and prediction."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.records import replace
from .arrays import as_array, as_vector, named_columns, reject_rows, select_columns
from .columns import Table
from .dates import DATES, NUMBERS, ZONED, as_days
from .labels import Classes, encode, holds_labels, is_number, learn_categories, read_labels
from .points import is_geometry

FLEXIBLE = "`trend=nnngp.RidgeTrend() + nnngp.GroupTrend()`"


@final
class Design(eqx.Module):
    """The covariates that a fit used.

    Attributes:
        columns: Their names, `x0, x1, ...` for an array.
        levels: The categories of each, the first being the baseline; `None` for a number.
        by_name: Whether they came from a frame, and so are matched by name.
        constants: For a column that did not vary, its value: the intercept takes its place.
        linear: The columns of the regression, which may include coordinates; `None` for all the
            covariates.
        dropped: The terms, by position, that a fold of a cross-validation cannot tell from others.
        kinds: Whether each held numbers or dates. `None` takes either.
    """

    columns: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    by_name: bool
    constants: tuple[float | None, ...]
    kinds: tuple[str | None, ...]
    linear: tuple[str, ...] | None = None
    dropped: tuple[int, ...] = ()

    @classmethod
    def learn(
        cls, covariates: Any, used: Bool[np.ndarray, " rows"], labels: Collection[str] = ()
    ) -> Self:
        """Only the `used` rows decide the categories and what is constant.

        Args:
            labels: The columns that the model names as labels.
        """
        columns, by_name = _split(covariates, "covariates")
        columns = {label: c for label, c in columns.items() if not is_geometry(c)}
        levels: list[tuple[str, ...] | None] = []
        constants: list[float | None] = []
        for label, column in columns.items():
            name = f"covariates[{label!r}]"
            if holds_labels(column, name, label in labels):
                levels.append(learn_categories(column, name, used))
                constants.append(None)
            else:
                values = _as_numbers(column, name, len(used))[used]
                levels.append(None)
                constants.append(float(values[0]) if np.ptp(values) == 0 else None)
        kinds = tuple(_kind(column, "covariates") for column in columns.values())
        return cls(tuple(columns), tuple(levels), by_name, tuple(constants), kinds)

    def with_new_labels(self, covariates: Any, used: Bool[np.ndarray, " rows"]) -> Self:
        """With these rows' unseen labels after the known ones, so that they keep their codes.

        A column of the regression stays as it is, since a new label would have no coefficient.
        """
        levels = list(self.levels)
        for position, column in enumerate(self._match(covariates, "covariates")):
            label = self.columns[position]
            known = levels[position]
            if known is not None and self.linear is not None and label not in self.linear:
                labels = read_labels(column, f"covariates[{label!r}]", len(used), known)
                levels[position] = (*known, *sorted(encode(labels, known)[1]))
        return replace(self, levels=tuple(levels))

    @property
    def terms(self) -> list[str]:
        terms = ["intercept"]
        for label, levels in self._regressors():
            terms += [label] if levels is None else [f"{label}={level}" for level in levels[1:]]
        taken: set[str] = set()
        for position, term in enumerate(terms):  # A covariate may itself be called "intercept".
            while term in taken:
                term = f"{term}'"
            terms[position] = term
            taken.add(term)
        return [term for position, term in enumerate(terms) if position not in self.dropped]

    @property
    def labelled(self) -> tuple[str, ...]:
        pairs = zip(self.columns, self.levels, strict=True)
        return tuple(label for label, levels in pairs if levels is not None)

    def positions(self) -> dict[str, tuple[list[int], bool]]:
        """Each regressor's terms after the intercept, and whether it is categorical."""
        found = {}
        first = 1
        kept = itertools.count()
        for label, levels in self._regressors():
            size = 1 if levels is None else len(levels) - 1
            if own := [
                next(kept) for term in range(first, first + size) if term not in self.dropped
            ]:
                found[label] = own, levels is not None
            first += size
        return found

    def read(
        self, covariates: Any, used: Bool[np.ndarray, " rows"], argument: str
    ) -> Float[np.ndarray, "rows columns"]:
        """Each covariate as a number or as the code of its label, with NaN in its gaps."""
        values = np.empty((len(used), len(self.columns)))
        given = self._match(covariates, argument) if len(used) else [[]] * len(self.columns)
        for position, (label, column) in enumerate(zip(self.columns, given, strict=True)):
            name = f"{argument}[{label!r}]"
            column = [column] * len(used) if np.isscalar(column) else column
            levels = self.levels[position]
            constant = self.constants[position]
            is_linear = self.linear is None or label in self.linear
            if levels is None:
                found = _as_numbers(column, name, len(used))
                if (kind := self.kinds[position]) and not np.isnan(found).all():
                    _check_kind(_kind(column, name), kind, name)
            else:
                found, unseen = encode(read_labels(column, name, len(used), levels), levels)
                # A new label is ordinary, but numbers in place of names are their codes.
                is_linear |= any(map(is_number, unseen)) and not any(map(is_number, levels))
            if is_linear and levels is not None:
                cause = f"has the unseen categories {sorted(unseen)[:10]}"
                remedy = f"Use one of {list(levels)[:20]}. Only a GroupTrend takes new names."
                reject_rows(used & (found >= len(levels)), name, cause, remedy)
            if is_linear and constant is not None:
                cause = f"was always {constant:g} in training, but differs"
                remedy = "Its effect is unknown: keep that value, or refit with a RidgeTrend."
                reject_rows(used & ~np.isnan(found) & (found != constant), name, cause, remedy)
            values[:, position] = found
        return values

    def matrix(self, table: Table) -> Float[np.ndarray, "rows terms"]:
        """A column for each of `terms`, with NaN in the rows where a regressor is missing."""
        size = len(table.covariates)
        if not (self.columns if self.linear is None else self.linear):
            return np.broadcast_to(1.0, (size, 1))
        blocks = [np.ones(size)]
        for label, levels in self._regressors():
            values = table[label][:, None]
            blocks.append(values if levels is None else values == np.arange(1, len(levels)))
        matrix = np.column_stack(blocks)
        for label in self.columns if self.linear is None else self.linear:
            matrix[np.isnan(table[label])] = np.nan
        return np.delete(matrix, self.dropped, axis=1) if self.dropped else matrix

    def _regressors(self) -> Iterator[tuple[str, tuple[str, ...] | None]]:
        """The regression's columns that vary, each with its categories."""
        levels = dict(zip(self.columns, self.levels, strict=True))
        constants = dict(zip(self.columns, self.constants, strict=True))
        for label in self.columns if self.linear is None else self.linear:
            if constants.get(label) is None:
                yield label, levels.get(label)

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


def check_count_of_terms(num_rows: int, terms: list[str]) -> None:
    if num_rows <= len(terms):
        raise ValueError(
            f"`y` has too few observations: {num_rows} for {len(terms)} regression terms. "
            f"Add sites, drop covariates, or shrink their effects with {FLEXIBLE}."
        )


def check_rank(matrix: Float[np.ndarray, "rows terms"], terms: list[str]) -> None:
    check_count_of_terms(len(matrix), terms)
    if len(terms) == 1:
        return
    centered = matrix[:, 1:] - matrix[:, 1:].mean(0)
    standardized = centered / np.where(centered.any(0), centered.std(0), 1.0)
    _, singular, directions = np.linalg.svd(standardized, full_matrices=False)
    involved = (np.abs(directions[singular <= 1e-7 * singular[0]]) > 1e-4).any(0)
    if involved.any():
        names = [term for term, flag in zip(terms[1:], involved, strict=True) if flag]
        raise ValueError(
            f"`covariates` {names} are collinear: with the intercept, one is a combination of "
            f"the others. Drop one of them, or pass {FLEXIBLE}."
        )


def dependent_terms(design: Float[np.ndarray, "rows terms"]) -> tuple[int, ...]:
    """The terms that these rows cannot tell from those before them. The intercept is first."""
    centered = design[:, 1:] - design[0, 1:]
    centered -= centered.mean(0)
    kept: list[int] = []
    for column in np.flatnonzero(centered.any(0)).tolist():
        chosen = centered[:, [*kept, column]]
        if np.linalg.matrix_rank(chosen / chosen.std(0), rtol=1e-7) > len(kept):
            kept.append(column)
    return tuple(1 + column for column in range(centered.shape[1]) if column not in kept)


def _kind(column: Any, name: str) -> str:
    dates = None if isinstance(column, Classes) else as_days(column, name)
    return NUMBERS if dates is None else dates[1]


def _check_kind(found: str, expected: str, name: str) -> None:
    if {found, expected} == {DATES, ZONED}:
        raise ValueError(
            f"`{name}` has {found}, but the fit had {expected}, so they may be hours apart. Pass "
            "the same, with `.dt.tz_localize`."
        )


def _as_numbers(column: Any, name: str, length: int) -> Float[np.ndarray, " rows"]:
    if isinstance(column, Classes):
        return column.codes
    dates = as_days(column, name)
    return as_vector(column if dates is None else dates[0], name, length)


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
