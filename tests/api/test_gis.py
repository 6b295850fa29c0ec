"""Points, rasters and polygons with a CRS, dates, and the mistakes that come with them."""

import datetime
import functools
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from distributed import Client, LocalCluster

import nnngp
from nnngp import zoo
from nnngp._api import tiles

from ..support import COORDS, KEY, NEW, Y, dense_posterior, fitted, known_nngp

UTM, CORNER, KRIGING = 32632, np.array([5e5, 52e5]), zoo.nngp(latent=False)


def points(unit):
    return gpd.GeoSeries.from_xy(*(CORNER + 1000 * unit).T, crs=UTM)


def raster():
    x, y = CORNER[0] + 25 + 50 * np.arange(20), CORNER[1] + 975 - 50 * np.arange(18)
    height = np.add.outer(np.sin(y / 90), np.cos(x / 70))
    height[:9, :10] = height[12, 15] = np.nan
    return xr.Dataset({"height": (("y", "x"), height)}, {"x": x, "y": y}).rio.write_crs(UTM)


@functools.cache
def mapped():
    x, y = points(COORDS).x, points(COORDS).y
    samples = gpd.GeoDataFrame({"height": np.sin(y / 90) + np.cos(x / 70)}, geometry=points(COORDS))
    return nnngp.fit(KRIGING, samples, Y + samples.height, samples, key=KEY)


@functools.cache
def plain():
    return nnngp.fit(KRIGING, points(COORDS), Y, key=KEY)


def test_a_saved_fit_reprojects_and_answers_in_the_callers_system(tmp_path):
    plain().save(tmp_path / "fit")
    new = points(NEW).set_axis(range(50, 75)).to_crs(3857)
    found = nnngp.load(tmp_path / "fit").predict(new).to_geodataframe()
    np.testing.assert_allclose(
        found["mean"], fitted("nngp", latent=False).predict(NEW).mean, atol=1e-5
    )
    assert found.crs == 3857 and found.geometry.geom_equals(new).all()


def test_a_geographic_crs_means_the_sphere_unless_a_space_is_chosen():
    degrees = points(COORDS).to_crs(4326)
    fit = nnngp.fit(KRIGING, degrees, Y, key=KEY)
    assert fit.summary()["theta_C"] == pytest.approx(plain().summary()["theta_C"] / 1000, rel=0.01)
    chosen = nnngp.fit(zoo.nngp(latent=False, space=nnngp.Euclidean()), degrees, Y, key=KEY)
    assert isinstance(chosen.model.space, nnngp.Euclidean)
    sphere, plain_degrees = (
        zoo.nngp(latent=False, space=nnngp.LonLat()),
        np.c_[degrees.x, degrees.y],
    )
    ours, told = (
        nnngp.cross_validate({"m": m}, c, Y, key=KEY, folds=2)
        for m, c in ((KRIGING, degrees), (sphere, plain_degrees))
    )
    assert ours.scores == told.scores


def test_points_with_an_empty_column_make_a_geotiff_in_the_right_place(tmp_path):
    cells = np.array([(x, y) for x in (0, 1, 2, 5, 6) for y in (0, 1, 2)]) / 10
    prediction = plain().predict(points(cells))
    prediction.to_xarray()["mean"].rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs.to_epsg(), file.shape, np.isnan(file.nodata)) == (UTM, (3, 7), True)
        assert file.transform[:6] == (100, 0, CORNER[0] - 50, 0, -100, CORNER[1] + 250)
        np.testing.assert_array_equal(
            np.ravel(list(file.sample(prediction.coords))), prediction.mean
        )
    bare = fitted("adaptive").predict(cells).to_xarray()["mean"]
    assert bare.dims == ("s2", "s1") and bare.shape == (3, 7) and bare.s2[0] < bare.s2[1]


@pytest.mark.parametrize(
    "form", ["dataset", "south up", "transposed", "file", "masked file", "bands"]
)
def test_a_raster_in_any_form_gives_the_map_of_its_cells(form, tmp_path):
    given = stack = raster()
    cells = stack.height.to_dataframe().reset_index()
    expected = mapped().predict(cells[["x", "y"]], cells).mean.reshape(18, 20)
    if "file" in form:
        stack.height.fillna(-9999).rio.write_nodata(-9999).rename(None).rio.to_raster(
            tmp_path / "a.tif"
        )
        with rioxarray.open_rasterio(tmp_path / "a.tif", masked="masked" in form) as file:
            given = file.load()
    elif form == "bands":
        given = xr.concat([stack.height * 0, stack.height], "band").assign_attrs(
            long_name=("other", "height")
        )
    elif form != "dataset":
        given = stack.sortby("y") if form == "south up" else stack.transpose()
    for found in (mapped().predict(given, given).to_xarray(), mapped().predict_raster(given)):
        np.testing.assert_allclose(found["mean"], expected, atol=1e-12)
        assert found.rio.crs == UTM and found.rio.transform() == stack.rio.transform()
    np.testing.assert_array_equal(
        np.isnan(plain().predict_raster(stack)["std"]), np.isnan(expected)
    )


