"""The compiled work at new sites: their conditionals under each posterior draw, and draws."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.composite import shifted, with_moments
from .._parts.conditionals import is_bounded
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._process.density import distribution_at, site_distributions
from .._runtime.compiling import compiled
from .._runtime.records import replace
from .._runtime.seeds import to_key
from .._runtime.shapes import AnyArray, Array
from .ensemble import Chunk, Ensemble, column
from .left_out import OwnRows
from .outputs import AbstractOutput, Predicted, RowTerms
from .surface import OnSurface


@final
class Additions(NamedTuple):
    """What is added to the field's conditional, to make it the signal's.

    Attributes:
        trend: The part of it that the output has.
        variance: That of uncertain covariates.
        design: The output's, in the coordinates of the regression's error.
        loadings: The neighbors', likewise.
        surface: What the posterior's says of the sites.
        own: For rows that are left out.
    """

    trend: Float[AnyArray, "sites #draws"]
    variance: Float[AnyArray, " sites"] | None
    design: Float[AnyArray, "sites free"] | None
    loadings: Float[AnyArray, "sites neighbors loaded"] | None = None
    surface: OnSurface | None = None
    own: OwnRows | None = None


def removes_nugget(ensemble: Ensemble, output: AbstractOutput) -> bool:
    """Whether the conditional sees a site with its noise, as in the fit, and then loses that."""
    model = ensemble.model
    return not (output.has_nugget or model.latent or is_bounded(model.conditional))


@compiled
def conditioned(
    ensemble: Ensemble,
    chunk: Chunk,
    added: Additions | None,
    output: AbstractOutput,
    rows: RowTerms,
) -> Predicted:
    """At sites off the graph: a mixture, over the draws, of each one's conditional."""
    estimate = ensemble._replace(varying=None)
    zero = jnp.asarray(0)
    common = estimate.sites_at(zero, chunk)
    values = jnp.moveaxis(chunk.values, -1, 0)
    lost = None  # The share of the signal's variance that the sites beyond the neighbors take away.
    if added is not None and (surface := added.surface) is not None:
        # The surface's mean replaces the linear part of the conditional's.
        change = surface.mean - (common.weights * surface.neighbor_means).sum(1)
        added = added._replace(trend=added.trend + change[:, None])
        if surface.variance is not None:
            local = _signal_share(ensemble.model, common) * common.kriging_variance
            lost = jnp.maximum(1 - surface.variance / local, 0.0)

    def component(draw: Array) -> AbstractDistribution:
        sites = common if ensemble.varying is None else ensemble.sites_at(draw, chunk)
        sites = replace(sites, trend=column(chunk.trend, draw))
        if chunk.neighbor_trends is not None:
            sites = replace(sites, neighbor_trends=sites.mask * column(chunk.neighbor_trends, draw))
        given = values[draw if len(values) > 1 else 0]
        conditional = ensemble.conditional_at(draw)
        if added is None:
            return site_distributions(conditional, sites, given, ensemble.inducing[draw])
        shift, extra = column(added.trend, draw), added.variance
        if ensemble.factors is not None:
            factor = ensemble.factors[draw if len(ensemble.factors) > 1 else 0]
            extra = _coefficient_variance(added, sites, factor) + (0.0 if extra is None else extra)
        if added.own is not None:
            correction, variance = added.own.without(sites, given)
            shift, extra = shift + correction, variance + (0.0 if extra is None else extra)
        if extra is not None and is_bounded(conditional):  # Stretching would break the bounds.
            sites = replace(sites, kriging_variance=sites.kriging_variance + extra)
            extra = None
        distributions = site_distributions(conditional, sites, given, ensemble.inducing[draw])
        if removes_nugget(ensemble, output) or lost is not None:
            share = _signal_share(ensemble.model_at(draw), sites)
            removed = 1 - share if removes_nugget(ensemble, output) else 0.0
            removed += 0.0 if lost is None else lost * share
            variances = eqx.filter_vmap(lambda distribution: distribution.variance())(distributions)
            extra = (0.0 if extra is None else extra) - jnp.minimum(removed, 1 - 1e-12) * variances
        return eqx.filter_vmap(_moved)(distributions, shift, extra)

    return output.distributions(ensemble, component, rows)


@compiled
def draw_sites(
    ensemble: Ensemble, chunk: Chunk, seed: Array, models: int
) -> Float[Array, "sites draws"]:
    """One value for each column of `chunk.values`. Runs of columns share one of `models`."""

    def runs(array: AnyArray) -> Array:
        return jnp.moveaxis(
            array.reshape(*array.shape[:-1], models, array.shape[-1] // models), -2, 0
        )

    def run(inputs: tuple) -> Array:
        number, values, trend, others, inducing, key = inputs
        conditional = ensemble.conditional_at(number)

        def one(
            site: Neighborhood, values: Array, trend: Array, others: Array, u: Array, key: Array
        ) -> Array:
            site = replace(site, trend=trend, neighbor_trends=site.mask * others)
            return distribution_at(conditional, site, values, u).sample(key)

        columns = jax.vmap(one, (None, 1, 0, 1, 1, 0))
        sites = ensemble.sites_at(number, chunk)
        keys = jr.split(key, trend.shape)
        return jax.vmap(columns, (0, 0, 0, 0, None, 0))(
            sites, values, trend, others, inducing, keys
        )

    others = (
        jnp.zeros(chunk.values.shape) if chunk.neighbor_trends is None else chunk.neighbor_trends
    )
    inputs = runs(chunk.values), runs(chunk.trend), runs(others), runs(ensemble.inducing.T)
    drawn = jax.lax.map(run, (jnp.arange(models), *inputs, jr.split(to_key(seed), models)))
    return jnp.moveaxis(drawn, 0, 1).reshape(chunk.trend.shape)


def _signal_share(model: Model, sites: Neighborhood) -> Array:
    """Of the kriging variance. In the response form the rest is the site's own noise."""
    noise = 0.0 if model.latent else model.likelihood.additive_variance()
    return jnp.maximum(1 - noise / sites.kriging_variance, 1e-12)


def _coefficient_variance(added: Additions, sites: Neighborhood, factor: AnyArray) -> Array:
    """What universal kriging adds."""
    assert added.design is not None and added.loadings is not None
    kriged = (sites.weights[..., None] * added.loadings).sum(1)
    if added.surface is not None and added.surface.loadings is not None:
        kriged = jnp.asarray(added.surface.loadings)
    left = added.design - jnp.pad(kriged, ((0, 0), (0, added.design.shape[1] - kriged.shape[1])))
    return ((left @ factor) ** 2).sum(1)


def _moved(
    distribution: AbstractDistribution, shift: Array, extra: Array | None
) -> AbstractDistribution:
    if extra is None:
        return shifted(distribution, shift)
    return with_moments(distribution, distribution.mean() + shift, distribution.variance() + extra)
