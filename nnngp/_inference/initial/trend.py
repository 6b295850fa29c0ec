"""The trend's stage of the initial fit: its variances, and then its coefficients."""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ..._inputs.columns import Table
from ..._parts.flexible_trends import GPTrend
from ..._parts.model import Model
from ..._parts.packing import pack
from ..._parts.trends import trend_terms
from ..._process.features import (
    Imputer,
    LabelEffects,
    features,
    gap_variance,
    indicator_effects,
)
from ..._process.places import Metric
from ..._process.search import is_selective, with_selected_neighbors
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Column
from .. import sizes
from ..optimize.curvature import covariance_factor
from ..problem.batches import Batch, sample_of
from ..problem.collecting import arrange
from ..problem.data import Data
from ..problem.joint import Joint
from ..problem.noise import measure
from .evidence import maximize_evidence
from .labels import fit_labels, sparse_columns
from .precision import RowPrecision
from .propagation import Propagation, settle

_LEAST_DIRECTIONS = 16
_CACHED_VALUES = 2**25  # Rows times features that are computed once and kept: 256 MB.
_ROWS_AT_ONCE = 2**15
_LABEL_ROUNDS = 3


@final
class TrendFit(NamedTuple):
    """What the trend's stage found beside its parameters.

    Attributes:
        held: A square root of the coefficients' covariance in the directions that later stages
            hold.
        covariance: That of the trend's reported parameters, on the unconstrained scale.
    """

    imputer: Imputer
    labels: tuple[LabelEffects, ...]
    held: Float[np.ndarray, "terms held"]
    covariance: Float[np.ndarray, "named named"]
    problems: tuple[str, ...]


def fit_trend(
    joint: Joint,
    origin: Model,
    propagation: Propagation | None,
    table: Table,
    metric: Metric,
    earlier: TrendFit | None,
    polish: bool,
    run: Run,
) -> tuple[Joint, Propagation | None, TrendFit]:
    """The density with the trend and the covariance estimated, and the features in its regression.

    Three things depend on the trend and move it in turn, so each calls for another round: the
    variance of rows with gaps, pseudo-observations, and the effects of very many labels.

    Args:
        earlier: The fit on an earlier graph, whose variances still serve.
        polish: Whether this graph is the last, so that the coefficients need all the rows.
    """
    table = table.take(joint.data.rows.source)
    imputer = Imputer.learn(table)
    bare = joint.data
    sample = None if polish else sample_of(bare.graph.size, sizes.polish_sites(joint.model))
    count = features(joint.model.trend, imputer, table.take(slice(1)))[0].shape[1]
    is_additive = origin.likelihood.is_additive
    has_gaps = is_additive and np.isnan(table.covariates).any()
    rounds = (
        _LABEL_ROUNDS
        if sparse_columns(joint.model.trend)
        else 1 + (has_gaps or propagation is not None)
    )
    labels: tuple[LabelEffects, ...] = ()
    gaps = offset = np.zeros(len(bare.rows.y))
    covariance, problems = (np.zeros((0, 0)), ()) if earlier is None else earlier[-2:]
    for number in range(rounds):
        is_last = number == rounds - 1
        given = _with_offset(bare, offset, gaps if has_gaps else None)
        model = joint.model
        if joint.parts and earlier is None:
            thinned, order = _in_maximin_order(model, given, metric)
            searched = replace(
                joint,
                data=thinned,
                parts=(*joint.parts, "trend"),
                center=np.r_[joint.center, pack(origin.trend)],
            )
            model, covariance, problems = maximize_evidence(
                searched,
                imputer.filled(table).take(order),
                count,
                is_last,
                run.within(f"round{number}"),
            )
        data, held = _with_features(model, given, imputer, table, is_additive, sample)
        if sparse_columns(model.trend):
            model, labels, drawn = fit_labels(
                model, data, table, labels, offset, bool(joint.parts), run
            )
            data = _with_offset(data, drawn - offset, None)
            offset = drawn
        joint = replace(joint, model=model, data=data)
        if has_gaps and not is_last:
            gaps = gap_variance(
                model.trend, imputer, table, data.regression.beta[len(bare.regression.beta) :]
            )
        if propagation is not None and not is_last:
            joint, head, propagation, _ = settle(
                joint, joint.head(model), propagation, run.within(f"trend{number}")
            )
            joint = replace(joint, model=joint.read(head)[0])
            rows = joint.data.rows
            bare = bare.with_rows(
                y=rows.y, pseudo_shift=rows.pseudo_shift, pseudo_variance=rows.pseudo_variance
            )
    labels += indicator_effects(joint.model.trend)
    return joint, propagation, TrendFit(imputer, labels, held, covariance, problems)


