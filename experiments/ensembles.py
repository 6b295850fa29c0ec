"""Simulated ensembles of several kinds: many independent fields on one grid."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

SIDE = 16
COORDS = np.indices((SIDE, SIDE)).reshape(2, -1).T / (SIDE - 1.0)
_X, _Y = COORDS.T


def _gaussian(rng: np.random.Generator, count: int, points: np.ndarray = COORDS) -> np.ndarray:
    """Matérn 3/2 with a range of a quarter of the side, and a little noise."""
    scaled = np.sqrt(3) * cdist(points, points) / 0.25
    covariance = (1 + scaled) * np.exp(-scaled) + 0.01 * np.eye(len(points))
    return rng.normal(size=(count, len(points))) @ np.linalg.cholesky(covariance).T


def _land_and_sea(rng: np.random.Generator, count: int) -> np.ndarray:
    """Smooth on one side of a coast; rough, warmer and more variable on the other."""
    is_land = _X + 0.15 * np.sin(7 * _Y) > 0.5
    land = 3 + 2 * _gaussian(rng, count, COORDS * [4.0, 1.5])
    return np.where(is_land, land, _gaussian(rng, count, COORDS / 2))


def _fronts(rng: np.random.Generator, count: int) -> np.ndarray:
    """A sharp step that lies elsewhere in each field."""
    return np.tanh(8 * _gaussian(rng, count, COORDS / 2)) + 0.3 * _gaussian(rng, count)


KINDS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "gaussian": _gaussian,
    "land and sea": _land_and_sea,
    "skewed": lambda rng, count: np.exp(0.7 * _gaussian(rng, count)),
    "calm and stormy": lambda rng, count: _gaussian(rng, count) * rng.lognormal(0, 0.7, (count, 1)),
    "fronts": _fronts,
}


def rows(fields: np.ndarray, coords: np.ndarray = COORDS) -> tuple[np.ndarray, ...]:
    """The coordinates, the values and the realization of each."""
    labels = np.repeat(np.arange(len(fields)), len(coords))
    return np.tile(coords, (len(fields), 1)), fields.ravel(), labels
