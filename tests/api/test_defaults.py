"""Answers that must be right without an option, each beside a formula or a known truth."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.integrate import dblquad

import nnngp
from nnngp import fixed

from ..support import COORDS, KEY, NEW, Y, gaussian_field, known_nngp

geopandas = pytest.importorskip("geopandas")


def kriged(length=0.3, coords=COORDS, y=Y, **options):
    return nnngp.fit(known_nngp(10, length, latent=False), coords, y, key=KEY, **options)


def variance_of_unit_square(length):
    def weighted(a, b):
        d = np.sqrt(3) * np.hypot(a, b) / length
        return 4 * (1 - a) * (1 - b) * (1 + d) * np.exp(-d)

    reach = min(12 * length, 1.0)
    return dblquad(weighted, 0, reach, 0, reach)[0]


def test_an_area_of_many_ranges_has_the_variance_of_the_integral():
    square = geopandas.GeoSeries([shapely.box(2, 0, 3, 1)])
    found = kriged(0.01, coefficients=[0.0]).predict_areas(square, key=KEY)
    assert found.std[0] == pytest.approx(np.sqrt(variance_of_unit_square(0.01)), rel=0.15)


def test_a_block_is_the_same_by_name_and_beside_others():
    fit = kriged(coords=pd.DataFrame(COORDS, columns=["e", "n"]))
    centers = pd.DataFrame(NEW[:2], columns=["e", "n"])
    sides = pd.DataFrame({"n": [0.2, 0.0], "e": [0.05, 0.3]})
    named = fit.predict_blocks(centers, sides, key=KEY, num_points=9)
    plain = fit.predict_blocks(centers, sides[["e", "n"]].to_numpy(), key=KEY, num_points=9)
    np.testing.assert_array_equal(named.mean, plain.mean)
    line = NEW[1] + np.outer(np.linspace(-0.15, 0.15, 25), [1, 0])
    assert abs(named.mean[1] - fit.predict(line).mean.mean()) < named.std[1] / 3
    with pytest.raises((MemoryError, ValueError), match="num_points"):
        fit.predict_blocks(centers, 0.1, key=KEY, num_points=10**10)


def test_simulated_replicates_differ_by_their_noise():
    draws = kriged().simulate(np.r_[NEW, NEW], count=128, key=KEY)
    assert np.var(draws[:, :25] - draws[:, 25:]) == pytest.approx(2 * 0.2**2, rel=0.1)


def test_the_next_sites_do_not_depend_on_the_units():
    def chosen(unit):
        noise = nnngp.GaussianNoise(fixed((0.2 * unit) ** 2))
        kernel = nnngp.Matern32(fixed(unit), fixed(0.3))
        model = nnngp.zoo.nngp(kernel=kernel, likelihood=noise, latent=False)
        return list(nnngp.fit(model, COORDS, unit * Y, key=KEY).next_sites(NEW, count=3, key=KEY))

    assert chosen(1e-12) == chosen(1.0) == chosen(1e9)


def test_rows_without_a_label_share_one_new_effect():
    groups = nnngp.GroupTrend("crew", scale=fixed(1.0))
    crew = {"crew": np.tile(list("abcdefgh"), 10)}
    fit = nnngp.fit(known_nngp(10, latent=False, trend=groups), COORDS, Y, crew, key=KEY)
    draws = fit.predict(NEW, {"crew": [None] * 25}).sample(256, key=KEY)
    # The new effect has variance one, and the mean of the eight known ones an eighth.
    assert draws.mean(1).std() == pytest.approx(np.sqrt(1 + 1 / 8), rel=0.15)


@pytest.mark.slow
def test_a_curve_holds_at_its_steep_end_and_owns_its_doubt_beyond():
    x = np.linspace(0, 1, 80)
    model = known_nngp(10, latent=False, trend=nnngp.SmoothTrend())
    fit = nnngp.fit(model, COORDS, Y + 6 * x**3, {"x": x}, key=KEY)
    at = np.array([0.0, 1.0, 1.15])
    found = fit.predict(COORDS[[0, 0, 0]] + 1e-3, {"x": at}, target="signal")
    misses = (found.mean - found.mean[0] - 6 * at**3) / found.std
    assert (np.abs(misses) < 2).all() and found.std[2] > 2 * found.std[1]


@pytest.mark.slow
def test_a_dry_day_is_mapped_dry():
    rain = Y.clip(0) ** 2
    fit = nnngp.fit(nnngp.zoo.positive(), COORDS, rain, key=KEY)
    assert fit.condition(COORDS, 0 * rain).predict(NEW).mean.mean() < rain.mean() / 4


def test_quiet_sites_keep_their_own_means_among_lively_ones():
    rng = np.random.default_rng(0)
    means, spreads = rng.normal(size=12), np.repeat([0.02, 3.0], 6)
    fields = means + spreads * rng.normal(size=(20, 12))
    model = nnngp.Model(latent=False, climatology=True)
    members = np.repeat(np.arange(20), 12)
    fit = nnngp.fit(
        model, np.tile(COORDS[:12], (20, 1)), fields.ravel(), realization=members, key=KEY
    )
    found = fit.predict(COORDS[:12], realization="new")
    np.testing.assert_allclose(found.mean[:6], fields.mean(0)[:6], atol=0.02 / 4)
    np.testing.assert_allclose(found.std, spreads, rtol=0.5)
    moved = fit.predict(COORDS[:12], realization="new", offset=10.0)
    np.testing.assert_allclose(moved.mean, found.mean + 10)


@pytest.mark.slow
def test_polygons_of_many_ranges_scatter_as_the_integral_says():
    corners = np.indices((4, 4)).reshape(2, -1).T
    squares = geopandas.GeoSeries(shapely.box(*corners.T, *(corners + 1).T))
    spread = np.sqrt(variance_of_unit_square(0.05) + 0.05**2)
    model = known_nngp(10, 0.05, noise=0.05, latent=False)
    fit = nnngp.fit(model, squares, spread * Y[:16], key=KEY, coefficients=[0.0])
    assert fit.loo().std.mean() == pytest.approx(spread, rel=0.15)


@pytest.mark.longest
@pytest.mark.slow
def test_a_few_dozen_labels_show_no_direction_by_chance():
    def stretch(space):
        fields = (gaussian_field(40, seed, 0.15, 0.0) for seed in range(4))
        model = nnngp.zoo.classes(space=space)
        fits = (nnngp.fit(model, coords, (y > 0).astype(str), key=KEY) for coords, y in fields)
        return max(abs(np.log(fit.model.space.ratios.value[0])) for fit in fits)

    assert stretch(None) < np.log(1.5) < np.log(3) < stretch(nnngp.Anisotropic())


@pytest.mark.slow
def test_a_few_noisy_rows_along_a_road_keep_their_hot_stretch():
    """Fifteen neighbors do well under an endless range, which kriging from all rows does not."""
    along = np.r_[0:500:250, 950:3600:200, 540:900:50]
    coords = np.array([(a, b) for b in (0, 10, 20, 40, 50, 60) for a in along], float)
    is_hot, off_center = abs(coords[:, 0] - 700) < 200, abs(coords[:, 1] - 30)
    y = 2.0 * is_hot + 4 * np.exp(-((off_center / 15) ** 2))
    y += np.random.default_rng(0).normal(0, 0.5, len(y))
    coords, y, is_hot = (each[~is_hot | (off_center < 25)] for each in (coords, y, is_hot))
    found = nnngp.fit(nnngp.zoo.adaptive(), coords, y, key=KEY).predict(coords + 1).mean
    contrasts = [each[is_hot].mean() - each[~is_hot].mean() for each in (found, y)]
    assert contrasts[0] > 0.7 * contrasts[1]


@pytest.mark.slow
def test_intervals_hold_at_new_profiles_whose_layers_repeat_their_values():
    rng = np.random.default_rng(0)
    places, level = gaussian_field(200, length=0.15, noise=0.9)
    steps = rng.normal(size=(200, 5)) * (rng.random((200, 5)) < 0.25)
    y = (level[:, None] + steps.cumsum(1)).round(1).ravel()
    coords = np.column_stack([1e4 * places.repeat(5, 0), np.tile([5.0, 20, 40, 60, 80], 200)])
    model = nnngp.zoo.adaptive(space=nnngp.Anisotropic(rotate=False))
    found = nnngp.fit(model, coords[:500], y[:500], key=KEY).predict(coords[500:])
    assert nnngp.metrics.scores(found, y[500:])["cover"] > 89


@pytest.mark.slow
def test_each_of_several_responses_keeps_its_climate():
    rng = np.random.default_rng(0)
    means = 5 * rng.normal(size=(2, 1, 12))
    fields = dict(zip("ab", (means + rng.normal(size=(2, 20, 12))).reshape(2, -1), strict=True))
    model = nnngp.Model(latent=False, climatology=True)
    members = np.repeat(np.arange(20), 12)
    fit = nnngp.fit(model, np.tile(COORDS[:12], (20, 1)), fields, realization=members, key=KEY)
    found = fit.predict(COORDS[:12], realization="new")
    np.testing.assert_allclose([found[name].mean for name in "ab"], means[:, 0], atol=0.7)
