"""The distribution of an observation given the signal at its site."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import distributions
from .._distributions.observed import Observed, Signal
from .._inputs.arrays import reject_rows
from .._runtime.compiling import compiled
from .._runtime.errors import check_instance
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Column, Scalar
from ..distributions import AbstractDistribution
from .packing import map_parameters
from .parameters import (
    AbstractPart,
    DataSummary,
    Parameter,
    ParameterLike,
    as_parameter,
    constant,
    start,
)

_WILD = 6.0  # In robust standard deviations: how far from the median a start may lie.


class AbstractLikelihood(AbstractPart):
    """Write `__call__` for one observation. The signal is `Xβ + offset + w`.

    If the response is not on the signal's scale, write `working_response` too. Write `check` to
    reject responses outside the support.

    Declare a trait as a class variable or a property.

    Attributes:
        is_additive: The distribution is the signal plus normal noise of one variance. That allows
            the response form and `error_sd=`.
        has_identity_link: The distribution is centered on the signal, as an additive one is. A
            polygon's value is then a mean over its cells.
        has_log_link: The mean is proportional to `exp(signal)`. A polygon's value is then a sum.
        has_logit_link: It counts successes out of `trials`, whose log odds are the signal.
        is_overdispersed: It has a parameter for the scatter of counts, which can pass for the rough
            part of a field. So `zoo.nngp` gives the kernel a second scale.
        is_direct: As for `Direct`, whose field `classes` it must have too.
        is_ordinal: As for `Ordinal`, likewise. `y` holds positions among the `classes`.
        noise_column: For an additive one, a covariate of labels that differ in their noise. Write
            `with_kinds` and `extra_variance` with it.

    Example:
        >>> class Geometric(nnngp.AbstractLikelihood):
        ...     def __call__(self, signal, trials):
        ...         return nnngp.distributions.NegativeBinomial(signal, jnp.ones(()))
        ...
        ...     def working_response(self, y, trials):
        ...         return np.log(y + 0.5)
        >>> nnngp.testing.check(Geometric())
    """

    @abc.abstractmethod
    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        """The distribution of the observation. `trials` is one unless the caller gave it."""

    def started_at(self, y: Column) -> Self:
        """A copy with any starting values that `working_response` needs, from the responses."""
        return self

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

    def additive_variance(self) -> Scalar:
        """That of an additive likelihood's noise. Write it to spare the host a call of JAX."""
        return self(jnp.zeros(()), jnp.ones(())).variance()

    def with_kinds(self, labels: tuple[str, ...]) -> Self:
        """A copy for these labels of the `noise_column`."""
        return self

    def extra_variance(self, kinds: AnyArray) -> AnyArray | float:
        """What rows have beyond the `additive_variance`, given their positions among the labels."""
        return 0.0

    def averaged_over(self, signal: Signal, trials: Scalar) -> AbstractDistribution:
        """The distribution of an observation, given that of its signal. By default a quadrature."""
        kind = self(signal.center, trials)
        return Observed(signal, self, trials, kind.discrete, kind.is_amount)

    @property
    def is_additive(self) -> bool:
        return False

    @property
    def has_identity_link(self) -> bool:
        return self.is_additive

    @property
    def has_log_link(self) -> bool:
        return False

    @property
    def has_logit_link(self) -> bool:
        return False

    @property
    def is_overdispersed(self) -> bool:
        return False

    @property
    def is_direct(self) -> bool:
        return False

    @property
    def is_ordinal(self) -> bool:
        return False

    @property
    def noise_column(self) -> str | None:
        return None


