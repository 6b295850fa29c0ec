"""The restricted log likelihood of the response form, with its prior, summed over blocks."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._parts.neighborhood import Neighborhood
from ..._parts.parameters import replace
from ..._process.density import site_laws
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.shapes import Array
from ..problem.batches import Batch, Strata
from ..problem.objective import Problem, Setting

_DIFFERENCE = 1e-4  # The step of the Hessian's differences, on the unconstrained scale.
_STALE = 0.3  # How far the information on `b` may move before a gradient is taken again.


@final
class Evaluation(NamedTuple):
    """The objective at one point.

    Attributes:
        value: With the priors, and with `b` integrated out.
        log_likelihood: Without either.
        information: On `b`, by generalized least squares.
        scores: Where a `Local` part's weights are free, the outer product of their gradients.
    """

    value: float
    gradient: Float[np.ndarray, " size"]
    log_likelihood: float
    information: Float[np.ndarray, "free free"]
    scores: Float[np.ndarray, "weights weights"]

    def regression_step(self) -> Float[np.ndarray, " free"]:
        """Newton's step for `b`, which ends the point, with all else held."""
        slope = self.gradient[len(self.gradient) - len(self.information) :]
        return invert(self.information) @ slope


@final
class Likelihood:
    """On a stratified sample of about `size` sites, as a function of the point.

    Attributes:
        inflation: The largest weight of a site in the sample; one if it holds them all.
    """

    def __init__(
        self, problem: Problem, placement: Placement, point: np.ndarray, size: int
    ) -> None:
        self.placement, self.problem = placement, problem
        batch = Strata(np.random.default_rng(0).random(problem.data.graph.size), size).batch(0.0)
        self.inflation, self._warm = float(batch.weight.max()), False
        self._blocks, self._covariance = (
            batch.blocks(placement),
            np.zeros((problem.data.num_free,) * 2),
        )
        self._restricted = self.inflation == 1 and not problem.model.two_stage
        self._prior_precision = problem.data.regression.precision()
        self.local, self.b = problem.mask("local"), problem.mask("b")
        self.read(problem, point)

    def read(self, problem: Problem, point: np.ndarray) -> None:
        """Go on with other rows at the same sites."""
        self.problem = problem
        shared = self.placement.share(replace(problem, data=problem.data.padded()))
        blocks = self._blocks
        if problem.model.two_stage:  # The kernel is held, so each block is kriged once.
            held = self.placement.share(point)
            found = self.placement.map(lambda block: neighborhoods(shared, held, block), blocks)
            blocks = [block._replace(sites=s) for block, s in zip(blocks, found, strict=True)]
        self._parts = [_evaluate.given(shared, block) for block in blocks]

    def __call__(self, point: np.ndarray) -> Evaluation:
        """The restricted term's gradient needs the covariance of `b`, which lags by a call."""
        for _ in range(2):
            found = self._sum(point)
            if not (self._restricted and np.isfinite(found.value)):
                break
            product = self._covariance @ found.information - np.eye(len(found.information))
            self._covariance = invert(found.information)
            if np.sqrt(np.abs((product * product.T).sum())) < _STALE:
                break
        return found

    def hessian(self, point: np.ndarray, free: Bool[np.ndarray, " size"]) -> np.ndarray:
        """Minus the Hessian, by differences of the gradient, which need no more compiling."""
        here, matrix = self._sum(point), np.zeros((len(point),) * 2)
        differenced = np.flatnonzero(free & ~self.local & ~self.b)
        for entry in differenced:
            moved = self._sum(point + _DIFFERENCE * (np.arange(len(point)) == entry))
            matrix[entry] = (
                (here.gradient - moved.gradient) / _DIFFERENCE * np.isfinite(moved.value)
            )
        matrix += matrix.T
        matrix[np.ix_(differenced, differenced)] /= 2
        matrix[np.ix_(self.b, self.b)] = here.information
        matrix[np.ix_(self.local, self.local)] = here.scores + np.eye(len(here.scores))
        return matrix[np.ix_(free, free)]

    def _sum(self, point: np.ndarray) -> Evaluation:
        arguments = point, self._covariance
        arguments = arguments if self.placement.mesh is None else self.placement.share(arguments)
        parts = self.placement.map(
            lambda part: np.asarray(part(*arguments)), self._parts, self._warm
        )
        total, self._warm = sum(parts, np.zeros(())), True
        free, weights = len(self._covariance), int(self.local.sum())
        (value, plain), gradient, gram, scores = np.split(
            total, np.cumsum([2, len(point), free**2])
        )
        information = gram.reshape(free, free) + self._prior_precision
        if not np.isfinite(total).all():
            value, gradient = -np.inf, np.zeros_like(gradient)
        elif self._restricted:
            value -= np.linalg.slogdet(information)[1] / 2
        return Evaluation(value, gradient, plain, information, scores.reshape(weights, weights))


def invert(information: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    return np.linalg.pinv(information, rtol=1e-14, hermitian=True)


@compiled
def neighborhoods(problem: Problem, point: Array, batch: Batch) -> Neighborhood:
    z = None if problem.frame is None else jnp.zeros(problem.data.graph.size)
    return problem.setting(point, z, batch).sites


@compiled
def _evaluate(point: Array, covariance: Array, problem: Problem, batch: Batch) -> Array:
    local = problem.model.local if problem.mask("local").any() else None

    def objective(point: Array, nudge: Array | None) -> tuple[Array, tuple]:
        setting = problem.setting(point, None, batch, nudge)
        plain, gram = problem.log_joint(setting, None, batch), _information(problem, setting, batch)
        value = plain + batch.weight.sum() / problem.data.num_sites * problem.log_prior(point)
        return value - (covariance * gram).sum() / 2, (value, plain, gram, setting.sites)

    nudge = None if local is None else jnp.zeros((len(batch.index), local.weights.value.shape[1]))
    (gradient, slopes), (*values, sites) = jax.grad(objective, (0, 1), has_aux=True)(point, nudge)
    scores = jnp.zeros(0)
    if local is not None:
        basis = jax.vmap(lambda *site: local._basis(*site))(sites.location, sites.covariates)
        each = basis[:, :, None] * slopes[:, None] * local.widths.value.ravel()[local._groups()]
        each = each.reshape(len(each), -1) * jax.lax.rsqrt(jnp.maximum(batch.weight, 1))[:, None]
        scores = each.T @ each
    return jnp.concatenate([jnp.ravel(x) for x in (*values[:2], gradient, values[2], scores)])


def _information(problem: Problem, setting: Setting, batch: Batch) -> Float[Array, "free free"]:
    """`Xᵀ Σ⁻¹ X`, from the design's kriging residuals and its scatter among replicates."""
    data, sites, measured = problem.data, setting.sites, setting.measured
    if problem.model.two_stage or measured is None:
        return jnp.zeros((data.num_free,) * 2)
    laws = site_laws(setting.conditional, sites, setting.values[:, :-1], jnp.zeros(0))
    weight = batch.weight * eqx.filter_vmap(lambda law: law._information())(laws)
    left = measured.design[:, -1] - (sites.weights[..., None] * measured.design[:, :-1]).sum(1)
    gram = left.T @ (weight[:, None] * left)
    if data.site is None:
        return gram
    total = jnp.maximum(data.by_site(measured.precision), 1e-100)
    means = data.by_site(measured.precision[:, None] * data.rows.design) / total[:, None]
    chosen = jnp.zeros(data.graph.size).at[batch.index].add(batch.weight)
    within = data.rows.design - means[data.site]
    return gram + within.T @ ((chosen[data.site] * measured.precision)[:, None] * within)