def test_a_raster_gives_points_their_covariates():
    inside = np.array([[0.61, 0.22], [0.93, 0.87], [0.1, 0.9], [0.5, 1.2]])
    heights = raster().height.sel(
        x=xr.DataArray(points(inside).x), y=xr.DataArray(points(inside).y), method="nearest"
    )
    expected = mapped().predict(points(inside), {"height": heights.values * [1, 1, 1, np.nan]}).mean
    np.testing.assert_allclose(
        mapped().predict(points(inside).to_crs(4326), raster()).mean, expected, atol=1e-6
    )
    assert np.isnan(expected).tolist() == [False, False, True, True]


def test_a_chunked_raster_is_lazy_and_equal_to_the_eager_one(monkeypatch):
    def read(block):
        reads.append(block.shape)
        return block

    reads, chunked = [], raster().chunk({"y": 9, "x": 10})
    chunked["height"] = chunked.height.copy(
        data=chunked.height.data.map_blocks(read, meta=np.zeros((0, 0)))
    )
    lazy = mapped().predict_raster(chunked, exceed=[0.5])
    assert lazy["mean"].chunks == ((9, 9), (10, 10)) and not reads
    monkeypatch.setattr(tiles, "_CELLS_AT_ONCE", 50)
    eager = mapped().predict(raster(), raster()).to_xarray(exceed=[0.5])
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert len(reads) == 4