@final
class GaussianNoise(AbstractLikelihood):
    """The signal plus normal noise, which the response form treats as the nugget.

    Args:
        variance: The paper's σ²_ε. With `by`, one for all kinds, or one for each in their sorted
            order.
        by: A covariate of labels, such as the kind of instrument. Each gets a variance of its own.

    Example:
        >>> model = nnngp.zoo.adaptive(likelihood=nnngp.GaussianNoise(by="kind"))
    """

    variance: Parameter
    by: str | None = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    is_additive: ClassVar[bool] = True

    def __init__(self, variance: ParameterLike = None, *, by: str | None = None) -> None:
        self.by = None if by is None else check_instance("by", by, str, '"kind"')
        value: Any = getattr(variance, "value", variance)
        ndim = 0 if by is None else min(np.ndim(value), 1)
        self.variance = as_parameter(variance, "sigma2_eps", lower=0.0, ndim=ndim)
        self.kinds = ()

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Normal(signal, jnp.sqrt(self.additive_variance()))

    def initialize(self, data: DataSummary) -> Self:
        # The default prior is centered here. Too low a center would hand the noise to a term of the
        # kernel with a tiny range, which fits as well but passes for signal. But a steep variogram
        # may well bend toward zero, so its nugget counts in full only where it is nearly flat.
        semivariance = data.innovation**2
        share = max((data.nugget / semivariance) ** 3, 0.1)
        variance = data.scatter**2 or share * semivariance
        return start(self, variance=np.full(len(self.kinds) or (), variance))

    def additive_variance(self) -> Scalar:
        """That of the best kind, whose noise is the nugget. The others' rest is a known error."""
        return self.variance.value.min() if self.kinds else self.variance.value

    def with_kinds(self, labels: tuple[str, ...]) -> Self:
        value = self.variance.value
        if np.ndim(value) and (len(value) != len(labels) or self.kinds not in ((), labels)):
            raise ValueError(
                f"`variance` is for {list(self.kinds) or len(value)} kinds, but {self.by!r} holds "
                f"{list(labels)}. Pass one for each, or leave it out."
            )
        each = None if value is None else value + np.zeros(len(labels))
        return replace(self, variance=replace(self.variance, value=each), kinds=labels)

    def extra_variance(self, kinds: AnyArray) -> AnyArray:
        is_own = kinds[..., None] == np.arange(len(self.kinds))
        return (is_own * (self.variance.value - self.additive_variance())).sum(-1)

    def estimates(self) -> dict[str, Any]:
        found = super().estimates()
        if not self.kinds:
            return found
        return {
            f"{name}[{self.by}={kind}]": values[..., position]
            for name, values in found.items()
            for position, kind in enumerate(self.kinds)
        }

    @property
    def noise_column(self) -> str | None:
        return self.by


@final
class Direct(AbstractLikelihood):
    """Nothing is added to the field: the conditional's distribution is the response's own.

    So a conditional may return classes, counts or bearings. There is no regression. Covariates
    reach it as `site.covariates`, and an offset as `site.trend`. Rows at one site are separate
    neighbors. At a training site, the prediction is what was seen.

    Args:
        classes: Their labels. A fit reads them from `y`, so only a `Process` needs them.
        nugget: A variance that the kriging in `site` allows for; by default none.

    Example:
        >>> class Votes(nnngp.AbstractConditional):
        ...     strength: nnngp.Parameter = nnngp.Parameter(1.0)
        ...
        ...     def __call__(self, site, values, shared):
        ...         votes = site.correlations @ values
        ...         return nnngp.distributions.Categorical(self.strength.value * votes)
        >>> model = nnngp.Model(conditional=Votes(), likelihood=nnngp.Direct())
        >>> fit = nnngp.fit(model, coords, np.where(y > 0, "wet", "dry"), key=key)
        >>> fit.predict(new_coords).classes.tolist()
        ['dry', 'wet']
    """

    nugget: Parameter
    classes: tuple[str | int | float, ...] | None = eqx.field(static=True)
    is_additive: ClassVar[bool] = True
    is_direct: ClassVar[bool] = True

    def __init__(
        self, classes: Sequence[str | int | float] | None = None, nugget: ParameterLike = None
    ) -> None:
        self.nugget = constant(0.0) if nugget is None else as_parameter(nugget, "nugget", lower=0.0)
        self.classes = None if classes is None else tuple(np.asarray(classes).tolist())

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Normal(signal, jnp.sqrt(self.nugget.value))

    def initialize(self, data: DataSummary) -> Self:
        return start(self, nugget=data.innovation**2 / 5)

    def additive_variance(self) -> Scalar:
        return self.nugget.value


class AbstractLogistic(AbstractLikelihood):
    has_logit_link: ClassVar[bool] = True

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Binomial(signal, trials)

    def working_response(self, y: Column, trials: Column) -> Column:
        return _log_count(y, 0.2) - _log_count(trials - y, 0.2)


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


class AbstractLogLinear(AbstractLikelihood):
    has_log_link: ClassVar[bool] = True

    def working_response(self, y: Column, trials: Column) -> Column:
        return _log_count(y, 0.5)

    def check(self, y: Column, trials: Column | None) -> None:
        super().check(y, trials)
        remedy = "Pass counts, with the log of the exposure as `offset=`."
        reject_rows(_not_count(y), "y", "is not a non-negative whole number", remedy)


@final
class Poisson(AbstractLogLinear):
    """Counts whose log rate is the signal. Give the log of the exposure as `offset=`."""

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Poisson(signal)


