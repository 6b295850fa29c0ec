"""The engine's numerical kernels against dense formulas. Nothing here compiles."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from nnngp._inference.gaussian.solver import conjugate_gradients
from nnngp._inference.optimize.curvature import hessian_block, secant_update
from nnngp._inference.optimize.quasi_newton import Iterate, bfgs
from nnngp._inference.optimize.stochastic import is_rising
from nnngp._posterior.climate import Climate

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(30, 30))
MATRIX = ROOT @ ROOT.T + np.eye(30)


class Found(NamedTuple):
    value: float
    gradient: np.ndarray


def valley(x):
    return Found(-optimize.rosen(x), -optimize.rosen_der(x))


def search(keep_going):
    start = np.array([-1.2, 1.0])
    return bfgs(
        valley, Iterate(start, valley(start)), np.eye(2) / 100, np.ones(2, bool), 1e-12, keep_going
    )


def test_the_solver_matches_a_dense_solve():
    right = RNG.normal(size=(30, 3))
    found = conjugate_gradients(lambda x: MATRIX @ x, lambda x: x, right, 1e-9)
    assert found.converged
    np.testing.assert_allclose(found.value, np.linalg.solve(MATRIX, right), atol=1e-7)


def test_the_solver_says_when_it_stops_short():
    scales = np.geomspace(1e-12, 1, 3000)[:, None]
    assert not conjugate_gradients(
        lambda x: scales * x, lambda x: x, np.ones((3000, 1)), 1e-9
    ).converged


def test_the_search_follows_a_curved_valley_or_says_that_it_was_stopped():
    end = search(lambda *_: True)
    assert not end.problems
    np.testing.assert_allclose(end.point, 1, atol=1e-4)
    assert "raise `steps`" in search(lambda *_: False).problems[0]


def test_the_search_learns_many_scales_from_a_crude_guess():
    curvatures = np.geomspace(1, 3000, 150)
    calls = []

    def bowl(x):
        calls.append(x)
        return Found(-curvatures @ x**2 / 2, -curvatures * x)

    start = Iterate(np.ones(150), bowl(np.ones(150)))
    end = bfgs(bowl, start, np.full(150, 0.1), np.ones(150, bool), 0.01, lambda *_: True)
    assert end.found.value > -1 and len(calls) < 150  # Fewer calls than directions.


def test_the_search_backs_out_of_values_that_are_not_finite_or_says_that_it_cannot():
    def search_to_a_wall(top):
        def walled(x):
            return Found(-((x[0] - top) ** 2) if x[0] < 1 else -np.inf, -2 * (x - top))

        start = Iterate(np.zeros(1), walled(np.zeros(1)))
        return bfgs(walled, start, 9 * np.eye(1), np.ones(1, bool), 1e-8, lambda *_: True)

    inside = search_to_a_wall(0.9)
    assert not inside.problems and abs(inside.point[0] - 0.9) < 1e-4
    assert "not finite" in search_to_a_wall(5.0).problems[0]


def test_curvature_matches_the_closed_form():
    x, chosen = RNG.normal(size=4), np.array([True, False, True, True])
    found = hessian_block(lambda x: valley(x).gradient, x, chosen, 1e-7)
    np.testing.assert_allclose(found, optimize.rosen_hess(x)[np.ix_(chosen, chosen)], atol=1e-3)


def test_a_secant_update_meets_the_secant_equation():
    step = RNG.normal(size=30)
    np.testing.assert_allclose(secant_update(np.eye(30), step, MATRIX @ step) @ MATRIX @ step, step)


def test_a_steady_rise_is_not_hidden_by_the_decay_of_its_rate():
    """It gains in step with the rate: 90 nats in its second half, but 20 in its last two fifths."""
    noise = np.random.default_rng(2).normal(0, 37, 600)
    risen = np.cumsum(1 + np.cos(np.pi * np.arange(600) / 600)) * 500 / 600
    assert is_rising([risen + noise], 500, 4.0, 3)
    assert not is_rising([np.minimum(risen, 300) + noise], 500, 1.0, 1)


def test_a_round_that_ends_ten_nats_above_the_last_calls_for_another():
    first, second = np.random.default_rng(0).normal(0, 5, (2, 600))
    assert is_rising([first, second + 10], 800, 1.0, 1)
    assert not is_rising([first, second], 800, 1.0, 1)


def test_a_climate_is_found_where_there_is_one_and_not_invented():
    rng = np.random.default_rng(1)
    points = np.tile(rng.random((400, 2)), (10, 1))
    noise = rng.normal(size=4000)
    level = Climate.learn(points, noise)[0]
    assert level.mean.std() < 0.3 / np.sqrt(10)  # The raw means scatter by 1 / √10.
    mean = 10 * np.sin(50 * points[:, 0])
    climate, (left_out, _) = Climate.learn(points, mean + noise)
    assert np.std(climate.at(points)[0] - mean) < 1.15 / np.sqrt(10)
    assert abs(np.corrcoef(left_out - mean, noise)[0, 1]) < 3 / np.sqrt(400)
