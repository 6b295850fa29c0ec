"""Rows that are polygons.

A polygon is one site of the graph, whose value is a weighted mean of the field. Its covariances are
the kernel's means over a few nodes, which `krige` takes. Its covariates and weights keep their
rasters' own cells. Under a log link the sum over cells is linearized around the coefficients,
again in each round of the Gaussian fit (Gauss–Newton).
"""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import sums_by
from .._geometry.quadrature import blurred_points, nodes_for
from .._inputs.arrays import reject_rows
from .._inputs.columns import Table
from .._inputs.design import Design
from .._inputs.table import Rows
from .._parts.model import Model
from .._process.kriging import for_kriging
from .._process.supports import variances_within


@final
class PolygonRows(NamedTuple):
    """The cells of all rows. A point is one cell.

    Attributes:
        owner: Each cell's row.
        weights: Each cell's. A row's sum to one, unless the caller gave weights.
        table: Each cell's covariates and place.
        offset: The caller's, by cell.
        numbers: Each row's polygon. Equal polygons share one, and points have zero.
        is_weighted: Whether the caller gave weights.
        are_alike: Whether all are equally large.
    """

    owner: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    table: Table
    offset: Float[np.ndarray, " cells"]
    numbers: Int[np.ndarray, " rows"]
    is_weighted: bool
    are_alike: bool

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each row's, of one column by cell or of several."""
        weights = self.weights if weights is None else weights
        shares = weights / np.bincount(self.owner, weights)[self.owner]
        return sums_by(self.owner, (values.T * shares).T, len(self.numbers))

    def design(self, design: Design) -> Float[np.ndarray, "rows terms"]:
        return self.means(design.matrix(self.table))

    def linearized(self, model: Model, design: Design, rows: Rows, beta: np.ndarray | None) -> Rows:
        """All the rows, with their design, their offset and their nodes.

        Under a log link, `log Σ weights × exp(signal)` is to first order a mean of the signal, with
        each cell weighted by its share of the sum. Half the field's variance within the polygon is
        the second order.

        Args:
            beta: The coefficients to expand around; `None` before the model has been fitted.
        """
        by_cell = design.matrix(self.table)
        around = np.zeros(by_cell.shape[1]) if beta is None else beta
        weights = self.weights
        offset = self.means(self.offset)
        if model.likelihood.has_log_link:
            signal = by_cell @ around + self.offset
            level = self.means(signal)
            weights = weights * np.exp(signal - level[self.owner])
            offset = level + np.log(np.bincount(self.owner, weights))
        pooled = self.means(by_cell, weights)
        points = model.space.embed(self.table.coordinates, "coords")
        is_outside = np.bincount(self.owner, np.isnan(points).any(1)) > 0
        remedy = "Clip these polygons to it, as by `.intersection(water)`."
        reject_rows(is_outside, "coords", "lies partly outside the model's `space`", remedy)
        centers = model.space.embed(rows.table.coordinates, "coords")
        nodes = nodes_for(self.owner, points - centers[self.owner], weights)
        nodes[self.numbers == 0] = blurred_points(np.zeros(1), *nodes.shape[1:])
        if model.likelihood.has_log_link:
            offset -= pooled @ around
            if beta is not None:
                offset += np.asarray(variances_within(for_kriging(model), nodes)) / 2
        return rows._replace(design=pooled, offset=offset, nodes=nodes)
