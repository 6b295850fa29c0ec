"""What a report reads from a fit."""

import numpy as np
import pytest
from scipy import optimize

from ..support import fitted, matern


def test_the_summary_has_intervals_a_practical_range_and_an_aic():
    fit = fitted("nngp", latent=False)
    summary = fit.summary()
    table, errors, length = summary.to_frame(), summary.standard_errors, summary["theta_C"]
    reach = optimize.brentq(lambda d: matern([[0]], [[d]], length=length)[0, 0] - 0.05, 0, 99)
    factors = np.exp(np.array([-1.96, 0, 1.96]) * errors["theta_C"] / length)
    ends = table[["lower", "estimate", "upper"]]
    np.testing.assert_allclose(ends.loc["theta_C"], length * factors, rtol=1e-3)
    np.testing.assert_allclose(ends.loc["practical_range"], reach * factors, rtol=1e-2)
    level = summary["beta[intercept]"] + np.array([-1.96, 1.96]) * errors["beta[intercept]"]
    np.testing.assert_allclose(summary.intervals["beta[intercept]"], level, atol=1e-3)
    assert summary.aic == pytest.approx(2 * 4 - 2 * fit.log_likelihood)
    assert f"AIC {summary.aic:.1f}" in str(summary)
