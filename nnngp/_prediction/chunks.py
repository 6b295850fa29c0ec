"""The compiled work on one chunk of new sites: their distributions, and draws."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.composite import Affine, Mixture, add_noise, shifted, with_moments
from .._distributions.continuous import Normal
from .._distributions.observed import Signal
from .._distributions.outcomes import Categorical, Empirical
from .._distributions.warped import Transform, Warped
from .._geometry.graph import Graph
from .._parts.conditionals import AbstractConditional, is_bounded
from .._parts.likelihoods import noise_variance, observe
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._process.density import distribution_at, site_distributions
from .._process.kriging import Patch, krige, neighbor_values, neighborhoods
from .._runtime.compiling import compiled
from .._runtime.records import replace
from .._runtime.seeds import to_key
from .._runtime.shapes import Array, Scalar, Tensor

_MOST_LEVERAGE = 0.98  # From a few neighbors it is approximate, and could pass one.
_UNSEEN_CHANCE = 1e-12  # Of the other classes at a training site, so that no score is infinite.
SMOOTHING = 0.5  # The least width of a mixture's components, over that of the mixture.


@final
class Chunk(NamedTuple):
    """New sites, with what they need of the training data already gathered.

    Attributes:
        shares: In the response form, the neighbors' shares of the noise variance, then the site's.
        errors: The variance that the same values have besides.
        trend: `Xβ + offset`.
        added: The part of the trend that the target includes; `None` under `Direct`.
        design: That of the target, in the coordinates of the regression's error.
        loadings: Those of the neighbors.
        input_variance: The variance that uncertain covariates add.
        means: Under censoring, the neighbors' `Posterior.mean`.
        denoise: Whether the nugget's share is taken from the variance, after the conditional has
            seen the site as it saw those that it was fitted to.
        mask: Which slots hold a neighbor, if not all do.
        fade: In a seamless map, the noise that fades each neighbor out.
        own: For a row that is left out: its residual, and what its variance has beside the
            kriging variance.
        labels: For such a row, `LeftOut.labels`.
        neighbor_covariates: If the conditional reads them or `neighbor_trends`, which are by draw.
    """

    locations: Float[Tensor, "sites axes"]
    offsets: Tensor
    covariates: Float[Tensor, "sites terms"]
    values: Tensor
    shares: Tensor
    errors: Tensor
    trend: Float[Tensor, "sites draws"]
    added: Tensor = None
    trials: Tensor = None
    design: Tensor = None
    loadings: Tensor = None
    input_variance: Tensor = None
    means: Tensor = None
    denoise: bool = False
    mask: Tensor = None
    fade: Tensor = None
    own: Tensor = None
    labels: Tensor = None
    neighbor_covariates: Tensor = None
    neighbor_trends: Tensor = None


@final
class Ensemble(NamedTuple):
    """The part of some posterior draws that all sites share. A dense basis needs the field."""

    model: Model
    varying: Model | None
    shared: Float[Tensor, "draws rank"]
    basis: tuple[Graph, Tensor, Tensor, Tensor] | None
    factors: Tensor = None

    def model_at(self, draw: Array) -> Model:
        if self.varying is None:
            return self.model
        return eqx.combine(jax.tree.map(lambda x: x[draw], self.varying), self.model)

    def sites_at(self, draw: Array, chunk: Chunk) -> Neighborhood:
        model = self.model_at(draw)
        mask = jnp.ones(chunk.offsets.shape[:2], bool) if chunk.mask is None else chunk.mask
        nuggets = _nuggets(model, chunk.shares, chunk.errors)
        noise = (
            noise_variance(model.likelihood)
            if nuggets is not None and model.likelihood.is_additive
            else 0.0
        )
        if chunk.fade is not None:
            nuggets = jnp.pad(chunk.fade, ((0, 0), (0, 1))) + (0.0 if nuggets is None else nuggets)
        patch = Patch(chunk.locations, chunk.offsets, mask, nuggets, chunk.covariates, None, noise)
        return krige(model, patch._replace(neighbor_covariates=chunk.neighbor_covariates))

    def conditional_at(self, draw: Array) -> AbstractConditional:
        model = self.model_at(draw)
        if self.basis is None:
            return model.conditional
        graph, field, *noise = self.basis
        sites = neighborhoods(model, graph, _nuggets(model, *noise))
        return model.conditional.bind_sites(
            sites, neighbor_values(_at(field, draw), graph.neighbors)
        )


@final
class Finish(NamedTuple):
    """What follows the signal's distribution.

    Attributes:
        observe: Whether the likelihood is applied.
        smooth: Whether a mixture is smoothed and its tails tamed, as quadrature needs.
        excess: As in `Posterior`.
    """

    observe: bool
    smooth: bool
    transform: Transform | None
    excess: Float[Tensor, ""] | None = None


@compiled
def conditioned(ensemble: Ensemble, chunk: Chunk, finish: Finish) -> tuple:
    """At sites off the graph: a mixture, over the draws, of each one's conditional."""
    estimate = ensemble._replace(varying=None)
    zero = jnp.asarray(0)
    common = estimate.sites_at(zero, chunk)
    values = jnp.moveaxis(chunk.values, -1, 0)
    added = chunk.added
    if chunk.means is not None:  # Kriging those replaces the linear part of the mean.
        weights = estimate.sites_at(zero, chunk._replace(shares=None, errors=None)).weights
        added += (weights * chunk.means - common.weights * values.mean(0)).sum(1, keepdims=True)

    def component(draw: Array) -> AbstractDistribution:
        sites = common if ensemble.varying is None else ensemble.sites_at(draw, chunk)
        sites = replace(sites, trend=_at(chunk.trend, draw))
        if chunk.neighbor_trends is not None:
            sites = replace(sites, neighbor_trends=sites.mask * _at(chunk.neighbor_trends, draw))
        given = values[draw if len(values) > 1 else 0]
        if added is None:
            return site_distributions(
                ensemble.conditional_at(draw), sites, given, ensemble.shared[draw]
            )
        shift = _at(added, draw)
        extra = chunk.input_variance
        if ensemble.factors is not None:
            factor = ensemble.factors[draw if len(ensemble.factors) > 1 else 0]
            variance, correction = _coefficient_error(chunk, sites, given, factor)
            extra = variance + (0.0 if extra is None else extra)
            shift += correction
        conditional = ensemble.conditional_at(draw)
        if extra is not None and is_bounded(conditional):  # Stretching would break the bounds.
            sites = replace(sites, kriging_variance=sites.kriging_variance + extra)
            extra = None
        distributions = site_distributions(conditional, sites, given, ensemble.shared[draw])
        if chunk.denoise:
            noise = noise_variance(ensemble.model_at(draw).likelihood)
            share = jnp.minimum(noise / sites.kriging_variance, 1 - 1e-12)
            variances = eqx.filter_vmap(lambda distribution: distribution.variance())(distributions)
            extra = (0.0 if extra is None else extra) - share * variances
        return eqx.filter_vmap(_move)(distributions, shift, extra)

    return _mix(ensemble, component, chunk.trials, finish)


