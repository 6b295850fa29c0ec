"""Files as people have them: each is read rightly, or objected to."""

import functools
import io
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import shapely
import xarray as xr
from affine import Affine

import nnngp
from nnngp import zoo
from nnngp.sklearn import SpatialRegressor

from ..support import COORDS, KEY, NEW, Y, fitted

KRIGING = zoo.nngp(latent=False)
UTM = 32632
CORNER = np.array([5e5, 52e5])
TICKS = {"y": CORNER[1] + 875 - 250.0 * np.arange(4), "x": CORNER[0] + 100 + 200.0 * np.arange(5)}
HEIGHTS = np.arange(20.0).reshape(4, 5) / 4 + 10
HEIGHT = xr.DataArray(HEIGHTS, TICKS, name="height").rio.write_crs(UTM)
CELLS = np.stack(np.meshgrid(TICKS["x"], TICKS["y"]), -1).reshape(-1, 2)
X = np.random.default_rng(0).uniform(10, 15, (80, 2))


def points(xy, crs=UTM):
    return gpd.GeoSeries.from_xy(*np.transpose(xy), crs=crs)


GAUGES = points(CORNER + 1000 * COORDS)


def fit(coords=GAUGES, y=Y, covariates=None, model=KRIGING):
    return nnngp.fit(model, coords, y, covariates, key=KEY)


@functools.cache
def surveyed(*names):
    return fit(y=Y + X @ [1, -2], covariates=dict(zip(names, X.T, strict=False)) or None)


def heights_read(sites, raster):
    """The covariate that the fit read at each site, recovered from its prediction."""
    model = surveyed("height")
    at_ten = model.predict(sites, {"height": np.full(len(sites), 10.0)}).mean
    return 10 + (model.predict(sites, raster).mean - at_ten) / model.summary()["beta[height]"]


PACKED = ((HEIGHT - 10) * 4).astype("int16").assign_attrs(scale_factor=0.25, add_offset=10.0)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_geotiff_is_unpacked_once(options, tmp_path):
    PACKED.rio.write_nodata(7).rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif", **options) as file:
        raster = file.load()
    expected = np.where(np.arange(20) == 7, np.nan, HEIGHTS.ravel())
    np.testing.assert_allclose(heights_read(points(CELLS), raster), expected)
    maps = [surveyed("height").predict_raster(each)["mean"].values for each in (raster, HEIGHT)]
    np.testing.assert_allclose(maps[0].ravel(), maps[1].ravel() + 0 * expected)


@pytest.mark.parametrize(
    ("attributes", "missing"),
    [
        ({"valid_range": np.array([1, 17], "int16")}, [0, 18, 19]),
        ({"valid_max": 18}, [19]),
        ({"missing_value": np.array([3, 5], "int16")}, [3, 5]),
    ],
)
def test_invalid_and_missing_values_are_nodata(attributes, missing):
    expected = HEIGHTS.ravel().copy()
    expected[missing] = np.nan
    found = heights_read(points(CELLS), PACKED.assign_attrs(attributes))
    np.testing.assert_allclose(found, expected)


def test_flag_values_are_classes():
    codes = HEIGHT.copy(data=np.resize([10, 40, 80], (4, 5))).rename("land")
    codes.attrs = {"flag_values": [10, 40, 80], "flag_meanings": "forest crops water"}
    at_gauges = codes.sel(x=xr.DataArray(GAUGES.x), y=xr.DataArray(GAUGES.y), method="nearest")
    names = pd.Series(at_gauges.values).map({10: "forest", 40: "crops", 80: "water"})
    assert fit(covariates=codes).summary() == fit(covariates={"land": names}).summary()


def test_a_grid_mapping_among_the_variables_counts():
    degrees = points(CELLS).to_crs(4326)
    dataset = HEIGHT.to_dataset().reset_coords("spatial_ref")
    result = fit(GAUGES.to_crs(3857), covariates=dataset).predict(degrees, dataset)
    expected = fit(GAUGES.to_crs(3857), covariates=HEIGHT).predict(degrees, HEIGHT)
    np.testing.assert_allclose(result.mean, expected.mean, equal_nan=False)


def test_degrees_east_to_360_cover_western_points():
    ticks = {"lat": 40.0 + np.arange(4), "lon": 250.0 + np.arange(5)}
    grid = xr.DataArray(HEIGHTS, ticks, name="height")
    sites = points(COORDS * [4, 3] + [-110, 40], 4326)
    column, row = np.rint(COORDS * [4, 3]).astype(int).T
    by_hand = fit(sites, covariates={"height": HEIGHTS[row, column]})
    assert fit(sites, covariates=grid).summary() == by_hand.summary()


