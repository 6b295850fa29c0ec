"""A trend's variances, by the restricted likelihood with its coefficients integrated out too.

With features `Φ` whose coefficients are standard normal, that is the likelihood at their posterior
mean `c`, less `(cᵀc + log|A|) / 2`, where `A = I + ΦᵀΣ⁻¹Φ`. The regression's columns join `Φ`
without the `I`. The Vecchia factor applies `Σ⁻¹`, so the cost is linear in the rows.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from ..._observations.collecting import arrange
from ..._observations.data import Data
from ..._parts.model import Model, only
from ..._parts.packing import named_mask, part_mask
from ..._parts.row import Row
from ..._process.features import feature_counts, features_gradient, features_of
from ..._process.search import is_selective, with_selected_neighbors
from ..._runtime.devices import Placement
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .. import sizes
from ..density.joint import Joint
from ..optimize.curvature import damped_inverse, hessian_block
from ..optimize.likelihood import Effects, RestrictedLikelihood
from ..optimize.quasi_newton import Iterate, bfgs
from ..optimize.search import MAX_STEPS, Optimum
from .fit import GaussianFit
from .precision import RowPrecision

_TOLERANCE_PER_SITE = 1e-3  # In nats for a step. So little does not show in any score.
# With few sites a column's variance can creep along a plateau and then gain some nats. Steps are
# cheap there, so below this many sites the tolerance falls with the square of their number.
_PATIENT_SITES = 1000
_LEAST_TOLERANCE = 1e-3
_WIDE = 64  # So many effects get compact blocks, and any fewer share their shape.
_STILL_RISING = "the trend's evidence was still rising; name fewer columns or terms"


@final
class Slope(NamedTuple):
    value: float
    gradient: Float[np.ndarray, " parameters"]


def with_trend_variances(fit: GaussianFit, wants_errors: bool, run: Run) -> GaussianFit:
    """With the trend's parameters and the covariance's estimated, on a thinned copy of the map."""
    assert fit.trend is not None
    data = _thinned(fit.model, fit.data)
    joint = fit._replace(data=data.without_unknowns()).joint("trend")
    table = fit.trend.imputer.filled(fit.rows.table.take(data.rows.source))
    found = run.restore("evidence", Optimum.unfinished(joint.start()))
    if np.isnan(found.value) and len(found.parameters):
        rows = Row(table.names, table.matrix())
        found = _maximize(joint, data, rows, found.parameters, wants_errors, run)
        run.record("evidence", found)
    model = fit._replace(data=joint.data).at(joint, found.parameters).model
    trend = fit.trend._replace(covariance=damped_inverse(found.hessian), problems=found.problems)
    return fit._replace(model=model, trend=trend)


def _thinned(model: Model, data: Data) -> Data:
    """The first sites of a maximin order, which span the map and hold their own neighbors."""
    count = sizes.trend_sites(model)
    if model.ordering != "maximin" and data.graph.size > count:
        data = arrange(replace(model, ordering="maximin"), data).first(count)
        if is_selective(model):
            nuggets = data.measure(model).variance
            data = replace(data, graph=with_selected_neighbors(model, data.graph, nuggets))
    return data.first(count)


def evidence_of(joint: Joint, data: Data, rows: Row, count: int) -> Callable[[np.ndarray], Slope]:
    """A function of the parameters of `joint`, which holds the regression that `data` has free."""
    size = data.graph.size
    # A later round may give the rows such a variance, and should find its program compiled.
    joint = replace(joint, data=joint.data.with_input_variance(np.zeros(len(data.rows.y))))
    likelihood = RestrictedLikelihood(
        joint, Placement(), joint.start(), size, None, max(count, _WIDE)
    )
    regression = data.regression.with_features(count)
    prior, shrinkage = regression.precision(), -regression.prior_slope()
    is_trend = joint.mask("trend")

    def evidence(parameters: np.ndarray) -> Slope:
        model = joint.read(parameters)[0]
        found, unexplained = features_of(model.trend, rows)
        columns = np.hstack([data.rows.design, found])
        precision = RowPrecision(model, data.with_input_variance(unexplained))
        both = np.column_stack([columns, precision.residual])
        gram = precision.gram(lambda some: both[some])
        factor, failure = lapack.dpotrf(gram[:-1, :-1] + prior, lower=True, clean=True)
        if failure or not np.isfinite(gram).all():
            return Slope(-np.inf, np.zeros(len(parameters)))
        root = lapack.dtrtri(factor, lower=True)[0]  # The coefficients' covariance is `rootᵀ root`.
        mean = root.T @ (root @ (gram[:-1, -1] - shrinkage))
        deviations = blas.dtrmm(1.0, root, columns.T, lower=True).T
        fitted = columns @ mean
        here, by_variance = likelihood.given_effects(
            parameters, Effects(fitted, deviations, unexplained)
        )
        # The slope in each entry of the columns is `Σ⁻¹ (residual cᵀ − Φ A⁻¹)`.
        spread = blas.dtrmm(1.0, root, deviations.T, lower=True, trans_a=True).T
        by_entry = precision.times(np.outer(precision.residual - fitted, mean) - spread)
        slopes = by_entry[:, data.num_free :], np.asarray(by_variance)
        gradient = here.gradient
        gradient[is_trend] += features_gradient(
            joint.model.trend, parameters[is_trend], rows, slopes
        )
        value = here.value - mean @ (prior @ mean / 2 + shrinkage) - np.log(np.diag(factor)).sum()
        return Slope(float(value) if np.isfinite(gradient).all() else -np.inf, gradient)

    return evidence


def _maximize(
    joint: Joint, data: Data, rows: Row, start: np.ndarray, wants_errors: bool, run: Run
) -> Optimum:
    """Its Hessian is that of the trend's reported parameters, if their errors are wanted."""
    unknown = only(joint.model, joint.parts)
    named, is_trend = named_mask(unknown), part_mask(unknown, "trend")
    count = sum(feature_counts(joint.model.trend, rows.names))
    evidence = evidence_of(joint, data, rows, count)
    first = Iterate(start, evidence(start))
    if not np.isfinite(first.found.value):
        raise FitError(
            "The evidence of `trend` is not finite at its start. Check your own terms with "
            "`nnngp.testing.check`."
        )
    size = data.graph.size
    # The covariance's information grows with the sites, that of a term's scale with its features,
    # and a column's own factor has little beyond its prior. A guess that is too low is corrected in
    # one step, and one that is too high only slowly.
    guess = np.select([~named, is_trend], [2.0, 2 + count / 8], 2 + size / 40)
    haste = min(size / _PATIENT_SITES, 1.0) ** 2
    tolerance = max(_TOLERANCE_PER_SITE * size * haste, _LEAST_TOLERANCE)
    steps = itertools.count(1)
    with run.bar("Trend") as bar:

        def keep_going(parameters: np.ndarray, _: Slope) -> bool:
            run.record("evidence", Optimum.unfinished(parameters))
            bar.update()
            return next(steps) < MAX_STEPS

        reached = bfgs(evidence, first, 1 / guess, np.ones(len(guess), bool), tolerance, keep_going)
    chosen = named & is_trend & wants_errors
    return Optimum.unfinished(reached.point)._replace(
        value=np.asarray(reached.found.value),
        hessian=hessian_block(
            lambda x: evidence(x).gradient, reached.point, chosen, here=reached.found.gradient
        ),
        problem=np.array([_STILL_RISING] if reached.problems else [], str),
    )
