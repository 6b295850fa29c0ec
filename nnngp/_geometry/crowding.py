"""Declustering: sites that crowd together say no more of the whole map than a few would."""

import numpy as np
from jaxtyping import Float

from .neighbors import build_tree

_NEAREST = 8
# Sites count in full unless they are twice as dense as at the edge of the map's densest tenth.
# Scattered ones seldom are, so chance does not weigh them.
_CROWDED_SHARE = 0.1
_DENSER = 2.0


def declustering_weights(points: Float[np.ndarray, "sites axes"]) -> Float[np.ndarray, " sites"]:
    """From 0 to 1, by the area that each site stands for. Equal points share theirs."""
    places, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if len(places) <= _NEAREST:
        return np.ones(len(points))
    reach = build_tree(places).query(places, _NEAREST + 1)[0][:, -1]
    areas = reach ** min(points.shape[1], 2) / counts
    usual = np.quantile(areas, _CROWDED_SHARE, weights=areas * counts, method="inverted_cdf")
    return np.minimum(_DENSER * areas / usual, 1.0)[place]
