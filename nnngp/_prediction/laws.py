"""The compiled work on one chunk of new sites: their laws, and draws from their conditionals."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float

from .._geometry.graph import Graph
from .._laws.base import AbstractDistribution
from .._laws.composite import Mixture, add_noise, shifted, with_moments
from .._laws.continuous import Normal
from .._laws.observed import Signal
from .._laws.warped import Transform, Warped
from .._parts.conditionals import AbstractConditional
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._parts.parameters import replace
from .._process.density import site_laws
from .._process.kriging import Patch, krige, neighbor_values, neighborhoods
from .._runtime.compiling import compiled
from .._runtime.seeds import to_key
from .._runtime.shapes import Array

SMOOTHING = 0.5  # The least width of a mixture's components, over that of the mixture.


@final
class Chunk(NamedTuple):
    """New sites, with what they need of the training data already gathered.

    Attributes:
        shares: In the response form, the neighbors' shares of the noise variance, then the site's.
        errors: The variance that the same values have besides.
        trend: `Xβ + offset`.
        added: The part of the trend that the target includes.
        design: That of the target, in the coordinates of the regression's error.
        loadings: Those of the neighbors.
        blur: The variance that uncertain covariates add.
        means: Under censoring, the neighbors' `Posterior.mean`.
        denoise: Whether the nugget's share is taken from the variance, after the conditional has
            seen the site as it saw those that it was fitted to.
    """

    locations: Float[Any, "sites axes"]
    offsets: Float[Any, "sites neighbors axes"]
    covariates: Float[Any, "sites terms"]
    values: Float[Any, "sites neighbors columns"]
    shares: Any
    errors: Any
    trend: Float[Any, "sites draws"]
    added: Any = None
    trials: Any = None
    design: Any = None
    loadings: Any = None
    blur: Any = None
    means: Any = None
    denoise: bool = False


@final
class Ensemble(NamedTuple):
    """The part of some posterior draws that all sites share. A dense basis needs the field."""

    model: Model
    varying: Model | None
    shared: Float[Any, "draws rank"]
    basis: tuple[Graph, Any, Any, Any] | None
    roots: Any = None

    def model_at(self, draw: Array) -> Model:
        if self.varying is None:
            return self.model
        return eqx.combine(jax.tree.map(lambda x: x[draw], self.varying), self.model)

    def sites_at(self, draw: Array, chunk: Chunk) -> Neighborhood:
        model, mask = self.model_at(draw), jnp.ones(chunk.offsets.shape[:2], bool)
        nuggets = _nuggets(model, chunk.shares, chunk.errors)
        return krige(model, Patch(chunk.locations, chunk.offsets, mask, nuggets, chunk.covariates))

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
    """What follows the signal's law.

    Attributes:
        observe: Whether the likelihood is applied.
        smooth: Whether a mixture is smoothed and its tails tamed, as quadrature needs.
    """

    observe: bool
    smooth: bool
    transform: Transform | None


@compiled
def conditioned(ensemble: Ensemble, chunk: Chunk, finish: Finish) -> tuple:
    """At sites off the graph: a mixture, over the draws, of each one's conditional."""
    estimate, zero = ensemble._replace(varying=None), jnp.asarray(0)
    common, values, added = (
        estimate.sites_at(zero, chunk),
        jnp.moveaxis(chunk.values, -1, 0),
        chunk.added,
    )
    if chunk.means is not None:  # Kriging those replaces the linear part of the mean.
        weights = estimate.sites_at(zero, chunk._replace(shares=None)).weights
        added += (weights * chunk.means - common.weights * values.mean(0)).sum(1, keepdims=True)

    def component(draw: Array) -> AbstractDistribution:
        sites = common if ensemble.varying is None else ensemble.sites_at(draw, chunk)
        sites, extra = replace(sites, trend=_at(chunk.trend, draw)), chunk.blur
        if ensemble.roots is not None:  # The variance of universal kriging.
            left = chunk.design - (sites.weights[..., None] * chunk.loadings).sum(1)
            root = ensemble.roots[draw if len(ensemble.roots) > 1 else 0]
            extra = ((left @ root) ** 2).sum(1) + (0.0 if extra is None else extra)
        conditional = ensemble.conditional_at(draw)
        if extra is not None and conditional._is_bounded:  # Stretching would break the bounds.
            sites, extra = replace(sites, kriging_variance=sites.kriging_variance + extra), None
        given = values[draw if len(values) > 1 else 0]
        laws = site_laws(conditional, sites, given, ensemble.shared[draw])
        if chunk.denoise:
            noise = ensemble.model_at(draw).likelihood._noise_variance()
            share = jnp.minimum(noise / sites.kriging_variance, 1 - 1e-12)
            variances = eqx.filter_vmap(lambda law: law.variance())(laws)
            extra = (0.0 if extra is None else extra) - share * variances
        return eqx.filter_vmap(_move)(laws, _at(added, draw), extra)

    return _mix(ensemble, component, chunk.trials, finish)


