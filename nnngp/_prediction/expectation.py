"""The response's mean as a function of the signal, for `target="mean"`."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from .._distributions.warped import Transform, Warped, unwarp
from .._parts.likelihoods import (
    AbstractLikelihood,
    is_discrete,
    is_for_amounts,
)
from .._parts.model import Model
from .._posterior.posterior import Posterior
from .._process.warping import apply_warp
from .._runtime.compiling import compiled
from .._runtime.shapes import AnyArray, Array, Scalar

_GRID = np.sinh(np.linspace(-6.0, 6.0, 257))  # In standard deviations of the signal.
_NOISE = np.linspace(-6.0, 6.0, 129)  # The trapezoid rule, since a warp may have kinks.
_NOISE_WEIGHTS = special.softmax(-(_NOISE**2) / 2)
_LEAST_RISE = 1e-9  # From one node to the next. Less is rounding, where the mean has levelled off.
_UNIT = (0.0, 1.0)
_POSITIVE = (0.0, np.inf)
_REAL = (-np.inf, np.inf)


@final
class Link(eqx.Module):
    """A warp from the response's mean to the signal, as a table.

    It is linear between its nodes, and beyond them, in the logarithm of the mean's distance from a
    bound, or in its log odds between two. So the usual links are exact.
    """

    signals: Float[AnyArray, "*batch nodes"]
    means: Float[AnyArray, "*batch nodes"]
    support: tuple[float, float] = eqx.field(static=True)

    def __call__(self, mean: Scalar) -> Scalar:
        return _interpolate(_straightened(mean, self.support), self.means, self.signals)

    def inverse(self, signal: Scalar) -> Scalar:
        value = _interpolate(signal, self.signals, self.means)
        low, high = self.support
        if np.isfinite(high - low):
            return low + (high - low) * jax.nn.sigmoid(value)
        if np.isfinite(high):
            return high - jnp.exp(-value)
        return low + jnp.exp(value) if np.isfinite(low) else value


def mean_transform(posterior: Posterior) -> Transform | None:
    """It takes the signal to `E[y | signal]`, for one trial. `None` where the two are the same."""
    model = posterior.model
    transform = posterior.transform()
    if transform is None and model.likelihood.is_additive:
        return None
    center = 0.0
    spread = float(posterior.field[:, 0].std())
    if model.warp is not None and posterior.knots is not None:
        center = apply_warp(model.warp, posterior.knots[1:2])[0][0]
    elif posterior.pseudo is not None:
        center = np.median(posterior.pseudo[0])
    if model.likelihood.is_additive:
        spread += float(np.sqrt(model.likelihood.additive_variance()))
    signals = center + spread * _GRID
    support = _support(model)
    means = np.asarray(_means(model.likelihood, transform, signals, support))
    kept = np.isfinite(means)
    kept[kept] = np.diff(means[kept], prepend=-np.inf) > _LEAST_RISE * np.abs(means[kept])
    if kept.sum() < 2:
        raise ValueError(
            f'`target` is "mean", but the mean of {type(model.likelihood).__name__} does not rise '
            'with the signal. Use `target="signal"`, and map its draws yourself.'
        )
    # The table keeps its length, so that one program serves every fit.
    position = np.linspace(0, kept.sum() - 1, len(_GRID))
    signals, means = (np.interp(position, np.arange(kept.sum()), x[kept]) for x in (signals, means))
    link = Link(signals, means, support)
    knots = np.array(support)
    if transform is not None:  # Where the warp goes on linearly, so does the mean, past the table.
        ends = np.asarray(unwarp(Transform(link, knots), link.signals[None, [0, -1]]))[0]
        knots = np.where(transform.knots == np.array(transform.warp.support), knots, ends)
    return Transform(link, knots)


def _support(model: Model) -> tuple[float, float]:
    if model.warp is not None:
        low, high = model.warp.support
        return float(low), float(high)
    if model.likelihood.has_logit_link:
        return _UNIT
    is_positive = is_discrete(model.likelihood) or is_for_amounts(model.likelihood)
    return _POSITIVE if is_positive else _REAL


@compiled
def _means(
    likelihood: AbstractLikelihood,
    transform: Transform | None,
    signals: Float[Array, " nodes"],
    support: tuple[float, float],
) -> Float[Array, " nodes"]:
    def mean(signal: Array) -> Array:
        response = likelihood(signal, jnp.ones(()))
        if transform is None:
            return response.mean()
        if not likelihood.is_additive:
            return Warped(response, transform).mean()
        noisy = signal + jnp.sqrt(response.variance()) * _NOISE
        return _NOISE_WEIGHTS @ jax.vmap(lambda z: transform.inverse(z))(noisy)

    means = jax.vmap(mean)(signals)
    ends = np.array(support)
    # A mean this near to a bound has no digits left.
    is_lost = (jnp.abs(means[:, None] - ends) < _LEAST_RISE * np.abs(ends)).any(1)
    return jnp.where(is_lost, jnp.nan, _straightened(means, support))


def _straightened(mean: Array, support: tuple[float, float]) -> Array:
    logs = [
        sign * jnp.log(sign * (mean - end))
        for sign, end in zip((1, -1), support, strict=True)
        if np.isfinite(end)
    ]
    return sum(logs[1:], logs[0]) if logs else mean


def _interpolate(x: Scalar, nodes: AnyArray, values: AnyArray) -> Scalar:
    """Linearly, also beyond the ends."""
    cell = jnp.clip(jnp.searchsorted(nodes, x, method="scan_unrolled") - 1, 0, len(nodes) - 2)
    slope = (values[cell + 1] - values[cell]) / (nodes[cell + 1] - nodes[cell])
    return (x - nodes[cell]) * slope + values[cell]
