"""The density of the field, with the inducing variables `u` given or integrated out."""

from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, PRNGKeyArray

from .._distributions.foreign import as_distribution, lacks_density
from .._geometry.graph import Graph
from .._parts.conditionals import AbstractConditional
from .._parts.likelihoods import classes_of
from .._parts.model import Model
from .._parts.modules import call
from .._parts.neighborhood import Neighborhood, with_trends
from .._runtime.compiling import compiled
from .._runtime.errors import check_memory
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Stacked
from ..distributions import AbstractDistribution
from .kriging import neighbor_values, neighborhoods

Values = Float[Array, "sites neighbors"]
_EXAMPLE_SITES = 4
_DIGITS = 4  # A mean may come from quadrature.


@final
class InducingPosterior(NamedTuple):
    """`u | w`, a normal distribution with precision `factor factorᵀ`."""

    mean: Float[Array, " rank"]
    factor: Float[Array, "rank rank"]

    def transform(self, noise: Float[Array, " rank"]) -> Float[Array, " rank"]:
        return self.mean + solve_triangular(self.factor.T, noise)


def distribution_at(
    conditional: AbstractConditional,
    site: Neighborhood,
    values: Float[Array, " neighbors"],
    shared: Float[Array, " rank"],
    key: PRNGKeyArray | None = None,
) -> AbstractDistribution:
    """Every call of a conditional goes through here. It has a `key` only while it is trained."""
    given = values
    if site.num_classes:
        given = 1.0 * (site.mask[:, None] & (values[:, None] == jnp.arange(site.num_classes)))
    return as_distribution(call(conditional, site, given, shared, key=key))


def site_distributions(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    shared: Float[Array, " rank"],
    key: PRNGKeyArray | None = None,
) -> AbstractDistribution:
    """One distribution for each site, stacked. The conditional must be bound."""

    def one(site: Neighborhood, given: Array, key: PRNGKeyArray | None) -> AbstractDistribution:
        return distribution_at(conditional, site, given, shared, key)

    return eqx.filter_vmap(one)(sites, values, None if key is None else jr.split(key, len(values)))


def site_log_probs(
    distributions: AbstractDistribution, x: Float[Array, " sites"]
) -> Float[Array, " sites"]:
    return eqx.filter_vmap(lambda each, value: each.log_prob(value))(distributions, x)


def setting(
    model: Model,
    graph: Graph,
    trend: Array,
    field: Array,
    shared: Array | None,
    nuggets: Array | None = None,
) -> tuple:
    """The bound conditional, every neighborhood, their values, and `u` if it is known."""
    if nuggets is None and not model.latent:
        nuggets = jnp.full(graph.size, model.likelihood.additive_variance())
    trends = jnp.column_stack([trend[graph.neighbors], trend])
    sites = with_trends(neighborhoods(model, graph, nuggets), trends)
    values = neighbor_values(field, graph.neighbors)
    rank = num_inducing(model, graph)
    if rank == 0 and shared is None:
        shared = jnp.zeros(0)
    if not (model.conditional.is_conjugate if shared is None else shared.shape == (rank,)):
        raise ValueError(
            f"`shared` must hold the mean's {rank} shared variables, which integrate out only "
            f"under a Gaussian conditional. Pass an array of shape ({rank},)."
        )
    return model.conditional.bind_sites(sites, values), sites, values, shared


def marginalize(
    conditional: AbstractConditional,
    sites: Neighborhood,
    values: Values,
    field: Float[Array, " sites"],
    weight: Float[AnyArray, " sites"],
    key: PRNGKeyArray | None = None,
) -> tuple[Float[Array, ""], InducingPosterior]:
    """The log density with `u` integrated out, and `u | w`, for a bound Gaussian conditional.

    With `A = I + Φᵀ D⁻¹ Φ` and `b = Φᵀ D⁻¹ (w − h)`, the density at `u = 0` gains
    `(bᵀ A⁻¹ b − log|A|) / 2`. Nothing is divided by τ, so τ = 0 is exactly NNGP.
    """
    features = jax.vmap(conditional.shared_features)(sites, values)
    rank = features.shape[1]
    distributions = site_distributions(conditional, sites, values, jnp.zeros(rank), key)
    means, variances = eqx.filter_vmap(lambda each: (each.mean(), each.variance()))(distributions)
    scaled = features * (weight / variances)[:, None]
    factor = jnp.linalg.cholesky(jnp.eye(rank) + scaled.T @ features)
    half = solve_triangular(factor, (field - means) @ scaled, lower=True)
    gain = half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()
    distribution = InducingPosterior(solve_triangular(factor.T, half), factor)
    return weight @ site_log_probs(distributions, field) + gain, distribution


def num_inducing(model: Model, graph: Graph) -> int:
    """The length of `u`."""
    if model.conditional.has_kriging_mean:
        return 0  # The usual case is spared a trace.
    return _shared_features.shapes(model.conditional, _example_sites(model, graph)).shape[1]


