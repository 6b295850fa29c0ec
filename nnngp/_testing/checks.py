"""The checks that every built-in part passes, for use on your own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PyTree

from .._distributions.foreign import lacks_density
from .._distributions.outcomes import nearest_turn
from .._geometry.graph import Graph
from .._inference.guides.base import AbstractGuide
from .._inference.guides.layout import FieldLayout
from .._parts.conditionals import AbstractConditional, Gaussian, is_bounded
from .._parts.covariance import AbstractCovariance
from .._parts.learned import AbstractNetwork, Learned
from .._parts.likelihoods import AbstractLikelihood, Direct, GaussianNoise, classes_of
from .._parts.low_rank import AbstractLowRank
from .._parts.means import AbstractMean, GPResidualMean
from .._parts.model import Model
from .._parts.neighborhood import with_trends
from .._parts.packing import network_mask, pack, unpack
from .._parts.row import Row
from .._parts.spaces import AbstractSpace
from .._parts.trends import AbstractTrend
from .._parts.variances import AbstractVariance
from .._parts.warps import AbstractWarp, with_default_starts
from .._process.definite import indefinite_part
from .._process.density import (
    example_distribution,
    num_inducing,
    site_distributions,
    site_log_probs,
)
from .._process.features import row_features
from .._process.kriging import neighbor_values, neighborhoods
from .._process.outcomes import returns_classes
from .._process.process import Process, graph_of
from .._process.warping import apply_warp
from .._runtime.compiling import compiled
from .._runtime.errors import MissingColumnError, check_count
from .._runtime.precision import double_precision
from .._runtime.records import replace
from .._runtime.shapes import Array
from ..distributions import AbstractDistribution

_LEVELS = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_DRAWS = 4000
_COUNTS = list(dict.fromkeys([10, 15, 5, 20, *range(1, 41)]))  # Of neighbors, likeliest first.


@double_precision
def check(part: eqx.Module, *, num_covariates: int = 2, num_neighbors: int | None = None) -> None:
    """Raise an `AssertionError` that says what is wrong with a part, if anything is.

    It takes a kernel, mean, variance, low-rank approximation, conditional, likelihood, space, warp,
    trend, guide or distribution. A part is placed in a small model. At a site with no neighbors,
    one with a few and one with all of them, the density must integrate to one and agree with the
    CDF, the quantiles, the moments and the draws, and its gradients must be finite. A kernel must
    be positive semidefinite, and a guide's log density must be that of its draws. A warp must
    increase, and be undone by its inverse. A trend's features and their gradients must be finite.
    Any column that a kernel or a trend reads is filled with numbers between 0 and 1.

    A part is checked at its starting values and again away from them, where a term that starts at
    zero shows. A conditional of counts, bearings or classes is placed under `Direct()`.

    Args:
        part: An instance.
        num_covariates: How many the sites have, for a part that reads them.
        num_neighbors: How many a site has. By default ten, as in `Model`; or for a part that takes
            only a certain number, that number.

    Example:
        >>> nnngp.testing.check(nnngp.StudentT(variance=nnngp.RoughnessVariance()))
    """
    if isinstance(part, AbstractCovariance) and part.is_periodic:  # It is valid on one column only.
        part = part.on("x")
    if isinstance(part, AbstractDistribution):
        _check_distribution(part, "the distribution")
    elif isinstance(part, AbstractGuide):
        for side in (-1, 1):
            _check_guide(part, side)
    elif isinstance(part, AbstractWarp):
        for warp in _here_and_away(with_default_starts(part)):
            _check_warp(warp)
    else:
        process, table = _process_around(part, num_covariates, num_neighbors)
        for model in _here_and_away(process.model):
            if isinstance(part, AbstractLikelihood):
                _check_likelihood(model.likelihood)
            elif isinstance(part, AbstractTrend):
                _check_trend(model.trend, table)
            else:
                name = indefinite_part(model, graph_of(process)[0].sites)
                _require(
                    name is None,
                    f"The kernel {name} is not positive semidefinite in two dimensions.",
                )
                _check_conditional(replace(process, model=model))


def _here_and_away(part: Any) -> list[Any]:
    start = pack(part)
    steps = np.random.default_rng(0).choice([-1, 1], len(start)) * np.where(
        network_mask(part), 0.02, 0.3
    )
    return [part, unpack(part, start + steps)] if len(start) else [part]


def _process_around(
    part: eqx.Module, num_covariates: int, num_neighbors: int | None
) -> tuple[Process, Row]:
    """A small process that holds the part, with the columns and the neighbors that it needs."""
    counts = [check_count("num_neighbors", num_neighbors)] if num_neighbors is not None else _COUNTS
    names = [f"x{k}" for k in range(num_covariates)]
    errors: list[Exception] = []
    while len(errors) < len(counts):
        count = counts[len(errors)]
        values = np.random.default_rng(0).random((max(24, count + 4), 2 + len(names)))
        coords = {"x": values[:, 0], "y": values[:, 1]}
        try:
            process = Process(
                _model_around(part, count, len(names)),
                coords,
                covariates=dict(zip(names, values.T[2:], strict=True)) or None,
            )
            rows = Row(("x", "y", *names), values)
            if isinstance(part, AbstractTrend):
                eqx.filter_eval_shape(row_features, process.model.trend, Row(rows.names, values[0]))
            distribution = example_distribution(process.model, graph_of(process)[0])
        except MissingColumnError as missing:
            _require(missing.column not in (*names, "x", "y"), str(missing))
            names.append(missing.column)
        except (TypeError, ValueError) as error:
            _require(
                "positive definite" not in str(error),
                f"The kernel is not positive semidefinite. {error}",
            )
            if not isinstance(
                part, AbstractConditional | AbstractMean | AbstractVariance | AbstractLowRank
            ):
                raise
            errors.append(error)  # Perhaps its shapes suit another number of neighbors.
        else:
            if distribution.discrete or distribution.is_circular:
                direct = Direct(classes_of(process.model.likelihood) or None)
                model = replace(process.model, likelihood=direct, latent=False)
                process = replace(process, model=model)
            return process, rows
    raise errors[0]


def _model_around(part: eqx.Module, num_neighbors: int, num_covariates: int) -> Model:
    if isinstance(part, AbstractNetwork):
        part = Learned(part)
    # One with a network suits any response, and is checked on numbers.
    has_network = isinstance(getattr(part, "network", None), AbstractNetwork)
    if isinstance(part, AbstractConditional) and not has_network:
        model = Model(conditional=part, num_neighbors=num_neighbors, likelihood=Direct(range(3)))
        if returns_classes(model, 3, num_covariates):
            return model
    if isinstance(part, AbstractLikelihood) and part.is_direct:
        part = GaussianNoise()
    if isinstance(part, AbstractLowRank):
        part = GPResidualMean(part)
    if isinstance(part, AbstractMean):
        part = Gaussian(mean=part)
    if isinstance(part, AbstractVariance):
        part = Gaussian(variance=part)
    for name, family in (
        ("kernel", AbstractCovariance),
        ("trend", AbstractTrend),
        ("conditional", AbstractConditional),
        ("likelihood", AbstractLikelihood),
        ("space", AbstractSpace),
    ):
        if isinstance(part, family):
            latent = not (isinstance(part, AbstractConditional) and is_bounded(part))
            parts: dict[str, Any] = {name: part}
            return Model(num_neighbors=num_neighbors, latent=latent, **parts)
    raise TypeError(f"`part` is {part!r:.60}. Pass an instance, such as `nnngp.Matern32()`.")


def _check_conditional(process: Process) -> None:
    graph, order, trend = graph_of(process)
    rng = np.random.default_rng(1)
    field, inducing = (rng.normal(size=n) for n in (graph.size, num_inducing(process.model, graph)))
    if is_bounded(process.model.conditional) or process.model.likelihood.is_direct:
        field = np.asarray(process.simulate(jr.key(0)))[order]
    if lacks_density(example_distribution(process.model, graph)):
        _require(np.isfinite(process.simulate(jr.key(0))).all(), "A simulated field is not finite.")
        return
    gradients, distributions = _gradients((process.model, field, inducing), graph, trend)
    for site, where in ((0, "no"), (2, "two"), (graph.size - 1, "all of its")):
        distribution = jax.tree.map(lambda x, i=site: x[i] if eqx.is_array(x) else x, distributions)
        _check_distribution(distribution, f"a site with {where} neighbors")
    _require_finite(gradients, "the log density")


@compiled
def _gradients(inputs: tuple, graph: Graph, trend: Array) -> tuple:
    def log_density(inputs: tuple) -> tuple:
        model, field, inducing = inputs
        trends = jnp.column_stack([trend[graph.neighbors], trend])
        sites = with_trends(neighborhoods(model, graph), trends)
        values = neighbor_values(field, graph.neighbors)
        distributions = site_distributions(
            model.conditional.bind_sites(sites, values), sites, values, inducing
        )
        return site_log_probs(distributions, field).sum(), distributions

    return eqx.filter_grad(log_density, has_aux=True)(inputs)


def _check_trend(trend: AbstractTrend, rows: Row) -> None:
    def total(trend: AbstractTrend) -> Array:
        return (jax.vmap(lambda row: row_features(trend, row)[0])(rows) ** 2).sum()

    value, gradients = eqx.filter_jit(eqx.filter_value_and_grad(total))(trend)
    _require(np.isfinite(value), "The trend's features are not finite.")
    _require_finite(gradients, "the trend")


def _check_warp(warp: AbstractWarp) -> None:
    low, high = warp.support
    low = low if low > -np.inf else min(high, 3.0) - 6
    y = np.linspace(low, high if high < np.inf else low + 6, 41)[1:-1]
    z, slope = apply_warp(warp, y)
    _require(np.isfinite(z).all() and (slope > 0).all(), "The warp does not increase.")
    back = jax.vmap(lambda value: warp.inverse(value))(z)
    _require(np.allclose(back, y, rtol=1e-6, atol=1e-8), "`inverse` does not undo the warp.")
    _require_finite(
        eqx.filter_grad(lambda own: jnp.stack(apply_warp(own, y)).sum())(warp), "the warp"
    )


def _check_likelihood(likelihood: AbstractLikelihood) -> None:
    for signal, trials in jnp.array([[-1.0, 1.0], [1.5, 6.0]]):
        distribution = likelihood(signal, trials)
        _check_distribution(distribution, f"a signal of {signal}")
        y = distribution.sample(jr.key(0))
        gradients = eqx.filter_grad(lambda p, n=trials, y=y: p[0](p[1], n).log_prob(y))
        _require_finite(gradients((likelihood, signal)), "the log likelihood")


def _check_distribution(distribution: AbstractDistribution, where: str) -> None:
    mean, variance, quantiles, at_quantiles, above, draws, x, mass = map(
        np.asarray, _measure(distribution)
    )
    _require(np.isfinite(mean) and 0 < variance < np.inf, f"For {where}, the moments are invalid.")
    total = mass.sum()
    _require(abs(total - 1) < 2e-3, f"For {where}, the density integrates to {total:.4f}, not 1.")
    moments = np.array(
        [mass @ (x - mean) / np.sqrt(variance), mass @ (x - mean) ** 2 / variance - 1]
    )
    _require((abs(moments) < 0.05).all(), f"For {where}, the moments are not the density's.")
    integrals = (x <= quantiles[:, None]) @ mass
    _require(
        np.allclose(integrals, at_quantiles, atol=4e-3),
        f"For {where}, the CDF is not the density's.",
    )
    _require(
        np.allclose(above, 1 - at_quantiles, atol=1e-7), f"For {where}, the tails do not sum to 1."
    )
    below = (
        (x < quantiles[:, None]) @ mass
        if distribution.discrete or distribution.is_amount
        else at_quantiles
    )
    below = np.where(distribution.is_amount & (quantiles > 0), at_quantiles, below)
    if distribution.is_circular:
        draws = nearest_turn(draws, mean)
    inverse = (below <= _LEVELS + 1e-6) & (at_quantiles >= _LEVELS - 1e-6)
    _require(inverse.all(), f"For {where}, the quantiles do not invert the CDF.")
    error = abs((draws <= quantiles[:, None]).mean(1) - at_quantiles)
    limit = 5 * np.sqrt(at_quantiles * (1 - at_quantiles) / _DRAWS) + 1 / _DRAWS
    _require((error < limit).all(), f"For {where}, the draws do not follow the CDF.")


@compiled
def _measure(distribution: AbstractDistribution) -> tuple:
    spread = jnp.sqrt(distribution.variance())
    grid = np.linspace(-9, 9, 8001)
    x = distribution.mean() + spread * np.sinh(grid)
    widths = spread * np.cosh(grid) * (grid[1] - grid[0])
    if distribution.discrete:
        x = jnp.arange(float(len(grid)))
        widths = jnp.ones(len(grid))
    elif distribution.is_amount:  # Evenly in the logarithm, after any point mass at zero.
        x = distribution.mean() * np.exp(np.r_[-np.inf, np.linspace(-40, 12, len(grid) - 1)])
        widths = x * 52 / (len(grid) - 2)
    elif distribution.is_circular:
        x = distribution.mean() + np.pi * grid / 9
        widths = jnp.full(len(grid), 2 * np.pi / len(grid))
    quantiles = jax.vmap(lambda level: distribution.quantile(level))(jnp.asarray(_LEVELS))
    at_quantiles = jax.vmap(lambda q: distribution.cdf(q))(quantiles)
    above = jax.vmap(lambda q: distribution.upper_tail(q))(quantiles)
    draws = jax.vmap(lambda key: distribution.sample(key))(jr.split(jr.key(0), _DRAWS))
    mass = widths * jnp.exp(jax.vmap(lambda value: distribution.log_prob(value))(x))
    if distribution.is_amount:
        mass = mass.at[0].set(distribution.cdf(x[1]))
    return (
        distribution.mean(),
        distribution.variance(),
        quantiles,
        at_quantiles,
        above,
        draws,
        x,
        mass,
    )


def _check_guide(guide: AbstractGuide, side: int) -> None:
    """Away from the start, importance weights for a narrow normal must average one.

    All entries also move to one side, so that the terms of a lost Jacobian cannot cancel.
    """
    size = getattr(getattr(guide, "distribution", None), "shape", (3,))[0]
    rng = np.random.default_rng(0)
    neighbors = np.maximum(np.arange(size)[:, None] - [1, 2], -1)
    ones = jnp.ones(size)
    layout = FieldLayout(jnp.asarray(neighbors), jnp.asarray(0.2 * (neighbors >= 0)), ones, ones)
    guide = jax.tree.map(
        lambda x: (
            x + rng.normal(0.4 * side, 0.3, x.shape) / np.sqrt(x.size)
            if eqx.is_inexact_array(x)
            else x
        ),
        guide.initialize(layout, jr.key(0)),
    )
    gradients, (z, log_q) = _guide_draws(guide, layout)
    _require(z.shape == (_DRAWS, size), f"A draw has shape {z.shape[1:]}, not (layout.size,).")
    _require_finite(gradients, "the guide's bound")
    z = np.asarray(z)
    log_q = np.asarray(log_q).reshape(_DRAWS, -1).sum(1)
    narrow = z.mean(0), np.cov(z.T) * (1 - 1 / (size + 1))
    weights = np.exp(np.asarray(jax.scipy.stats.multivariate_normal.logpdf(z, *narrow)) - log_q)
    matches = abs(weights.mean() - 1) < 0.02 + 5 * weights.std() / np.sqrt(_DRAWS)
    _require(matches, "The guide's log density is not that of its draws.")


@compiled
def _guide_draws(guide: AbstractGuide, layout: FieldLayout) -> tuple:
    def bound(guide: AbstractGuide) -> tuple:
        draw = jax.vmap(lambda key: guide.sample_and_log_prob(layout, key))
        z, log_q = draw(jr.split(jr.key(1), _DRAWS))
        return (z**2).sum() / 2 + log_q.sum(), (z, log_q)

    return eqx.filter_grad(bound, has_aux=True)(guide)


def _require_finite(gradients: PyTree, of: str) -> None:
    bad = [
        path for path, leaf in jax.tree.leaves_with_path(gradients) if not np.isfinite(leaf).all()
    ]
    names = [
        jax.tree_util.keystr(path).removeprefix("[0]").removesuffix(".value").lstrip(".")
        for path in bad
    ]
    _require(
        not bad,
        f"A gradient of {of} is not finite, in {names}. Guard roots and logarithms at zero.",
    )


def _require(holds: object, message: str) -> None:
    if not holds:
        raise AssertionError(message)
