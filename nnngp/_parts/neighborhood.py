"""What a conditional knows about one site."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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
    """

    location: Float[Array, " axes"]
    offsets: Float[Array, "neighbors axes"]
    distances: Float[Array, " neighbors"]
    mask: Bool[Array, " neighbors"]
    correlations: Float[Array, " neighbors"]
    marginal_variance: Float[Array, ""]
    weights: Float[Array, " neighbors"]
    kriging_variance: Float[Array, ""]
    whitener: Float[Array, "neighbors neighbors"]


def safe_sqrt(squared: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose value and gradient are zero at and below zero. NaN stays NaN."""
    empty = squared <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, squared)))


def jitter(like: Array) -> float:
    """What is added to a diagonal before it is factored, relative to the variance."""
    return 1e-9 if like.dtype == jnp.float64 else 1e-5
