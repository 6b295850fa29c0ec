"""The usable rows on the distinct sites of a graph."""

from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._geometry.graph import Graph
from .._inputs.table import Rows
from .._parts.model import Model
from .._runtime.records import replace
from .._runtime.shapes import AnyArray
from .base import AbstractObservations, Measurements
from .incidence import AbstractIncidence, incidence_of
from .regression import Regression


@final
class Data(eqx.Module):
    """What a density reads.

    Attributes:
        num_sites: As a number that can be traced, and for the whole of which this may be a part.
    """

    graph: Graph
    rows: AbstractObservations
    incidence: AbstractIncidence
    regression: Regression
    num_sites: Float[np.ndarray, ""]

    @property
    def num_free(self) -> int:
        return self.rows.design.shape[1]

    @property
    def site_of_rows(self) -> np.ndarray:
        return self.incidence.by_row(np.arange(self.graph.size))

    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        """Each site's rows as one normal measurement of its field."""
        return self.incidence.pool(self.rows.measure(model, b))

    def trend_at(self, b: AnyArray, sites: AnyArray) -> AnyArray:
        incidence = self.incidence
        return incidence.at(sites, lambda rows: rows.trend(b), incidence.site_means, self.rows)

    def with_rows(self, **columns: AnyArray | None) -> Self:
        return replace(self, rows=replace(self.rows, **columns))

    def with_offset(self, offset: Float[AnyArray, " rows"]) -> Self:
        return self.with_rows(base=self.rows.base + offset)

    def with_input_variance(self, more: Float[AnyArray, " rows"]) -> Self:
        known = self.rows.input_variance
        return self.with_rows(input_variance=more if known is None else known + more)

    def with_regression(self, rows: Rows, regression: Regression) -> Self:
        """With the trend of the caller's usable `rows`, in place of any other."""
        source = self.rows.source
        design = rows.design[source]
        known = None if rows.input_variance is None else rows.input_variance[source]
        data = self.with_rows(
            base=rows.offset[source] + design @ regression.beta,
            design=design @ regression.basis,
            input_variance=known,
        )
        graph = replace(self.graph, covariates=self.incidence.site_means(design[:, 1:].copy()))
        return replace(data, graph=graph, regression=regression)

    def rebase(self, b: Float[np.ndarray, " free"], factor: np.ndarray | None = None) -> Self:
        """The same data, with unknowns `c` for which the old ones are `b + factor @ c`."""
        regression = self.regression._replace(beta=self.regression.coefficients(b))
        moved = self.with_offset(self.rows.design @ b)
        if factor is not None:
            regression = regression._replace(basis=regression.basis @ factor)
            moved = moved.with_rows(design=self.rows.design @ factor)
        return replace(moved, regression=regression)

    def without_unknowns(self) -> Self:
        """With the regression held where it is."""
        return self.rebase(np.zeros(self.num_free), np.zeros((self.num_free, 0)))

    def first(self, count: int) -> Self:
        """The first sites of the order, with their rows."""
        graph = self.graph.first(count)
        kept = self.incidence.rows_at(np.arange(graph.size))
        incidence = incidence_of(self.site_of_rows[kept], graph.size)
        size = np.asarray(float(graph.size))
        return type(self)(graph, self.rows.take(kept), incidence, self.regression, size)
