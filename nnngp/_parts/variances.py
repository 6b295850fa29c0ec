"""The squared scale of a site's conditional distribution."""

import abc
from typing import ClassVar, Self, final

import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.shapes import Array
from .neighborhood import Neighborhood, variance_ratios
from .parameters import (
    AbstractPart,
    DataSummary,
    Parameter,
    ParameterLike,
    as_parameter,
    constant,
    start,
)

_CEILING = 2.0
NO_CEILING = 1e6  # Its cube is finite in single precision too.


class AbstractVariance(AbstractPart):
    """Write `__call__` for one site.

    A multiple of `site.kriging_variance` has the right units, and vanishes as the site nears
    a neighbor.

    Attributes:
        is_kriging: A trait: it is `site.kriging_variance`.
        takes_any_neighbors: A trait, as for `AbstractConditional`.
        has_idle_layers: Likewise.

    Example:
        >>> class GrowsWithLevel(nnngp.AbstractVariance):
        ...     def __call__(self, site, values):
        ...         return site.kriging_variance * (1 + (site.weights @ values) ** 2)
        >>> model = nnngp.Model(conditional=nnngp.Gaussian(variance=GrowsWithLevel()))
    """

    @abc.abstractmethod
    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        """The positive squared scale, given the neighbors' values."""

    @property
    def is_kriging(self) -> bool:
        return False

    @property
    def takes_any_neighbors(self) -> bool:
        return self.is_kriging

    @property
    def has_idle_layers(self) -> bool:
        return False


@final
class KrigingVariance(AbstractVariance):
    """The paper's F, which ignores the neighbors' values."""

    is_kriging: ClassVar[bool] = True

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        return site.kriging_variance


@final
class RoughnessVariance(AbstractVariance):
    """F, widened where the neighbors are rougher than the kernel expects and narrowed elsewhere.

    `F (1 + Σ ω_j e_j²) / (1 + Σ ω_j)`, where `e` are the whitened neighbors after the first
    and `ω_j = strength · exp(−decay · j/m) · F_j / (F_j + F)`. `F_j` is neighbor j's own variance
    given the nearer ones. Deep inside a gap it is far below F: roughness at the edge then says
    little, and the variance returns to F. A neighbor that is censored or has a known error
    loses its say likewise. A strength that starts from the data may be learned among samples that
    nearly repeat one another, so then each `ω_j` is also kept below `(2 F_j / F)³`.

    Args:
        strength: How far the neighbors outweigh the kernel.
        decay: How fast farther neighbors lose their say.
    """

    strength: Parameter
    decay: Parameter
    ceiling: Parameter
    takes_any_neighbors: ClassVar[bool] = True

    def __init__(self, strength: ParameterLike = None, decay: ParameterLike = None) -> None:
        self.strength = as_parameter(strength, "roughness_strength", lower=0.0)
        self.decay = as_parameter(decay, "roughness_decay", lower=0.0)
        self.ceiling = constant(_CEILING if self.strength.value is None else NO_CEILING)

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        whitened = (site.whitener * values).sum(1)
        position = jnp.arange(len(values)) / len(values)
        ratios = variance_ratios(site)
        weight = self.strength.value * jnp.exp(-self.decay.value * position) * ratios / (1 + ratios)
        weight = jnp.minimum(weight, (self.ceiling.value * ratios) ** 3)
        weight = jnp.where(site.mask & (position > 0), weight * site.reliability**2, 0.0)
        return site.kriging_variance * (1 + (weight * whitened**2).sum()) / (1 + weight.sum())

    def initialize(self, data: DataSummary) -> Self:
        return start(self, strength=1.0, decay=1.0)
