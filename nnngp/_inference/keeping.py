"""What a fit keeps for prediction."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._parts.conditionals import is_kriging
from .._parts.likelihoods import noise_variance
from .._parts.model import Model
from .._parts.packing import map_parameters
from .._posterior.posterior import Posterior, RegressionError
from .._process.density import reads_neighbors_rows
from .._process.warping import apply_warp
from .._runtime.records import replace
from .laplace import (
    Draws,
)
from .problem.data import Data
from .problem.joint import varying_part
from .problem.noise import measure, warp_rows
from .target import Target


def posterior_of(
    target: Target,
    data: Data,
    head: np.ndarray,
    draws: Draws,
    mean: np.ndarray | None,
    in_data: np.ndarray,
) -> Posterior:
    trend = target.initial_fit.trend
    # Priors are code, which a saved fit cannot hold, and prediction has no use for them.
    without_priors = map_parameters(lambda p: replace(p, prior=None), target.whole.model)
    whole = replace(target.whole, model=without_priors)
    model = whole.read(head)[0]
    basis = data.regression.basis
    held = basis[:, :0] if trend is None else trend.held
    regression = None
    if draws.loadings is not None and draws.factors is not None and basis.size:
        factors = np.array([block_diag(factor, np.eye(held.shape[1])) for factor in draws.factors])
        regression = RegressionError(np.hstack([basis, held]), draws.loadings, factors)
    elif held.size:
        regression = RegressionError(
            held, np.zeros((data.graph.size, 0)), np.eye(held.shape[1])[None]
        )
    graph = data.graph
    trends = None
    if reads_neighbors_rows(model, graph):
        trends = replace(whole, data=data).trend_at(
            model, whole.read(head)[1], np.arange(graph.size)
        )
    elif not model.conditional.is_dense:
        graph = replace(graph, covariates=np.zeros((graph.size, 0)))
    nuggets, errors = _noise(model, data)
    return Posterior(
        model=model,
        varying=varying_part(whole, draws.heads),
        graph=graph,
        metric=target.initial_fit.metric,
        field=np.ascontiguousarray(draws.field.T),
        shared=draws.inducing.copy(),
        coefficients=data.regression.coefficients(draws.heads[:, len(whole.center) :]),
        nuggets=nuggets,
        errors=errors,
        mean=mean,
        regression=regression,
        knots=_knots(model, data.rows.y),
        refined=True,
        imputer=None if trend is None else trend.imputer,
        labels=() if trend is None else trend.labels,
        pseudo=_pseudo_observations(target, model, data, in_data),
        trends=trends,
    )


def _noise(model: Model, data: Data) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each site's share of the noise variance, and the variance that it has besides."""
    if model.latent:
        return None, None
    rows = data.rows
    shares = 1 / data.by_site(np.ones(len(rows.y)))
    if rows.error is None and rows.input_variance is None and rows.pseudo_variance is None:
        return shares, None
    noise = shares * np.asarray(noise_variance(model.likelihood))
    return shares, np.maximum(measure(model, data, 0.0).nugget - noise, 0.0)


def _pseudo_observations(
    target: Target, model: Model, data: Data, in_data: np.ndarray
) -> np.ndarray | None:
    """By usable row: the value on the scale of the signal, and its variance beside the noise."""
    if target.initial_fit.propagation is None:
        return None
    if target.field_approximation is not None:
        data = target.field_approximation.data
    rows = data.rows
    value = (
        warp_rows(model, rows)[0] + rows.pseudo_shift if model.likelihood.is_additive else rows.y
    )
    return np.stack([value, rows.pseudo_variance])[:, in_data]


def _knots(model: Model, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3"] | None:
    """Where an unbounded warp goes on linearly: as far past the data as they reach from the median.

    Under normal tails that is needed only if the warp does not reach every real number.
    """
    if model.warp is None:
        return None
    support = np.array(model.warp.support, float)
    median = np.median(y)
    knots = np.where(np.isfinite(support), support, 2 * np.array([y.min(), y.max()]) - median)
    if is_kriging(model.conditional) and model.likelihood.is_additive:
        far, farther = (
            apply_warp(model.warp, np.clip(support, -end, end))[0] for end in (1e50, 1e100)
        )
        is_growing = np.abs(farther - np.nan_to_num(far)) > apply_warp(model.warp, y)[0].std()
        knots = np.where(np.isinf(farther) | is_growing, support, knots)
    return np.insert(knots, 1, median)
