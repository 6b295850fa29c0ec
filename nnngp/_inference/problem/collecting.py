"""From the caller's rows to `Data`: the distinct sites, and their order and neighbors."""

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.graph import connect, distinct_sites, sums_by, tolerance, unordered
from ..._geometry.neighbors import build_tree
from ..._inputs.table import Rows
from ..._parts.likelihoods import is_direct
from ..._parts.model import Model
from ..._process.places import Metric, Points, num_slots, realizations_at, told_apart
from ..._process.search import is_selective, with_selected_neighbors
from ..._process.warping import apply_warp
from ..._runtime.records import replace
from .data import Data, Observed
from .regression import least_squares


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
    regression, residual = least_squares(rows.design, working - added, coefficients, ridge)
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


def only_copies(rows: Rows, first: np.ndarray, site: np.ndarray) -> bool:
    """Replicates that all agree exactly are copies; as evidence they would mean zero noise."""
    columns = (rows.y, rows.offset, rows.design, rows.table.covariates, rows.censoring)
    agree = (c is None or np.array_equal(c, c[first][site], equal_nan=True) for c in columns)
    return rows.error is None and all(agree)
