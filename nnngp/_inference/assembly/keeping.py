"""What a fit keeps for prediction."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ..._observations.data import Data
from ..._parts.model import Model
from ..._parts.packing import without_priors
from ..._posterior.posterior import SMOOTHING, Posterior, RegressionError
from ..._process.density import reads_neighbors_rows
from ..._process.warping import apply_warp
from ..._runtime.records import replace
from ..density.joint import varying_part
from ..target import Target
from .completion import Draws


def posterior_of(
    target: Target,
    data: Data,
    parameters: np.ndarray,
    draws: Draws,
    in_data: np.ndarray,
) -> Posterior:
    trend = target.initial_fit.trend
    whole = replace(target.whole, model=without_priors(target.whole.model))
    model, b = whole.read(parameters)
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
        trends = np.asarray(data.trend_at(b, np.arange(graph.size)))
    elif not model.conditional.is_dense:
        graph = replace(graph, covariates=np.zeros((graph.size, 0)))
    shares, errors = _noise(model, data)
    pseudo = data.rows.pseudo_observations(model)
    needs_quadrature = model.warp is not None or not model.likelihood.is_additive
    return Posterior(
        model=model,
        varying=varying_part(whole, draws.parameters),
        graph=graph,
        field=np.ascontiguousarray(draws.field.T),
        inducing=draws.inducing.copy(),
        coefficients=data.regression.coefficients(draws.parameters[:, len(whole.center) :]),
        noise_shares=shares,
        errors=errors,
        surface=None,
        regression=regression,
        knots=_knots(model, data.rows.y),
        smoothing=SMOOTHING if needs_quadrature else 0.0,
        imputer=None if trend is None else trend.imputer,
        labels=() if trend is None else trend.labels,
        pseudo=None if pseudo is None else pseudo[:, in_data],
        trends=trends,
    )


def _noise(model: Model, data: Data) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each site's share of the noise variance, and the variance that it has besides."""
    if model.latent:
        return None, None
    own = np.broadcast_to(data.rows.noise_shares(), len(data.rows.y))
    shares = 1 / data.incidence.by_site(1 / own)
    noise = np.asarray(data.rows.noise(model))
    rows = data.rows.measure(model)
    if (rows.variance == noise * own).all():
        return shares, None
    return shares, np.maximum(data.incidence.pool(rows).variance - shares * noise, 0.0)


def _knots(model: Model, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3"] | None:
    """Where an unbounded warp goes on linearly: as far past the data as they reach from the median.

    Under normal tails that is needed only if the warp does not reach every real number.
    """
    if model.warp is None:
        return None
    support = np.array(model.warp.support, float)
    median = np.median(y)
    knots = np.where(np.isfinite(support), support, 2 * np.array([y.min(), y.max()]) - median)
    if model.conditional.is_kriging and model.likelihood.is_additive:
        far, farther = (
            apply_warp(model.warp, np.clip(support, -end, end))[0] for end in (1e50, 1e100)
        )
        is_growing = np.abs(farther - np.nan_to_num(far)) > apply_warp(model.warp, y)[0].std()
        knots = np.where(np.isinf(farther) | is_growing, support, knots)
    return np.insert(knots, 1, median)
