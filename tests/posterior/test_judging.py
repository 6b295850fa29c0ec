"""The log likelihood, leave-one-out, standard errors, and the same parameters on other rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import nnngp
from nnngp import fixed, metrics, zoo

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

FEW, FEW_Y = gaussian_field(20)
MARGINAL = matern(FEW, FEW, length=0.3) + 0.04 * np.eye(20)


@pytest.mark.parametrize("latent", [False, True])
def test_the_log_likelihood_is_the_dense_one_with_the_warps_jacobian(latent):
    model = known_nngp(20, latent=latent, warp=nnngp.Log())
    fit = nnngp.fit(model, FEW, np.exp(FEW_Y), key=KEY, coefficients=[0])
    exact = stats.multivariate_normal.logpdf(FEW_Y, cov=MARGINAL) - FEW_Y.sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-5)
    assert "is exact, with 0 parameters" in str(fit.summary())
    assert fitted("nngp", latent=latent).num_parameters == 4


def test_for_counts_it_is_a_bound_and_says_so():
    coords = FEW[:8]
    y = np.array([0, 3, 1, 0, 2, 5, 1, 0])
    model = zoo.nngp(kernel=nnngp.Matern32(fixed(0.7), fixed(0.3)), likelihood=nnngp.Poisson())
    fit = nnngp.fit(model, coords, y, key=KEY, coefficients=[0])
    rng = np.random.default_rng(0)
    fields = rng.multivariate_normal(np.zeros(8), matern(coords, coords, 0.7, 0.3), 400_000)
    exact = special.logsumexp(stats.poisson.logpmf(y, np.exp(fields)).sum(1)) - np.log(400_000)
    assert exact - 0.02 * 8 < fit.log_likelihood < exact + 0.05
    assert "a lower bound" in str(fit.summary())


@pytest.mark.parametrize("latent", [False, True])
def test_leave_one_out_is_dense_universal_kriging_with_replicates(latent):
    rows = np.r_[:20, 0, 5, 5]
    rng = np.random.default_rng(0)
    x = rng.normal(size=23)
    y = FEW_Y[rows] + x + 0.2 * rng.normal(size=23)
    found = nnngp.fit(known_nngp(20, latent=latent), FEW[rows], y, x, key=KEY).loo()
    covariance = matern(FEW[rows], FEW[rows], length=0.3) + 1e6 * (1 + np.outer(x, x))
    precision = np.linalg.inv(covariance + 0.04 * np.eye(23))
    variance = 1 / np.diag(precision)
    np.testing.assert_allclose(found.mean, y - variance * (precision @ y), atol=1e-3)
    np.testing.assert_allclose(found.std**2, variance, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nnngp", "nnmp"])
def test_leave_one_out_does_not_see_its_own_row(name):
    ours, kriging = (fit.loo() for fit in (fitted(name), fitted("nngp", latent=False)))
    assert 0.85 < metrics.crps(ours, Y) / metrics.crps(kriging, Y) < 1.4
    assert stats.kstest(metrics.pit(ours, Y), "uniform").pvalue > 0.001


class Wavy(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        mean = site.weights @ values + jnp.sin(3 * values[0])
        return nnngp.distributions.Normal(mean, jnp.sqrt(site.kriging_variance))


def test_leave_one_out_under_a_nonlinear_mean_is_the_joint_densitys_conditional():
    kernel = nnngp.Matern32(nnngp.fixed(1.0), nnngp.fixed(0.1))
    noise = nnngp.GaussianNoise(nnngp.fixed(1e-8))
    model = nnngp.Model(kernel=kernel, conditional=Wavy(), likelihood=noise, latent=False)
    process = nnngp.Process(model, COORDS)
    y = np.asarray(process.simulate(KEY))
    found = nnngp.fit(model, COORDS, y, key=KEY, coefficients=[0]).loo()
    grid = np.linspace(-7, 7, 1401)
    for row in (0, 17, 52):
        with jax.enable_x64(True):
            fields = np.where(np.arange(80) == row, grid[:, None], y)
            weights = special.softmax(np.asarray(jax.lax.map(process.log_prob, fields)))
        mean = weights @ grid
        spread = np.sqrt(weights @ (grid - mean) ** 2)
        # The quadrature's nodes are about a fifth of a standard deviation apart.
        assert (found.mean[row], found.std[row]) == pytest.approx((mean, spread), abs=spread / 10)


@pytest.mark.slow
@pytest.mark.optimized
def test_standard_errors_are_those_of_the_dense_restricted_likelihood():
    coords, y = gaussian_field(50)
    flat = nnngp.Parameter(prior=lambda x: -jnp.log(x))
    model = zoo.nngp(
        kernel=nnngp.Matern32(flat, flat),
        likelihood=nnngp.GaussianNoise(flat),
        latent=False,
        num_neighbors=50,
    )
    summary = nnngp.fit(model, coords, y, key=KEY).summary()
    names = ["sigma_C", "theta_C", "sigma2_eps"]
    mode = np.log([summary[name] for name in names])

    def restricted(position):
        scale, length, noise = np.exp(position)
        covariance = matern(coords, coords, scale, length) + noise * np.eye(50)
        return stats.multivariate_normal.logpdf(y, cov=covariance + 1e4)

    steps = 0.01 * np.eye(3)
    hessian = [
        [sum(i * j * restricted(mode + i * a + j * b) for i in (1, -1) for j in (1, -1))]
        for a in steps
        for b in steps
    ]
    covariance = np.linalg.inv(-np.reshape(hessian, (3, 3)) / 0.02**2)
    errors = [summary.standard_errors[name] for name in names]
    np.testing.assert_allclose(errors, np.exp(mode) * np.sqrt(np.diag(covariance)), rtol=0.02)


@pytest.mark.parametrize("name", ["nngp", "nnngp", "nnmp", "adaptive"])
def test_every_estimate_has_a_standard_error(name):
    summary = fitted(name).summary()
    assert set(summary.standard_errors) == set(summary.estimates)
    assert all(0 < error < np.inf for error in summary.standard_errors.values())


@pytest.mark.parametrize("latent", [False, True])
def test_conditioning_is_kriging_of_the_other_rows(latent, tmp_path):
    first = nnngp.fit(known_nngp(20, latent=latent), COORDS[30:], Y[30:], key=KEY, coefficients=[0])
    first.condition(FEW, FEW_Y).save(tmp_path / "fit")
    found = nnngp.load(tmp_path / "fit").predict(NEW, target="signal")
    mean, covariance = dense_posterior(FEW, FEW_Y, NEW)
    np.testing.assert_allclose(found.mean, mean, atol=1e-3)
    np.testing.assert_allclose(found.std**2, np.diag(covariance), rtol=0.25 if latent else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nnngp"])
def test_conditioning_moves_only_the_coefficients(name):
    before = fitted(name).summary().estimates
    after = fitted(name).condition(COORDS + 7, Y + 20).summary().estimates
    assert after.pop("beta[intercept]") == pytest.approx(
        20 + before.pop("beta[intercept]"), abs=0.2
    )
    assert after == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
def test_arviz_gets_each_rows_log_likelihood():
    method = nnngp.NUTS(num_draws=10, num_warmup=10)
    data = nnngp.fit(zoo.nngp(), COORDS, Y, key=KEY, method=method).to_arviz()
    assert {"energy", "acceptance_rate", "tree_depth", "step_size"} <= set(data.sample_stats)
    draws = data.posterior
    signal = draws["w"].values + draws["beta"].values
    exact = stats.norm.logpdf(Y, signal, np.sqrt(draws["sigma2_eps"].values)[..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], exact, atol=1e-8)


class Jitter(nnngp.AbstractMethod):
    def run(self, target, key):
        return target.initial + np.random.default_rng(0).normal(0, 0.1, (2, 4, target.size))


class KrigingAgain(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        return nnngp.distributions.Normal(site.weights @ values, site.kriging_variance**0.5)


@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
@pytest.mark.parametrize(
    "conditional", [nnngp.Gaussian(), KrigingAgain()], ids=["closed", "quadrature"]
)
def test_arviz_gets_full_conditionals_in_the_response_form(conditional):
    known = known_nngp(10)
    model = nnngp.Model(
        kernel=known.kernel, likelihood=known.likelihood, conditional=conditional, latent=False
    )
    data = nnngp.fit(model, COORDS[:11], Y[:11], key=KEY, method=Jitter()).to_arviz()
    precision = np.linalg.inv(matern(COORDS[:11], COORDS[:11], length=0.3) + 0.04 * np.eye(11))
    scores = (Y[:11] - data.posterior["beta"].values) @ precision
    exact = stats.norm.logpdf(scores / np.diag(precision), 0, np.diag(precision) ** -0.5)
    np.testing.assert_allclose(data.log_likelihood["y"], exact, atol=1e-5)
    np.testing.assert_array_equal(data.observed_data["y"], Y[:11])


def test_a_bare_name_is_the_first_terms_and_a_wrong_one_lists_the_names():
    summary = fitted("adaptive").summary()
    assert summary["theta_C"] == summary.estimates["theta_C_1"] != summary["theta_C_2"]
    assert summary.standard_errors["theta_C"] == summary.standard_errors["theta_C_1"]
    with pytest.raises(KeyError, match="'range'.*theta_C_2"):
        summary["range"]
