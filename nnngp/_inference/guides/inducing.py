"""A guide for the inducing variables."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._runtime.shapes import AnyArray, Array


@final
class InducingGuide(eqx.Module):
    """A full normal distribution for `u`, used wherever `u` cannot be integrated out."""

    mean: Float[AnyArray, " rank"]
    triangle: Float[AnyArray, "rank rank"]

    def __init__(self, rank: int) -> None:
        self.mean = np.zeros(rank)
        self.triangle = -2.0 * np.eye(rank)

    def transform(self, noise: Float[Array, " rank"]) -> Float[Array, " rank"]:
        return self._factor() @ noise + self.mean

    def divergence(self) -> Float[Array, ""]:
        """From the prior, `N(0, I)`."""
        squares = (self._factor() ** 2).sum() + self.mean @ self.mean
        return (squares - len(self.mean)) / 2 - jnp.trace(self.triangle)

    def _factor(self) -> Array:
        rank = len(self.mean)
        unit = jnp.eye(rank) + jnp.tril(self.triangle, -1) / math.sqrt(rank)
        return unit * jnp.exp(jnp.diagonal(self.triangle))
