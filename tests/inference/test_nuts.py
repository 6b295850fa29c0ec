import numpy as np
import pytest
from flowjax.distributions import LogNormal
from scipy import stats

import nnngp

from ..support import KEY, NEW, dense_posterior, gaussian_field, matern

COORDS, Y = gaussian_field(20, noise=0.5)


@pytest.mark.slow
def test_the_field_matches_the_closed_form():
    method = nnngp.NUTS(sample_parameters=False, num_draws=1500)
    model = nnngp.zoo.nngp(
        kernel=nnngp.Matern32(1.0, 0.3), likelihood=nnngp.GaussianNoise(0.25), num_neighbors=20
    )
    fit = nnngp.fit(model, COORDS, Y, key=KEY, method=method, coefficients=[0])
    mean, covariance = dense_posterior(COORDS, Y, COORDS, noise=0.5)
    latent, summary = fit.predict(COORDS, target="latent"), fit.summary()
    error = 4.5 / np.sqrt(
        min(summary.diagnostics["ess_bulk"]["w"], summary.diagnostics["ess_tail"]["w"])
    )
    assert (abs(latent.mean - mean) < error * latent.std).all()
    np.testing.assert_allclose(latent.std, np.sqrt(np.diag(covariance)), rtol=error)
    assert (summary["theta_C"], summary.diagnostics["divergences"]) == (0.3, 0)


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("latent", [True, False])
def test_a_sampled_parameter_follows_its_prior_and_reaches_the_predictions(latent):
    scale = nnngp.Parameter(prior=LogNormal(0.5, 0.4))
    coords, y = COORDS[:10], Y[:10]
    model = nnngp.zoo.nngp(
        kernel=nnngp.Matern32(scale, nnngp.fixed(0.3)),
        likelihood=nnngp.GaussianNoise(nnngp.fixed(0.25)),
        num_neighbors=10,
        latent=latent,
    )
    fit = nnngp.fit(model, coords, y, key=KEY, method=nnngp.NUTS(num_draws=1500), coefficients=[0])
    grid, gram = np.linspace(0.2, 5, 300), matern(coords, coords, length=0.3)
    weights = np.array(
        [stats.multivariate_normal.pdf(y, cov=s**2 * gram + np.eye(10) / 4) for s in grid]
    )
    weights *= stats.lognorm.pdf(grid, 0.4, scale=np.exp(0.5))
    assert fit.summary()["sigma_C"] == pytest.approx(np.average(grid, weights=weights), rel=0.04)
    with pytest.warns(nnngp.DataWarning, match="out of the data's reach"):
        far = fit.predict([[50.0, 50.0]], target="latent", num_components=500)
    assert far.std[0] ** 2 == pytest.approx(np.average(grid**2, weights=weights), rel=0.1)

    draws = fit.to_arviz().posterior
    assert draws["sigma_C"].shape == (2, 1500)
    assert ("w" in draws) == latent
    if latent:
        np.testing.assert_allclose(
            draws["w"].mean(("chain", "draw")), fit.predict(coords, target="latent").mean
        )


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.usefixtures("all_cores")
def test_short_chains_warn_and_still_predict():
    model = nnngp.Model(
        conditional=nnngp.StudentT(nnngp.GPResidualMean(nnngp.FIC(3))), num_neighbors=3
    )
    with pytest.warns(nnngp.ConvergenceWarning, match="effective sample size"):
        fit = nnngp.fit(model, COORDS, Y, key=KEY, method=nnngp.NUTS(num_draws=10, num_warmup=20))
    assert {"theta_tau1", "df", "beta", "w"} <= set(fit.summary().diagnostics["r_hat"])
    prediction = fit.predict(NEW)
    below = prediction.sample(128, key=KEY) < prediction.quantile(0.25)
    assert below.mean() == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / below.size))
