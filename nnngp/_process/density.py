"""The density of the field, with the inducing variables `u` given or integrated out."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._distributions.foreign import as_distribution
from .._geometry.graph import Graph
from .._parts.conditionals import AbstractConditional, has_kriging_mean
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._runtime.errors import check_memory
from .._runtime.records import replace
from .._runtime.shapes import Array
from ..distributions import AbstractDistribution
from .kriging import neighborhoods

Values = Float[Array, "sites neighbors"]


@final
class InducingPosterior(NamedTuple):
    """`u | w`, a normal distribution with precision `factor factorᵀ`."""

    mean: Float[Array, " rank"]
    factor: Float[Array, "rank rank"]

    def transform(self, noise: Float[Array, " rank"]) -> Float[Array, " rank"]:
        return self.mean + solve_triangular(self.factor.T, noise)


def site_distributions(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    shared: Float[Array, " rank"],
) -> AbstractDistribution:
    """One distribution for each site, stacked. The conditional must be bound."""

    def one(site: Neighborhood, given: Array) -> AbstractDistribution:
        return as_distribution(conditional(site, given, shared))

    return eqx.filter_vmap(one)(sites, values)


def site_log_probs(
    distributions: AbstractDistribution, x: Float[Array, " sites"]
) -> Float[Array, " sites"]:
    return eqx.filter_vmap(lambda each, value: each.log_prob(value))(distributions, x)


def marginalize(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    field: Float[Array, " sites"],
    weight: Float[Array, " sites"],
) -> tuple[Float[Array, ""], InducingPosterior]:
    """The log density with `u` integrated out, and `u | w`, for a bound Gaussian conditional.

    With `A = I + Φᵀ D⁻¹ Φ` and `b = Φᵀ D⁻¹ (w − h)`, the density at `u = 0` gains
    `(bᵀ A⁻¹ b − log|A|) / 2`. Nothing is divided by τ, so τ = 0 is exactly NNGP.
    """
    features = jax.vmap(conditional.shared_features)(sites, values)
    rank = features.shape[1]
    distributions = site_distributions(conditional, sites, values, jnp.zeros(rank))
    means, variances = eqx.filter_vmap(lambda each: (each.mean(), each.variance()))(distributions)
    scaled = features * (weight / variances)[:, None]
    factor = jnp.linalg.cholesky(jnp.eye(rank) + scaled.T @ features)
    half = solve_triangular(factor, (field - means) @ scaled, lower=True)
    gain = half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()
    distribution = InducingPosterior(solve_triangular(factor.T, half), factor)
    return weight @ site_log_probs(distributions, field) + gain, distribution


def num_inducing(model: Model, graph: Graph) -> int:
    """The length of `u`."""

    def features(model: Model, graph: Graph) -> Array:
        sites = neighborhoods(model, graph)
        bound = model.conditional.bind_sites(sites, sites.distances)
        return jax.vmap(bound.shared_features)(sites, sites.distances)

    if has_kriging_mean(model.conditional):
        return 0  # The usual case is spared a trace of kriging.
    return eqx.filter_eval_shape(features, model, graph).shape[1]


def example_distribution(model: Model, graph: Graph) -> AbstractDistribution:
    """The kind of distribution that the conditional returns, with shapes in place of its arrays."""

    def at_sites(model: Model, graph: Graph, inducing: Array) -> AbstractDistribution:
        sites = neighborhoods(model, graph)
        bound = model.conditional.bind_sites(sites, sites.distances)
        return site_distributions(bound, sites, sites.distances, inducing)

    few = replace(graph, num_reference=min(graph.num_reference, 4)).reference()
    return eqx.filter_eval_shape(at_sites, model, few, jnp.zeros(num_inducing(model, few)))


DISCRETE_CONDITIONAL = (
    "`conditional` returns a discrete distribution, but it describes the field, to which a trend "
    "and noise are added, so its values cannot stay whole. Give the counts to `likelihood=`, as "
    "in `nnngp.Poisson()`, and return a continuous distribution here."
)


def check_size(model: Model, num_sites: int) -> None:
    if model.conditional.is_dense:
        request = f"The exact GP residual on {num_sites:,} sites"
        check_memory(request, 30.0 * num_sites**2, "Use `nnngp.FIC(50)`, whose cost is linear.")
