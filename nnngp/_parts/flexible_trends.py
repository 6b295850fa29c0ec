"""Trends whose variances are learned: ridge, smooth, group, seasonal and Gaussian process.

Each column gets a variance of its own, as a log-normal factor on the term's shared scale. So a
column that does not help fades out (automatic relevance determination; Neal, 1996).
"""

import math
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._inputs.columns import Table
from .._runtime.errors import check_count
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from .encoder import Encoder
from .neighborhood import safe_sqrt
from .parameters import Parameter, ParameterLike, as_parameter, constant
from .row import Row, column_names, columns_of
from .trends import AbstractTrend, trend_terms, with_terms

# The prior s.d. of the logarithm of a column's factor. The factors are estimated and then held, so
# on few rows they would overfit unless they are kept close together.
_RELEVANCE_SD = 1.0
_CAUTIOUS_SD = 0.3
_FEW_ROWS = 1000
_RIDGE_COMPONENTS = 48
_CURVED_COMPONENTS = 10  # Later components are mostly noise, in which no curve can be found.
_SMOOTH_FEATURES = 240  # About how many cosines all the columns share; each gets three to eight.
_SMOOTH_MARGIN = 0.15  # In ranks. Cosines are level at the ends of their span.
# In units of a curve's scale: its typical slope over the range, and how far it strays out there.
_PRIOR_SLOPE = 6.0
_MOST_DRIFT = 3.0
_DENSE_LABELS = 1000  # In all. Columns that would pass it are solved for by sparse algebra.
_INDUCING_STEP = 64
_GP_LABELS = 32  # A column with more has too few rows for each label to learn an interaction.


