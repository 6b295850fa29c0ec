"""What the trend has learned of each covariate."""

import dataclasses
from typing import final

import numpy as np
from jaxtyping import Float

from .._inputs.table import Rows, Schema
from .._parts.trends import columns_of_term, trend_terms
from .._runtime.records import replace
from .expansion import expanded, label_variance
from .posterior import Posterior, Report

_POINTS = 60
_MOST_LABELS = 1000
_BACKGROUND_ROWS = 128
_PERMUTED_VALUES = 2**19  # Rows times columns that the importances are worked out on.


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Effect:
    """The trend against one column, averaged over the others (its partial dependence).

    It is centered, and on the scale of the signal: after any warp, and before any link.

    Attributes:
        column: Its name.
        values: Evenly spaced over the training range; or for labels, all those seen in training.
        mean: The effect at each.
        std: Its standard deviation, from that of the coefficients.
    """

    column: str
    values: np.ndarray
    mean: Float[np.ndarray, " values"]
    std: Float[np.ndarray, " values"]

    def __repr__(self) -> str:
        return f"<Effect of {self.column!r}: from {self.mean.min():.3g} to {self.mean.max():.3g}>"


def effect_of(
    column: str, schema: Schema, posterior: Posterior, report: Report, rows: Rows
) -> Effect:
    """`rows` are the usable training rows."""
    table = rows.table
    if column not in table.names:
        raise ValueError(
            f"`column` is {column!r}, which the fit does not have. Choose from "
            f"{list(table.names)[:30]}."
        )
    is_labelled = column in table.labelled
    values = table.distinct(column)
    if not len(values):
        raise ValueError(
            f"`column` {column!r} had no values in training, so it has no effect. Choose another."
        )
    if not is_labelled:
        values = np.linspace(values[0], values[-1], _POINTS)
    # Very many labels have no features, and so no interactions to average over.
    background = _sample(posterior, rows, _BACKGROUND_ROWS if len(values) <= _MOST_LABELS else 1)
    size = len(background.y)
    averages = []
    for some in np.array_split(values, -(-len(values) * size // 2**13)):
        copies = background.take(np.tile(np.arange(size), len(some)))
        moved = _with_column(copies, column, np.repeat(some, size))
        seen = _seen_by_trend(schema, posterior, moved)
        by_row = np.column_stack([seen.design, seen.offset, label_variance(posterior, moved.table)])
        averages.append(by_row.reshape(len(some), size, -1).mean(1))
    average = np.vstack(averages)
    centered = (average - average.mean(0))[:, :-1]
    variance = ((centered[:, :-1] @ report.covariance) * centered[:, :-1]).sum(1)
    if any(each.column == column for each in posterior.labels):
        variance += average[:, -1]
    levels = dict(zip(schema.design.columns, schema.design.levels, strict=True)).get(column)
    if levels is not None:
        values = np.array([*levels, "(new)"], object)[np.minimum(values.astype(int), len(levels))]
    mean = centered @ np.append(posterior.coefficients.mean(0), 1.0)
    return Effect(column, values, mean, np.sqrt(np.maximum(variance, 0.0)))


def importances(schema: Schema, posterior: Posterior, rows: Rows) -> dict[str, float]:
    """Sobol's total effects (Jansen, 1999): half the mean squared change under a shuffle."""
    named = {name for term in trend_terms(posterior.model.trend) for name in columns_of_term(term)}
    columns = [*schema.design.columns, *sorted(named - set(schema.design.columns))]
    size = np.clip(_PERMUTED_VALUES // max(len(columns), 1) ** 1.3, 64, 2048)
    sample = _sample(posterior, rows, int(size))
    coefficients = posterior.coefficients.mean(0)

    def trend(rows: Rows) -> np.ndarray:
        seen = _seen_by_trend(schema, posterior, rows)
        return seen.design @ coefficients + seen.offset

    base = trend(sample)
    model = posterior.model
    noise = (
        float(model.likelihood.additive_variance())
        if model.latent and model.likelihood.is_additive
        else 0.0
    )
    total = base.var() + posterior.field[:, 0].var() + noise
    shares = {}
    for name in columns:
        shuffled = _with_column(sample, name, np.roll(sample.table[name], 1))
        shares[name] = float(np.mean((trend(shuffled) - base) ** 2) / 2 / total)
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _sample(posterior: Posterior, rows: Rows, size: int) -> Rows:
    """In a random order, with their gaps filled and no offset."""
    some = rows.take(np.random.default_rng(0).permutation(len(rows.y))[:size])
    table = some.table if posterior.imputer is None else posterior.imputer.filled(some.table)
    return some._replace(table=table, offset=np.zeros(len(some.y)))


def _with_column(rows: Rows, name: str, values: np.ndarray) -> Rows:
    table = rows.table
    matrix = table.matrix()
    matrix[:, table.names.index(name)] = values
    covariates, coordinates = np.split(matrix, [table.covariates.shape[1]], axis=1)
    return rows._replace(table=replace(table, covariates=covariates, coordinates=coordinates))


def _seen_by_trend(schema: Schema, posterior: Posterior, rows: Rows) -> Rows:
    own = schema.design.matrix(rows.table)
    earlier_responses = rows.design[:, own.shape[1] :]
    return expanded(posterior, rows._replace(design=np.hstack([own, earlier_responses])))
