"""Under much noise, the kernel's last steps follow the evidence of the latent field.

The response form conditions each row on a few noisy others, which then tell little of what all the
earlier rows know. With noise as large as the signal, its estimates can lie ten nats from the best.
The latent form loses nothing to noise, but each value costs a sparse factorization. The `Surface`
reads all rows at once too, so it would trust a long range that suits only the few neighbors.
"""

import numpy as np
from jaxtyping import Float

from ..._observations.normal import AbstractNoisyObservations
from ..._parts.model import only
from ..._parts.packing import log_prior
from ..._parts.trends import has_features
from ..._process.places import has_pair_kernel
from ..._process.sparse import kriging_weights
from ..._runtime.compiling import compiled
from ..._runtime.progress import Run
from .. import sizes
from ..optimize.curvature import damped_inverse, gradient_changes, unit_vectors
from ..optimize.quasi_newton import Iterate, bfgs
from .fit import GaussianFit
from .posterior import GaussianPosterior
from .variances import Slope

_NOISY = 0.5  # The noise's share of the typical kriging variance, below which little is lost.
_TOLERANCE = 0.2  # In nats.
_CLEAR_GAIN = 2.0  # The search starts from a mode, and leaves it for no less.
_MOST_STEPS = 12

_log_prior = compiled(log_prior)


def with_latent_evidence(fit: GaussianFit, run: Run) -> GaussianFit:
    """The fit as it is, unless its neighbors miss much.

    It keeps the last search's Hessian, and any pseudo-observations of censored rows.
    """
    model, data = fit.model, fit.data
    is_plain = isinstance(data.rows, AbstractNoisyObservations) and data.graph.sites.polygon is None
    is_costly = has_pair_kernel(model) or has_features(model.trend)
    if not is_plain or is_costly or data.graph.size > sizes.EVIDENCE_SITES:
        return fit
    if _noise_share(fit) < _NOISY:
        return fit
    joint = fit.joint()
    free = joint.mask("kernel", "likelihood", "space")
    unknown = only(joint.model, joint.parts)

    def at(parameters: np.ndarray) -> tuple[float, Float[np.ndarray, " free"]]:
        moved = joint.read(parameters)[0]
        posterior = GaussianPosterior(moved, kriging_weights(moved, data.graph), data, run)
        value, b = posterior.restricted_log_evidence()
        return value + float(_log_prior(unknown, parameters, joint.center, False)), b

    def objective(parameters: np.ndarray) -> Slope:
        value = np.array([at(parameters)[0]])
        gradient = np.zeros(len(parameters))
        gradient[free] = -gradient_changes(
            lambda x: np.array([at(x)[0]]), parameters, unit_vectors(free), value
        )[:, 0]
        return Slope(float(np.nan_to_num(value[0], nan=-np.inf)), gradient)

    steps = iter(range(_MOST_STEPS - 1, -1, -1))
    start = Iterate(joint.start(), objective(joint.start()))
    inverse = damped_inverse(fit.optimum.hessian)[np.ix_(free, free)]
    end = bfgs(objective, start, inverse, free, _TOLERANCE, lambda *_: next(steps) > 0)
    if not end.found.value > start.found.value + _CLEAR_GAIN:
        return fit
    value, b = at(end.point)
    parameters = np.r_[end.point[: len(joint.center)], b]
    optimum = fit.optimum._replace(value=np.asarray(value))
    return fit.at(joint, parameters)._replace(optimum=optimum, follows_evidence=True)


def _noise_share(fit: GaussianFit) -> float:
    noise = np.asarray(fit.data.measure(fit.model).variance)
    return float(np.median(noise / kriging_weights(fit.model, fit.data.graph, noise)[1]))
