"""Rows with weights, from several kinds of instrument, and of ordered grades."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import nnngp
from nnngp import zoo

from ..support import COORDS, KEY, NEW, Y, gaussian_field, known_nngp, matern

GRADES = ["none", "slight", "heavy", "destroyed"]


def kriged(y, noise):
    cross = matern(NEW, COORDS[:20], length=0.3)
    gain = cross @ np.linalg.inv(matern(COORDS[:20], COORDS[:20], length=0.3) + np.diag(noise))
    return gain @ y, 1 - (gain * cross).sum(1)


def test_a_weight_divides_normal_noise_and_zero_leaves_a_row_out():
    weights = np.r_[np.tile([0.25, 1, 2, 5], 5), 0]
    model, y = known_nngp(20, latent=False), np.r_[Y[:20], 50]
    fit = nnngp.fit(model, COORDS[:21], y, key=KEY, coefficients=[0], row_weights=weights)
    found, (mean, variance) = fit.predict(NEW), kriged(Y[:20], 0.04 / weights[:20])
    np.testing.assert_allclose([found.mean, found.std**2], [mean, variance + 0.04], atol=1e-6)
    again = fit.condition(COORDS[:21], -y, row_weights=weights)
    np.testing.assert_allclose(again.predict(NEW).mean, -mean, atol=1e-6)


@pytest.mark.parametrize("bad", [-1.0, np.inf, np.nan])
def test_weights_that_count_nothing_are_refused(bad):
    with pytest.raises(ValueError, match="row_weights"):
        nnngp.fit(zoo.nngp(), COORDS, Y, key=KEY, row_weights=np.r_[bad, np.ones(79)])


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [nnngp.Poisson(), nnngp.Bernoulli()])
def test_a_whole_weight_is_as_many_rows(likelihood):
    weights, y = np.arange(80) % 4, 1.0 * (np.median(Y) < Y)
    model = zoo.nngp(kernel=nnngp.Matern32(nnngp.fixed(1.0)), likelihood=likelihood)
    rows = np.repeat(np.arange(80), weights)
    weighted = nnngp.fit(model, COORDS, y, key=KEY, row_weights=weights)
    repeated = nnngp.fit(model, COORDS[rows], y[rows], key=KEY)
    a, b = (fit.predict(NEW, target="signal") for fit in (weighted, repeated))
    assert np.abs((a.mean - b.mean) / b.std).max() < 0.25


@pytest.mark.slow
def test_each_kind_of_instrument_has_its_own_noise(tmp_path):
    kinds = pd.DataFrame({"kind": ["monitor", "sensor"] * 10})
    noise = nnngp.GaussianNoise(nnngp.fixed([0.01, 0.5]), by="kind")
    kernel = nnngp.Matern32(nnngp.fixed(1.0), nnngp.fixed(0.3))
    model = zoo.nngp(kernel=kernel, likelihood=noise, num_neighbors=20, latent=False)
    nnngp.fit(model, COORDS[:20], Y[:20], kinds, key=KEY, coefficients=[0, 0]).save(tmp_path / "f")
    fit, (mean, variance) = nnngp.load(tmp_path / "f"), kriged(Y[:20], [0.01, 0.5] * 10)
    for kind, own in (("monitor", 0.01), ("sensor", 0.5)):
        found = fit.predict(NEW, {"kind": kind})
        np.testing.assert_allclose([found.mean, found.std**2], [mean, variance + own], atol=1e-6)
    np.testing.assert_allclose(found.sample(1024, key=KEY).var(0), variance + 0.5, rtol=0.05)
    with pytest.raises(ValueError, match="kind"):
        fit.predict(NEW, {"kind": ["kite"] * 25})


def test_the_chances_of_grades_are_differences_of_logistics():
    likelihood = nnngp.Ordinal(GRADES, gaps=[0.7, 2.0])
    with jax.enable_x64(True):
        law = likelihood(jax.numpy.asarray(1.3), jax.numpy.asarray(1.0))
        found = np.exp(jax.vmap(lambda k: law.log_prob(k))(jax.numpy.arange(4.0)))
    below = special.expit(np.array([-np.inf, 0, 0.7, 2.7, np.inf]) - 1.3)
    np.testing.assert_allclose(found, np.diff(below), rtol=1e-10)


@pytest.mark.slow
def test_ordered_grades_go_through_every_door(tmp_path):
    coords, field = gaussian_field(400, noise=0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    codes = np.digitize(field + x + rng.logistic(size=400), [-1, 0.5, 2])
    y = pd.Series(pd.Categorical.from_codes(codes, GRADES, ordered=True))
    model = zoo.suggest(y)
    assert isinstance(model.likelihood, nnngp.Ordinal)
    nnngp.fit(model, coords, y, {"x": x}, key=KEY).save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit")
    summary = fit.summary()
    assert summary["beta[x]"] == pytest.approx(1, abs=3 * summary.standard_errors["beta[x]"])
    found = fit.predict(NEW, {"x": x[:25]})
    assert found.classes.tolist() == GRADES
    np.testing.assert_allclose(found.exceedance("slight"), found.probabilities[:, 2:].sum(1))
    assert nnngp.plot.exceedance(found, "slight").figure.axes[1].get_ylabel().endswith("slight")
    shares = (found.sample(1024, key=KEY)[..., None] == GRADES).mean(0)
    np.testing.assert_allclose(shares, found.probabilities, atol=4.5 * 0.5 / 32)
