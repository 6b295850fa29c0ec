"""Distances through water, against those that can be worked out by hand."""

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist, pdist

import nnngp
from nnngp._runtime.fingerprint import fingerprint

WALL = shapely.box(0.499, 0, 0.501, 0.8)
BAY = shapely.box(0, 0, 1, 1) - WALL
POINTS = np.random.default_rng(0).random((200, 2))


def gap(space, *points):
    return pdist(space.embed(np.array(points, float), "coords"))[0]


def test_open_water_keeps_its_straight_distances():
    found = pdist(nnngp.Within(shapely.box(0, 0, 1, 1)).embed(POINTS, "coords"))
    assert np.quantile(abs(found / pdist(POINTS) - 1), 0.95) < 0.05


def test_distances_go_round_a_wall():
    west, east = POINTS[POINTS[:, 0] < 0.49], POINTS[POINTS[:, 0] > 0.51]
    west, east, tip = west[west[:, 1] < 0.8], east[east[:, 1] < 0.8], [[0.5, 0.8]]
    space = nnngp.Within(BAY)
    ratios = cdist(*(space.embed(side, "coords") for side in (west, east)))
    ratios /= cdist(west, tip) + cdist(tip, east)
    # No flat space holds these distances exactly, least of all the short ones around the tip.
    assert np.quantile(abs(ratios - 1), 0.99) < 0.25
    assert gap(space, [0.4989, 0.1], [0.5011, 0.1]) > 1


def test_a_line_across_open_water_has_no_jumps():
    def longest_step(count):
        line = nnngp.Within(BAY).embed(np.linspace([0.02, 0.03], [0.45, 0.9], count), "coords")
        return np.linalg.norm(np.diff(line, axis=0), axis=1).max()

    assert longest_step(100_000) < longest_step(10_000) / 5


def test_a_channel_far_narrower_than_the_grid_stays_open():
    lakes = shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 3, 1)
    channel = shapely.LineString([(1, 0.5), (1.3, 0.9), (1.6, 0.1), (2, 0.5)])
    space = nnngp.Within(lakes | channel.buffer(1e-5))
    assert space.parts_of(POINTS) is None
    assert gap(space, [0.99, 0.5], [2.01, 0.5]) == pytest.approx(channel.length, rel=0.2)
    apart = nnngp.Within(lakes).parts_of(np.array([[0.5, 0.5], [2.5, 0.5], [0.1, 0.9], [1.5, 0.5]]))
    assert apart[0] == apart[2] != apart[1] and np.isnan(apart[3])


def test_a_point_ashore_belongs_to_the_nearest_water():
    space = nnngp.Within(BAY, ashore=0.01)
    assert gap(space, [0.4995, 0.1], [0.49, 0.1]) < 0.02
    found = space.embed(np.array([[-0.009, 0.5], [-0.011, 0.5], [np.nan, 0.5]]), "coords")
    assert np.isnan(found).any(1).tolist() == [False, True, True]


def test_a_sea_that_is_cut_at_the_date_line_is_one_and_in_km():
    sea = shapely.box(178, 59, 180, 61) | shapely.box(-180, 59, -178, 61)
    space = nnngp.Within(sea).in_system("EPSG:4326", False)
    assert space.parts_of(np.array([[179.0, 60.0]])) is None
    assert gap(space, [179, 60], [-179, 60]) == pytest.approx(111.2, rel=0.03)
    assert gap(space, [179, 59.5], [179, 60.5]) == pytest.approx(111.2, rel=0.03)


@pytest.mark.parametrize(
    ("water", "message"),
    [
        (shapely.LineString([(0, 0), (1, 1)]), "without area"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "make_valid"),
    ],
)
def test_what_is_no_water_is_refused(water, message):
    with pytest.raises(ValueError, match=message):
        nnngp.Within(water)


def test_a_checkpoint_tells_one_water_from_another():
    waters = BAY, BAY, shapely.box(0, 0, 1, 1)
    first, same, other = (fingerprint(nnngp.Within(water)) for water in waters)
    assert first == same != other
