"""A method's outcome as a posterior and a report, in the caller's units."""

import jax
import numpy as np
from jaxtyping import Float, Int

from .._parts.model import Model
from .._parts.packing import map_parameters, unpack
from .._parts.parameters import replace
from .._posterior.posterior import Posterior, RegressionError, Report
from .._process.warping import apply_warp
from .._runtime.precision import to_numpy
from .method import Outcome
from .problem.draws import varying_part
from .problem.observations import Data
from .problem.rows import measure
from .start.begin import Start


def assemble(
    start: Start,
    outcome: Outcome,
    mean: np.ndarray | None,
    rows: Int[np.ndarray, " rows"],
    problems: tuple[str, ...],
) -> tuple[Posterior, Report]:
    """`rows` are the positions in the graph of the caller's rows."""
    data, draws, head = start.problem.data, outcome.draws, len(start.problem.center)
    # Priors are code, which a saved fit cannot hold, and prediction has no use for them.
    bare = map_parameters(lambda p: replace(p, prior=None), start.problem.model)
    bare = replace(bare, two_stage=start.pilot.origin.two_stage)
    model, basis = unpack(bare, outcome.point), data.regression.basis
    varying = varying_part(bare, draws.points) if len(draws.points) > 1 else None
    nuggets, errors = _noise(model, data)
    regression, graph = None, data.graph
    if draws.loadings is not None and draws.roots is not None and basis.size:
        regression = RegressionError(basis, draws.loadings, draws.roots)
    if not model.conditional.is_dense:
        graph = replace(graph, covariates=np.zeros((graph.size, 0)))
    posterior = Posterior(
        model=model,
        varying=varying if jax.tree.leaves(varying) else None,
        graph=graph,
        metric=start.pilot.metric,
        field=np.ascontiguousarray(draws.field.T),
        shared=draws.shared,
        coefficients=data.regression.coefficients(draws.points[:, head:]),
        nuggets=nuggets,
        errors=errors,
        mean=mean,
        regression=regression,
        knots=_knots(model, data.rows.y),
        refined=True,
    )
    report = Report(
        method=outcome.method,
        problems=problems,
        trace=outcome.trace,
        covariance=basis @ outcome.covariance @ basis.T,
        rows=rows,
        chains=outcome.chains,
        diagnostics=outcome.diagnostics,
    )
    return to_numpy(posterior), report


def _noise(model: Model, data: Data) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each site's share of the noise variance, and the variance that it has besides."""
    if model.latent:
        return None, None
    rows = data.rows
    shares = 1 / data.by_site(np.ones(len(rows.y)))
    if rows.error is None and rows.blur is None and rows.doubt is None:
        return shares, None
    noise = shares * np.asarray(model.likelihood._noise_variance())
    return shares, np.maximum(measure(model, data, 0.0).nugget - noise, 0.0)


def _knots(model: Model, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3"] | None:
    """Where an unbounded warp goes on linearly: as far past the data as they reach from the median.

    Under normal tails that is needed only if the warp does not reach every real number.
    """
    if model.warp is None:
        return None
    support, median = np.array(model.warp.support, float), np.median(y)
    knots = np.where(np.isfinite(support), support, 2 * np.array([y.min(), y.max()]) - median)
    if model.conditional._is_kriging and model.likelihood.is_additive:
        far, farther = (
            apply_warp(model.warp, np.clip(support, -end, end))[0] for end in (1e50, 1e100)
        )
        reached = np.isinf(farther) | (
            np.abs(farther - np.nan_to_num(far)) > apply_warp(model.warp, y)[0].std()
        )
        knots = np.where(reached, support, knots)
    return np.insert(knots, 1, median)
