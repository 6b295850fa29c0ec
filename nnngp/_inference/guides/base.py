"""What a guide must provide."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from ..._runtime.shapes import Array
from .layout import FieldLayout

Field = Float[Array, " sites"]
LogProb = Float[Array, "*sites"]


class AbstractGuide(eqx.Module):
    """Write `initialize` and `sample_and_log_prob`. Start near independent standard normals.

    Every floating-point array in the guide is trained, at the fit's learning rate times the
    class's `relative_rate`.

    Example:
        >>> class Diagonal(nnngp.AbstractGuide):
        ...     moments: jax.Array | None = None
        ...
        ...     def initialize(self, layout, key):
        ...         return Diagonal(jnp.zeros((2, layout.size)))
        ...
        ...     def sample_and_log_prob(self, layout, key):
        ...         shift, log_scale = self.moments
        ...         noise = jr.normal(key, (layout.size,))
        ...         log_prob = jax.scipy.stats.norm.logpdf(noise) - log_scale
        ...         return shift + jnp.exp(log_scale) * noise, log_prob
        >>> method = nnngp.VI(Diagonal())
    """

    relative_rate: ClassVar[float] = 1.0

    @abc.abstractmethod
    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> "AbstractGuide":
        """A copy with its arrays made, for `layout.size` sites."""

    @abc.abstractmethod
    def sample_and_log_prob(self, layout: FieldLayout, key: PRNGKeyArray) -> tuple[Field, LogProb]:
        """A reparameterized draw and its log density: one number, or a term for each site."""

    def check_size(self, num_sites: int) -> None:
        """Raise an error, before any work is done, if this many sites do not suit the guide."""
