"""Reading polygons as observations, and refusing the models that cannot take them."""

import dataclasses
from typing import Any

import numpy as np

from .._geometry.outlines import checked_shapes
from .._inputs.arrays import check_indexes, named_columns, per_site, reject_rows, repeated
from .._inputs.columns import Table
from .._inputs.dates import NUMBERS, as_days
from .._inputs.design import Design
from .._inputs.locations import Locations
from .._inputs.points import crs_text, geometry_of, is_geographic, is_geometry, reproject
from .._inputs.rasters import as_raster
from .._inputs.suspects import check_covariates
from .._inputs.table import Rows, Schema, read_training
from .._observations.polygons import PolygonRows
from .._parts.conditionals import is_bounded
from .._parts.likelihoods import is_discrete
from .._parts.model import Model
from .._parts.trends import has_features
from .._process.places import has_pair_kernel
from .._runtime.errors import import_extra
from .._runtime.records import replace
from .cells import cells_in

_LEAST_CELLS = 100
_ALIKE = 0.02  # Areas that differ by less are equal, as those of a projected grid are.
_MOST_MISSING = 0.05  # Of a polygon: the cells without covariates that the others may stand in for.


def has_polygons(coords: Any) -> bool:
    geometry = geometry_of(coords)
    return geometry is not None and bool(geometry.geom_type.str.endswith("Polygon").any())


def read_polygons(
    coords: Any, y: Any, covariates: Any, weights: Any, columns: dict[str, Any]
) -> tuple[Schema, Rows, PolygonRows]:
    shapely = import_extra("shapely", "geo")
    geometry = geometry_of(coords)
    if len(named_columns(y, "y") or ()) > 1:
        raise ValueError("`coords` holds polygons, which serve one response. Fit each alone.")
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
    layers = {"covariates": covariates, "offset": columns["offset"]}
    cells = cells_in(shapes, crs, layers, weights, _LEAST_CELLS, "coords")
    owner = cells.owner
    areas = cells.on_the_ground(crs, spherical=True)
    sizes = np.bincount(owner, areas)
    mass = areas / np.where(is_point, 1.0, sizes)[owner] if cells.people is None else cells.people
    mass = np.where(is_point[owner], 1.0, mass)
    points = reproject(cells.points, cells.crs, crs)
    if is_geographic(crs):  # The halves of a district that is cut at the date line go together.
        first = points[owner.searchsorted(owner), 0]
        turns = np.exp(1j * np.radians(points[:, 0] - first))
        middle = np.arctan2(*(np.bincount(owner, part) for part in (turns.imag, turns.real)))
        points[:, 0] -= 360 * np.round((points[:, 0] - first - np.degrees(middle)[owner]) / 360)
    sites = Locations(points, None, (NUMBERS, NUMBERS), crs, map_names=("x", "y"))
    raster = as_raster(covariates)
    by_cell = (
        repeated(covariates, "covariates", owner, len(shapes))
        if raster is None
        else sites.sample(raster, "covariates")[0]
    )
    offset = sites.column(repeated(columns["offset"], "offset", owner, len(shapes)), "offset")
    offset = per_site(offset, "offset", len(owner), 0.0)
    design = Design.learn(by_cell, mass > 0)
    values = design.read(by_cell, mass > 0, "covariates")
    is_kept = (mass > 0) & ~np.isnan(values).any(1) & ~np.isnan(offset)
    mass = _without_gaps(owner, mass, is_kept)[is_kept]
    known: dict[bytes, int] = {}
    numbers = [known.setdefault(outline, len(known) + 1) for outline in shapely.to_wkb(shapes)]
    table = Table((*design.columns, "x", "y"), design.labelled, values[is_kept], points[is_kept])
    check_covariates(table, np.ones(len(mass), bool), "covariates")
    polygons = PolygonRows(
        owner[is_kept],
        mass,
        table,
        offset[is_kept],
        np.where(is_point, 0, numbers),
        weights is not None,
        bool(np.ptp(sizes) <= _ALIKE * sizes.max()),
    )
    centers = dataclasses.replace(sites, coords=polygons.means(table.coordinates))
    by_row: dict[str, Any] = columns | {"offset": None}
    schema, rows = read_training(centers, y, None, **by_row)
    schema = replace(schema, design=design, has_offset=columns["offset"] is not None)
    # A row's own table only shows its covariates. The design comes from the cells.
    shown = np.where(
        np.isin(design.columns, design.labelled),
        table.covariates[polygons.owner.searchsorted(np.arange(len(shapes)))],
        polygons.means(table.covariates),
    )
    own = schema.table(shown, centers.coords)
    own = replace(own, support=polygons.numbers.astype(float), realization=rows.table.realization)
    return schema, rows._replace(table=own), polygons


def check_supported(model: Model, schema: Schema, polygons: PolygonRows) -> None:
    """Refuse what a mean over a polygon does not pass through."""
    likelihood = model.likelihood
    for is_refused, cause, remedy in (
        (
            model.warp is not None,
            "the mean of a warp is not the warp of the mean",
            "For amounts use `likelihood=nnngp.Gamma()` or `Tweedie()`.",
        ),
        (
            not (likelihood.has_identity_link or likelihood.has_log_link),
            f"{type(likelihood).__name__} has neither additive noise nor a log link",
            "For cases among people use `Poisson()` with `weights=`.",
        ),
        (
            not model.conditional.has_kriging_mean or is_bounded(model.conditional),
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
    has_exposure = polygons.is_weighted or schema.has_offset or polygons.are_alike
    if is_discrete(likelihood) and not has_exposure:
        raise ValueError(
            "`weights` is missing, but the polygons differ in size, so their counts need an "
            "exposure. Pass a raster of people, or a log exposure such as "
            "`offset=np.log(coords.area)`. If all had the same effort, pass `offset=0`."
        )


def _without_gaps(owner: np.ndarray, weights: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The cells that have covariates take on the weight of those that lack them."""
    whole = np.bincount(owner, weights)
    kept = np.bincount(owner, weights * is_kept)
    cause = "has no cell with covariates, an offset and a positive weight"
    reject_rows(
        kept == 0, "coords", cause, "Check the rasters' extent and CRS, or drop these rows."
    )
    remedy = (
        "Fill the raster's gaps. If they hold nothing, as the sea does, clip the polygons, or pass "
        "`weights=` that are zero there."
    )
    cause = f"is missing over more than {_MOST_MISSING:.0%} of the polygon"
    reject_rows(kept < (1 - _MOST_MISSING) * whole, "covariates", cause, remedy)
    return weights * (whole / kept)[owner]
