"""Rounds of expectation propagation, first with the parameters, and then for the field alone.

Where the pseudo-observations have settled, the evidence is stationary in them. So its gradient in
the parameters is that of their Gaussian likelihood with them held (Seeger, 2005).

A cavity comes in two ways. While the parameters move it is kriged from a few of the site's
neighbors, as the response form's likelihood is. At 30,000 counts that takes 0.15 s where all the
rows take 1.1 s, and up to forty rounds are needed. But each row may say little, so that a few
neighbors miss much of what the rest know. The field's own pseudo-observations so take their
cavities from the `GaussianPosterior`.
"""

from typing import NamedTuple, final

import jax
import numpy as np

from ..._observations.base import COVARIANCE, Cavity, LeftOutRows
from ..._observations.data import Data
from ..._observations.pseudo import DAMPING, AbstractPseudoObservations
from ..._parts.model import Model, only
from ..._parts.packing import PRIOR_SD, log_prior, network_mask, pack, unpack
from ..._process.places import has_pair_kernel
from ..._process.search import Search
from ..._process.sparse import kriging_weights
from ..._runtime.compiling import compiled
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array
from .. import sizes
from ..density.batches import sample_of, whole
from ..density.joint import Joint
from ..optimize.curvature import damped_inverse, invert, secant_update
from ..optimize.likelihood import RestrictedLikelihood
from ..optimize.quasi_newton import expected_gain
from ..optimize.search import Optimum
from .fit import GaussianFit, Propagation
from .posterior import GaussianPosterior

_ROUNDS = 40
_LEAST_ROUNDS = 4
_FRESH_HESSIANS = (4, 12, 20, 28)  # Later rounds that take one. Between them, secants correct it.
_LONGEST_STEP = 0.6  # Pseudo-observations hold only near the parameters that they were made under.
# In nats: the gain that a Newton step may still expect. Its Hessian holds the pseudo-observations
# and so understates the gain, which at 0.01 left standard deviations 3% apart between two starts.
_TOLERANCE = 1e-4
_SAMPLED_TOLERANCE = 0.01  # Times `sampling`: a sample's own error would swamp a finer search.
_ROUGH_TOLERANCE = 0.2  # For a fit that only starts another.
# Damped rounds approach their limit slowly. Once they are used up, a shortfall within the
# parameters' own uncertainty is accepted.
_LAST_TOLERANCE = 1.0
# The signals' root mean square move in a round, in their standard deviations, at which they are
# still enough for the parameters; and for the map.
_RESTLESS = 0.1
_STILL = 0.005
UNSETTLED = (
    f"expectation propagation had not settled after {_ROUNDS} rounds; try another likelihood or "
    "warp, or give the kernel's parameters priors"
)


@final
class _Search(NamedTuple):
    """How far `settle` has come.

    Attributes:
        inverse: The inverse Hessian, which the last `step` and `slope` correct.
        trace: By round, the rows' log density given their cavities.
        gain: What a Newton step still expected in the last round.
        move: How far the signals moved in it.
        reach: The longest step that is allowed.
        sampling: How far samples of sites inflate the errors of the slope and the Hessian.
    """

    inverse: np.ndarray
    step: np.ndarray
    slope: np.ndarray
    trace: np.ndarray = np.zeros(0)
    gain: np.ndarray = np.asarray(np.inf)
    move: np.ndarray = np.asarray(np.inf)
    reach: np.ndarray = np.asarray(_LONGEST_STEP)
    sampling: np.ndarray = np.ones(())

    def is_settled(self, polish: bool) -> bool:
        done = len(self.trace)
        tolerance = _TOLERANCE + _SAMPLED_TOLERANCE * (self.sampling - 1)
        if done >= _ROUNDS or not polish:
            tolerance = self.sampling * (_LAST_TOLERANCE if done >= _ROUNDS else _ROUGH_TOLERANCE)
        return bool(done >= _LEAST_ROUNDS and self.gain < tolerance and self.move < _RESTLESS)