def test_a_fit_on_y_then_x_meets_rasters_polygons_and_exports_by_name():
    table = pd.DataFrame({"y": GAUGES.y, "x": GAUGES.x})
    turned = fit(table)
    expected = fit().predict(points(CELLS)).mean
    bare = xr.DataArray(HEIGHTS, TICKS)
    np.testing.assert_allclose(
        turned.predict_raster(bare)["mean"].values.ravel(), expected, atol=0.05
    )
    plot = gpd.GeoSeries([shapely.Point(CELLS[3]).buffer(1)])
    area = turned.predict_areas(plot, key=KEY, num_points=4)
    assert area.mean[0] == pytest.approx(expected[3], abs=0.05)
    exported = turned.predict(table).to_geodataframe().geometry
    np.testing.assert_array_equal([exported.x, exported.y], [table.x, table.y])


def test_latitude_first_is_refused_by_the_regressor():
    frame = pd.DataFrame(COORDS, columns=["lat", "lon"])
    model = zoo.nngp(latent=False, space=nnngp.LonLat())
    with pytest.raises(ValueError, match="latitude before longitude"):
        SpatialRegressor(model, coordinates=["lat", "lon"]).fit(frame, Y)


def test_stations_are_placed_by_their_coordinates():
    places = {"x": ("station", COORDS[:, 0]), "y": ("station", COORDS[:, 1])}
    stations = xr.Dataset({"rain": ("station", Y), "height": ("station", X[:, 0])}, places)
    found = fit(stations, stations.rain).predict(NEW).mean
    np.testing.assert_array_equal(found, fitted("nngp", latent=False).predict(NEW).mean)


@pytest.mark.parametrize("order", [[1, 2], [2, 1]])
def test_bands_keep_their_names_in_any_order_described_or_not(order):
    stack = xr.concat([HEIGHT, 25 - HEIGHT], pd.Index([1, 2], name="band")).rename(None)
    stack = stack.assign_attrs(long_name=("height", None)).sel(band=order)
    model = surveyed("height", "band_2")
    columns = {"height": HEIGHTS.ravel(), "band_2": 25 - HEIGHTS.ravel()}
    expected = model.predict(points(CELLS), columns).mean
    np.testing.assert_allclose(model.predict_raster(stack)["mean"].values.ravel(), expected)


def test_a_lone_layer_of_another_name_is_objected_to():
    with pytest.raises(ValueError, match="`raster` is named 'slope'.*covariate is 'height'"):
        surveyed("height").predict_raster(HEIGHT.rename("slope"))


def test_dated_points_read_a_cube_at_their_own_date():
    dates = pd.date_range("2024-01-01", periods=3)
    cube = xr.concat([HEIGHT, HEIGHT**2, -HEIGHT], pd.Index(dates, name="time"))
    sites = gpd.GeoDataFrame({"time": dates[np.arange(80) % 3]}, geometry=GAUGES)
    at = {"x": GAUGES.x, "y": GAUGES.y, "time": sites.time}
    values = cube.sel({k: xr.DataArray(v.to_numpy()) for k, v in at.items()}, method="nearest")
    by_hand = fit(sites, covariates={"height": values.values})
    assert fit(sites, covariates=cube).summary() == by_hand.summary()


ROTATION = Affine.translation(*CORNER + [100, 800]) * Affine.rotation(20) * Affine.scale(150, -150)
ROTATED = np.stack(ROTATION * tuple(np.indices((4, 5))[::-1] + 0.5), -1)


@pytest.mark.filterwarnings("ignore:.*rotation")
@pytest.mark.parametrize("kind", ["curvilinear", "rotated"])
def test_a_grid_that_is_not_plain_is_placed_by_its_cells(kind, tmp_path):
    grid = xr.DataArray(HEIGHTS, dims=("y", "x"), name="height")
    if kind == "rotated":
        grid.rio.write_crs(UTM).rio.write_transform(ROTATION).rio.to_raster(tmp_path / "a.tif")
        with rioxarray.open_rasterio(tmp_path / "a.tif") as file:
            grid = file.load()
    else:
        lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*ROTATED.T)
        grid = grid.assign_coords(lon=(("x", "y"), lon), lat=(("x", "y"), lat))
    sites = points(ROTATED.reshape(-1, 2))
    np.testing.assert_allclose(heights_read(sites.translate(30, -20), grid), HEIGHTS.ravel())
    expected = surveyed("height").predict(sites, {"height": HEIGHTS.ravel()}).mean
    found = surveyed("height").predict_raster(grid)["mean"].transpose("y", "x")
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-5)


def test_a_raster_of_one_row_has_the_height_of_its_cells():
    found = heights_read(points(CELLS[:2] + [[0, 90], [0, 300]]), HEIGHT[:1])
    np.testing.assert_allclose(found, [HEIGHTS[0, 0], np.nan])


def test_one_mine_grid_spelled_twice():
    local = 'LOCAL_CS["Mine grid",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
    ours = fit(GAUGES.set_crs(local, allow_override=True), covariates=HEIGHT.rio.write_crs(local))
    assert ours.summary() == fit(covariates=HEIGHT).summary()


