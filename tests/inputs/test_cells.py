"""Polygons on grids, against the exact intersections of Shapely and the areas of pyproj."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import nnngp
from nnngp._geometry.outlines import checked_shapes
from nnngp._polygons.cells import cells_in
from nnngp._polygons.reading import read_polygons

from ..support import KEY
from .test_files import CORNER, HEIGHT, UTM, surveyed

DEGREES = pyproj.CRS(4326).to_wkt()
NO_COLUMNS = dict.fromkeys(("offset", "trials", "below", "above", "error_sd", "realization"))


def grid(values, x, y, crs=None):
    layer = xr.DataArray(values + np.zeros((len(y), len(x))), {"y": y, "x": x}, name="v")
    return layer.rio.write_crs(crs) if crs else layer


def cells(shapes, weights=None, crs=None, count=64, **layers):
    crs = crs and pyproj.CRS(crs).to_wkt()
    shapes = checked_shapes(gpd.GeoSeries(shapes), crs, "polygons")
    return cells_in(shapes, crs, layers, weights, count, "polygons")


def people(*arguments, **options):
    found = cells(*arguments, **options)
    return np.bincount(found.owner, found.people)


@given(st.integers(0, 99), st.floats(0.01, 4), st.booleans())
def test_people_count_by_the_share_of_each_cell_that_is_covered(seed, radius, is_stretched):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(1 + is_stretched * rng.random(21))
    ticks, values = (edges[1:] + edges[:-1]) / 2, 1 + rng.random((20, 20))
    raster = grid(values, ticks, ticks).to_dataset()
    for axis in "xy":
        raster = raster.assign_coords({f"{axis}_b": ((axis, "end"), np.c_[edges[:-1], edges[1:]])})
        raster[axis].attrs["bounds"] = f"{axis}_b"
    shape = shapely.Point(9 + rng.random(2)).buffer(radius, quad_segs=2)
    x, y = np.meshgrid(edges, edges)
    boxes = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:])
    exact = (values * shapely.area(boxes & shape) / shapely.area(boxes)).sum()
    assert people([shape], raster.sortby("y", ascending=False)) == pytest.approx(exact, rel=0.005)


def test_a_finer_covariate_in_another_system_loses_nobody():
    fine = grid(0.0, np.arange(4.4e6, 5e6, 5e3), np.arange(4.6e6, 1.5e6, -5e3), 3035)
    coarse = grid(1.0, np.arange(10.05, 20, 0.1), np.arange(64.95, 35, -0.1), 4326)
    boxes = [shapely.box(14, south, 16, south + 2) for south in (38, 60)]
    np.testing.assert_allclose(people(boxes, coarse, 4326, covariates=fine), 400, rtol=1e-6)


def test_axes_in_single_precision_lose_no_row():
    steps = (np.arange(240) + 0.5) / 1200
    raster = grid(1.0, (170 + steps).astype("f4"), (-40 - steps).astype("f4"), 4326)
    assert people([shapely.box(170, -40.2, 170.2, -40)], raster, 4326) == 240**2


@pytest.mark.parametrize("west", [0, -180])
def test_a_polygon_may_cross_the_seam_of_a_global_grid(west):
    x = west + np.arange(360) + 0.5
    raster = grid(1 + x % 360 // 180, x, np.arange(-89.5, 90), 4326)
    shapes = [shapely.box(-2, 0, 3, 4), shapely.box(178, 0, -177, 4), shapely.box(178, 0, 183, 4)]
    np.testing.assert_allclose(people(shapes, raster, 4326), [28, 32, 32])
    projected = gpd.GeoSeries(shapes[2:], crs=4326).to_crs(3832)
    assert people(projected, raster, 3832) == pytest.approx(32, rel=1e-3)


def test_a_rotated_grid_holds_its_people():
    row, column = np.indices((30, 30)) + 0.5
    places = {
        "xc": (("y", "x"), 1.6 * column + 1.2 * row),
        "yc": (("y", "x"), 1.2 * column - 1.6 * row),
    }
    raster = xr.DataArray(np.full((30, 30), 3.0), places, ("y", "x"))
    assert people([shapely.box(32, -14, 52, 2)], raster) == pytest.approx(3 * 320 / 4)
    with pytest.raises(ValueError, match="beyond the raster of `weights`"):
        people([shapely.box(2, 20, 12, 30)], raster)  # In a corner of its box.


CAP = [(lon, 80) for lon in range(-180, 180, 10)]


@pytest.mark.parametrize(
    ("ring", "box"),
    [
        ([(178, -19), (-178, -19), (-178, -15), (178, -15)], (0, -19, 4, -15)),
        (CAP, (0, 80, 360, 90)),
        (CAP[::-1], (0, 80, 360, 90)),
        ([(lon, -lat) for lon, lat in CAP], (0, 80, 360, 90)),
        ([(0, 0), (60, 0), (60, 70), (0, 70)], (0, 0, 60, 70)),
    ],
)
def test_polygons_have_their_area_on_the_ellipsoid(ring, box):
    west, south, east, north = box
    strip = shapely.box(0, south, 1, north).segmentize(0.01)
    exact = (east - west) * pyproj.Geod(ellps="WGS84").geometry_area_perimeter(strip)[0] / 1e6
    found = cells([shapely.Polygon(ring)], crs=4326, count=1024).on_the_ground(DEGREES, True)
    assert found.sum() == pytest.approx(exact, rel=0.001)


@pytest.mark.parametrize("east", [100, 179])
def test_an_edge_that_may_go_either_way_round_is_refused(east):
    wide = shapely.box(-east, 0, east, 10)
    with pytest.raises(ValueError, match="`polygons`.*either way round.*segmentize"):
        cells([wide], crs=4326)
    assert cells([wide.segmentize(90)], crs=4326).areas.sum() == pytest.approx(wide.area)


def test_a_fit_finds_the_center_of_a_district_on_the_ground():
    halves = shapely.MultiPolygon([shapely.box(179, 0, 180, 60), shapely.box(-180, 0, -179, 60)])
    districts = gpd.GeoSeries([halves, shapely.box(0, 0, 1, 1)], crs=4326)
    lon, lat = read_polygons(districts, [1.0, 2.0], None, None, NO_COLUMNS)[1].coords[0]
    north = np.linspace(0, 60, 1000)
    assert abs(lon) == pytest.approx(180)
    assert lat == pytest.approx(np.average(north, weights=np.cos(np.radians(north))), abs=0.15)


def test_part_of_a_polygon_does_not_pass_for_the_whole():
    fit = surveyed("height")
    off, on = (
        gpd.GeoSeries([shapely.box(*CORNER + x, *CORNER + x + 400)], crs=UTM) for x in (800, 0)
    )
    with pytest.raises(ValueError, match="`polygons` reaches beyond the raster of `covariates`"):
        fit.predict_areas(off, HEIGHT, key=KEY)
    with pytest.raises(ValueError, match="`polygons` reaches beyond the raster of `weights`"):
        surveyed().predict_areas(off, weights=HEIGHT, key=KEY)
    land = HEIGHT.where(HEIGHT.x > CORNER[0] + 200)
    with pytest.raises(ValueError, match="`polygons` lies partly on nodata"):
        fit.predict_areas(on, land, statistic="sum", key=KEY)
    both = gpd.GeoSeries([on[0], on.translate(400)[0]], crs=UTM)
    with pytest.raises(ValueError, match="`covariates` is missing over more than 5%"):
        read_polygons(both, [1.0, 2.0], land, None, NO_COLUMNS)
    assert read_polygons(both, [1.0, 2.0], land, land, NO_COLUMNS)[2].is_weighted


def test_counts_of_unequal_polygons_need_an_exposure():
    boxes = gpd.GeoSeries([shapely.box(k, 0, k + 1, 1 + k) for k in range(4)])
    with pytest.raises(ValueError, match="`weights` is missing.*differ in size"):
        nnngp.fit(nnngp.zoo.nngp(likelihood=nnngp.Poisson()), boxes, [1, 2, 3, 5], key=KEY)


def test_cost_follows_the_cells_and_too_many_are_refused_at_once():
    ticks = np.arange(200_000.0) + 0.5
    values = np.broadcast_to(1.0, (len(ticks), len(ticks)))
    huge = xr.DataArray(values, {"y": ticks + 10, "x": ticks + 10})
    assert people([shapely.box(20, 20, 40, 40)], huge) == 400
    with pytest.raises(MemoryError, match="`polygons`, over 39,"):
        people([shapely.box(20, 20, 2e5, 2e5)], huge)
    with pytest.raises(MemoryError, match="`new_coords`, of 40,000,000,000 cells"):
        surveyed().predict(huge)
    with pytest.raises(MemoryError, match="`raster`, of 40,000,000,000 cells"):
        surveyed().predict_raster(huge)
