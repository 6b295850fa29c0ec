"""A trend's variances, by maximizing the evidence with its coefficients integrated out.

With features `Φ` whose coefficients are standard normal, the evidence is the likelihood at zero
coefficients plus `(cᵀA⁻¹c − log|A|) / 2`, where `A = I + ΦᵀΣ⁻¹Φ` and `c = ΦᵀΣ⁻¹y`. The regression's
columns join `Φ` without the `I`. The Vecchia factor applies `Σ⁻¹`, so the cost is linear in the
rows.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag, lapack

from ..._geometry.graph import sums_by
from ..._inputs.columns import Table
from ..._parts.model import Model, only
from ..._parts.packing import named_mask, pack, part_mask, unpack
from ..._parts.row import Row
from ..._process.features import features_gradient, features_of
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Scalar
from ..._runtime.threads import in_threads
from .. import sizes
from ..optimize.curvature import damped_inverse, hessian_block
from ..optimize.quasi_newton import Summit, bfgs
from ..optimize.search import MAX_STEPS, Optimum
from ..problem.batches import Batch, whole
from ..problem.blocks import blocks_of
from ..problem.joint import Joint
from ..problem.noise import measure_rows
from ..problem.whitening import whitened_design

_TOLERANCE_PER_SITE = 5e-4  # In nats for a step. So little does not show in any score.
# With few sites a column's variance can creep along a plateau and then gain some nats. Steps are
# cheap there, so below this many sites the tolerance falls with the square of their number.
_PATIENT_SITES = 1000
_LEAST_TOLERANCE = 1e-3


@final
class Slope(NamedTuple):
    """The evidence at some parameters."""

    value: float
    gradient: Float[np.ndarray, " parameters"]


@final
class _Block(NamedTuple):
    """The rows that a block of sites reads, and its two programs."""

    rows: Int[np.ndarray, " rows"]
    whiten: Callable
    back: Callable


@final
class Evidence:
    """As a function of the parameters, on the first sites of a maximin order.

    Those are a thinned copy of the whole map, and their neighbors are all among them.
    """

    def __init__(self, joint: Joint, table: Table, num_features: int) -> None:
        data = joint.data
        self.count = min(data.graph.size, sizes.trend_sites(joint.model))
        self._trend = joint.model.trend
        self._is_trend = joint.mask("trend")[: len(joint.center)]
        self._prior = block_diag(data.regression.precision(), np.eye(num_features))
        first = whole(np.arange(self.count))
        used = np.flatnonzero(data.by_row(np.arange(data.graph.size)) < self.count)
        self._rows = Row(table.names, table.take(used).matrix())

        position = np.zeros(len(data.rows.y), int)
        position[used] = np.arange(len(used))
        data = replace(data.with_rows(source=position), num_sites=np.asarray(float(self.count)))
        self._blocks = []
        for part, batch in blocks_of(data, first, max(num_features, 64), Placement())[0]:
            block = replace(joint, data=part).lean(), batch
            self._blocks.append(
                _Block(part.rows.source, _whitened.given(*block), _gradient.given(*block))
            )

    def __call__(self, parameters: np.ndarray) -> Slope:
        """The features are whitened block by block, and the gradient goes back the same way."""
        own = parameters[self._is_trend]
        trend = unpack(self._trend, own)
        found = features_of(trend, self._rows)

        def forward(block: _Block) -> tuple[float, np.ndarray]:
            return jax.device_get(block.whiten(parameters, *(x[block.rows] for x in found)))

        terms, blocks = zip(*in_threads(forward, self._blocks, True), strict=True)
        halves = [np.vstack(blocks[k::2]) for k in range(min(len(blocks), 2))]
        gram = sum(in_threads(lambda columns: columns.T @ columns, halves, True), np.zeros(()))
        factor, failure = lapack.dpotrf(gram[:-1, :-1] + self._prior, lower=True)
        if failure or not np.isfinite(gram).all():
            return Slope(-np.inf, np.zeros(len(parameters)))
        lower = lapack.dpotri(factor, lower=True)[0]
        covariance = lower + np.tril(lower, -1).T
        mean = covariance @ gram[:-1, -1]
        value = sum(terms) + mean @ gram[:-1, -1] / 2 - np.log(np.diag(factor)).sum()

        def back(number: int) -> tuple[np.ndarray, ...]:
            """From the derivative of the two added terms by each whitened entry."""
            block = self._blocks[number]
            design, y = blocks[number][:, :-1], blocks[number][:, -1]
            fitted = design @ mean
            slopes = np.column_stack([np.outer(y - fitted, mean) - design @ covariance, fitted])
            return jax.device_get(block.back(parameters, *(x[block.rows] for x in found), slopes))

        direct, *by_block = zip(*in_threads(back, range(len(blocks)), True), strict=True)
        rows = np.concatenate([block.rows for block in self._blocks])
        by_row = tuple(sums_by(rows, np.concatenate(x), len(found[1])) for x in by_block)
        gradient = np.sum(direct, axis=0)
        gradient[self._is_trend] += features_gradient(self._trend, own, self._rows, by_row)
        return Slope(float(value) if np.isfinite(gradient).all() else -np.inf, gradient)


def maximize_evidence(
    joint: Joint, table: Table, num_features: int, wants_errors: bool, run: Run
) -> tuple[Model, np.ndarray, tuple[str, ...]]:
    """The model, the covariance of the trend's reported parameters, and any problems."""
    unknown = only(joint.model, joint.parts)
    named = named_mask(unknown)
    is_trend = part_mask(unknown, "trend")
    found = run.restore("evidence", Optimum.unfinished(pack(unknown)))
    if np.isnan(found.value) and len(found.head):
        evidence = Evidence(joint, table, num_features)
        start = Summit(found.head, evidence(found.head))
        if not np.isfinite(start.found.value):
            raise FitError(
                "The evidence of `trend` is not finite at its start. Check your own terms with "
                "`nnngp.testing.check`."
            )
        # The covariance's information grows with the sites, that of a term's scale with its
        # features, and a column's own factor has little beyond its prior. A guess that is too low
        # is corrected in one step, and one that is too high only slowly.
        guess = np.select([~named, is_trend], [2.0, 2 + num_features / 8], 2 + evidence.count / 40)
        haste = min(evidence.count / _PATIENT_SITES, 1.0) ** 2
        tolerance = max(_TOLERANCE_PER_SITE * evidence.count * haste, _LEAST_TOLERANCE)
        steps = itertools.count(1)
        with run.bar("Trend") as bar:

            def keep_going(parameters: np.ndarray, _: Slope) -> bool:
                run.record("evidence", Optimum.unfinished(parameters))
                bar.update()
                return next(steps) < MAX_STEPS

            free = np.ones(len(guess), bool)
            summit = bfgs(evidence, start, 1 / guess, free, tolerance, keep_going)
        problem = "the trend's evidence was still rising; name fewer columns or terms"
        found = found._replace(
            head=summit.point,
            value=np.asarray(summit.found.value),
            hessian=hessian_block(
                lambda x: evidence(x).gradient, summit.point, named & is_trend & wants_errors
            ),
            problem=np.array([problem] * bool(summit.problems), str),
        )
        run.record("evidence", found)
    return joint.read(found.head)[0], damped_inverse(found.hessian), found.problems


