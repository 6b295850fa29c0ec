"""Polygons as observations, weighted areas, blocks, and where to sample next."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import nnngp

from ..support import COORDS, KEY, Y, dense_posterior, known_nngp, matern

TICKS = (np.arange(24) + 0.5) / 24
CELLS = np.stack(np.meshgrid(TICKS, TICKS), -1).reshape(-1, 2)
CORNERS = np.indices((4, 4)).reshape(2, -1).T / 4
BOXES = gpd.GeoSeries(shapely.box(*CORNERS.T, *(CORNERS + 0.25).T))
INSIDE = np.array([shapely.contains_xy(box, *CELLS.T) for box in BOXES])
PEOPLE = np.exp(np.random.default_rng(0).normal(size=576))
X = np.random.default_rng(1).normal(size=576)
PRIOR = matern(CELLS, CELLS, length=0.3)
FIELD = np.linalg.cholesky(PRIOR + 1e-9 * np.eye(576)) @ np.random.default_rng(2).normal(size=576)


def raster(values, name="x0"):
    return xr.DataArray(values.reshape(24, 24), {"y": TICKS, "x": TICKS}, name=name)


def test_overlapping_weighted_polygons_and_points_match_dense_kriging(tmp_path):
    """Nine nodes stand for each polygon, which costs about a fiftieth of the field's scale."""
    places = gpd.GeoSeries(
        [*BOXES, shapely.box(0.125, 0.125, 0.625, 0.375), *shapely.points(CELLS[[40, 300, 333]])]
    )
    weights = (
        np.r_[INSIDE, [shapely.contains_xy(places[16], *CELLS.T)], np.eye(576)[[40, 300, 333]]]
        * PEOPLE
    )
    means = weights / weights.sum(1, keepdims=True)
    model = known_nngp(20, latent=False)
    y = means @ (FIELD + 2 * X)
    nnngp.fit(
        model, places, y, raster(X), weights=raster(PEOPLE), key=KEY, coefficients=[0, 2]
    ).save(tmp_path / "fit")
    found = nnngp.load(tmp_path / "fit").predict(CELLS[::9], X[::9], target="signal")
    gain = np.linalg.solve(means @ PRIOR @ means.T + 0.04 * np.eye(20), means @ PRIOR[:, ::9])
    np.testing.assert_allclose(found.mean, gain.T @ means @ FIELD + 2 * X[::9], atol=0.04)
    np.testing.assert_allclose(
        found.std, np.sqrt(1 - (gain * (means @ PRIOR[:, ::9])).sum(0)), atol=0.04
    )


def test_the_same_polygons_may_be_seen_in_several_realizations():
    y = np.outer([1, -2], INSIDE @ FIELD / 36)
    model, options = known_nngp(20, latent=False), {"key": KEY, "coefficients": [0]}
    twice, years = gpd.GeoSeries([*BOXES, *BOXES]), np.repeat(["a", "b"], 16)
    both = nnngp.fit(model, twice, y.ravel(), realization=years, **options)
    apart = [nnngp.fit(model, BOXES, each, **options) for each in y]
    assert both.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in apart))
    found, expected = both.predict(CELLS[::9], realization="b"), apart[1].predict(CELLS[::9])
    np.testing.assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=1e-6)
    np.testing.assert_allclose(both.loo().mean[16:], apart[1].loo().mean, atol=1e-6)
    models = {"kriging": model}
    table = nnngp.cross_validate(
        models, twice, y.ravel(), key=KEY, folds=2, realization=years, groups="realization"
    )
    level = nnngp.fit(model, BOXES, y[0], key=KEY).summary()["beta[intercept]"]
    other = nnngp.fit(model, BOXES, y[1], key=KEY, coefficients=[level])
    assert table.by_row["kriging"]["joint_log_score"][16:].sum() == pytest.approx(
        -other.log_likelihood, abs=0.01
    )


