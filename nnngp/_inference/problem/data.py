"""The usable rows on the distinct sites of a graph."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.graph import Graph, connect, distinct_sites, sums_by, tolerance, unordered
from ..._geometry.neighbors import build_tree
from ..._inputs.table import Rows
from ..._parts.likelihoods import is_direct
from ..._parts.model import Model
from ..._process.places import Metric, Points, num_slots, realizations_at, told_apart
from ..._process.search import is_selective, with_selected_neighbors
from ..._process.warping import apply_warp
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Column, Scalar, Tensor

_VAGUE_SD = 10.0  # Of a sampler's prior on the regression, in standard deviations of the residuals.


@final
class Observed(NamedTuple):
    """What is known of each row. Its signal is `base + design @ b + w`.

    Attributes:
        censoring: As in `Rows`, as are `error` and `input_variance`.
        pseudo_shift: For a censored row, how far its pseudo-observation lies from its limit, after
            the warp.
        pseudo_variance: The variance of a pseudo-observation.
        source: Which of the caller's usable rows it is.
        residual: The working response minus `base`, from which the parameters start.
    """

    y: Tensor
    trials: Tensor
    base: Tensor
    design: Tensor
    censoring: Tensor = None
    error: Tensor = None
    input_variance: Tensor = None
    pseudo_shift: Tensor = None
    pseudo_variance: Tensor = None
    source: Tensor = None
    residual: Tensor = None

    def take(self, index: Tensor) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def bare(self) -> Self:
        """Only what a row's likelihood reads."""
        return type(self)(
            self.y, self.trials, None, None, self.censoring, self.error, self.input_variance
        )


@final
class Regression(NamedTuple):
    """The coefficients are `beta + basis @ b`, where the unknowns `b` are of order one.

    Those of the regression come first, and those of a trend's features after them.

    Attributes:
        ridge: The precision of a normal prior on each coefficient; zero for a flat one.
        least_squares: The regression as it began.
        vague: Samplers need a proper prior in place of the flat one. This matrix takes the
            distance from `least_squares` to standard normals.
    """

    beta: Float[Tensor, " terms"]
    basis: Float[Tensor, "terms free"]
    ridge: Float[Tensor, " terms"]
    least_squares: Float[Tensor, " linear"]
    vague: Float[Tensor, "unknown linear"]

    def coefficients(self, b: Tensor) -> Tensor:
        return self.beta + b @ self.basis.T

    def precision(self) -> Tensor:
        """That of the prior on `b`."""
        return self.basis.T @ (self.ridge[:, None] * self.basis)

    def log_prior(self, b: Array, proper: bool) -> Scalar:
        beta = self.coefficients(b)
        gap = self.vague @ (beta[: len(self.least_squares)] - self.least_squares)
        return -(self.ridge @ beta**2 + (gap @ gap if proper else 0.0)) / 2


@final
class Data(eqx.Module):
    """What a density reads.

    Attributes:
        site: Each row's position in the graph; `None` where row `i` is the only one of site `i`.
        offset: What each site's trend holds beside the regression.
        num_sites: As a number that can be traced, and for the whole of which this may be a part.
    """

    graph: Graph
    rows: Observed
    site: Int[Tensor, " rows"] | None
    offset: Float[Tensor, " sites"]
    regression: Regression
    num_sites: Float[Tensor, ""]

    @property
    def num_free(self) -> int:
        return self.rows.design.shape[1]

    def by_row(self, values: Tensor) -> Tensor:
        return values if self.site is None else values[self.site]

    def by_site(self, values: Tensor) -> Tensor:
        """Sums over each site's rows, by NumPy unless the values are JAX's."""
        if self.site is None:
            return values
        if isinstance(values, jax.Array):
            return jax.ops.segment_sum(values, self.site, self.graph.size)
        return sums_by(self.site, values, self.graph.size)

    def site_means(self, values: Tensor) -> Tensor:
        return self.by_site(values) / self.by_site(0 * values + 1).clip(1)

    def with_rows(self, **columns: Tensor) -> Self:
        return replace(self, rows=self.rows._replace(**columns))

    def rebase(self, b: Float[np.ndarray, " free"], factor: Float[np.ndarray, "free kept"]) -> Self:
        """The same data, with unknowns `c` for which the old ones are `b + factor @ c`."""
        rows = self.rows
        regression = self.regression._replace(
            beta=self.regression.coefficients(b), basis=self.regression.basis @ factor
        )
        moved = self.with_rows(base=rows.base + rows.design @ b, design=rows.design @ factor)
        return replace(moved, regression=regression)


