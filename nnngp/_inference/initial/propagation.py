"""Expectation propagation (Minka, 2001), for rows that are censored or not normal.

A row's pseudo-observation is the normal measurement that would move its signal as the row itself
does, from what the other rows expect of it. Where they have settled, the gradient of their Gaussian
likelihood is that of the approximate evidence, so the initial fit can climb it.
"""

from typing import NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from ..._parts.likelihoods import noise_variance
from ..._parts.model import Model, only
from ..._parts.packing import PRIOR_SD, log_prior, network_mask, pack, unpack
from ..._process.places import Metric, has_pair_kernel
from ..._process.search import Search
from ..._process.sparse import kriging_weights
from ..._runtime.compiling import compiled, in_chunks
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Column, Tensor
from .. import sizes
from ..optimize.curvature import (
    damped_inverse,
    gradient_changes,
    invert,
    secant_update,
    unit_vectors,
)
from ..optimize.likelihood import RestrictedLikelihood
from ..optimize.quasi_newton import expected_gain
from ..problem.batches import Batch, sample_of, whole
from ..problem.data import Data, Observed
from ..problem.joint import Joint
from ..problem.noise import (
    log_likelihoods,
    measure,
    measure_rows,
    pool,
    slopes_and_curvatures,
    warp_rows,
)

_ROUNDS = 40
_LEAST_ROUNDS = 4
_FOLLOWING_ROUNDS = 5  # Each about halves what is left.
_PROBE = 0.25  # In standard deviations. A whole one overstates the slope where events are few.
_FRESH_HESSIANS = (4, 12, 20, 28)  # Later rounds that take one. Between them, secants correct it.
_DAMPING = 0.7  # All rows move at once, so a whole update would overshoot.
_LONGEST_STEP = 0.6  # Pseudo-observations hold only near the parameters that they were made under.
_TOLERANCE = 0.01  # In nats: the gain that a Newton step may still expect.
_ROUGH_TOLERANCE = 0.2  # For a fit that only starts another.
# Damped rounds approach their limit slowly. Once they are used up, a shortfall within the
# parameters' own uncertainty is accepted.
_LAST_TOLERANCE = 1.0
_RESTLESS = 0.1  # The signals' root mean square move in a round, in their standard deviations.
_LEAST_SHARE = 0.003  # Of the usual precision, the least that a pseudo-observation keeps.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


@final
class Cavity(NamedTuple):
    """The signal of each row, as all the other rows see it."""

    mean: Tensor
    variance: Tensor


@final
class Propagation(NamedTuple):
    """What the pseudo-observations in a Gaussian density stand for.

    Attributes:
        observing: The likelihood and the warp, as a model without other parts.
        parameters: Theirs, where those are estimated here: unless the likelihood is additive.
        center: That of their default priors.
        information: On those parameters.
        observed: The rows as they were observed, in the order of the density's.
        others: The sites that have pseudo-observations, each with its nearest other sites.
    """

    observing: Model
    parameters: Float[np.ndarray, " own"]
    center: Float[np.ndarray, " own"]
    information: Float[np.ndarray, "own own"]
    observed: Observed
    others: Batch
    problems: tuple[str, ...] = ()

    @classmethod
    def begin(
        cls, joint: Joint, start: Model, origin: Model, observed: Observed, metric: Metric
    ) -> Self:
        data = joint.data
        parts = ("likelihood", "warp")
        is_additive = start.likelihood.is_additive
        chosen = observed.censoring != 0 if is_additive else np.ones(len(observed.y), bool)
        sites = np.flatnonzero(data.by_site(1.0 * chosen))
        nuggets = measure(joint.model, data, 0.0).nugget
        others = Search(
            replace(joint.model, neighbors="nearest"), data.graph, metric, nuggets
        ).others(sites)
        is_free = bool(joint.parts) and not is_additive
        parameters, center = (pack(only(model, parts * is_free)) for model in (start, origin))
        return cls(
            only(start, parts),
            parameters,
            center,
            np.eye(len(center)),
            observed,
            whole(sites, others),
        )

    @property
    def is_additive(self) -> bool:
        return self.observing.likelihood.is_additive

    def model(self) -> Model:
        return _read(self.observing, self.parameters)


