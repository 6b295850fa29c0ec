"""Observations gathered on distinct sites, in the order of a graph."""

import dataclasses
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.graph import Graph, build_graph, distinct_sites, tolerance
from ..._geometry.neighbors import build_tree
from ..._inputs.table import Rows
from ..._parts.model import Model


@final
@dataclasses.dataclass(frozen=True)
class Observations:
    """The usable rows, with the regression recast so that its unknowns `b` are of order one.

    The caller's coefficients are `beta + basis @ b`, and the signal is `base + design @ b + w`.

    Attributes:
        points: The distinct sites.
        site: Each row's site.
        residual: The working response minus `base`.
    """

    points: Float[np.ndarray, "sites axes"]
    site: Int[np.ndarray, " rows"]
    y: Float[np.ndarray, " rows"]
    trials: Float[np.ndarray, " rows"]
    base: Float[np.ndarray, " rows"]
    residual: Float[np.ndarray, " rows"]
    design: Float[np.ndarray, "rows free"]
    beta: Float[np.ndarray, " terms"]
    basis: Float[np.ndarray, "terms free"]


@final
class Data(eqx.Module):
    """What an objective reads. The field is `w = level − design @ b`, where `level` is `target`
    in the response form and is inferred in the latent form.

    Attributes:
        target: Each site's mean residual.
        design: Each site's mean row of the design.
        nuggets: One over each site's number of replicates.
        scatter: The Gram matrix of `[within, residual]` about their sites' means.
        site: Each row's position in the graph.
        within: Each row of the design minus its site's mean.
    """

    graph: Graph
    target: Float[Any, " sites"]
    design: Float[Any, "sites free"]
    nuggets: Float[Any, " sites"]
    scatter: Float[Any, "free+1 free+1"]
    site: Int[Any, " rows"]
    y: Float[Any, " rows"]
    trials: Float[Any, " rows"]
    base: Float[Any, " rows"]
    within: Float[Any, "rows free"]


def observe(
    model: Model,
    rows: Rows,
    y: Float[np.ndarray, " rows"],
    metric: Float[np.ndarray, "axes axes"],
    coefficients: Float[np.ndarray, " terms"] | None,
) -> tuple[Observations, Int[np.ndarray, " rows"]]:
    """Also each row's site. `rows.coords` must be embedded."""
    scaled = (rows.coords - rows.coords[0]) @ metric
    first, all_sites = distinct_sites(scaled, max(tolerance(scaled), 1e-14 * abs(scaled).max()))
    if len(first) < 2:
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    points, kept = rows.coords[first], np.arange(len(y))
    # Replicates that all agree exactly are copies; as evidence they would mean zero noise.
    copies = all((a == a[first][all_sites]).all() for a in (y, rows.offset, rows.design))
    if model.likelihood._additive and copies and len(first) < len(y):
        kept, rows, y = first, rows.take(first), y[first]

    working = model.likelihood.working_response(y, rows.trials) - rows.offset
    if coefficients is None:
        basis = _orthonormalizer(rows.design)
        design = rows.design @ basis
        beta = basis @ (design.T @ (working - working.mean())) / len(y)
        beta[0] += working.mean()
    else:
        beta, basis, design = coefficients, np.zeros((len(coefficients), 0)), np.zeros((len(y), 0))
    trend = rows.design @ beta
    residual = working - trend
    spread = np.sqrt(np.mean(residual**2))
    if spread <= 1e-10 * working.std():
        raise ValueError(
            "`y` is an exact linear function of `covariates`, so there is no field to fit. "
            "Check that the response is not among them."
        )
    base = trend + rows.offset
    regression = (design * spread, beta, basis * spread)
    found = Observations(points, all_sites[kept], y, rows.trials, base, residual, *regression)
    return found, all_sites


def arrange(
    model: Model,
    seen: Observations,
    metric: Float[np.ndarray, "axes axes"],
    reference: Float[np.ndarray, "reference axes"] | None = None,
) -> tuple[Data, Int[np.ndarray, " observed"]]:
    """Also the position in the graph of each of `seen.points`."""
    counts = np.bincount(seen.site)
    columns = np.column_stack([seen.design, seen.residual])
    means = np.column_stack([np.bincount(seen.site, column) / counts for column in columns.T])
    within = columns - means[seen.site]

    points, source, place = seen.points, np.arange(len(counts)), np.arange(len(counts))
    if reference is not None:
        scaled = reference @ metric
        distance, place = build_tree(scaled).query(seen.points @ metric)
        outside = distance > tolerance(scaled)
        place[outside] = len(reference) + np.arange(outside.sum())
        points = np.vstack([reference, seen.points[outside]])
        # An unobserved site borrows from the nearest observed one. That only sets the start
        # and lets `w` move smoothly with `b`; the model is unchanged.
        source = build_tree(seen.points @ metric).query(points @ metric)[1]
    size = len(points if reference is None else reference)
    graph, order = build_graph(points, metric, model.num_neighbors, model.ordering, size)
    position = np.argsort(order)[place]
    means, nuggets = means[source[order]], 1 / counts[source[order]]
    by_site = (means[:, -1], means[:, :-1], nuggets, within.T @ within)
    by_row = (position[seen.site], seen.y, seen.trials, seen.base, within[:, :-1])
    return Data(graph, *by_site, *by_row), position


def _orthonormalizer(design: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "terms terms"]:
    """The matrix that gives a design, intercept first, orthogonal columns of mean square one."""
    mean, scale = np.r_[0.0, design[:, 1:].mean(0)], np.r_[1.0, design[:, 1:].std(0)]
    standardize = np.diag(1 / scale)
    standardize[0] -= mean / scale
    triangle = np.linalg.qr((design - mean) / scale, mode="r") / np.sqrt(len(design))
    return standardize @ np.linalg.pinv(triangle * np.copysign(1.0, np.diag(triangle))[:, None])
