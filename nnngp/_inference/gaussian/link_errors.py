"""Standard errors where every row is a pseudo-observation.

Under a link, a stronger field flattens the response. The pseudo-observations and the coefficients
then grow to make up for it, so a Hessian that holds them claims too much for the kernel.
"""

import numpy as np
from jaxtyping import Float

from ..._runtime.progress import Run
from .. import sizes
from ..optimize.curvature import damped_inverse, gradient_changes, invert, unit_vectors
from ..optimize.likelihood import RestrictedLikelihood
from .fit import GaussianFit
from .propagation import sweep

_FOLLOWING_ROUNDS = 5  # Each about halves what is left.
_PROBE = 0.25  # In standard deviations. A whole one overstates the slope where events are few.


def with_link_errors(fit: GaussianFit, run: Run) -> GaussianFit:
    """With the evidence's Hessian, and with what the kernel adds to the coefficients' errors."""
    if fit.data.rows.has_exact_rows or fit.propagation is None or fit.is_held:
        return fit
    joint = fit.joint()
    start = joint.start()
    likelihood = RestrictedLikelihood(joint, run.placement, start, sizes.search_sites(joint.model))
    hessian = likelihood.hessian(start, np.ones(len(start), bool), likelihood.at_start(start))
    is_b = joint.mask("b")
    if not is_b.all():
        hessian = _settled_hessian(fit, hessian, is_b, run)
    # The delta method.
    coupling = hessian[np.ix_(is_b, ~is_b)]
    slopes = invert(hessian[np.ix_(is_b, is_b)]) @ coupling
    covariance = damped_inverse(hessian[np.ix_(~is_b, ~is_b)] - coupling.T @ slopes)
    slopes = fit.data.regression.basis @ slopes
    propagation = fit.propagation._replace(through_link=slopes @ covariance @ slopes.T)
    return fit._replace(optimum=fit.optimum._replace(hessian=hessian), propagation=propagation)


def _settled_hessian(
    fit: GaussianFit, held: np.ndarray, is_b: np.ndarray, run: Run
) -> Float[np.ndarray, "parameters parameters"]:
    """The pseudo-observations settle again after a step in each of the kernel's parameters."""
    joint = fit.joint()
    block = np.ix_(~is_b, ~is_b)
    steps = _PROBE * np.linalg.cholesky(damped_inverse(held)[block])
    changes = gradient_changes(
        lambda moved: _follow(fit.at(joint, moved), run),
        joint.start(),
        steps.T @ unit_vectors(~is_b),
        step=1.0,
    )
    profile, of_b = np.split(np.linalg.solve(steps.T, changes), [len(steps)], axis=1)
    coupling = of_b @ held[np.ix_(is_b, is_b)]
    found = held.copy()
    found[np.ix_(~is_b, is_b)] = coupling
    found[np.ix_(is_b, ~is_b)] = coupling.T
    # A direction in which the evidence is flat, or still curves upward, is as wide as the prior.
    found[block] = np.linalg.inv(damped_inverse((profile + profile.T) / 2)) + coupling @ of_b.T
    return found


def _follow(fit: GaussianFit, run: Run) -> Float[np.ndarray, " parameters"]:
    """With the kernel held: the gradient in its parameters, and then how far `b` has gone."""
    b = np.zeros(fit.data.num_free)
    for _ in range(_FOLLOWING_ROUNDS):
        fit = sweep(fit)[0]
        joint = fit.joint()
        moved = joint.start()
        size = sizes.search_sites(joint.model)
        likelihood = RestrictedLikelihood(joint, run.placement, moved, size)
        moved[likelihood.b] = likelihood(moved).regression_step()
        b += moved[likelihood.b]
        fit = fit._replace(data=fit.data.rebase(moved[likelihood.b]))
    return np.r_[likelihood(moved).gradient[~likelihood.b], b]