def count_loads():
    import pickle

    def loads(content):
        tiles.loaded += 1
        return pickle.loads(content)

    tiles.loaded, tiles.pickle = 0, type("Counting", (), {"loads": staticmethod(loads)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.usefixtures("all_cores")
@pytest.mark.longest
def test_two_worker_processes_load_the_fit_once_each():
    lazy = mapped().predict_raster(raster().chunk({"y": 5, "x": 5}))
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        client.run(count_loads)
        found = lazy.compute()
        assert list(client.run(lambda: tiles.loaded).values()) == [1, 1]
    xr.testing.assert_allclose(found, mapped().predict_raster(raster()))


@pytest.mark.optimized
@pytest.mark.slow
def test_polygons_match_dense_block_kriging():
    def box(*bounds):
        return shapely.box(*(np.tile(CORNER, 2) + 1000 * np.array(bounds)))

    shapes = {
        "ring": box(0.2, 0.2, 0.8, 0.8) - box(0.3, 0.3, 0.7, 0.7),
        "overlap": box(0.2, 0.2, 0.5, 0.4),
        "islands": box(0, 0, 0.1, 0.1) | box(0.8, 0.8, 1, 1),
        "tiny": box(0.5, 0.5, 0.5001, 0.5001),
    }
    fit = nnngp.fit(
        known_nngp(20, 300.0, latent=False), points(COORDS[:20]), Y[:20], key=KEY, coefficients=[0]
    )
    polygons = gpd.GeoSeries(shapes, crs=UTM)
    areas = fit.predict_areas(polygons.to_crs(4326), key=KEY, num_draws=1024)
    assert list(areas.labels) == list(shapes)
    fine = np.vstack([(np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50, [0.50005, 0.50005]])
    mean, covariance = dense_posterior(COORDS[:20], Y[:20], fine)
    inside = np.array([points(fine).within(shape) for shape in shapes.values()])
    weights = inside / inside.sum(1, keepdims=True)
    spreads = np.sqrt(np.diag(weights @ covariance @ weights.T))
    assert (abs(areas.mean - weights @ mean) < 4.5 * spreads / 32).all()
    np.testing.assert_allclose(areas.std, spreads, rtol=0.1 + 4.5 / np.sqrt(2048))  # 20 neighbors
    sizes = fit.predict_areas(polygons, key=KEY, statistic="sum", of=np.ones_like, num_draws=2).mean
    np.testing.assert_allclose(sizes, polygons.area, rtol=1e-6)


def test_polygons_take_covariates_from_a_raster_and_skip_its_nodata():
    boxes = [shapely.box(*CORNER + low, *CORNER + low + 200) for low in ([600, 600], [100, 700])]
    areas = mapped().predict_areas(gpd.GeoSeries(boxes, crs=UTM), raster(), key=KEY)
    cells = (
        mapped().predict_raster(raster(), target="signal")["mean"].rio.clip_box(*boxes[0].bounds)
    )
    assert areas.mean[0] == pytest.approx(float(cells.mean()), abs=0.02)
    assert areas.count[1] == 0 and np.isnan(areas.mean[1])


DAYS = np.random.default_rng(0).integers(0, 30, 80)
STAMPS = pd.Series(pd.Timestamp("2024-03-20") + pd.to_timedelta(DAYS, "D"))


@pytest.mark.parametrize(
    "time",
    [
        STAMPS.astype("datetime64[s]"),
        STAMPS.astype("datetime64[ns]"),
        STAMPS.dt.tz_localize("UTC").dt.tz_convert("Europe/Zurich"),
        STAMPS.dt.date,
        pl.Series(STAMPS.to_numpy()).cast(pl.Date),
        STAMPS - STAMPS[0],
    ],
)
def test_dates_in_any_form_are_days(time):
    model, y = zoo.nngp(latent=False, space=nnngp.Anisotropic(rotate=False)), Y + np.sin(DAYS / 5)
    frames = [{"x": COORDS[:, 0], "y": COORDS[:, 1], "t": t} for t in (time, DAYS)]
    ours, days = (nnngp.fit(model, frame, y, key=KEY).predict(frame).mean for frame in frames)
    np.testing.assert_allclose(ours, days, atol=1e-6)


def test_points_with_dates_get_a_time_scale_and_keep_their_zone_apart():
    frame = gpd.GeoDataFrame({"when": STAMPS.dt.tz_localize("UTC")}, geometry=points(COORDS))
    fit = nnngp.fit(KRIGING, frame, Y + np.sin(DAYS / 5), key=KEY)
    assert isinstance(fit.model.space, nnngp.Anisotropic)
    tokyo = fit.predict(frame.assign(when=frame.when.dt.tz_convert("Asia/Tokyo"))).to_geodataframe()
    np.testing.assert_array_equal(tokyo["mean"], fit.predict(frame).mean)
    assert (tokyo.time == frame.when).all()
    day = raster().assign_coords(time=np.datetime64(datetime.date(2024, 4, 1), "ns"))
    with pytest.warns(nnngp.DataWarning, match="they are in UTC"):
        xr.testing.assert_allclose(fit.predict_raster(day), fit.predict(day).to_xarray())
    with pytest.raises(ValueError, match="without a time zone.*fit had dates with"):
        fit.predict(frame.assign(when=STAMPS))


def spoiled(shape):
    return gpd.GeoSeries([*points(COORDS)[:4], shape, *points(COORDS)[5:]], crs=UTM)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (spoiled(None), "missing or empty geometry in row 4"),
        (spoiled(shapely.Point()), "missing or empty geometry in row 4"),
        (spoiled(shapely.LineString([(0, 0), (1, 1)])), "such as a LineString, in row 4"),
        (points(COORDS), "projected CRS"),
        (pd.DataFrame(COORDS, columns=["Lat", "Long"]), "latitude before longitude"),
        (pd.DataFrame(COORDS, columns=["decimalLatitude", "decimalLongitude"]), "latitude before"),
    ],
)
def test_bad_sites_are_named(coords, message):
    with pytest.raises(ValueError, match=message):
        nnngp.fit(zoo.nngp(space=nnngp.LonLat()), coords, Y, key=KEY)


@pytest.mark.parametrize("fill", [-9999, -999.0, -32768, 65535, -3.4e38, 9.97e36])
@pytest.mark.parametrize("name", ["y", "covariates"])
def test_fill_values_are_named(name, fill):
    data = {"y": Y, "covariates": Y[::-1]} | {
        name: np.where(np.arange(80) == 4, fill, Y[::-1] ** 2)
    }
    with pytest.raises(ValueError, match=f"`{name}.* in row 4.*fill value"):
        nnngp.fit(KRIGING, COORDS, **data, key=KEY)


def test_a_true_value_among_its_like_is_no_fill():
    depths = np.r_[-9999, -9000 + 1000 * Y[1:]]
    assert nnngp.fit(KRIGING, COORDS, depths, key=KEY).converged


def test_sites_wholly_out_of_reach_are_named():
    for ask in (
        lambda: plain().predict(NEW + [9, 47]),
        lambda: plain().predict_raster(raster().rio.write_crs(32601)),
    ):
        with pytest.raises(nnngp.DataWarning, match="out of the data's reach"):
            ask()


@pytest.mark.slow
def test_the_core_needs_none_of_the_extra():
    script = """
import sys
sys.modules |= dict.fromkeys("geopandas pyproj shapely xarray rioxarray dask pandas".split())
import jax.random as jr, numpy as np, nnngp
s = np.random.default_rng(0).random((50, 2))
fit = nnngp.fit(nnngp.zoo.nngp(latent=False), s, np.sin(5 * s[:, 0]), key=jr.key(0))
fit.predict(s).to_geodataframe()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[geo]"' in result.stderr.splitlines()[-1]
