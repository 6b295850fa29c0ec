import jax.numpy as jnp
import numpy as np
import pytest
from flowjax.distributions import Normal as FlowNormal
from scipy import stats

import nnngp

from ..support import (
    COORDS,
    KEY,
    NEW,
    Y,
    dense_posterior,
    fitted,
    gaussian_field,
    known_nngp,
    matern,
)

SMALL, SMALL_Y = gaussian_field(20, noise=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guide", "tolerance"),
    [
        (None, 0.03),
        (nnngp.LowRankGuide(20), 0.15),
        (nnngp.MAFGuide(2, 32), 0.3),
        (nnngp.MeanFieldGuide(), None),
        (nnngp.FlowGuide(FlowNormal(jnp.zeros(20))), None),
    ],
)
def test_guides_find_the_closed_form_posterior(guide, tolerance):
    method = nnngp.VI(guide, num_draws=4000)
    fit = nnngp.fit(
        known_nngp(20, noise=0.5), SMALL, SMALL_Y, key=KEY, method=method, coefficients=[0]
    )
    mean, covariance = dense_posterior(SMALL, SMALL_Y, SMALL, noise=0.5)
    latent = fit.predict(SMALL, target="latent")
    np.testing.assert_allclose(latent.mean, mean, atol=0.08)
    if tolerance is None:  # Independent normals find the variances given all other sites.
        np.testing.assert_allclose(latent.std**-2, np.diag(np.linalg.inv(covariance)), rtol=0.3)
    else:
        assert abs(latent.std / np.sqrt(np.diag(covariance)) - 1).mean() < tolerance
    if guide is None:
        evidence = stats.multivariate_normal.logpdf(
            SMALL_Y, cov=matern(SMALL, SMALL, 1, 0.3) + np.eye(20) / 4
        )
        assert fit.trace[-100:].mean() == pytest.approx(evidence, abs=0.01 * 20)


@pytest.mark.parametrize(
    "reference", [np.vstack([NEW[:6], SMALL]), np.vstack([SMALL[:7], NEW[:3]])]
)
def test_a_larger_and_a_smaller_reference_set(reference):
    """With all neighbors, the observed sites are independent given the reference set."""
    model = known_nngp(len(reference), noise=0.5)
    fit = nnngp.fit(model, SMALL, SMALL_Y, key=KEY, reference=reference, coefficients=[0])
    sites = np.vstack([SMALL, NEW[10:]])
    cross = matern(sites, reference, length=0.3)
    prior = cross @ np.linalg.solve(matern(reference, reference, length=0.3), cross.T)
    np.fill_diagonal(prior, 1)
    gain = prior[:, :20] @ np.linalg.inv(prior[:20, :20] + np.eye(20) / 4)
    latent = fit.predict(sites, target="latent")
    np.testing.assert_allclose(latent.mean, gain @ SMALL_Y, atol=0.08)
    np.testing.assert_allclose(latent.std, np.sqrt(np.diag(prior - gain @ prior[:20])), rtol=0.25)


@pytest.mark.parametrize(
    ("family", "mean", "latent"),
    [
        (nnngp.StudentT, nnngp.GPResidualMean(nnngp.FIC(8)), True),
        (nnngp.StudentT, nnngp.GPResidualMean(nnngp.FIC(8)), False),
        (nnngp.SkewNormal, nnngp.GPResidualMean(nnngp.FIC(8)), False),
        (nnngp.SkewNormal, nnngp.NetworkMean(4), True),
        (nnngp.Gaussian, nnngp.GPResidualMean(nnngp.Exact()), False),
    ],
)
@pytest.mark.slow
def test_families_means_and_forms_combine(family, mean, latent):
    fit = nnngp.fit(nnngp.Model(conditional=family(mean), latent=latent), COORDS, Y, key=KEY)
    ours, kriging = fit.predict(NEW), fitted("nngp", latent=False).predict(NEW)
    assert abs(ours.mean - kriging.mean).mean() < 0.25 * Y.std()
    assert (ours.std / kriging.std).mean() == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(ours.cdf(ours.quantile(0.9)), 0.9, atol=1e-6)


