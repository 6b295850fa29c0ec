"""A trend's features on many rows, with gaps and labels that are new."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._inputs.columns import NO_LABEL, Table
from .._parts.flexible_trends import group_terms
from .._parts.packing import unpack, without_priors
from .._parts.parameters import constant
from .._parts.row import Row
from .._parts.trends import AbstractTrend, trend_terms, with_terms
from .._runtime.compiling import compiled, cut, in_chunks, pad
from .._runtime.records import replace
from .._runtime.shapes import Array, Column
from .._runtime.threads import in_threads
from .kriging import block_size

_DONORS = 32
_CHUNK = 512
_WIDE = 256
_SAMPLED_ROWS = 4096  # Enough for a median, a quantile or a feature's size.


@final
class Imputer(eqx.Module):
    """Fills a gap with its column's median, and measures what that may cost.

    Attributes:
        fill: The value for each column's gaps.
        donors: Rows whose values might have been in the gaps. Each column holds its own evenly
            spaced quantiles, in the order of some real rows, so that columns stay correlated.
    """

    fill: Float[np.ndarray, " columns"]
    donors: Float[np.ndarray, "donors columns"]

    @classmethod
    def learn(cls, table: Table) -> Self:
        sample = table.sample(16 * _SAMPLED_ROWS, np.random.default_rng(0)).matrix()
        sample = np.where(np.isnan(sample).all(0), 0.0, sample)
        ordered = np.sort(sample, axis=0)  # Gaps go last.
        present = (~np.isnan(sample)).sum(0)
        ranks = np.resize(sample, (_DONORS, sample.shape[1])).argsort(0).argsort(0)
        donors = np.take_along_axis(ordered, ((ranks + 0.5) / _DONORS * present).astype(int), 0)
        medians = np.take_along_axis(ordered, present[None] // 2, 0)[0]
        return cls(np.where(np.isin(table.names, table.labelled), NO_LABEL, medians), donors)

    def filled(self, table: Table) -> Table:
        gaps = np.isnan(table.covariates)
        if not gaps.any():
            return table
        return replace(
            table, covariates=np.where(gaps, self.fill[: gaps.shape[1]], table.covariates)
        )


@final
class LabelEffects(NamedTuple):
    """What one column of a `GroupTrend` adds to the signal beside the trend's features.

    A column with indicators adds only the prior variance of a label that is new.

    Attributes:
        labels: Those seen in training, sorted.
        mean: The effect of each.
        variance: Its posterior variance.
        scale: The prior standard deviation.
    """

    column: str
    labels: Float[np.ndarray, " labels"]
    mean: Float[np.ndarray, " labels"]
    variance: Float[np.ndarray, " labels"]
    scale: float

    def at(self, table: Table) -> tuple[Column, Column]:
        """The mean and the variance of each row's effect."""
        values = table[self.column]
        position = np.minimum(np.searchsorted(self.labels, values), len(self.labels) - 1)
        seen = self.labels[position] == values
        # The donors already account for a gap in a column with indicators.
        prior = np.where(np.isnan(values) & ~self.variance.any(), 0.0, self.scale**2)
        return seen * self.mean[position], np.where(seen, self.variance[position], prior)


def adapt_trend(trend: AbstractTrend, table: Table, spread: float) -> AbstractTrend:
    """Each term adapted to a table without gaps, with a scale that gives it a part of `spread`."""
    terms = [term.adapt(table) for term in trend_terms(trend)]
    ones = [replace(term, scale=replace(term.scale, value=np.ones(()))) for term in terms]
    sample = table.sample(_SAMPLED_ROWS, np.random.default_rng(0))
    blocks = _by_term(with_terms(trend, ones), Row(table.names, sample.matrix()))[0]
    share = spread / 2 / np.sqrt(max(sum(block.shape[1] > 0 for block in blocks), 1))
    for number, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        if not np.isfinite(block).all():
            raise ValueError(
                f"`trend`: {type(term).__name__} gives features that are not finite. Guard its "
                "roots, logarithms and divisions over the whole range of its columns."
            )
        size = np.sqrt(block.var(0).sum())
        if size > 0:
            terms[number] = replace(term, scale=term.scale.start_at(share / size))
        elif not (term.scale.fixed and term.scale.value is not None):
            terms[number] = replace(term, scale=constant(1.0))  # Nothing could tell its scale.
    return with_terms(trend, terms)


def feature_counts(trend: AbstractTrend, names: tuple[str, ...]) -> list[int]:
    """Of each term."""
    return [block.shape[1] for block in _by_term(trend, Row(names, np.zeros((1, len(names)))))[0]]


def row_features(trend: AbstractTrend, row: Row) -> tuple[Float[Array, " features"], Array]:
    """The features, scaled so that their coefficients are standard normal, and what they miss."""
    blocks, variance = _row_by_term(trend, row)
    return jnp.concatenate(blocks), variance


