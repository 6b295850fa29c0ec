"""A fit at the pieces of some areas. Each gets the field's mean over it, and not at one point."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._geometry.quadrature import blurred_points
from .._geometry.sites import Sites
from .._inputs.locations import Locations
from .._inputs.table import Rows
from .._parts.model import Model, is_exact
from .._polygons.pieces import Pieces
from .._prediction.request import Options
from .._process.kriging import for_kriging
from .._process.places import has_pair_kernel
from .._process.supports import variances_within
from .._runtime.compiling import in_chunks
from .._runtime.records import replace
from .._runtime.seeds import evenly
from .._runtime.shapes import Column
from .fitted import Fitted
from .responses import Responses

_NEGLIGIBLE = 1e-4  # Of the field's variance: so little within a piece changes no area's error.
_LEVELS = 8  # How many values stand for the scatter within a piece, where that moves its mean.
_PIECE = -1.0  # Its number among polygons, which no training row has.


def target_of_areas(responses: Responses, has_function: bool) -> str:
    """Noise averages out over an area, unless a function of each value is asked for."""
    models = [fit.posterior.model for fit in responses.fits.values()]
    if has_function or any(is_exact(model) or model.likelihood.is_ordinal for model in models):
        return "response"
    return "signal" if all(map(_is_linear, models)) else "mean"


def predict_pieces(
    responses: Responses,
    sites: Locations,
    rows: dict[str, Rows],
    pieces: Pieces,
    has_function: bool,
    options: Options,
) -> tuple[Any, Pieces]:
    """The prediction, and the pieces that its sites stand for.

    Under a warp, a link or a function, the scatter within a piece moves its mean. The piece is then
    repeated at several levels of that scatter, which are the same in every draw.
    """
    found = {name: _scatter(fit, pieces.sides) for name, fit in responses.fits.items()}
    within = {name: scatter for name, scatter in found.items() if scatter is not None}
    if not within:
        return responses.predict(sites, rows, options), pieces
    models = [responses.fits[name].posterior.model for name in within]
    is_linear = not has_function and all(map(_is_linear, models))
    count = 1 if is_linear else -(-_LEVELS * pieces.num_places // len(pieces.area))
    piece, level = np.divmod(np.arange(count * len(pieces.area)), count)
    scores = 0.0 if is_linear else ndtri((level + evenly(piece + 0.5)) / count)

    fits = dict(responses.fits)
    rows = {name: own.take(piece) for name, own in rows.items()}
    for name, scatter in within.items():
        fits[name] = fit = _among_areas(fits[name])
        own, nodes = rows[name], fit.posterior.graph.sites.nodes
        assert nodes is not None
        rows[name] = own._replace(
            offset=own.offset + scores * scatter[piece],
            nodes=blurred_points(pieces.sides[piece], *nodes.shape[1:]),
            table=replace(own.table, support=np.full(len(piece), _PIECE)),
        )
    sites = dataclasses.replace(sites, coords=sites.coords[piece])
    pieces = pieces._replace(area=pieces.area[piece], weights=pieces.weights[piece] / count)
    return responses._replace(fits=fits).predict(sites, rows, options), pieces


def _is_linear(model: Model) -> bool:
    return model.warp is None and model.likelihood.is_additive


def _scatter(fit: Fitted, sides: Float[np.ndarray, " pieces"]) -> Column | None:
    """The field's standard deviation within each piece; `None` where points serve for them."""
    model = fit.posterior.model
    if has_pair_kernel(model) or is_exact(model) or not model.conditional.has_kriging_mean:
        return None
    distinct, which = np.unique(np.r_[0.0, sides], return_inverse=True)
    nodes = blurred_points(distinct, 1, fit.posterior.graph.sites.num_axes + 2)
    found = in_chunks(lambda some: variances_within(for_kriging(model), some), nodes, size=256)
    if found.max() <= _NEGLIGIBLE * fit.posterior.field[:, 0].var():
        return None
    return np.sqrt(found.clip(0))[which[1:]]


def _among_areas(fit: Fitted) -> Fitted:
    """With its points as areas of no size."""
    posterior = fit.posterior
    if posterior.graph.sites.nodes is not None:
        return fit

    def as_areas(sites: Sites) -> Sites:
        zeros = np.zeros(len(sites))
        return replace(sites, polygon=zeros, nodes=blurred_points(zeros, 1, sites.num_axes + 2))

    surface = posterior.surface
    if surface is not None:
        surface = replace(surface, anchors=as_areas(surface.anchors))
    graph = replace(posterior.graph, sites=as_areas(posterior.graph.sites))
    posterior = replace(posterior, graph=graph, surface=surface)
    return Fitted(fit.schema, posterior, fit.report, fit.rows)
