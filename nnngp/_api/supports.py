"""Rows that are polygons.

A polygon is one site of the graph, whose value is a weighted mean of the field. Its covariances are
the kernel's means over a few nodes, which `krige` takes. Its covariates and weights keep their
rasters' own cells. Under a log link the sum over cells is linearized around the coefficients, and
the fit is repeated until they settle (Gauss–Newton).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import sums_by
from .._inputs.arrays import check_indexes, named_columns, per_site, reject_rows, repeated
from .._inputs.cells import cells_in
from .._inputs.columns import Table
from .._inputs.dates import NUMBERS, as_days
from .._inputs.design import Design, dependent_terms
from .._inputs.points import crs_text, geometry_of, is_geometry
from .._inputs.rasters import as_raster
from .._inputs.sites import Sites
from .._inputs.table import Rows, Schema, read_training
from .._parts.conditionals import has_kriging_mean, is_bounded
from .._parts.likelihoods import (
    AbstractLikelihood,
    AbstractLogLinear,
    Gamma,
    GaussianNoise,
    StudentTNoise,
    Tweedie,
    ZeroInflated,
    is_discrete,
)
from .._parts.model import Model, supports_of, with_supports
from .._parts.neighborhood import safe_sqrt
from .._parts.trends import has_features
from .._process.kriging import for_kriging
from .._process.places import has_pair_kernel
from .._runtime.compiling import compiled
from .._runtime.errors import DataWarning, import_extra, name_rows, warn
from .._runtime.records import replace
from .._runtime.shapes import Array
from .fitted import Fitted
from .polygons import checked_shapes

_LEAST_CELLS = 100
_NODES = 3  # Along each of a polygon's two axes. The cost grows as the fourth power of this.
_FIRST_ROWS = 400  # Enough to find the kernel for a linearization.
_ROUNDS = 6
_SETTLED = 0.01  # The root mean square change of the rows' log means.


@final
class Supports(NamedTuple):
    """The cells of all rows. A point is one cell.

    Attributes:
        owner: Each cell's row.
        weights: Each cell's. A row's sum to one, unless the caller gave weights.
        table: Each cell's covariates and place.
        offset: The caller's, by cell.
        numbers: Each row's support. Equal polygons share one, and points have zero.
        is_weighted: Whether the caller gave weights.
    """

    owner: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    table: Table
    offset: Float[np.ndarray, " cells"]
    numbers: Int[np.ndarray, " rows"]
    is_weighted: bool

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each row's, of one column by cell or of several."""
        weights = self.weights if weights is None else weights
        shares = weights / np.bincount(self.owner, weights)[self.owner]
        return sums_by(self.owner, (values.T * shares).T, len(self.numbers))

    def design(self, design: Design) -> Float[np.ndarray, "rows terms"]:
        return self.means(design.matrix(self.table))

    def linearized(
        self, model: Model, schema: Schema, rows: Rows, fitted: Fitted | None
    ) -> tuple[Model, Rows]:
        """The model with its nodes, and all the rows with their design and offset.

        Under a log link, `log Σ weights × exp(signal)` is to first order a mean of the signal, with
        each cell weighted by its share of the sum. Half the field's variance within the polygon is
        the second order.
        """
        design = schema.design.matrix(self.table)
        weights = self.weights
        offset = self.means(self.offset)
        beta = (
            np.zeros(design.shape[1]) if fitted is None else fitted.posterior.coefficients.mean(0)
        )
        if is_linked := has_log_link(model.likelihood):
            signal = design @ beta + self.offset
            level = self.means(signal)
            weights = weights * np.exp(signal - level[self.owner])
            offset = level + np.log(np.bincount(self.owner, weights))
        pooled = self.means(design, weights)
        points = model.space.embed(self.table.coordinates, "coords")
        centers = model.space.embed(rows.table.coordinates, "coords")
        by_row = _nodes(self, points - centers[self.owner], weights)
        nodes = np.zeros((self.numbers.max() + 1, *by_row.shape[1:]))
        nodes[self.numbers] = by_row
        nodes[0] = np.eye(nodes.shape[2])[-1] / nodes.shape[1]
        if is_linked:
            offset -= pooled @ beta
            if fitted is not None:
                known = for_kriging(fitted.posterior.model)
                offset += np.asarray(_variances_within(known, nodes))[self.numbers] / 2
        return with_supports(model, nodes), rows._replace(design=pooled, offset=offset)


