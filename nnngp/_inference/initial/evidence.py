"""A trend's variances, by maximizing the evidence with its coefficients integrated out.

With features `Φ` whose coefficients are standard normal, the evidence is the likelihood at zero
coefficients plus `(cᵀA⁻¹c − log|A|) / 2`, where `A = I + ΦᵀΣ⁻¹Φ` and `c = ΦᵀΣ⁻¹y`. The regression's
columns join `Φ` without the `I`. The Vecchia factor applies `Σ⁻¹`, so the cost is linear in the
rows.
"""

import functools
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy.linalg import block_diag, cho_factor, cho_solve

from ..._geometry.ordering import curve_position
from ..._inputs.columns import Table
from ..._parts.model import Model, only
from ..._parts.packing import named_mask, pack, part_mask
from ..._parts.row import Row
from ..._process.features import row_features
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Scalar
from ..._runtime.threads import in_threads
from .. import sizes
from ..optimize.newton import CONVERGED, damped_inverse
from ..problem.batches import Batch, whole
from ..problem.data import Data, snug
from ..problem.joint import Joint
from ..problem.noise import measure_rows, pool

_MOST_STEPS = 300
_PATIENCE = 8  # The search ends once this many steps have together gained less than `_GAIN` nats.
_GAIN = 0.2
_GAIN_PER_SITE = 0.0004  # Added to that. So little does not show in any score.
_DIFFERENCE = 1e-4
_BLOCK = 256
_WIDE_BLOCK = 128  # With many neighbors.


@final
class Evidence:
    """As a function of the parameters, on the first sites of the order.

    Their neighbors are all among them. They are cut into compact blocks, since each block computes
    the features of its neighbors too.
    """

    def __init__(self, joint: Joint, table: Table, num_features: int) -> None:
        graph = joint.data.graph
        self.count = min(graph.size, sizes.trend_sites(joint.model))
        points = graph.points[: self.count]
        order = np.argsort(curve_position(points / np.ptp(points, axis=0).clip(1e-300)))
        is_wide = graph.neighbors.shape[1] > 20
        batches = whole(order).blocks(_WIDE_BLOCK if is_wide and self.count > _BLOCK else _BLOCK)
        numbered = joint.data.with_rows(source=np.arange(len(joint.data.rows.y)))
        numbered = replace(numbered, num_sites=np.asarray(float(self.count)))
        sites, rows = np.max([list(map(len, numbered.reach(batch))) for batch in batches], axis=0)
        self._grams = []
        self._gradients = []
        parts = [
            numbered.around(batch, (snug(int(sites) + 1), snug(int(rows)))) for batch in batches
        ]
        repeats = [_replicated_rows(*part) for part in parts]
        room = 16 * -(-max(map(len, repeats)) // 16)
        for (data, batch), own in zip(parts, repeats, strict=True):
            own = np.pad(own, (0, room - len(own)), constant_values=-1)
            values = table.take(data.rows.source).matrix()
            block = replace(joint, data=data).lean(), batch, own, table.names, values
            self._grams.append(_terms.given(*block))
            self._gradients.append(_gradient.given(*block))
        self._prior = block_diag(joint.data.regression.precision(), np.eye(num_features))

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. A first pass sums the Gram matrix, which the second needs."""
        value, gram = 0.0, np.zeros(())
        for term, part in in_threads(lambda f: jax.device_get(f(parameters)), self._grams, True):
            value += term
            gram = gram + part
        try:
            factor = cho_factor(gram[:-1, :-1] + self._prior)
        except (ValueError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(parameters))
        covariance = cho_solve(factor, np.eye(len(self._prior)))
        mean = covariance @ gram[:-1, -1]
        value += mean @ gram[:-1, -1] / 2 - np.log(np.diag(factor[0])).sum()
        # The derivative of those two terms by each entry of the Gram matrix.
        slopes = np.zeros(gram.shape)
        slopes[:-1, :-1] = -(covariance + np.outer(mean, mean)) / 2
        slopes[:-1, -1] = mean
        shared = jax.device_put(slopes)
        parts = in_threads(lambda f: np.asarray(f(parameters, shared)), self._gradients, True)
        return value, sum(parts, np.zeros(len(parameters)))


def maximize_evidence(
    joint: Joint, table: Table, num_features: int, wants_errors: bool, run: Run
) -> tuple[Model, np.ndarray, tuple[str, ...]]:
    """By L-BFGS: the model, the covariance of the trend's reported parameters, and any problems."""
    from scipy.optimize import OptimizeResult, minimize  # Slow to import.

    evidence = Evidence(joint, table, num_features)
    unknown = only(joint.model, joint.parts)
    parameters = pack(unknown)
    named = named_mask(unknown)
    # A reported parameter has all the sites' information, and a column's own factor has little.
    is_sharp = named & ~part_mask(unknown, "trend")
    unit = np.where(is_sharp, min(1.0, 8 / np.sqrt(evidence.count)), 1.0)
    enough = _GAIN + _GAIN_PER_SITE * evidence.count
    trace: list[float] = []

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evidence(unit * scaled)
        if np.isfinite(value + gradient.sum()):
            return -value, -unit * gradient
        if np.array_equal(scaled, start):
            raise FitError(
                "The evidence of `trend` is not finite at its start. Check your own terms with "
                "`nnngp.testing.check`."
            )
        return 1e100, np.zeros(len(scaled))

    def check(intermediate_result: OptimizeResult) -> None:
        trace.append(intermediate_result.fun)
        bar.update()
        if len(trace) > _PATIENCE and trace[-1 - _PATIENCE] - trace[-1] < enough:
            raise StopIteration

    start = parameters / unit
    if len(parameters):
        options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 0.0, "gtol": 1e-3}
        with run.bar("Trend") as bar:
            found = minimize(loss, start, (), "L-BFGS-B", True, callback=check, options=options)
        parameters = unit * found.x
    is_rising = len(trace) >= _MOST_STEPS and trace[-1 - _PATIENCE] - trace[-1] > CONVERGED
    problems = ("the trend's evidence was still rising; name fewer columns or terms",) * is_rising
    covariance = np.zeros((0, 0))
    if wants_errors and (own := part_mask(unknown, "trend") & named).any():
        here = evidence(parameters)[1]
        steps = _DIFFERENCE * np.eye(len(parameters))[own]
        changes = np.array([here - evidence(parameters + step)[1] for step in steps])[:, own]
        covariance = damped_inverse((changes + changes.T) / (2 * _DIFFERENCE))
    return joint.read(parameters)[0], covariance, problems


