"""The non-centered form: standard normals to the field, and back."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.continuous import Normal
from .._distributions.foreign import lacks_density
from .._geometry.graph import Graph
from .._parts.model import Model
from .._runtime.compiling import compiled
from .._runtime.shapes import Array, Scalar
from .density import distribution_at, num_inducing, setting, site_distributions
from .kriging import neighbor_values

Vector = Float[Array, " sites"]


@final
class _Shared(NamedTuple):
    """The normal distribution of `u`, given the sites so far."""

    mean: Float[Array, " rank"]
    covariance: Float[Array, "rank rank"]


@compiled
def color(model: Model, graph: Graph, trend: Array, noise: Array, shared: Array | None) -> Vector:
    """Each site in turn is the quantile of its conditional at the level of its normal score."""

    def step(distribution: AbstractDistribution, score: Scalar) -> tuple[Scalar, Scalar]:
        _check(distribution, "color")
        value = distribution.at_score(score).astype(float)
        return value, value

    return _in_turn(model, graph, trend, noise, shared, step)


@compiled
def whiten(model: Model, graph: Graph, trend: Array, field: Array, shared: Array | None) -> Vector:
    def score(distribution: AbstractDistribution, value: Scalar) -> Scalar:
        _check(distribution, "whiten")
        if distribution.discrete:
            raise ValueError(
                "`whiten` needs a continuous conditional, since many scores give each whole "
                "number. Use `log_prob`, or keep the noise that you colored."
            )
        return distribution.score_of(value)

    conditional, sites, values, known = setting(model, graph, trend, field, shared)
    if known is None:
        return _in_turn(model, graph, trend, field, None, lambda d, x: (x, score(d, x)))
    return eqx.filter_vmap(score)(site_distributions(conditional, sites, values, known), field)


def _in_turn(
    model: Model,
    graph: Graph,
    trend: Array,
    given: Vector,
    shared: Array | None,
    step: Callable[[AbstractDistribution, Scalar], tuple[Scalar, Scalar]],
) -> Vector:
    """`step` takes a site's distribution and its given number to its value and its result.

    If `u` is not given, each site sees it as the earlier ones have shown it, by Kalman's filter.
    The product of those distributions is the density with `u` integrated out.
    """
    _, sites, _, shared = setting(model, graph, trend, jnp.zeros(graph.size), shared)
    rank = num_inducing(model, graph)

    def visit(state: tuple[Vector, _Shared | None], inputs: tuple) -> tuple[tuple, Scalar]:
        (field, belief), (index, site, neighbors, number) = state, inputs
        conditional = model.conditional.bind_sites(sites, neighbor_values(field, graph.neighbors))
        values = neighbor_values(field, neighbors)
        if belief is None:
            assert shared is not None
            value, result = step(distribution_at(conditional, site, values, shared), number)
            return (field.at[index].set(value), None), result
        own = distribution_at(conditional, site, values, belief.mean)
        features = conditional.shared_features(site, values)
        cross = belief.covariance @ features
        variance = own.variance() + features @ cross
        value, result = step(Normal(own.mean(), jnp.sqrt(variance)), number)
        belief = _Shared(
            belief.mean + cross * (value - own.mean()) / variance,
            belief.covariance - jnp.outer(cross, cross / variance),
        )
        return (field.at[index].set(value), belief), result

    prior = _Shared(jnp.zeros(rank), jnp.eye(rank)) if shared is None else None
    inputs = jnp.arange(graph.size), sites, graph.neighbors, given
    return jax.lax.scan(visit, (jnp.zeros(graph.size), prior), inputs)[1]


def _check(distribution: AbstractDistribution, name: str) -> None:
    if lacks_density(distribution):
        raise ValueError(
            f"`{name}` needs a quantile function, but this conditional can only be sampled. Give "
            "its distribution `log_prob` and `cdf`, or use `simulate`."
        )