@final
class RidgeTrend(AbstractTrend):
    """A linear effect of each standardized column, shrunk toward zero.

    It takes collinear columns, and more columns than rows. Where columns are that many, as in a
    spectrum, it uses their principal components, and learns how fast their effects fall off.
    A line goes on for one whole range beyond the data. Farther out, only its band grows.

    Args:
        columns: By default, all the numeric covariates.
        scale: The typical effect of one standard deviation of a column.

    Example:
        >>> model = nnngp.zoo.adaptive(trend=nnngp.RidgeTrend())
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    encoder: Encoder | None
    relevance: Parameter | None
    decay: Parameter | None

    def __init__(self, *columns: str, scale: ParameterLike = None) -> None:
        self.columns = column_names(columns, "RidgeTrend")
        self.scale = as_parameter(scale, "ridge_scale", lower=0.0)
        self.encoder = self.relevance = self.decay = None

    def adapt(self, table: Table) -> Self:
        encoder = Encoder.learn(table, table.numeric(self.columns, "RidgeTrend"), _RIDGE_COMPONENTS)
        is_learned = encoder.rotation is not None and not self.scale.fixed
        decay = Parameter(0.5, lower=0.0, name="ridge_decay") if is_learned else None
        relevance = _relevance(encoder.size, self.scale, table)
        return replace(self, encoder=encoder, relevance=relevance, decay=decay)

    def __call__(self, row: Row) -> Float[Array, " features"]:
        assert self.encoder is not None
        return self._weights() * self.encoder.standardized(row)

    def variance_beyond_range(self, row: Row) -> Scalar:
        assert self.encoder is not None
        return ((self._weights() * self.encoder.clipped_off(row)) ** 2).sum()

    def _weights(self) -> Float[Array, " features"]:
        assert self.encoder is not None and self.relevance is not None
        # A power of one is ridge regression, and zero gives all components equal weight.
        power = 0.5 if self.decay is None else self.decay.value
        return jnp.exp(self.relevance.value) * self.encoder.strengths.value**power


@final
class SmoothTrend(AbstractTrend):
    """A smooth curve in each column, as in an additive model.

    The features are cosines of the column's rank, so skew and outliers do no harm. The k-th is
    damped by `k^−1.5`. They span a little more than the ranks, so that a curve can be steep at
    its ends. Beyond the training range it soon levels off, and its band grows.

    Args:
        columns: By default, all the numeric covariates.
        scale: The typical size of a curve.

    Example:
        >>> trend = nnngp.LinearTrend("distance") + nnngp.SmoothTrend("depth")
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    encoder: Encoder | None
    relevance: Parameter | None
    margin: Parameter

    def __init__(self, *columns: str, scale: ParameterLike = None) -> None:
        self.margin = constant(_SMOOTH_MARGIN)
        self.columns = column_names(columns, "SmoothTrend")
        self.scale = as_parameter(scale, "smooth_scale", lower=0.0)
        self.encoder = self.relevance = None

    def adapt(self, table: Table) -> Self:
        columns = table.numeric(self.columns, "SmoothTrend")
        encoder = Encoder.learn(table, columns, _CURVED_COMPONENTS)
        return replace(self, encoder=encoder, relevance=_relevance(encoder.size, self.scale, table))

    def __call__(self, row: Row) -> Float[Array, " features"]:
        assert self.encoder is not None and self.relevance is not None
        count = int(np.clip(_SMOOTH_FEATURES // max(self.encoder.size, 1), 3, 8))
        order = np.arange(1.0, count + 1)
        margin = self.margin.value
        onward = jnp.tanh(self.encoder.beyond(row) / _SMOOTH_MARGIN)
        ranks = self.encoder.ranked(row) + margin * onward
        positions = (ranks + margin) / (1 + 2 * margin)
        cosines = math.sqrt(2) * jnp.cos(np.pi * order * positions[:, None])
        return (jnp.exp(self.relevance.value)[:, None] * cosines * order**-1.5).ravel()

    def variance_beyond_range(self, row: Row) -> Scalar:
        """The curve might have gone on at any slope that its prior allows, for a while."""
        assert self.encoder is not None and self.relevance is not None
        drift = _MOST_DRIFT * jnp.tanh(_PRIOR_SLOPE * self.encoder.beyond(row) / _MOST_DRIFT)
        share = self.margin.value / _SMOOTH_MARGIN
        return share * ((jnp.exp(self.relevance.value) * drift) ** 2).sum()


@final
class GroupTrend(AbstractTrend):
    """A random effect for each label, such as an observer, a vessel or a soil class.

    A label that training never saw has an effect of zero, and adds the effects' variance to its
    prediction. Rows with that label share the unknown effect in joint draws.

    Args:
        columns: By default, all the covariates that hold labels. A named column may hold numbers.
        scale: The typical size of an effect.

    Attributes:
        labels: For each column with indicators, the labels seen in training.
        sparse: The columns with too many labels for indicators.
        sparse_scales: The scale that a fit found for each of those.

    Example:
        >>> model = nnngp.zoo.adaptive(trend=nnngp.LinearTrend() + nnngp.GroupTrend("vessel"))
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    dense: tuple[str, ...] = eqx.field(static=True)
    sparse: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Parameter, ...]
    sparse_scales: Parameter | None
    relevance: Parameter | None
    reads_labels: ClassVar[bool] = True

    def __init__(self, *columns: str, scale: ParameterLike = None) -> None:
        self.columns = column_names(columns, "GroupTrend")
        self.scale = as_parameter(scale, "group_scale", lower=0.0)
        self.dense = self.sparse = ()
        self.labels = ()
        self.sparse_scales = self.relevance = None

    def adapt(self, table: Table) -> Self:
        seen = {name: table.distinct(name) for name in self.columns or table.labelled}
        by_size = sorted(seen, key=lambda name: len(seen[name]))
        totals = np.cumsum([len(seen[name]) for name in by_size])
        count = int((totals <= _DENSE_LABELS).sum())
        dense = tuple(by_size[:count])
        return replace(
            self,
            dense=dense,
            sparse=tuple(by_size[count:]),
            labels=tuple(constant(seen[name]) for name in dense),
            sparse_scales=None,
            relevance=_relevance(count, self.scale, table),
        )

    def estimates(self) -> dict[str, Any]:
        scales = () if self.sparse_scales is None else self.sparse_scales.value
        return super().estimates() | {
            f"group_scale[{k}]": v for k, v in zip(self.sparse, scales, strict=False)
        }

    def __call__(self, row: Row) -> Float[Array, " features"]:
        assert self.relevance is not None
        if not self.dense:
            return jnp.zeros(0)
        owner = np.repeat(np.arange(len(self.dense)), [len(seen.value) for seen in self.labels])
        labels = jnp.concatenate([seen.value for seen in self.labels])
        return (columns_of(row, self.dense)[owner] == labels) * jnp.exp(self.relevance.value)[owner]


def group_terms(trend: AbstractTrend) -> dict[int, Any]:
    """By position, the terms that list labels in `dense` and `sparse`, as `GroupTrend` does."""
    terms = enumerate(trend_terms(trend))
    return {k: term for k, term in terms if term.reads_labels and hasattr(term, "sparse")}


def with_labels_of(trend: AbstractTrend, table: Table) -> AbstractTrend:
    """A fitted trend, whose groups have an indicator for each label of these rows."""
    terms = list(trend_terms(trend))
    for position, term in group_terms(trend).items():
        labels = tuple(constant(table.distinct(name)) for name in term.dense)
        terms[position] = replace(term, labels=labels)
    return with_terms(trend, terms)


@final
class SeasonalTrend(AbstractTrend):
    """A cycle that all sites share: sines and cosines of one column, the k-th damped by `k^−1.5`.

    Args:
        column: Usually the dates.
        period: In the column's units, which for dates are days.
        harmonics: How many pairs of a sine and a cosine.
        scale: The typical size of the cycle.

    Example:
        >>> model = nnngp.zoo.space_time(trend=nnngp.LinearTrend() + nnngp.SeasonalTrend("date"))
    """

    column: str = eqx.field(static=True)
    period: float = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)

    def __init__(
        self,
        column: str,
        *,
        period: float = 365.25,
        harmonics: int = 4,
        scale: ParameterLike = None,
    ) -> None:
        (self.column,) = column_names([column], "SeasonalTrend")
        if not 0 < period < math.inf:
            raise ValueError(f"`period` is {period!r}. Pass a positive number, such as 365.25.")
        self.period = float(period)
        self.harmonics = check_count("harmonics", harmonics)
        self.scale = as_parameter(scale, "seasonal_scale", lower=0.0)

    def __call__(self, row: Row) -> Float[Array, " features"]:
        order = np.arange(1.0, self.harmonics + 1)
        angles = 2 * np.pi * order * row[self.column] / self.period
        return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)]) * np.tile(order**-1.5, 2)


@final
class GPTrend(AbstractTrend):
    """A Gaussian process over the covariates, which finds interactions among them.

    Its kernel is Matérn 5/2 on the columns' ranks and labels, with a length for each column. It is
    projected on some of the training rows, and what the projection misses joins the noise (FITC;
    Snelson and Ghahramani, 2006).

    Args:
        columns: By default, all the numeric covariates, and those with at most 32 labels.
        num_inducing: How many rows it is projected on.
        scale: Its standard deviation.

    Attributes:
        levels: For each label among the inducing rows, the number of its column, and its code.

    Example:
        >>> trend = nnngp.RidgeTrend() + nnngp.SmoothTrend() + nnngp.GPTrend()
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    num_inducing: int = eqx.field(static=True)
    labelled: tuple[str, ...] = eqx.field(static=True)
    encoder: Encoder | None
    inducing: Parameter | None
    levels: Parameter | None
    length: Parameter
    relevance: Parameter | None

    def __init__(self, *columns: str, num_inducing: int = 150, scale: ParameterLike = None) -> None:
        self.columns = column_names(columns, "GPTrend")
        self.num_inducing = check_count("num_inducing", num_inducing)
        self.scale = as_parameter(scale, "gp_scale", lower=0.0)
        self.length = Parameter(lower=0.0, name="gp_length")
        self.labelled = ()
        self.encoder = self.inducing = self.levels = self.relevance = None

    def adapt(self, table: Table) -> Self:
        few = [name for name in table.labelled if len(table.distinct(name)) <= _GP_LABELS]
        columns = self.columns or (*table.numeric((), "GPTrend"), *few)
        labelled = tuple(name for name in columns if name in table.labelled)
        numeric = [name for name in columns if name not in labelled]
        encoder = Encoder.learn(table, numeric, _CURVED_COMPONENTS)
        rng = np.random.default_rng(0)
        sample = table.sample(20 * self.num_inducing, rng)
        distinct = np.unique(sample.matrix([*encoder.columns, *labelled]), axis=0)
        count = encoder.size + len(labelled)
        inducing = rng.permutation(distinct)[: self.num_inducing * (count > 0)]
        # Copies change no projection, and let tables of nearly one size share their programs.
        size = min(-(-len(inducing) // _INDUCING_STEP) * _INDUCING_STEP, self.num_inducing)
        inducing = np.resize(inducing, (size, inducing.shape[1]))
        codes = inducing[:, len(encoder.columns) :].T
        levels = [(owner, code) for owner, column in enumerate(codes) for code in np.unique(column)]
        return replace(
            self,
            levels=constant(np.reshape(levels, (-1, 2)).T),
            labelled=labelled,
            encoder=encoder,
            inducing=constant(inducing),
            # Two random rows are then about one length apart.
            length=self.length.start_at(math.sqrt(2 * count)) if count else constant(1.0),
            relevance=_relevance(count, self.length, table),
        )

    def __call__(self, row: Row) -> Float[Array, " features"]:
        assert self.encoder is not None and self.inducing is not None
        if not len(self.inducing.value):
            return jnp.zeros(0)
        # Under `vmap` over rows, all that concerns the inducing rows is computed once.
        inducing = Row((*self.encoder.columns, *self.labelled), jnp.asarray(self.inducing.value))
        gram = jax.vmap(lambda other: self._correlations(other, inducing))(inducing)
        identity = jnp.eye(len(gram))
        factor = jnp.linalg.cholesky(gram + 1e-6 * identity)
        return self._correlations(row, inducing) @ solve_triangular(factor, identity, lower=True).T

    def unexplained_variance(self, features: Float[Array, " features"]) -> Scalar:
        return jnp.maximum(1 - features @ features, 0.0) if len(features) else jnp.zeros(())

    def _correlations(self, row: Row, inducing: Row) -> Float[Array, " inducing"]:
        assert self.encoder is not None and self.relevance is not None
        weights = jnp.exp(self.relevance.value) / self.length.value
        for_numbers, for_labels = jnp.split(weights, [self.encoder.size])
        # Ranks are uniform, so √12 gives them variance one.
        own = math.sqrt(12) * for_numbers * self.encoder.ranked(row)
        others = math.sqrt(12) * for_numbers * jax.vmap(self.encoder.ranked)(inducing)
        squared = own @ own + (others**2).sum(1) - 2 * others @ own
        if self.labelled:  # By indicators, since a matrix product is quicker than comparing pairs.
            assert self.levels is not None
            owner = self.levels.value[0].astype(int)
            mine, theirs = (
                1.0 * (columns_of(each, self.labelled)[..., owner] == self.levels.value[1])
                for each in (row, inducing)
            )
            shared = (theirs * for_labels[owner] ** 2) @ mine
            squared += 2 * (for_labels @ for_labels - shared)
        scaled = safe_sqrt(5 * squared)
        return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


def _relevance(count: int, shared: Parameter, table: Table) -> Parameter:
    """The logarithm of each column's factor. One column, or a scale that is held, needs none."""
    if count < 2 or shared.fixed:
        return constant(np.zeros(count))
    prior = _cautious_prior if len(table.covariates) < _FEW_ROWS else _relevance_prior
    return Parameter(np.zeros(count), prior=prior, name="")


def _relevance_prior(log_factors: Array) -> Array:
    return -((log_factors / _RELEVANCE_SD) ** 2).sum() / 2


def _cautious_prior(log_factors: Array) -> Array:
    return -((log_factors / _CAUTIOUS_SD) ** 2).sum() / 2
