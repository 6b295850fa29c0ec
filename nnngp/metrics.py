"""Scores of a `Prediction` against held-out values.

Rows where the value or the prediction is missing are left out. The left tail is `y < threshold`
and the right tail is `y > threshold`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._inputs.arrays import as_vector, check_indexes
from ._prediction.prediction import Prediction
from ._runtime.errors import check_choice, check_instance
from ._runtime.precision import double_precision
from .distributions import AbstractDistribution

__all__ = [
    "brier_skill",
    "cover",
    "crps",
    "extreme_cover",
    "extreme_width",
    "log_score",
    "pit",
    "rsr",
    "scores",
    "tail_crps",
    "width",
]


def rsr(prediction: Prediction, y: Any) -> float:
    """100 × the root mean squared error over the standard deviation of `y`."""
    y, used = _read(prediction, y)
    if np.ptp(y[used]) == 0:
        raise ValueError("`y` is constant, so RSR is undefined. Pass values that vary.")
    return float(100 * np.sqrt(np.mean((prediction.mean - y)[used] ** 2)) / y[used].std())


def crps(prediction: Prediction, y: Any) -> float:
    """The mean continuous ranked probability score, in the units of `y`. Lower is better."""
    return _mean_crps(prediction, y, -np.inf, np.inf)


def log_score(prediction: Prediction, y: Any) -> float:
    """The mean negative log density. Lower is better."""
    y, used = _read(prediction, y)
    return float(-prediction.log_prob(y)[used].mean())


def cover(prediction: Prediction, y: Any, level: float = 0.95) -> float:
    """The percentage of values inside their central intervals."""
    return _cover(prediction.interval(level), *_read(prediction, y))


def width(prediction: Prediction, level: float = 0.95) -> float:
    """The mean width of the central intervals."""
    return _width(prediction.interval(level), _read(prediction, prediction.mean)[1])


def scores(prediction: Prediction, y: Any, level: float = 0.95) -> dict[str, float]:
    """`rsr`, `crps`, `log_score`, `cover` and `width` together."""
    (y, used), interval = _read(prediction, y), prediction.interval(level)
    return {
        "rsr": rsr(prediction, y),
        "crps": crps(prediction, y),
        "log_score": log_score(prediction, y),
        "cover": _cover(interval, y, used),
        "width": _width(interval, used),
    }


def brier_skill(prediction: Prediction, y: Any, threshold: float, tail: str = "left") -> float:
    """One minus the Brier score of falling in the tail over that of the tail's base rate."""
    y, used = _read(prediction, y)
    event = _in_tail(y, used, threshold, tail)[used]
    if event.all():
        raise ValueError(f"All of `y` is in the {tail} tail. Move `threshold` further out.")
    if tail == "right":
        chance = prediction.exceedance(threshold)
    else:
        chance = prediction.cdf(
            np.ceil(threshold) - 1 if prediction._stream.discrete else threshold
        )
    return float(1 - np.mean((chance[used] - event) ** 2) / event.var())


def tail_crps(prediction: Prediction, y: Any, threshold: float, tail: str = "left") -> float:
    """The threshold-weighted CRPS: the CRPS's integral over the tail alone."""
    left = check_choice("tail", tail, ("left", "right")) == "left"
    return _mean_crps(prediction, y, -np.inf if left else threshold, threshold if left else np.inf)


def extreme_cover(
    prediction: Prediction, y: Any, threshold: float, tail: str = "left", level: float = 0.95
) -> float:
    """`cover` among the values in the tail."""
    y, used = _read(prediction, y)
    return _cover(prediction.interval(level), y, _in_tail(y, used, threshold, tail))


def extreme_width(
    prediction: Prediction, y: Any, threshold: float, tail: str = "left", level: float = 0.95
) -> float:
    """`width` among the values in the tail."""
    y, used = _read(prediction, y)
    return _width(prediction.interval(level), _in_tail(y, used, threshold, tail))