def test_a_missing_covariate_is_named_and_so_is_the_rasters_edge():
    with pytest.raises(ValueError, match=r"missing \['height'\].*outside"):
        fit(covariates=HEIGHT[:2])


def test_a_mean_in_web_mercator_weighs_by_the_ground():
    sites = points(40 * COORDS + [0, 40], 4326)
    region = gpd.GeoSeries([shapely.box(5, 45, 35, 75)], crs=4326).to_crs(3857)
    found = fit(sites.to_crs(3857), sites.y + 0.05 * Y).predict_areas(region, key=KEY)
    latitudes = np.linspace(45, 75, 1000)
    exact = np.average(latitudes, weights=np.cos(np.radians(latitudes)))
    # The map's own area gives 62.4, not 57.7.
    assert found.mean[0] == pytest.approx(exact, abs=0.2)


def test_areas_keep_their_index():
    boxes = [shapely.box(*CORNER + [x, 100], *CORNER + [x + 200, 300]) for x in (100, 700)]
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["farm", "plot"])
    areas = surveyed("height").predict_areas(gpd.GeoSeries(boxes, index, UTM), HEIGHT, key=KEY)
    pd.testing.assert_index_equal(areas.to_frame().index, index)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["<0.5", "<0.5", "<0.5", "1.2"], "numbers as text"),
        (["12%", "40%"], "numbers as text"),
        (["2024-01-05", "2024-02-06"], "dates as text"),
        (["7", "12"], "numbers as text"),
        (["clay", "Clay", "clay.", "sand"], "differ only by case or punctuation"),
        (["clay", "ｃｌａｙ", "loam", "sand"], "differ only by"),
        (["clay", "<b>clay</b>", "loam", "sand"], "differ only by"),
        (["clay", "**clay**", "loam", "sand"], "differ only by"),
        (["clay", "clay\tloam", "loam", "sand"], "a tab or a line break"),
    ],
)
def test_text_that_is_no_plain_label_objects(texts, cause):
    with pytest.raises(ValueError, match=f"'lab'.*{cause}"):
        fit(covariates={"lab": np.resize(texts, 80)})


def test_the_cell_that_made_a_column_text_is_named():
    with pytest.raises(ValueError, match="`y` holds text, such as '−2'"):
        nnngp.fit(nnngp.zoo.nngp(), COORDS[:3], ["1.5", "−2", "3"], key=KEY)


def test_spellings_of_one_label_are_one_category_and_a_blank_is_a_gap():
    typed = np.resize(["argile s\u00e8che", "argile  se\u0300che ", "sand", "\ufeffsand"], 80)
    clean = np.resize(["a", "a", "s", "s"], 80)
    ours, expected = (
        fit(covariates={"soil": soil}).predict(GAUGES, {"soil": soil}) for soil in (typed, clean)
    )
    np.testing.assert_array_equal(ours.mean, expected.mean)
    with pytest.raises(ValueError, match="missing 'soil' in row 4"):
        fit(covariates={"soil": np.where(np.arange(80) == 4, " ", clean)})


def test_bearings_object_and_their_components_do_not():
    bearings = (20 * (Y - Y.mean())) % 360
    with pytest.raises(ValueError, match="directions.*VonMises"):
        fit(y=bearings)
    parts = {"sin": np.sin(np.radians(bearings)), "cos": np.cos(np.radians(bearings))}
    found = np.degrees(np.arctan2(*fit(y=parts).predict(GAUGES).mean.T))
    assert abs((found - bearings + 180) % 360 - 180).mean() < 5


def test_shares_and_classes_object():
    parts = np.exp(np.c_[Y, X[:, 0] / 10, np.zeros(80)])
    shares = pd.DataFrame(100 * parts / parts.sum(1)[:, None], columns=["sand", "silt", "clay"])
    with pytest.raises(ValueError, match="shares of a whole of 100.*log ratios"):
        fit(y=shares)
    with pytest.raises(ValueError, match="classes.*zoo.classes"):
        fit(y=np.where(Y > 0, "clay", "sand"))


@pytest.mark.parametrize("kind", ["declared", "inflated"])
def test_a_saved_fit_far_larger_than_its_file_is_refused(kind, tmp_path):
    fitted("adaptive").save(tmp_path / "good")
    member = io.BytesIO()
    size = 10**13 if kind == "declared" else 10**7
    header = {"descr": "<f8", "fortran_order": False, "shape": (size,)}
    np.lib.format.write_array_header_1_0(member, header)
    content = member.getvalue() + bytes(8 * size * (kind == "inflated"))
    with (
        zipfile.ZipFile(tmp_path / "good") as good,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED) as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, good.read(name))
        bad.writestr("extra.npy", content)
        bad.getinfo("extra.npy").file_size = len(member.getvalue()) + 8 * size
    with pytest.raises(ValueError, match="over 100 times its own size"):
        nnngp.load(tmp_path / "bad")
