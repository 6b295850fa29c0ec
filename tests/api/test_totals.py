"""Means that add up."""

import numpy as np
import pytest
from scipy import special

import nnngp

from ..support import COORDS, KEY, NEW, Y, gaussian_field, known_nngp


@pytest.mark.slow
def test_a_warp_whose_tail_is_too_heavy_is_brought_to_the_total():
    """Amounts that level off, so that a logarithm's upper tail is far too long."""
    coords, w = gaussian_field(250, length=0.02)
    y = 100 * special.expit(3 * w - 1)
    fit = nnngp.fit(nnngp.zoo.nngp(warp=nnngp.Log(), latent=False), coords, y, key=KEY)
    assert np.exp(np.log(y).mean() + np.log(y).var() / 2) > 2 * y.mean()
    found = fit.predict(NEW + 0.001)
    assert abs(fit.loo().mean.mean() - y.mean()) < 3 * y.std() / np.sqrt(250)
    np.testing.assert_allclose(
        found.quantile((np.arange(2000) + 0.5) / 2000).mean(0), found.mean, rtol=0.02
    )


@pytest.mark.slow
def test_the_mean_given_the_field_is_lognormals():
    fit = nnngp.fit(known_nngp(10, latent=False, warp=nnngp.Log()), COORDS, np.exp(Y), key=KEY)
    mean, signal = (fit.predict(NEW, target=target) for target in ("mean", "signal"))
    np.testing.assert_allclose(mean.interval(), signal.interval() * np.exp(0.04 / 2), rtol=1e-5)
    np.testing.assert_allclose(mean.mean, fit.predict(NEW).mean, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_noise_is_not_passed_off_as_a_field_of_tiny_range():
    """The two fit equally well, but only the noise is left out of the signal and the mean."""
    found = []
    for seed in range(8):
        coords, y = gaussian_field(200, seed, length=0.25, noise=1.2)
        fit = nnngp.fit(nnngp.zoo.adaptive(), coords, y, key=KEY)
        found.append(fit.summary()["sigma2_eps"] / 1.2**2)
    assert min(found) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("has_zeros", [False, True])
def test_effort_multiplies_the_suggested_mean(has_zeros):
    rng = np.random.default_rng(0)
    effort = rng.uniform(1, 9, 80)
    counts = rng.poisson(effort * np.exp(Y / 2)) + (not has_zeros)
    y = rng.gamma(2 * counts, 0.5)
    model = nnngp.zoo.suggest(y, offset=np.log(effort), kernel=nnngp.Matern32())
    assert isinstance(model.likelihood, nnngp.Tweedie if has_zeros else nnngp.Gamma)
    fit = nnngp.fit(model, COORDS, y, offset=np.log(effort), key=KEY)
    one, three = (fit.predict(COORDS, offset=np.log(e), target="mean").mean for e in (1, 3))
    np.testing.assert_allclose(three, 3 * one, rtol=1e-3)
    assert abs(effort @ one - y.sum()) < 3 * np.sqrt(1.5 * y.sum())


def test_an_offset_under_a_learned_warp_is_refused():
    with pytest.raises(ValueError, match="will not multiply the mean"):
        nnngp.fit(nnngp.zoo.positive(), COORDS, np.exp(Y), offset=COORDS[:, 0], key=KEY)


def test_suggest_notices_drill_holes():
    holes = np.c_[np.repeat(100 * COORDS[:20], 20, axis=0), np.tile(np.arange(20.0) / 10, 20)]
    model = nnngp.zoo.suggest(np.exp(np.tile(Y, 5)), coords=holes)
    assert model.neighbors == "informative" and isinstance(model.space, nnngp.Anisotropic)


def test_a_fit_whose_total_is_absurd_is_refused():
    y = np.random.default_rng(0).poisson(np.exp(4 + Y / 2)) * (np.arange(80) % 2)
    with pytest.raises(ValueError, match="times the mean response.*ZeroInflated"):
        nnngp.fit(nnngp.zoo.nngp(likelihood=nnngp.Poisson()), COORDS, y, key=KEY)
