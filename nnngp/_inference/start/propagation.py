"""Expectation propagation: normal stand-ins for rows that are censored, or not normal.

A row's stand-in is the normal measurement that would move its signal as the row itself does, from
what the other rows expect of it. Where the stand-ins have settled, the gradient of a Gaussian
likelihood of them is that of the approximate evidence, so the pilot can climb it.
"""

import copy
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special

from ..._geometry.neighbors import build_tree, nearest
from ..._parts.model import Model
from ..._parts.packing import PRIOR_SD, log_prior, network_mask, pack, unpack
from ..._parts.parameters import replace
from ..._runtime.compiling import compiled, in_chunks
from ..._runtime.devices import Placement
from ..._runtime.progress import Run
from ..._runtime.shapes import Array, Column
from ..optimize import newton
from ..optimize.likelihood import Likelihood
from ..problem.batches import Batch, block_size
from ..problem.objective import Problem
from ..problem.observations import Columns, Data
from ..problem.rows import log_likelihoods, measure, warp_rows

_ROUNDS = 40
_FOLLOWING_ROUNDS = 5  # Each about halves what is left.
_FRESH_HESSIAN = 4  # Rounds from one to the next.
_DAMPING = 0.7  # All rows move at once, so a whole update would overshoot.
_LONGEST_STEP = 0.6  # The stand-ins hold only near the parameters that they were made under.
_SETTLED = 0.02  # In nats: twice the gain that a Newton step still expects.
_LEAST_SHARE = 0.003  # Of the usual precision, the least that a stand-in keeps.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


@final
class Cavity(NamedTuple):
    """The signal of each row, as all the other rows see it."""

    mean: Any
    variance: Any


