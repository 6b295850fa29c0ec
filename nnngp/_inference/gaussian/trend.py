"""A trend with features: its variances, and then its coefficients."""

from typing import final

import numpy as np

from ..._inputs.columns import Table
from ..._inputs.table import Rows
from ..._observations.data import Data
from ..._observations.pseudo import AbstractPseudoObservations
from ..._parts.model import Model
from ..._parts.trends import has_features
from ..._process.features import Imputer, feature_counts, features, gap_variance, indicator_effects
from ..._runtime.compiling import cut
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .. import sizes
from ..density.batches import Batch, sample_of
from ..optimize.curvature import covariance_factor
from ..optimize.search import Optimum
from .fit import AbstractUpdate, GaussianFit, TrendFit
from .labels import fit_labels, has_sparse_columns
from .precision import RowPrecision
from .variances import with_trend_variances

_LEAST_DIRECTIONS = 16
_CACHED_VALUES = 2**25  # Rows times features that are computed once and kept: 256 MB.
_ROWS_AT_ONCE = 2**15
_LABEL_ROUNDS = 3


@final
class Trend(AbstractUpdate):
    """Puts the features into the regression.

    Three things depend on the trend and move its variances in turn, so each calls for another
    round: the variance of rows with gaps, pseudo-observations, and the effects of very many labels.

    Args:
        graph_rounds: How many rounds have a new graph. The variances serve on any, but the
            coefficients need the last.
    """

    def __init__(self, model: Model, data: Data, rows: Rows, graph_rounds: int) -> None:
        has_gaps = np.isnan(rows.table.covariates).any()
        self.variance_rounds = 1
        if has_sparse_columns(model.trend):
            self.variance_rounds = _LABEL_ROUNDS
        elif has_gaps or isinstance(data.rows, AbstractPseudoObservations):
            self.variance_rounds = 2
        self.graph_rounds = graph_rounds
        self.rounds = max(self.variance_rounds, graph_rounds) if has_features(model.trend) else 0

    def __call__(self, fit: GaussianFit, number: int, run: Run) -> tuple[GaussianFit, bool]:
        if number >= self.rounds:
            return fit, True
        source = fit.data.rows.source
        table = fit.rows.table.take(source)
        found = fit.trend or TrendFit(
            Imputer.learn(table), fit.data.regression, np.zeros(len(fit.rows.y))
        )
        data = fit.data.with_regression(fit.rows, found.linear).with_offset(found.drawn[source])
        if number > 0 and np.isnan(table.covariates).any():
            coefficients = fit.data.regression.beta[len(found.linear.beta) :]
            gaps = gap_variance(fit.model.trend, found.imputer, table, coefficients)
            data = data.with_input_variance(gaps)
        # The coefficients get a new basis, in which the last Hessian does not hold.
        fit = fit._replace(data=data, trend=found, optimum=Optimum.unfinished(np.zeros(0)))
        if number < self.variance_rounds and not fit.is_held:
            fit = with_trend_variances(fit, number == self.variance_rounds - 1, run)
        assert fit.trend is not None
        model, found = fit.model, fit.trend
        sample = None
        if number < self.graph_rounds - 1:
            sample = sample_of(data.graph.size, sizes.polish_sites(model))
        data, held = _with_features(model, data, found.imputer, table, sample)
        labels, drawn = found.labels, found.drawn.copy()
        if has_sparse_columns(model.trend):
            model, labels, drawn[source] = fit_labels(
                model, data, table, labels, drawn[source], not fit.is_held, run
            )
            data = data.with_offset((drawn - found.drawn)[source])
        is_last = number == self.rounds - 1
        if is_last:
            labels += indicator_effects(model.trend)
        found = found._replace(labels=labels, drawn=drawn, held=held)
        return fit._replace(model=model, data=data, trend=found), is_last


def _with_features(
    model: Model, data: Data, imputer: Imputer, table: Table, sample: Batch | None
) -> tuple[Data, np.ndarray]:
    """The data with the features' coefficients at their posterior mean, by all the rows.

    Rows times features can be too many to keep. So only the directions of the coefficients that are
    most confounded with the field stay unknown. The others are held, and are also returned.
    """
    size = len(data.rows.y)
    chunks = cut(np.arange(size), _ROWS_AT_ONCE)
    count = sum(feature_counts(model.trend, table.names))
    kept = features(model.trend, imputer, table) if size * count <= _CACHED_VALUES else None
    design = data.rows.design

    def at(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole design, and the variance that the features miss."""
        if kept is None:
            found, unexplained = features(model.trend, imputer, table.take(rows))
        else:
            found, unexplained = kept[0][rows], kept[1][rows]
        return np.hstack([design[rows], found]), unexplained

    plain = np.zeros(())
    unexplained = np.zeros(size)
    for rows in chunks:
        columns, unexplained[rows] = at(rows)
        plain = plain + columns.T @ columns
    if unexplained.any():
        data = data.with_input_variance(unexplained)
    precision = RowPrecision(model, data, sample)
    regression = data.regression.with_features(count)
    mean, information = regression.posterior(
        precision.gram(lambda rows: np.column_stack([at(rows)[0], precision.residual[rows]]))
    )
    # With `factor` as the basis, the coefficients' posterior is standard normal. A unit step along
    # `v` then moves the trend at the rows by `vᵀ factor ZᵀZ factor v` in the sum of squares. Where
    # that is large the field can mimic the move, so those eigenvectors must stay unknown beside it.
    factor = covariance_factor(information)
    factor = factor @ np.linalg.eigh(factor @ plain @ factor)[1][:, ::-1]
    num_free = max(sizes.DESIGN_VALUES // size, data.num_free + _LEAST_DIRECTIONS)
    free, held = np.split(factor, [num_free], axis=1)
    moves = np.vstack([at(rows)[0] @ np.column_stack([mean, free]) for rows in chunks])
    data = data.with_offset(moves[:, 0]).with_rows(design=moves[:, 1:])
    moved = regression._replace(beta=regression.coefficients(mean), basis=regression.basis @ free)
    return replace(data, regression=moved), regression.basis @ held
