"""The compiled work on one chunk of new sites: their laws, and joint draws from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._geometry.graph import Graph
from .._parts.model import Model
from .._process.density import site_laws
from .._process.kriging import krige, neighbor_values, neighborhoods
from .._runtime.compiling import compiled
from .._runtime.seeds import to_key
from ..distributions import AbstractDistribution, Mixture, Normal, Scalar

_SIGNAL_NODES = 96


@final
class Chunk(NamedTuple):
    """New sites, with what they need of the training data already gathered."""

    locations: Float[Any, "sites axes"]
    offsets: Float[Any, "sites neighbors axes"]
    values: Float[Any, "sites neighbors #draws"]
    nuggets: Float[Any, "sites neighbors+1"] | None
    trend: Float[Any, "sites #draws"]
    trials: Float[Any, " sites"]


@final
class Ensemble(NamedTuple):
    """The part of some posterior draws that all sites share. A dense basis needs the field."""

    model: Model
    varying: Model | None
    shared: Float[Any, "draws rank"]
    basis: tuple[Graph, Float[Any, "all #draws"], Any] | None

    def model_at(self, draw: Array) -> Model:
        if self.varying is None:
            return self.model
        return eqx.combine(jax.tree.map(lambda x: x[draw], self.varying), self.model)


@final
class Shifted(AbstractDistribution):
    base: AbstractDistribution
    shift: Scalar

    def log_prob(self, x: Scalar) -> Scalar:
        return self.base.log_prob(x - self.shift)

    def cdf(self, x: Scalar) -> Scalar:
        return self.base.cdf(x - self.shift)

    def quantile(self, level: Scalar) -> Scalar:
        return self.base.quantile(level) + self.shift

    def sample(self, key: PRNGKeyArray) -> Scalar:
        return self.base.sample(key) + self.shift

    def mean(self) -> Scalar:
        return self.base.mean() + self.shift

    def variance(self) -> Scalar:
        return self.base.variance()


@compiled
def conditioned(ensemble: Ensemble, chunk: Chunk, observe: bool) -> tuple:
    """At sites off the graph: a mixture, over the draws, of each one's conditional."""
    laws_at = _conditionals(ensemble, chunk)
    trend = jnp.broadcast_to(chunk.trend, (len(chunk.trend), len(ensemble.shared)))
    return _mix(ensemble, lambda d: (laws_at(d), trend[:, d]), chunk.trials, observe)


@compiled
def smoothed(
    ensemble: Ensemble, centers: Array, width: Array, trials: Array, observe: bool
) -> tuple:
    """At sites of the graph: narrow normals around the draws."""
    zero = jnp.zeros_like(width)
    return _mix(ensemble, lambda d: (Normal(zero, width), centers[:, d]), trials, observe)


@compiled
def joint_draws(
    ensemble: Ensemble,
    chunk: Chunk,
    known: Bool[Array, " sites"],
    noisy: Bool[Array, " sites"],
    names: Int[Array, "sites 2"],
    draws: Int[Array, " samples"],
    seeds: Array,
) -> Float[Array, "sites samples"]:
    """Keys follow `names`, a row's site and the row itself, so rows at one site share its value.

    A `known` site takes the value of its first neighbor. A `noisy` one is then observed.
    """
    laws_at = _conditionals(ensemble, chunk)

    def one(inputs: tuple) -> Array:
        draw, key = inputs
        likelihood = ensemble.model_at(draw).likelihood

        def field(law: AbstractDistribution, name: Array) -> Array:
            return law.sample(jr.fold_in(key[0], name))

        def response(signal: Array, trials: Array, name: Array) -> Array:
            return likelihood(signal, trials).sample(jr.fold_in(key[1], name))

        drawn = eqx.filter_vmap(field)(laws_at(draw), names[:, 0])
        signal = jnp.where(known, _at(chunk.values, draw)[:, 0], drawn) + _at(chunk.trend, draw)
        return jnp.where(noisy, jax.vmap(response)(signal, chunk.trials, names[:, 1]), signal)

    return jax.lax.map(one, (draws, to_key(seeds))).T


@compiled
def evaluate(
    query: Callable, laws: AbstractDistribution, arguments: Float[Array, "sites queries *rest"]
) -> Float[Array, "sites queries"]:
    def column(argument: Array) -> Array:
        return eqx.filter_vmap(query)(laws, argument)

    return jax.lax.map(column, jnp.moveaxis(arguments, 1, 0)).T


def _at(array: Array, draw: Array) -> Array:
    return array[..., draw if array.shape[-1] > 1 else 0]


def _conditionals(ensemble: Ensemble, chunk: Chunk) -> Callable[[Array], AbstractDistribution]:
    """The sites' laws as a function of the draw. Kriging is shared unless the parameters vary."""
    mask = jnp.ones(chunk.offsets.shape[:2], bool)
    geometry = chunk.locations, chunk.offsets, mask, chunk.nuggets
    common = krige(ensemble.model, *geometry) if ensemble.varying is None else None
    values = jnp.moveaxis(chunk.values, -1, 0)

    def laws_at(draw: Array) -> AbstractDistribution:
        model = ensemble.model_at(draw)
        conditional = model.conditional
        if ensemble.basis is not None:
            graph, field, nuggets = ensemble.basis
            sites = neighborhoods(model, graph, jnp.arange(graph.size), nuggets)
            conditional = conditional._bind(
                sites, neighbor_values(_at(field, draw), graph.neighbors)
            )
        sites = krige(model, *geometry) if common is None else common
        given = values[draw if len(values) > 1 else 0]
        return site_laws(conditional, sites, given, ensemble.shared[draw])

    return laws_at


def _mix(ensemble: Ensemble, parts_at: Callable, trials: Array, observe: bool) -> tuple:
    """The sites' predictive laws, means and standard deviations."""
    likelihood, count = ensemble.model.likelihood, len(ensemble.shared)

    def component(draw: Array) -> AbstractDistribution:
        laws, shift = parts_at(draw)
        if observe and likelihood._additive:
            noise = ensemble.model_at(draw).likelihood._noise_variance()
            laws = eqx.filter_vmap(lambda law: law._add_noise(noise))(laws)
        return Shifted(laws, shift)

    def finish(law: AbstractDistribution, trials: Array) -> tuple:
        if count > 1:
            law = Mixture(jnp.full(count, -jnp.log(count)), law)
        if observe and not likelihood._additive:
            signals, log_weights = law._nodes(_SIGNAL_NODES)
            law = Mixture(log_weights, eqx.filter_vmap(lambda s: likelihood(s, trials))(signals))
        return law, law.mean(), jnp.sqrt(law.variance())

    if count == 1:
        return eqx.filter_vmap(finish)(component(jnp.asarray(0)), trials)
    stacked = jax.lax.map(component, jnp.arange(count))
    return eqx.filter_vmap(finish, in_axes=(1, 0))(stacked, trials)
