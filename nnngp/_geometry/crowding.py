"""Declustering: sites that crowd together say no more of the whole map than a few would."""

import numpy as np
from jaxtyping import Float

from .neighbors import build_tree

_NEAREST = 8
_CROWDED_SHARE = 0.1  # Of the map. Elsewhere sites count in full, or chance would weigh them.


def declustering_weights(points: Float[np.ndarray, "sites axes"]) -> Float[np.ndarray, " sites"]:
    """From 0 to 1, by the area that each site stands for. Equal points share theirs."""
    places, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if len(places) <= _NEAREST:
        return np.ones(len(points))
    reach = build_tree(places).query(places, _NEAREST + 1)[0][:, -1]
    areas = reach ** min(points.shape[1], 2) / counts
    usual = np.quantile(areas, _CROWDED_SHARE, weights=areas * counts, method="inverted_cdf")
    return np.minimum(areas / usual, 1.0)[place]