def _block_terms(
    parameters: Array, found: Array, unexplained: Array, joint: Joint, batch: Batch
) -> tuple[Scalar, Array]:
    """The log density at zero coefficients; and the design, the features and `y`, whitened."""
    nothing = jnp.zeros(0)
    head = jnp.pad(parameters, (0, joint.data.num_free))
    model, b = joint.read(head)
    known = joint.data.rows.input_variance
    data = joint.data.with_rows(input_variance=unexplained + (0.0 if known is None else known))
    own = replace(joint, data=data)
    sites = own.sites(head, nothing, batch)
    kriged = sites.neighborhoods
    rows = measure_rows(model, data.rows, b)
    rows = rows._replace(design=jnp.column_stack([rows.design, found, rows.value]))
    columns = whitened_design(data, batch, kriged.weights, rows, 1 / kriged.kriging_variance)
    prior = batch.weight.sum() / data.num_sites * joint.log_prior(head)
    return own.log_likelihood(sites, nothing, batch) + prior, columns


_whitened = compiled(_block_terms)


@compiled
def _gradient(
    parameters: Array, found: Array, unexplained: Array, slopes: Array, joint: Joint, batch: Batch
) -> tuple[Array, Array, Array]:
    def linearized(parameters: Array, found: Array, unexplained: Array) -> Scalar:
        value, columns = _block_terms(parameters, found, unexplained, joint, batch)
        return value + (slopes * columns).sum()

    return jax.grad(linearized, (0, 1, 2))(parameters, found, unexplained)
