"""The restricted log likelihood (REML) of the response form, with its prior, summed over blocks."""

from collections.abc import Callable
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from ..._geometry.graph import sums_by
from ..._parts.local import Local, basis_at, prior_groups
from ..._parts.neighborhood import Neighborhood
from ..._process.density import site_distributions
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.records import replace
from ..._runtime.shapes import AnyArray, Array, Column
from ..density.batches import Batch, sample_of
from ..density.blame import not_finite
from ..density.blocks import Block, BlockShape, blocks_of
from ..density.joint import Joint, Prepared, kriged_sites
from ..density.whitening import whitened_design
from .curvature import gradient_changes, invert, unit_vectors

_STALE = 0.3  # How far the information on `b` may move, for each unit of the gradient.


@final
class Evaluation(NamedTuple):
    """The objective at some parameters.

    Attributes:
        value: With the priors, and with `b` integrated out.
        log_likelihood: Without either.
        information: On `b`, by generalized least squares.
        scores: Where a `Local` part's weights are free, the outer product of their gradients.
    """

    value: float
    gradient: Float[np.ndarray, " parameters"]
    log_likelihood: float
    information: Float[np.ndarray, "free free"]
    scores: Float[np.ndarray, "weights weights"]

    def regression_step(self) -> Float[np.ndarray, " free"]:
        """Newton's step for `b`, which ends the parameters, with all else held."""
        slope = self.gradient[len(self.gradient) - len(self.information) :]
        factor = self.regression_factor()
        return factor @ (slope @ factor)

    def regression_factor(self) -> Float[np.ndarray, "free free"]:
        """A square root of the covariance of `b`. Cholesky's is far quicker than an eigenbasis."""
        identity = np.eye(len(self.information))
        root = np.linalg.cholesky(self.information + 1e-13 * self.information.trace() * identity)
        return solve_triangular(root, identity, lower=True).T


@final
class Effects(NamedTuple):
    """Random effects that are integrated out beside the regression, by their posterior at each row.

    Attributes:
        mean: What they add to the signal.
        deviations: Their covariance is this matrix times its transpose.
        unexplained: The variance that each row's signal has besides.
    """

    mean: Float[np.ndarray, " rows"]
    deviations: Float[np.ndarray, "rows effects"]
    unexplained: Float[np.ndarray, " rows"]