def first_pseudo_observations(model: Model, data: Data) -> Data:
    """For a likelihood that is not additive: the working response, as sure as its curvature."""
    signal = data.rows.base + data.rows.residual
    curvature = slopes_and_curvatures(model, data.rows, signal)[1]
    precision = np.maximum(curvature, 0.01 / np.mean(data.rows.residual**2))
    unused = dict.fromkeys(("censoring", "input_variance", "pseudo_shift"))
    return data.with_rows(y=signal, pseudo_variance=1 / precision, **unused)


@final
class _Rounds(NamedTuple):
    """How far `settle` has come, as a checkpoint holds it.

    Attributes:
        gain: What a Newton step still expected in the last round.
        move: How far the signals moved in it.
        reach: The longest step that is allowed.
        inverse: The inverse Hessian, which the last `step` and `slope` correct.
        parameters: Those of the likelihood, with their `information`.
    """

    head: np.ndarray
    rows: Observed
    parameters: np.ndarray
    information: np.ndarray
    inverse: np.ndarray
    step: np.ndarray
    slope: np.ndarray
    done: np.ndarray = np.asarray(0)
    gain: np.ndarray = np.asarray(np.inf)
    move: np.ndarray = np.asarray(np.inf)
    reach: np.ndarray = np.asarray(_LONGEST_STEP)

    def is_settled(self, polish: bool) -> bool:
        tolerance = _TOLERANCE if polish else _ROUGH_TOLERANCE
        tolerance = tolerance if self.done < _ROUNDS else _LAST_TOLERANCE
        return bool(self.done >= _LEAST_ROUNDS and self.gain < tolerance and self.move < _RESTLESS)


def settle(
    joint: Joint,
    head: np.ndarray,
    propagation: Propagation,
    run: Run,
    guess: np.ndarray | None = None,
    polish: bool = True,
) -> tuple[Joint, np.ndarray, Propagation, np.ndarray]:
    """Alternate updates of the pseudo-observations with Newton steps of the parameters.

    `guess` is a Hessian to start from. The one that the rounds ended with is returned last.
    """
    zeros = np.zeros(len(head))
    own = propagation.parameters, propagation.information
    inverse = np.diag(zeros) if guess is None else damped_inverse(guess)
    state = run.restore("propagation", _Rounds(head, joint.data.rows, *own, inverse, zeros, zeros))
    with run.bar("Expectation propagation", _ROUNDS, int(state.done)) as bar:
        while state.done < _ROUNDS and not state.is_settled(polish):
            state = _round(joint, propagation, state, run)
            run.record("propagation", state)
            bar.update()
    problem = (
        f"expectation propagation had not settled after {_ROUNDS} rounds; try another likelihood "
        "or warp, or give the kernel's parameters priors"
    )
    propagation = propagation._replace(
        parameters=state.parameters,
        information=state.information,
        problems=() if state.is_settled(polish) else (problem,),
    )
    return _with_rows(joint, state.rows), state.head, propagation, invert(state.inverse)


