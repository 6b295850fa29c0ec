"""Draws moved by their ranks onto each row's own distribution."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .outputs import AbstractOutput
from .stream import Stream, quantile

_SCORES = np.linspace(-4.8, 4.8, 17)  # Each site's quantiles are kept at these normal scores.
_TAMED_SCORE = 7.0  # As far as a tamed signal reaches, in its standard deviations.


def signal_quantiles(stream: Stream, end: AbstractOutput) -> Float[np.ndarray, "scores rows"]:
    """At an `end` before the warp and any link."""
    output = stream.output
    chances = np.broadcast_to(ndtr(_SCORES), (len(stream.match), len(_SCORES)))
    quantiles = stream.ending_at(end).evaluate(quantile, chances)
    if output.smoothing and output.has_link and not stream.posterior.model.likelihood.is_additive:
        middle = len(_SCORES) // 2
        low, center, high = quantiles[middle - 2 : middle + 3 : 2].copy()
        reach = _TAMED_SCORE / _SCORES[middle + 2] * (high - low) / 2
        np.clip(quantiles, center - reach, center + reach, out=quantiles)
    return quantiles


def onto(
    values: Float[np.ndarray, "rows size"],
    quantiles: Float[np.ndarray, "scores rows"],
    within: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows size"]:
    """Each row's values, moved onto its distribution with their order kept.

    This is the reordering of Iman and Conover (1982), or ensemble copula coupling. A draw of rank
    `r` becomes the quantile at `(r + place) / size`. The draws are exchangeable, so `r` is uniform,
    and the level is too if `place` is uniform on (0, 1) and independent of `r`. Fresh random
    numbers would do, but would add white noise to every map. The rank of another draw among the
    remaining `size − 1` is uniform and independent of `r` too, and is as smooth in space as the
    field.
    """
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    size = values.shape[1]
    rank = np.empty(values.shape)
    np.put_along_axis(rank, np.argsort(values, axis=1), np.arange(float(size))[None], 1)
    following = np.roll(rank, 1, axis=1)
    place = (following - (following > rank) + within[:, None]) / (size - 1)
    # The quantile function is a monotone cubic in the normal score, between the kept scores.
    step = _SCORES[1] - _SCORES[0]
    score = np.clip(ndtri((rank + place) / size) - _SCORES[0], 0, np.ptp(_SCORES) - 1e-9)
    cell = (score / step).astype(int)
    cubics = PchipInterpolator(_SCORES, quantiles).c.transpose(0, 2, 1).reshape(4, -1)
    at = cell + (len(_SCORES) - 1) * np.arange(len(values))[:, None]
    t = score - cell * step
    return ((cubics[0][at] * t + cubics[1][at]) * t + cubics[2][at]) * t + cubics[3][at]
