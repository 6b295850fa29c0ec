"""Random effects for columns with too many labels for dense indicators.

Their posterior mean is exact, by conjugate gradients, and each label's variance is the one given
all the others. Later stages get a draw of the effects as an offset, and not the mean: that would
fit the rows too well, and the noise would seem too small (stochastic EM; Celeux and Diebolt, 1985).
"""

import numpy as np
from scipy import sparse

from ..._inputs.columns import Table
from ..._observations.data import Data
from ..._parts.flexible_trends import group_terms
from ..._parts.model import Model
from ..._parts.parameters import constant
from ..._parts.trends import AbstractTrend, trend_terms, with_terms
from ..._process.features import LabelEffects
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Column
from .precision import RowPrecision
from .solver import conjugate_gradients

_LEAST_REPEATS = 10  # Rows beyond each label's first that it takes to tell effects from noise.
_SCALE_STEPS = 200
_ACCURACY = 1e-4  # Of the effects, in their standard deviations.


def has_sparse_columns(trend: AbstractTrend) -> bool:
    return any(term.sparse for term in group_terms(trend).values())


def fit_labels(
    model: Model,
    data: Data,
    table: Table,
    earlier: tuple[LabelEffects, ...],
    offset: Column,
    estimate: bool,
    run: Run,
) -> tuple[Model, tuple[LabelEffects, ...], Column]:
    """One pass over the columns: the model with their scales, their effects, and a draw by row.

    Args:
        earlier: The effects of the last pass, if there was one.
        offset: The draw of that pass, which `data` includes.
        estimate: Whether the scales are estimated, unless they are fixed.
    """
    precision = RowPrecision(model, data)
    effects = {each.column: each for each in earlier}
    residual = precision.residual + offset - sum(each.at(table)[0] for each in earlier)
    rng = np.random.default_rng(len(earlier))
    drawn = np.zeros(len(residual))
    terms = list(trend_terms(model.trend))
    for number, term in group_terms(model.trend).items():
        if not term.sparse:
            continue
        for position, name in enumerate(term.sparse):
            scale = None
            if term.scale.fixed and term.scale.name:
                scale = float(term.scale.value)
            elif not estimate and term.sparse_scales is not None:
                scale = float(term.sparse_scales.value[position])
            labels = table.distinct(name)
            known = np.flatnonzero(np.isin(table[name], labels))
            entries = np.ones(len(known)), (known, np.searchsorted(labels, table[name][known]))
            indicators = sparse.csr_array(entries, (len(residual), len(labels)))
            last = effects[name].mean if name in effects else np.zeros(len(labels))
            mean, variance, scale = _solve(precision, indicators, residual, last, scale, run)
            residual = residual - indicators @ (mean - last)
            drawn += indicators @ (mean + np.sqrt(variance) * rng.standard_normal(len(mean)))
            effects[name] = LabelEffects(name, labels, mean, variance, scale)
        terms[number] = replace(
            term, sparse_scales=constant([effects[name].scale for name in term.sparse])
        )
    return replace(model, trend=with_terms(model.trend, terms)), tuple(effects.values()), drawn


def _solve(
    precision: RowPrecision,
    indicators: sparse.csr_array,
    residual: Column,
    last: np.ndarray,
    scale: float | None,
    run: Run,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The effects' means, variances and scale. `residual` has the `last` means taken out."""

    scores = precision.times(residual)
    by_row = precision.diagonal(sparse.eye_array(len(residual), format="csr"))
    information = precision.diagonal(indicators)
    # The noise may have absorbed the effects. How far it is too large shows in the scatter of the
    # leave-one-out residuals within labels, as in an analysis of variance.
    counts = indicators.sum(0)
    between = (scores @ indicators) ** 2 / (by_row @ indicators)
    repeats = (counts - 1).sum()
    within = ((scores**2 / by_row) @ indicators - between).sum()
    inflation = np.clip(within / repeats, 1e-4, 1.0) if repeats >= _LEAST_REPEATS else 1.0
    if scale is None:
        estimates = last + scores @ indicators / information
        scale = _scale(estimates, inflation / information)

    ridge = inflation / max(scale, 1e-100) ** 2

    def times(effects: np.ndarray) -> np.ndarray:
        return (precision.times(indicators @ effects[:, 0]) @ indicators)[:, None] + ridge * effects

    right = scores @ indicators - ridge * last
    diagonal = (information + ridge)[:, None]
    step = conjugate_gradients(times, lambda x: x / diagonal, right[:, None], _ACCURACY)
    if not step.converged:
        run.report("the solve for the labels' effects stopped short; merge the rarest labels")
    return last + step.value[:, 0], inflation / (information + ridge), scale


def _scale(estimates: np.ndarray, errors: np.ndarray) -> float:
    """The maximum likelihood `s` for estimates that are normal with variances `s² + errors`."""
    variance = np.mean(estimates**2)
    for _ in range(_SCALE_STEPS):  # MacKay's fixed point.
        shares = variance / (variance + errors)
        variance = max(((shares * estimates) ** 2).sum() / shares.sum(), 1e-6 * errors.min())
    return float(np.sqrt(variance))
