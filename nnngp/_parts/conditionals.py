"""The law of one site given its neighbors."""

import abc
import math
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .. import distributions
from .._runtime.errors import check_instance
from ..distributions import AbstractDistribution
from .means import AbstractMean, LinearMean
from .neighborhood import Neighborhood, jitter
from .parameters import AbstractPart, DataSummary, Parameter, as_parameter, constant, replace, start
from .variances import AbstractVariance, KrigingVariance

Values = Float[Array, " neighbors"]
Shared = Float[Array, " rank"]


class AbstractConditional(AbstractPart):
    """Write `__call__` for one site. It must also serve a site with no neighbors at all.

    To combine a family with any mean and variance, subclass `AbstractLocationScale` instead.
    """

    @abc.abstractmethod
    def __call__(self, site: Neighborhood, values: Values, shared: Shared) -> AbstractDistribution:
        """The site's law, given its neighbors' values and the variables `u` that all share."""

    def _features(self, site: Neighborhood, values: Values) -> Shared:
        """How the location moves with `u`."""
        return jnp.zeros(0)

    @property
    def _conjugate(self) -> bool:
        """Whether the law is normal, so that `u` integrates out."""
        return False

    @property
    def _dense(self) -> bool:
        """Whether the features depend on all sites, and so need `_bind`."""
        return False

    def _bind(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        return self


class AbstractLocationScale(AbstractConditional):
    """A family placed by a mean and scaled by a variance. Write `family`.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
    """

    mean: AbstractMean
    variance: AbstractVariance

    def __init__(
        self, mean: AbstractMean | None = None, variance: AbstractVariance | None = None
    ) -> None:
        mean = LinearMean() if mean is None else mean
        variance = KrigingVariance() if variance is None else variance
        self.mean = check_instance("mean", mean, AbstractMean, "nnngp.LinearMean()")
        self.variance = check_instance(
            "variance", variance, AbstractVariance, "nnngp.KrigingVariance()"
        )

    @abc.abstractmethod
    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        """The member of the family with this location and scale."""

    def __call__(self, site: Neighborhood, values: Values, shared: Shared) -> AbstractDistribution:
        features, extra = self.mean.residual(site, values)
        loc = self.mean(site, values) + features @ shared
        return self.family(loc, jnp.sqrt(self.variance(site, values) + extra))

    def _features(self, site: Neighborhood, values: Values) -> Shared:
        return self.mean.residual(site, values)[0]

    @property
    def _dense(self) -> bool:
        return self.mean._dense

    def _bind(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        return replace(self, mean=self.mean._bind(sites, values))


@final
class Gaussian(AbstractLocationScale):
    """The normal family, as in the paper."""

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        return distributions.Normal(loc, scale)

    @property
    def _conjugate(self) -> bool:
        return True


@final
class StudentT(AbstractLocationScale):
    """Heavy tails. The variance part gives the law's variance, not its squared scale.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
        df: The degrees of freedom, between 2 and 200.
    """

    df: Parameter

    def __init__(
        self,
        mean: AbstractMean | None = None,
        variance: AbstractVariance | None = None,
        df: Any = None,
    ) -> None:
        super().__init__(mean, variance)
        self.df = as_parameter(df, "df", lower=2.0, upper=200.0)
        if isinstance(self.df.value, np.ndarray) and self.df.value == 2:
            raise ValueError("`df` is 2, which is out of bounds: no variance exists. Pass more.")

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        df = self.df.value
        return distributions.StudentT(loc, scale * jnp.sqrt((df - 2) / df), jnp.asarray(df))

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), df=8.0)


@final
class SkewNormal(AbstractLocationScale):
    """A lopsided law with the mean and the variance that its parts give.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
        skewness: The third standardized moment, between −0.99 and 0.99.
    """

    skewness: Parameter

    def __init__(
        self,
        mean: AbstractMean | None = None,
        variance: AbstractVariance | None = None,
        skewness: Any = None,
    ) -> None:
        super().__init__(mean, variance)
        self.skewness = as_parameter(skewness, "skewness", lower=-0.99, upper=0.99)

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        # Unlike Azzalini's shape, the skewness has a likelihood that is not flat at symmetry.
        moment = self.skewness.value * 2 / (4 - math.pi)
        shift = moment / jnp.cbrt(moment**2 + 1e-12)
        width = jnp.sqrt(1 + shift**2)
        delta = math.sqrt(math.pi / 2) * shift / width
        shape = delta / jnp.sqrt(1 - delta**2)
        return distributions.SkewNormal(loc - scale * shift, scale * width, shape)

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), skewness=0.05)


@final
class NeighborMixture(AbstractConditional):
    """The Gaussian nearest-neighbor mixture of Zheng, Kottas and Sansó (2023).

    A site follows one neighbor, by `N(ρ w, σ²(1 − ρ²))` with σ² and ρ from the kernel. The
    chance of each is the mass that a logit-normal law puts between cut points.

    Args:
        zeta: The range over which a neighbor's share of the cut points decays.
        kappa: The standard deviation of the logit-normal law.
        gamma: Its mean: an intercept, then a slope for each axis. The slopes act on coordinates
            taken from the sites' center and divided by their extent.
    """

    zeta: Parameter
    kappa: Parameter
    gamma: Parameter
    center: Parameter
    extent: Parameter

    def __init__(self, zeta: Any = None, kappa: Any = None, gamma: Any = None) -> None:
        self.zeta = as_parameter(zeta, "zeta", lower=0.0)
        self.kappa = as_parameter(kappa, "kappa", lower=0.0)
        self.gamma = as_parameter(gamma, "gamma", ndim=1)
        self.center, self.extent = constant(), constant()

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