@final
class NegativeBinomial(AbstractLogLinear):
    """Counts whose log mean is the signal, with variance `μ + μ² / size`.

    Args:
        size: Below 10,000. The larger it is, the nearer the distribution is to Poisson's.
    """

    size: Parameter
    is_overdispersed: ClassVar[bool] = True

    def __init__(self, size: ParameterLike = None) -> None:
        self.size = as_parameter(size, "size", lower=0.0, upper=1e4)

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.NegativeBinomial(signal, jnp.asarray(self.size.value))

    def initialize(self, data: DataSummary) -> Self:
        return start(self, size=np.clip(2 / data.innovation**2, 0.5, 1000))


@final
class Gamma(AbstractLikelihood):
    """Positive amounts whose log mean is the signal, with variance `μ² / shape`.

    Give the log of the effort as `offset=`.

    Args:
        shape: Below 10,000. One over its square root is the noise's coefficient of variation.
    """

    shape: Parameter
    has_log_link: ClassVar[bool] = True

    def __init__(self, shape: ParameterLike = None) -> None:
        self.shape = as_parameter(shape, "gamma_shape", lower=0.0, upper=1e4)

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.Gamma(signal, jnp.asarray(self.shape.value))

    def working_response(self, y: Column, trials: Column) -> Column:
        """A gamma amount can be minute without its mean being so."""
        return np.log(y + np.median(y) / 20)

    def check(self, y: Column, trials: Column | None) -> None:
        super().check(y, trials)
        remedy = "For amounts with zeros, use `nnngp.Tweedie()`."
        reject_rows(y <= 0, "y", "is not positive, as Gamma needs,", remedy)

    def initialize(self, data: DataSummary) -> Self:
        return start(self, shape=np.clip(2 / (data.scatter or data.innovation) ** 2, 0.5, 1000))


@final
class Tweedie(AbstractLikelihood):
    """Amounts with zeros whose log mean is the signal, with variance `dispersion · μ^power`.

    It suits catches and rain. Give the log of the effort as `offset=`.

    Args:
        dispersion: Its unit is that of `y`, to the power `2 − power`.
        power: Between 1.05 and 1.95. Near one the amounts are lumpy, and near two seldom zero.
    """

    dispersion: Parameter
    power: Parameter
    has_log_link: ClassVar[bool] = True

    def __init__(self, dispersion: ParameterLike = None, power: ParameterLike = None) -> None:
        self.dispersion = as_parameter(dispersion, "tweedie_dispersion", lower=0.0)
        self.power = as_parameter(power, "tweedie_power", lower=1.05, upper=1.95)

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        values = map(jnp.asarray, (self.dispersion.value, self.power.value))
        return distributions.Tweedie(signal, *values)

    def working_response(self, y: Column, trials: Column) -> Column:
        return np.log(y + y.mean() / 5)

    def check(self, y: Column, trials: Column | None) -> None:
        super().check(y, trials)
        reject_rows(y < 0, "y", "is negative, which Tweedie rules out,", "Correct these rows.")

    def initialize(self, data: DataSummary) -> Self:
        """The squared coefficient of variation is `dispersion · μ^(power − 2)`."""
        own = start(self, power=1.5)
        squared = 2 * (data.scatter or data.innovation) ** 2
        power = 1.5 if is_traced(own.power) else own.power.value
        return start(own, dispersion=squared * np.exp((2 - power) * data.level))


@final
class ZeroInflated(AbstractLikelihood):
    """A count likelihood whose counts are replaced by zero at random.

    Args:
        base: Any likelihood for counts, such as `Poisson()` or your own.
        probability: The chance of such a zero.
    """

    base: AbstractLikelihood
    probability: Parameter

    def __init__(self, base: AbstractLikelihood, probability: ParameterLike = None) -> None:
        self.base = check_instance("base", base, AbstractLikelihood, "nnngp.Poisson()")
        if not is_discrete(base):
            raise ValueError(
                f"`base` is {type(base).__name__}, which is not for counts. For a continuous "
                "response with zeros, use `nnngp.Tweedie()` or `nnngp.zoo.positive()`."
            )
        self.probability = as_parameter(probability, "zero_probability", lower=0.0, upper=1.0)

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        distribution = self.base(signal, trials)
        return distributions.ZeroInflated(distribution, jnp.asarray(self.probability.value))

    def working_response(self, y: Column, trials: Column) -> Column:
        """A zero may say nothing of the signal, so it starts among the other rows."""
        working = self.base.working_response(y, trials)
        return np.where(y > 0, working, np.quantile(working[y > 0], 0.25))

    def check(self, y: Column, trials: Column | None) -> None:
        self.base.check(y, trials)

    def initialize(self, data: DataSummary) -> Self:
        return start(super().initialize(data), probability=0.25)

    def averaged_over(self, signal: Signal, trials: Scalar) -> AbstractDistribution:
        counts = self.base.averaged_over(signal, trials)  # The extra zeros need no quadrature.
        return distributions.ZeroInflated(counts, jnp.asarray(self.probability.value))

    @property
    def has_log_link(self) -> bool:
        return self.base.has_log_link

    @property
    def is_overdispersed(self) -> bool:
        return self.base.is_overdispersed