@final
class Propagation:
    """The stand-ins of a pilot problem.

    Args:
        model: The whole model, whose likelihood and warp the rows follow.
        rows: The rows as they were observed, in the order of the pilot's data.
    """

    def __init__(self, problem: Problem, model: Model, rows: Columns, metric: np.ndarray) -> None:
        self.problem, self.rows, data = problem, rows, problem.data
        self.additive = model.likelihood.is_additive
        self.model = replace(model, kernel=None, conditional=None, space=None, local=None)
        self.center, self.parameters = pack(self.model), pack(self.model)
        self.chosen = rows.censoring != 0 if self.additive else np.ones(len(rows.y), bool)
        self.sites = np.flatnonzero(data.by_site(1.0 * self.chosen))
        scaled, count = data.graph.points @ metric, data.graph.neighbors.shape[1]
        found = nearest(build_tree(scaled), scaled[self.sites], count + 1)
        self.others = found[:, 1:]

    def settle(self, point: np.ndarray, run: Run, stage: str) -> tuple[Problem, np.ndarray]:
        """Alternate updates of the stand-ins with Newton steps of the parameters."""
        free, done = ~self.problem.mask("local"), np.asarray(0)
        done, point, rows, self.parameters = run.restore(
            stage, (done, point, self.problem.data.rows, self.parameters)
        )
        self._set(rows)
        likelihood = Likelihood(self.problem, run.placement, point, newton.SEARCH_SITES)
        inverse, last, reach = None, np.zeros(free.sum()), _LONGEST_STEP
        with run.bar("Expectation propagation", _ROUNDS, int(done)) as bar:
            for number in range(int(done), _ROUNDS):
                pending = self.sweep(point)
                likelihood.read(self.problem, point)
                slope = newton.require_finite(likelihood(point)).gradient[free]
                if inverse is None or number % _FRESH_HESSIAN == 0:
                    inverse = newton.damped_inverse(likelihood.hessian(point, free))
                step = inverse @ slope
                gain = (slope @ step + pending) / likelihood.inflation**2
                reach = reach / 2 if slope @ last < 0 else min(2 * reach, _LONGEST_STEP)
                last, point = step / max(1.0, np.abs(step).max(initial=0) / reach), point.copy()
                point[free] += last
                settled = gain < _SETTLED and number >= 3
                state = np.asarray(_ROUNDS if settled else number + 1), point
                run.record(stage, (*state, self.problem.data.rows, self.parameters))
                bar.update()
                if settled:
                    break
        return self.problem, point

    def follow(self, point: np.ndarray, run: Run) -> np.ndarray:
        """Where `b` settles, with the stand-ins, if the rest of the point is held."""
        twin, point = copy.copy(self), point.copy()
        likelihood = Likelihood(self.problem, run.placement, point, newton.SEARCH_SITES)
        for _ in range(_FOLLOWING_ROUNDS):
            twin.sweep(point)
            likelihood.read(twin.problem, point)
            point[likelihood.b] += likelihood(point).regression_step()
        return point[likelihood.b]

    def observed(self, model: Model) -> Model:
        """`model`, with the likelihood and the warp as far as they have been estimated here."""
        own = unpack(self.model, self.parameters)
        return replace(model, likelihood=own.likelihood, warp=own.warp)

    def cavity(self, point: np.ndarray) -> Cavity:
        """From a site's nearest other sites, and from its other rows."""
        data, (model, b) = self.problem.data, self.problem.read(point)
        shared = Placement().share(replace(self.problem, data=data.padded()))
        batch = Batch(self.sites, np.ones(len(self.sites)), self.others)
        mean, variance = np.zeros(data.graph.size), np.ones(data.graph.size)
        size = block_size(data.graph.size)
        found = in_chunks(lambda some: _leave_out(shared, point, some), batch, size=size)
        mean[self.sites], variance[self.sites] = found
        trend = data.rows.base + data.rows.design @ b
        if data.site is None:
            return Cavity(trend + mean, variance)
        own = measure(model, replace(data, site=None), b)
        pull, precision = own.value / own.nugget, 1 / own.nugget
        precision = (1 / variance)[data.site] + np.maximum(
            data.by_site(precision)[data.site] - precision, 0
        )
        pull = (mean / variance + data.by_site(pull))[data.site] - pull
        return Cavity(trend + pull / precision, 1 / precision)

    def sweep(self, point: np.ndarray) -> float:
        """Update every stand-in. Returns twice the gain that the likelihood's parameters expect."""
        rows, cavity = self.problem.data.rows, self.cavity(point)
        if self.additive:
            self._set(update_censored(self.problem.read(point)[0], rows, cavity))
            return 0.0
        mean, variance, _, _, scores = self._tilt(cavity)
        value, variance = _match(cavity, mean, variance, rows.y, rows.blur)
        self._set(rows._replace(y=value, blur=variance))
        if not len(self.parameters):
            return 0.0
        scores = np.nan_to_num(scores) * ~network_mask(self.model)
        slope = scores.sum(0) + np.asarray(_prior_slope(self.model, self.parameters, self.center))
        step = np.linalg.solve(scores.T @ scores + np.eye(len(slope)) / PRIOR_SD**2, slope)
        self.parameters = self.parameters + _DAMPING * step / max(1.0, np.abs(step).max())
        return float(slope @ step)

    def expected(self, point: np.ndarray) -> Column:
        """Each row's mean as the other rows predict it."""
        return self._tilt(self.cavity(point))[2]

    def evidence(self, point: np.ndarray) -> float:
        """The sum of the rows' log densities, each as the other rows predict it."""
        return float(self._tilt(self.cavity(point))[3].sum())

    def _tilt(self, cavity: Cavity) -> tuple:
        rows = self.problem.data.rows
        share = cavity.variance / (cavity.variance + rows.blur)
        mean, variance = cavity.mean + share * (rows.y - cavity.mean), 2 * share * rows.blur
        # A weak row barely changes the moments, and only the cavity's own nodes are exact enough.
        weak = (share < 0.5) & ((mean - cavity.mean) ** 2 < cavity.variance)
        near = Cavity(np.where(weak, cavity.mean, mean), np.where(weak, cavity.variance, variance))
        observed = self.rows._replace(base=None, design=None, blur=None, shift=None, doubt=None)
        arguments = self.model, self.parameters
        return in_chunks(lambda *some: _tilt(*arguments, *some), observed, cavity, near, size=1024)

    def _set(self, rows: Columns) -> None:
        self.problem = replace(self.problem, data=replace(self.problem.data, rows=rows))


def update_censored(model: Model, rows: Columns, cavity: Cavity) -> Columns:
    """Under normal noise the moments have a closed form, and the noise stays in the model."""
    chosen = rows.censoring != 0
    limit, _, known = warp_rows(model, rows.take(chosen))
    noise = known + np.asarray(model.likelihood._noise_variance())
    law = Cavity(cavity.mean[chosen], cavity.variance[chosen] + noise)
    moments, (shift, doubt) = (
        _truncate(law, limit, rows.censoring[chosen]),
        np.zeros((2, len(chosen))),
    )
    value, doubt[chosen] = _match(law, *moments, limit + rows.shift[chosen], rows.doubt[chosen])
    shift[chosen] = value - limit
    return rows._replace(shift=shift, doubt=doubt)


