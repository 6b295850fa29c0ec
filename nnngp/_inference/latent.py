"""The latent form of a target, from the field's Gaussian posterior."""

import numpy as np

from .._geometry.sites import Sites
from .._observations.collecting import on_reference
from .._parts.likelihoods import AbstractLikelihood
from .._parts.model import Model
from .._parts.packing import pack, unpack
from .._process.sparse import kriging_weights
from .._runtime.progress import Run
from .._runtime.records import replace
from .density.forms import LatentForm
from .gaussian.fit import GaussianFit
from .gaussian.posterior import GaussianPosterior
from .gaussian.propagation import settled_posterior
from .optimize.curvature import covariance_factor, gradient_changes

# Of the typical kriging variance. Below it, the noise has no gradient to return by.
_LEAST_NOISE = 0.02
_LIFTING_STEPS = 8


def latent_form(
    initial: GaussianFit, model: Model, reference: Sites | None, run: Run
) -> tuple[Model, LatentForm, GaussianPosterior, bool]:
    """The form is centered on the joint mean of the field and the coefficients.

    Also returns their posterior, whose data have `b` whitened, and whether it is the model's own.
    """
    data = initial.data if reference is None else on_reference(model, initial.data, reference)
    noise = data.rows.noise
    # What the Gaussian fit took for noise beyond that of a warm start is the field's own roughness.
    rough = max(float(noise(initial.model) - noise(model)), 0.0)
    prior = kriging_weights(initial.model, data.graph, np.full(data.graph.size, rough))
    if not (model.conditional.is_kriging or initial.is_held):
        floor = _LEAST_NOISE * float(np.median(prior[1]))
        model = replace(model, likelihood=_with_noise_above(model.likelihood, floor))
    posterior, is_settled = settled_posterior(model, prior, data, initial, run)
    b, field, loadings, information, scores = posterior.mean
    factor = covariance_factor(information)
    score = data.incidence.by_site(scores)
    precision = posterior.precision
    form = LatentForm(
        field, score, precision.prior_diagonal(), loadings @ factor, precision.layout()
    )
    return model, form, posterior.rebased(b, factor), is_settled and model.conditional.is_kriging


def _with_noise_above(likelihood: AbstractLikelihood, floor: float) -> AbstractLikelihood:
    """By Newton's method on the logarithm of an additive variance, unless bounds forbid it."""
    if not likelihood.is_additive or not 0 < likelihood.additive_variance() < floor:
        return likelihood

    def shortfall(parameters: np.ndarray) -> np.ndarray:
        return np.log([floor / float(unpack(likelihood, parameters).additive_variance())])

    parameters = pack(likelihood)
    for _ in range(_LIFTING_STEPS):
        slope = gradient_changes(shortfall, parameters, np.eye(len(parameters)))
        parameters = parameters + np.linalg.pinv(slope.T) @ shortfall(parameters)
    return unpack(likelihood, parameters) if abs(shortfall(parameters)[0]) < 0.01 else likelihood