@final
class StudentTNoise(AbstractLikelihood):
    """The signal plus heavy-tailed noise, so that a wild value does not bend the map.

    Args:
        scale: That of the noise, which is `scale` times Student's t.
        df: The degrees of freedom, between 2 and 200.
    """

    scale: Parameter
    df: Parameter
    has_identity_link: ClassVar[bool] = True

    def __init__(self, scale: ParameterLike = None, df: ParameterLike = None) -> None:
        self.scale = as_parameter(scale, "noise_scale", lower=0.0)
        self.df = as_parameter(df, "noise_df", lower=2.0, upper=200.0)
        if isinstance(self.df.value, np.ndarray) and self.df.value == 2:
            raise ValueError("`df` is 2, which is out of bounds: no variance exists. Pass more.")

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        return distributions.StudentT(signal, *map(jnp.asarray, (self.scale.value, self.df.value)))

    def working_response(self, y: Column, trials: Column) -> Column:
        median = np.median(y)
        reach = _WILD * (1.4826 * np.median(np.abs(y - median)) or y.std())
        return np.clip(y, median - reach, median + reach)

    def initialize(self, data: DataSummary) -> Self:
        return start(self, scale=(data.scatter or data.innovation) / 2, df=4.0)


@final
class GEVNoise(AbstractLikelihood):
    """Block maxima: a generalized extreme value distribution whose location is the signal.

    Give each year's maximum as a row at its station. `Prediction.return_level` reads the result.

    Args:
        scale: The distribution's scale where the signal is at its mean.
        shape: Between −0.5 and 0.5; a positive one gives a heavy upper tail.
        scale_slope: How much the scale grows for each unit of the signal there, between −1 and
            1. `fixed(0)` gives one scale everywhere.
    """

    scale: Parameter
    shape: Parameter
    scale_slope: Parameter
    center: Parameter

    def __init__(
        self,
        scale: ParameterLike = None,
        shape: ParameterLike = None,
        scale_slope: ParameterLike = None,
    ) -> None:
        self.scale = as_parameter(scale, "gev_scale", lower=0.0)
        self.shape = as_parameter(shape, "gev_shape", lower=-0.5, upper=0.5)
        self.scale_slope = as_parameter(scale_slope, "gev_scale_slope", lower=-1.0, upper=1.0)
        self.center = constant()

    def __call__(self, signal: Scalar, trials: Scalar) -> AbstractDistribution:
        growth = self.scale_slope.value * (signal - self.center.value) / self.scale.value
        scale = self.scale.value * jnp.exp(2 * jnp.tanh(growth / 2))
        return distributions.GEV(signal, scale, jnp.asarray(self.shape.value))

    def initialize(self, data: DataSummary) -> Self:
        # A Gumbel distribution's scale is 0.78 of its s.d.
        scale = 0.75 * (data.scatter or data.innovation)
        center = data.level - np.euler_gamma * scale
        return start(self, scale=scale, shape=0.02, scale_slope=0.0, center=center)


def classes_of(likelihood: AbstractLikelihood | None) -> tuple[str | int | float, ...]:
    """None, unless the field itself is of classes."""
    return labels_of(likelihood) if likelihood is not None and likelihood.is_direct else ()


def labels_of(likelihood: AbstractLikelihood) -> tuple[str | int | float, ...]:
    """Those of its responses, if they are classes or grades."""
    has_labels = likelihood.is_direct or likelihood.is_ordinal
    return (getattr(likelihood, "classes", None) or ()) if has_labels else ()


def is_discrete(likelihood: AbstractLikelihood) -> bool:
    return not likelihood.is_additive and _example(likelihood).discrete


def is_for_amounts(likelihood: AbstractLikelihood) -> bool:
    return not likelihood.is_additive and _example(likelihood).is_amount


def _example(likelihood: AbstractLikelihood) -> AbstractDistribution:
    """The kind of distribution that it returns, with shapes in place of its arrays."""
    return _at_zero.shapes(map_parameters(lambda parameter: parameter.start_at(1.0), likelihood))


@compiled
def _at_zero(likelihood: AbstractLikelihood) -> AbstractDistribution:
    return likelihood(jnp.zeros(()), jnp.ones(()))


def _not_count(y: Column) -> np.ndarray:
    return (y < 0) | (y % 1 > 0)


def _log_count(y: Column, most: float) -> Column:
    """A zero counts as a little: no more than the mean, or rare events would start as common."""
    return np.log(y + (min(most, y.mean()) or most))