def has_polygons(coords: Any) -> bool:
    geometry = geometry_of(coords)
    return geometry is not None and bool(geometry.geom_type.str.endswith("Polygon").any())


def has_log_link(likelihood: AbstractLikelihood) -> bool:
    base = likelihood.base if isinstance(likelihood, ZeroInflated) else likelihood
    return isinstance(base, AbstractLogLinear | Gamma | Tweedie)


def read_supports(
    coords: Any, y: Any, covariates: Any, weights: Any, columns: dict[str, Any]
) -> tuple[Schema, Rows, Supports]:
    shapely = import_extra("shapely", "geo")
    geometry = geometry_of(coords)
    if len(named_columns(y, "y") or ()) > 1 or columns["realization"] is not None:
        raise ValueError(
            "`coords` holds polygons, which serve one response and one realization. Fit each alone."
        )
    if len(others := named_columns(coords, "coords") or ()) == 2 and any(
        not is_geometry(c) and as_days(c, "coords") for c in dict(others).values()
    ):
        raise ValueError(
            "`coords` holds polygons with dates, but they cannot lie in time. Fit each date alone."
        )
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    crs = crs_text(geometry.crs)
    shapes = checked_shapes(geometry, crs, "coords")
    is_point = (geometry.geom_type == "Point").to_numpy()
    cause = "is neither a point nor a polygon"
    reject_rows(
        ~is_point & (shapely.area(shapes) == 0), "coords", cause, "Give lines a `.buffer(...)`."
    )
    cells = cells_in(
        shapes, crs, (covariates, columns["offset"]), weights, _LEAST_CELLS, always=True
    )
    assert cells is not None
    owner = cells.owner
    mass = cells.weights if weights is not None else 1 / np.bincount(owner)[owner]
    mass = np.where(is_point[owner], 1.0, mass)
    sites = Sites(cells.points, None, (NUMBERS, NUMBERS), crs, map_names=("x", "y"))
    raster = as_raster(covariates)
    by_cell = (
        repeated(covariates, "covariates", owner, len(shapes))
        if raster is None
        else sites.sample(raster)[0]
    )
    offset = sites.column(repeated(columns["offset"], "offset", owner, len(shapes)))
    offset = per_site(offset, "offset", len(owner), 0.0)
    design = Design.learn(by_cell, mass > 0)
    values = design.read(by_cell, mass > 0, "covariates")
    is_kept = (mass > 0) & ~np.isnan(values).any(1) & ~np.isnan(offset)
    mass = _without_gaps(owner, mass, is_kept)[is_kept]
    numbers = np.unique(shapely.to_wkb(shapes, hex=True).astype(str), return_inverse=True)[1] + 1
    table = Table(
        (*design.columns, "x", "y"), design.labelled, values[is_kept], cells.points[is_kept]
    )
    supports = Supports(
        owner[is_kept],
        mass,
        table,
        offset[is_kept],
        np.where(is_point, 0, numbers),
        weights is not None,
    )
    centers = dataclasses.replace(sites, coords=supports.means(table.coordinates))
    by_row: dict[str, Any] = columns | {"offset": None}
    schema, rows = read_training(centers, y, None, **by_row)
    schema = replace(schema, design=design, has_offset=columns["offset"] is not None)
    # A row's own table only shows its covariates. The design comes from the cells.
    shown = np.where(
        np.isin(design.columns, design.labelled),
        table.covariates[supports.owner.searchsorted(np.arange(len(shapes)))],
        supports.means(table.covariates),
    )
    own = replace(schema.table(shown, centers.coords), support=supports.numbers.astype(float))
    return schema, rows._replace(table=own), supports