def settle(fit: GaussianFit, run: Run, polish: bool) -> GaussianFit:
    """Alternate sweeps over the rows with Newton steps of the parameters."""
    propagation = fit.propagation or _begin(fit)
    zeros = np.zeros(len(fit.joint().start()))
    guess = fit.optimum.hessian
    search = _Search(damped_inverse(guess) if guess.size else np.diag(zeros), zeros, zeros)

    def state(fit: GaussianFit, search: _Search) -> tuple:
        return (
            only(fit.model, COVARIANCE),
            fit.data.rows,
            fit.data.regression,
            fit.propagation,
            search,
        )

    parts, rows, regression, propagation, search = run.restore(
        "propagation", state(fit._replace(propagation=propagation), search)
    )
    fit = fit._replace(
        model=replace(fit.model, **{name: getattr(parts, name) for name in COVARIANCE}),
        data=replace(fit.data, rows=rows, regression=regression),
        propagation=propagation,
    )
    with run.bar("Expectation propagation", _ROUNDS, len(search.trace)) as bar:
        while len(search.trace) < _ROUNDS and not search.is_settled(polish):
            fit, search = _round(fit, search, run)
            run.record("propagation", state(fit, search))
            bar.update()
    assert fit.propagation is not None
    problems = () if search.is_settled(polish) else (UNSETTLED,)
    # Each start has pseudo-observations of its own, so only the rows' densities can compare them.
    optimum = Optimum.unfinished(zeros)._replace(
        value=np.asarray(search.trace[-1]), hessian=invert(search.inverse), trace=search.trace
    )
    return fit._replace(optimum=optimum, propagation=fit.propagation._replace(problems=problems))


def settled_posterior(
    model: Model, prior: tuple[np.ndarray, np.ndarray], data: Data, fit: GaussianFit, run: Run
) -> tuple[GaussianPosterior, bool]:
    """That of the field under a held model, and whether any pseudo-observations have settled."""
    posterior = GaussianPosterior(model, prior, data, run)
    rows = data.rows
    if not isinstance(rows, AbstractPseudoObservations):
        return posterior, True
    # These are costly, and hardly follow the pseudo-observations.
    variances = posterior.cavity_variances(cavities(fit, left_out=True).variance)
    for _ in range(_ROUNDS):
        rows, found = rows.propagate(model, posterior.cavities(variances))
        before = posterior.signal()
        posterior = GaussianPosterior(model, prior, replace(data, rows=rows), run)
        # A weak row hardly moves its own signal, but all of them together may move a coefficient.
        together = np.sqrt(np.mean((posterior.signal() - before) ** 2 / variances))
        if max(found.move, together) < _STILL:
            return posterior, True
    return posterior, False


def cavities(fit: GaussianFit, left_out: bool = False) -> Cavity:
    """From a site's neighbors, and from its other rows.

    Where no row is exact, those are the earlier neighbors, as in the likelihood. Sites that each
    took their cavity from the other would echo one another, and the kernel would chase that echo to
    an endless range. Only for a row that is `left_out` are they the nearest on all sides.
    """
    assert fit.propagation is not None
    index, _, neighbors, _ = fit.propagation.others
    data = fit.data
    if not (left_out or data.rows.has_exact_rows):
        neighbors = data.graph.neighbors[index]
    assert neighbors is not None
    rows = data.rows.measure(fit.model)
    sites = data.incidence.pool(rows)
    members = np.column_stack([neighbors, index])
    weights, kriging_variance = kriging_weights(
        fit.model, data.graph, sites.variance, members, own_nugget=False
    )
    mean = np.zeros(data.graph.size)
    variance = np.ones(data.graph.size)
    mean[index] = (weights * sites.value[neighbors]).sum(1)
    variance[index] = kriging_variance
    precision, score = data.incidence.of_other_rows(rows)
    precision = precision + data.incidence.by_row(1 / variance)
    score = score + data.incidence.by_row(mean / variance)
    return Cavity(data.rows.base + score / precision, 1 / precision)


