"""Coordinates for the latent field in which its posterior is nearly standard normal."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from ..._parts.model import Model
from ..._runtime.shapes import Array
from ..guides.layout import FieldLayout
from .observations import Data
from .rows import measure


@final
class Frame(eqx.Module):
    """`w = center + scale · z − loadings @ b`, from a Gaussian approximation at the start.

    Under normal noise the center and the scale follow its variance and the warp. With little noise
    this is `y + σ z`, and with much it ignores σ: either way σ can move without dragging `z`
    along. The loadings do the same for the regression.

    Attributes:
        mode: The field's mean at the start.
        pull: The gradient of the rows' log likelihood there.
        curvature: Minus its second derivative.
        precision: Each site's prior precision given all others.
    """

    mode: Float[Any, " sites"]
    pull: Float[Any, " sites"]
    curvature: Float[Any, " sites"]
    precision: Float[Any, " sites"]
    loadings: Float[Any, "sites free"]
    layout: FieldLayout

    def place(self, model: Model, data: Data) -> tuple[Any, Any]:
        if not model.likelihood.is_additive:
            return self.mode, (self.curvature + self.precision) ** -0.5
        measured = measure(model, data, 0.0)
        total = 1 / measured.nugget + self.precision
        pull = (measured.value - self.mode) / measured.nugget
        return self.mode + (pull - self.pull) / total, total**-0.5

    def field(self, model: Model, data: Data, b: Array, z: Any) -> tuple[Array, Array]:
        """The field at every site, and the log Jacobian of each."""
        center, scale = self.place(model, data)
        return center + scale * z - self.loadings @ b, jnp.log(scale)
