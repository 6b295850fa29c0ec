import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import nnngp
from nnngp._geometry.neighbors import build_tree, nearest, ordered_neighbors
from nnngp._geometry.ordering import coarse_to_fine, order_sites
from nnngp._geometry.quadrature import nodes_for
from nnngp._geometry.sites import distinct_points

from ..support import KEY, matern

seeds, dimensions = st.integers(0, 10**6), st.integers(1, 4)
GRID = np.indices((13, 11)).reshape(2, -1).T.astype(float)


def brute_force(distances, count):
    found = np.argsort(np.round(distances, 9), axis=1, kind="stable")[:, :count]
    return np.where(np.isfinite(np.take_along_axis(distances, found, 1)), found, -1)


@given(seeds, dimensions)
def test_maximin_always_takes_the_farthest_site(seed, dimension):
    points = np.random.default_rng(seed).random((60, dimension))
    distances = cdist(*[points[order_sites(points, "maximin")]] * 2)
    for i in range(1, 60):
        assert distances[i, :i].min() == pytest.approx(distances[i:, :i].min(1).max())


@given(seeds, dimensions, st.booleans())
def test_neighbors_match_brute_force_with_ties_by_index(seed, dimension, gridded):
    rng = np.random.default_rng(seed)
    points = rng.permutation(GRID) if gridded else rng.random((143, dimension))
    earlier = np.where(np.tri(143, k=-1, dtype=bool), cdist(points, points), np.inf)
    np.testing.assert_array_equal(ordered_neighbors(points, 7), brute_force(earlier, 7))
    new = points[:30] + 0.5
    found = nearest(build_tree(points), new, 7)
    np.testing.assert_array_equal(found, brute_force(cdist(new, points), 7))


@pytest.mark.parametrize("method", ["maximin", "coordinate", "random"])
def test_orderings_ignore_row_order_shift_and_scale(method):
    shuffled = np.random.default_rng(0).permutation(GRID)
    order = order_sites(shuffled * 30.1 + 5e6, method)
    np.testing.assert_array_equal(shuffled[order], GRID[order_sites(GRID, method)])


@pytest.mark.parametrize("dimension", [1, 2, 3, 40])
def test_approximate_maximin_spreads_the_early_sites(dimension):
    points = np.random.default_rng(0).random((3000, dimension)) ** 3
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(3000))
    if dimension < 4:
        reach = [
            cdist(points, points[o[:100]]).min(1).max()
            for o in (order, order_sites(points, "maximin"))
        ]
        assert reach[0] < 2.5 * reach[1]


def test_chains_of_near_repeats_become_one_site():
    points = np.array([[5.0], [0.0], [1.6e-9], [5.0], [0.8e-9], [7.0]])
    first, site = distinct_points(points, 1e-9)
    assert (first.tolist(), site.tolist()) == ([0, 1, 5], [0, 1, 1, 0, 1, 2])


@pytest.mark.parametrize(
    ("a", "b", "degrees"),
    [
        ((179.5, 0), (-179.5, 0), 1),
        ((359, 0), (1, 0), 2),
        ((0, 89.5), (180, 89.5), 1),
        ((10, 90), (-70, 90), 0),
    ],
)
def test_lonlat_is_chordal_km(a, b, degrees):
    points = nnngp.LonLat().embed(np.array([a, b], float), "coords")
    chord = 2 * 6371.0088 * np.sin(np.radians(degrees) / 2)
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(chord, abs=1e-6)


def test_anisotropy_is_recovered_and_moves_the_neighbors():
    rng = np.random.default_rng(0)
    coords, angle = rng.random((700, 2)), 1.1
    turned = coords @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    scaled = turned / [0.5, 0.08]
    y = np.linalg.cholesky(matern(scaled, scaled) + 0.01 * np.eye(700)) @ rng.normal(size=700)
    fit = nnngp.fit(nnngp.zoo.nngp(space=nnngp.Anisotropic(), latent=False), coords, y, key=KEY)
    directions, stretch, _ = np.linalg.svd(fit._fitted.posterior.graph.sites.metric)
    assert stretch[0] / stretch[1] == pytest.approx(0.5 / 0.08, rel=0.3)
    assert abs(directions[:, 1] @ [np.cos(angle), np.sin(angle)]) > 0.99
    graph = fit._fitted.posterior.graph
    points = graph.sites.scaled()
    assert graph.neighbors[-1, 0] == cdist(points[-1:], points[:-1]).argmin()


def test_lonlat_with_time_ignores_the_longitude_convention():
    rng = np.random.default_rng(0)
    coords = rng.random((150, 3)) * [20, 10, 3e7] + [170, 60, 1e9]
    y = np.sin(coords[:, 0] / 4) + np.cos(coords[:, 2] / 1e7) + 0.05 * rng.normal(size=150)
    wrapped = coords - [360, 0, 0] * (coords[:, :1] > 180)
    model = nnngp.zoo.nngp(space=nnngp.LonLat(), latent=False)
    a, b = (
        nnngp.fit(model, c[:120], y[:120], key=KEY).predict(coords[120:]) for c in (coords, wrapped)
    )
    np.testing.assert_allclose(a.mean, b.mean, atol=1e-4)
    assert nnngp.metrics.rsr(a, y[120:]) < 20


def test_rounding_in_the_weights_does_not_move_an_areas_nodes():
    cells, owner = np.indices((10, 10)).reshape(2, -1).T / 10, np.zeros(100, int)
    noisy = 1 + 1e-8 * np.random.default_rng(0).normal(size=(5, 100))
    blurs = [nodes_for(owner, cells, weights)[0, 0, -2] for weights in (np.ones(100), *noisy)]
    assert np.ptp(blurs) < 1e-3