def check_supported(model: Model, schema: Schema, supports: Supports) -> None:
    """Refuse what a mean over a polygon does not pass through."""
    likelihood = model.likelihood
    is_linear = isinstance(likelihood, GaussianNoise | StudentTNoise)
    for is_refused, cause, remedy in (
        (
            model.warp is not None,
            "the mean of a warp is not the warp of the mean",
            "For amounts use `likelihood=nnngp.Gamma()` or `Tweedie()`.",
        ),
        (
            not (is_linear or has_log_link(likelihood)),
            f"{type(likelihood).__name__} has neither additive noise nor a log link",
            "For cases among people use `Poisson()` with `weights=`.",
        ),
        (
            not has_kriging_mean(model.conditional) or is_bounded(model.conditional),
            "a non-linear conditional of points says nothing of their means",
            "Use `zoo.nngp()` or `zoo.adaptive()`.",
        ),
        (
            has_features(model.trend),
            "a flexible trend cannot be averaged over cells",
            "Add any curves as layers of the raster, and leave `trend` out.",
        ),
        (
            has_pair_kernel(model) or model.local is not None,
            "their covariances need a kernel of one distance",
            "Leave out `local`, and kernels over named columns.",
        ),
    ):
        if is_refused:
            raise ValueError(f"`coords` holds polygons, but {cause}. {remedy}")
    if is_discrete(likelihood) and not (supports.is_weighted or schema.has_offset):
        warn(
            "`weights` is missing, so each polygon's count is taken to have the same exposure, "
            "whatever its size. Pass a raster of people or of cell areas, or a log exposure as "
            "`offset`.",
            DataWarning,
        )


def fit_supports(
    supports: Supports,
    model: Model,
    schema: Schema,
    rows: Rows,
    fit: Callable[..., Fitted],
) -> Fitted:
    """`rows` are all that the supports have, of which only the usable ones are fitted.

    Args:
        fit: Takes a model and rows; and `stage`, for a quick fit, with any `earlier` one to hold.
    """
    if not has_log_link(model.likelihood):
        return fit(*supports.linearized(model, schema, rows, None))
    own, linear = supports.linearized(model, schema, rows, None)
    usable = np.flatnonzero(rows.usable)
    # Polygons near one another, which show the kernel as scattered ones would not.
    coordinates = rows.table.coordinates
    gaps = np.linalg.norm(coordinates[usable] - np.median(coordinates[usable], axis=0), axis=1)
    some = np.isin(np.arange(len(rows.usable)), usable[np.argsort(gaps)[:_FIRST_ROWS]])
    is_enough = not dependent_terms(linear.design[some])
    fitted = fit(own, linear._replace(usable=some if is_enough else rows.usable), stage="first")
    problems: tuple[str, ...] = (
        "the sums over the polygons' cells did not settle; check `weights` and `covariates` for "
        "wild values",
    )
    for number in range(_ROUNDS):
        beta = fitted.posterior.coefficients.mean(0)
        before = linear.offset + linear.design @ beta
        held, linear = supports.linearized(fitted.posterior.model, schema, rows, fitted)
        if np.std((linear.offset + linear.design @ beta - before)[usable]) < _SETTLED:
            problems = ()
            break
        fitted = fit(held, linear, stage=f"round{number}", earlier=fitted.posterior)
    fitted = fit(with_supports(model, supports_of(held)), linear)
    # The last kernel moves the variance within polygons, and so the level of the rates at points.
    beta = fitted.posterior.coefficients.mean(0)
    after = supports.linearized(model, schema, rows, fitted)[1]
    change = (after.offset + after.design @ beta - linear.offset - linear.design @ beta)[usable]
    shift = np.average(change, weights=rows.y[usable]) * bool(fitted.report.covariance[0, 0])
    coefficients = fitted.posterior.coefficients - shift * (np.arange(len(beta)) == 0)
    return Fitted(
        schema,
        replace(fitted.posterior, coefficients=coefficients),
        replace(fitted.report, problems=fitted.report.problems + problems),
        linear._replace(offset=linear.offset + shift),
    )


