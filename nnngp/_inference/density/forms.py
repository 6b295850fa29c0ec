"""The two ways in which the field meets the rows: as their own residuals, or as a latent field."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._observations.base import AbstractObservations
from ..._observations.censored import CensoredObservations
from ..._observations.data import Data
from ..._observations.incidence import OneRowEach
from ..._parts.model import Model
from ..._runtime.shapes import AnyArray, Array
from ..guides.layout import FieldLayout


@final
class Members(NamedTuple):
    """The field at a batch of sites, each preceded by its neighbors.

    Attributes:
        nuggets: In the response form, the variance that the values have beside the field's.
        own: The log density of each site's rows given the field, with the Jacobian of `z`.
        weight: What multiplies the log density that the conditional gives the site.
        censoring: Where a site's value is only a limit, on which side of it the truth lies.
    """

    values: Float[Array, "sites size"]
    nuggets: Float[Array, "sites size"] | None
    own: Float[Array, " sites"]
    censoring: Float[Array, " sites"] | None = None
    weight: Float[AnyArray, " sites"] | float = 1.0


class AbstractForm(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many unknowns `z` the field has."""

    @abc.abstractmethod
    def field(self, model: Model, data: Data, b: AnyArray, z: AnyArray) -> AnyArray:
        """The field at every site. NumPy stays NumPy, and `z` may then hold many draws."""

    @abc.abstractmethod
    def at(
        self, model: Model, data: Data, b: Array, z: Array, members: Int[Array, "sites size"]
    ) -> Members: ...


class AbstractResponseForm(AbstractForm):
    """The field is the rows' residual, and their noise is a nugget."""

    @property
    def size(self) -> int:
        return 0

    def field(self, model: Model, data: Data, b: AnyArray, z: AnyArray) -> AnyArray:
        return data.measure(model, b).value

    def at(self, model: Model, data: Data, b: Array, z: Array, members: Array) -> Members:
        incidence = data.incidence
        found = incidence.at(members, lambda r: r.measure(model, b), incidence.pool, data.rows)
        weight = data.rows.density_weights(members[:, -1])
        return Members(found.value, found.variance, found.log_density[:, -1], weight=weight)


@final
class ResponseForm(AbstractResponseForm):
    """Each site counts by the density of its measurement."""


@final
class CensoredResponseForm(AbstractResponseForm):
    """A censored site counts by its tail's chance, and is a pseudo-observation only as a neighbor.

    The pseudo-observation's density gives kriging the right gradient, but no other conditional.
    """

    @staticmethod
    def suits(data: Data, rank: int) -> bool:
        """Whether each censored row is a site of its own, whose conditional gives its tail."""
        is_censored = isinstance(data.rows, CensoredObservations)
        return is_censored and isinstance(data.incidence, OneRowEach) and not rank

    def at(self, model: Model, data: Data, b: Array, z: Array, members: Array) -> Members:
        values, nuggets, log_density, *_ = super().at(model, data, b, z, members)
        assert nuggets is not None and isinstance(data.rows, CensoredObservations)
        own = data.rows.take(members[:, -1])
        values = values.at[:, -1].add(-own.pseudo_shift)
        nuggets = nuggets.at[:, -1].add(-own.pseudo_variance)
        return Members(values, nuggets, log_density, jnp.asarray(own.censoring))


@final
class LatentForm(AbstractForm):
    """`w = center + scale · z − loadings @ b`: a reparameterization that leaves `z` nearly white.

    It comes from a Gaussian approximation at the start. The center and the scale follow the
    noise's variance and the warp. With little noise this is `y + σ z`, and with much it
    ignores σ: either way σ can move without dragging `z` along. The loadings do the same for the
    regression.

    Attributes:
        mode: The field's mean at the start.
        score: The gradient of the measurements' log density there.
        precision: Each site's prior precision given all others.
    """

    mode: Float[np.ndarray, " sites"]
    score: Float[np.ndarray, " sites"]
    precision: Float[np.ndarray, " sites"]
    loadings: Float[np.ndarray, "sites free"]
    layout: FieldLayout

    @property
    def size(self) -> int:
        return len(self.mode)

    def center_and_scale(self, model: Model, data: Data) -> tuple[np.ndarray, np.ndarray]:
        measured = data.measure(model)
        total = 1 / measured.variance + self.precision
        score = (measured.value - self.mode) / measured.variance
        return self.mode + (score - self.score) / total, total**-0.5

    def field(self, model: Model, data: Data, b: AnyArray, z: AnyArray) -> AnyArray:
        center, scale = self.center_and_scale(model, data)
        field = scale * z
        field += center - self.loadings @ b
        return field

    def at(self, model: Model, data: Data, b: Array, z: Array, members: Array) -> Members:
        index = members[:, -1]
        center, scale = self.center_and_scale(model, data)
        field = center + scale * z - self.loadings @ b

        def by_row(rows: AbstractObservations, field: Array) -> Array:
            return rows.log_likelihoods(model, rows.trend(b) + field)

        incidence = data.incidence
        own = incidence.at(index, by_row, incidence.by_site, data.rows, incidence.by_row(field))
        return Members(field[members], None, own + jnp.log(scale)[index])
