"""Error bars that include what was estimated."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import nnngp
from nnngp import fixed, metrics, zoo
from nnngp._inference import sizes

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

RNG = np.random.default_rng(0)


def flat(x):
    """On the log scale, once its Jacobian is added."""
    return -jnp.log(x)


@pytest.mark.optimized
def test_the_fit_with_replicates_matches_dense_restricted_likelihood():
    rng, (sites, w) = np.random.default_rng(0), gaussian_field(50, noise=0)
    rows = np.r_[:50, rng.integers(0, 50, 25)]
    coords, x = sites[rows], rng.normal(size=75)
    y, design = w[rows] + 2 * x + 0.3 * rng.normal(size=75), np.column_stack([np.ones(75), x])

    def profile(p):
        covariance = matern(coords, coords, *np.exp(p[:2])) + np.exp(p[2]) * np.eye(75)
        weighted = np.linalg.solve(covariance, design).T
        beta = np.linalg.solve(weighted @ design, weighted @ y)
        value = stats.multivariate_normal.logpdf(y, design @ beta, covariance)
        return value - np.linalg.slogdet(weighted @ design)[1] / 2, beta, weighted @ design, value

    best = optimize.minimize(lambda p: -profile(p)[0], [0, -1, -2]).x
    free = nnngp.Parameter(prior=flat)
    model = zoo.nngp(
        kernel=nnngp.Matern32(free, free),
        likelihood=nnngp.GaussianNoise(free),
        latent=False,
        num_neighbors=50,
    )
    fit = nnngp.fit(model, coords, y, x, key=KEY)
    summary, (_, beta, information, likelihood) = fit.summary(), profile(best)
    names = "sigma_C", "theta_C", "sigma2_eps", "beta[intercept]", "beta[x0]"
    np.testing.assert_allclose(
        [summary[n] for n in names], np.r_[np.exp(best), beta], rtol=5e-3, atol=1e-3
    )
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose([summary.standard_errors[n] for n in names[3:]], errors, rtol=5e-3)
    assert fit.trace[-1] == pytest.approx(likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:.*far outside its training range")
@pytest.mark.parametrize("latent", [False, True])
def test_intervals_are_those_of_universal_kriging(latent):
    (coords, y), x, new = gaussian_field(20), RNG.normal(size=(20, 4)), np.vstack([NEW, COORDS[:3]])
    new_x = 2 * RNG.normal(size=(28, 4))
    fit = nnngp.fit(known_nngp(20, latent=latent), coords, y, x, key=KEY)

    def covariance(a, p, b, q):  # A flat prior on β is the limit of a wide one.
        return matern(a, b, length=0.3) + 1e6 * (1 + p @ q.T)

    gain = np.linalg.solve(
        covariance(coords, x, coords, x) + 0.04 * np.eye(20), covariance(coords, x, new, new_x)
    ).T
    exact = covariance(new, new_x, new, new_x) - gain @ covariance(coords, x, new, new_x)
    prediction, spread = fit.predict(new, new_x, target="signal"), np.sqrt(np.diag(exact))
    # Adam leaves noise of a tenth of a standard error.
    assert (abs(prediction.mean - gain @ y) < (0.2 if latent else 2e-3) * spread).all()
    np.testing.assert_allclose(prediction.std, spread, rtol=0.03 if latent else 1e-4)
    correlation = np.corrcoef(prediction.sample(4096, key=KEY).T)
    np.testing.assert_allclose(correlation, exact / np.outer(spread, spread), atol=4.5 / 64)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nngp"])
def test_ten_stations_give_honest_intervals(name):
    covers = []
    for seed in range(20):
        coords, y = gaussian_field(110, seed, noise=0.1)
        fit = nnngp.fit(getattr(zoo, name)(), coords[:10], y[:10], key=KEY)
        covers.append(metrics.cover(fit.predict(coords[10:]), y[10:]))
    assert np.mean(covers) == pytest.approx(95, abs=3 * stats.sem(covers))


@pytest.mark.parametrize("latent", [False, True])
def test_vi_honors_a_prior(latent):
    tight = nnngp.Parameter(prior=lambda x: -(((x - 0.9) / 0.005) ** 2) / 2)
    fit = nnngp.fit(zoo.nngp(kernel=nnngp.Matern32(range=tight), latent=latent), COORDS, Y, key=KEY)
    assert fit.summary()["theta_C"] == pytest.approx(0.9, abs=0.015)


def test_a_latent_spread_has_no_monte_carlo_noise():
    coords, y = gaussian_field(20, noise=0.5)
    method = nnngp.VI(num_draws=8)
    fit = nnngp.fit(known_nngp(20, noise=0.5), coords, y, key=KEY, method=method, coefficients=[0])
    (mean, covariance), latent = (
        dense_posterior(coords, y, coords, noise=0.5),
        fit.predict(coords, target="latent"),
    )
    np.testing.assert_allclose(latent.std, np.sqrt(np.diag(covariance)), rtol=0.01)
    np.testing.assert_allclose(latent.mean, mean, atol=0.01)


@pytest.mark.parametrize("latent", [False, True])
def test_a_rare_category_keeps_its_standard_error(latent, monkeypatch):
    coords, y = gaussian_field(1200, length=0.1)
    kind = {"kind": np.where(np.isin(np.arange(1200), [700, 900]), "rare", "common")}
    model, y = known_nngp(10, length=0.1, latent=latent), y + 3 * (kind["kind"] == "rare")
    monkeypatch.setattr(sizes, "SEARCH_SITES", 64)
    monkeypatch.setattr(sizes, "POLISH_SITES", 128)
    summary = nnngp.fit(model, coords, y, kind, key=KEY).summary()
    design = np.c_[np.ones(1200), kind["kind"] == "rare"]
    weighted = np.linalg.solve(matern(coords, coords, length=0.1) + 0.04 * np.eye(1200), design).T
    error = np.sqrt(np.linalg.inv(weighted @ design)[1, 1])
    assert summary.standard_errors["beta[kind=rare]"] == pytest.approx(error, rel=0.1)
    assert summary["beta[kind=rare]"] == pytest.approx(
        np.linalg.solve(weighted @ design, weighted @ y)[1], abs=error / 2
    )


def test_the_papers_model_is_bounded_far_away_and_unchanged_among_the_data():
    fit = fitted("nnngp")
    with pytest.warns(nnngp.DataWarning, match="out of the data's reach"):
        far = fit.predict([[30, 30], [3000, 3000]]).std
    assert far[1] == pytest.approx(far[0]) and far[0] < 2.5 * Y.std()
    mean = fit.model.conditional.mean
    uncapped = nnngp.GPResidualMean(
        nnngp.FIC(mean.low_rank.points.value),
        theta_tau=tuple(fixed(fit.summary()[f"theta_tau{k}"]) for k in (1, 2)),
        theta_lambda=(mean.lambda_level, mean.lambda_slope),
    )
    paper = nnngp.Model(kernel=fit.model.kernel, conditional=nnngp.Gaussian(uncapped))
    assert nnngp.Process(fit.model, COORDS).log_prob(Y) == pytest.approx(
        nnngp.Process(paper, COORDS).log_prob(Y)
    )


def test_trained_inducing_points_keep_their_intervals():
    mean = nnngp.GPResidualMean(nnngp.FIC(8, train=True))
    model = nnngp.Model(conditional=nnngp.StudentT(mean), latent=False)
    ours = nnngp.fit(model, COORDS, Y, key=KEY).predict(NEW)
    assert (ours.std / fitted("nngp", latent=False).predict(NEW).std).mean() == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.slow
def test_many_covariates_do_not_drive_the_tails_to_their_bound():
    """The restricted term must use the t's information. Its variance would reward `df` → 2."""
    rng, (coords, y) = np.random.default_rng(0), gaussian_field(150, length=0.15, noise=0.3)
    fit = nnngp.fit(zoo.adaptive(), coords, y, rng.normal(size=(150, 50)), key=KEY)
    assert fit.summary()["df"] > 4  # The data are normal.
    assert fit.predict(NEW, rng.normal(size=(25, 50))).std.max() < 2 * y.std()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("seed", range(4))