def _without_gaps(owner: np.ndarray, weights: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The cells that have covariates take on the weight of those that lack them."""
    whole = np.bincount(owner, weights)
    kept = np.bincount(owner, weights * is_kept)
    cause = "has no cell with covariates, an offset and a positive weight"
    reject_rows(
        kept == 0, "coords", cause, "Check the rasters' extent and CRS, or drop these rows."
    )
    if (is_partial := kept < 0.95 * whole).any():
        warn(
            f"`covariates` is missing over up to {1 - (kept / whole).min():.0%} of the polygons in "
            f"{name_rows(is_partial)}, so their other cells stand in. Fill the gaps of the raster.",
            DataWarning,
        )
    return weights * (whole / kept)[owner]


def _nodes(
    supports: Supports, offsets: Float[np.ndarray, "cells axes"], weights: np.ndarray
) -> Float[np.ndarray, "rows nodes axes_and_weight"]:
    """Each row's cells in strips of equal weight, and those in turn, with a node for each part.

    The nodes are then spread to have the cells' own covariance, which makes the mean of any
    quadratic exact.
    """
    owner = supports.owner
    count, axes = len(supports.numbers), offsets.shape[1]
    shares = weights / np.bincount(owner, weights)[owner]
    mean = supports.means(offsets, weights)
    offsets = offsets - mean[owner]
    spread = np.stack([supports.means(offsets * axis[:, None], weights) for axis in offsets.T], 1)
    # A slight stretch settles the axes of a square, which has no principal ones.
    stretch = 1 + 0.01 * np.arange(axes)
    directions = np.linalg.eigh(spread * np.outer(stretch, stretch))[1]
    part = owner
    for axis in (-1, -2):
        order = np.lexsort(((offsets * directions[owner, :, axis]).sum(1), part))
        totals = np.bincount(part, shares)
        passed = (
            np.cumsum(shares[order]) - shares[order] / 2 - (np.cumsum(totals) - totals)[part[order]]
        )
        strip = np.empty(len(owner), int)
        strip[order] = np.clip(_NODES * passed / totals[part[order]].clip(1e-300), 0, _NODES - 1)
        part = _NODES * part + strip
    size = count * _NODES**2
    mass = np.bincount(part, shares, size).reshape(count, -1, 1)
    nodes = sums_by(part, shares[:, None] * offsets, size).reshape(count, -1, axes) / mass.clip(
        1e-300
    )
    floor = (1e-4 * np.trace(spread, axis1=1, axis2=2) + 1e-200)[:, None, None] * np.eye(axes)
    own = np.linalg.cholesky(nodes.mT @ (mass * nodes) + floor)
    nodes = np.linalg.solve(own, nodes.mT).mT @ np.linalg.cholesky(spread + floor).mT
    return np.concatenate([mean[:, None] + nodes, mass], axis=2)


@compiled
def _variances_within(model: Model, nodes: Array) -> Array:
    """The field's, around each polygon's mean."""
    kernel: Any = model.kernel

    def one(nodes: Array) -> Array:
        places = nodes[:, :-1] @ model.space.metric(nodes.shape[1] - 1)
        distances = safe_sqrt(((places[:, None] - places) ** 2).sum(2))
        return (
            kernel(jnp.zeros(()))
            - nodes[:, -1] @ jax.vmap(jax.vmap(kernel))(distances) @ nodes[:, -1]
        )

    return jax.vmap(one)(nodes)
