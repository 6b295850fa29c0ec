"""Trends, against dense Gaussian formulas and through every door."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import multivariate_normal

import nnngp
from nnngp import fixed, metrics, zoo
from nnngp._inference.assembly.trend_scales import under_scales
from nnngp._inference.optimize.likelihood import Evaluation
from nnngp._observations.regression import without_regression
from nnngp._parts import flexible_trends
from nnngp.sklearn import SpatialRegressor

from ..support import COORDS, KEY, NEW, Y, gaussian_field, known_nngp, matern

RNG = np.random.default_rng(0)
SITES, FIELD = gaussian_field(500, length=0.2, noise=0)
TABLE = pd.DataFrame(
    {
        "depth": RNG.lognormal(size=500),
        "slope": RNG.normal(size=500),
        "idle": RNG.normal(size=500),
        "vessel": RNG.choice(list("abcde"), 500),
    }
)
CURVE = np.sin(2 * np.log(TABLE.depth)).to_numpy()
SIGNAL = 0.5 * FIELD + CURVE + 0.5 * TABLE.slope.to_numpy() + (TABLE.vessel == "b").to_numpy()
NOISY = SIGNAL + 0.2 * RNG.normal(size=500)
TRAIN = slice(250)
TEST = slice(250, None)
ADDITIVE = nnngp.SmoothTrend() + nnngp.GroupTrend()


def fit_half(model, y=NOISY, table=TABLE, **options):
    return nnngp.fit(model, SITES[TRAIN], y[TRAIN], table[TRAIN], key=KEY, **options)


@functools.cache
def additive():
    return fit_half(zoo.nngp(latent=False, trend=ADDITIVE))


def dense(covariance, y):
    """The mean and the covariance of the later rows given the first, under a flat intercept."""
    size = len(y)
    covariance = covariance + 1e6
    gain = np.linalg.solve(covariance[:size, :size] + 0.04 * np.eye(size), covariance[:size, size:])
    return y @ gain, covariance[size:, size:] - covariance[size:, :size] @ gain


@pytest.mark.slow
@given(st.integers(0, 999), st.booleans())
def test_a_ridge_goes_from_no_trend_to_the_regression(seed, is_wide):
    coords, y = gaussian_field(20, seed)
    x, new_x = np.split(np.random.default_rng(seed).normal(size=(40, 2)), 2)
    new_x = np.clip(new_x, x.min(0), x.max(0))
    ridge = nnngp.RidgeTrend(scale=fixed(1e3 if is_wide else 1e-6))
    ours = nnngp.fit(known_nngp(20, latent=False, trend=ridge), coords, y, x, key=KEY)
    limit = nnngp.fit(known_nngp(20, latent=False), coords, y, x if is_wide else None, key=KEY)
    found = ours.predict(NEW[:20], new_x)
    expected = limit.predict(NEW[:20], new_x if is_wide else None)
    bound = 0.01 * expected.std.min()  # A search stops within a hundredth of a standard error.
    np.testing.assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=bound)


class Tide(nnngp.AbstractTrend):
    def __call__(self, row):
        return jnp.array([jnp.sin(row["hour"]), jnp.cos(row["hour"])])


@pytest.mark.parametrize("latent", [False, True])
def test_a_users_trend_is_a_dense_gaussian_process(latent, tmp_path):
    coords, y = gaussian_field(20)
    hours = np.r_[0, 6, np.random.default_rng(0).uniform(0, 6, 43)]
    model = known_nngp(20, latent=latent, trend=Tide(scale=fixed(0.7)))
    nnngp.fit(model, coords, y, {"hour": hours[:20]}, key=KEY).save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit", [Tide])
    prediction = fit.predict(NEW, {"hour": hours[20:]}, target="signal")
    both = np.vstack([coords, NEW])
    prior = matern(both, both, length=0.3) + 0.49 * np.cos(hours[:, None] - hours)
    mean, covariance = dense(prior, y)
    std = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-3)
    np.testing.assert_allclose(prediction.std, std, rtol=0.03 if latent else 1e-4)
    area = prediction.aggregate(np.zeros(25), key=KEY, num_draws=1024)
    assert area.std[0] == pytest.approx(np.sqrt(covariance.mean()), rel=4.5 / np.sqrt(2048))
    # The intercept is held at its estimate, and the tide's coefficients are integrated out.
    marginal = prior[:20, :20] + 0.04 * np.eye(20)
    residuals = y - fit.summary()["beta[intercept]"]
    exact = stats.multivariate_normal.logpdf(residuals, cov=marginal)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("most_indicators", [1000, 2], ids=["dense", "sparse"])
def test_groups_are_random_effects_and_a_new_label_is_shared(most_indicators, monkeypatch):
    monkeypatch.setattr(flexible_trends, "_DENSE_LABELS", most_indicators)
    rng = np.random.default_rng(0)
    who = np.r_[rng.integers(25, size=250), np.arange(250) % 50]
    y = FIELD + 0.6 * rng.normal(size=50)[who] + 0.2 * rng.normal(size=500)
    table = pd.DataFrame({"who": who.astype(str)})
    model = known_nngp(30, 0.2, latent=False, trend=nnngp.GroupTrend("who", scale=fixed(0.6)))
    fit = fit_half(model, y, table)
    prediction = fit.predict(SITES[TEST], table[TEST], target="signal")
    prior = matern(SITES, SITES, length=0.2) + 0.36 * (who[:, None] == who)
    mean, covariance = dense(prior, y[TRAIN])
    std = np.sqrt(np.diag(covariance))
    # Thirty neighbors stand for all the rows, and a sparse solve hands on a draw of the effects.
    assert np.sqrt(np.mean(((prediction.mean - mean) / std) ** 2)) < 0.4
    assert np.mean(prediction.std / std) == pytest.approx(1, abs=0.1)
    draws = fit.predict(SITES[TEST], {"who": ["new"] * 250}).sample(256, key=KEY)
    assert draws.mean(1).std() == pytest.approx(0.6, rel=4.5 / np.sqrt(512))


def test_a_smooth_finds_its_curve_and_ignores_an_idle_column():
    effect = additive().effect("depth")
    inner = (effect.values > 0.3) & (effect.values < 3)
    gap = (effect.mean - np.sin(2 * np.log(effect.values)))[inner]
    assert gap.std() < 0.15
    shares = additive().importance()
    assert next(iter(shares)) == "depth" and shares["idle"] < 0.005
    assert shares["slope"] == pytest.approx(0.25 / NOISY.var(), rel=0.3)
    vessels = additive().effect("vessel")
    assert list(vessels.values) == list("abcde")
    assert vessels.mean[1] - np.delete(vessels.mean, 1).mean() == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="`column` is 'dept'"):
        additive().effect("dept")


@pytest.mark.slow
def test_a_gap_keeps_its_row_and_widens_it():
    table = TABLE.assign(depth=TABLE.depth.mask(np.arange(500) % 5 == 0), constant=1.0)
    table["copy"] = 2 * table.slope
    fit = fit_half(zoo.nngp(latent=False, trend=ADDITIVE), table=table)
    prediction = fit.predict(SITES[TEST], table[TEST])
    gaps = table.depth[TEST].isna().to_numpy()
    assert fit.summary().heading.startswith("250 observations")
    assert prediction.std[gaps].mean() ** 2 > prediction.std[~gaps].mean() ** 2 + CURVE.var() / 2
    assert stats.kstest(metrics.pit(prediction, NOISY[TEST]), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(105, 3))
    spectra = sources @ rng.normal(size=(3, 400)) + 0.1 * rng.normal(size=(105, 400))
    with pytest.raises(ValueError, match="too few observations.*RidgeTrend"):
        nnngp.fit(zoo.nngp(), COORDS, Y, spectra[:80], key=KEY)
    model = zoo.nngp(latent=False, trend=nnngp.RidgeTrend())
    fit = nnngp.fit(model, COORDS, Y + 3 * sources[:80, 0], spectra[:80], key=KEY)
    oracle = nnngp.fit(zoo.nngp(latent=False), COORDS, Y, key=KEY).predict(NEW)
    gap = fit.predict(NEW, spectra[80:]).mean - oracle.mean - 3 * sources[80:, 0]
    assert np.sqrt(np.mean(gap**2)) < oracle.std.mean()


@pytest.mark.slow
def test_a_gaussian_process_finds_an_interaction():
    y = 0.3 * FIELD + (TABLE.slope * TABLE.idle).to_numpy() + NOISY - SIGNAL
    table = TABLE[["slope", "idle"]]
    joint, separate = (
        metrics.crps(
            fit_half(zoo.nngp(latent=False, trend=trend), y, table).predict(
                SITES[TEST], table[TEST]
            ),
            y[TEST],
        )
        for trend in (nnngp.GPTrend(num_inducing=60), nnngp.LinearTrend())
    )
    assert joint < 0.6 * separate


@pytest.mark.parametrize("flexible", [False, True])
def test_a_covariate_far_outside_its_range_is_named(flexible):
    fit = additive() if flexible else fit_half(zoo.nngp(latent=False))
    with pytest.warns(nnngp.DataWarning, match="'slope' is 40 in row.*training range"):
        fit.predict(SITES[:3], TABLE[:3].assign(slope=40.0))


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
@pytest.mark.parametrize("door", ["zeros", "counts", "presence", "NUTS", "nnngp"])
@pytest.mark.longest
def test_a_trend_serves_every_kind_of_model(door, tmp_path):
    rng = np.random.default_rng(1)
    entry, parts, y, options = {
        "zeros": (zoo.positive, {}, np.maximum(NOISY + 0.5, 0) ** 2, {}),
        "counts": (zoo.nngp, {"likelihood": nnngp.Poisson()}, rng.poisson(np.exp(SIGNAL + 1)), {}),
        "presence": (
            zoo.nngp,
            {"likelihood": nnngp.Bernoulli()},
            rng.binomial(1, special.expit(2 * SIGNAL)),
            {},
        ),
        "NUTS": (zoo.nngp, {"latent": False}, NOISY, {"method": nnngp.NUTS(num_draws=100)}),
        "nnngp": (zoo.nnngp, {}, NOISY, {}),
    }[door]
    fit_half(entry(trend=ADDITIVE, **parts), y, **options).save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit")
    prediction = fit.predict(SITES[TEST], TABLE[TEST])
    assert stats.kstest(metrics.pit(prediction, y[TEST]), "uniform").pvalue > 0.001
    assert stats.kstest(metrics.pit(fit.loo(), y[TRAIN]), "uniform").pvalue > 0.001
    signal = fit.predict(SITES[TEST], TABLE[TEST], target="signal").quantile(0.5)
    linear = np.c_[np.ones(250), TABLE.depth[TEST], SIGNAL[TEST] - CURVE[TEST]]
    best_linear = linear @ np.linalg.lstsq(linear, SIGNAL[TEST])[0]
    assert stats.spearmanr(signal, SIGNAL[TEST])[0] > stats.spearmanr(best_linear, SIGNAL[TEST])[0]
    assert np.isfinite(prediction.sample(2, key=KEY)).all()


def test_cross_validation_and_scikit_learn_take_the_table_as_it_comes():
    model = zoo.nngp(latent=False, trend=ADDITIVE)
    frame = TABLE.assign(x=SITES[:, 0], y=SITES[:, 1])
    regressor = SpatialRegressor(model, coordinates=["x", "y"]).fit(frame[TRAIN], NOISY[TRAIN])
    expected = additive().predict(SITES[TEST], TABLE[TEST])
    np.testing.assert_allclose(regressor.predict(frame[TEST]), expected.mean, atol=1e-6)
    models = {"smooth": model, "linear": zoo.nngp(latent=False)}
    scores = nnngp.cross_validate(models, SITES, NOISY, TABLE, key=KEY, folds=2).scores
    assert scores["smooth"]["crps"] < 0.6 * scores["linear"]["crps"]


@pytest.mark.slow
def test_several_responses_each_have_a_trend():
    y = pd.DataFrame({"a": NOISY, "b": NOISY + TABLE.idle**2 + 0.1 * RNG.normal(size=500)})
    y.loc[:50, "b"] = np.nan
    prediction = fit_half(zoo.nngp(latent=False, trend=ADDITIVE), y).predict(
        SITES[TEST], TABLE[TEST]
    )
    assert metrics.rsr(prediction["b"], y.b[TEST]) < 45


def test_simulation_draws_the_coefficients_from_their_prior():
    model = known_nngp(5, latent=False, trend=Tide(scale=fixed(3.0)))
    process = nnngp.Process(model, NEW[:2], covariates={"hour": [0.0, 1.0]})
    draws = [process.observe(np.zeros(2), np.array([0, k], np.uint32)) for k in range(400)]
    exact = 9 * np.array([[1, np.cos(1)], [np.cos(1), 1]])
    np.testing.assert_allclose(np.cov(np.transpose(draws)), exact, atol=4.5 * 9 / np.sqrt(200))


def test_suggest_shows_the_trend_that_it_chose():
    model = zoo.suggest(NOISY, coords=SITES, covariates=TABLE)
    names = [type(term).__name__ for term in model.trend.terms]
    assert names == ["RidgeTrend", "SmoothTrend", "GroupTrend", "GPTrend"]
    assert all(name in repr(model) for name in names)
    assert isinstance(zoo.suggest(NOISY).trend, nnngp.LinearTrend)


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        (nnngp.SmoothTrend("dept"), "'dept'"),
        (Tide(), "'hour'"),
        (nnngp.SmoothTrend("vessel"), "SmoothTrend.*vessel"),
    ],
)
def test_a_column_that_does_not_suit_is_named(trend, message):
    with pytest.raises(ValueError, match=message):
        fit_half(zoo.nngp(trend=trend))


def test_a_draw_of_the_scales_has_the_dense_evidence():
    rng = np.random.default_rng(0)
    features, y, b, logs = rng.normal(size=(9, 4)), *np.split(rng.normal(size=17), [9, 13])
    information = features.T @ features + np.eye(4)
    here = Evaluation(0.0, features.T @ y - information @ b, 0.0, information, np.zeros((0, 0)))
    there = under_scales(here, without_regression(0).with_features(4), b, logs)
    found = [at.value + at.gradient @ at.regression_step() / 2 for at in (here, there)]
    exact = [
        multivariate_normal.logpdf(y, cov=np.eye(9) + features * np.exp(2 * each) @ features.T)
        for each in (0.0, logs)
    ]
    assert found[1] - found[0] == pytest.approx(exact[1] - exact[0])
