"""Rows as a fitted trend sees them."""

import numpy as np

from .._inputs.columns import Table
from .._inputs.table import Rows
from .._process.features import features, gap_variance
from .._runtime.shapes import Column
from .climate import rescaled
from .posterior import Posterior


def expanded(posterior: Posterior, rows: Rows) -> Rows:
    """With the trend's features in the design, and the effects of sparse labels in the offset.

    Gaps, and what the features miss, add to the input variance. That of labels is not included.
    """
    imputer = posterior.imputer
    if imputer is None:
        return rows
    trend = posterior.model.trend
    found, variance = features(trend, imputer, rows.table)
    coefficients = posterior.coefficients.mean(0)[rows.design.shape[1] :]
    variance = variance + gap_variance(trend, imputer, rows.table, coefficients)
    return rows._replace(
        design=np.hstack([rows.design, found]),
        offset=rows.offset + sum(effects.at(rows.table)[0] for effects in posterior.labels),
        input_variance=variance + (0.0 if rows.input_variance is None else rows.input_variance),
    )


def label_variance(posterior: Posterior, table: Table) -> Column:
    """What is unknown of each row's label effects, beside the coefficients of indicators."""
    return sum(
        (effects.at(table)[1] for effects in posterior.labels), np.zeros(len(table.covariates))
    )


def standardized(posterior: Posterior, rows: Rows) -> tuple[Rows, float]:
    """The rows in the units of the fit's climate, and the log Jacobian of their exact values."""
    if posterior.climate is None:
        return rows, 0.0
    center, spread = posterior.climate.at(
        posterior.model.space.embed(rows.table.coordinates, "coords")
    )
    is_exact = rows.usable if rows.censoring is None else rows.usable & (rows.censoring == 0)
    return rescaled(rows, center, spread), -float(np.log(spread[is_exact]).sum())
