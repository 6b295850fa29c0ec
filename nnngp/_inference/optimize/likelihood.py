"""The restricted log likelihood (REML) of the response form, with its prior, summed over blocks."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._parts.local import basis_at, prior_groups
from ..._process.density import site_distributions
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.records import replace
from ..._runtime.shapes import Array
from ..problem.batches import Batch, sample_of
from ..problem.blame import not_finite
from ..problem.blocks import Room, blocks_of
from ..problem.data import Data
from ..problem.joint import Joint, Prepared, kriged_sites
from ..problem.noise import measure_rows
from ..problem.whitening import whitened_design
from .curvature import gradient_changes, invert, unit_vectors

_STALE = 0.3  # How far the information on `b` may move, for each unit of the gradient.


@final
class Evaluation(NamedTuple):
    """The objective at one head.

    Attributes:
        value: With the priors, and with `b` integrated out.
        log_likelihood: Without either.
        information: On `b`, by generalized least squares.
        scores: Where a `Local` part's weights are free, the outer product of their gradients.
    """

    value: float
    gradient: Float[np.ndarray, " head"]
    log_likelihood: float
    information: Float[np.ndarray, "free free"]
    scores: Float[np.ndarray, "weights weights"]

    def regression_step(self) -> Float[np.ndarray, " free"]:
        """Newton's step for `b`, which ends the head, with all else held."""
        slope = self.gradient[len(self.gradient) - len(self.information) :]
        return invert(self.information) @ slope


@final
class RestrictedLikelihood:
    """As a function of the head, on a stratified sample of about `size` sites.

    Attributes:
        inflation: The largest weight of a site in the sample; one if it holds them all.
        room: That of its blocks. Given to another, it lets the two share a compiled program.
    """

    def __init__(
        self,
        joint: Joint,
        placement: Placement,
        head: np.ndarray,
        size: int,
        room: Room | None = None,
    ) -> None:
        sample = sample_of(joint.data.graph.size, size)
        self.inflation = float(sample.weight.max())
        self.local = joint.mask("local")
        self.b = joint.mask("b")
        self._joint = joint
        self._placement = placement
        self._prior_precision = joint.data.regression.precision()
        self._covariance = np.zeros_like(self._prior_precision)
        self._is_warm = False
        holds_kriging = joint.parts == ("conditional",)

        def prepare(cut: tuple[Data, Batch]) -> Callable:
            data, block = cut
            part = placement.share(replace(joint, data=data).lean())
            if holds_kriging:
                block = block._replace(kriged=kriged_sites(part, placement.share(head), block))
            return _evaluate.given(part, block)

        blocks, self.room = blocks_of(joint.data, sample, joint.data.num_free, placement, room)
        self._blocks = list(placement.map(prepare, blocks))

    def __call__(self, head: np.ndarray) -> Evaluation:
        """The restricted term's gradient needs the covariance of `b`, which lags by a call.

        The call is repeated where that lag could be a large part of the gradient.
        """
        found = self.once(head)
        if self.inflation > 1 or not np.isfinite(found.value):
            return found
        change = self._covariance @ found.information - np.eye(len(found.information))
        lag = np.sqrt(np.abs((change * change.T).sum()))
        is_first = not self._covariance.any()
        allowed = _STALE if is_first else _STALE * np.abs(found.gradient).max(initial=1.0)
        self._covariance = invert(found.information)
        return found if lag < allowed else self.once(head)

    def at_start(self, head: np.ndarray) -> Evaluation:
        """The same, where a value that is not finite leaves no way on."""
        here = self(head)
        if not np.isfinite(here.value):
            raise not_finite(self._joint, here.gradient)
        return here

    def hessian(
        self, head: np.ndarray, free: Bool[np.ndarray, " head"], here: Evaluation
    ) -> np.ndarray:
        """Minus the Hessian. That of `b` is its information, and needs no differences."""

        def outputs(found: Evaluation) -> np.ndarray:
            both = np.r_[found.gradient, found.information.ravel()]
            return both if np.isfinite(found.value) else np.full(len(both), np.nan)

        # Differences must share one covariance of `b`, and `here` may have had an earlier one.
        if self.inflation == 1 and len(self._covariance):
            here = self.once(head)
        differenced = free & ~self.local & ~self.b
        found = gradient_changes(
            lambda moved: outputs(self.once(moved)), head, unit_vectors(differenced), outputs(here)
        )
        block = np.ix_(differenced[free], differenced[free])
        matrix = np.zeros((free.sum(), free.sum()))
        matrix[differenced[free]] = found[:, : len(head)][:, free]
        matrix += matrix.T
        matrix[block] /= 2
        # The differences held the covariance of `b`. This is what its own change adds.
        changes = self._covariance @ found[:, len(head) :].reshape(
            len(found), *self._covariance.shape
        )
        matrix[block] -= np.tensordot(changes, changes, ((1, 2), (2, 1))) / 2
        own = (self.b, here.information), (self.local, here.scores + np.eye(len(here.scores)))
        for entries, known in own:
            matrix[np.ix_(entries[free], entries[free])] = known[
                np.ix_(free[entries], free[entries])
            ]
        return matrix

    def once(self, head: np.ndarray) -> Evaluation:
        """The value is exact, and so is the gradient in `b`."""
        placement = self._placement
        arguments = head, self._covariance
        arguments = arguments if placement.mesh is None else placement.share(arguments)
        parts = placement.map(
            lambda block: np.asarray(block(*arguments)), self._blocks, self._is_warm
        )
        total = sum(parts, np.zeros(()))
        self._is_warm = True
        free = len(self._covariance)
        weights = int(self.local.sum())
        (value, plain), gradient, gram, scores = np.split(total, np.cumsum([2, len(head), free**2]))
        information = gram.reshape(free, free) + self._prior_precision
        if not np.isfinite(total).all():
            value = -np.inf
        elif self.inflation == 1:  # Among so many sites that they are sampled, `b` costs nothing.
            value -= np.linalg.slogdet(information)[1] / 2
        return Evaluation(value, gradient, plain, information, scores.reshape(weights, weights))