@pytest.mark.optimized
@pytest.mark.slow
def test_a_fine_map_of_rates_adds_up_to_each_districts_cases():
    people, rate = 3000 * PEOPLE, 0.01 * np.exp(0.6 * X + 0.5 * FIELD)
    y = np.random.default_rng(3).poisson(INSIDE @ (people * rate))
    model = nnngp.zoo.nngp(kernel=nnngp.fixed(nnngp.Matern32(0.5, 0.3)), likelihood=nnngp.Poisson())
    data = BOXES, y, raster(X)
    fit = nnngp.fit(model, *data, weights=raster(people), key=KEY)
    totals = fit.predict_areas(
        BOXES,
        raster(X),
        weights=raster(people),
        statistic="sum",
        target="mean",
        key=KEY,
        num_points=36,
    )
    assert totals.mean.sum() == pytest.approx(y.sum(), rel=0.04)
    assert abs(fit.summary()["beta[x0]"] - 0.6) < 3 * fit.summary().standard_errors["beta[x0]"]
    table = nnngp.cross_validate({"a": model}, *data, weights=raster(people), key=KEY, folds=2)
    assert table.scores["a"]["cover"] >= 75  # Five misses in 16 would have a chance of 1 in 1,000.


@pytest.mark.parametrize(
    "model",
    [
        nnngp.zoo.positive(),
        nnngp.zoo.nnngp(),
        nnngp.zoo.local(),
        nnngp.zoo.nngp(likelihood=nnngp.Bernoulli()),
    ],
)
def test_what_a_mean_does_not_pass_through_is_refused(model):
    with pytest.raises(ValueError, match="`coords` holds polygons, but"):
        nnngp.fit(model, BOXES, np.arange(16) % 2, key=KEY)


@pytest.mark.slow
@pytest.mark.optimized
def test_areas_read_every_cell_and_blocks_match_dense_kriging():
    x = np.random.default_rng(4).normal(size=30)
    fit = nnngp.fit(
        known_nngp(30, latent=False), COORDS[:30], Y[:30] + 50 * x, x, key=KEY, coefficients=[0, 50]
    )
    mean, covariance = dense_posterior(COORDS[:30], Y[:30], CELLS)
    found = fit.predict_areas(
        BOXES[:4], raster(X), weights=raster(PEOPLE), statistic="sum", key=KEY, num_points=9
    )
    weights = INSIDE[:4] * PEOPLE
    assert (np.abs(found.mean - weights @ (mean + 50 * X)) < found.std / 4).all()
    blocks = fit.predict_blocks(CORNERS[:4] + 0.125, 0.25, np.zeros(4), key=KEY, num_points=36)
    np.testing.assert_allclose(blocks.mean, INSIDE[:4] @ mean / 36, atol=0.005)
    exact = np.sqrt(np.diag(INSIDE[:4] @ covariance @ INSIDE[:4].T)) / 36
    np.testing.assert_allclose(blocks.std, exact, rtol=4 / np.sqrt(2 * 256))


def test_next_sites_gain_nearly_what_the_exact_greedy_choice_does():
    left = start = dense_posterior(COORDS[:20], Y[:20], CELLS)[1]
    for _ in range(5):
        best = np.argmax((left**2).sum(0) / (np.diag(left) + 0.04))
        left = left - np.outer(left[best], left[best]) / (left[best, best] + 0.04)
    fit = nnngp.fit(known_nngp(10, latent=False), COORDS[:20], Y[:20], key=KEY)
    chosen = fit.next_sites(CELLS, count=5, key=KEY)
    after = dense_posterior(np.r_[COORDS[:20], CELLS[chosen]], np.zeros(25), CELLS)[1]
    assert np.trace(start - after) > 0.9 * np.trace(start - left)
    with pytest.raises(ValueError, match="`count` is 3, but there are 2"):
        fit.next_sites(CELLS[[0, 1, 1]], count=3, key=KEY)
