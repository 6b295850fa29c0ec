"""Normal guides for the standardized latent field."""

import abc
import math
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.sparse.linalg import splu

from ..._process.sparse import innovation_matrix
from ..._runtime.errors import check_count, check_memory
from ..._runtime.records import replace
from ..._runtime.shapes import AnyArray, Array
from .. import sizes
from .base import AbstractGuide, Field, LogProb
from .layout import FieldLayout


class AbstractGaussianGuide(AbstractGuide):
    """An affine map of white noise, so that draws can come in antithetic pairs."""

    @abc.abstractmethod
    def transform(self, layout: FieldLayout, noise: Array) -> Field:
        """The draw that these standard normals give."""

    @abc.abstractmethod
    def log_prob(self, layout: FieldLayout, z: Field) -> LogProb:
        """The log density, as a term for each site."""

    def noise_size(self, layout: FieldLayout) -> int:
        """How many standard normals make one draw."""
        return layout.size

    def sample_and_log_prob(self, layout: FieldLayout, key: PRNGKeyArray) -> tuple[Field, LogProb]:
        z = self.transform(layout, jr.normal(key, (self.noise_size(layout),)))
        # Without the score term, the gradient's noise vanishes as the guide becomes exact
        # (Roeder et al., 2017).
        return z, jax.lax.stop_gradient(self).log_prob(layout, z)

    @abc.abstractmethod
    def standard_deviations(self, layout: FieldLayout, draws: np.ndarray) -> np.ndarray:
        """Each site's, more exactly than some of the guide's own `draws` would show."""


@final
class VecchiaGuide(AbstractGaussianGuide):
    """Each site regresses on its neighbors in the prior's own graph. The default.

    It has `m + 2` parameters a site, starts from a Laplace approximation, and is drawn by an
    exact sparse triangular solve.
    """

    shift: Float[AnyArray, " sites"]
    log_scale: Float[AnyArray, " sites"]
    coupling: Float[AnyArray, "sites neighbors"]

    def __init__(self) -> None:
        self.shift = np.zeros(0)
        self.log_scale = np.zeros(0)
        self.coupling = np.zeros((0, 0))

    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> Self:
        zeros = np.zeros(layout.size)
        return replace(self, shift=zeros, log_scale=zeros, coupling=np.zeros(layout.weights.shape))

    def transform(self, layout: FieldLayout, noise: Array) -> Field:
        innovations = (jnp.exp(self.log_scale) * noise + self.shift) * layout.scales
        return layout.solve(self._weights(layout), innovations)

    def log_prob(self, layout: FieldLayout, z: Field) -> LogProb:
        innovations = z - (self._weights(layout) * z[layout.neighbors]).sum(1)
        terms = _normal_terms(innovations / layout.scales - self.shift, self.log_scale)
        return terms - jnp.log(layout.scales)

    def standard_deviations(self, layout: FieldLayout, draws: np.ndarray) -> np.ndarray:
        """Exact. For many sites, only each one's own innovation is, and the draws give the rest."""
        scales = np.asarray(layout.scales * np.exp(self.log_scale))
        matrix = innovation_matrix(
            np.asarray(layout.neighbors), np.asarray(self._weights(layout)), scales
        )
        if layout.size > sizes.EXACT_VARIANCE_SITES:
            centered = (draws - draws.mean(0)).T
            inherited = centered - scales[:, None] * (matrix @ centered)
            return np.sqrt(scales**2 + (inherited**2).mean(1))
        factor = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0.0)
        variances = 0.0
        for first in range(0, layout.size, 256):
            variances += (factor.solve(np.eye(layout.size, 256, -first)) ** 2).sum(1)
        return np.sqrt(variances)

    def _weights(self, layout: FieldLayout) -> Array:
        """Scaled so that a unit of coupling moves a site by a part of its own scale."""
        unit = layout.scales[:, None] / layout.spreads[layout.neighbors] / 2
        return jnp.where(layout.neighbors >= 0, unit * self.coupling, 0.0) + layout.weights


@final
class MeanFieldGuide(AbstractGaussianGuide):
    """Independent normals. Where the noise is large it understates the uncertainty."""

    shift: Float[AnyArray, " sites"]
    log_scale: Float[AnyArray, " sites"]

    def __init__(self) -> None:
        self.shift = np.zeros(0)
        self.log_scale = np.zeros(0)

    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> Self:
        return replace(self, shift=np.zeros(layout.size), log_scale=np.zeros(layout.size))

    def transform(self, layout: FieldLayout, noise: Array) -> Field:
        return jnp.exp(self.log_scale) * noise + self.shift

    def log_prob(self, layout: FieldLayout, z: Field) -> LogProb:
        return _normal_terms(z - self.shift, self.log_scale)

    def standard_deviations(self, layout: FieldLayout, draws: np.ndarray) -> np.ndarray:
        return np.exp(self.log_scale)


@final
class LowRankGuide(AbstractGaussianGuide):
    """A normal distribution whose covariance is diagonal plus low rank.

    Args:
        rank: The number of factors.
    """

    rank: int = eqx.field(static=True)
    diagonal: MeanFieldGuide
    factors: Float[AnyArray, "sites rank"]

    def __init__(self, rank: int = 50) -> None:
        self.rank = check_count("rank", rank)
        self.diagonal = MeanFieldGuide()
        self.factors = np.zeros((0, rank))

    def check_size(self, num_sites: int) -> None:
        request = f"A guide of rank {self.rank} on {num_sites:,} sites"
        check_memory(request, 8.0 * num_sites * self.rank, "Use `nnngp.VecchiaGuide()`.")

    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> Self:
        factors = 0.1 * jr.normal(key, (layout.size, self.rank))
        return replace(self, diagonal=self.diagonal.initialize(layout, key), factors=factors)

    def noise_size(self, layout: FieldLayout) -> int:
        return layout.size + self.rank

    def transform(self, layout: FieldLayout, noise: Array) -> Field:
        own, common = jnp.split(noise, [layout.size])
        return self.diagonal.transform(layout, own + self._loadings(layout) @ common)

    def log_prob(self, layout: FieldLayout, z: Field) -> LogProb:
        factors = self._loadings(layout)
        white = (z - self.diagonal.shift) * jnp.exp(-self.diagonal.log_scale)
        root = jnp.linalg.cholesky(jnp.eye(self.rank) + factors.T @ factors)
        half = jax.scipy.linalg.solve_triangular(root, white @ factors, lower=True)
        correction = half @ half / 2 - jnp.log(jnp.diagonal(root)).sum()
        return self.diagonal.log_prob(layout, z) + correction / layout.size

    def standard_deviations(self, layout: FieldLayout, draws: np.ndarray) -> np.ndarray:
        return np.exp(self.diagonal.log_scale) * np.sqrt(1 + (self._loadings(layout) ** 2).sum(1))

    def _loadings(self, layout: FieldLayout) -> Array:
        return self.factors * layout.spreads[:, None] / math.sqrt(self.rank)


def _normal_terms(offset: Field, log_scale: Float[AnyArray, " sites"]) -> Field:
    return -((offset * jnp.exp(-log_scale)) ** 2 + math.log(2 * math.pi)) / 2 - log_scale
