"""What a guide must provide."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._runtime.shapes import Array
from .layout import FieldLayout

Field = Float[Array, " sites"]
LogProb = Float[Array, "*sites"]


class AbstractGuide(eqx.Module):
    """Write `initialize` and `sample_and_log_prob`. Start near independent standard normals.

    Every floating-point array in the guide is trained, at the fit's learning rate times the
    class's `relative_rate`.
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

    def _pair(self, layout: FieldLayout, key: PRNGKeyArray) -> Float[Array, "2 sites"]:
        """Two draws, which need not be independent."""
        return jax.lax.map(lambda k: self.sample_and_log_prob(layout, k)[0], jr.split(key))

    def _spreads(self, layout: FieldLayout, draws: np.ndarray) -> np.ndarray | None:
        """The standard deviation of each site, where more is known of it than the draws show."""
        return None