@compiled
def smoothed(
    ensemble: Ensemble, centers: Array, width: Array, trials: Array, finish: Finish
) -> tuple:
    """At sites of the graph: narrow normals around the draws."""
    return _mix(ensemble, lambda draw: Normal(centers[:, draw], width), trials, finish)


@compiled
def seen(values: Array, weights: Array, num_classes: int) -> tuple:
    """At training sites that a map passes through: the values that were seen there."""

    def one(values: Array, weights: Array) -> tuple:
        found: AbstractDistribution = Empirical(values, weights)
        if num_classes:
            shares = weights @ (values[:, None] == jnp.arange(num_classes))
            found = Categorical(jnp.log(shares + _UNSEEN_CHANCE))
        return found, found.mean(), jnp.sqrt(found.variance())

    return eqx.filter_vmap(one)(values, weights)


@compiled
def rescaled(found: tuple, center: Array, spread: Array) -> tuple:
    """Distributions with their moments, back in the units of the response."""
    distribution, mean, std = found
    return Affine(distribution, center, spread), center + spread * mean, spread * std


@compiled
def draw_sites(
    ensemble: Ensemble, chunk: Chunk, seed: Array, models: int
) -> Float[Array, "sites draws"]:
    """One value for each column of `chunk.values`. Runs of columns share one of `models`."""

    def runs(array: Array) -> Array:
        return jnp.moveaxis(
            array.reshape(*array.shape[:-1], models, array.shape[-1] // models), -2, 0
        )

    def run(inputs: tuple) -> Array:
        number, values, trend, others, shared, key = inputs
        conditional = ensemble.conditional_at(number)

        def one(
            site: Neighborhood,
            values: Array,
            trend: Array,
            others: Array,
            shared: Array,
            key: Array,
        ) -> Array:
            site = replace(site, trend=trend, neighbor_trends=site.mask * others)
            return distribution_at(conditional, site, values, shared).sample(key)

        columns = jax.vmap(one, (None, 1, 0, 1, 1, 0))
        sites = ensemble.sites_at(number, chunk)
        keys = jr.split(key, trend.shape)
        return jax.vmap(columns, (0, 0, 0, 0, None, 0))(sites, values, trend, others, shared, keys)

    others = (
        jnp.zeros(chunk.values.shape) if chunk.neighbor_trends is None else chunk.neighbor_trends
    )
    inputs = runs(chunk.values), runs(chunk.trend), runs(others), runs(ensemble.shared.T)
    drawn = jax.lax.map(run, (jnp.arange(models), *inputs, jr.split(to_key(seed), models)))
    return jnp.moveaxis(drawn, 0, 1).reshape(chunk.trend.shape)


@compiled
def draw_responses(
    ensemble: Ensemble, signal: Array, trials: Array, seed: Array
) -> Float[Array, "rows draws"]:
    def column(draw: Array, signal: Array, keys: Array) -> Array:
        likelihood = ensemble.model_at(draw).likelihood
        return jax.vmap(lambda s, n, key: likelihood(s, n).sample(key))(signal, trials, keys)

    keys = jr.split(to_key(seed), signal.shape)
    draws = jnp.arange(signal.shape[1])
    return jax.vmap(column, (0, 1, 1), 1)(draws, signal, keys).astype(signal.dtype)


@compiled
def unwarp(transform: Transform, z: Float[Array, "rows draws"]) -> Float[Array, "rows draws"]:
    return jax.vmap(jax.vmap(lambda value: transform.inverse(value)))(z)


@compiled
def evaluate(
    query: Callable,
    distributions: AbstractDistribution,
    arguments: Float[Array, "sites queries *rest"],
) -> Float[Array, "sites queries"]:
    def column(argument: Array) -> Array:
        return eqx.filter_vmap(query)(distributions, argument)

    return jax.lax.map(column, jnp.moveaxis(arguments, 1, 0)).T


def _coefficient_error(
    chunk: Chunk, sites: Neighborhood, values: Array, factor: Array
) -> tuple[Array, Array | float]:
    """The variance that universal kriging adds; and for a left-out row, a shift of the mean."""
    kriged = (sites.weights[..., None] * chunk.loadings).sum(1)
    left = chunk.design - jnp.pad(kriged, ((0, 0), (0, chunk.design.shape[1] - kriged.shape[1])))
    variance = ((left @ factor) ** 2).sum(1)
    if chunk.own is None:
        return variance, 0.0
    # The coefficients have seen the row. Without it, its residual grows by 1 / (1 − leverage).
    value, noise = chunk.own.T
    total = sites.kriging_variance + noise
    residual = value - (sites.weights * values).sum(1)
    added = shift = jnp.zeros(len(total))
    if chunk.labels is not None:
        by_column = jax.vmap(_labels_without_row, (None, None, None, 0))
        found = jax.vmap(by_column)(sites, values, residual / total, chunk.labels)
        added, shift = (each.sum(1) for each in found)
    leverage = jnp.minimum(variance / (total + added), _MOST_LEVERAGE)
    odds = leverage / (1 - leverage)
    return added + (total + added) * odds, shift - odds * (residual - shift)


def _labels_without_row(
    site: Neighborhood, values: Array, score: Scalar, labels: Float[Array, "3 size"]
) -> tuple[Scalar, Scalar]:
    """The variance and the shift of a row's prediction, as its patch's effects are solved again.

    The field ties the effects of nearby rows together, so they are solved as one. `score` is the
    row's own pull on its signal.
    """
    codes, outside, slopes = labels
    same = codes[:, None] == codes
    is_first = same.any(1) & (same.argmax(1) == jnp.arange(len(codes)))
    indicators = 1.0 * (same & is_first)
    contrast = jnp.append(-site.weights, 1.0) @ indicators
    whitened = site.whitener @ indicators[:-1]
    precision = whitened.T @ whitened + jnp.diag(jnp.where(is_first, outside, 1.0))
    # At the estimates all pulls balanced, so without the row there remains minus its own. But where
    # a label has no other rows, that would magnify small errors, and the sum is taken afresh.
    afresh = whitened.T @ (site.whitener @ values) + slopes
    pull = jnp.where(is_first & ~jnp.isnan(slopes), afresh, -score * contrast)
    diagonal = jnp.diagonal(precision)
    solved, _ = cg(lambda x: precision @ x, contrast, M=lambda x: x / diagonal, maxiter=len(codes))
    return contrast @ solved, pull @ solved


def _at(array: Array, draw: Array) -> Array:
    return array[..., draw if array.shape[-1] > 1 else 0]


def _nuggets(model: Model, shares: Tensor, errors: Tensor) -> Tensor:
    if shares is None:
        return errors
    return shares * noise_variance(model.likelihood) + (0.0 if errors is None else errors)


def _move(
    distribution: AbstractDistribution, shift: Array, extra: Array | None
) -> AbstractDistribution:
    if extra is None:
        return shifted(distribution, shift)
    return with_moments(distribution, distribution.mean() + shift, distribution.variance() + extra)


def _mix(ensemble: Ensemble, component: Callable, trials: Array, finish: Finish) -> tuple:
    """The sites' predictive distributions, means and standard deviations."""
    likelihood = ensemble.model.likelihood
    count = len(ensemble.shared)

    def with_noise(distribution: AbstractDistribution, draw: Array) -> AbstractDistribution:
        if not (finish.observe and likelihood.is_additive):
            return distribution
        return add_noise(distribution, noise_variance(ensemble.model_at(draw).likelihood))

    def complete(distribution: AbstractDistribution, trials: Array) -> tuple:
        if count == 1:
            distribution = with_noise(distribution, jnp.asarray(0))
        else:
            distribution = eqx.filter_vmap(with_noise)(
                _smooth(distribution) if finish.smooth else distribution, jnp.arange(count)
            )
            distribution = Mixture(jnp.full(count, -jnp.log(count)), distribution)
        if finish.excess is not None:
            distribution = shifted(distribution, -finish.excess * distribution.variance())
        if finish.observe and not likelihood.is_additive:
            distribution = observe(likelihood, Signal.tabulate(distribution, finish.smooth), trials)
        if finish.transform is None:
            return distribution, distribution.mean(), jnp.sqrt(distribution.variance())
        # Under a link the mean's own distribution is tamed as the response's is, so they agree.
        is_linked = ensemble.model.warp is None
        warped = Warped(distribution, finish.transform, tamed=is_linked)
        mean, variance = warped.moments()
        return warped, mean, jnp.sqrt(variance)

    if count == 1:
        return eqx.filter_vmap(complete)(component(jnp.asarray(0)), trials)
    return eqx.filter_vmap(complete, in_axes=(eqx.if_array(1), 0))(_each(component, count), trials)


def _each(component: Callable[[Array], AbstractDistribution], count: int) -> AbstractDistribution:
    """Stacked over the draws. A loop returns only arrays, but a flow holds functions too."""
    others = []

    def arrays_of(draw: Array) -> AbstractDistribution:
        arrays, rest = eqx.partition(component(draw), eqx.is_array)
        others.append(rest)
        return arrays

    return eqx.combine(jax.lax.map(arrays_of, jnp.arange(count)), others[0])


def _smooth(components: AbstractDistribution) -> AbstractDistribution:
    """Widen them and draw them together, which keeps their mixture's mean and variance."""
    means, variances = eqx.filter_vmap(lambda each: (each.mean(), each.variance()))(components)
    moved = jnp.maximum(SMOOTHING**2 * (means.var() + variances.mean()) - variances.mean(), 0.0)
    shrink = jnp.sqrt(1 - moved / jnp.maximum(means.var(), 1e-300))
    centers = means.mean() + shrink * (means - means.mean())
    return eqx.filter_vmap(with_moments)(components, centers, variances + moved)
