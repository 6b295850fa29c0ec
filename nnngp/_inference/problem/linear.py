"""The field's posterior under kriging's prior and normal measurements, by sparse algebra."""

from typing import final

import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._geometry.graph import Graph
from ..._parts.model import Model
from ..._process.kriging import gather, krige
from ..._runtime.compiling import compiled, in_chunks
from ..._runtime.devices import Placement
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from ..guides.layout import FieldLayout, difference_matrix
from .batches import block_size
from .observations import Data

_PASSES = 12  # Of information up the graph. Each reaches one generation further.
_ACCURACY = 1e-4  # Of a solve, in posterior standard deviations at a site.


@final
class LinearPosterior:
    """The precision `Q + W`, where `W` holds the sums by site of the rows' `precision`."""

    def __init__(
        self, prior: tuple[np.ndarray, np.ndarray], data: Data, precision: np.ndarray
    ) -> None:
        (weights, variances), neighbors = prior, data.graph.neighbors
        self.data, self.row_precision, self.curvature = data, precision, data.by_site(precision)
        self.root = difference_matrix(neighbors, weights, np.sqrt(variances))
        shrink = _shrinkage(neighbors, weights, variances, self.curvature)
        self.guess = weights * shrink[:, None], np.sqrt(variances * shrink)
        rough = difference_matrix(neighbors, *self.guess).tocsc()
        self.factor = splu(rough, "NATURAL", diag_pivot_thresh=0.0)

    def smooth(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " sites"]:
        """The posterior mean, had these been measured. By preconditioned conjugate gradients."""

        def whitened(v: np.ndarray) -> np.ndarray:
            w = self.factor.solve(v)
            return self.factor.solve(self.root.T @ (self.root @ w) + self.curvature * w, "T")

        pull = self.factor.solve(self.data.by_site(self.row_precision * values), "T")
        operator = LinearOperator(self.root.shape, whitened, dtype=float)
        return self.factor.solve(
            cg(operator, pull, rtol=1e-12, atol=_ACCURACY * len(pull) ** 0.5, maxiter=300)[0]
        )

    def regress(self, columns: Float[np.ndarray, "rows count"]) -> tuple[np.ndarray, np.ndarray]:
        """The columns smoothed, and their Gram matrix under the marginal precision of the rows."""
        each = list(in_threads(self.smooth, list(columns.T), warm=True))
        smoothed = np.reshape(each, (-1, self.data.graph.size)).T
        left, rough = columns - self.data.by_row(smoothed), self.root @ smoothed
        return smoothed, left.T @ (self.row_precision[:, None] * left) + rough.T @ rough

    def solve(
        self, values: Float[np.ndarray, " rows"], b: Float[np.ndarray, " free"]
    ) -> tuple[np.ndarray, ...]:
        """The joint mode, from residuals at `b`: its step, field, loadings and information."""
        regression = self.data.regression
        smoothed, gram = self.regress(np.column_stack([self.data.rows.design, values]))
        information = gram[:-1, :-1] + regression.precision()
        slope = gram[:-1, -1] - (regression.ridge * regression.coefficients(b)) @ regression.basis
        step = np.linalg.lstsq(information, slope, rcond=1e-14)[0]
        return step, smoothed[:, -1] - smoothed[:, :-1] @ step, smoothed[:, :-1], information

    def prior_precision(self) -> Float[np.ndarray, " sites"]:
        return (self.root**2).sum(0)

    def layout(self) -> FieldLayout:
        neighbors, (weights, scales) = self.data.graph.neighbors, self.guess
        unit = 1 / np.sqrt(self.curvature + self.prior_precision())
        draws = self.factor.solve(np.random.default_rng(0).standard_normal((len(unit), 16)))
        spreads = np.maximum(np.sqrt((draws**2).mean(1)), scales)
        scaled = weights * unit[neighbors] / unit[:, None]
        return FieldLayout(neighbors, scaled, scales / unit, spreads / unit)

    def dense(self, design: Float[np.ndarray, "rows free"]) -> tuple[np.ndarray, np.ndarray]:
        """The joint precision of `(w, b)`, and the matrix that takes measurements to its pull."""
        size = self.data.graph.size
        reads = np.hstack([self.data.by_row(np.eye(size)), design])
        precision = reads.T @ (self.row_precision[:, None] * reads)
        precision[:size, :size] += (self.root.T @ self.root).toarray()
        precision[size:, size:] += self.data.regression.precision()
        return precision, reads.T * self.row_precision


def linear_prior(model: Model, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The kriging weights and variances of all sites."""
    shared, members = Placement().share(graph), np.c_[graph.neighbors, np.arange(graph.size)]
    size = block_size(graph.size)
    return in_chunks(lambda some: _kriging(model, shared, some), members, size=size)


@compiled
def _kriging(model: Model, graph: Graph, members: Array) -> tuple:
    sites = krige(model, gather(graph, members))
    return sites.weights, sites.kriging_variance


def _shrinkage(
    neighbors: np.ndarray, weights: np.ndarray, variances: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """How far the data at and after each site shrink its conditional variance, roughly."""
    information, parents, shares = curvature, np.maximum(neighbors, 0).ravel(), weights**2
    for _ in range(_PASSES):
        passed = information / (1 + variances * information)
        information = curvature + np.bincount(
            parents, (shares * passed[:, None]).ravel(), len(curvature)
        )
    return 1 / (1 + variances * information)