@compiled
def smoothed(
    ensemble: Ensemble, centers: Array, width: Array, trials: Array, finish: Finish
) -> tuple:
    """At sites of the graph: narrow normals around the draws."""
    return _mix(ensemble, lambda draw: Normal(centers[:, draw], width), trials, finish)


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
        number, values, trend, shared, key = inputs
        conditional = ensemble.conditional_at(number)

        def one(
            site: Neighborhood, values: Array, trend: Array, shared: Array, key: Array
        ) -> Array:
            return conditional(replace(site, trend=trend), values, shared).sample(key)

        columns = jax.vmap(one, (None, 1, 0, 1, 0))
        sites, keys = ensemble.sites_at(number, chunk), jr.split(key, trend.shape)
        return jax.vmap(columns, (0, 0, 0, None, 0))(sites, values, trend, shared, keys)

    inputs = runs(chunk.values), runs(chunk.trend), runs(ensemble.shared.T)
    drawn = jax.lax.map(run, (jnp.arange(models), *inputs, jr.split(to_key(seed), models)))
    return jnp.moveaxis(drawn, 0, 1).reshape(chunk.trend.shape)


@compiled
def draw_responses(
    ensemble: Ensemble, signal: Array, trials: Array, seed: Array
) -> Float[Array, "rows draws"]:
    def column(draw: Array, signal: Array, keys: Array) -> Array:
        likelihood = ensemble.model_at(draw).likelihood
        return jax.vmap(lambda s, n, key: likelihood(s, n).sample(key))(signal, trials, keys)

    keys, draws = jr.split(to_key(seed), signal.shape), jnp.arange(signal.shape[1])
    return jax.vmap(column, (0, 1, 1), 1)(draws, signal, keys).astype(signal.dtype)


@compiled
def unwarp(transform: Transform, z: Float[Array, "rows draws"]) -> Float[Array, "rows draws"]:
    return jax.vmap(jax.vmap(lambda value: transform.inverse(value)))(z)


@compiled
def evaluate(
    query: Callable, laws: AbstractDistribution, arguments: Float[Array, "sites queries *rest"]
) -> Float[Array, "sites queries"]:
    def column(argument: Array) -> Array:
        return eqx.filter_vmap(query)(laws, argument)

    return jax.lax.map(column, jnp.moveaxis(arguments, 1, 0)).T


def _at(array: Array, draw: Array) -> Array:
    return array[..., draw if array.shape[-1] > 1 else 0]


def _nuggets(model: Model, shares: Any, errors: Any) -> Any:
    if shares is None:
        return None
    return shares * model.likelihood._noise_variance() + (0.0 if errors is None else errors)


def _move(law: AbstractDistribution, shift: Array, extra: Array | None) -> AbstractDistribution:
    if extra is None:
        return shifted(law, shift)
    return with_moments(law, law.mean() + shift, law.variance() + extra)


def _mix(ensemble: Ensemble, component: Callable, trials: Array, finish: Finish) -> tuple:
    """The sites' predictive laws, means and standard deviations."""
    likelihood, count = ensemble.model.likelihood, len(ensemble.shared)

    def with_noise(law: AbstractDistribution, draw: Array) -> AbstractDistribution:
        if not (finish.observe and likelihood.is_additive):
            return law
        return add_noise(law, ensemble.model_at(draw).likelihood._noise_variance())

    def complete(law: AbstractDistribution, trials: Array) -> tuple:
        if count == 1:
            law = with_noise(law, jnp.asarray(0))
        else:
            law = eqx.filter_vmap(with_noise)(
                _smooth(law) if finish.smooth else law, jnp.arange(count)
            )
            law = Mixture(jnp.full(count, -jnp.log(count)), law)
        if finish.observe and not likelihood.is_additive:
            law = likelihood._observe(Signal.tabulate(law, finish.smooth), trials)
        if finish.transform is None:
            return law, law.mean(), jnp.sqrt(law.variance())
        warped = Warped(law, finish.transform)
        mean, variance = warped.moments()
        return warped, mean, jnp.sqrt(variance)

    if count == 1:
        return eqx.filter_vmap(complete)(component(jnp.asarray(0)), trials)
    return eqx.filter_vmap(complete, in_axes=(1, 0))(
        jax.lax.map(component, jnp.arange(count)), trials
    )


def _smooth(components: AbstractDistribution) -> AbstractDistribution:
    """Widen them and draw them together, which keeps their mixture's mean and variance."""
    means, variances = eqx.filter_vmap(lambda law: (law.mean(), law.variance()))(components)
    moved = jnp.maximum(SMOOTHING**2 * (means.var() + variances.mean()) - variances.mean(), 0.0)
    shrink = jnp.sqrt(1 - moved / jnp.maximum(means.var(), 1e-300))
    centers = means.mean() + shrink * (means - means.mean())
    return eqx.filter_vmap(with_moments)(components, centers, variances + moved)
