"""The Gaussian posterior against dense formulas, and both sides of each switch by size."""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import nnngp
from nnngp._inference import sizes
from nnngp._inference.gaussian import field, posterior, propagation, solver
from nnngp._process.sparse import kriging_weights
from nnngp._runtime.precision import double_precision
from nnngp._runtime.progress import Run

from ..support import COORDS, KEY, NEW, Y, known_nngp, matern

SIZE = 12
ROWS = np.r_[:SIZE, 0, 0, 5]
SEED = np.zeros(2, np.uint32)


class Keep(nnngp.AbstractMethod):
    found: list

    def run(self, target, key):
        self.found.append(target.initial_fit)
        return target.initial


@functools.cache
def gaussian_fit(limit=-np.inf):
    """With replicates, and every site a neighbor, so that the Vecchia factor is exact."""
    y = Y[ROWS] + 0.2 * np.random.default_rng(0).normal(size=len(ROWS))
    method = Keep([])
    model = known_nngp(SIZE, latent=False)
    nnngp.fit(model, COORDS[ROWS], y.clip(limit), key=KEY, method=method, below=y < limit)
    return method.found[0]


@double_precision
def posterior_of(fit, data=None, run=None):
    data = data or fit.data
    prior = kriging_weights(fit.model, data.graph)
    return posterior.GaussianPosterior(fit.model, prior, data, run or Run.quiet())


def dense(fit):
    """The prior covariance of the sites, and the matrix that takes them to the rows."""
    points = fit.data.graph.sites.points
    return matern(points, points, length=0.3), np.eye(SIZE)[fit.data.site_of_rows]


def test_the_mean_is_universal_krigings():
    fit = gaussian_fit()
    found = posterior_of(fit)
    prior, reads = dense(fit)
    inverse = np.linalg.inv(reads @ prior @ reads.T + 0.04 * np.eye(len(ROWS)))
    design, value = found.rows.design, found.rows.value
    information = design.T @ inverse @ design
    b = np.linalg.solve(information, design.T @ inverse @ value)
    np.testing.assert_allclose(found.mean.information, information, rtol=1e-4)
    np.testing.assert_allclose(found.mean.b, b, atol=1e-4)
    field = prior @ reads.T @ inverse @ (value - design @ b)
    np.testing.assert_allclose(found.mean.field, field, atol=1e-4)


def test_the_evidence_is_the_dense_density():
    fit = gaussian_fit()
    found = posterior_of(fit)
    prior, reads = dense(fit)
    covariance = reads @ prior @ reads.T + 0.04 * np.eye(len(ROWS))
    expected = stats.multivariate_normal.logpdf(found.rows.value, cov=covariance)
    assert found.log_evidence() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dense_sites", [SIZE, SIZE - 1], ids=["factored", "drawn"])
def test_draws_and_variances_are_the_dense_ones_on_both_sides(dense_sites, monkeypatch):
    fit = gaussian_fit()
    monkeypatch.setattr(sizes, "DENSE_SITES", dense_sites)
    draws, spreads = posterior_of(fit).deviations(4000, SEED)
    prior, reads = dense(fit)
    covariance = np.linalg.inv(np.linalg.inv(prior) + reads.T @ reads / 0.04)
    exact = np.sqrt(np.diag(covariance))
    # 2,000 independent draws give a standard deviation to 1.6%, and a correlation to 0.022.
    np.testing.assert_allclose(spreads, exact, rtol=1e-5 if dense_sites == SIZE else 0.05)
    scale = np.outer(exact, exact)
    np.testing.assert_allclose(np.cov(draws.T) / scale, covariance / scale, atol=0.11)


def test_a_cavity_is_universal_kriging_from_the_other_rows():
    fit = gaussian_fit()
    found = posterior_of(fit)
    cavity = found.cavities(found.cavity_variances(np.full(len(ROWS), 9.0)))
    prior, reads = dense(fit)
    design, value = found.rows.design, found.rows.value
    covariance = reads @ prior @ reads.T + 0.04 * np.eye(len(ROWS))
    bordered = np.block([[covariance, design], [design.T, np.zeros((1, 1))]])
    inverse = np.linalg.inv(bordered)[:-1, :-1]  # Dubrule (1983).
    np.testing.assert_allclose(cavity.variance, 1 / np.diag(inverse) - 0.04, rtol=1e-3)
    expected = fit.data.rows.base + value - inverse @ value / np.diag(inverse)
    np.testing.assert_allclose(cavity.mean, expected, atol=2e-3)


