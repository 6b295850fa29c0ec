"""The location of a site's conditional distribution."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.errors import check_instance
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .._runtime.shapes import Array
from .low_rank import FIC, AbstractLowRank
from .neighborhood import Neighborhood
from .parameters import (
    AbstractPart,
    DataSummary,
    Parameter,
    ParameterLike,
    as_parameter,
    constant,
    start,
)


class AbstractMean(AbstractPart):
    """`location + features · u + sqrt(extra) · ξ`, with `u` shared and `ξ` the site's own.

    Write `__call__`, the location of one site. Write `residual` only if the mean is random.

    Attributes:
        is_dense: A trait: the features depend on all sites, which `bind_sites` is then given.
        is_kriging: A trait: it is `site.weights @ values`, and is not random.
        corrects_kriging: A trait, as for `AbstractConditional`.
        has_idle_layers: Likewise.

    Example:
        >>> class LeansOnNearest(nnngp.AbstractMean):
        ...     share: nnngp.Parameter = nnngp.Parameter(0.1, lower=0, upper=1)
        ...
        ...     def __call__(self, site, values):
        ...         kriged = site.weights @ values
        ...         return kriged + self.share.value * (values[0] - kriged)
        >>> model = nnngp.Model(conditional=nnngp.Gaussian(LeansOnNearest()))
    """

    @abc.abstractmethod
    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        """The location, given the neighbors' values."""

    def residual(
        self, site: Neighborhood, values: Float[Array, " neighbors"]
    ) -> tuple[Float[Array, " rank"], Float[Array, ""]]:
        """The features and the extra variance. By default there are none."""
        return jnp.zeros(0), jnp.zeros(())

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def is_kriging(self) -> bool:
        return False

    @property
    def corrects_kriging(self) -> bool:
        return self.is_kriging

    @property
    def has_idle_layers(self) -> bool:
        return False

    def bind_sites(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        """Where `is_dense`, a copy that knows all the sites and their neighbors' values."""
        return self


@final
class LinearMean(AbstractMean):
    """The kriging mean, `B w_N`."""

    is_kriging: ClassVar[bool] = True

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        return (site.weights * values).sum()


@final
class GPResidualMean(AbstractMean):
    """The paper's mean, `B w_N + τ g(Λ^½ w_N)`, with `g` a Gaussian process.

    `τ² = exp(θτ1) l^θτ2`, where `l` is the distance to the nearest neighbor, and
    `Λ_jj = exp(θλ1 + θλ2 d_j)`. A site with too few neighbors has τ = 0. A fit caps `l` at its
    largest value among the training sites, so that τ does not grow without end far from them.

    Args:
        low_rank: How `g` is represented; by default `FIC(50)`.
        theta_tau: The pair (θτ1, θτ2 > 0). `fixed(-inf)` as θτ1 gives τ = 0.
        theta_lambda: The pair (θλ1, θλ2 < 0).
        relevance: Learn a further factor for each neighbor's rank, so that `g` can attend to few.
    """

    low_rank: AbstractLowRank
    tau_level: Parameter
    tau_power: Parameter
    tau_length: Parameter
    lambda_level: Parameter
    lambda_slope: Parameter
    reach: Parameter
    relevance: Parameter | None

    def __init__(
        self,
        low_rank: AbstractLowRank | None = None,
        *,
        theta_tau: Sequence[ParameterLike] = (None, None),
        theta_lambda: Sequence[ParameterLike] = (None, None),
        relevance: bool = False,
    ) -> None:
        for name, pair in (("theta_tau", theta_tau), ("theta_lambda", theta_lambda)):
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"`{name}` is not a pair. Pass two entries, as in (0.0, None).")
        low_rank = FIC() if low_rank is None else low_rank
        self.low_rank = check_instance("low_rank", low_rank, AbstractLowRank, "nnngp.FIC(50)")
        self.tau_level = as_parameter(theta_tau[0], "theta_tau1")
        self.tau_power = as_parameter(theta_tau[1], "theta_tau2", lower=0.0)
        # Left to us, the level is measured at a typical distance, where it is least tied to
        # the power. The caller's value, bounds or prior refer to a distance of one.
        level = self.tau_level
        ours = all(x is None for x in (level.value, level.prior, level.lower, level.upper))
        self.tau_length = constant(None if ours else 1.0)
        self.lambda_level = as_parameter(theta_lambda[0], "theta_lambda1")
        self.lambda_slope = as_parameter(theta_lambda[1], "theta_lambda2", upper=0.0)
        self.reach = constant(np.finfo(np.float32).max)
        wanted = check_instance("relevance", relevance, bool, "True")
        self.relevance = Parameter(lower=0.0, name="relevance") if wanted else None

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        return LinearMean()(site, values)

    def residual(
        self, site: Neighborhood, values: Float[Array, " neighbors"]
    ) -> tuple[Float[Array, " rank"], Float[Array, ""]]:
        active = site.mask[-1] & (site.distances[0] > 0)
        length = jnp.minimum(site.distances[0], self.reach.value)
        log_length = jnp.log(jnp.where(active, length / self.tau_length.value, 1.0))
        tau = active * jnp.exp((self.tau_level.value + self.tau_power.value * log_length) / 2)
        low_rank = self.low_rank
        if self.relevance is not None:
            low_rank = low_rank.stretched_by(self.relevance.value)
        features, extra = low_rank(self._rescale(site.distances, values))
        return tau * features, tau**2 * extra

    def initialize(self, data: DataSummary) -> Self:
        mean = start(
            self,
            tau_level=2 * math.log(data.innovation / 2),
            tau_power=0.5,
            tau_length=data.spacing,
            lambda_level=-2 * math.log(data.spread),
            lambda_slope=-0.5 / data.spacing,
        )
        if np.isfinite(data.reach):
            mean = replace(mean, reach=constant(data.reach))
        if self.relevance is not None:
            mean = start(mean, relevance=np.ones(data.values.shape[1]))
        level = mean.lambda_level.value
        slope = mean.lambda_slope.value
        if is_traced((level, slope)):  # The basis must not depend on what is differentiated.
            level = -2 * math.log(data.spread)
            slope = -0.5 / data.spacing
        inputs = np.exp((level + slope * data.distances) / 2) * data.values
        return replace(mean, low_rank=self.low_rank.initialize(data).adapt(inputs))

    def estimates(self) -> dict[str, Any]:
        shift = self.tau_power.value * np.log(self.tau_length.value)
        return super().estimates() | {str(self.tau_level.name): self.tau_level.value - shift}

    def _rescale(self, distances: Array, values: Array) -> Array:
        factors = jnp.exp((self.lambda_level.value + self.lambda_slope.value * distances) / 2)
        return factors * values * (1.0 if self.relevance is None else self.relevance.value)

    @property
    def is_dense(self) -> bool:
        return self.low_rank.is_dense

    def bind_sites(self, sites: Neighborhood, values: Float[Array, "sites neighbors"]) -> Self:
        inputs = jax.vmap(self._rescale)(sites.distances, values)
        return replace(self, low_rank=self.low_rank.bind_inputs(inputs))
