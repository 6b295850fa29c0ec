"""The law of an observation given the signal at its site."""

import abc
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import distributions
from .._inputs.arrays import reject_rows
from ..distributions import AbstractDistribution
from .parameters import AbstractPart, DataSummary, Parameter, as_parameter, start

Scalar = Float[Array, ""]
Column = Float[np.ndarray, " rows"]


class AbstractLikelihood(AbstractPart):
    """Write `__call__` for one observation. The signal is `Xβ + offset + w`.

    If the response is not on the signal's scale, write `working_response` too. Write `check` to
    reject responses outside the support.
    """

    @abc.abstractmethod
    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        """The law of the observation. `trials` is one unless the caller gave it."""

    def working_response(self, y: Column, trials: Column) -> Column:
        """A rough, finite estimate of the signal, from which the fit starts."""
        return y

    def check(self, y: Column, trials: Column | None) -> None:
        """Raise a `ValueError` for data that cannot be modelled. A missing response is NaN."""
        if trials is not None:
            raise ValueError(
                f"`trials` is given, but {type(self).__name__} has no use for it. "
                "Leave it out, or use `likelihood=nnngp.Binomial()`."
            )

    @property
    def _additive(self) -> bool:
        """Whether the observation is the signal plus Gaussian noise."""
        return False

    def _noise_variance(self) -> Scalar:
        """Where `_additive`, the variance of that noise."""
        return self(jnp.zeros(()), jnp.ones(())).variance()


@final
class GaussianNoise(AbstractLikelihood):
    """The signal plus normal noise, which the response form treats as the nugget.

    Args:
        variance: The paper's σ²_ε.
    """

    variance: Parameter

    def __init__(self, variance: Any = None) -> None:
        self.variance = as_parameter(variance, "sigma2_eps", lower=0.0)

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Normal(signal, jnp.sqrt(self.variance.value))

    def initialize(self, data: DataSummary) -> Self:
        return start(self, variance=data.innovation**2 / 10)

    @property
    def _additive(self) -> bool:
        return True


class AbstractLogistic(AbstractLikelihood):
    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Binomial(signal, trials)

    def working_response(self, y: Column, trials: Column) -> Column:
        return np.log((y + 0.2) / (trials - y + 0.2))


@final
class Bernoulli(AbstractLogistic):
    """A response of 0 or 1, whose log odds are the signal."""

    def check(self, y: Column, trials: Column | None) -> None:
        super().check(y, trials)
        remedy = "Recode it, or use `nnngp.Binomial()` with `trials=`."
        reject_rows(_not_count(y) | (y > 1), "y", "is neither 0 nor 1", remedy)


@final
class Binomial(AbstractLogistic):
    """Successes out of the `trials=` given to `fit` and `predict`, with the signal as log odds."""

    def check(self, y: Column, trials: Column | None) -> None:
        if trials is None:
            raise ValueError("`trials` is missing, but Binomial needs it. Pass `trials=` to fit.")
        cause = "is not a whole number between 0 and `trials`"
        reject_rows(_not_count(y) | (y > trials), "y", cause, "Pass counts, not proportions.")


@final
class Poisson(AbstractLikelihood):
    """Counts whose log rate is the signal. Give the log of the exposure as `offset=`."""

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Poisson(signal)

    def working_response(self, y: Column, trials: Column) -> Column:
        return np.log(y + 0.5)

    def check(self, y: Column, trials: Column | None) -> None:
        super().check(y, trials)
        remedy = "Pass counts, with the log of the exposure as `offset=`."
        reject_rows(_not_count(y), "y", "is not a non-negative whole number", remedy)


def _not_count(y: Column) -> np.ndarray:
    return (y < 0) | (y % 1 > 0)
