"""A Gaussian NNGP in the response form, by restricted maximum likelihood (REML).

It is quick, so it can afford to try other starts, and to choose the neighbors again as it learns
which matter. Every method starts where it ends.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np

from ..._inputs.columns import Table
from ..._parts.covariance import Sum, terms_of
from ..._parts.likelihoods import noise_variance
from ..._parts.model import Model, only
from ..._parts.modules import in_mode
from ..._parts.packing import has_all_values, pack, within_priors
from ..._parts.parameters import DataSummary
from ..._parts.trends import has_features
from ..._process.definite import check_definite
from ..._process.places import Metric, has_pair_kernel, space_metric
from ..._process.search import is_selective, with_selected_neighbors
from ..._process.starts import without_starts
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array
from .. import sizes
from ..optimize.likelihood import RestrictedLikelihood
from ..optimize.search import MAX_STEPS, Optimum, maximize
from ..problem.batches import sample_of
from ..problem.collecting import arrange
from ..problem.data import Data
from ..problem.joint import COVARIANCE, Joint, gaussian_joint
from ..problem.noise import measure
from .local import fit_local
from .propagation import (
    Propagation,
    first_pseudo_observations,
    predictive_checks,
    settle,
    settled_hessian,
)
from .starts import admit, describe, started, started_from_data
from .trend import TrendFit, fit_trend

_METRIC_ROUNDS = 2  # A learned metric moves the neighbors, which move it a little again.
_CLEARLY_BETTER = 2.0  # In nats: what another start must gain to overrule the first.
_IDLE = 0.1  # A term's covariance between neighbors, over their semivariance.


@final
class GaussianFit(NamedTuple):
    """The Gaussian fit at its optimum.

    Attributes:
        origin: The whole model at its starting values, where the default priors are centered.
        joint: The Gaussian density. Rows that are censored or not normal are pseudo-observations.
        propagation: What made those.
        metric: That of the graph.
        has_density: Whether the whole model's conditional has one.
        given: The caller's model, if it had a value for every parameter, as that of a fit does.
    """

    origin: Model
    joint: Joint
    optimum: Optimum
    propagation: Propagation | None
    trend: TrendFit | None
    metric: Metric
    has_density: bool = True
    given: Model | None = None

    @property
    def model(self) -> Model:
        """The whole model, with every part that the Gaussian fit shares at its estimate."""
        found = self.joint.read(self.optimum.head)[0]
        is_additive = self.origin.likelihood.is_additive
        observing = found if is_additive or self.propagation is None else self.propagation.model()
        parts = {name: getattr(found, name) for name in ("kernel", "space", "local", "trend")}
        return replace(self.origin, **parts, likelihood=observing.likelihood, warp=observing.warp)

    @property
    def problems(self) -> tuple[str, ...]:
        """What no later stage can mend."""
        stages = (self.propagation, self.trend)
        return tuple(problem for stage in stages if stage is not None for problem in stage.problems)

    def data(self) -> Data:
        """The rows as they were observed."""
        if self.propagation is None or self.origin.likelihood.is_additive:
            return self.joint.data
        observed = self.propagation.observed
        return self.joint.data.with_rows(
            y=observed.y, censoring=observed.censoring, pseudo_variance=None
        )


def fit_gaussian(
    model: Model, data: Data, table: Table, metric: Metric, steps: int, run: Run
) -> GaussianFit:
    data = arrange(model, data, metric)
    summary = describe(model, data, metric)
    origin = given = started(model, summary)
    has_density = admit(origin, data.graph, metric, run)
    metric_rounds = _METRIC_ROUNDS if len(pack(model.space)) and not has_pair_kernel(model) else 0
    stages = [f"metric{number}" for number in range(metric_rounds)]
    stages += ["selected"] * is_selective(model)
    if has_pair_kernel(model):
        data = _select_for_search(origin, data, metric)

    def climb(
        origin: Model, start: Model, stage: str, polish: bool, earlier: GaussianFit | None = None
    ) -> GaussianFit:
        return _climb(
            origin,
            start,
            data,
            table,
            metric,
            COVARIANCE,
            steps,
            run.within(stage),
            polish,
            earlier,
        )

    try:
        fit = _best_start(origin, data, summary, functools.partial(climb, polish=not stages))
    except FitError:
        check_definite(origin, data.graph.points + data.graph.origin, metric)
        raise
    for stage in stages:
        if stage == "selected":
            data = _select(fit, data)
        else:
            metric = space_metric(fit.model, len(metric))
            data = arrange(model, data, metric)
        conditional = within_priors(model.conditional.initialize(describe(fit.model, data, metric)))
        conditional = in_mode(conditional, inference=True)
        origin, start = (replace(m, conditional=conditional) for m in (fit.origin, fit.model))
        fit = climb(origin, start, stage, stage == stages[-1], fit)
    if model.local is not None:
        fit = _with_local(fit, steps, run)
    if not model.likelihood.is_additive and data.graph.size <= sizes.SEARCH_SITES:
        fit = _with_settled_hessian(fit, run)
    is_whole = has_all_values(only(model, (*COVARIANCE, "conditional")))
    return fit._replace(has_density=has_density, given=given if is_whole else None)


def hold_gaussian(model: Model, data: Data, table: Table, metric: Metric, run: Run) -> GaussianFit:
    """The same with every parameter held, so that only the coefficients are estimated."""
    data = arrange(model, data, metric)
    if is_selective(model):
        nuggets = None if model.latent else measure(model, data, 0.0).nugget
        data = replace(data, graph=with_selected_neighbors(model, data.graph, metric, nuggets))
    return _climb(model, model, data, table, metric, (), MAX_STEPS, run, True)


def _climb(
    origin: Model,
    start: Model,
    data: Data,
    table: Table,
    metric: Metric,
    parts: tuple[str, ...],
    steps: int,
    run: Run,
    polish: bool,
    earlier: GaussianFit | None = None,
) -> GaussianFit:
    """One fit on one graph. The trend comes first, and is then held but for its coefficients."""
    observed = data.rows.bare()
    if not origin.likelihood.is_additive:
        data = first_pseudo_observations(start, data)
    joint = gaussian_joint(start, origin, data, parts)
    propagation = trend = None
    if observed.censoring is not None or not origin.likelihood.is_additive:
        propagation = Propagation.begin(joint, start, origin, observed, metric)
    if has_features(origin.trend):
        trend = None if earlier is None else earlier.trend
        joint, propagation, trend = fit_trend(
            joint, origin, propagation, table, metric, trend, polish, run
        )
    head, guess = joint.head(joint.model), None
    if earlier is not None and trend is None:  # A trend's stage gives `b` a new basis each time.
        head, guess = earlier.optimum.head, earlier.optimum.hessian
    joint, optimum, propagation = _maximize(joint, head, guess, propagation, steps, run, polish)
    return GaussianFit(origin, joint, optimum, propagation, trend, metric)


def _maximize(
    joint: Joint,
    head: np.ndarray,
    guess: np.ndarray | None,
    propagation: Propagation | None,
    steps: int,
    run: Run,
    polish: bool,
) -> tuple[Joint, Optimum, Propagation | None]:
    """`guess` is the Hessian of an earlier fit, if there was one."""
    if propagation is not None:
        joint, head, propagation, guess = settle(joint, head, propagation, run, guess, polish)
    if propagation is None or propagation.is_additive:
        return joint, maximize(joint, head, steps, run, "initial", polish, guess), propagation
    likelihood = RestrictedLikelihood(joint, run.placement, head, sizes.search_sites(joint.model))
    here = likelihood.at_start(head)
    # Each start has pseudo-observations of its own, so only the rows' evidence can compare them.
    value = np.asarray(predictive_checks(joint, head, propagation)[1].sum())
    hessian = likelihood.hessian(head, np.ones(len(head), bool), here)
    return (
        joint,
        Optimum(head, value, hessian, here.information, np.zeros(0)),
        propagation,
    )


def _best_start(
    origin: Model, data: Data, summary: DataSummary, climb: Callable[..., GaussianFit]
) -> GaussianFit:
    """The fit from the caller's starting values, unless one from the data's is clearly better."""

    def better(first: GaussianFit, start: Model, stage: str) -> GaussianFit:
        other = climb(start, start, stage)
        return other if other.optimum.value > first.optimum.value + _CLEARLY_BETTER else first

    best = climb(origin, origin, "first")
    ours = started_from_data(origin, data, summary)
    # A start in the wrong units lies on a plateau, where no gradient leads anywhere.
    if not np.array_equal(pack(ours), pack(origin)):
        best = better(best, ours, "ours")
    # Beside a flexible trend, a term is often idle because there is no field left.
    if not has_features(origin.trend) and _has_idle_term(best, summary):
        terms: Any = terms_of(without_starts(origin.kernel))
        turned = Sum(Sum(terms[::-1]).initialize(summary).terms[::-1])
        best = better(best, within_priors(replace(ours, kernel=turned)), "turned")
    return best


def _has_idle_term(fit: GaussianFit, summary: DataSummary) -> bool:
    """Whether the first term of a sum links no sites. It may do better as the longest."""
    found = fit.joint.read(fit.optimum.head)[0]
    if not isinstance(found.kernel, Sum):
        return False
    first, sill, near = np.asarray(_covariances(found.kernel, np.asarray(summary.spacing)))
    return bool(first < _IDLE * (sill - near + noise_variance(found.likelihood)))


@compiled
def _covariances(kernel: Sum, distance: Array) -> Array:
    return jnp.stack([kernel.terms[0](distance), kernel(0 * distance), kernel(distance)])


def _select_for_search(model: Model, data: Data, metric: Metric) -> Data:
    """Neighbors under the starting kernel, for only those sites that a first fit will read."""
    size = data.graph.size
    is_plain = model.likelihood.is_additive and data.rows.censoring is None
    searched = sample_of(size, sizes.search_sites(model)).index
    sites = np.union1d(searched, np.arange(min(size, sizes.trend_sites(model))))
    nuggets = (
        measure(model, data, 0.0).nugget
        if is_plain
        else np.full(size, data.rows.residual.var() / 10)
    )
    return replace(data, graph=with_selected_neighbors(model, data.graph, metric, nuggets, sites))


def _select(fit: GaussianFit, data: Data) -> Data:
    gaussian, b = fit.joint.read(fit.optimum.head)
    # A latent field has no noise, but with a pair kernel the choice must also serve this fit.
    is_noisy = has_pair_kernel(gaussian) or not fit.origin.latent
    nuggets = measure(gaussian, fit.joint.data, b).nugget if is_noisy else None
    return replace(data, graph=with_selected_neighbors(gaussian, data.graph, fit.metric, nuggets))


def _with_settled_hessian(fit: GaussianFit, run: Run) -> GaussianFit:
    assert fit.propagation is not None
    if not fit.joint.mask("kernel", "space").any():
        return fit
    optimum = fit.optimum
    hessian = settled_hessian(fit.joint, optimum.head, optimum.hessian, fit.propagation, run)
    return fit._replace(optimum=optimum._replace(hessian=hessian))


def _with_local(fit: GaussianFit, steps: int, run: Run) -> GaussianFit:
    joint, optimum = fit_local(fit.joint, fit.optimum.head, run)
    propagation = fit.propagation
    if propagation is not None:
        joint, optimum, propagation = _maximize(
            joint, optimum.head, optimum.hessian, propagation, steps, run.within("local"), True
        )
    return fit._replace(joint=joint, optimum=optimum, propagation=propagation)