@pytest.mark.optimized
@pytest.mark.slow
def test_the_papers_model_learns_a_nonlinear_field():
    mean = nnngp.GPResidualMean(theta_tau=(3.0, 0.1), theta_lambda=(-2.0, -2.0))
    truth = nnngp.Model(kernel=nnngp.Matern32(1.0, 0.2), conditional=nnngp.Gaussian(mean))
    coords = 5 * np.random.default_rng(0).random((1400, 2))
    y = nnngp.Process(truth, coords[:400], coords[400:]).simulate(KEY)
    ours, kriging = (
        nnngp.metrics.crps(
            nnngp.fit(m, coords[:400], y[:400], key=KEY).predict(coords[400:]), y[400:]
        )
        for m in (nnngp.zoo.nnngp(), nnngp.zoo.nngp(latent=False))
    )
    assert ours < 0.98 * kriging


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
def test_the_network_learns_what_kriging_cannot():
    coords = np.random.default_rng(0).random((3000, 2))
    y = np.sign(np.sin(14 * coords[:, 0] + 3 * np.sin(9 * coords[:, 1])))
    y += 0.05 * np.random.default_rng(1).normal(size=3000)
    ours, plain = (
        nnngp.metrics.crps(
            nnngp.fit(m, coords[:2000], y[:2000], key=KEY).predict(coords[2000:]), y[2000:]
        )
        for m in (nnngp.zoo.neural(), nnngp.zoo.adaptive())
    )
    assert ours < 0.95 * plain


def test_fixed_parameters_stay_and_units_are_the_callers():
    kernel = nnngp.Matern32(range=nnngp.fixed(300.0))
    summary = nnngp.fit(nnngp.zoo.nngp(kernel=kernel), 1000 * COORDS, 50 * Y, key=KEY).summary()
    assert summary["theta_C"] == 300.0
    assert summary["sigma_C"] == pytest.approx(50, rel=0.3)


@pytest.mark.optimized
@pytest.mark.slow
def test_the_papers_parameters_map_between_units():
    a, b = (
        fitted("nnngp").summary(),
        nnngp.fit(nnngp.zoo.nnngp(), 1e3 * COORDS, 1e-9 * Y, key=KEY).summary(),
    )
    assert b["theta_tau1"] == pytest.approx(
        a["theta_tau1"] + np.log(1e-18) - a["theta_tau2"] * np.log(1e3), abs=1e-2
    )
    assert b["theta_lambda1"] == pytest.approx(a["theta_lambda1"] + np.log(1e18), abs=1e-2)
    assert b["theta_lambda2"] == pytest.approx(a["theta_lambda2"] / 1e3, rel=1e-2)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (nnngp.zoo.nnngp(), nnngp.VI(steps=5)),
        (nnngp.zoo.nnmp(), nnngp.VI(steps=200, learning_rate=1e-6)),
        (nnngp.zoo.nngp(latent=False, kernel=nnngp.Matern32(30.0, 0.01)), nnngp.VI(steps=1)),
    ],
)
def test_an_unconverged_fit_warns_and_says_so(model, method):
    with pytest.warns(nnngp.ConvergenceWarning, match="raise `steps`"):
        fit = nnngp.fit(model, COORDS, Y, key=KEY, method=method)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())


def test_a_diverging_fit_recovers():
    fit = nnngp.fit(nnngp.zoo.nnngp(), COORDS, Y, key=KEY, method=nnngp.VI(learning_rate=300.0))
    assert abs(fit.predict(NEW).mean - fitted("nnngp").predict(NEW).mean).mean() < 0.05


class Negative(nnngp.AbstractVariance):
    def __call__(self, site, values):
        return -site.kriging_variance


@pytest.mark.parametrize("latent", [True, False])
def test_a_hopeless_fit_says_what_to_change(latent):
    model = nnngp.Model(conditional=nnngp.Gaussian(variance=Negative()), latent=latent)
    with pytest.raises(nnngp.FitError, match="nnngp.testing.check"):
        nnngp.fit(model, COORDS, Y, key=KEY)


def test_the_progress_bar_shows_on_request(capsys):
    nnngp.fit(nnngp.zoo.nnngp(), COORDS, Y, key=KEY, progress=True)
    assert "Variational inference" in capsys.readouterr().err