def features(
    trend: AbstractTrend, imputer: Imputer, table: Table
) -> tuple[Float[np.ndarray, "rows features"], Column]:
    """`row_features` of every row."""
    return features_of(trend, Row(table.names, imputer.filled(table).matrix()))


def features_of(
    trend: AbstractTrend, rows: Row
) -> tuple[Float[np.ndarray, "rows features"], Column]:
    """The same for rows without gaps."""
    blocks, variance = _by_term(trend, rows)
    return np.hstack(blocks), variance


def features_gradient(
    trend: AbstractTrend, parameters: np.ndarray, rows: Row, slopes: tuple[np.ndarray, ...]
) -> np.ndarray:
    """The gradient in the trend's parameters, of a function with these slopes in `features_of`."""
    count = len(rows.values)
    size = min(_chunk(rows.names), block_size(count))

    def work(index: np.ndarray) -> np.ndarray:
        padded = pad(index, size)
        by_entry, by_variance = (each[padded] for each in slopes)
        by_entry[len(index) :] = by_variance[len(index) :] = 0.0
        some = rows.values[padded], by_entry, by_variance
        return np.asarray(_features_gradient(parameters, trend, rows.names, *some))

    return sum(in_threads(work, cut(np.arange(count), size), True), np.zeros(len(parameters)))


def gap_variance(
    trend: AbstractTrend,
    imputer: Imputer,
    table: Table,
    coefficients: Float[np.ndarray, " features"],
) -> Column:
    """The mean squared change in each row's trend, as each donor in turn fills its gaps."""
    variance = np.zeros(len(table.covariates))
    incomplete = np.flatnonzero(np.isnan(table.covariates).any(1))
    for start in range(0, len(incomplete), _SAMPLED_ROWS):
        some = table.take(incomplete[start : start + _SAMPLED_ROWS])
        fills = np.vstack([imputer.fill, imputer.donors])[:, None]
        values = np.where(np.isnan(some.matrix()), fills, some.matrix())
        trends = trend_values(trend, table.names, values.reshape(-1, values.shape[2]), coefficients)
        filled, *donated = trends.reshape(len(fills), -1)
        variance[incomplete[start : start + _SAMPLED_ROWS]] = np.mean(
            (donated - filled) ** 2, axis=0
        )
    return variance


def trend_values(
    trend: AbstractTrend, names: tuple[str, ...], values: np.ndarray, coefficients: np.ndarray
) -> Column:
    """The features times the coefficients, a chunk at a time, for rows without gaps."""

    def combine(some: np.ndarray) -> np.ndarray:
        return features_of(trend, Row(names, some))[0] @ coefficients

    return in_chunks(combine, values, size=_chunk(names))


def indicator_effects(trend: AbstractTrend) -> tuple[LabelEffects, ...]:
    """For each column that has indicators, the variance of a new label."""
    found = []
    for term in group_terms(trend).values():
        if term.relevance is not None:
            scales = term.scale.value * np.exp(term.relevance.value)
            for name, seen, scale in zip(term.dense, term.labels, scales, strict=True):
                zeros = np.zeros(len(seen.value))
                if len(zeros):
                    found.append(LabelEffects(name, seen.value, zeros, zeros, float(scale)))
    return tuple(found)


def _chunk(names: tuple[str, ...]) -> int:
    """A spectrum has few rows and many columns, so padding it would be most of the work."""
    return _CHUNK if len(names) < _WIDE else _CHUNK // 16


def _by_term(trend: AbstractTrend, rows: Row) -> tuple[list[np.ndarray], Column]:
    """One program serves the start, the fit and its predictions."""
    trend = without_priors(trend)
    size = _chunk(rows.names)
    size *= 1 + (len(rows.values) >= 2**17)  # Then it is worth a second program.
    return in_chunks(lambda some: _features(trend, rows.names, some), rows.values, size=size)


def _row_by_term(trend: AbstractTrend, row: Row) -> tuple[list[Array], Array]:
    blocks = []
    variance = jnp.zeros(())
    for term in trend_terms(trend):
        block = jnp.ravel(term(row)).astype(float)
        blocks.append(term.scale.value * block)
        missed = term.unexplained_variance(block) + term.variance_beyond_range(row)
        variance += term.scale.value**2 * missed
    return blocks, variance


@compiled
def _features(
    trend: AbstractTrend, names: tuple[str, ...], values: Array
) -> tuple[list[Array], Array]:
    return jax.vmap(lambda each: _row_by_term(trend, Row(names, each)))(values)


@compiled
def _features_gradient(
    parameters: Array, trend: AbstractTrend, names: tuple[str, ...], values: Array, *slopes: Array
) -> Array:
    def of(parameters: Array) -> tuple[Array, Array]:
        blocks, variance = _features(unpack(trend, parameters), names, values)
        return jnp.hstack(blocks), variance

    return jax.vjp(of, parameters)[1](slopes)[0]