def first_stand_ins(model: Model, data: Data, residual: Column) -> Data:
    """For a likelihood that is not additive: the working response, as sure as its curvature."""
    signal = data.rows.base + residual
    precision = np.maximum(curvatures(model, data.rows, signal), 0.01 / np.mean(residual**2))
    rows = Columns(signal, data.rows.trials, data.rows.base, data.rows.design, blur=1 / precision)
    return replace(data, rows=rows)


def curvatures(model: Model, rows: Columns, signal: Column) -> Column:
    """Minus the second derivative of each row's log likelihood."""
    own = replace(model, kernel=None, conditional=None, space=None, local=None)
    rows = rows._replace(base=None, design=None)
    return np.nan_to_num(in_chunks(lambda *some: _curvatures(own, *some), rows, signal))


@compiled
def _curvatures(model: Model, rows: Columns, signal: Array) -> Array:
    def slope(signal: Array) -> Array:
        return jax.jvp(lambda s: log_likelihoods(model, rows, s), (signal,), (ones,))[1]

    ones = jnp.ones_like(signal)
    return -jax.jvp(slope, (signal,), (ones,))[1]


@compiled
def _leave_out(problem: Problem, point: Array, batch: Batch) -> tuple[Array, Array]:
    _, sites, values, _, measured = problem.setting(point, None, batch)
    own = measured.nugget[:, -1] if measured is not None else 0.0
    variance = jnp.maximum(sites.kriging_variance - own, 1e-12 * sites.marginal_variance)
    return (sites.weights * values[:, :-1]).sum(1), variance


@compiled
def _prior_slope(model: Model, parameters: Array, center: Array) -> Array:
    return jax.grad(lambda x: log_prior(model, x, center, False))(parameters)


@compiled
def _tilt(model: Model, parameters: Array, rows: Columns, cavity: Cavity, near: Cavity) -> tuple:
    """The signal's moments given each row, the row's mean before it, and its evidence with slopes.

    Nodes come from the cavity and from the last posterior, since either may be the narrower.
    """
    nodes = jnp.vstack(
        [law.mean + jnp.sqrt(law.variance) * _NODES[:, None] for law in (cavity, near)]
    )
    wide, narrow = (
        -((nodes - law.mean) ** 2 / law.variance + jnp.log(law.variance)) / 2
        for law in (cavity, near)
    )
    log_weights = np.log(np.tile(_WEIGHTS, 2))[:, None] + wide - jnp.logaddexp(wide, narrow)

    def evidence(parameters: Array) -> tuple[Array, tuple]:
        own = unpack(model, parameters)
        terms = log_weights + jax.vmap(lambda signal: log_likelihoods(own, rows, signal))(nodes)
        total = logsumexp(terms, axis=0)
        return total, (total, jnp.exp(terms - total))

    scores, (total, weights) = jax.jacfwd(evidence, has_aux=True)(parameters)
    mean, likelihood = (weights * nodes).sum(0), unpack(model, parameters).likelihood
    means = jax.vmap(jax.vmap(lambda *row: likelihood(*row).mean()), (0, None))(
        nodes[: len(_NODES)], rows.trials
    )
    variance = (weights * (nodes - mean) ** 2).sum(0)
    return mean, variance, _WEIGHTS @ means / _WEIGHTS.sum(), total, scores


def _truncate(law: Cavity, limit: Column, side: Column) -> tuple[Column, Column]:
    """The moments of a normal law, given that it lies on one side of a limit."""
    spread = np.sqrt(law.variance)
    room = side * (law.mean - limit) / spread
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(room, 30) / np.sqrt(2))
    left = np.where(room < -100, 1 / (1 + room**2), 1 - hazard * (hazard + room))
    return law.mean + side * spread * hazard, law.variance * left


def _match(
    cavity: Cavity, mean: Column, variance: Column, old_value: Column, old_variance: Column
) -> tuple[Column, Column]:
    """The stand-ins that turn the cavities into laws with these moments, part of the way."""
    # Quadrature that has collapsed onto one node must not be read as certainty.
    variance = np.maximum(variance, 0.01 / (1 / cavity.variance + 1 / old_variance))
    floor = _LEAST_SHARE / (cavity.variance + 1 / np.mean(1 / old_variance))
    precision = np.maximum(1 / variance - 1 / cavity.variance, floor)
    pull = precision * mean + (mean - cavity.mean) / cavity.variance
    share = _DAMPING * np.isfinite(pull)
    precision = share * np.nan_to_num(precision) + (1 - share) / old_variance
    pull = share * np.nan_to_num(pull) + (1 - share) * old_value / old_variance
    return pull / precision, 1 / precision
