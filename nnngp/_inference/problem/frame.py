"""Coordinates for the latent field in which its posterior is nearly standard normal."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._geometry.graph import Graph
from ..._parts.likelihoods import AbstractLikelihood
from ..._parts.model import Model
from ..._process.density import site_log_probs
from ..._process.kriging import neighborhoods
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..guides.layout import FieldLayout
from .batches import whole
from .observations import Data


@final
class Frame(eqx.Module):
    """`level = center + scale · z`, from a Laplace approximation at the start.

    The center and the scale follow the likelihood's parameters. With little noise this is
    `y + σ z`, and with much it ignores σ: either way σ can move without dragging `z` along.

    Attributes:
        mode: The level at the start's posterior mode.
        signal: Each row's signal there.
        score: Each site's likelihood gradient there.
        precision: Each site's prior precision given all others.
    """

    mode: Float[Any, " sites"]
    signal: Float[Any, " rows"]
    score: Float[Any, " sites"]
    precision: Float[Any, " sites"]
    layout: FieldLayout

    def place(self, likelihood: AbstractLikelihood, data: Data) -> tuple[Array, Array]:
        _, score, curvature = expand(likelihood, data, self.signal)
        total = curvature + self.precision
        return self.mode + (score - self.score) / total, jax.lax.rsqrt(total)


def log_likelihoods(
    likelihood: AbstractLikelihood, data: Data, signal: Float[Array, " rows"]
) -> Float[Array, " sites"]:
    laws = eqx.filter_vmap(lambda *row: likelihood(*row))(signal, data.trials)
    return jax.ops.segment_sum(site_log_probs(laws, data.y), data.site, data.graph.size)


@compiled
def expand(
    likelihood: AbstractLikelihood, data: Data, signal: Float[Array, " rows"]
) -> tuple[Array, Array, Array]:
    """Each site's log likelihood, its slope, and minus its curvature, clipped at zero."""

    def slope(shift: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda s: log_likelihoods(likelihood, data, signal + s), (shift,), (1.0,))

    (value, score), (_, curvature) = jax.jvp(slope, (0.0,), (1.0,))
    return value, score, jnp.maximum(-curvature, 0.0)


def linear_prior(model: Model, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The kriging weights and variances of all sites."""
    placement = Placement()
    shared = placement.share(graph)
    blocks = whole(np.arange(graph.size)).blocks(placement)
    parts = list(placement.map(lambda block: _kriging(model, shared, block.index), blocks))
    weights, variances = (np.concatenate(part)[: graph.size] for part in zip(*parts, strict=True))
    return weights, variances


def build_frame(
    likelihood: AbstractLikelihood,
    data: Data,
    b: Float[np.ndarray, " free"],
    weights: Float[np.ndarray, "sites neighbors"],
    variances: Float[np.ndarray, " sites"],
) -> Frame:
    """Damped Newton steps to the mode under the linear prior, each by conjugate gradients."""
    neighbors, size = data.graph.neighbors, data.graph.size
    root = _difference(neighbors, weights, np.sqrt(variances))
    trend = data.design @ b
    base = data.base + data.within @ b + trend[data.site]

    def evaluate(w: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, score, curvature = map(np.asarray, expand(likelihood, data, base + w[data.site]))
        return value.sum() - ((root @ w) ** 2).sum() / 2, score, curvature

    w = np.zeros(size)
    value, score, curvature = evaluate(w)
    for _ in range(30):
        shrink = _shrinkage(neighbors, weights, variances, curvature)
        guess = weights * shrink[:, None], np.sqrt(variances * shrink)
        factor = splu(_difference(neighbors, *guess).tocsc(), "NATURAL", diag_pivot_thresh=0.0)
        step = _newton_step(root, curvature, factor, score - root.T @ (root @ w))
        for length in 0.5 ** np.arange(30):
            if (trial := evaluate(w + length * step))[0] >= value:
                break
        gain, w, (value, score, curvature) = trial[0] - value, w + length * step, trial
        if not gain > 1e-5 * size:
            break

    precision = (root**2).sum(0)
    unit = 1 / np.sqrt(curvature + precision)
    draws = factor.solve(np.random.default_rng(0).standard_normal((size, 16)))
    spreads = np.maximum(np.sqrt((draws**2).mean(1)), guess[1])
    scaled = guess[0] * unit[neighbors] / unit[:, None]
    layout = FieldLayout(neighbors, scaled, guess[1] / unit, spreads / unit)
    return Frame(w + trend, base + w[data.site], score, precision, layout)


@compiled
def _kriging(model: Model, graph: Graph, index: Array) -> tuple[Array, Array]:
    sites = neighborhoods(model, graph, index)
    return sites.weights, sites.kriging_variance


def _difference(neighbors: np.ndarray, weights: np.ndarray, scales: np.ndarray) -> sparse.csr_array:
    """The sparse matrix that takes a field to its standardized innovations."""
    size, count = neighbors.shape
    entries = np.column_stack([-weights, np.ones(size)]) / scales[:, None]
    columns = np.column_stack([np.maximum(neighbors, 0), np.arange(size)])
    rows = np.repeat(np.arange(size), count + 1)
    return sparse.csr_array((entries.ravel(), (rows, columns.ravel())), (size, size))


def _shrinkage(
    neighbors: np.ndarray, weights: np.ndarray, variances: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """How far the data at and after each site shrink its conditional variance, roughly."""
    information, parents, shares = curvature, np.maximum(neighbors, 0).ravel(), weights**2
    for _ in range(12):
        passed = information / (1 + variances * information)
        information = curvature + np.bincount(
            parents, (shares * passed[:, None]).ravel(), len(curvature)
        )
    return 1 / (1 + variances * information)


def _newton_step(
    root: sparse.csr_array, curvature: np.ndarray, factor: Any, gradient: np.ndarray
) -> np.ndarray:
    shape = root.shape
    hessian = LinearOperator(shape, lambda v: root.T @ (root @ v) + curvature * v, dtype=float)
    inverse = LinearOperator(shape, lambda v: factor.solve(factor.solve(v, "T")), dtype=float)
    return cg(hessian, gradient, M=inverse, rtol=1e-8, maxiter=300)[0]