def _in_maximin_order(model: Model, data: Data, metric: Metric) -> tuple[Data, np.ndarray]:
    """So that the first sites span the map, in any model. Also returns where each row was."""
    order = np.arange(len(data.rows.y))
    count = sizes.trend_sites(model)
    if model.ordering == "maximin" or data.graph.size <= count:
        return data, order
    model = replace(model, ordering="maximin")
    data = arrange(model, data.with_rows(source=order), metric)
    if is_selective(model):
        nuggets = measure(model, data, 0.0).nugget
        graph = with_selected_neighbors(model, data.graph, metric, nuggets, np.arange(count))
        data = replace(data, graph=graph)
    return data, data.rows.source


def _with_offset(data: Data, offset: Column, variance: Column | None) -> Data:
    data = replace(
        data.with_rows(base=data.rows.base + offset), offset=data.offset + data.site_means(offset)
    )
    if variance is None:
        return data
    known = data.rows.input_variance
    return data.with_rows(input_variance=variance + (0.0 if known is None else known))


def _with_features(
    model: Model,
    data: Data,
    imputer: Imputer,
    table: Table,
    is_additive: bool,
    sample: Batch | None,
) -> tuple[Data, np.ndarray]:
    """The data with the features' coefficients at their posterior mean, by all the rows.

    Rows times features can be too many to keep. So only the directions of the coefficients that are
    most confounded with the field stay unknown. The others are held, and are also returned.
    """
    size = len(data.rows.y)
    chunks = np.array_split(np.arange(size), -(-size // _ROWS_AT_ONCE))
    count = features(model.trend, imputer, table.take(slice(1)))[0].shape[1]
    kept = features(model.trend, imputer, table) if size * count <= _CACHED_VALUES else None

    def at(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (
            features(model.trend, imputer, table.take(rows))
            if kept is None
            else (kept[0][rows], kept[1][rows])
        )

    if is_additive and any(isinstance(term, GPTrend) for term in trend_terms(model.trend)):
        data = _with_offset(data, np.zeros(size), np.concatenate([at(rows)[1] for rows in chunks]))
    precision = RowPrecision(model, data, sample)
    design = data.rows.design
    gram, plain = precision.grams(
        lambda rows: np.column_stack([design[rows], at(rows)[0], precision.residual[rows]])
    )

    old = data.regression
    regression = old._replace(
        beta=np.r_[old.beta, np.zeros(count)],
        basis=block_diag(old.basis, np.eye(count)),
        ridge=np.r_[old.ridge, np.ones(count)],
    )
    factor = covariance_factor(gram[:-1, :-1] + regression.precision())
    shrinkage = (regression.ridge * regression.beta) @ regression.basis
    mean = factor @ factor @ (gram[:-1, -1] - shrinkage)
    # With `factor` as the basis, the coefficients' posterior is standard normal. A unit step along
    # `v` then moves the trend at the rows by `vᵀ factor ZᵀZ factor v` in the sum of squares. Where
    # that is large the field can mimic the move, so those eigenvectors must stay unknown beside it.
    factor = factor @ np.linalg.eigh(factor @ plain[:-1, :-1] @ factor)[1][:, ::-1]
    free, held = np.split(
        factor, [max(sizes.DESIGN_VALUES // size, data.num_free + _LEAST_DIRECTIONS)], axis=1
    )

    moves = np.column_stack([mean, free])
    by_features = np.vstack([at(rows)[0] @ moves[data.num_free :] for rows in chunks])
    data = _with_offset(data, by_features[:, 0], None)
    by_features[:, 1:] += design @ free[: data.num_free]
    data = data.with_rows(
        base=data.rows.base + design @ mean[: data.num_free], design=by_features[:, 1:]
    )
    moved = regression._replace(beta=regression.coefficients(mean), basis=regression.basis @ free)
    return replace(data, regression=moved), regression.basis @ held
