"""Warps, censoring, known errors, and noise that is not normal."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import nnngp
from nnngp import metrics, zoo
from nnngp._inference import sizes

from ..support import COORDS, KEY, NEW, Y, fitted, gaussian_field, known_nngp, matern

SITES, FIELD = gaussian_field(600, length=0.1, noise=0)
NOISY = FIELD + 0.2 * np.random.default_rng(1).normal(size=600)


def fit_half(model, y, **options):
    return nnngp.fit(model, SITES[:300], y[:300], key=KEY, **options)


def assert_calibrated(prediction, y, **masks):
    assert stats.kstest(metrics.pit(prediction, y, **masks), "uniform").pvalue > 0.001


class Identity(nnngp.AbstractWarp):
    def __call__(self, y):
        return y

    def inverse(self, z):
        return z


class Root(nnngp.AbstractWarp):
    power: nnngp.Parameter = nnngp.Parameter(0.8, lower=0)
    support = (0, math.inf)

    def __call__(self, y):
        return y**self.power.value

    def inverse(self, z):
        return z ** (1 / self.power.value)


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
@given(st.integers(0, 99), st.sampled_from(["warp", "below", "error_sd"]))
def test_neutral_options_give_the_plain_model(seed, option):
    coords, y = gaussian_field(150, seed)
    neutral = {"below": {"below": np.zeros(150, bool)}, "error_sd": {"error_sd": np.zeros(150)}}
    model = zoo.adaptive(warp=Identity() if option == "warp" else None)
    ours = nnngp.fit(model, coords, y, key=KEY, **neutral.get(option, {})).predict(NEW)
    plain = nnngp.fit(zoo.adaptive(), coords, y, key=KEY).predict(NEW)
    np.testing.assert_allclose([ours.mean, ours.std], [plain.mean, plain.std], atol=1e-5)
    np.testing.assert_allclose(ours.quantile(0.9), plain.quantile(0.9), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("latent", [False, True])
def test_a_log_warp_is_a_fit_to_the_logs_in_the_callers_units(latent):
    logs = fitted("nngp", latent=latent).predict(NEW)
    ours = nnngp.fit(zoo.nngp(latent=latent, warp=nnngp.Log()), COORDS, np.exp(Y), key=KEY).predict(
        NEW
    )
    tolerance = 5e-3 if latent else 1e-6  # A latent mixture is only nearly normal.
    np.testing.assert_allclose(ours.mean, np.exp(logs.mean + logs.std**2 / 2), rtol=tolerance)
    np.testing.assert_allclose(ours.quantile(0.9), np.exp(logs.quantile(0.9)), rtol=tolerance)
    np.testing.assert_allclose(
        ours.log_prob(np.exp(logs.mean)), logs.log_prob(logs.mean) - logs.mean, atol=tolerance
    )
    areas = ours.aggregate(np.zeros(25), key=KEY)
    assert areas.mean[0] == pytest.approx(ours.mean.mean(), abs=4 * areas.std[0] / 16)


def test_a_users_warp_is_learned_simulated_and_saved(tmp_path):
    nnngp.testing.check(Root())
    fit_half(zoo.nngp(latent=False, warp=Root()), (NOISY + 4) ** 3).save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit", [Root])
    assert fit.summary()["power"] == pytest.approx(1 / 3, abs=0.1)
    process = nnngp.Process(fit.model, NEW, trend=5.0)
    field = process.simulate(KEY)
    np.testing.assert_allclose(
        process.observe(field, KEY), (field + 5) ** (1 / fit.summary()["power"])
    )


@pytest.mark.optimized("conditioned")
@pytest.mark.slow
@pytest.mark.parametrize("latent", [False, True])
def test_rain_has_a_point_mass_at_zero(latent):
    y = np.maximum(NOISY, 0) ** 2
    prediction = fit_half(zoo.positive(latent=latent), y).predict(SITES[300:])
    draws, dry = prediction.sample(128, key=KEY), prediction.cdf(0)
    assert draws.min() == prediction.quantile(0.001).min() == 0 < prediction.mean.min()
    assert (draws == 0).mean() == pytest.approx(dry.mean(), abs=0.01)
    np.testing.assert_allclose(np.exp(prediction.log_prob(np.zeros(300))), dry)
    assert_calibrated(prediction, y[300:])
    assert metrics.brier_skill(prediction, y[300:], 0, "right") > 0.4


@pytest.mark.slow
def test_proportions_may_be_exactly_0_and_1():
    y = np.clip(0.5 + NOISY / 2, 0, 1)
    prediction = fit_half(zoo.suggest(y), y).predict(SITES[300:])
    assert set(prediction.quantile([1e-6, 1 - 1e-6]).ravel()) >= {0, 1}
    assert prediction.exceedance(1).max() == prediction.cdf(-1e-9).max() == 0
    assert_calibrated(prediction, y[300:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latent", "method", "tolerance"),
    [
        (False, None, 0.15),
        (True, None, 0.15),
        (True, nnngp.NUTS(sample_parameters=False, target_acceptance=0.9), 0.15),
    ],
)
def test_censored_rows_match_a_gibbs_sampler(latent, method, tolerance):
    """Expectation propagation and a normal guide are approximations, good to a tenth of an s.d."""
    coords, y = gaussian_field(14, noise=0.5)
    limits = np.sort(y)[[3, -3]] + [1e-9, -1e-9]
    below, above, new = y < limits[0], y > limits[1], np.vstack([NEW[:6], coords])
    exact, model = ~(below | above), known_nngp(14, noise=0.5, latent=latent)
    covariance, rng = matern(coords, coords, length=0.3) + np.eye(14) / 4, np.random.default_rng(0)
    precision, draws = np.linalg.inv(covariance), np.tile(y, (20_000, 1))
    for row in np.tile(np.flatnonzero(~exact), 20):
        spread = precision[row, row] ** -0.5
        center = draws[:, row] - draws @ precision[row] * spread**2
        edge = special.ndtr((limits[int(above[row])] - center) / spread)
        chance = rng.uniform(*((edge, 1) if above[row] else (0, edge)))
        draws[:, row] = center + spread * special.ndtri(chance)
    cross = matern(coords, new, length=0.3)
    means = draws @ precision @ cross
    spreads = np.sqrt(means.var(0) + 1 - (cross * (precision @ cross)).sum(0))
    fit = nnngp.fit(
        model,
        coords,
        y.clip(*limits),
        key=KEY,
        method=method,
        below=below,
        above=above,
        coefficients=[0],
    )
    prediction = fit.predict(new, target="signal", num_components=1000)
    assert (abs(prediction.mean - means.mean(0)) < tolerance * spreads).all()
    np.testing.assert_allclose(prediction.std, spreads, rtol=tolerance)


@pytest.mark.parametrize("latent", [False, True])
def test_known_errors_with_replicates_match_dense_kriging(latent):
    rng, rows = np.random.default_rng(0), np.r_[:20, 0, 0, 5]
    coords, error = COORDS[rows], rng.choice([0, 0.3, 2.0], 23)
    y = Y[rows] + error * rng.normal(size=23)
    cross = matern(NEW, coords, length=0.3)
    gain = cross @ np.linalg.inv(matern(coords, coords, length=0.3) + np.diag(0.04 + error**2))
    fit = nnngp.fit(
        known_nngp(20, latent=latent), coords, y, key=KEY, error_sd=error, coefficients=[0]
    )
    prediction = fit.predict(NEW, target="signal")
    np.testing.assert_allclose(prediction.mean, gain @ y, atol=0.01 if latent else 1e-6)
    np.testing.assert_allclose(
        prediction.std**2, 1 - (gain * cross).sum(1), rtol=0.25 if latent else 1e-6
    )


@pytest.mark.optimized
@pytest.mark.slow
def test_limits_and_errors_combine_with_a_warp_minibatches_and_cross_validation(monkeypatch):
    y, limit = np.exp(NOISY), np.where(np.arange(600) % 2, 0.5, 0.8)
    rows = {"below": y < limit, "error_sd": 0.05 * np.maximum(y, limit)}
    model, y = zoo.nngp(latent=False, warp=nnngp.Log()), np.maximum(y, limit)
    full = nnngp.fit(model, SITES, y, key=KEY, **rows)
    seen = nnngp.fit(model, SITES, np.exp(NOISY), key=KEY, error_sd=0.05 * np.exp(NOISY))
    assert full.summary()["sigma_C"] == pytest.approx(seen.summary()["sigma_C"], abs=0.3)
    scores = nnngp.cross_validate({"m": model}, SITES, y, key=KEY, folds=3, **rows).scores["m"]
    assert 92 < scores["cover"] < 99 and scores["rsr"] < 60
    monkeypatch.setattr(sizes, "SEARCH_SITES", 300)
    monkeypatch.setattr(sizes, "BATCH_SITES", 300)
    for other in (model, zoo.nngp(warp=nnngp.Log())):
        gap = nnngp.fit(other, SITES, y, key=KEY, **rows).predict(NEW).mean / full.predict(NEW).mean
        assert abs(np.log(gap)).mean() < 0.06


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
def test_nuts_takes_a_warp_with_zeros():
    y, method = (
        np.maximum(Y + 0.5, 0) ** 2,
        nnngp.NUTS(num_draws=100, num_warmup=60, num_chains=1, max_doublings=4),
    )
    ours, mode = (
        nnngp.fit(zoo.positive(num_neighbors=6), COORDS, y, key=KEY, method=m)
        for m in (method, None)
    )
    assert "warp_power" not in ours.summary().diagnostics["r_hat"]
    a, b = ours.predict(NEW), mode.predict(NEW)
    assert np.median(abs(a.quantile(0.5) - b.quantile(0.5)) / b.std) < 0.2
    assert a.sample(3, key=KEY).min() >= 0


def test_censored_test_values_are_scored_by_their_tails():
    prediction, y = fitted("nngp", latent=False).predict(NEW), np.linspace(-1, 1, 25)
    distribution, below, above = stats.norm(prediction.mean, prediction.std), y < -0.6, y > 0.8
    y = y.clip(-0.6, 0.8)
    exact = np.where(
        below,
        distribution.logcdf(y),
        np.where(above, distribution.logsf(y), distribution.logpdf(y)),
    )
    assert metrics.log_score(prediction, y, below=below, above=above) == pytest.approx(
        -exact.mean()
    )
    z = np.linspace(-0.6, 0.8, 20_001)[:, None]
    integrals = np.trapezoid((distribution.cdf(z) - (z >= y)) ** 2, z, axis=0)
    assert metrics.crps(prediction, y, below=below, above=above) == pytest.approx(
        integrals.mean(), rel=1e-3
    )
    drawn = distribution.rvs((1, 25), np.random.default_rng(0))[0]
    values = metrics.pit(prediction, drawn.clip(0), below=drawn < 0)
    assert (values[drawn < 0] < distribution.cdf(0)[drawn < 0]).all()


@pytest.mark.slow
def test_one_wild_value_does_not_bend_the_map():
    y = np.r_[1000, NOISY[1:]]
    robust, clean = (
        fit_half(zoo.nngp(likelihood=nnngp.StudentTNoise()), y),
        fit_half(zoo.nngp(), NOISY),
    )
    errors = [np.std(fit.predict(SITES[300:]).mean - FIELD[300:]) for fit in (robust, clean)]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.longest
@pytest.mark.optimized("answers")
@pytest.mark.slow
def test_maxima_give_their_return_levels():
    coords, w = gaussian_field(100, length=0.4, noise=0)
    truth = stats.genextreme(-0.15, 30 + 4 * w, 8)
    y = truth.rvs((40, 100), np.random.default_rng(0))[:, :50].T.ravel()
    fit = nnngp.fit(
        zoo.nngp(likelihood=nnngp.GEVNoise()), np.repeat(coords[:50], 40, 0), y, key=KEY
    )
    # Three standard errors of 2,000 maxima.
    assert fit.summary()["gev_shape"] == pytest.approx(0.15, abs=0.06)
    assert truth.sf(fit.predict(coords).return_level(50)).mean() == pytest.approx(0.02, abs=0.008)


@pytest.mark.slow
def test_a_beta_conditional_keeps_its_bounds():
    y = (
        np.random.default_rng(0)
        .beta(30 * special.expit(2 * FIELD), 30 * special.expit(-2 * FIELD))
        .clip(1e-9, 1 - 1e-9)
    )
    fit = fit_half(nnngp.Model(conditional=nnngp.Beta(), latent=False), y)
    prediction = fit.predict(SITES[300:])
    simulated = nnngp.Process(fit.model, NEW).simulate(KEY) + 0.5
    for values in (
        prediction.quantile([1e-6, 1 - 1e-6]),
        prediction.sample(20, key=KEY),
        simulated,
    ):
        assert values.min() >= 0 and values.max() <= 1
    assert_calibrated(prediction, y[300:])


def test_a_gev_conditional_finds_its_shape():
    truth = nnngp.Model(
        kernel=nnngp.Matern32(1.0, 0.03), conditional=nnngp.GEV(shape=0.2), latent=False
    )
    y = nnngp.Process(truth, SITES).simulate(KEY)
    fit = nnngp.fit(nnngp.Model(conditional=nnngp.GEV(), latent=False), SITES, y, key=KEY)
    assert fit.summary()["shape"] == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize(
    ("y", "choice"),
    [
        ([0, 1, 1, None], "Bernoulli"),
        ([0, 3, 12, 2], "NegativeBinomial"),
        ([0, 0.3, 1], "Logit"),
        ([0, 0.3, 7], "BoxCox"),
        ([113, 640, 1839], "BoxCox"),
        ([-1, 2, 3], "local=Local("),
    ],
)
def test_suggest_goes_by_the_support_and_shows_it(y, choice):
    assert choice in repr(zoo.suggest(y))
    assert choice in repr(
        zoo.suggest(pd.DataFrame({"a": y, "b": y}, dtype=float), num_neighbors=7)["b"]
    )


class Falling(Identity):
    def __call__(self, y):
        return -jnp.asarray(y)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            zoo.adaptive(warp=nnngp.Log()),
            {"y": np.maximum(Y, 0)},
            r"support of Log.* rows \d.*positive\(\)",
        ),
        (zoo.positive(), {}, r"outside the support of BoxCox.* rows \d"),
        (zoo.adaptive(warp=Falling()), {}, "`warp` is not increasing"),
        (nnngp.Model(conditional=nnngp.Beta(), latent=False), {}, "strictly between 0 and 1"),
        (zoo.adaptive(), {"below": Y}, "`below` is neither true nor false"),
        (zoo.adaptive(), {"below": Y < 0, "above": Y < 1}, "together with `above`"),
        (zoo.adaptive(), {"below": True}, "fewer than two values"),
        (zoo.adaptive(), {"error_sd": -1}, "`error_sd` is negative"),
        (zoo.nngp(likelihood=nnngp.GEVNoise()), {"error_sd": 1}, "only to normal noise"),
        (zoo.nngp(likelihood=nnngp.Bernoulli()), {"y": Y > 0, "above": Y > 0}, "is for counts"),
    ],
)
def test_what_cannot_be_fitted_is_refused_at_once(model, options, message, monkeypatch):
    monkeypatch.delattr("nnngp._inference.fitting.fit_gaussian")
    with pytest.raises(ValueError, match=message):
        nnngp.fit(model, COORDS, **{"y": Y} | options, key=KEY)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: zoo.positive(likelihood=nnngp.Poisson()), "off the integers"),
        (lambda: nnngp.Model(conditional=nnngp.Beta()), "latent=False"),
        (lambda: nnngp.ZeroInflated(nnngp.GaussianNoise()), "not for counts"),
    ],
)
def test_parts_that_cannot_combine_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
