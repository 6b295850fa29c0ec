"""Under a link: whether the rows' means, each as the other rows predict it, add up."""

import numpy as np
from jaxtyping import Float

from .._parts.likelihoods import is_discrete, is_for_amounts
from .._parts.packing import pack
from .._posterior.totals import right_total, total_problems
from .._runtime.records import replace
from .._runtime.shapes import Column
from .initial.propagation import predictive_checks
from .target import Target

_EXCESSES = np.linspace(0.5, -0.25, 76)  # One half would take the mean down to the median.


def check_linked_total(
    target: Target, head: np.ndarray
) -> tuple[Float[np.ndarray, ""] | None, tuple[str, ...]]:
    """`Posterior.excess`, and any problem that remains with it."""
    initial = target.initial_fit
    model, b = target.whole.read(head)
    is_amount = is_for_amounts(model.likelihood)
    if initial.propagation is None or not (is_amount or is_discrete(model.likelihood)):
        return None, ()
    y = initial.propagation.observed.y
    if initial.propagation.observed.censoring is not None:  # Then the rows have no total.
        return None, ()

    # The pseudo-observations of the initial fit serve, under the final parameters.
    regression = initial.joint.data.regression
    moved = target.whole.data.regression.coefficients(b) - regression.beta
    gaussian = replace(initial.joint.model, kernel=model.kernel, space=model.space)
    head = initial.joint.head(gaussian, np.linalg.lstsq(regression.basis, moved)[0])
    parameters = pack((model.likelihood, model.warp))[: len(initial.propagation.parameters)]
    propagation = initial.propagation._replace(parameters=parameters)
    means, _, variances = predictive_checks(initial.joint, head, propagation)

    excess = None
    if is_amount and regression.basis.size:
        excess = _excess(means, variances, y)
        means = means * np.exp(-excess * variances)
    remedy = (
        f"{type(model.likelihood).__name__} does not suit these data; for many zeros or much "
        "scatter try `ZeroInflated`, `NegativeBinomial` or `Tweedie`, and check any held "
        "coefficients"
    )
    return excess, total_problems(means, y, remedy)


def _excess(means: Column, variances: Column, y: Column) -> Float[np.ndarray, ""]:
    """A log link adds half the signal's variance to the log mean, if the signal is normal.

    A field of amounts is often less skewed than that, and then the means come out too high where
    the field is unknown. This is the share of the variance that must be taken off again.
    """
    totals = [means @ np.exp(-excess * variances) for excess in _EXCESSES]
    return np.asarray(np.interp(right_total(means, y), totals, _EXCESSES))
