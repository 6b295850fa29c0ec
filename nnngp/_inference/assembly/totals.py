"""Under a link: whether the rows' means, each as the other rows predict it, add up.

The rule is that of a warp's tail, in `_fits/totals.py`. But here the cavities give the means by a
program that the fit has compiled already, where `loo` would compile two more.
"""

import numpy as np
from jaxtyping import Float

from ..._observations.pseudo import AbstractPseudoObservations
from ..._parts.likelihoods import is_discrete, is_for_amounts
from ..._posterior.totals import correction, total_problems
from ..gaussian.propagation import cavities
from ..target import Target

_EXCESSES = (0.5, -0.25)  # One half would take the mean down to the median.


def check_linked_total(
    target: Target, parameters: np.ndarray
) -> tuple[Float[np.ndarray, ""] | None, tuple[str, ...]]:
    """`Posterior.excess`, and any problem that remains with it.

    A log link adds half the signal's variance to the log mean, if the signal is normal. A field of
    amounts is often less skewed than that, and then the means come out too high where the field is
    unknown. The excess is the share of the variance that must be taken off again.
    """
    initial = target.initial_fit
    model, b = target.whole.read(parameters)
    is_amount = is_for_amounts(model.likelihood)
    has_total = initial.data.rows.censoring is None
    if not (has_total and (is_amount or is_discrete(model.likelihood))):
        return None, ()
    # The pseudo-observations of the Gaussian fit serve, under the final parameters.
    regression = initial.data.regression
    moved = target.whole.data.regression.coefficients(b) - regression.beta
    data = initial.data.rebase(np.linalg.lstsq(regression.basis, moved)[0])
    final = initial._replace(model=model, data=data)
    cavity = cavities(final, left_out=True)
    assert isinstance(data.rows, AbstractPseudoObservations)
    variances, means = cavity.variance, data.rows.propagate(model, cavity)[1].means
    assert means is not None
    weights = 1.0 if data.rows.weight is None else data.rows.weight
    y, means = weights * data.rows.y, weights * means
    excess = None
    if is_amount and regression.basis.size:
        plain = means
        found = correction(lambda excess: plain * np.exp(-excess * variances), y, *_EXCESSES)
        excess, means = np.asarray(found), plain * np.exp(-found * variances)
    remedy = (
        f"for more zeros or scatter than {type(model.likelihood).__name__} allows, try "
        "`ZeroInflated`, `NegativeBinomial` or `Tweedie`, and check any held coefficients"
    )
    return excess, total_problems(
        means, y, remedy, bool(regression.basis.size) and not initial.is_held
    )
