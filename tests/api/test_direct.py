"""Conditionals of the response itself: classes, counts and bearings."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401  (It adds the accessor `rio`.)
import xarray as xr
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist
from sklearn import metrics as theirs

import nnngp
from nnngp import distributions

from ..support import COORDS, KEY, NEW, Y

SOIL = np.array(["clay", "sandy loam", "sand"])[np.searchsorted(np.quantile(Y, [0.3, 0.7]), Y)]


class Votes(nnngp.AbstractConditional):
    strength: nnngp.Parameter = nnngp.Parameter(0.5)

    def __call__(self, site, values, shared):
        return distributions.Categorical(self.strength.value * values.sum(0))


class Offspring(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        return distributions.Poisson(site.trend + jnp.log(1 + values[0] / 2))


class Veers(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        return distributions.VonMises(values[0], jnp.asarray(4.0))


def direct(conditional):
    kernel = nnngp.fixed(nnngp.Exponential(1.0, 0.1))
    return nnngp.Model(
        kernel=kernel,
        conditional=conditional,
        likelihood=nnngp.Direct(),
        num_neighbors=3,
        ordering="given",
    )


def earlier(count):
    distances = cdist(COORDS, COORDS)
    return [np.argsort(distances[i, :i])[:count] for i in range(80)]


@functools.cache
def soils():
    return nnngp.fit(nnngp.zoo.suggest(SOIL), COORDS, SOIL, key=KEY)


@pytest.mark.parametrize("method", [nnngp.VI(), pytest.param(nnngp.NUTS(), marks=pytest.mark.slow)])
def test_a_users_classes_are_fitted_by_their_own_likelihood(method):
    indicators = 1.0 * (SOIL[:, None] == np.unique(SOIL))
    votes = np.array([indicators[near].sum(0) for near in earlier(3)])
    best = optimize.minimize_scalar(
        lambda s: -(indicators * special.log_softmax(s * votes, 1)).sum()
    )
    fit = nnngp.fit(direct(Votes()), COORDS, SOIL, key=KEY, method=method)
    error = fit.summary().standard_errors["strength"]
    assert fit.summary()["strength"] == pytest.approx(best.x, abs=error / 4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    near = np.argsort(cdist(NEW, COORDS))[:, :3]
    expected = special.softmax(best.x * indicators[near].sum(1), 1)
    np.testing.assert_allclose(fit.predict(NEW).probabilities, expected, atol=error / 4)


def test_counts_take_an_offset_and_are_what_was_seen_at_a_training_site():
    rng = np.random.default_rng(0)
    counts, offset = rng.poisson(3, 80), rng.normal(0, 0.3, 80)
    fit = nnngp.fit(direct(Offspring()), COORDS, counts, offset=offset, key=KEY)
    rates = np.exp(offset) * [1 + counts[near].sum() / 2 for near in earlier(1)]
    assert fit.log_likelihood == pytest.approx(stats.poisson(rates).logpmf(counts).sum())
    found = fit.predict(np.r_[COORDS[:5], NEW], offset=1.0)
    np.testing.assert_allclose(
        found.mean[5:], np.e * (1 + counts[cdist(NEW, COORDS).argmin(1)] / 2)
    )
    draws = found.sample(8, key=KEY)
    assert (draws[:, :5] == counts[:5]).all() and (found.interval()[:, :5] == counts[:5]).all()
    assert not (draws % 1).any()


def test_a_bearings_mean_and_interval_go_round_the_circle():
    fit = nnngp.fit(direct(Veers()), COORDS, Y / 10, key=KEY)
    found, nearest = fit.predict(NEW), Y[cdist(NEW, COORDS).argmin(1)] / 10
    np.testing.assert_allclose(found.mean, nearest % (2 * np.pi))
    np.testing.assert_allclose(
        found.interval()[1] - found.mean, stats.vonmises(4).ppf(0.975), atol=1e-5
    )
    assert nnngp.metrics.cover(found, nearest - 4 * np.pi) == 100
    with pytest.raises(ValueError, match="angles have no plain mean"):
        found.aggregate(np.zeros(25), key=KEY)
    with pytest.raises(ValueError, match=r"Direct\(\)"):
        nnngp.fit(nnngp.Model(conditional=Veers()), COORDS, Y, key=KEY)


def test_labels_of_any_type_and_order_give_the_same_chances():
    codes = pd.Series(SOIL).map({"clay": 30, "sandy loam": 7, "sand": 12})
    expected = soils().predict(NEW).probabilities[:, ::-1]
    for y in (codes, codes.astype("category")):
        found = nnngp.fit(nnngp.zoo.classes(), COORDS, y, key=KEY).predict(NEW)
        assert found.classes.tolist() == [7, 12, 30]
        np.testing.assert_allclose(found.probabilities, expected, atol=1e-6)


def test_scores_of_classes_match_scikit_learn():
    found = soils().loo()
    scores = nnngp.metrics.scores(found, SOIL)
    assert scores["log_score"] == pytest.approx(theirs.log_loss(SOIL, found.probabilities))
    assert scores["accuracy"] == pytest.approx(100 * theirs.accuracy_score(SOIL, found.mode))
    truth = SOIL[:, None] == found.classes
    assert scores["brier"] == pytest.approx(
        3 * theirs.mean_squared_error(truth, found.probabilities)
    )
    assert scores["brier"] < truth.var(0).sum()
    assert len(nnngp.plot.reliability(found, SOIL).containers) == 1
    for wrong in (
        lambda: found.mean,
        lambda: found.quantile(0.5),
        lambda: nnngp.metrics.crps(found, SOIL),
    ):
        with pytest.raises(ValueError, match="Use "):
            wrong()


def test_classes_reach_rasters_areas_and_files(tmp_path):
    soils().save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit")
    ticks = np.linspace(0.05, 0.95, 10)
    raster = xr.DataArray(np.ones((10, 10)), {"y": ticks[::-1], "x": ticks}).rio.write_crs(32633)
    raster[0, 0] = np.nan
    found, maps = fit.predict(raster), fit.predict_raster(raster.chunk(5)).compute()
    np.testing.assert_allclose(maps.probabilities.values.reshape(3, -1).T, found.probabilities)
    assert maps["mode"].attrs["flag_meanings"] == "clay sand sandy_loam" and found.mode[0] is None
    maps.probabilities.to_dataset("class").rio.to_raster(tmp_path / "soil.tif")
    with xr.open_dataarray(tmp_path / "soil.tif", engine="rasterio") as written:
        assert written.attrs["long_name"] == ("clay", "sand", "sandy loam")
    areas = found.aggregate(np.zeros(100), key=KEY, num_draws=64)
    np.testing.assert_allclose(
        areas["clay"].draws[:, 0], (found.sample(64, key=KEY)[:, 1:] == "clay").mean(1)
    )
    assert (fit.predict(COORDS).mode == SOIL).all()
    assert nnngp.plot.classes(found).collections and "p_clay" in found.to_frame()


@pytest.mark.slow
def test_rare_missing_and_doubled_labels_are_ordinary():
    y, coords = SOIL.astype(object), COORDS.copy()
    y[:4], coords[3] = ["peat", None, "clay", "sand"], coords[2]
    with pytest.warns(nnngp.DataWarning, match="missing in 1"):
        fit = nnngp.fit(nnngp.zoo.classes(), coords, y, key=KEY)
    with pytest.warns(nnngp.DataWarning, match="missing in 1"):
        table = nnngp.cross_validate({"a": nnngp.zoo.classes()}, coords, y, key=KEY, folds=2)
    assert np.isfinite(table.scores["a"]["log_score"])
    np.testing.assert_allclose(
        fit.predict(coords[2:3]).probabilities[0], [0.5, 0, 0.5, 0], atol=1e-9
    )


@pytest.mark.slow
def test_a_covariate_may_act_in_a_band():
    x = np.random.default_rng(0).uniform(-1, 1, 105)
    y = np.where(np.abs(x) < 0.5, "in", "out")
    found = nnngp.fit(nnngp.zoo.classes(), COORDS, y[:80], x[:80], key=KEY).predict(NEW, x[80:])
    is_clear = np.abs(np.abs(x[80:]) - 0.5) > 0.15
    assert (found.mode == y[80:])[is_clear].all()


@pytest.mark.slow
def test_far_from_all_labels_the_classes_keep_their_shares():
    """Sharp borders call for large weights, which must not favor the common class out there."""
    y = np.where(COORDS[:, 0] < 0.3, "rare", "common")
    with pytest.warns(nnngp.DataWarning, match="out of the data's reach"):
        found = nnngp.fit(nnngp.zoo.classes(), COORDS, y, key=KEY).predict(NEW[:1] + [0, 9])
    assert np.mean(found.sample(400, key=KEY)[:, 0] == "rare") == pytest.approx(
        np.mean(y == "rare"), abs=3 * np.sqrt(0.25 / 400)
    )


def test_measurements_and_labels_are_not_taken_for_each_other():
    coords = np.random.default_rng(0).random((300, 2))
    with pytest.raises(ValueError, match="300 distinct labels"):
        nnngp.fit(nnngp.zoo.classes(), coords, np.arange(300), key=KEY)
    with pytest.raises(ValueError, match="does not hold classes"):
        nnngp.fit(nnngp.zoo.classes(), COORDS, Y, key=KEY)
    with pytest.raises(ValueError, match=r"zoo.classes\(\)"):
        nnngp.fit(nnngp.zoo.adaptive(), COORDS, SOIL, key=KEY)
