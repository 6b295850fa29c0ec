"""The distribution of one site given its neighbors."""

import abc
import math
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .. import distributions
from .._distributions.composite import shifted
from .._distributions.foreign import as_distribution
from .._runtime.errors import check_instance
from .._runtime.records import replace
from .._runtime.shapes import Array
from ..distributions import AbstractDistribution
from .means import AbstractMean, LinearMean
from .modules import call
from .neighborhood import Neighborhood, variance_ratios
from .packing import network_mask
from .parameters import (
    AbstractPart,
    DataSummary,
    Parameter,
    ParameterLike,
    as_parameter,
    constant,
    start,
)
from .variances import AbstractVariance, KrigingVariance

Values = Float[Array, " neighbors"]
Shared = Float[Array, " rank"]

_FAR_DF = 10.0


class AbstractConditional(AbstractPart):
    """Write `__call__` for one site. It must also serve a site with no neighbors at all.

    It returns a distribution of one number: one from `nnngp.distributions`, one from FlowJAX, or
    any module with a `sample(key)` method, which has no density and so can be fitted by `SBI`
    alone. To combine a family with any mean and variance, subclass `AbstractLocationScale` instead.
    Under `Direct()` the distribution is the response's own, and may be of counts, bearings or
    classes. For classes, `values` has a row of indicators for each neighbor.

    If `__call__` accepts `key`, it gets one while its networks are trained, and otherwise `None`.
    So do a mean and a variance.

    Declare a trait as a class variable or a property.

    Attributes:
        is_conjugate: The distribution is normal, and `u` only adds `shared_features · u` to its
            mean. Then `u` is integrated out instead of inferred.
        is_dense: The features depend on all sites, which `bind_sites` is then given. This rules
            out minibatches.
        value_range: The open interval that the trend plus the field lies in. A bounded one
            needs the response form.
        serves_any_density: It describes a site given any neighbors, near or far, and not only in
            one order. It is then fitted on thinned neighborhoods too; `condition` keeps its
            coefficients; and draws come straight from it, and pass through the samples.
        has_kriging_mean: Its mean is `site.weights @ values`, and it has no `u`. That allows
            polygons as data, and maps without seams.
        corrects_kriging: Its mean is kriging's, with at most a learned correction. Its predictions
            then gain what sites beyond the neighbors add to kriging.
        is_kriging: It is also normal with `site.kriging_variance`, so the field is Gaussian and
            needs no guide.
        takes_any_neighbors: It serves with more neighbors than it was fitted with.
        has_idle_layers: Its Equinox layers change nothing as they now are. They are then trained
            last, and kept only if they clearly help. A `Parameter` in a field `trust`, whose
            entries from 0 to 1 scale their effect, is then set by the held-out sites.

    Example:
        >>> class NearestOnly(nnngp.AbstractConditional):
        ...     def __call__(self, site, values, shared):
        ...         rho = site.correlations[0]
        ...         scale = jnp.sqrt(site.marginal_variance * (1 - rho**2))
        ...         return nnngp.distributions.Normal(rho * values[0], scale)
        >>> nnngp.testing.check(NearestOnly())
    """

    @abc.abstractmethod
    def __call__(self, site: Neighborhood, values: Values, shared: Shared) -> AbstractDistribution:
        """The site's distribution, given its neighbors' values and the inducing variables."""

    def shared_features(self, site: Neighborhood, values: Values) -> Shared:
        """How the location moves with `u`. By default there is no `u`."""
        return jnp.zeros(0)

    def bind_sites(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        """Where `is_dense`, a copy that knows all the sites and their neighbors' values."""
        return self

    @property
    def is_conjugate(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def value_range(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def serves_any_density(self) -> bool:
        return False

    @property
    def has_kriging_mean(self) -> bool:
        return self.is_kriging

    @property
    def corrects_kriging(self) -> bool:
        return self.has_kriging_mean

    @property
    def is_kriging(self) -> bool:
        return False

    @property
    def takes_any_neighbors(self) -> bool:
        return self.is_kriging

    @property
    def has_idle_layers(self) -> bool:
        return False


class AbstractLocationScale(AbstractConditional):
    """A family placed by a mean and scaled by a variance. Write `family`.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.

    Example:
        >>> class HeavyTails(nnngp.AbstractLocationScale):
        ...     def family(self, loc, scale):
        ...         return nnngp.distributions.StudentT(loc, scale, jnp.array(4.0))
        >>> model = nnngp.Model(conditional=HeavyTails(variance=nnngp.RoughnessVariance()))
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

    def __call__(
        self, site: Neighborhood, values: Values, shared: Shared, *, key: PRNGKeyArray | None = None
    ) -> AbstractDistribution:
        keys = (None, None) if key is None else jr.split(key)
        features, extra = self.mean.residual(site, values)
        loc = _one_number(self.mean, site, values, keys[0]) + features @ shared
        scale = jnp.sqrt(_one_number(self.variance, site, values, keys[1]) + extra)
        if is_bounded(self):  # The bounds hold for the signal, so the family is placed there.
            return shifted(as_distribution(self.family(loc + site.trend, scale)), -site.trend)
        return self.family(loc, scale)

    def shared_features(self, site: Neighborhood, values: Values) -> Shared:
        return self.mean.residual(site, values)[0]

    @property
    def is_dense(self) -> bool:
        return self.mean.is_dense

    @property
    def has_kriging_mean(self) -> bool:
        return self.mean.is_kriging

    @property
    def corrects_kriging(self) -> bool:
        return self.is_centered and self.mean.corrects_kriging

    @property
    def is_centered(self) -> bool:
        """A trait: the family's mean is its location."""
        return False

    @property
    def takes_any_neighbors(self) -> bool:
        return self.mean.is_kriging and self.variance.takes_any_neighbors

    @property
    def has_idle_layers(self) -> bool:
        idle = [part for part in (self.mean, self.variance) if part.has_idle_layers]
        return 0 < sum(network_mask(part).sum() for part in idle) == network_mask(self).sum()

    def bind_sites(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        return replace(self, mean=self.mean.bind_sites(sites, values))


@final
class Gaussian(AbstractLocationScale):
    """The normal family, as in the paper."""

    is_centered: ClassVar[bool] = True

    __init__ = AbstractLocationScale.__init__

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        return distributions.Normal(loc, scale)

    @property
    def is_conjugate(self) -> bool:
        return True

    @property
    def is_kriging(self) -> bool:
        return self.mean.is_kriging and self.variance.is_kriging


@final
class StudentT(AbstractLocationScale):
    """Heavy tails. The variance part gives the distribution's variance, not its squared scale.

    Degrees of freedom that start from the data are learned mostly among near sites. Far from
    neighbors that huddle, the error sums many such steps, so there they are raised to at most ten.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
        df: The degrees of freedom, between 2 and 200.
    """

    df: Parameter
    far_df: Parameter
    is_centered: ClassVar[bool] = True

    def __init__(
        self,
        mean: AbstractMean | None = None,
        variance: AbstractVariance | None = None,
        df: ParameterLike = None,
    ) -> None:
        super().__init__(mean, variance)
        self.df = as_parameter(df, "df", lower=2.0, upper=200.0)
        if isinstance(self.df.value, np.ndarray) and self.df.value == 2:
            raise ValueError("`df` is 2, which is out of bounds: no variance exists. Pass more.")
        self.far_df = constant(_FAR_DF if self.df.value is None else 2.0)

    def __call__(
        self, site: Neighborhood, values: Values, shared: Shared, *, key: PRNGKeyArray | None = None
    ) -> AbstractDistribution:
        later = site.mask.at[0].set(False)
        logs = jnp.where(later, jnp.log(variance_ratios(site)), 0.0)
        remoteness = jnp.maximum(1 - 2 * jnp.exp(logs.sum() / jnp.maximum(later.sum(), 1)), 0.0)
        df = jnp.maximum(self.df.value, 2 + (self.far_df.value - 2) * remoteness)
        own = replace(self, df=replace(self.df, value=df))
        return AbstractLocationScale.__call__(own, site, values, shared, key=key)

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        df = self.df.value
        return distributions.StudentT(loc, scale * jnp.sqrt((df - 2) / df), jnp.asarray(df))

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), df=8.0)


@final
class SkewNormal(AbstractLocationScale):
    """A lopsided distribution with the mean and the variance that its parts give.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
        skewness: The third standardized moment, between −0.99 and 0.99.
    """

    skewness: Parameter
    is_centered: ClassVar[bool] = True

    def __init__(
        self,
        mean: AbstractMean | None = None,
        variance: AbstractVariance | None = None,
        skewness: ParameterLike = None,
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
class GEV(AbstractLocationScale):
    """Generalized extreme values, with the mean and the variance that its parts give.

    For many maxima at each station, use the likelihood `GEVNoise` instead.

    Args:
        mean: By default `LinearMean()`.
        variance: By default `KrigingVariance()`.
        shape: Between −0.5 and 0.5; a positive one gives a heavy upper tail.
    """

    shape: Parameter
    is_centered: ClassVar[bool] = True

    def __init__(
        self,
        mean: AbstractMean | None = None,
        variance: AbstractVariance | None = None,
        shape: ParameterLike = None,
    ) -> None:
        super().__init__(mean, variance)
        self.shape = as_parameter(shape, "shape", lower=-0.5, upper=0.5)

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        unit = distributions.GEV(jnp.zeros(()), jnp.ones(()), jnp.asarray(self.shape.value))
        width = scale / jnp.sqrt(unit.variance())
        return distributions.GEV(loc - width * unit.mean(), width, unit.shape)

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), shape=-0.02)


@final
class Beta(AbstractLocationScale):
    """For responses strictly between 0 and 1, in the response form.

    Its mean `μ` is the trend plus the mean part, bent into the interval. Its precision is
    `1 / (4 variance)`, so the variance part holds at one half and fades as `4 μ (1 − μ)`.
    """

    __init__ = AbstractLocationScale.__init__

    def family(self, loc: Float[Array, ""], scale: Float[Array, ""]) -> AbstractDistribution:
        bend = scale / 4
        mean = bend * (jax.nn.softplus(loc / bend) - jax.nn.softplus((loc - 1) / bend))
        mean = jnp.clip(mean, 1e-6, 1 - 1e-6)
        precision = 1 / (4 * scale**2)
        return distributions.Beta(mean * precision, (1 - mean) * precision)

    @property
    def value_range(self) -> tuple[float, float]:
        return 0.0, 1.0


def _one_number(
    part: AbstractPart, site: Neighborhood, values: Values, key: PRNGKeyArray | None
) -> Array:
    found = call(part, site, values, key=key)
    if jnp.shape(found) != ():
        raise ValueError(
            f"`conditional`: {type(part).__name__} returns shape {jnp.shape(found)} for one site. "
            "Return one number, of shape ()."
        )
    return found


def is_bounded(conditional: AbstractConditional) -> bool:
    return bool(np.isfinite(conditional.value_range).any())