def _replicated_rows(data: Data, batch: Batch) -> Int[np.ndarray, " rows"]:
    """The rows of those of the batch's own sites that have more than one."""
    if data.site is None:
        return np.zeros(0, int)
    is_own = np.isin(data.site, batch.index[batch.weight > 0])
    return np.flatnonzero(is_own & (np.bincount(data.site)[data.site] > 1))


def _block_terms(
    parameters: Array,
    joint: Joint,
    batch: Batch,
    repeats: Array,
    names: tuple[str, ...],
    values: Array,
) -> tuple[Scalar, Array]:
    """The log density at zero coefficients, and the Gram matrix of the design, features and `y`."""
    nothing = jnp.zeros(0)
    head = jnp.pad(parameters, (0, joint.data.num_free))
    model, b = joint.read(head)
    found, unexplained = jax.vmap(lambda each: row_features(model.trend, Row(names, each)))(values)
    known = joint.data.rows.input_variance
    data = joint.data.with_rows(input_variance=unexplained + (0.0 if known is None else known))
    own = replace(joint, data=data)
    sites = own.sites(head, nothing, batch)
    rows = measure_rows(model, data.rows, b)
    rows = rows._replace(design=jnp.column_stack([rows.design, found, rows.value]))
    # As `gram_matrix`, but by a dense product. Here the columns have a gradient, and that of a
    # gather is a scatter, which is slow.
    kriged = sites.neighborhoods
    means = pool(data, rows).design
    assert batch.neighbors is not None
    members = jnp.column_stack([batch.neighbors, batch.index])
    weights = jnp.pad(-kriged.weights, ((0, 0), (0, 1)), constant_values=1.0)
    contrasts = _as_dense(len(means), members, weights)
    left = jnp.sqrt(batch.weight / kriged.kriging_variance + 1e-300)[:, None] * (contrasts @ means)
    if data.site is not None:
        within = rows.design[repeats] - means[data.site[repeats]]
        whitening = (repeats >= 0) / jnp.sqrt(rows.nugget[repeats])
        left = jnp.vstack([left, whitening[:, None] * within])
    gram = left.T @ left
    prior = batch.weight.sum() / data.num_sites * joint.log_prior(head)
    return own.log_likelihood(sites, nothing, batch) + prior, gram


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _as_dense(width: int, columns: Array, entries: Array) -> Float[Array, "sites width"]:
    """The matrix whose rows hold these entries in these columns, in one fused pass."""
    slots = jnp.arange(width)
    each = (entries[:, j, None] * (columns[:, j, None] == slots) for j in range(columns.shape[1]))
    return sum(each, jnp.zeros(()))


_as_dense.defvjp(
    lambda width, columns, entries: (_as_dense(width, columns, entries), columns),
    lambda width, columns, slopes: (None, jnp.take_along_axis(slopes, columns, 1)),
)
_terms = compiled(_block_terms)


@compiled
def _gradient(parameters: Array, slopes: Array, *block: PyTree) -> Array:
    def linearized(parameters: Array) -> Scalar:
        value, gram = _block_terms(parameters, *block)
        return value + (slopes * gram).sum()

    return jax.grad(linearized)(parameters)