def _round(joint: Joint, propagation: Propagation, last: _Rounds, run: Run) -> _Rounds:
    """One sweep over the rows, and one step of the parameters.

    At a fixed point the evidence is stationary in the pseudo-observations. So its gradient in the
    parameters is that of the Gaussian likelihood with them held (Seeger, 2005).
    """
    head = last.head
    propagation = propagation._replace(parameters=last.parameters, information=last.information)
    joint, propagation, pending, move = _sweep(_with_rows(joint, last.rows), head, propagation)

    # A row of presence says little, so its gradient takes the larger sample, which costs about as
    # much as a sweep. Normal rows are polished later, and a pair kernel costs too much.
    size = sizes.search_sites(joint.model)
    is_weak = not (propagation.is_additive or has_pair_kernel(joint.model))
    gradient_size = sizes.polish_sites(joint.model) if is_weak else size
    likelihood = RestrictedLikelihood(joint, run.placement, head, gradient_size)
    here = likelihood.at_start(head)
    slope = here.gradient

    inverse = last.inverse
    if last.done in _FRESH_HESSIANS or not inverse.any():
        searched = likelihood
        if size < min(gradient_size, joint.data.graph.size):
            searched = RestrictedLikelihood(joint, run.placement, head, size)
            here = searched(head)
        inverse = damped_inverse(searched.hessian(head, np.ones(len(head), bool), here))
    # That Hessian holds the pseudo-observations. Once they have caught up with the start, the
    # change of the slope also shows how they follow the parameters.
    if last.done >= 2 and (last.slope - slope) @ last.step > 0:
        inverse = secant_update(inverse, last.step, last.slope - slope)

    has_overshot = slope @ last.step < 0
    reach = last.reach / 2 if has_overshot else min(2 * last.reach, _LONGEST_STEP)
    step = inverse @ slope
    step /= max(1.0, np.abs(step).max(initial=0) / reach)
    # The samples' own errors, in the slope and the Hessian, would swamp a finer search.
    sampling = likelihood.inflation * sample_of(joint.data.graph.size, size).weight.max()
    gain = (expected_gain(slope, inverse) + pending / 2) / sampling
    own = propagation.parameters, propagation.information
    counters = map(np.asarray, (last.done + 1, gain, move, reach))
    return _Rounds(head + step, joint.data.rows, *own, inverse, step, slope, *counters)


def settled_hessian(
    joint: Joint, head: np.ndarray, hessian: np.ndarray, propagation: Propagation, run: Run
) -> Float[np.ndarray, "head head"]:
    """Minus the evidence's Hessian, from one that held the pseudo-observations.

    Under a link, a stronger field flattens the response. The pseudo-observations and the
    coefficients then grow to make up for it, so holding them claims too much for the kernel. Here
    they settle again after a step in each of its parameters.
    """
    chosen = joint.mask("kernel", "space")
    is_b = joint.mask("b")
    block = np.ix_(chosen, chosen)
    steps = _PROBE * np.linalg.cholesky(damped_inverse(hessian)[block])
    changes = gradient_changes(
        lambda moved: np.concatenate(_follow(joint, moved, propagation, run)),
        head,
        steps.T @ unit_vectors(chosen),
        step=1.0,
    )
    of_b, of_gradient = np.split(np.linalg.solve(steps.T, changes), [is_b.sum()], axis=1)
    slopes = -of_b
    profile = of_gradient[:, chosen]
    coupling = -slopes @ hessian[np.ix_(is_b, is_b)]
    found = hessian.copy()
    found[np.ix_(chosen, is_b)] = coupling
    found[np.ix_(is_b, chosen)] = coupling.T
    # A direction in which the evidence is flat, or still curves upward, is as wide as the prior.
    found[block] = np.linalg.inv(damped_inverse((profile + profile.T) / 2)) - coupling @ slopes.T
    return found


def _follow(
    joint: Joint, head: np.ndarray, propagation: Propagation, run: Run
) -> tuple[np.ndarray, np.ndarray]:
    """Where `b` settles if the rest of the head is held, and the gradient there."""
    head = head.copy()
    for _ in range(_FOLLOWING_ROUNDS):
        joint, propagation, *_ = _sweep(joint, head, propagation)
        likelihood = RestrictedLikelihood(
            joint, run.placement, head, sizes.search_sites(joint.model)
        )
        head[likelihood.b] += likelihood(head).regression_step()
    return joint.read(head)[1], likelihood(head).gradient


def predictive_checks(
    joint: Joint, head: np.ndarray, propagation: Propagation
) -> tuple[Column, Column, Column]:
    """Each row's mean, its log density and its signal's variance, given the other rows."""
    cavity = cavities(joint, head, propagation)
    found = _tilted(joint.data.rows, cavity, propagation)
    return found[2], found[3], cavity.variance


