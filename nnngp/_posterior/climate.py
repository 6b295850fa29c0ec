"""Each site's mean and spread over many realizations."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree, nearest
from .._inputs.table import Rows
from .._runtime.records import replace
from .._runtime.shapes import Column

Points = Float[np.ndarray, "_rows axes"]
_LEAST_FIELDS = 4  # At a site. With one left out, fewer could not give a spread.
_LEAST_SHARED = 0.5  # Of the rows.
_NEAREST = 6


@final
class Climate(eqx.Module):
    """Between its sites it is interpolated by inverse distance.

    Attributes:
        points: The sites, embedded.
        roughness: The variance of the mean's interpolation, as the sites show it of one another.
    """

    points: Float[np.ndarray, "sites axes"]
    mean: Float[np.ndarray, " sites"]
    spread: Float[np.ndarray, " sites"]
    roughness: float

    @classmethod
    def learn(cls, points: Points, y: Column) -> "tuple[Climate, tuple[Column, Column]] | None":
        """`None` if the rows share too few sites.

        Also each row's mean and spread without that row. Standardized by those, the training fields
        look as a new field will, so a network does not learn to be too sure.
        """
        places, site, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        is_known = counts >= _LEAST_FIELDS
        is_shared = is_known[site]
        if is_shared.mean() < _LEAST_SHARED or is_known.sum() <= _NEAREST:
            return None
        site = (np.cumsum(is_known) - 1)[site[is_shared]]
        counts = counts[is_known]
        means = np.bincount(site, y[is_shared]) / counts
        gaps = y[is_shared] - means[site]
        squares = np.bincount(site, gaps**2)
        floor = _unseen_variance(places[is_known], site, y[is_shared], squares / (counts - 1))
        others = counts[site] - 1
        left_means = means[site] - gaps / others
        left_squares = np.maximum(squares[site] - gaps**2 * counts[site] / others, 0.0)
        logs = np.log(squares / (counts - 1) + floor)
        left_logs = np.log(left_squares / (others - 1) + floor[site])
        # The jackknife's error of one site's log variance is noisy, but is much the same at all.
        errors = np.full(len(counts), _jackknife(left_logs, site).mean())
        logs, left_logs = _shrunk(logs, left_logs, site, errors)
        mean, left_mean = _shrunk(means, left_means, site, np.exp(logs) / counts)
        climate = cls(places[is_known], mean, np.exp(logs / 2), 0.0)
        distances, near = build_tree(climate.points).query(climate.points, _NEAREST + 1)
        guess = np.average(mean[near[:, 1:]], 1, distances[:, 1:] ** -2.0)
        climate = replace(climate, roughness=float(np.mean((mean - guess) ** 2)))
        center, spread = climate.at(points)
        center[is_shared] = left_mean
        spread[is_shared] = np.exp(left_logs / 2)
        return climate, (center, spread)

    def at(self, points: Points) -> tuple[Column, Column]:
        """The mean and the spread."""
        places = np.nan_to_num(points)
        distances, near = build_tree(self.points).query(places, _NEAREST)
        weights = np.maximum(distances, 1e-12 * distances[:, -1:]) ** -2.0
        weights /= weights.sum(1, keepdims=True)
        # None of the roughness at a site, and all of it where no one site prevails.
        unknown = self.roughness * np.minimum(2 * (1 - weights[:, 0]), 1.0)
        variance = (weights * self.spread[near] ** 2).sum(1) + unknown
        return (weights * self.mean[near]).sum(1), np.sqrt(variance)


def rescaled(rows: Rows, center: Column, spread: Column) -> Rows:
    """An offset is in the response's own units, so it goes first."""
    error = None if rows.error is None else rows.error / spread
    y = (rows.y - rows.offset - center) / spread
    return rows._replace(y=y, offset=np.zeros(len(y)), error=error)


def _unseen_variance(
    places: Points, site: np.ndarray, y: Column, variances: Float[np.ndarray, " sites"]
) -> Float[np.ndarray, " sites"]:
    """What a site whose members tie may yet do, as open water beside the ice does.

    After n equal values, the next differs with a chance of 1 / (n + 2), by Laplace's rule. It is
    taken to differ as much as values do at the nearest sites that vary. Measured by its own spread
    alone, such a value would lie thousands of standard deviations out.
    """
    counts = np.bincount(site)
    pairs, repeats = np.unique(np.column_stack([site, y]), axis=0, return_counts=True)
    most = np.zeros(len(counts))
    np.maximum.at(most, pairs[:, 0].astype(int), repeats)
    tied = (most - 1) / (counts - 1)
    varies = np.flatnonzero(tied <= max(0.5, tied.min()))
    near = nearest(build_tree(places[varies]), places, min(_NEAREST, len(varies)))
    return tied * variances[varies[near]].mean(1) / (counts + 2) + 1e-6 * y.var()


def _jackknife(left_out: Column, site: np.ndarray) -> Float[np.ndarray, " sites"]:
    """The variance of each site's estimate, from its values without each row."""
    counts = np.bincount(site)
    middle = np.bincount(site, left_out) / counts
    return (counts - 1) / counts * np.bincount(site, (left_out - middle[site]) ** 2)


def _shrunk(
    estimates: np.ndarray, left_out: Column, site: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Both drawn toward the overall mean, each site by as much as it may differ by chance alone.

    So fields without a climate get a level one. The sites' real variance is the estimate of
    DerSimonian and Laird (1986), or the plain one if that is larger.
    """
    weights = 1 / (errors + 1e-300 + 1e-12 * errors.max())
    weights /= weights.sum()
    spread = weights @ (estimates - weights @ estimates) ** 2 - weights @ errors
    real = max(spread / (1 - weights @ weights + 1e-12), estimates.var() - errors.mean(), 0.0)
    trust = real / (real + errors + 1e-300)
    center = np.average(estimates, weights=1 / (real + errors + 1e-300))
    return center + trust * (estimates - center), center + trust[site] * (left_out - center)
