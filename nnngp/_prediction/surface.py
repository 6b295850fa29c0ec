"""New sites, kriged from a posterior's `Surface`."""

from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._geometry.sites import Sites
from .._process.search import Search
from .._process.sparse import weights_from
from .._runtime.shapes import AnyArray
from .locator import Locator

#: Gives some sites' neighbors, and any noise that fades each member of their patches out.
Finder = Callable[[Search, Sites], tuple[np.ndarray, np.ndarray | None]]


@final
class OnSurface(NamedTuple):
    """The field at some sites, given all the training rows.

    Attributes:
        neighbor_means: Of the posterior's own field, from which the conditional krigs.
        loadings: As in `Surface`, which may also lack what the `variance` needs.
    """

    mean: Float[AnyArray, " sites"]
    neighbor_means: Float[AnyArray, "sites neighbors"]
    variance: Float[AnyArray, " sites"] | None
    loadings: Float[AnyArray, "sites loaded"] | None


def on_surface(
    locator: Locator,
    sites: Sites,
    covariates: Float[np.ndarray, "sites terms"],
    neighbors: Int[np.ndarray, "sites neighbors"],
    fade: Float[np.ndarray, "sites size"] | None,
    find: Finder,
) -> OnSurface | None:
    """`neighbors` and `fade` are what `find` has given among the training sites."""
    posterior = locator.posterior
    if (surface := posterior.surface) is None:
        return None
    places, near = posterior.graph.sites, neighbors
    if len(surface.anchors):
        places = locator.surface_search.sites
        near, fade = find(locator.surface_search, sites)
    nuggets = np.zeros((len(near), near.shape[1] + 1)) if fade is None else fade
    weights, variance = weights_from(posterior.model, places, near, sites, covariates, nuggets)
    row_starts = near.shape[1] * np.arange(len(near) + 1)
    kriging = sparse.csr_array(
        (weights.ravel(), near.clip(0).ravel(), row_starts), (len(near), len(places))
    )
    mean = kriging @ surface.mean
    own = locator.field_mean[neighbors] - surface.level
    loadings = None if surface.loadings is None else kriging @ surface.loadings
    if surface.deviations is None:
        return OnSurface(mean, own, None, loadings)
    draws = kriging.astype(surface.deviations.dtype) @ surface.deviations
    return OnSurface(mean, own, variance + (draws**2).mean(1), loadings)