def cavities(joint: Joint, head: np.ndarray, propagation: Propagation) -> Cavity:
    """From a site's nearest other sites, and from its other rows."""
    data = joint.data
    model, b = joint.read(head)
    rows = measure_rows(model, data.rows, b)
    sites = pool(data, rows)
    index = propagation.others.index
    neighbors = propagation.others.neighbors
    assert neighbors is not None
    weights, kriging_variance = kriging_weights(
        model, data.graph, sites.nugget, np.c_[neighbors, index], own_nugget=False
    )
    mean = np.zeros(data.graph.size)
    variance = np.ones(data.graph.size)
    mean[index] = (weights * sites.value[neighbors]).sum(1)
    variance[index] = kriging_variance
    trend = data.rows.base + data.rows.design @ b
    if data.site is None:
        return Cavity(trend + mean, variance)
    of_replicates = np.maximum(data.by_row(1 / sites.nugget) - 1 / rows.nugget, 0)
    precision = data.by_row(1 / variance) + of_replicates
    score = data.by_row(mean / variance + sites.value / sites.nugget) - rows.value / rows.nugget
    return Cavity(trend + score / precision, 1 / precision)


def update_censored(model: Model, rows: Observed, cavity: Cavity) -> tuple[Observed, float]:
    """Under normal noise the moments have a closed form, and the noise stays in the model.

    Also returns how far the signals moved.
    """
    chosen = rows.censoring != 0
    limit, _, known = warp_rows(model, rows.take(chosen))
    noise = known + np.asarray(noise_variance(model.likelihood))
    cavity = Cavity(cavity.mean[chosen], cavity.variance[chosen] + noise)
    old = limit + rows.pseudo_shift[chosen], rows.pseudo_variance[chosen]
    shift, variance = np.zeros((2, len(chosen)))
    value, variance[chosen], move = _match(
        cavity, *_truncate(cavity, limit, rows.censoring[chosen]), *old
    )
    shift[chosen] = value - limit
    return rows._replace(pseudo_shift=shift, pseudo_variance=variance), move


def _sweep(
    joint: Joint, head: np.ndarray, propagation: Propagation
) -> tuple[Joint, Propagation, float, float]:
    """Update every pseudo-observation, and take a step in the likelihood's parameters.

    Also returns twice the gain that those parameters expected, and how far the signals moved.
    """
    rows = joint.data.rows
    cavity = cavities(joint, head, propagation)
    if propagation.is_additive:
        rows, move = update_censored(joint.read(head)[0], rows, cavity)
        return _with_rows(joint, rows), propagation, 0.0, move
    mean, variance, _, _, scores = _tilted(rows, cavity, propagation)
    value, variance, move = _match(cavity, mean, variance, rows.y, rows.pseudo_variance)
    joint = _with_rows(joint, rows._replace(y=value, pseudo_variance=variance))
    observing, parameters, center = propagation[:3]
    if not len(parameters):
        return joint, propagation, 0.0, move
    # The outer product of the rows' scores estimates the information (Berndt et al., 1974).
    scores = np.nan_to_num(scores) * ~network_mask(observing)
    slope = scores.sum(0) + np.asarray(_prior_slope(observing, parameters, center))
    information = scores.T @ scores + np.eye(len(slope)) / PRIOR_SD**2
    step = np.linalg.solve(information, slope)
    parameters = parameters + _DAMPING * step / max(1.0, np.abs(step).max())
    return (
        joint,
        propagation._replace(parameters=parameters, information=information),
        float(slope @ step),
        move,
    )


def _with_rows(joint: Joint, rows: Observed) -> Joint:
    return replace(joint, data=replace(joint.data, rows=rows))


def _read(observing: Model, parameters: Tensor) -> Model:
    return unpack(observing, parameters) if len(parameters) else observing


