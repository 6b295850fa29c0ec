"""The `Surface` of a fit: its field smoothed by all the rows, and carried into the gaps."""

import numpy as np

from ..._geometry.anchors import anchors_among
from ..._geometry.graph import Graph, connect, unordered
from ..._geometry.neighbors import build_tree, nearest
from ..._geometry.sites import Sites
from ..._parts.conditionals import is_bounded
from ..._parts.model import Model
from ..._posterior.posterior import Posterior, Surface
from ..._process.density import drift_from_kriging
from ..._process.search import Search, is_selective
from ..._process.sparse import kriging_weights, weights_from
from ..._runtime.progress import Run
from ..._runtime.shapes import Column
from .. import sizes
from ..gaussian.field import FieldPrecision, precisions_of

_MOST_AXES = 3  # With more, a cell has too many others beside it.
_MOST_DEVIATIONS = 128
_AVERAGED = 9
_DOUBT = 0.6  # In standard deviations: the change of which half is taken.
_ACCURACY = 1e-3  # Of the solve for the mean, in standard deviations.


def surface_of(posterior: Posterior, graph: Graph, run: Run) -> Surface | None:
    """`graph` is the posterior's, with its covariates."""
    model = posterior.model
    if not _can_gain(model, graph):
        return None
    drift = drift_from_kriging(model, graph)
    # Under censoring any other mean gains too, since a limit says so little.
    if drift is None and (posterior.pseudo is None or model.latent):
        return None
    anchors = _anchors(model, graph.sites)
    if model.latent and not len(anchors):  # The field's draws are their own surface.
        return None
    size, noise, field = graph.size, _noise(posterior), posterior.field.mean(1)
    # A conditional that drifts from kriging gives the field a level, which must not count twice.
    level = field.mean() if drift else np.zeros(())
    field = field - level
    near = Search(model, graph)(anchors) if len(anchors) else None
    whole, order = graph, np.arange(size)
    if near is not None:
        # A `Local` part reads at each anchor the covariates of the nearest site.
        covariates = graph.covariates[np.r_[order, near[:, 0]]]
        whole = unordered(graph.sites.followed_by(anchors), covariates)
        whole, order = connect(whole, graph.neighbors.shape[1], "maximin")
    place = np.argsort(order)
    prior = kriging_weights(model, whole)
    measured = np.zeros(whole.size)
    measured[place[:size]] = precisions_of(noise, prior)
    precision = FieldPrecision(whole.neighbors, prior, measured, run)

    error = posterior.regression
    loadings = np.zeros((size, 0)) if error is None else error.loadings
    columns = np.zeros((whole.size, 1 + loadings.shape[1]))
    columns[place[:size]] = np.column_stack([field, loadings])
    smoothed = precision.solve(measured[:, None] * columns, _ACCURACY)[place]
    mean = smoothed[:, 0].copy()
    count = min(sizes.num_draws(whole.size) // 2, _MOST_DEVIATIONS)
    draws, spreads = (each[place] for each in precision.deviations(count, np.zeros(2, np.uint32)))
    if near is not None:
        nuggets = np.pad(noise[near], ((0, 0), (0, 1)))
        weights = weights_from(model, graph.sites, near, anchors, covariates[size:], nuggets)[0]
        change = mean[size:] - (weights * field[near]).sum(1)
        withheld = _withheld(anchors, change, spreads[size:])
        mean[size:] -= withheld
        spreads[size:] = np.hypot(spreads[size:], withheld)
    draws *= (spreads / np.sqrt((draws**2).mean(1)))[:, None]
    # In draws, the drift would be added to neighbors that have lost their noise.
    deviations = None if drift else draws.astype(np.float32)
    return Surface(anchors, np.asarray(level), mean, smoothed[:, 1:].copy(), deviations)


def _withheld(anchors: Sites, change: Column, spread: Column) -> Column:
    """The part of what far sites add at an anchor that is not passed on.

    They speak through the kernel at long range, which a fit to near neighbors hardly checks. So a
    change that is small beside the error bar is mostly left out, and a large one mostly taken. If
    the kernel is right, that costs at most `_DOUBT² / 4` of the variance.
    """
    withheld = change / (1 + (change / (_DOUBT * spread)) ** 2)
    # It has the seams of the nearest neighbors' map, which a mean over near anchors takes out.
    points = anchors.told_apart(anchors.tolerance())
    near = nearest(build_tree(points), points, min(_AVERAGED, len(points)))
    return withheld[near].mean(1)


def _can_gain(model: Model, graph: Graph) -> bool:
    """Whether a site has fewer neighbors than there are sites, and its mean may be moved."""
    if model.likelihood.is_direct or is_bounded(model.conditional):
        return False
    fields = graph.sites.realization
    largest = graph.size if fields is None else np.bincount(fields.astype(int)).max()
    is_modest = graph.size <= sizes.surface_sites(model)
    has_more = model.num_neighbors + 1 < largest and graph.num_reference == graph.size
    return has_more and is_modest


def _anchors(model: Model, sites: Sites) -> Sites:
    """Polygons leave no gaps, and neighbors that the kernel selects already reach across them.

    Nor would an anchor have a value in a kernel's other columns.
    """
    is_spanned = is_selective(model) or sites.polygon is not None
    if is_spanned or sites.names or sites.num_axes > _MOST_AXES:
        return sites.take(slice(0))
    return anchors_among(sites, model.space.is_spherical)


def _noise(posterior: Posterior) -> np.ndarray:
    """The variance of each site's value around the field."""
    if posterior.noise_shares is None:
        return np.zeros(posterior.graph.size)
    noise = posterior.noise_shares * np.asarray(posterior.model.likelihood.additive_variance())
    return noise if posterior.errors is None else noise + posterior.errors