def sweep(fit: GaussianFit) -> tuple[GaussianFit, LeftOutRows, float]:
    """Update every pseudo-observation, and take a step in the parameters that only the rows show.

    Also returns the gain that this step expected.
    """
    assert isinstance(fit.data.rows, AbstractPseudoObservations) and fit.propagation is not None
    rows, found = fit.data.rows.propagate(fit.model, cavities(fit))
    parts = fit.unmeasured_parts
    unknown, data = only(fit.model, parts), replace(fit.data, rows=rows)
    parameters = pack(unknown)
    if not len(parameters):
        return fit._replace(data=data), found, 0.0
    # The outer product of the rows' scores estimates the information (Berndt et al., 1974).
    scores = np.where(network_mask(unknown), 0.0, found.scores)
    center = pack(only(fit.origin, parts))
    slope = scores.sum(0) + np.asarray(_prior_slope(unknown, parameters, center))
    information = scores.T @ scores + np.eye(len(slope)) / PRIOR_SD**2
    step = np.linalg.solve(information, slope)
    moved = unpack(unknown, parameters + DAMPING * step / max(1.0, np.abs(step).max()))
    model = replace(fit.model, **{name: getattr(moved, name) for name in parts})
    propagation = fit.propagation._replace(information=information)
    return fit._replace(model=model, data=data, propagation=propagation), found, slope @ step / 2


def _begin(fit: GaussianFit) -> Propagation:
    data = fit.data
    assert isinstance(data.rows, AbstractPseudoObservations)
    sites = np.flatnonzero(data.incidence.by_site(data.rows.pseudo_variance))
    nuggets = data.measure(fit.model).variance
    others = Search(replace(fit.model, neighbors="nearest"), data.graph, nuggets).others(sites)
    return Propagation(whole(sites, others))


def _round(fit: GaussianFit, last: _Search, run: Run) -> tuple[GaussianFit, _Search]:
    """One sweep over the rows, and one step of the parameters."""
    fit, found, pending = sweep(fit)
    joint = fit.joint()
    start = joint.start()
    # A row of presence says little, so its gradient takes the larger sample, which costs about as
    # much as a sweep. Exact rows are polished later, and a pair kernel costs too much.
    size = sizes.search_sites(joint.model)
    is_weak = not (fit.data.rows.has_exact_rows or has_pair_kernel(joint.model))
    gradient_size = sizes.polish_sites(joint.model) if is_weak else size
    likelihood = RestrictedLikelihood(joint, run.placement, start, gradient_size)
    here = likelihood.at_start(start)
    slope = here.gradient
    inverse = last.inverse
    done = len(last.trace)
    if done in _FRESH_HESSIANS or not inverse.any():
        searched = likelihood
        if size < min(gradient_size, joint.data.graph.size):
            searched = RestrictedLikelihood(joint, run.placement, start, size)
            here = searched(start)
        inverse = damped_inverse(searched.hessian(start, np.ones(len(start), bool), here))
    # That Hessian holds the pseudo-observations. Once they have caught up with the start, the
    # change of the slope also shows how they follow the parameters.
    if done >= 2 and (last.slope - slope) @ last.step > 0:
        inverse = secant_update(inverse, last.step, last.slope - slope)
    has_overshot = slope @ last.step < 0
    reach = last.reach / 2 if has_overshot else min(2 * last.reach, _LONGEST_STEP)
    step = inverse @ slope
    step /= max(1.0, np.abs(_units(joint) * step).max(initial=0) / reach)
    sampling = likelihood.inflation * sample_of(joint.data.graph.size, size).weight.max()
    gain = expected_gain(slope, inverse) + pending
    trace = np.r_[last.trace, found.log_density]
    counters = map(np.asarray, (gain, found.move, reach, sampling))
    return fit.at(joint, start + step), _Search(inverse, step, slope, trace, *counters)


def _units(joint: Joint) -> np.ndarray:
    """How far a unit step in each entry counts. A coefficient's counts as it moves the signals."""
    rows = joint.data.rows
    moves = np.sqrt(np.mean(rows.design**2, axis=0) / (np.mean(rows.residual**2) or 1.0))
    return np.r_[np.ones(len(joint.center)), np.minimum(moves, 1.0)]


@compiled
def _prior_slope(model: Model, parameters: Array, center: Array) -> Array:
    return jax.grad(lambda x: log_prior(model, x, center, False))(parameters)
