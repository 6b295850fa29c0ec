"""Labels, dates and codes that once gave a wrong answer without a word."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import nnngp
from nnngp._inputs.design import Design
from nnngp._inputs.locations import read_locations
from nnngp._inputs.rasters import as_raster
from nnngp._inputs.suspects import check_fills
from nnngp._runtime import errors

from ..support import COORDS, KEY, Y, gaussian_field, known_nngp, matern

EVERY = np.ones(3, bool)


def codes(trained, asked):
    design = Design.learn({"id": trained}, EVERY, {"id"})
    return design.read({"id": asked}, EVERY, "new_covariates")[:, 0].tolist()


def steps(stamps, dates, bounds=None):
    """Which step of a cube each date reads."""
    values = np.arange(float(len(stamps)))[:, None, None] + np.zeros((2, 2))
    cube = xr.DataArray(values, {"time": stamps, "y": [0.0, 2], "x": [0.0, 2]}).to_dataset(name="v")
    if bounds is not None:
        cube = cube.assign_coords(edges=(("time", "end"), bounds))
        cube.time.attrs["bounds"] = "edges"
    sites = gpd.GeoDataFrame(
        {"date": dates}, geometry=gpd.points_from_xy(*np.zeros((2, len(dates))))
    )
    return read_locations(sites, "coords").sample(as_raster(cube), "x")[0]["v"].tolist()


def test_labels_keep_their_identity_through_files():
    assert codes(["007", "010", "2"], [2, 7, 10.0]) == [2, 0, 1]
    assert codes(["007", "7", "8"], ["7", "007", 8]) == [1, 0, 2]
    long = 2**60 + np.arange(3)
    assert codes(long, pd.array([long[2], long[0], None], "Int64"))[:2] == [2, 0]


@pytest.mark.parametrize(
    ("stamps", "dates"),
    [
        (pd.date_range("2021-06-01 12:00", periods=3), ["2021-06-01 00:00", "2021-06-02 23:59"]),
        (pd.date_range("2021-06-01 23:00", periods=3), ["2021-06-01 01:00", "2021-06-02 00:00"]),
        (pd.date_range("2021-01-31", periods=3, freq="ME"), ["2021-01-01", "2021-02-28"]),
        (pd.to_datetime(["2019-07-02", "2020-07-01", "2021-07-02"]), ["2019-01-01", "2020-12-31"]),
    ],
)
def test_a_date_reads_the_step_that_holds_it(stamps, dates):
    assert steps(stamps, pd.to_datetime(dates)) == [0, 1]


def test_bounds_overrule_the_stamps_and_zones_do_not_meet_in_silence():
    ends = pd.date_range("2021-06-01 09:00", periods=4)
    dates = pd.to_datetime(["2021-06-02 08:00", "2021-06-02 10:00"])
    assert steps(ends[1:], dates, np.c_[ends[:-1], ends[1:]]) == [0, 1]
    with pytest.raises(ValueError, match="`x`: .*Drop the zone"):
        steps(ends, dates.tz_localize("Asia/Tokyo"))
    with pytest.raises(ValueError, match="hours apart"):
        codes(pd.Series(ends[:3].tz_localize("UTC")), pd.Series(ends[:3]))


@pytest.mark.parametrize(("code", "count"), [(255, 1), (-8888, 3), (999, 1)])
def test_codes_for_no_data_are_noticed(code, count):
    with pytest.raises(ValueError, match=f"is {code}, far from all else, in row"):
        check_fills(np.r_[np.arange(60.0), [code] * count], "slope")


def test_degrees_are_not_taken_for_a_plane():
    def mapped(columns, **options):
        sites, new = (
            pd.DataFrame(20 * some + [0, 60], columns=["lon", "lat"])[columns]
            for some in (COORDS, COORDS[:5] + 0.01)
        )
        model = known_nngp(10, 500.0, latent=False, **options)
        return nnngp.fit(model, sites, Y, key=KEY).predict(new).mean

    on_sphere = mapped(["lon", "lat"], space=nnngp.LonLat())
    np.testing.assert_allclose([mapped(["lon", "lat"]), mapped(["lat", "lon"])], [on_sphere] * 2)


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("2000000000\n")
    monkeypatch.setattr(errors, "CONTROL_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match="2 GB"):
        errors.check_memory("This", 2e8, "")


def grouped(**options):
    return known_nngp(
        10, latent=False, trend=nnngp.GroupTrend("o", scale=nnngp.fixed(1.0)), **options
    )


def test_condition_learns_new_labels_and_keeps_them_apart():
    who = np.tile(["a", "b", "up", "down"], 20)
    y, is_old = Y + 3 * (who == "up") - 3 * (who == "down"), np.isin(who, ["a", "b"])
    first = nnngp.fit(grouped(), COORDS[is_old], y[is_old], {"o": who[is_old]}, key=KEY)
    assert np.ptp(first.predict(COORDS[[0, 0]], {"o": ["down", "up"]}).mean) == 0
    with pytest.raises(ValueError, match=r"unseen categories \['1', '2'\]"):  # Codes for names.
        first.predict(COORDS[:2], {"o": [1, 2]})
    found = first.condition(COORDS, y, {"o": who}).predict(COORDS[[0, 0]], {"o": ["down", "up"]})
    assert abs(np.diff(found.mean)[0] - 6) < 3 * found.std[0]


@pytest.mark.slow
def test_loo_leaves_the_row_out_among_very_many_labels():
    coords, w = gaussian_field(1500)
    rng = np.random.default_rng(0)
    who = np.r_[np.arange(1001), rng.integers(1001, size=499)]
    y = w + rng.normal(size=1001)[who]
    precision = np.linalg.inv(
        matern(coords, coords, length=0.3) + (who[:, None] == who) + 1e4 + 0.04 * np.eye(1500)
    )
    exact = y - precision @ y / np.diag(precision)
    found = nnngp.fit(grouped(), coords, y, {"o": who}, key=KEY).loo()
    # A leak of the row's own value would show as a correlation with what it alone knows.
    assert abs(np.polyfit(y - exact, found.mean - exact, 1)[0]) < 0.05


def test_a_censored_row_counts_by_its_tail_beside_a_replicate():
    coords, y = COORDS[[*range(9), 0]], Y[:10]
    fit = nnngp.fit(
        known_nngp(10, latent=False),
        coords,
        y,
        below=np.arange(10) == 9,
        key=KEY,
        coefficients=[0.0],
    )
    covariance = matern(coords, coords, length=0.3) + 0.04 * np.eye(10)
    weights = np.linalg.solve(covariance[:9, :9], covariance[9, :9])
    tail = stats.norm(weights @ y[:9], np.sqrt(1.04 - weights @ covariance[9, :9])).logcdf(y[9])
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal(cov=covariance[:9, :9]).logpdf(y[:9]) + tail
    )
