"""The latent form of a target, from a normal approximation of the field's posterior."""

import numpy as np

from .._parts.conditionals import is_kriging
from .._parts.likelihoods import Bernoulli, Binomial, GaussianNoise, Poisson, noise_variance
from .._parts.model import Model, supports_of
from .._process.places import Points
from .._process.sparse import kriging_weights
from .._runtime.progress import Run
from .._runtime.records import replace
from . import sizes
from .initial.gaussian import GaussianFit
from .optimize.curvature import covariance_factor
from .problem.collecting import on_reference
from .problem.data import Data
from .problem.forms import AbstractForm, LatentForm
from .problem.linear import LinearPosterior
from .problem.noise import measure_rows, slopes_and_curvatures

# Of the typical kriging variance. Below it, the noise has no gradient to return by.
_LEAST_NOISE = 0.02
_NEWTON_STEPS = 10
_NEWTON_SETTLED = 0.02  # The root mean square move of the field, in its standard deviations.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)


def latent_form(
    initial: GaussianFit, model: Model, reference: Points | None, run: Run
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
