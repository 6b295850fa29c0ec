"""The covariates and the coordinates of some rows, as numbers that are read by name."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._runtime.errors import MissingColumnError

NO_LABEL = -0.5  # What a missing label is filled with. It equals no code, and no whole number.


@final
class Table(eqx.Module):
    """Many rows, as a trend's `adapt` sees them. Read a column as `table["depth"]`.

    Attributes:
        names: Those of the covariates, then those of the coordinates.
        labelled: The covariates that hold labels, which are coded as whole numbers.
        covariates: Their values.
        coordinates: Theirs, in the fit's reference system. Dates are days since 1970.
        support: Where rows are polygons, the number of each one's; zero for a point.
        realization: Where there are several fields, the number of each row's.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    labelled: tuple[str, ...] = eqx.field(static=True)
    covariates: Float[np.ndarray, "rows covariates"]
    coordinates: Float[np.ndarray, "rows axes"]

    support: Float[np.ndarray, " rows"] | None = None
    realization: Float[np.ndarray, " rows"] | None = None

    def __getitem__(self, name: str) -> Float[np.ndarray, " rows"]:
        if name not in self.names:
            raise MissingColumnError(name, self.names)
        position = self.names.index(name)
        count = self.covariates.shape[1]
        return (
            self.covariates[:, position]
            if position < count
            else self.coordinates[:, position - count]
        )

    def matrix(self, names: Sequence[str] | None = None) -> Float[np.ndarray, "rows columns"]:
        """These columns side by side; by default, all."""
        if names is None:
            return np.hstack([self.covariates, self.coordinates])
        return np.column_stack([self.covariates[:, :0], *(self[name] for name in names)])

    def numeric(self, names: Sequence[str], owner: str) -> tuple[str, ...]:
        """These names, checked for `owner`; or with none given, all the numeric covariates."""
        if labelled := [name for name in names if name in self.labelled]:
            raise ValueError(
                f"`trend`: {owner} needs numbers, but {labelled} hold labels. Give them to a "
                "GroupTrend."
            )
        covariates = self.names[: self.covariates.shape[1]]
        return tuple(names) or tuple(name for name in covariates if name not in self.labelled)

    def distinct(self, name: str) -> Float[np.ndarray, " labels"]:
        """The labels that occur in a column, sorted."""
        labels = np.unique(self[name])
        return labels[~np.isnan(labels) & (labels != NO_LABEL)]

    def sample(self, count: int, rng: np.random.Generator) -> Self:
        """At most this many rows at random. Which, and in what order, ignores the rows' order."""
        # A sum with irrational factors tells rows apart, and sorts far quicker than all columns.
        values = np.nan_to_num(self.matrix(), nan=NO_LABEL)
        keys = (values * np.sqrt(2.5 + np.arange(values.shape[1]))).sum(1)
        order = np.argsort(keys, kind="stable")
        return self.take(rng.permutation(order)[:count])

    def take(self, index: np.ndarray | slice) -> Self:
        """Some of the rows."""
        return jax.tree.map(lambda column: column[index], self)
