"""What a conditional knows about one site."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._runtime.records import replace
from .._runtime.shapes import Array


@final
class Neighborhood(eqx.Module):
    """One site and its neighbors, nearest first.

    The first sites of the ordering have too few neighbors. Their empty slots have a false
    `mask` and zero offsets, distances, correlations, weights and values.

    Attributes:
        location: The site's coordinates (Earth-centered km under `LonLat`).
        offsets: From the site to each neighbor, after the space's metric.
        distances: The lengths of the offsets.
        mask: Which slots hold a neighbor.
        correlations: Between the site and each neighbor.
        marginal_variance: The site's variance before conditioning.
        weights: The kriging weights, the paper's B.
        kriging_variance: The paper's F.
        whitener: The inverse Cholesky factor of the neighbors' covariance. Under the kernel,
            `whitener @ values` is standard normal.
        covariates: The site's row of the design, in the order of the summary's `beta` terms after
            the intercept. Replicates give their mean.
        trend: The site's `Xβ + offset`, so that the signal is `trend` plus the field.
        reliability: For each neighbor, the share of its variance given the nearer ones that is
            not due to known errors or censoring.
        neighbor_covariates: Each neighbor's `covariates`.
        neighbor_trends: Each neighbor's `trend`.
        num_classes: How many there are, if the response is a class; otherwise zero.
    """

    location: Float[Array, "*sites axes"]
    offsets: Float[Array, "*sites neighbors axes"]
    distances: Float[Array, "*sites neighbors"]
    mask: Bool[Array, "*sites neighbors"]
    correlations: Float[Array, "*sites neighbors"]
    marginal_variance: Float[Array, "*sites"]
    weights: Float[Array, "*sites neighbors"]
    kriging_variance: Float[Array, "*sites"]
    whitener: Float[Array, "*sites neighbors neighbors"]
    covariates: Float[Array, "... terms"] = eqx.field(default_factory=lambda: jnp.zeros(0))
    trend: Float[Array, "..."] = eqx.field(default_factory=lambda: jnp.zeros(()))
    reliability: Float[Array, "..."] = eqx.field(default_factory=lambda: jnp.ones(()))
    neighbor_covariates: Float[Array, "... terms"] | None = None
    neighbor_trends: Float[Array, "..."] | None = None
    num_classes: int = eqx.field(static=True, default=0)


def with_trends(sites: Neighborhood, trends: Float[Array, "sites size"]) -> Neighborhood:
    """`trends` are those of each site's neighbors, and then its own."""
    return replace(sites, trend=trends[:, -1], neighbor_trends=sites.mask * trends[:, :-1])


def variance_ratios(site: Neighborhood) -> Float[Array, " neighbors"]:
    """Each neighbor's kriging variance given the nearer ones, over the site's.

    It is far below one where the neighbors huddle and the site lies apart, as a new profile does.
    """
    return 1 / (site.kriging_variance * jnp.diagonal(site.whitener) ** 2)


def safe_sqrt(squared: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose value and gradient are zero at and below zero. NaN stays NaN."""
    empty = squared <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, squared)))


def jitter(like: Array) -> float:
    """What is added to a diagonal before it is factored, relative to the variance."""
    return 1e-9 if like.dtype == jnp.float64 else 1e-5
