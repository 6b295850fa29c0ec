"""A trend's variances, by maximizing the evidence with its coefficients integrated out.

With features `Φ` whose coefficients are standard normal, the evidence is the likelihood at zero
coefficients plus `(cᵀA⁻¹c − log|A|) / 2`, where `A = I + ΦᵀΣ⁻¹Φ` and `c = ΦᵀΣ⁻¹y`. The regression's
columns join `Φ` without the `I`. The Vecchia factor applies `Σ⁻¹`, so the cost is linear in the
rows.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ..._inputs.columns import Table
from ..._parts.flexible_trends import GPTrend
from ..._parts.model import Model, only
from ..._parts.packing import named_mask, pack, part_mask
from ..._parts.row import Row
from ..._parts.trends import trend_terms
from ..._process.features import (
    Imputer,
    LabelEffects,
    features,
    gap_variance,
    indicator_effects,
    row_features,
)
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Column, Scalar
from .. import sizes
from ..optimize.newton import CONVERGED, covariance_factor, damped_inverse
from ..problem.batches import Batch, whole
from ..problem.data import Data, snug
from ..problem.joint import Joint
from ..problem.noise import gram_matrix, measure_rows
from .labels import fit_labels, sparse_columns
from .precision import RowPrecision
from .propagation import Propagation, settle

_MOST_STEPS = 300
_PATIENCE = 8  # The search ends once this many steps have together gained less than `_GAIN` nats.
_GAIN = 0.2
_DIFFERENCE = 1e-4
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
    joint: Joint, origin: Model, propagation: Propagation | None, table: Table, run: Run
) -> tuple[Joint, Propagation | None, TrendFit]:
    """The density with the trend and the covariance estimated, and the features in its regression.

    Three things depend on the trend and move it in turn, so each calls for another round: the
    variance of rows with gaps, pseudo-observations, and the effects of very many labels.
    """
    imputer = Imputer.learn(table)
    table = table.take(joint.data.rows.source)
    bare = joint.data
    is_additive = origin.likelihood.is_additive
    has_gaps = is_additive and np.isnan(table.covariates).any()
    rounds = (
        _LABEL_ROUNDS
        if sparse_columns(joint.model.trend)
        else 1 + (has_gaps or propagation is not None)
    )
    labels: tuple[LabelEffects, ...] = ()
    gaps = offset = np.zeros(len(bare.rows.y))
    covariance = np.zeros((0, 0))
    problems: tuple[str, ...] = ()
    for number in range(rounds):
        is_last = number == rounds - 1
        given = _with_offset(bare, offset, gaps if has_gaps else None)
        model = joint.model
        if joint.parts:
            searched = replace(
                joint,
                data=given,
                parts=(*joint.parts, "trend"),
                center=np.r_[joint.center, pack(origin.trend)],
            )
            model, covariance, problems = _maximize_evidence(
                searched, imputer.filled(table), is_last, run
            )
        data, held = _with_features(model, given, imputer, table, is_additive)
        if sparse_columns(model.trend):
            model, labels, drawn = fit_labels(
                model, data, table, labels, offset, estimate=bool(joint.parts)
            )
            data = _with_offset(data, drawn - offset, None)
            offset = drawn
        joint = replace(joint, model=model, data=data)
        if has_gaps and not is_last:
            gaps = gap_variance(
                model.trend, imputer, table, data.regression.beta[len(bare.regression.beta) :]
            )
        if propagation is not None and not is_last:
            joint, head, propagation = settle(
                joint, joint.head(model), propagation, run.within(f"trend{number}")
            )
            joint = replace(joint, model=joint.read(head)[0])
            rows = joint.data.rows
            bare = bare.with_rows(
                y=rows.y, pseudo_shift=rows.pseudo_shift, pseudo_variance=rows.pseudo_variance
            )
    labels += indicator_effects(joint.model.trend)
    return joint, propagation, TrendFit(imputer, labels, held, covariance, problems)


def _with_offset(data: Data, offset: Column, variance: Column | None) -> Data:
    data = replace(
        data.with_rows(base=data.rows.base + offset), offset=data.offset + data.site_means(offset)
    )
    if variance is None:
        return data
    known = data.rows.input_variance
    return data.with_rows(input_variance=variance + (0.0 if known is None else known))


def _maximize_evidence(
    joint: Joint, table: Table, wants_errors: bool, run: Run
) -> tuple[Model, np.ndarray, tuple[str, ...]]:
    """By L-BFGS, on the first sites of the order: their neighbors are all among them."""
    from scipy.optimize import minimize  # Slow to import.

    count = min(joint.data.graph.size, sizes.TREND_SITES)
    numbered = joint.data.with_rows(source=np.arange(len(joint.data.rows.y)))
    data, batch = numbered.around(whole(np.arange(count)).padded(snug(count)), tight=True)
    values = table.take(data.rows.source).matrix()
    evaluate = _evidence.given(replace(joint, data=data).lean(), batch, table.names, values)
    trace: list[float] = []

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.asarray(evaluate(parameters))
        return (
            (-found[0], -found[1:])
            if np.isfinite(found).all()
            else (1e100, np.zeros(len(parameters)))
        )

    def check(intermediate_result: Any) -> None:
        trace.append(intermediate_result.fun)
        bar.update()
        if len(trace) > _PATIENCE and trace[-1 - _PATIENCE] - trace[-1] < _GAIN:
            raise StopIteration

    unknown = only(joint.model, joint.parts)
    parameters = pack(unknown)
    named = named_mask(unknown)
    # A reported parameter has all the sites' information, and a column's own factor has little.
    unit = np.where(named & ~part_mask(unknown, "trend"), min(1.0, 8 / np.sqrt(count)), 1.0)
    if len(parameters):
        if loss(parameters)[0] == 1e100:
            raise FitError(
                "The evidence of `trend` is not finite at its start. Check your own terms with "
                "`nnngp.testing.check`."
            )

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(unit * x)
            return value, unit * gradient

        with run.bar("Trend") as bar:
            options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 0.0, "gtol": 1e-3}
            parameters = (
                unit
                * minimize(
                    scaled,
                    parameters / unit,
                    jac=True,
                    method="L-BFGS-B",
                    callback=check,
                    options=options,
                ).x
            )
    is_rising = len(trace) >= _MOST_STEPS and trace[-1 - _PATIENCE] - trace[-1] > CONVERGED
    problems = ("the trend's evidence was still rising; name fewer columns or terms",) * is_rising
    covariance = np.zeros((0, 0))
    if wants_errors and (own := part_mask(unknown, "trend")[named]).any():
        here = loss(parameters)[1]
        steps = _DIFFERENCE * np.eye(len(parameters))[named]
        hessian = (
            np.array([loss(parameters + step)[1] - here for step in steps])[:, named] / _DIFFERENCE
        )
        covariance = damped_inverse((hessian + hessian.T) / 2)[np.ix_(own, own)]
    return joint.read(parameters)[0], covariance, problems


@compiled
def _evidence(
    parameters: Array, joint: Joint, batch: Batch, names: tuple[str, ...], values: Array
) -> Array:
    """Its value, and then its gradient."""
    nothing = jnp.zeros(0)

    def evidence(parameters: Array) -> Scalar:
        head = jnp.pad(parameters, (0, joint.data.num_free))
        model, b = joint.read(head)
        found, unexplained = jax.vmap(lambda each: row_features(model.trend, Row(names, each)))(
            values
        )
        known = joint.data.rows.input_variance
        data = joint.data.with_rows(input_variance=unexplained + (0.0 if known is None else known))
        own = replace(joint, data=data)
        sites = own.sites(head, nothing, batch)
        rows = measure_rows(model, data.rows, b)
        rows = rows._replace(design=jnp.column_stack([rows.design, found, rows.value]))
        gram = gram_matrix(
            data, batch, sites.neighborhoods, rows, 1 / sites.neighborhoods.kriging_variance
        )
        prior = jax.scipy.linalg.block_diag(data.regression.precision(), jnp.eye(found.shape[1]))
        gain = _gain(gram[:-1, :-1] + prior, gram[:-1, -1])
        return own.log_likelihood(sites, nothing, batch) + gain + joint.log_prior(head)

    return jnp.append(*jax.value_and_grad(evidence)(parameters))


@jax.custom_jvp
def _gain(information: Array, score: Array) -> Scalar:
    """`(cᵀA⁻¹c − log|A|) / 2`. Its derivative is written out, to spare the factor's."""
    factor = jnp.linalg.cholesky(information)
    half = jax.scipy.linalg.solve_triangular(factor, score, lower=True)
    return half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()


@_gain.defjvp
def _gain_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    information, score = primals
    covariance = jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(information), True), jnp.eye(len(score))
    )
    mean = covariance @ score
    return _gain(*primals), mean @ tangents[1] - (
        (covariance + jnp.outer(mean, mean)) * tangents[0]
    ).sum() / 2


def _with_features(
    model: Model, data: Data, imputer: Imputer, table: Table, is_additive: bool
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
    precision = RowPrecision(model, data)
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
    mean = (
        factor @ factor @ (gram[:-1, -1] - (regression.ridge * regression.beta) @ regression.basis)
    )
    # In these coordinates the posterior is white. A direction that still moves the trend much is
    # one that the field can mimic.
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