def pit(prediction: Prediction, y: Any) -> np.ndarray:
    """Each value's predictive CDF, uniform if calibrated. For counts it is randomized."""
    y, _ = _read(prediction, y)
    values = prediction.cdf(y)
    if prediction._stream.discrete:
        values -= np.random.default_rng(0).random(len(y)) * np.exp(prediction.log_prob(y))
    return values


def _read(prediction: Prediction, y: Any) -> tuple[np.ndarray, np.ndarray]:
    check_instance("prediction", prediction, Prediction, "fit.predict(new_coords)")
    check_indexes(new_coords=prediction._index, y=y)
    y = as_vector(y, "y", len(prediction.mean))
    used = ~np.isnan(y + prediction.mean)
    if not used.any():
        raise ValueError("No row has both a value of `y` and a prediction. Pass some that do.")
    return y, used


def _in_tail(y: np.ndarray, used: np.ndarray, threshold: float, tail: str) -> np.ndarray:
    left = check_choice("tail", tail, ("left", "right")) == "left"
    chosen = used & (y < threshold if left else y > threshold)
    if not chosen.any():
        raise ValueError(f"No `y` is in the {tail} tail beyond {threshold}. Move `threshold` in.")
    return chosen


def _cover(interval: np.ndarray, y: np.ndarray, used: np.ndarray) -> float:
    return float(100 * ((interval[0] <= y) & (y <= interval[1]))[used].mean())


def _width(interval: np.ndarray, used: np.ndarray) -> float:
    return float((interval[1] - interval[0])[used].mean())


@double_precision
def _mean_crps(prediction: Prediction, y: Any, low: float, high: float) -> float:
    y, used = _read(prediction, y)
    arguments = np.column_stack(np.broadcast_arrays(np.where(used, y, 0.0), low, high))[:, None]
    query = _count_crps if prediction._stream.discrete else _crps
    return float(prediction._stream.evaluate(query, arguments)[0, used].mean())


def _crps(law: AbstractDistribution, arguments: Array) -> Array:
    """`∫ (F(z) − 1[z ≥ y])² dz` by Gauss–Legendre, in pieces cut at `y` and at the mean."""
    y, low, high = arguments
    center, spread = law.mean(), jnp.sqrt(law.variance())
    # The density at the center gives the scale of the core, which heavy tails do not inflate.
    scale = jnp.minimum(spread, 0.4 * jnp.exp(-law.log_prob(center)))
    at, start, stop = jnp.arcsinh((arguments - center) / scale)
    cuts = jnp.array([jnp.minimum(at, -5.0), jnp.minimum(at, 0), jnp.maximum(at, 0), 5.0])
    cuts = jnp.clip(cuts.at[3].max(at), start, stop)
    cuts = jnp.where(jnp.isfinite(cuts), cuts, 0.0)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = jnp.diff(cuts)[:, None] / 2
    t = (cuts[:-1, None] + half * (nodes + 1)).ravel()
    errors = jax.lax.map(law.cdf, center + scale * jnp.sinh(t)) - (t >= at)
    return scale * ((half * weights).ravel() * jnp.cosh(t) * errors**2).sum()


def _count_crps(law: AbstractDistribution, arguments: Array) -> Array:
    """The same for a step function: exact over up to 512 counts, and by strides beyond."""
    y, low, high = arguments
    center, reach = law.mean(), 12 * jnp.sqrt(law.variance()) + 1
    start = jnp.floor(jnp.minimum(y, jnp.maximum(center - reach, 0.0)))
    stop = jnp.ceil(jnp.maximum(y, center + reach))
    stride = jnp.ceil((stop - start) / 512)

    def add(state: tuple) -> tuple:
        count, below, total = state
        mass = stride * jnp.exp(law.log_prob(count + (stride - 1) // 2))  # Cheaper than the CDF.
        chance = below + mass * (1 + 1 / stride) / 2
        left, right = jnp.clip(count, low, high), jnp.clip(count + stride, low, high)
        cut = jnp.clip(y, left, right)
        total += (cut - left) * chance**2 + (right - cut) * (1 - chance) ** 2
        return count + stride, below + mass, total

    return jax.lax.while_loop(lambda state: state[0] < stop, add, (start, 0 * y, 0 * y))[2]
