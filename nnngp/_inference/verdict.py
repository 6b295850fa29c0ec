"""What can be wrong with a fit whose optimizer has converged."""

import numpy as np

from .._parts.packing import pack
from .._parts.parameters import replace
from .._runtime.errors import FitError
from .method import Outcome
from .start.begin import Start

_FAR_OFF = 3.0  # A heavy-tailed sample's own mean is seldom off by this factor.


def judge(start: Start, outcome: Outcome) -> tuple[str, ...]:
    parts = (*outcome.draws, outcome.covariance)
    if not all(np.isfinite(part).all() for part in parts if part is not None):
        raise FitError(
            "The fit ended on values that are not finite. Leave parameters out so that they start "
            "from the data, and check any part of your own with `nnngp.testing.check`."
        )
    return outcome.problems + _off_its_data(start, outcome)


def _off_its_data(start: Start, outcome: Outcome) -> tuple[str, ...]:
    """For counts: the mean of each row, as the other rows predict it, against the rows' own."""
    pilot, (model, b) = start.pilot, start.problem.read(outcome.point)
    propagation = pilot.propagation
    if propagation is None or model.likelihood.is_additive or not model.likelihood._is_discrete():
        return ()
    regression, beta = pilot.problem.data.regression, start.problem.data.regression.coefficients(b)
    b = np.linalg.lstsq(regression.basis, beta - regression.beta)[0]
    simple = replace(pilot.problem.model, kernel=model.kernel, space=model.space)
    propagation.parameters = pack((model.likelihood, model.warp))
    ratio = propagation.expected(np.r_[pack(simple), b]).mean() / propagation.rows.y.mean()
    if 1 / _FAR_OFF < ratio < _FAR_OFF:
        return ()
    return (
        f"its mean prediction is {ratio:.2g} times the mean response, so "
        f"{type(model.likelihood).__name__} does not suit these data; for many zeros or much "
        "scatter try `ZeroInflated` or `NegativeBinomial`, and check any held coefficients",
    )
