"""Each kind of row against a brute-force integral. No fit is made."""

import numpy as np
import pytest
from scipy import special, stats

import nnngp
from nnngp import fixed
from nnngp._inputs.table import Rows
from nnngp._observations.base import Cavity, Measurements
from nnngp._observations.incidence import incidence_of
from nnngp._observations.kinds import observations_of
from nnngp._runtime.precision import double_precision

CAVITY = Cavity(np.array([-1.0, 0.3, 2.0, 0.0]), np.array([0.2, 1.0, 0.5, 2.0]))
SCORES = np.linspace(-9, 9, 20_001)[:, None]
SIGNALS = CAVITY.mean + np.sqrt(CAVITY.variance) * SCORES
LIMITS, SIDES = np.array([0.0, 0.5, -1.0, 3.0]), np.array([-1.0, 1.0, -1.0, 1.0])
COUNTS, PRESENT = np.array([0.0, 3.0, 40.0, 1.0]), np.array([1.0, 0.0, 1.0, 1.0])


def rows_of(y, censoring=None):
    size = len(y)
    table = nnngp.Table(("s1",), (), np.zeros((size, 0)), np.zeros((size, 1)))
    ones = np.ones(size)
    return Rows(table.coordinates, ones[:, None], 0 * ones, ones, ones > 0, table, y, censoring)


@pytest.mark.parametrize(
    ("likelihood", "rows", "chances"),
    [
        (nnngp.Poisson(), rows_of(COUNTS), stats.poisson.pmf(COUNTS, np.exp(SIGNALS))),
        (nnngp.Bernoulli(), rows_of(PRESENT), stats.bernoulli.pmf(PRESENT, special.expit(SIGNALS))),
        (
            nnngp.GaussianNoise(fixed(0.09)),
            rows_of(LIMITS, SIDES),
            special.ndtr(SIDES * (SIGNALS - LIMITS) / 0.3),
        ),
    ],
    ids=["counts", "presence", "limits"],
)
def test_a_pseudo_observation_moves_its_signal_as_the_row_does(likelihood, rows, chances):
    model = nnngp.Model(likelihood=likelihood)

    @double_precision
    def settled():
        found = observations_of(model, rows)
        for _ in range(30):
            found, left_out = found.propagate(model, CAVITY)
        return found.measure(model), left_out

    measured, left_out = settled()
    variance = 1 / (1 / CAVITY.variance + 1 / measured.variance)
    mean = variance * (CAVITY.mean / CAVITY.variance + measured.value / measured.variance)
    weights = special.softmax(-(SCORES**2) / 2) * chances
    exact = np.average(SIGNALS, 0, weights)
    spread = np.sqrt(np.average((SIGNALS - exact) ** 2, 0, weights))
    # Over simulated counts, the 32 nodes miss each moment by 1.7% of the spread in the mean square.
    np.testing.assert_allclose((mean - exact) / spread, 0, atol=0.017)
    np.testing.assert_allclose(np.sqrt(variance), spread, rtol=0.017)
    assert left_out.log_density == pytest.approx(np.log(weights.sum(0)).sum(), abs=0.01)


def test_pooled_replicates_keep_their_joint_density():
    rng = np.random.default_rng(0)
    site = np.array([2, 0, 2, 1, 2, 0])
    value, variance, field = rng.normal(size=6), rng.uniform(0.1, 2, 6), rng.normal(size=3)
    rows = Measurements(value, variance, np.zeros((6, 0)), np.zeros(6))
    pooled = incidence_of(site, 3).pool(rows)
    found = stats.norm.logpdf(pooled.value, field, np.sqrt(pooled.variance)) + pooled.log_density
    assert found.sum() == pytest.approx(stats.norm.logpdf(value, field[site], variance**0.5).sum())
