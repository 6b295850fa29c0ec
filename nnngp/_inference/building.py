"""The three ways to build a target: the response form, the latent form, and a second stage."""

import jax.numpy as jnp
import numpy as np

from .._parts.conditionals import is_kriging
from .._parts.likelihoods import Bernoulli, Binomial, GaussianNoise, Poisson, noise_variance
from .._parts.model import Model, only, supports_of
from .._parts.packing import pack
from .._process.density import num_inducing
from .._process.places import Points
from .._process.sparse import kriging_weights
from .._runtime.compiling import compiled
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from . import sizes
from .initial.gaussian import InitialFit
from .optimize.curvature import covariance_factor
from .problem.batches import Batch, sample_of
from .problem.data import Data, on_reference
from .problem.forms import AbstractForm, LatentForm, ResponseForm
from .problem.joint import COVARIANCE, Joint
from .problem.linear import LinearPosterior
from .problem.noise import measure_rows, slopes_and_curvatures
from .target import Target

# Of the typical kriging variance. Below it, the noise has no gradient to return by.
_LEAST_NOISE = 0.02
_NEWTON_STEPS = 10
_NEWTON_SETTLED = 0.02  # The root mean square move of the field, in its standard deviations.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)


def build_target(initial: InitialFit, reference: Points | None, run: Run) -> Target:
    """In every target the coefficients are whitened, and start at zero."""
    model = _start(initial)
    data = initial.data()
    is_censored = data.rows.censoring is not None
    if model.latent:
        model, data, form, field, is_gaussian = _latent(initial, model, reference, run)
    else:
        b = initial.joint.read(initial.optimum.head)[1]
        data = data.rebase(b, covariance_factor(initial.optimum.information))
        field = None
        is_gaussian = False
    rank = num_inducing(model, data.graph)
    if not model.latent:
        form = ResponseForm(
            is_censored and data.site is None and not (rank or is_kriging(model.conditional))
        )
    is_whole = model.conditional.is_dense or data.graph.size <= sizes.BATCH_SITES
    marginalizes = bool(rank) and model.conditional.is_conjugate and is_whole
    parts = (*COVARIANCE, "conditional") if initial.joint.parts else ()
    whole = Joint(model, data, form, parts, pack(only(initial.origin, parts)), rank, marginalizes)
    is_staged = (
        model.two_stage and parts and (is_censored or data.graph.size >= sizes.TWO_STAGE_SITES)
    )
    joint = _second_stage(whole, initial.origin) if is_staged else whole
    return Target(joint, whole, whole.head(model), initial, field, is_gaussian, run)


def _start(initial: InitialFit) -> Model:
    """The Gaussian fit's covariance, unless the caller's own suits their conditional better.

    It does when both come from an earlier fit, and half of that is a worse start than none.
    """
    model, given = initial.model, initial.given
    if (
        given is None
        or model.two_stage
        or not (initial.has_density and len(pack(model.conditional)))
    ):
        return model
    warm = replace(model, **{name: getattr(given, name) for name in COVARIANCE})
    gaussian, b = initial.joint.read(initial.optimum.head)
    data = initial.joint.data
    rank = num_inducing(model, data.graph)
    batch = sample_of(
        data.graph.size, data.graph.size if model.conditional.is_dense else sizes.BATCH_SITES
    )

    def score(candidate: Model) -> float:
        """In the response form, on pseudo-observations if need be."""
        parts = COVARIANCE if model.likelihood.is_additive else ("kernel", "space")
        own = replace(
            gaussian, **{name: getattr(candidate, name) for name in (*parts, "conditional")}
        )
        marginalizes = bool(rank) and model.conditional.is_conjugate
        joint = Joint(own, data, ResponseForm(), (), np.zeros(0), rank, marginalizes).lean()
        return float(_log_likelihood(joint, b, batch))

    return warm if score(warm) > score(model) else model


@compiled
def _log_likelihood(joint: Joint, b: Array, batch: Batch) -> Scalar:
    return joint.log_likelihood(joint.sites(b, jnp.zeros(0), batch), jnp.zeros(joint.rank), batch)


def _second_stage(whole: Joint, origin: Model) -> Joint:
    """The kernel, the noise and the coefficients keep the values of the initial fit."""
    count = whole.data.num_free
    data = whole.data.rebase(np.zeros(count), np.zeros((count, 0)))
    parts = ("conditional",)
    return replace(whole, data=data, parts=parts, center=pack(only(origin, parts)))