def _tilted(rows: Observed, cavity: Cavity, propagation: Propagation) -> tuple:
    share = cavity.variance / (cavity.variance + rows.pseudo_variance)
    mean = cavity.mean + share * (rows.y - cavity.mean)
    variance = 2 * share * rows.pseudo_variance
    # A weak row barely changes the moments, and only the cavity's own nodes are exact enough.
    weak = (share < 0.5) & ((mean - cavity.mean) ** 2 < cavity.variance)
    near = Cavity(np.where(weak, cavity.mean, mean), np.where(weak, cavity.variance, variance))
    arguments = propagation.observing, propagation.parameters
    return in_chunks(
        lambda *some: _tilt(*arguments, *some), propagation.observed, cavity, near, size=1024
    )


@compiled
def _prior_slope(model: Model, parameters: Array, center: Array) -> Array:
    return jax.grad(lambda x: log_prior(model, x, center, False))(parameters)


@compiled
def _tilt(model: Model, parameters: Array, rows: Observed, cavity: Cavity, near: Cavity) -> tuple:
    """The signal's moments given each row, the row's mean before it, and its evidence with scores.

    Gauss–Hermite nodes come from the cavity and from the last posterior, since either may be the
    narrower. They are weighted as in importance sampling from the mixture of the two.
    """
    nodes = jnp.vstack(
        [each.mean + jnp.sqrt(each.variance) * _NODES[:, None] for each in (cavity, near)]
    )
    wide, narrow = (
        -((nodes - each.mean) ** 2 / each.variance + jnp.log(each.variance)) / 2
        for each in (cavity, near)
    )
    log_weights = np.log(np.tile(_WEIGHTS, 2))[:, None] + wide - jnp.logaddexp(wide, narrow)

    def evidence(parameters: Array) -> tuple[Array, tuple]:
        own = _read(model, parameters)
        terms = log_weights + jax.vmap(lambda signal: log_likelihoods(own, rows, signal))(nodes)
        total = jax.nn.logsumexp(terms, axis=0)
        return total, (total, jnp.exp(terms - total))

    scores, (total, weights) = jax.jacfwd(evidence, has_aux=True)(parameters)
    mean = (weights * nodes).sum(0)
    variance = (weights * (nodes - mean) ** 2).sum(0)
    likelihood = _read(model, parameters).likelihood
    row_means = jax.vmap(lambda *row: likelihood(*row).mean())
    means = jax.vmap(row_means, (0, None))(nodes[: len(_NODES)], rows.trials)
    return mean, variance, _WEIGHTS @ means / _WEIGHTS.sum(), total, scores


def _truncate(normal: Cavity, limit: Column, side: Column) -> tuple[Column, Column]:
    """The moments of a normal distribution, given that it lies on one side of a limit."""
    spread = np.sqrt(normal.variance)
    room = side * (normal.mean - limit) / spread
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(room, 30) / np.sqrt(2))
    left = np.where(room < -100, 1 / (1 + room**2), 1 - hazard * (hazard + room))
    return normal.mean + side * spread * hazard, normal.variance * left


def _match(
    cavity: Cavity, mean: Column, variance: Column, old_value: Column, old_variance: Column
) -> tuple[Column, Column, float]:
    """Damped pseudo-observations that give the cavities these moments; and the move."""
    old_precision = 1 / cavity.variance + 1 / old_variance
    old_mean = (cavity.mean / cavity.variance + old_value / old_variance) / old_precision
    move = np.sqrt(np.mean(np.nan_to_num((mean - old_mean) ** 2 * old_precision).clip(max=1.0)))
    # Quadrature that has collapsed onto one node must not be read as certainty.
    variance = np.maximum(variance, 0.01 / old_precision)
    floor = _LEAST_SHARE / (cavity.variance + 1 / np.mean(1 / old_variance))
    precision = np.maximum(1 / variance - 1 / cavity.variance, floor)
    score = precision * mean + (mean - cavity.mean) / cavity.variance
    share = _DAMPING * np.isfinite(score)
    precision = share * np.nan_to_num(precision) + (1 - share) / old_variance
    score = share * np.nan_to_num(score) + (1 - share) * old_value / old_variance
    return score / precision, 1 / precision, float(move)