@final
class RestrictedLikelihood:
    """As a function of the parameters, on a stratified sample of about `size` sites.

    Attributes:
        inflation: The largest weight of a site in the sample; one if it holds them all.
        shape: That of its blocks. Given to another, it lets the two share a compiled program.
    """

    def __init__(
        self,
        joint: Joint,
        placement: Placement,
        parameters: np.ndarray,
        size: int,
        shape: BlockShape | None = None,
        num_effects: int = 0,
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

        def prepare(block: Block) -> Callable:
            part = placement.share(replace(joint, data=block.data).for_programs())
            batch = block.batch
            if holds_kriging:
                batch = batch._replace(
                    kriged=kriged_sites(part, placement.share(parameters), batch)
                )
            return _evaluate.given(part, batch)

        width = joint.data.num_free + num_effects
        blocks, self.shape = blocks_of(joint.data, sample, width, placement, shape)
        self._rows = [block.rows for block in blocks]
        self._blocks = list(placement.map(prepare, blocks))

    def __call__(self, parameters: np.ndarray) -> Evaluation:
        """The restricted term's gradient needs the covariance of `b`, which lags by a call.

        The call is repeated where that lag could be a large part of the gradient.
        """
        found = self.once(parameters)
        if self.inflation > 1 or not np.isfinite(found.value):
            return found
        change = self._covariance @ found.information - np.eye(len(found.information))
        lag = np.sqrt(np.abs((change * change.T).sum()))
        is_first = not self._covariance.any()
        allowed = _STALE if is_first else _STALE * np.abs(found.gradient).max(initial=1.0)
        self._covariance = invert(found.information)
        return found if lag < allowed else self.once(parameters)

    def at_start(self, parameters: np.ndarray) -> Evaluation:
        """The same, where a value that is not finite leaves no way on."""
        here = self(parameters)
        if not np.isfinite(here.value):
            raise not_finite(self._joint, here.gradient)
        return here

    def hessian(
        self, parameters: np.ndarray, free: Bool[np.ndarray, " parameters"], here: Evaluation
    ) -> np.ndarray:
        """Minus the Hessian. That of `b` is its information, and needs no differences."""

        def outputs(found: Evaluation) -> np.ndarray:
            both = np.r_[found.gradient, found.information.ravel()]
            return both if np.isfinite(found.value) else np.full(len(both), np.nan)

        # Differences must share one covariance of `b`, and `here` may have had an earlier one.
        if self.inflation == 1 and len(self._covariance):
            here = self.once(parameters)
        differenced = free & ~self.local & ~self.b
        found = gradient_changes(
            lambda moved: outputs(self.once(moved)),
            parameters,
            unit_vectors(differenced),
            outputs(here),
        )
        block = np.ix_(differenced[free], differenced[free])
        matrix = np.zeros((free.sum(), free.sum()))
        matrix[differenced[free]] = found[:, : len(parameters)][:, free]
        matrix += matrix.T
        matrix[block] /= 2
        # The differences held the covariance of `b`. This is what its own change adds.
        changes = self._covariance @ found[:, len(parameters) :].reshape(
            len(found), *self._covariance.shape
        )
        matrix[block] -= np.tensordot(changes, changes, ((1, 2), (2, 1))) / 2
        own = (self.b, here.information), (self.local, here.scores + np.eye(len(here.scores)))
        for entries, known in own:
            matrix[np.ix_(entries[free], entries[free])] = known[
                np.ix_(free[entries], free[entries])
            ]
        return matrix

    def once(self, parameters: np.ndarray) -> Evaluation:
        """The value is exact, and so is the gradient in `b`."""
        return self.given_effects(parameters, None)[0]

    def given_effects(
        self, parameters: np.ndarray, effects: Effects | None
    ) -> tuple[Evaluation, Column | None]:
        """The same with these effects; and its slope in each row's `unexplained` variance.

        The value lacks the effects' own prior and determinant, but the gradient lacks only
        how their columns change. At their posterior mean, a change of that mean adds nothing.
        """
        placement = self._placement
        arguments = parameters, self._covariance
        arguments = arguments if placement.mesh is None else placement.share(arguments)

        def work(number: int) -> tuple:
            own = jax.tree.map(lambda column: column[self._rows[number]], effects)
            return jax.tree.map(np.asarray, self._blocks[number](*arguments, own))

        found = placement.map(work, range(len(self._blocks)), self._is_warm)
        parts, slopes = zip(*found, strict=True)
        total = sum(parts, np.zeros(()))
        self._is_warm = True
        free = len(self._covariance)
        weights = int(self.local.sum())
        cuts = np.cumsum([2, len(parameters), free**2])
        (value, plain), gradient, gram, scores = np.split(total, cuts)
        information = gram.reshape(free, free) + self._prior_precision
        if not np.isfinite(total).all():
            value = -np.inf
        elif self.inflation == 1:  # Among so many sites that they are sampled, `b` costs nothing.
            value -= np.linalg.slogdet(information)[1] / 2
        here = Evaluation(value, gradient, plain, information, scores.reshape(weights, weights))
        if effects is None:
            return here, None
        return here, sums_by(np.concatenate(self._rows), np.concatenate(slopes), len(effects.mean))


@compiled
def _evaluate(
    parameters: Array, covariance: Array, effects: Effects | None, joint: Joint, batch: Batch
) -> tuple[Array, Array | None]:
    """One block's terms, as one vector, since each array that is fetched costs time."""
    local = joint.model.local if joint.mask("local").any() else None
    free = joint.data.num_free
    nothing = jnp.zeros(0)

    def objective(parameters: Array, nudge: Array | None, unexplained: Array | None) -> tuple:
        data = joint.data
        columns: AnyArray = data.rows.design
        if effects is not None and unexplained is not None:
            data = data.with_input_variance(unexplained)
            data = data.with_offset(effects.mean)
            columns = jnp.hstack([columns, effects.deviations])
        own = replace(joint, data=data)
        sites = own.sites(parameters, nothing, batch, nudge)
        plain = own.log_likelihood(sites, nothing, batch)
        value = plain + batch.weight.sum() / data.num_sites * joint.log_prior(parameters)
        whitened = _whitened(own, parameters, sites, batch, columns)
        gram = whitened[:, :free].T @ whitened[:, :free]
        # The gradient of −log|XᵀΣ⁻¹X| / 2 is that of this trace, which adds up over blocks.
        trace = (covariance * gram).sum() + (whitened[:, free:] ** 2).sum()
        return value - trace / 2, (value, plain, gram, sites.neighborhoods)

    nudge = None if local is None else jnp.zeros((len(batch.index), local.weights.value.shape[1]))
    unexplained = None if effects is None else effects.unexplained
    slopes, (value, plain, gram, kriged) = jax.grad(objective, (0, 1, 2), has_aux=True)(
        parameters, nudge, unexplained
    )
    scores = nothing if local is None else _local_scores(local, kriged, slopes[1], batch)
    terms = value, plain, slopes[0], gram, scores
    return jnp.concatenate([jnp.ravel(x) for x in terms]), slopes[2]


def _whitened(
    joint: Joint, parameters: Array, sites: Prepared, batch: Batch, columns: AnyArray
) -> Float[Array, "whitened columns"]:
    if not columns.shape[1]:
        return jnp.zeros((0, 0))
    conditional, kriged, members = sites
    distributions = site_distributions(conditional, kriged, members.values[:, :-1], jnp.zeros(0))
    information = eqx.filter_vmap(lambda each: each.location_information())(distributions)
    rows = joint.data.rows.measure(*joint.read(parameters))._replace(
        design=cast(np.ndarray, columns)
    )
    return whitened_design(joint.data, batch, kriged.weights, rows, information)


def _local_scores(
    local: Local, sites: Neighborhood, slopes: Array, batch: Batch
) -> Float[Array, "weights weights"]:
    """The outer product of the sites' gradients in the weights, from those in their effects."""
    basis = jax.vmap(basis_at, (None, 0, 0))(local, sites.location, sites.covariates)
    each = basis[:, :, None] * slopes[:, None] * local.widths.value.ravel()[prior_groups(local)]
    each = each.reshape(len(each), -1) * jax.lax.rsqrt(jnp.maximum(batch.weight, 1))[:, None]
    return each.T @ each
