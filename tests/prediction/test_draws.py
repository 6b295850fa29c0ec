"""Joint draws, areas, and informative neighbors."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nnngp
from nnngp import metrics, zoo
from nnngp._geometry.levels import levels, with_earlier_sites
from nnngp._geometry.neighbors import build_tree, nearest
from nnngp._inference import sizes
from nnngp._prediction import ranking, sampling

from ..support import (
    COORDS,
    KEY,
    NEW,
    dense_posterior,
    fitted,
    gaussian_field,
    known_nngp,
    matern,
    with_many_sites,
)

BLOCK = 0.4 + np.stack(np.meshgrid(*2 * [np.linspace(0, 0.2, 12)]), -1).reshape(-1, 2)
WEST = BLOCK[:, 0] < 0.5


def assert_covariance(draws, exact):
    """Within 4.5 standard errors of a sample covariance."""
    error = np.sqrt((np.outer(np.diag(exact), np.diag(exact)) + exact**2) / len(draws))
    assert (abs(np.cov(draws.T) - exact) < 4.5 * error).all()


@pytest.mark.optimized
@pytest.mark.slow
@given(st.integers(0, 999), st.floats(0.05, 0.6), st.sampled_from(["signal", "response"]))
def test_with_all_neighbors_draws_have_the_dense_covariance(seed, length, target):
    """Sites outnumber the neighbors only by some that are too far away to matter."""
    coords, y = gaussian_field(6, seed, length)
    new = np.random.default_rng(seed + 1).random((8, 2))
    everywhere, values = np.vstack([coords, 50 + COORDS[:10]]), np.r_[y, np.zeros(10)]
    fit = nnngp.fit(
        known_nngp(16, length, latent=False), everywhere, values, key=KEY, coefficients=[0]
    )
    exact = dense_posterior(coords, y, new, length)[1] + 0.04 * (target == "response") * np.eye(8)
    assert_covariance(fit.predict(new, target=target).sample(4096, key=KEY), exact)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("latent", [False, True])
def test_sequential_draws_are_smooth_and_the_papers_are_not(latent):
    coords, y = gaussian_field(20)
    fit = nnngp.fit(known_nngp(20, latent=latent), coords, y, key=KEY, coefficients=[0])
    prediction, exact = fit.predict(BLOCK, target="signal"), dense_posterior(coords, y, BLOCK)[1]
    step = exact[0, 0] + exact[1, 1] - 2 * exact[0, 1]
    joint, apart = (prediction.sample(1024, key=KEY, sequential=flag) for flag in (True, False))
    assert (joint[:, 0] - joint[:, 1]).var() == pytest.approx(step, rel=0.2)
    assert joint.mean(1).var() == pytest.approx(exact.mean(), rel=0.2)
    assert (apart[:, 0] - apart[:, 1]).var() > 10 * step


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnngp", "nnmp", "adaptive"])
def test_draws_agree_with_the_map_site_by_site(name):
    prediction = fitted(name).predict(np.vstack([NEW, BLOCK[:30], COORDS[:5]]))
    draws, chances = prediction.sample(2048, key=KEY), np.array([0.01, 0.3, 0.8])
    shares = (draws < prediction.quantile(chances)[:, None]).mean(1)
    assert (abs(shares.T - chances) < 4.5 * np.sqrt(chances * (1 - chances) / 2048)).all()


def test_the_ranks_give_each_draw_the_exact_distribution():
    rng, quantiles = np.random.default_rng(0), stats.t(4).ppf(stats.norm.cdf(ranking._SCORES))
    drawn = ranking.onto(
        rng.exponential(size=(20_000, 32)), np.tile(quantiles, (20_000, 1)).T, rng.random(20_000)
    )
    assert stats.kstest(drawn[:, 0], stats.t(4).cdf).pvalue > 0.001
    assert (drawn > stats.t(4).isf(1e-4)).mean() == pytest.approx(1e-4, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnngp", "adaptive"])
def test_listing_a_site_twice_changes_no_distribution(name):
    once, twice = (
        fitted(name).predict(NEW[rows], target="signal") for rows in (np.r_[:25], np.r_[:25, 3, 3])
    )
    draws = once.sample(50, key=KEY)
    np.testing.assert_allclose(twice.sample(50, key=KEY), draws[:, np.r_[:25, 3, 3]], atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 300))
def test_the_graph_of_a_draw_is_nearest_and_its_levels_are_ordered(seed, size):
    rng = np.random.default_rng(seed)
    old, new = rng.random((9, 2)), rng.random((size, 2))
    neighbors = with_earlier_sites(old, new, nearest(build_tree(old), new, 4))
    points, done = np.vstack([old, new]), set(range(9))
    distances = np.linalg.norm(points[:-1] - new[-1], axis=1)
    np.testing.assert_array_equal(neighbors[-1], np.argsort(distances)[:4])
    for level in levels(neighbors, 9):
        assert set(neighbors[level].ravel()) <= done
        done |= set(9 + level)
    assert len(done) == 9 + size


@pytest.mark.optimized
@pytest.mark.slow
def test_areas_are_statistics_of_the_draws():
    new = np.vstack([BLOCK, [[np.nan, 0], [0.5, 0.5]]])
    labels, weights = [*np.where(WEST, "west", "east"), "void", None], np.arange(146.0)
    prediction = with_many_sites().predict(new)
    draws = prediction.sample(256, key=KEY)[:, :144]
    areas = prediction.aggregate(labels, key=KEY, weights=weights)
    assert (list(areas.labels), list(areas.count)) == (["east", "void", "west"], [72, 0, 72])
    west = np.average(draws[:, WEST], 1, weights[:144][WEST])
    np.testing.assert_allclose(areas.draws[:, 2], west)
    row = areas.to_frame(quantiles=[0.5], exceed=[west[0]]).iloc[2]
    np.testing.assert_allclose(
        row,
        [72, west.mean(), west.std(ddof=1), np.median(west), (west > west[0]).mean()],
        atol=0.004,
    )
    assert np.isnan([areas.mean[1], *areas.interval()[:, 1], areas.exceedance(0)[1]]).all()
    above = prediction.aggregate(
        pd.Categorical(labels), key=KEY, statistic="sum", of=lambda z: z > 0
    )
    np.testing.assert_array_equal(above.draws[:, 0], (draws[:, ~WEST] > 0).sum(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": [1, 2]}, "`labels` has length 2"),
        ({"statistic": "median"}, "`statistic`"),
        ({"weights": -1}, "`weights` is negative"),
        ({"weights": np.nan}, "`weights` is missing"),
        ({"of": np.mean}, "`of` returned shape"),
        ({"of": lambda z: z + np.inf}, "`of` is not finite"),
    ],
)
def test_bad_areas_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("adaptive").predict(NEW).aggregate(**{"labels": np.zeros(25)} | options, key=KEY)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.longest
def test_the_memory_of_areas_does_not_follow_the_draws(monkeypatch):
    monkeypatch.setattr(sampling, "_GROUP_VALUES", 2**16)
    prediction = fitted("nngp", latent=False).predict(np.random.default_rng(0).random((2000, 2)))
    peaks = []
    for count in (32, 64, 512):
        tracemalloc.start()
        prediction.aggregate(np.zeros(2000), key=KEY, num_draws=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 2000 * 448 / 2


@pytest.mark.slow
@pytest.mark.parametrize("latent", [False, True])
def test_informative_neighbors_see_across_survey_lines(latent, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "SURFACE_SITES", 0)  # It would carry the nearest across too.
    rng = np.random.default_rng(0)
    coords = np.c_[np.tile(np.linspace(0, 1, 150), 3), np.repeat([0.1, 0.4, 0.7], 150)]
    y = np.linalg.cholesky(matern(coords, coords, length=0.5) + 0.04 * np.eye(450)) @ rng.normal(
        size=450
    )
    new = rng.random((100, 2)) * [1, 0.6] + [0, 0.1]
    exact, gaps = dense_posterior(coords, y, new, 0.5)[0], []
    for neighbors in ("nearest", "informative"):
        model = known_nngp(15, 0.5, latent=latent, neighbors=neighbors)
        nnngp.fit(model, coords, y, key=KEY, coefficients=[0]).save(tmp_path / "fit")
        gaps.append(np.std(nnngp.load(tmp_path / "fit").predict(new).mean - exact))
    assert gaps[1] < gaps[0] / 2
    assert np.isfinite(nnngp.Process(zoo.nngp(neighbors="informative"), COORDS).simulate(KEY)).all()


def test_informative_neighbors_are_twice_as_many_unless_their_number_is_given():
    assert zoo.positive(neighbors="informative").num_neighbors == 30
    assert zoo.positive(neighbors="informative", num_neighbors=15).num_neighbors == 15


def test_scores_of_whole_maps_match_their_definitions():
    rng = np.random.default_rng(0)
    draws, y = rng.normal(size=(7, 5)), np.r_[rng.normal(size=4), np.nan]
    x, pairs = draws[:, :4], [(i, j) for i in range(4) for j in range(i)]
    between = sum(np.linalg.norm(a - b) for a in x for b in x) / 42
    assert metrics.energy_score(draws, y) == pytest.approx(
        np.linalg.norm(x - y[:4], axis=1).mean() - between / 2
    )
    gaps = [abs(y[i] - y[j]) ** 0.5 - np.mean(abs(x[:, i] - x[:, j]) ** 0.5) for i, j in pairs]
    assert metrics.variogram_score(draws, y) == pytest.approx(np.mean(np.square(gaps)))
    near = metrics.variogram_score(draws, y, coords=rng.random((5, 2)))  # Here all are near.
    assert near == pytest.approx(np.mean(np.square(gaps)))
