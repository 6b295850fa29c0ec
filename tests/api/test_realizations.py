"""Independent fields that share a model, and the conditional that is learned from them."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import nnngp

from ..support import COORDS, KEY, NEW, Y, dense_posterior, known_nngp, matern

LABELS = np.repeat(["a", "b", "c", "d"], [1, 2, 9, 10])
SITES = np.r_[COORDS[:12], COORDS[2:12]]  # The last two fields share their sites.


def covariance(coords):
    return matern(coords, coords, length=0.3) + 0.04 * np.eye(len(coords))


def fit_fields(**options):
    return nnngp.fit(
        known_nngp(10, **options), SITES, Y[:22], key=KEY, realization=LABELS, coefficients=[0.0]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"latent": False}, {"latent": True}, {"latent": False, "neighbors": "informative"}]
)
def test_each_field_is_kriged_from_its_own_rows(options):
    fit = fit_fields(**options)
    fields = [k == LABELS for k in "abcd"]
    exact = sum(
        stats.multivariate_normal(cov=covariance(SITES[f])).logpdf(Y[:22][f]) for f in fields
    )
    assert fit.log_likelihood == pytest.approx(exact)
    found = fit.predict(
        np.tile(NEW, (2, 1)), realization=np.repeat(["c", "new"], 25), target="signal"
    )
    np.testing.assert_allclose(
        found.mean[:25], dense_posterior(SITES[3:12], Y[3:12], NEW)[0], atol=1e-4
    )
    np.testing.assert_allclose([found.mean[25:], found.std[25:] - 1], 0, atol=1e-6)
    draws = found.sample(1024, key=KEY)
    assert np.abs(np.corrcoef(draws.T)[:25, 25:].diagonal()).max() < 4.5 / np.sqrt(1024)


@pytest.mark.slow
def test_new_fields_are_scored_and_drawn_from_one_law():
    fit = fit_fields(latent=False)
    assert fit.log_prob(NEW[:8], Y[:8]) == pytest.approx(
        stats.multivariate_normal(cov=covariance(NEW[:8])).logpdf(Y[:8])
    )
    draws = fit.simulate(NEW[:8], count=4096, key=KEY)
    np.testing.assert_allclose(np.cov(draws.T), covariance(NEW[:8]), atol=4.5 * np.sqrt(2 / 4096))
    with pytest.raises(ValueError, match="`realization` is missing"):
        fit.predict(NEW)


def test_a_stack_of_rasters_is_its_rows_and_whole_fields_are_held_out():
    ticks = np.linspace(0, 1, 3)
    stack = xr.DataArray(Y[:36].reshape(4, 3, 3), {"member": list("abcd"), "y": ticks, "x": ticks})
    cells = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    model = known_nngp(10, latent=False)
    by_hand = nnngp.fit(
        model, np.tile(cells, (4, 1)), Y[:36], key=KEY, realization=np.repeat(range(4), 9)
    )
    for given, name in ((stack, "member"), (list(stack), list("abcd"))):
        fit = nnngp.fit(model, given, given, key=KEY, realization=name)
        assert fit.log_likelihood == pytest.approx(by_hand.log_likelihood)
    assert fit.predict_raster(stack[0], realization="b")["mean"].shape == (3, 3)
    table = nnngp.cross_validate(
        {"k": model}, stack, stack, key=KEY, folds=2, realization="member", groups="realization"
    )
    assert not np.ptp(table.folds.reshape(4, 9), axis=1).any()
    test = table.folds == 0
    rest = nnngp.fit(
        model, np.tile(cells, (2, 1)), Y[:36][~test], key=KEY, realization=np.repeat([0, 1], 9)
    )
    density = sum(rest.log_prob(cells, field) for field in Y[:36][test].reshape(2, 9))
    assert table.by_fold["k"]["joint_log_score"][0] == pytest.approx(-density / 18)


@pytest.mark.optimized
@pytest.mark.slow
def test_the_learned_conditional_finds_steps_and_each_sites_climate(tmp_path):
    """Each field along a line jumps between two levels, which kriging smooths over."""
    rng = np.random.default_rng(0)
    line = np.arange(60.0)
    mean = 5 * rng.normal(size=60)
    fields = mean + np.cumprod(np.where(rng.random((70, 60)) < 0.08, -1, 1), 1) * rng.choice(
        [-1, 1], (70, 1)
    )
    fields += rng.normal(0, 0.1, fields.shape)
    model = nnngp.zoo.learned(network=nnngp.PoolingNetwork(32, 8), num_neighbors=6)
    labels = np.repeat(np.arange(60), 60)
    nnngp.fit(model, np.tile(line, 60), fields[:60].ravel(), key=KEY, realization=labels).save(
        tmp_path / "fit"
    )
    fit = nnngp.load(tmp_path / "fit")
    # The best Gaussian model knows the mean and the covariance.
    gaussian = stats.multivariate_normal(
        mean, 0.84 ** np.abs(line[:, None] - line) + 0.01 * np.eye(60)
    )
    gains = [fit.log_prob(line, field) - gaussian.logpdf(field) for field in fields[60:]]
    assert np.mean(gains) > 3 * stats.sem(gains)
    draws = fit.condition(line[::20], fields[60, ::20]).predict(line).sample(8, key=KEY)
    np.testing.assert_allclose(draws[:, ::20], np.tile(fields[60, ::20], (8, 1)))
    assert np.mean(np.abs(draws - mean) < 0.5) < 0.38 / 2  # A normal of this spread has 38% there.
    assert np.isfinite(fit.log_likelihood + fit.loo().mean).all()


def test_with_little_to_learn_it_is_kriging():
    learned = nnngp.zoo.learned(num_neighbors=10, kernel=nnngp.Matern32(), space=nnngp.Euclidean())
    found, kriged = (
        nnngp.fit(m, COORDS, Y, key=KEY).predict(NEW)
        for m in (learned, nnngp.zoo.nngp(latent=False))
    )
    np.testing.assert_allclose([found.mean, found.std], [kriged.mean, kriged.std], atol=1e-3)
