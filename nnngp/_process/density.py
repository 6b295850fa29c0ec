"""The density of the field, with the shared variables `u` given or integrated out."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._geometry.graph import Graph
from .._parts.conditionals import AbstractConditional, AbstractLocationScale
from .._parts.means import LinearMean
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._runtime.errors import check_memory
from .._runtime.shapes import Array
from ..distributions import AbstractDistribution
from .kriging import neighborhoods

Values = Float[Array, "sites neighbors"]


@final
class SharedLaw(NamedTuple):
    """`u | w`, a normal law with precision `factor factorᵀ`."""

    mean: Float[Array, " rank"]
    factor: Float[Array, "rank rank"]

    def transform(self, noise: Float[Array, " rank"]) -> Float[Array, " rank"]:
        return self.mean + solve_triangular(self.factor.T, noise)


def site_laws(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    shared: Float[Array, " rank"],
) -> AbstractDistribution:
    """One distribution for each site, stacked. The conditional must be bound."""
    return eqx.filter_vmap(lambda site, given: conditional(site, given, shared))(sites, values)


def site_log_probs(laws: AbstractDistribution, x: Float[Array, " sites"]) -> Float[Array, " sites"]:
    return eqx.filter_vmap(lambda law, value: law.log_prob(value))(laws, x)


def collapse(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    field: Float[Array, " sites"],
    weight: Float[Array, " sites"],
) -> tuple[Float[Array, ""], SharedLaw]:
    """The log density with `u` integrated out, and `u | w`, for a bound Gaussian conditional.

    With `A = I + Φᵀ D⁻¹ Φ` and `b = Φᵀ D⁻¹ (w − h)`, the density at `u = 0` gains
    `(bᵀ A⁻¹ b − log|A|) / 2`. Nothing is divided by τ, so τ = 0 is exactly NNGP.
    """
    features = jax.vmap(conditional.shared_features)(sites, values)
    rank = features.shape[1]
    laws = site_laws(conditional, sites, values, jnp.zeros(rank))
    means, variances = eqx.filter_vmap(lambda law: (law.mean(), law.variance()))(laws)
    scaled = features * (weight / variances)[:, None]
    factor = jnp.linalg.cholesky(jnp.eye(rank) + scaled.T @ features)
    half = solve_triangular(factor, (field - means) @ scaled, lower=True)
    gain = half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()
    law = SharedLaw(solve_triangular(factor.T, half), factor)
    return weight @ site_log_probs(laws, field) + gain, law


def shared_rank(model: Model, graph: Graph) -> int:
    """The length of `u`."""

    def features(model: Model, graph: Graph) -> Array:
        sites = neighborhoods(model, graph)
        bound = model.conditional.bind_sites(sites, sites.distances)
        return jax.vmap(bound.shared_features)(sites, sites.distances)

    conditional = model.conditional
    if isinstance(conditional, AbstractLocationScale) and isinstance(conditional.mean, LinearMean):
        return 0  # The usual case is spared a trace of kriging.
    return eqx.filter_eval_shape(features, model, graph).shape[1]


def check_size(model: Model, num_sites: int) -> None:
    if model.conditional.is_dense:
        request = f"The exact GP residual on {num_sites:,} sites"
        check_memory(request, 30.0 * num_sites**2, "Use `nnngp.FIC(50)`, whose cost is linear.")
