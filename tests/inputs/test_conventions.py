"""What CF, GDAL, xarray and Arrow say that an input means, and that an output must hold."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr

from nnngp._inputs import lookup
from nnngp._inputs.design import Design
from nnngp._inputs.labels import Classes, as_meanings
from nnngp._inputs.locations import read_locations
from nnngp._inputs.rasters import as_raster
from nnngp._inputs.responses import check_not_angles, read_classes
from nnngp._inputs.stacks import unstack
from nnngp._inputs.suspects import check_fills
from nnngp._inputs.table import in_realizations, read_training
from nnngp._prediction.areas import Areas
from nnngp._prediction.exports import to_dataset
from nnngp._storage.migrations import _with_dates

from ..support import COORDS, Y
from .test_cells import NO_COLUMNS
from .test_files import CELLS, HEIGHT, HEIGHTS, ROTATION, TICKS, UTM, points, surveyed


def read(raster, sites=None):
    sites = read_locations(points(CELLS) if sites is None else sites, "coords")
    (column,) = sites.sample(as_raster(raster), "covariates")[0].values()
    return column


def dated(*dates):
    return {"x": CELLS[: len(dates), 0], "y": CELLS[: len(dates), 1], "t": pd.to_datetime(dates)}


def cube(time):
    steps = xr.DataArray(np.arange(float(len(time))), {"time": time})
    return (steps + 0 * HEIGHT).rename("v")


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_models_months_are_read_by_their_names(calendar):
    months = xr.date_range("2004-01-01", periods=3, freq="MS", calendar=calendar, use_cftime=True)
    assert read(cube(months), dated("2004-02-29", "2004-03-01")).tolist() == [1, 2]


def test_dates_that_cannot_be_placed_are_refused():
    days = xr.date_range("2001-02-27", periods=6, calendar="360_day", use_cftime=True)
    numbers = cube([0, 1]).assign_coords(time=("time", [0, 1], {"units": "days since 2001-01-01"}))
    for raster in (cube(days), numbers):
        with pytest.raises(ValueError, match="`covariates`: .*decode_cf.*convert_calendar"):
            read(raster, dated("2001-02-28"))
    with pytest.raises(ValueError, match="`covariates` has 2 dates, but the sites have none"):
        read(cube(pd.date_range("2001", periods=2)))


def test_lost_bounds_matter_unless_the_stamps_are_in_the_middle():
    def lost(start):
        raster = cube(pd.date_range(start, periods=3))
        raster.time.attrs["bounds"] = "time_bnds"
        return read(raster, dated("2001-01-02 01:00"))

    assert lost("2001-01-01 12:00") == [1]
    with pytest.raises(ValueError, match="`covariates`: .*'time_bnds' as the bounds"):
        lost("2001-01-01")


def test_hours_are_in_utc():
    hours = cube(pd.date_range("2001-01-01", periods=12, freq="h"))
    assert read(hours, dated("2001-01-01 12:30+09:00")) == [3]


@pytest.mark.parametrize("attributes", [{"valid_range": [0, 100]}, {"scale_factor": 0.5}])
def test_flags_beside_measurements_are_nodata(attributes):
    codes = np.where(HEIGHTS > 14, 253, 4 * HEIGHTS).astype("u1")
    layer = HEIGHT.copy(data=codes).assign_attrs(flag_values=[251, 253])
    expected = np.where(codes == 253, np.nan, codes * attributes.get("scale_factor", 1))
    np.testing.assert_array_equal(read(layer.assign_attrs(attributes)), expected.ravel())
    with pytest.raises(ValueError, match="holds classes, but also 40"):
        read(layer)


@pytest.mark.parametrize("has_degrees", [True, False])
def test_a_rotated_pole(has_degrees):
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    x, y, dims = np.arange(5.0) - 2, np.arange(4.0) - 2, ("rlat", "rlon")
    move = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(pole), 4326, always_xy=True).transform
    lon, lat = move(*np.meshgrid(x, y))
    axes = {"rlon": ("rlon", x, {"standard_name": "grid_longitude"})}
    axes |= {"rlat": ("rlat", y, {"standard_name": "grid_latitude"})}
    axes |= {"lon": (dims, lon), "lat": (dims, lat)} if has_degrees else {}
    variables = {"h": (dims, HEIGHTS, {"grid_mapping": "pole"}), "pole": ((), 0, pole)}
    sites = points(np.c_[lon.ravel(), lat.ravel()] + 0.1, 4326)
    np.testing.assert_array_equal(read(xr.Dataset(variables, axes), sites), HEIGHTS.ravel())


def test_a_raster_whose_system_is_in_doubt_is_refused():
    lost = HEIGHT.drop_vars("spatial_ref")
    in_km = HEIGHT.assign_coords({k: (k, v / 1000, {"units": "km"}) for k, v in TICKS.items()})
    for raster, cause in ((lost, "grid mapping"), (in_km, "in km")):
        with pytest.raises(ValueError, match=f"`covariates`: .*{cause}"):
            read(raster)


def test_windows_and_edges_read_what_gdal_reads(monkeypatch, tmp_path):
    monkeypatch.setattr(lookup, "_WINDOW", 2)
    places = np.random.default_rng(0).permutation(np.r_[CELLS, CELLS + [-100, 125]])
    HEIGHT.rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        expected = np.ravel(list(file.sample(places)))
    np.testing.assert_array_equal(read(HEIGHT, points(places)), expected)


def stack(name, labels):
    return xr.concat([HEIGHT + k for k in range(len(labels))], pd.Index(labels, name=name))


def test_members_are_matched_by_label():
    y = stack("member", ["r1", "r2", "r10"])
    _, values, x, _ = unstack(y, y, y.sortby("member"), {"realization": "member"})
    np.testing.assert_array_equal(x["height"], values)
    with pytest.raises(ValueError, match="`covariates` does not have the member 'r10'"):
        unstack(y, y, y[:2], {"realization": "member"})


def test_a_member_is_found_by_any_spelling_of_its_date():
    y = stack("time", pd.date_range("2001", periods=3, freq="YS", unit="ns"))
    coords, values, _, columns = unstack(y, y, None, NO_COLUMNS | {"realization": "time"})
    schema, rows = read_training(coords, values, None, **columns)
    for label in (y.time[1], y.indexes["time"][1], "2002-01-01", np.datetime64("2002-01-01T00:00")):
        assert set(in_realizations(schema, rows, label).table.realization) == {1}
    with pytest.raises(ValueError, match="Pass a whole date"):
        in_realizations(schema, rows, "2002")
    saved = {"tuple": [str(stamp) for stamp in y.time.values.tolist()]}
    assert tuple(_with_dates(saved)["tuple"]) == schema.realizations


def test_each_raster_has_its_own_legend():
    first = (1 + (HEIGHT > 12)).assign_attrs(flag_values=[1, 2], flag_meanings="sand clay")
    both = [first, (3 - first).assign_attrs(flag_values=[1, 2], flag_meanings="clay sand")]
    labels = unstack(both, both, None, {})[1].tolist()
    assert labels[:20] == labels[20:] == np.where(HEIGHTS > 12, "clay", "sand").ravel().tolist()


def test_the_map_of_classes_follows_cf_and_reads_back(tmp_path):
    classes = ("a b", "a_b", "clay/silt", "for\u00eat", "\u68ee", "\u6c34")
    codes = np.resize(np.arange(6.0), (4, 5))
    layers = np.r_[[codes], np.zeros((7, 4, 5))][:, None]
    none = np.zeros(0)
    maps = to_dataset(layers, TICKS, none, none, (), f"EPSG:{UTM}", True, classes, {})
    assert as_meanings(classes) == ["a_b_", "a_b", "clay_silt", "foret", "_", "__"]
    assert maps["mode"].flag_values.dtype == maps["mode"].dtype
    maps["mode"].rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif") as file:
        found = read(file.load())
    assert isinstance(found, Classes)
    np.testing.assert_array_equal(read_classes(found, 20, classes)[0], codes.ravel())


def test_a_table_of_classes_joins_its_polygons():
    table = Areas(["a"], np.ones(1), np.ones((2, 1, 2)), ["peat", "sand"]).to_frame(quantiles=[])
    joined = pd.DataFrame(index=["a"]).join(table)
    assert list(joined) == ["count", "peat_mean", "peat_std", "sand_mean", "sand_std"]


@pytest.mark.filterwarnings("ignore:.*rotation")
def test_a_rotated_geotiff_comes_back_in_place_also_when_cut(tmp_path):
    grid = xr.DataArray(HEIGHTS, dims=("y", "x")).rio.write_crs(UTM).rio.write_transform(ROTATION)
    grid.rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif") as file:
        maps = surveyed().predict_raster(file.load()[:, 1:])
    maps["mean"].rio.to_raster(tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        np.testing.assert_allclose(file.xy(0, 4), ROTATION * (4.5, 1.5), atol=1e-6, rtol=0)


def test_bounds_are_written_or_are_not_named(tmp_path):
    grid = HEIGHT.to_dataset().assign(edges=(("y", "end"), TICKS["y"][:, None] + [125, -125]))
    grid = grid.assign_coords(y=grid.y.assign_attrs(bounds="edges"))
    for given in (grid.sortby("y"), grid["height"]):
        for maps in (surveyed().predict_raster(given), surveyed().predict(given).to_xarray()):
            maps.to_netcdf(tmp_path / "a.nc")
            file = xr.load_dataset(tmp_path / "a.nc", decode_cf=False)
            if isinstance(given, xr.Dataset):
                np.testing.assert_array_equal(file[file.y.bounds], grid.edges)
            else:
                assert "bounds" not in file.y.attrs
    assert grid.y.bounds == "edges"


CODES = [20, 10, 20]
ARROW = pa.table({"a": pa.array(CODES).dictionary_encode()})


@pytest.mark.parametrize(
    "table",
    [
        ARROW,
        ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"a": CODES}).cast(pl.String).cast(pl.Categorical),
    ],
)
def test_every_librarys_categorical_type_holds_labels(table):
    assert Design.learn(table, np.ones(3, bool)).levels == (("10", "20"),)


def test_text_is_labels_if_it_can_be_nothing_else():
    for texts in (["007", "12", "007"], ["b", "a", "b"]):
        column = np.array(texts, np.dtypes.StringDType())
        assert Design.learn({"a": column}, np.ones(3, bool)).levels == (tuple(sorted(texts[:2])),)
    with pytest.raises(ValueError, match="only 15 digits"):
        Design.learn({"a": 1e17 + np.arange(3)}, np.ones(3, bool), {"a"})


def test_sound_values_raise_no_alarm():
    check_fills(np.r_[np.arange(60.0), [2962] * 8], "height")
    check_fills(np.array([20.0, 60, 255]), "height", np.array([0.0, 500]))
    rising = np.interp(COORDS[:, 0], [0, 1], [0, 360])
    check_not_angles(rising, COORDS, "days_to_heading")
    check_not_angles(np.r_[340, np.exp(Y[1:])], COORDS, "rain")
    with pytest.raises(ValueError, match="directions"):
        check_not_angles((rising + 180) % 360, COORDS, "wind_direction")