def drift_from_kriging(model: Model, graph: Graph) -> float | None:
    """The most that the conditional's mean differs from kriging's, in units of the field.

    It is `None` if the difference depends on the neighbors' values. A conditional of one's own
    seldom declares `corrects_kriging`, so it is tried on two sets of them.
    """
    if model.conditional.corrects_kriging:
        return 0.0
    if num_inducing(model, graph) or lacks_density(example_distribution(model, graph)):
        return None
    few = graph.first(2 * model.num_neighbors)
    values = np.random.default_rng(0).normal(size=(2, *few.neighbors.shape)) * (few.neighbors >= 0)
    first, second = np.asarray(_beyond_kriging(model, few, values)).round(_DIGITS)
    return float(abs(first).max()) if np.allclose(first, second, atol=10**-_DIGITS) else None


@compiled
def _beyond_kriging(
    model: Model, graph: Graph, values: Float[Array, "sets sites neighbors"]
) -> Float[Array, "sets sites"]:
    """The conditional's mean less kriging's. Both, and the values, are in units of the field."""
    sites = neighborhoods(model, graph)
    sites = replace(sites, neighbor_covariates=graph.covariates[graph.neighbors])
    scale = jnp.sqrt(sites.marginal_variance)

    def of(given: Values) -> Array:
        found = site_distributions(model.conditional, sites, scale[:, None] * given, jnp.zeros(0))
        means = eqx.filter_vmap(lambda each: each.mean())(found)
        return means / scale - (sites.weights * given).sum(1)

    return jax.vmap(of)(values)


def example_distribution(model: Model, graph: Graph, **fields: None) -> AbstractDistribution:
    """The kind of distribution that the conditional returns, with shapes in place of its arrays.

    Args:
        fields: Those of the neighborhood to leave empty.
    """
    few = graph.first(_EXAMPLE_SITES)
    sites = replace(_example_sites(model, few), **fields)
    return _distributions.shapes(model.conditional, sites, np.zeros(num_inducing(model, few)))


def _example_sites(model: Model, graph: Graph) -> Neighborhood:
    """Of the shapes that `krige` would give, which is slow to trace."""
    size, count = graph.neighbors.shape
    axes, terms = graph.sites.num_axes, graph.covariates.shape[1]

    def zeros(*shape: int, dtype: type = float) -> Array:
        return cast(Array, np.broadcast_to(dtype(0), (size, *shape)))

    each = "distances correlations weights reliability neighbor_trends"
    return Neighborhood(
        **dict.fromkeys(each.split(), zeros(count)),
        **dict.fromkeys(("marginal_variance", "kriging_variance", "trend"), zeros()),
        location=zeros(axes),
        offsets=zeros(count, axes),
        mask=zeros(count, dtype=bool),
        whitener=zeros(count, count),
        covariates=zeros(terms),
        neighbor_covariates=zeros(count, terms),
        num_classes=len(classes_of(model.likelihood)),
    )


@compiled
def _shared_features(conditional: AbstractConditional, sites: Neighborhood) -> Array:
    bound = conditional.bind_sites(sites, sites.distances)
    return jax.vmap(bound.shared_features)(sites, sites.distances)


@compiled
def _distributions(
    conditional: AbstractConditional, sites: Neighborhood, inducing: Array
) -> AbstractDistribution:
    bound = conditional.bind_sites(sites, sites.distances)
    found = site_distributions(bound, sites, sites.distances, inducing)
    if shape := _stray_shape(found, sites.trend):
        raise ValueError(
            f"`conditional`: {type(bound).__name__} returns a distribution of shape {shape} "
            "for one site. Give it parameters of shape ()."
        )
    return found


def _stray_shape(stacked: AbstractDistribution, x: Float[Array, " sites"]) -> tuple[int, ...]:
    """What one site's distribution has in place of the shape `()`."""
    declared = getattr(type(stacked), "__annotations__", {})
    for name in (name for name, kind in declared.items() if kind is Stacked):
        if shape := jnp.shape(getattr(stacked, name))[1:]:
            return shape
    return () if lacks_density(stacked) else site_log_probs(stacked, x).shape[1:]


def reads_neighbors_rows(model: Model, graph: Graph) -> bool:
    """Whether the conditional reads its neighbors' covariates or trends, which a fit must keep."""
    if model.likelihood.is_direct:
        return True
    try:
        example_distribution(model, graph, neighbor_covariates=None, neighbor_trends=None)
    except (AttributeError, TypeError, ValueError):
        return True
    return False


def check_kind(model: Model, distribution: AbstractDistribution) -> None:
    """Whether the likelihood suits what the conditional returns."""
    if not model.likelihood.is_direct and (distribution.discrete or distribution.is_circular):
        raise ValueError(
            "`conditional` returns a discrete or circular distribution, but a trend and noise are "
            "added to the field, so its values cannot stay so. Pass `likelihood=nnngp.Direct()`."
        )
    if model.likelihood.is_direct and lacks_density(distribution):
        raise ValueError(
            "`likelihood` is Direct(), which is fitted by the conditional's density, but that can "
            "only be sampled. Give it a `log_prob`, or leave the likelihood out and use `SBI`."
        )


def check_size(model: Model, num_sites: int) -> None:
    if model.conditional.is_dense:
        request = f"The exact GP residual on {num_sites:,} sites"
        check_memory(request, 30.0 * num_sites**2, "Use `nnngp.FIC(50)`, whose cost is linear.")
