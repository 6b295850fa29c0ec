"""The linear map from the sites to the rows."""

import abc
from collections.abc import Callable
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._geometry.graph import sums_by
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Column
from .base import Measurements

Index = Int[np.ndarray, " _some"]


class AbstractIncidence(eqx.Module):
    """Which rows lie at which site. NumPy stays NumPy in all its methods."""

    @abc.abstractmethod
    def by_row(self, values: AnyArray) -> np.ndarray:
        """Each row's, of some values by site."""

    @abc.abstractmethod
    def by_site(self, values: AnyArray) -> np.ndarray:
        """The sums over each site's rows."""

    @abc.abstractmethod
    def site_means(self, values: AnyArray) -> np.ndarray: ...

    @abc.abstractmethod
    def pool(self, rows: Measurements) -> Measurements:
        """Each site's rows as one measurement, which is sufficient for the field."""

    @abc.abstractmethod
    def at(self, sites: AnyArray, by_row: Callable, combine: Callable, *rows: PyTree) -> PyTree:
        """`combine(by_row(*rows))` at some sites, where `combine` is one of the three above."""

    @abc.abstractmethod
    def of_other_rows(self, rows: Measurements) -> tuple[Column | float, Column | float]:
        """For each row, the precision of its site's other rows, and that times their mean."""

    @abc.abstractmethod
    def rows_at(self, sites: Index) -> Index:
        """Of some sorted sites."""

    @abc.abstractmethod
    def replicates_at(self, sites: Index) -> Index:
        """The rows of those that have several."""

    @abc.abstractmethod
    def reordered(self, order: Index) -> "tuple[AbstractIncidence, Index | slice]":
        """For the sites in this order; and the order that the rows must then take."""

    @abc.abstractmethod
    def within(
        self, sites: Index, rows: Index, replicates: Index, shape: tuple[int, int, int]
    ) -> "tuple[AbstractIncidence, Index]":
        """For a block of some sorted sites, padded to a shape; and the rows that it holds.

        Args:
            rows: Those at the sites.
            replicates: Those of them whose scatter the block accounts for.
        """

    @abc.abstractmethod
    def scatter(
        self, rows: Measurements, pooled: AnyArray, index: AnyArray, weight: AnyArray
    ) -> Array:
        """In a block: each replicate's design less its site's, in units of its error.

        Args:
            pooled: The sites' design.
            index: The sites that count, each for its `weight`.
        """


@final
class OneRowEach(AbstractIncidence):
    """Row `i` is the only one of site `i`."""

    def by_row(self, values: AnyArray) -> np.ndarray:
        return cast(np.ndarray, values)

    by_site = site_means = by_row

    def pool(self, rows: Measurements) -> Measurements:
        return rows

    def at(self, sites: AnyArray, by_row: Callable, combine: Callable, *rows: PyTree) -> PyTree:
        # Gathering first spares the gradient a scatter, which is slow.
        return by_row(*jax.tree.map(lambda column: column[sites], rows))

    def of_other_rows(self, rows: Measurements) -> tuple[float, float]:
        return 0.0, 0.0

    def rows_at(self, sites: Index) -> Index:
        return sites

    def replicates_at(self, sites: Index) -> Index:
        return sites[:0]

    def reordered(self, order: Index) -> "tuple[AbstractIncidence, Index]":
        return self, order

    def within(
        self, sites: Index, rows: Index, replicates: Index, shape: tuple[int, int, int]
    ) -> "tuple[AbstractIncidence, Index]":
        return self, np.pad(rows, (0, shape[0] - len(rows)), mode="edge")

    def scatter(
        self, rows: Measurements, pooled: AnyArray, index: AnyArray, weight: AnyArray
    ) -> Array:
        return jnp.asarray(pooled[:0])


@final
class Replicates(AbstractIncidence):
    """A site may have any number of rows.

    Attributes:
        site: Each row's.
        donor: For each site, itself; or if it has no rows, one whose means stand in for its own.
        counted: In a block, the `replicates` of `within`, padded with -1.
    """

    site: Int[np.ndarray, " rows"]
    donor: Int[np.ndarray, " sites"]
    counted: Int[np.ndarray, " replicates"] | None = None

    def by_row(self, values: AnyArray) -> np.ndarray:
        return cast(np.ndarray, values)[self.site]

    def by_site(self, values: AnyArray) -> np.ndarray:
        if isinstance(values, jax.Array):
            return cast(np.ndarray, jax.ops.segment_sum(values, self.site, len(self.donor)))
        return sums_by(self.site, values, len(self.donor))

    def site_means(self, values: AnyArray) -> np.ndarray:
        return (self.by_site(values) / self.by_site(0 * values + 1).clip(1))[self.donor]

    def pool(self, rows: Measurements) -> Measurements:
        xp = jnp if is_traced(rows) else np
        precision = 1 / rows.variance
        total = self.by_site(precision)
        variance = 1 / xp.where(total > 0, total, 1e-100)
        value = self.by_site(precision * rows.value) * variance
        design = self.by_site(precision[:, None] * rows.design) * variance[:, None]
        gaps = rows.value - self.by_row(value)
        deviances = precision * gaps**2 + xp.log(2 * np.pi * rows.variance)
        log_density = self.by_site(rows.log_density - deviances / 2)
        return Measurements(value, variance, design, log_density + xp.log(2 * np.pi * variance) / 2)

    def at(self, sites: AnyArray, by_row: Callable, combine: Callable, *rows: PyTree) -> PyTree:
        return jax.tree.map(lambda column: column[sites], combine(by_row(*rows)))

    def of_other_rows(self, rows: Measurements) -> tuple[Column, Column]:
        own = 1 / rows.variance, rows.value / rows.variance
        precision, score = (self.by_row(self.by_site(each)) - each for each in own)
        return np.maximum(precision, 0.0), score

    def rows_at(self, sites: Index) -> Index:
        return np.flatnonzero(np.isin(self.site, sites))

    def replicates_at(self, sites: Index) -> Index:
        rows = self.rows_at(sites)
        return rows[np.bincount(self.site[rows])[self.site[rows]] > 1]

    def reordered(self, order: Index) -> "tuple[AbstractIncidence, slice]":
        position = np.argsort(order)
        return replace(self, site=position[self.site], donor=position[self.donor[order]]), slice(
            None
        )

    def within(
        self, sites: Index, rows: Index, replicates: Index, shape: tuple[int, int, int]
    ) -> "tuple[AbstractIncidence, Index]":
        spare = 0, shape[1] - len(rows)  # These rows go to the last site, which no one reads.
        site = np.pad(sites.searchsorted(self.site[rows]), spare, constant_values=shape[0] - 1)
        counted = np.pad(
            rows.searchsorted(replicates), (0, shape[2] - len(replicates)), constant_values=-1
        )
        return type(self)(site, np.arange(shape[0]), counted), np.pad(rows, spare)

    def scatter(
        self, rows: Measurements, pooled: AnyArray, index: AnyArray, weight: AnyArray
    ) -> Array:
        assert self.counted is not None
        site = self.site[self.counted]
        weights = jnp.zeros(len(self.donor)).at[index].add(weight)[site]
        scales = jnp.sqrt(jnp.where(self.counted >= 0, weights, 0.0))
        scales /= jnp.sqrt(rows.variance[self.counted])
        return scales[:, None] * (rows.design[self.counted] - pooled[site])


def incidence_of(site: Int[np.ndarray, " rows"], num_sites: int) -> AbstractIncidence:
    each = np.arange(num_sites)
    return OneRowEach() if np.array_equal(site, each) else Replicates(site, each)
