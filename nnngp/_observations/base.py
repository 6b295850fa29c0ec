"""What every kind of row provides."""

import abc
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._parts.conditionals import Gaussian
from .._parts.model import Model
from .._process.warping import apply_warp
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array, Column, HostArray, Scalar

COVARIANCE = ("kernel", "likelihood", "space", "warp")  # The parts that a Gaussian fit estimates.


@final
class Measurements(NamedTuple):
    """Normal measurements of the field, by row or by site. NumPy's on the host, else JAX's.

    Attributes:
        value: What is left of the response by the trend.
        variance: That of its error.
        design: How far the value falls as each of the regression's unknowns rises.
        log_density: What the normal density leaves out: a warp's Jacobian, and replicates' scatter.
    """

    value: Float[HostArray, "*rows"]
    variance: Float[HostArray, "*rows"]
    design: Float[HostArray, "*rows free"]
    log_density: Float[HostArray, "*rows"]


@final
class Cavity(NamedTuple):
    """The signal of each row, as all the other rows see it."""

    mean: Column
    variance: Column


@final
class LeftOutRows(NamedTuple):
    """What the rows show when each is set beside its cavity.

    Attributes:
        move: How far that moved the signals: the root mean square, in standard deviations.
        log_density: The sum of the rows' log densities.
        scores: Their gradients in the parameters that `measure` does not read.
        means: Each row's expected response, where a link decides it.
    """

    move: float
    log_density: float
    scores: Float[np.ndarray, "rows parameters"]
    means: Column | None = None


class AbstractObservations(eqx.Module):
    """Rows whose signal is `base + design @ b + w`, for the field `w` at their sites.

    A kind of row writes `measure`, which is all that a Gaussian fit reads, and `log_likelihoods`,
    which is all that a latent field's guide or sampler does. If its rows are not normal, `measure`
    gives pseudo-observations, and it derives from `AbstractPseudoObservations`.

    Attributes:
        censoring: As in `Rows`, as are `error`, `input_variance` and `weight`.
        kind: Where the noise differs by a label, the position of each row's.
        source: Which of the caller's usable rows each is.
        residual: A rough guess at the field, from which the parameters start.
        measured_parts: The parts of a model that the measurements depend on, or their density does.
        has_exact_rows: Whether some measurements are the rows themselves. They then decide the
            kernel, and the pseudo-observations of the others hardly follow it.
    """

    y: Float[HostArray, "*rows"]
    trials: Float[HostArray, "*rows"]
    base: Float[HostArray, "*rows"]
    design: Float[HostArray, "*rows free"]
    censoring: Float[HostArray, "*rows"] | None
    error: Float[HostArray, "*rows"] | None
    input_variance: Float[HostArray, "*rows"] | None
    source: Int[HostArray, "*rows"]
    residual: Float[HostArray, "*rows"]
    weight: Float[HostArray, "*rows"] | None
    kind: Float[HostArray, "*rows"] | None
    measured_parts: ClassVar[tuple[str, ...]] = COVARIANCE
    has_exact_rows: ClassVar[bool] = True

    @abc.abstractmethod
    def measure(self, model: Model, b: AnyArray | None = None) -> Measurements:
        """Each row as a normal measurement of the field. NumPy stays NumPy."""

    @abc.abstractmethod
    def log_likelihoods(self, model: Model, signal: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Of each row as it was observed, given its signal."""

    def noise(self, model: Model) -> Scalar | float:
        """The part of each measurement's variance that is the model's own noise."""
        return model.likelihood.additive_variance()

    def gaussian(self, model: Model) -> Model:
        """The model whose response form the Gaussian fit maximizes."""
        return replace(model, conditional=Gaussian(), latent=False, two_stage=False)

    def working_response(self, model: Model) -> Column:
        """A rough guess at `design @ b + w`."""
        return model.likelihood.working_response(self.warped(model)[0], self.trials) - self.base

    def on_sites(
        self, first: np.ndarray, site: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's first row, each row's site, and for each row the one that stands for it.

        Args:
            first: The first row at each distinct place.
            site: Each row's place.
        """
        return first, site, np.arange(len(site))

    def held_coefficients(self, given: np.ndarray | None) -> np.ndarray | None:
        """What the regression is held at, if it is, for these values from the caller."""
        return given

    def open_sides(self, model: Model) -> tuple[Column, float]:
        """For each row, the way in which no signal is too far, or zero; and the signal's unit."""
        return np.zeros(len(self.y)), 1.0

    def started(self, model: Model) -> Self:
        """With any first pseudo-observations that need the parameters' starting values."""
        return self

    def pseudo_observations(self, model: Model) -> Float[np.ndarray, "2 rows"] | None:
        """If there are any, their values on the signal's scale, and their variances."""
        return None

    def with_pseudo_observations(self, model: Model, saved: np.ndarray | None) -> Self:
        """The reverse."""
        return self

    def left_out_log_densities(self, model: Model, others: Cavity) -> Column:
        """Of each row, given the distribution that the other rows give its measurement."""
        rows = self.measure(model)
        return log_normal(rows.value - others.mean, others.variance) + rows.log_density

    def warped(self, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's warped value, the log Jacobian, and the variance of its known error."""
        xp = jnp if is_traced((model, self)) else np
        z, slope = (self.y, 1.0) if model.warp is None else apply_warp(model.warp, self.y)
        log_slope = known = xp.zeros(self.y.shape)
        if model.warp is not None:
            exact = True if self.censoring is None else self.censoring == 0
            log_slope = xp.log(xp.where(exact, slope, 1.0))
        if self.error is not None:
            known = known + (self.error * slope) ** 2
        return z, log_slope, known

    def noise_shares(self) -> np.ndarray | float:
        """What a row's weight leaves of its noise."""
        return 1.0 if self.weight is None else 1 / self.weight

    def variances(self, model: Model, known: np.ndarray) -> np.ndarray:
        """Of each row around the field under normal noise, given that of its known error."""
        if self.kind is not None:
            known = known + model.likelihood.extra_variance(self.kind)
        own = (known + self.noise(model)) * self.noise_shares()
        return own if self.input_variance is None else own + self.input_variance

    def density_weights(self, sites: AnyArray) -> AnyArray | float:
        """What multiplies the conditional's log density at these sites."""
        return 1.0

    def trend(self, b: AnyArray | None = None) -> Float[HostArray, "*rows"]:
        return self.base if b is None else self.base + (self.design * b).sum(-1)

    def take(self, index: AnyArray | slice) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def for_density(self) -> Self:
        """Without what no density reads, so that it is not copied to the devices."""
        return replace(self, source=None, residual=None)

    def for_likelihood(self) -> Self:
        """Also without the trend, so that designs of any width share a program."""
        return replace(self.for_density(), base=None, design=None)


def log_normal(gap: Column, variance: Column) -> Column:
    return -(gap**2 / variance + np.log(2 * np.pi * variance)) / 2