def test_weak_rows_give_the_coefficients_of_importance_sampling():
    """No row of presence moves its own signal much, but together they move the slope."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(80), rng.normal(size=80)]
    y = rng.binomial(1, special.expit(design @ [0.5, -1.0]))
    reads = np.c_[np.linalg.cholesky(matern(COORDS, COORDS, 0.6, 0.3) + 1e-9 * np.eye(80)), design]
    prior, mode = np.diag(np.r_[np.ones(80), 0, 0]), np.zeros(82)
    for _ in range(20):
        chance = special.expit(reads @ mode)
        hessian = prior + reads.T @ ((chance * (1 - chance))[:, None] * reads)
        mode += np.linalg.solve(hessian, reads.T @ (y - chance) - prior @ mode)
    noise = rng.normal(size=(20_000, 82))
    noise = np.r_[noise, -noise]
    draws = mode + noise @ np.linalg.inv(np.linalg.cholesky(hessian))
    signal = draws @ reads.T
    logs = (y * signal - np.logaddexp(0, signal)).sum(1) - (draws[:, :80] ** 2).sum(1) / 2
    expected = special.softmax(logs + (noise**2).sum(1) / 2) @ draws[:, 80:]
    kernel = nnngp.Matern32(nnngp.fixed(0.6), nnngp.fixed(0.3))
    model = nnngp.zoo.nngp(kernel=kernel, likelihood=nnngp.Bernoulli())
    summary = nnngp.fit(model, COORDS, y, design[:, 1], key=KEY).summary()
    found = summary["beta[intercept]"], summary["beta[x0]"]
    assert abs(mode[81] - expected[1]) > 0.05
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_both_kinds_of_cavity_agree_where_all_sites_are_neighbors():
    fit = gaussian_fit(float(np.median(Y[ROWS])))
    local = double_precision(propagation.cavities)(fit)
    whole = posterior_of(fit, fit.data.without_unknowns())
    found = whole.cavities(whole.cavity_variances(np.full(len(ROWS), 9.0)))
    is_limit = fit.data.rows.censoring != 0
    assert is_limit.any()
    np.testing.assert_allclose(found.mean[is_limit], local.mean[is_limit], atol=1e-3)
    np.testing.assert_allclose(found.variance[is_limit], local.variance[is_limit], rtol=1e-4)


def test_the_exact_factor_takes_over_and_beyond_it_a_short_solve_is_reported(monkeypatch):
    fit = gaussian_fit()
    expected = posterior_of(fit).mean.field
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 2)
    run = Run.quiet()
    np.testing.assert_allclose(posterior_of(fit, run=run).mean.field, expected, atol=1e-4)
    assert not run.problems
    monkeypatch.setattr(field, "_FACTORED_SITES", 0)
    assert np.isfinite(posterior_of(fit, run=run).mean.field).all()
    assert "stopped short" in run.problems[0]


def test_limits_give_one_map_on_both_sides_where_all_sites_are_neighbors(monkeypatch):
    """With fewer, the two part deep inside a censored region, which `docs/limits.md` says."""
    y = Y[:SIZE]
    limit = np.median(y)

    def prediction():
        model = known_nngp(SIZE, latent=False)
        options = {"below": y < limit, "coefficients": [0.0]}
        return nnngp.fit(model, COORDS[:SIZE], y.clip(limit), key=KEY, **options).predict(NEW)

    whole = prediction()
    monkeypatch.setattr(sizes, "SURFACE_SITES", SIZE - 1)
    local = prediction()
    assert 0 < np.sqrt(np.mean(((local.mean - whole.mean) / whole.std) ** 2)) < 0.02
    np.testing.assert_allclose(local.std, whole.std, rtol=0.02)


def test_a_guides_variances_agree_on_both_sides(monkeypatch):
    layout = double_precision(posterior_of(gaussian_fit()).precision.layout)()

    @double_precision
    def spreads():
        guide = nnngp.VecchiaGuide().initialize(layout, KEY)
        noise = np.random.default_rng(0).normal(size=(2000, SIZE))
        draws = np.asarray(jax.vmap(lambda each: guide.transform(layout, each))(noise))
        return guide.standard_deviations(layout, draws)

    exact = spreads()
    monkeypatch.setattr(sizes, "EXACT_VARIANCE_SITES", SIZE - 1)
    np.testing.assert_allclose(spreads(), exact, rtol=0.05)
