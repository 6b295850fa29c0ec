"""Numeric covariates on a common scale, for the trends that take a table as it comes."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._inputs.columns import Table
from .._runtime.shapes import Array
from .parameters import AbstractPart, Parameter, constant
from .row import Row, columns_of

# Columns give way to principal components where each could not learn a variance of its own: when
# there are more than 60 and fewer than four rows for each, or more than 300 in any case.
_MANY_COLUMNS = 60
_ROWS_PER_COLUMN = 4
_MOST_COLUMNS = 300
_MARGIN = 1.0  # How far past its training range, in ranges, a column still counts.
_RANKED_ROWS = 50_000  # More would not move a knot.
_CHANCE = 1.36  # The 5% point of Kolmogorov's statistic.
_KNOTS = 33  # Of a column's empirical distribution function.


@final
class Encoder(AbstractPart):
    """Some columns as inputs: each standardized, or their leading principal components.

    Attributes:
        bounds: The least and the greatest value that each column is clipped to.
        moments: Each column's mean, and one over its standard deviation.
        rotation: From standardized columns to components of variance one, if those are used.
        strengths: The standard deviation behind each input, relative to the first.
        knots: For each input, values at which its rank is known.
        ranks: Those ranks, from 0 to 1.
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    bounds: Parameter
    moments: Parameter
    rotation: Parameter | None
    strengths: Parameter
    knots: Parameter
    ranks: Parameter

    @classmethod
    def learn(cls, table: Table, columns: Sequence[str], most_components: int) -> Self:
        """Constant columns are left out."""
        columns = [name for name in columns if np.ptp(table[name]) > 0]
        values = table.matrix(columns)
        low = values.min(0)
        high = values.max(0)
        bounds = [low - _MARGIN * (high - low), high + _MARGIN * (high - low)]
        moments = [values.mean(0), 1 / values.std(0)]
        inputs = (values - moments[0]) * moments[1]
        rotation = None
        strengths = np.ones(len(columns))
        if len(columns) > np.clip(len(values) / _ROWS_PER_COLUMN, _MANY_COLUMNS, _MOST_COLUMNS):
            _, singular, directions = np.linalg.svd(inputs, full_matrices=False)
            count = min(most_components, int((singular > 1e-6 * singular[0]).sum()))
            rotation = constant(directions[:count].T / singular[:count] * np.sqrt(len(values)))
            strengths = singular[:count] / singular[0]
            inputs = inputs @ rotation.value
        sample = inputs[:: 1 + len(inputs) // _RANKED_ROWS]
        curves = np.reshape([_rank_curve(column) for column in sample.T], (-1, 2, _KNOTS))
        return cls(
            tuple(columns),
            constant(bounds),
            constant(moments),
            rotation,
            constant(strengths),
            constant(curves[:, 0]),
            constant(curves[:, 1]),
        )

    @property
    def size(self) -> int:
        return len(self.strengths.value)

    def standardized(self, row: Row) -> Float[Array, " inputs"]:
        return self._inputs(jnp.clip(columns_of(row, self.columns), *self.bounds.value))

    def clipped_off(self, row: Row) -> Float[Array, " inputs"]:
        """What `standardized` leaves out."""
        return self._inputs(columns_of(row, self.columns)) - self.standardized(row)

    def beyond(self, row: Row) -> Float[Array, " inputs"]:
        """How far each input lies past an end of its training range, in ranges and with a sign."""
        knots, ranks = self.knots.value, self.ranks.value
        low, high = knots[:, 0], jnp.where(ranks == ranks[:, -1:], knots, jnp.inf).min(1)
        inputs = self._inputs(columns_of(row, self.columns))
        return jax.lax.stop_gradient((inputs - jnp.clip(inputs, low, high)) / (high - low + 1e-12))

    def ranked(self, row: Row) -> Float[Array, " inputs"]:
        """From 0 to 1, which takes the skew and the outliers out of a column."""
        knots = self.knots.value
        ranks = self.ranks.value
        # A sum of ramps needs no search, which is slow under `vmap`.
        ramps = (self.standardized(row)[:, None] - knots[:, :-1]) / jnp.diff(knots)
        return jax.lax.stop_gradient(ranks[:, 0] + (jnp.clip(ramps, 0, 1) * jnp.diff(ranks)).sum(1))

    def _inputs(self, values: Float[Array, " columns"]) -> Float[Array, " inputs"]:
        inputs = (values - self.moments.value[0]) * self.moments.value[1]
        return inputs if self.rotation is None else inputs @ self.rotation.value


def _rank_curve(column: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "2 knots"]:
    """Tied values share their mid-rank, and the knots that ties save are spent beyond the end."""
    ordered = np.sort(column)
    knots = np.unique(np.quantile(ordered, np.linspace(0, 1, _KNOTS), method="nearest"))
    ranks = (ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")) / 2
    ranks = ranks / len(column)
    # Ranks wiggle by chance, and would make a smooth curve wiggle too. So the column's own scale is
    # used if the two differ by no more than Kolmogorov's test allows, and soon given up beyond.
    linear = (knots - knots[0]) / (np.ptp(knots) or 1.0)
    share = min(_CHANCE**2 / len(column) / max(np.abs(ranks - linear).max() ** 2, 1e-12), 1.0)
    ranks += share**4 * (linear - ranks)
    spare = _KNOTS - len(knots)
    knots = np.r_[knots, knots[-1] + 1 + np.arange(spare)]
    return np.stack([knots, np.pad(ranks, (0, spare), mode="edge")])
