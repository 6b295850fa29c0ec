"""Fits in water, and along a river."""

import pickle

import geopandas as gpd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import nnngp
from nnngp import zoo

from ..support import COORDS, KEY, NEW, Y, dense_posterior, known_nngp

BAY = shapely.box(0, 0, 1, 1) - shapely.box(0.49, 0, 0.51, 0.8)
WET = COORDS[shapely.contains_xy(BAY, *COORDS.T)]
#: It rises along the way round the wall, from -1 in the southwest to 1 in the southeast.
SALT = np.sign(WET[:, 0] - 0.5) * (0.8 - WET[:, 1]).clip(0) / 0.8 + 0.05 * Y[: len(WET)]


@pytest.mark.slow
def test_nothing_is_learned_across_land_through_every_door(tmp_path):
    def placed(shapes):
        return gpd.GeoSeries(shapes, crs=32633).affine_transform([1e4, 0, 0, 1e4, 5e5, 6e6])

    model = zoo.nngp(latent=False, space=nnngp.Within(placed([BAY]).to_crs(4326)))
    fit = nnngp.fit(model, placed(shapely.points(WET)), SALT, key=KEY)
    fit.save(tmp_path / "fit")
    shores = placed(shapely.points([[0.48, 0.1], [0.52, 0.1], [0.5, 0.1]]))
    found = nnngp.load(tmp_path / "fit").predict(shores)
    np.testing.assert_allclose(found.mean, [-0.875, 0.875, np.nan], atol=0.2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(shores).mean, found.mean)
    assert np.isnan(found.sample(2, key=KEY)).any(0).tolist() == [False, False, True]
    ticks = 1e4 * np.linspace(0.1, 0.9, 5)
    raster = xr.DataArray(np.ones((5, 5)), {"y": 6e6 + ticks, "x": 5e5 + ticks})
    assert fit.predict_raster(raster, quantiles=())["mean"].isnull().sum() == 4
    cove = fit.predict_areas(placed([shapely.box(0.3, 0, 0.49, 0.4)]), key=KEY, num_points=16)
    assert cove.mean[0] == pytest.approx(-0.75, abs=0.15)
    with pytest.raises(ValueError, match="outside the model's `space`"):
        nnngp.fit(model, shores, [0.0, 1.0, 2.0], key=KEY)


@pytest.mark.slow
def test_lakes_that_do_not_connect_are_independent():
    lakes = shapely.box(0, 0, 1, 1) | shapely.box(1.01, 0, 2.01, 1) | shapely.box(0, 1.01, 1, 2)
    model = known_nngp(40, latent=False, space=nnngp.Within(lakes))
    coords = np.vstack([COORDS[:20], COORDS[20:40] + [1.01, 0]])
    fit = nnngp.fit(model, coords, np.r_[Y[:20], Y[20:40] + 5], key=KEY, coefficients=[0])
    found = fit.predict(np.vstack([NEW, [[0.5, 1.02]]]), target="signal")
    mean = dense_posterior(COORDS[:20], Y[:20], NEW)[0]
    np.testing.assert_allclose(found.mean, np.r_[mean, 0], atol=0.06)
    assert found.std[-1] == pytest.approx(1)


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nnngp", "nnmp", "local", "space_time"])
def test_water_in_degrees_and_time_takes_any_conditional(name):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(WET)) % 4, "D")
    coords = pd.DataFrame({"lat": WET[:, 1], "lon": WET[:, 0], "day": days})
    fit = nnngp.fit(getattr(zoo, name)(space=nnngp.Within(BAY)), coords, SALT, key=KEY)
    shores = pd.DataFrame({"lon": [0.48, 0.52], "lat": 0.1, "day": days[0]})
    found = fit.predict(shores)
    assert found.mean[0] < -0.4 and found.mean[1] > 0.4
    assert np.isfinite(found.sample(2, key=KEY)).all()


def test_a_kernel_that_looks_its_distances_up_gets_its_most_correlated_rows():
    position = np.random.default_rng(0).permutation(120)

    class River(nnngp.AbstractPairKernel):
        def __call__(self, a, b):
            first, second = (
                jnp.asarray(position)[jnp.round(r["node"]).astype(int)] for r in (a, b)
            )
            return jnp.exp(-jnp.abs(first - second) / 10.0)

    nodes, values = np.arange(120.0), np.sin(position / 7)
    model = zoo.nngp(kernel=River(), num_neighbors=4)
    found = nnngp.Process(model, {"node": nodes[:80]}, {"node": nodes[80:]}).condition(values[:80])
    covariance = np.exp(-abs(position[:, None] - position) / 10)
    exact = covariance[80:, :80] @ np.linalg.solve(covariance[:80, :80], values[:80])
    np.testing.assert_allclose(found.mean, exact, atol=1e-6)