def _latent(
    initial: InitialFit, model: Model, reference: Points | None, run: Run
) -> tuple[Model, Data, AbstractForm, LinearPosterior, bool]:
    """The latent form, centered on the joint mode of the field and the coefficients."""
    gaussian, b = initial.joint.read(initial.optimum.head)
    data = initial.data()
    working = initial.joint.data
    if reference is not None:
        data = on_reference(model, data, initial.metric, reference)
        working = replace(data, rows=working.rows)
    # What the Gaussian fit took for noise beyond that of a warm start is the field's own roughness.
    rough = 0.0
    if model.likelihood.is_additive:
        rough = max(
            float(noise_variance(gaussian.likelihood) - noise_variance(model.likelihood)), 0.0
        )
    prior = kriging_weights(gaussian, data.graph, np.full(data.graph.size, rough))

    is_linear = is_kriging(model.conditional) and data.rows.censoring is None
    is_gaussian = is_linear and model.likelihood.is_additive
    # These likelihoods are log-concave and have no parameters, so Newton's method finds the best
    # normal posterior. It needs a few passes over the sites, where minibatches need thousands of
    # steps.
    is_concave = isinstance(model.likelihood, Bernoulli | Binomial | Poisson)
    is_costly = data.graph.size > sizes.BATCH_SITES or supports_of(model) is not None
    if is_linear and is_concave and is_costly:
        working, is_gaussian = _refine(model, gaussian, data, working, prior, b, run)
    if model.likelihood.is_additive and not is_gaussian and initial.joint.parts:
        model = _lift_noise(model, _LEAST_NOISE * float(np.median(prior[1])))
        gaussian = replace(gaussian, likelihood=model.likelihood, warp=model.warp)

    rows = measure_rows(gaussian, working.rows, b)
    field = LinearPosterior(prior, working, 1 / rows.nugget, run)
    step, mode, loadings, information = field.joint_mode(rows.value, b)
    score = working.by_site((rows.value - rows.design @ step - working.by_row(mode)) / rows.nugget)
    factor = covariance_factor(information)
    form = LatentForm(
        mode, score, field.curvature, field.prior_precision(), loadings @ factor, field.layout()
    )
    return (
        model,
        data.rebase(b + step, factor),
        form,
        field.on(working.rebase(b + step, factor)),
        is_gaussian,
    )


def _refine(
    model: Model,
    gaussian: Model,
    data: Data,
    working: Data,
    prior: tuple[np.ndarray, np.ndarray],
    b: np.ndarray,
    run: Run,
) -> tuple[Data, bool]:
    """Pseudo-observations from the expected gradients and curvatures, and whether they settled.

    At the fixed point the ELBO of a normal posterior is stationary (Opper and Archambeau, 2009).
    """
    last = np.inf
    for _ in range(_NEWTON_STEPS):
        rows = measure_rows(gaussian, working.rows, b)
        # A solve's error must be far below the test for settling, or the steps cycle.
        field = LinearPosterior(prior, working, 1 / rows.nugget, run, accuracy=_NEWTON_SETTLED / 20)
        step, mode, *_ = field.joint_mode(rows.value, b)
        signal = data.rows.base + data.rows.design @ (b + step) + data.by_row(mode)
        spread = data.by_row(field.rough_spreads())
        if np.mean(((signal - last) / spread) ** 2) < _NEWTON_SETTLED**2:
            return working, True
        last = signal
        each = [slopes_and_curvatures(model, data.rows, signal + node * spread) for node in _NODES]
        slope, curvature = np.tensordot(_WEIGHTS / _WEIGHTS.sum(), each, 1)
        curvature = np.maximum(curvature, 1e-8)
        working = working.with_rows(y=signal + slope / curvature, pseudo_variance=1 / curvature)
    return working, False


def _lift_noise(model: Model, floor: float) -> Model:
    if not isinstance(model.likelihood, GaussianNoise):
        return model
    variance = model.likelihood.variance
    if variance.fixed or not variance.value < floor < (variance.upper or np.inf):
        return model
    lifted = replace(variance, value=np.asarray(floor))
    return replace(model, likelihood=replace(model.likelihood, variance=lifted))