@compiled
def _evaluate(head: Array, covariance: Array, joint: Joint, batch: Batch) -> Array:
    """One block's terms, as one vector, since each array that is fetched costs time."""
    local = joint.model.local if joint.mask("local").any() else None
    nothing = jnp.zeros(0)

    def objective(head: Array, nudge: Array | None) -> tuple[Array, tuple]:
        sites = joint.sites(head, nothing, batch, nudge)
        plain = joint.log_likelihood(sites, nothing, batch)
        gram = _information(joint, head, sites, batch)
        value = plain + batch.weight.sum() / joint.data.num_sites * joint.log_prior(head)
        # The gradient of −log|XᵀΣ⁻¹X| / 2 is that of this trace, which adds up over blocks.
        return value - (covariance * gram).sum() / 2, (value, plain, gram, sites.neighborhoods)

    nudge = None if local is None else jnp.zeros((len(batch.index), local.weights.value.shape[1]))
    (gradient, slopes), (value, plain, gram, kriged) = jax.grad(objective, (0, 1), has_aux=True)(
        head, nudge
    )
    scores = nothing
    if local is not None:
        basis = jax.vmap(basis_at, (None, 0, 0))(local, kriged.location, kriged.covariates)
        each = basis[:, :, None] * slopes[:, None] * local.widths.value.ravel()[prior_groups(local)]
        each = each.reshape(len(each), -1) * jax.lax.rsqrt(jnp.maximum(batch.weight, 1))[:, None]
        scores = each.T @ each
    return jnp.concatenate([jnp.ravel(x) for x in (value, plain, gradient, gram, scores)])


def _information(
    joint: Joint, head: Array, sites: Prepared, batch: Batch
) -> Float[Array, "free free"]:
    data = joint.data
    if not data.num_free:
        return jnp.zeros((0, 0))
    conditional, kriged, members = sites
    distributions = site_distributions(conditional, kriged, members.values[:, :-1], jnp.zeros(0))
    information = eqx.filter_vmap(lambda each: each.location_information())(distributions)
    model, b = joint.read(head)
    rows = measure_rows(model, data.rows, b)
    columns = whitened_design(data, batch, kriged.weights, rows, information)
    return columns.T @ columns
