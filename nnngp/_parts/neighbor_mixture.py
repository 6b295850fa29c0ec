"""A site that follows one of its neighbors."""

from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from .. import distributions
from ..distributions import AbstractDistribution
from .conditionals import AbstractConditional, Shared, Values
from .neighborhood import Neighborhood, jitter
from .parameters import DataSummary, Parameter, ParameterLike, as_parameter, constant, start


@final
class NeighborMixture(AbstractConditional):
    """The Gaussian nearest-neighbor mixture of Zheng, Kottas and Sansó (2023).

    A site follows one neighbor, by `N(ρ w, σ²(1 − ρ²))` with σ² and ρ from the kernel. The
    chance of each is the mass that a logit-normal distribution puts between cut points.

    Args:
        zeta: The range over which a neighbor's share of the cut points decays.
        kappa: The standard deviation of the logit-normal distribution.
        gamma: Its mean: an intercept, then a slope for each axis. The slopes act on coordinates
            taken from the sites' center and divided by their extent.
    """

    zeta: Parameter
    kappa: Parameter
    gamma: Parameter
    center: Parameter
    extent: Parameter

    def __init__(
        self, zeta: ParameterLike = None, kappa: ParameterLike = None, gamma: ParameterLike = None
    ) -> None:
        self.zeta = as_parameter(zeta, "zeta", lower=0.0)
        self.kappa = as_parameter(kappa, "kappa", lower=0.0)
        self.gamma = as_parameter(gamma, "gamma", ndim=1)
        self.center = constant()
        self.extent = constant()

    def __call__(self, site: Neighborhood, values: Values, shared: Shared) -> AbstractDistribution:
        decay = jnp.where(site.mask, (site.distances[0] - site.distances) / self.zeta.value, 0.0)
        shares = jnp.exp(decay) * site.mask + 1e-30
        logits = jnp.log(jnp.cumsum(shares)[:-1]) - jnp.log(jnp.cumsum(shares[::-1])[::-1][1:])
        position = jnp.append(1.0, (site.location - self.center.value) / self.extent.value)
        cuts = ndtr((logits - position @ self.gamma.value) / self.kappa.value)
        weights = jnp.diff(jnp.where(site.mask[1:], cuts, 1.0), prepend=0.0, append=1.0)
        rho = site.correlations
        scale = jnp.sqrt(site.marginal_variance * (1 - rho**2 + jitter(rho)))
        log_weights = jnp.log(jnp.maximum(weights, 1e-30))
        return distributions.Mixture(log_weights, distributions.Normal(rho * values, scale))

    def initialize(self, data: DataSummary) -> Self:
        gamma = np.r_[-1.5, np.zeros_like(data.center)]
        if self.gamma.value is not None and len(self.gamma.value) != len(gamma):
            raise ValueError(
                f"`gamma` has {len(self.gamma.value)} values. Pass {len(gamma)}: an intercept "
                "and a slope for each axis."
            )
        return start(
            self, zeta=data.spacing, kappa=1.0, gamma=gamma, center=data.center, extent=data.extent
        )
