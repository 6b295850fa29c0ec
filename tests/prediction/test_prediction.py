import numpy as np
import pytest
from scipy import integrate, stats

import nnngp
from nnngp import metrics
from nnngp._prediction import stream

from ..support import COORDS, KEY, NEW, Y, dense_posterior, fitted, gaussian_field, known_nngp

TRUTH = np.random.default_rng(2).normal(size=len(NEW))


@pytest.mark.parametrize("target", ["response", "latent"])
def test_the_response_form_is_kriging(target):
    coords, y = gaussian_field(20)
    fit = nnngp.fit(known_nngp(20, latent=False), coords, y + 3, key=KEY, coefficients=[3])
    new = np.vstack([NEW, coords[:3]])
    mean, covariance = dense_posterior(coords, y, new)
    observed = target == "response"
    exact = stats.norm(mean + 3 * observed, np.sqrt(np.diag(covariance) + 0.04 * observed))
    prediction = fit.predict(new, target=target)
    np.testing.assert_allclose(prediction.mean, exact.mean(), atol=1e-6)
    np.testing.assert_allclose(
        prediction.quantile([0.1, 0.8]), exact.ppf([[0.1], [0.8]]), atol=1e-6
    )
    np.testing.assert_allclose(prediction.cdf(3.2), exact.cdf(3.2), atol=1e-6)
    np.testing.assert_allclose(
        prediction.log_prob(exact.ppf(0.3)), exact.logpdf(exact.ppf(0.3)), atol=1e-5
    )


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnngp", "nnmp", "adaptive"])
def test_joint_draws_agree_with_the_marginals(name):
    prediction = fitted(name).predict(np.vstack([NEW, COORDS[:5]]))
    draws = prediction.sample(3000, key=KEY)
    assert draws.shape == (3000, 30)
    np.testing.assert_allclose((draws < prediction.quantile(0.8)).mean(0), 0.8, atol=0.06)


@pytest.mark.slow
def test_draws_are_correlated_as_the_posterior_is():
    coords, y = gaussian_field(20, noise=0.5)
    method = nnngp.VI(num_draws=4000)
    fit = nnngp.fit(known_nngp(20, noise=0.5), coords, y, key=KEY, method=method, coefficients=[0])
    new = np.vstack([coords[:6] + 1e-3, coords[6:12]])
    draws = fit.predict(new, target="latent").sample(4000, key=KEY)
    np.testing.assert_allclose(
        np.cov(draws.T), dense_posterior(coords, y, new, noise=0.5)[1], atol=0.025
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("nnngp", {}), ("nngp", {"latent": False})])
def test_rows_at_one_site_share_its_field_and_not_its_noise(name, options):
    fit, new = fitted(name, **options), np.vstack([NEW[:1], NEW[:1], COORDS[:1], COORDS[:1]])
    field = fit.predict(new, target="latent").sample(3000, key=KEY)
    np.testing.assert_array_equal(field[:, ::2], field[:, 1::2])
    y = fit.predict(new).sample(3000, key=KEY)
    np.testing.assert_allclose(
        (y[:, ::2] - y[:, 1::2]).var(0), 2 * fit.summary()["sigma2_eps"], rtol=0.1
    )


def test_the_answer_ignores_calls_chunks_and_the_cache(monkeypatch):
    fit, new = fitted("nnngp"), np.random.default_rng(0).random((1300, 2))
    first = fit.predict(new)
    monkeypatch.setattr(stream, "CACHE_BYTES", 0)
    second = fit.predict(new[::-1])
    assert not second._stream.cache
    np.testing.assert_allclose(second.quantile(0.3)[::-1], first.quantile(0.3), atol=1e-12)
    np.testing.assert_array_equal(fit.predict(new).std, first.std)


def test_scores_match_closed_forms():
    prediction = fitted("nngp", latent=False).predict(NEW)
    exact, z = (
        stats.norm(prediction.mean, prediction.std),
        (TRUTH - prediction.mean) / prediction.std,
    )
    crps = prediction.std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    inside, widths = abs(z) < 1.959964, 2 * 1.959964 * prediction.std
    expected = {
        "rsr": 100 * np.sqrt(np.mean((prediction.mean - TRUTH) ** 2)) / TRUTH.std(),
        "crps": crps.mean(),
        "log_score": -exact.logpdf(TRUTH).mean(),
        "cover": 100 * inside.mean(),
        "width": widths.mean(),
    }
    assert metrics.scores(prediction, TRUTH) == pytest.approx(expected, rel=1e-5)
    for tail, event, chance in (
        ("left", TRUTH < 0.3, exact.cdf(0.3)),
        ("right", TRUTH > 0.3, exact.sf(0.3)),
    ):
        arguments = prediction, TRUTH, 0.3, tail
        brier = np.mean((chance - event) ** 2)
        assert metrics.brier_skill(*arguments) == pytest.approx(1 - brier / event.var())
        assert metrics.extreme_cover(*arguments) == pytest.approx(100 * inside[event].mean())
        assert metrics.extreme_width(*arguments) == pytest.approx(widths[event].mean())


@pytest.mark.optimized("answers")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nnmp"])
@pytest.mark.parametrize(("tail", "ends"), [("left", (-12, -0.2)), ("right", (-0.2, 12))])
def test_tail_crps_matches_a_fine_grid(name, tail, ends):
    prediction, z = fitted(name).predict(NEW), np.linspace(*ends, 4001)[:, None]
    integrals = integrate.trapezoid((prediction.cdf(z) - (z >= TRUTH)) ** 2, z, axis=0)
    assert metrics.tail_crps(prediction, TRUTH, -0.2, tail) == pytest.approx(
        integrals.mean(), rel=2e-3
    )


def test_scores_skip_missing_rows_and_refuse_empty_tails():
    fit, y = fitted("adaptive"), np.r_[np.nan, TRUTH[1:]]
    whole, part = metrics.scores(fit.predict(NEW), y), metrics.scores(fit.predict(NEW[1:]), y[1:])
    assert whole == pytest.approx(part)
    with pytest.raises(ValueError, match="No `y` is in the left tail"):
        metrics.extreme_cover(fit.predict(NEW), TRUTH, -50)
    with pytest.raises(ValueError, match="`levels`"):
        fit.predict(NEW).quantile(95)


def test_fitting_does_not_change_the_callers_arrays():
    coords, y = COORDS.copy(), Y.copy()
    nnngp.fit(nnngp.zoo.adaptive(), coords, y, key=KEY).predict(coords)
    np.testing.assert_array_equal(np.c_[coords, y], np.c_[COORDS, Y])
