"""The empirical semivariogram."""

import numpy as np

from .neighbors import build_tree

_VARIOGRAM_SITES = 4000  # Each is paired with about sixty others.


def semivariogram(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In bins of equal ratio, from near pairs and random ones, so that all distances are seen."""
    known = ~np.isnan(points.sum(1) + values.sum(0))
    points = points[known]
    values = values[:, known]
    rng = np.random.default_rng(0)
    first = rng.permutation(len(points))[:_VARIOGRAM_SITES]
    partners = []
    for size in np.unique(np.geomspace(2, len(points), 8).astype(int)):
        pool = rng.permutation(len(points))[:size]
        partners.append(pool[build_tree(points[pool]).query(points[first], min(size, 8))[1]])
    i, j = np.broadcast_arrays(first[:, None], np.hstack(partners))
    distances = np.linalg.norm(points[i] - points[j], axis=-1)
    i, j, distances = (array[distances > 0] for array in (i, j, distances))
    edges = np.geomspace(np.quantile(distances, 0.005), np.quantile(distances, 0.95), 16)
    bins = np.digitize(distances, 0.999 * edges)
    members = [bins == k for k in range(1, len(edges)) if (bins == k).sum() >= 10]
    halves = (values[:, i] - values[:, j]) ** 2 / 2
    lags = np.array([distances[m].mean() for m in members])
    semivariances = np.array([halves[:, m].mean(1) for m in members])
    return lags, semivariances.reshape(-1, len(values)).T