def collect(
    model: Model,
    rows: Rows,
    metric: Metric,
    coefficients: Float[np.ndarray, " terms"] | None,
    ridge: Float[np.ndarray, " terms"],
) -> tuple[Data, Int[np.ndarray, " rows"]]:
    """The rows on distinct sites that have no order yet. `rows.coords` must be embedded.

    Also, for each row, the one that stands for it: itself, unless it is a copy.
    """
    points = rows.coords - rows.coords[0]
    within = max(tolerance(points @ metric), 1e-14 * abs(points @ metric).max())
    first, site = distinct_sites(told_apart(model, points, metric, within), within)
    if len(first) < 2:
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    direct = is_direct(model.likelihood)
    if direct:  # Two labels have no mean, so each row is a site.
        first = site = np.arange(len(site))
    graph = unordered(rows.coords[first])
    source = standing = np.arange(len(site))
    if model.likelihood.is_additive and len(first) < len(site) and only_copies(rows, first, site):
        standing = first[site]
        source = first
        site = site[first]
        rows = rows.take(first)

    z = rows.y if model.warp is None else apply_warp(model.warp, rows.y)[0]
    working = model.likelihood.working_response(z, rows.trials)
    shift = None
    if rows.censoring is not None:  # A first guess: half a standard deviation past the limit.
        shift = rows.censoring * working.std() / 2
        working = working + shift
    added = 0.0 if direct else rows.offset
    regression, residual = _least_squares(rows.design, working - added, coefficients, ridge)
    observed = Observed(
        y=rows.y,
        trials=rows.trials,
        base=working - residual,
        design=rows.design @ regression.basis,
        censoring=rows.censoring,
        error=rows.error,
        input_variance=rows.input_variance,
        pseudo_shift=shift,
        pseudo_variance=None if shift is None else shift**2,
        source=source,
        residual=residual,
    )
    known = np.column_stack([rows.offset, rows.design[:, 1:]])
    if len(first) < len(site):
        known = sums_by(site, known, len(first)) / np.bincount(site)[:, None]
    graph = replace(graph, covariates=known[:, 1:])
    replicated = site if len(first) < len(site) else None
    size = np.asarray(float(graph.size))
    return Data(graph, observed, replicated, known[:, 0], regression, size), standing


def arrange(model: Model, data: Data, metric: Metric) -> Data:
    """The sites in the model's order under this metric, with their nearest neighbors."""
    count = num_slots(model, data.graph.num_reference)
    fields = realizations_at(model, data.graph.points)
    graph, order = connect(data.graph, metric, count, model.ordering, fields)
    data = replace(data, graph=graph, offset=data.offset[order])
    if data.site is None:
        return replace(data, rows=data.rows.take(order))
    return replace(data, site=np.argsort(order)[data.site])


def on_reference(model: Model, data: Data, metric: Metric, reference: Points) -> Data:
    """The same rows, in the same order, on a graph whose reference set is these points."""
    graph = data.graph
    reference = reference - graph.origin
    distance, place = build_tree(reference @ metric).query(graph.points @ metric)
    outside = distance > tolerance(reference @ metric)
    place[outside] = len(reference) + np.arange(outside.sum())
    points = np.vstack([reference, graph.points[outside]])
    # An unobserved site takes the covariates of the nearest observed one.
    source = build_tree(graph.points @ metric).query(points @ metric)[1]
    graph = replace(
        graph, points=points, num_reference=len(reference), covariates=graph.covariates[source]
    )
    moved = replace(data, graph=graph, site=data.by_row(place), offset=data.offset[source])
    moved = arrange(model, replace(moved, num_sites=np.asarray(float(len(points)))), metric)
    if is_selective(model):
        return replace(moved, graph=with_selected_neighbors(model, moved.graph, metric, None))
    return moved


def _least_squares(
    design: Float[np.ndarray, "rows terms"],
    working: Column,
    held: np.ndarray | None,
    ridge: np.ndarray,
) -> tuple[Regression, Column]:
    """Also the residuals. The unit of `b` moves the trend by their standard deviation."""
    beta = held
    basis = np.zeros((design.shape[1], 0))
    if beta is None:
        basis = _orthonormalizer(design)
        beta = basis @ ((working - working.mean()) @ (design @ basis)) / len(working)
        beta[0] += working.mean()
    residual = working - design @ beta
    spread = np.sqrt(np.mean(residual**2))
    if held is None and spread <= 1e-10 * working.std():
        raise ValueError(
            "`y` is an exact linear function of `covariates`, so there is no field to fit. "
            "Check that the response is not among them."
        )
    basis = basis * spread
    vague = (np.linalg.inv(basis) if basis.size else basis.T) / _VAGUE_SD
    return Regression(beta, basis, ridge, beta, vague), residual


def _orthonormalizer(design: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "terms terms"]:
    """The matrix that gives a design, intercept first, orthogonal columns of mean square one."""
    mean = np.r_[0.0, design[:, 1:].mean(0)]
    scale = np.r_[1.0, design[:, 1:].std(0)]
    standardize = np.diag(1 / scale)
    standardize[0] -= mean / scale
    triangle = np.linalg.qr((design - mean) / scale, mode="r") / np.sqrt(len(design))
    return standardize @ np.linalg.pinv(triangle * np.copysign(1.0, np.diag(triangle))[:, None])


def only_copies(rows: Rows, first: np.ndarray, site: np.ndarray) -> bool:
    """Replicates that all agree exactly are copies; as evidence they would mean zero noise."""
    columns = (rows.y, rows.offset, rows.design, rows.table.covariates, rows.censoring)
    agree = (c is None or np.array_equal(c, c[first][site], equal_nan=True) for c in columns)
    return rows.error is None and all(agree)