def test_a_sum_of_kernels_fits_as_well_as_its_first_term_alone(seed):
    """That term starts as the short one, and can end as a second nugget."""
    coords = np.c_[np.tile(np.linspace(0, 1, 150), 4), np.repeat([0.1, 0.3, 0.5, 0.7], 150)]
    root = np.linalg.cholesky(matern(coords, coords, length=0.5) + 0.01 * np.eye(600))
    y = root @ np.random.default_rng(seed).normal(size=600)
    alone, both = (
        nnngp.fit(zoo.nngp(kernel=kernel, latent=False), coords, y, key=KEY).trace[-1]
        for kernel in (nnngp.Matern32(), nnngp.Matern32() + nnngp.Exponential())
    )
    assert both > alone - 2  # The priors keep the other term from vanishing.


@pytest.mark.slow
@pytest.mark.optimized
def test_most_of_the_noise_on_a_smooth_field_is_not_taken_for_a_term_of_tiny_range():
    ratios = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        coords = rng.random((150, 2))
        field = np.cos(coords @ rng.normal(0, 4, (2, 50)) + rng.uniform(0, 7, 50)).sum(1) / 5
        y = field + rng.normal(0, 0.5, 150)
        fit = nnngp.fit(nnngp.zoo.adaptive(), coords, y, key=KEY)
        ratios.append(fit.summary()["sigma2_eps"] / 0.25)
    assert 0.5 < np.median(ratios) < 2
