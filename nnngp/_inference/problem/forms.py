"""The two ways in which the field meets the rows: as their own residuals, or as a latent field."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..._parts.model import Model
from ..._runtime.shapes import Array, Tensor
from ..guides.layout import FieldLayout
from .data import Data
from .noise import log_likelihoods, measure, measure_rows


@final
class Members(NamedTuple):
    """The field at a batch of sites, each preceded by its neighbors.

    Attributes:
        nuggets: In the response form, the variance that the values have beside the field's.
        own: The log density of each site's rows given the field, with the Jacobian of `z`.
        censoring: Where a site's value is only a limit, on which side of it the truth lies.
    """

    values: Float[Array, "sites size"]
    nuggets: Float[Array, "sites size"] | None
    own: Float[Array, " sites"]
    censoring: Float[Array, " sites"] | None = None


class AbstractForm(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many unknowns `z` the field has."""

    @abc.abstractmethod
    def field(self, model: Model, data: Data, b: Tensor, z: Tensor) -> Tensor:
        """The field at every site. NumPy stays NumPy, and `z` may then hold many draws."""

    @abc.abstractmethod
    def at(
        self, model: Model, data: Data, b: Array, z: Array, members: Int[Array, "sites size"]
    ) -> Members: ...


@final
class ResponseForm(AbstractForm):
    """The field is the rows' residual, and their noise is a nugget.

    Attributes:
        tails: Whether a censored site counts by its tail's chance. Its pseudo-observation gives
            kriging the right gradient, but no other conditional.
    """

    tails: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return 0

    def field(self, model: Model, data: Data, b: Tensor, z: Tensor) -> Tensor:
        return measure(model, data, b).value

    def at(self, model: Model, data: Data, b: Array, z: Array, members: Array) -> Members:
        if data.site is None:  # Gathering first spares the gradient a scatter, which is slow.
            values, nuggets, _, log_density = measure_rows(model, data.rows.take(members), b)
        else:
            values, nuggets, _, log_density = (x[members] for x in measure(model, data, b))
        if not self.tails:
            return Members(values, nuggets, log_density[:, -1])
        own = data.rows.take(members[:, -1])
        values = values.at[:, -1].add(-own.pseudo_shift)
        nuggets = nuggets.at[:, -1].add(-own.pseudo_variance)
        return Members(values, nuggets, log_density[:, -1], own.censoring)


@final
class LatentForm(AbstractForm):
    """`w = center + scale · z − loadings @ b`: a reparameterization that leaves `z` nearly white.

    It comes from a Gaussian approximation at the start. Under normal noise the center and the scale
    follow the noise's variance and the warp. With little noise this is `y + σ z`, and with much it
    ignores σ: either way σ can move without dragging `z` along. The loadings do the same for the
    regression.

    Attributes:
        mode: The field's mean at the start.
        score: The gradient of the rows' log likelihood there.
        curvature: Minus its second derivative.
        precision: Each site's prior precision given all others.
    """

    mode: Float[Tensor, " sites"]
    score: Float[Tensor, " sites"]
    curvature: Float[Tensor, " sites"]
    precision: Float[Tensor, " sites"]
    loadings: Float[Tensor, "sites free"]
    layout: FieldLayout

    @property
    def size(self) -> int:
        return len(self.mode)

    def center_and_scale(self, model: Model, data: Data) -> tuple[Tensor, Tensor]:
        if not model.likelihood.is_additive:
            return self.mode, (self.curvature + self.precision) ** -0.5
        measured = measure(model, data, 0.0)
        total = 1 / measured.nugget + self.precision
        score = (measured.value - self.mode) / measured.nugget
        return self.mode + (score - self.score) / total, total**-0.5

    def field(self, model: Model, data: Data, b: Tensor, z: Tensor) -> Tensor:
        center, scale = self.center_and_scale(model, data)
        field = scale * z
        field += center - self.loadings @ b
        return field

    def at(self, model: Model, data: Data, b: Array, z: Array, members: Array) -> Members:
        index = members[:, -1]
        center, scale = self.center_and_scale(model, data)
        field = center + scale * z - self.loadings @ b
        if data.site is None:
            rows = data.rows.take(index)
            own = log_likelihoods(model, rows, rows.base + rows.design @ b + field[index])
        else:
            signal = data.rows.base + data.rows.design @ b + field[data.site]
            own = data.by_site(log_likelihoods(model, data.rows, signal))[index]
        return Members(field[members], None, own + jnp.log(scale)[index])
