import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import nnngp
from experiments import datasets
from nnngp import distributions, fixed, metrics, zoo

from ..support import KEY, gaussian_field, matern

COORDS, W = gaussian_field(700, noise=0)
TRAIN, TEST = slice(400), slice(400, None)
X = np.random.default_rng(5).normal(size=700)


def fit(likelihood, y, covariates=None, **options):
    return nnngp.fit(
        zoo.nngp(likelihood=likelihood), COORDS[TRAIN], y[TRAIN], covariates, key=KEY, **options
    )


def dense_laplace(covariance, design, slopes):
    """The mode of β, with a flat prior, and its standard errors. `slopes` gives two derivatives."""
    size = len(design)
    reads, precision = np.hstack([np.eye(size), design]), np.zeros((size + design.shape[1],) * 2)
    precision[:size, :size], x = np.linalg.inv(covariance), np.zeros(len(precision))
    for _ in range(60):
        score, curvature = slopes(reads @ x)
        hessian = precision + reads.T @ (curvature[:, None] * reads)
        x += np.linalg.solve(hessian, reads.T @ score - precision @ x) / 2
    return x[size:], np.sqrt(np.diag(np.linalg.inv(hessian))[size:])


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["Poisson", "Bernoulli"])
def test_the_regression_matches_a_dense_laplace_fit_and_nuts(name):
    rng, coords, x = np.random.default_rng(0), COORDS[:120], X[:120]
    inverse, signal = np.exp if name == "Poisson" else special.expit, 0.5 - x + 0.6 * W[:120]
    y = rng.poisson(inverse(signal)) if name == "Poisson" else rng.binomial(1, inverse(signal))

    def slopes(eta):
        mean = inverse(eta)
        return y - mean, mean if name == "Poisson" else mean * (1 - mean)

    mode, errors = dense_laplace(matern(coords, coords, 0.6, 0.3), np.c_[np.ones(120), x], slopes)
    kernel = nnngp.Matern32(fixed(0.6), fixed(0.3))
    model = zoo.nngp(kernel=kernel, likelihood=getattr(nnngp, name)(), num_neighbors=20)
    ours, nuts = (
        nnngp.fit(model, coords, y, x, key=KEY, method=method).summary()
        for method in (nnngp.VI(), nnngp.NUTS(target_acceptance=0.9))
    )
    assert (ours["sigma_C"], ours["theta_C"]) == (0.6, 0.3)
    noise = 4 / np.sqrt(nuts.diagnostics["ess_bulk"]["beta"])
    for term, laplace, error in zip(("beta[intercept]", "beta[x0]"), mode, errors, strict=True):
        # We give the mean and Laplace the mode: with 120 rows they differ by up to half an error.
        assert ours[term] == pytest.approx(laplace, abs=error / 2)
        assert ours[term] == pytest.approx(nuts[term], abs=noise * error)
        assert ours.standard_errors[term] == pytest.approx(error, rel=0.06)
        assert ours.standard_errors[term] == pytest.approx(nuts.standard_errors[term], rel=noise)


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
def test_a_coefficient_under_a_link_shares_the_uncertainty_of_the_fields_scale():
    coords, x = COORDS[:150], X[:150]
    y = np.random.default_rng(0).binomial(1, special.expit(2 * x + 2 * W[:150]))

    def summary(scale, method=None):
        model = zoo.nngp(kernel=nnngp.Matern32(scale, fixed(0.1)), likelihood=nnngp.Bernoulli())
        return nnngp.fit(model, coords, y, x, key=KEY, method=method).summary()

    scale = nnngp.Parameter(prior=lambda s: -jnp.log(s) - (jnp.log(s) - 0.5) ** 2 / 0.32)
    ours, nuts = summary(scale), summary(scale, nnngp.NUTS(target_acceptance=0.9))
    held = summary(fixed(ours["sigma_C"]))
    found, sampled, least = (s.standard_errors["beta[x0]"] for s in (ours, nuts, held))
    noise = 4 / np.sqrt(nuts.diagnostics["ess_bulk"]["beta"])
    assert found > 1.05 * least  # Two fits at one scale differ by under 2%.
    assert found == pytest.approx(sampled, rel=noise)
    noise = 4 / np.sqrt(nuts.diagnostics["ess_bulk"]["sigma_C"])
    spreads = [each.standard_errors["sigma_C"] / each["sigma_C"] for each in (ours, nuts)]
    assert spreads[0] == pytest.approx(spreads[1], rel=noise)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bernoulli", "Poisson"])
def test_rare_events_keep_their_rate(name):
    y = 1.0 * (np.random.default_rng(1).random(700) < special.expit(-3.8 + 0.5 * W))
    predicted = fit(getattr(nnngp, name)(), y).predict(COORDS[TEST]).mean.mean()
    assert predicted == pytest.approx(y[TRAIN].mean(), rel=1 / np.sqrt(y[TRAIN].sum()))


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bernoulli", "Binomial", "Poisson"])
def test_counts_are_predicted_on_their_own_scale(name):
    rng = np.random.default_rng(0)
    size = rng.integers(2, 9, 700) if name != "Bernoulli" else np.ones(700, int)
    expected = size * (np.exp(W) if name == "Poisson" else special.expit(2 * W))
    y = rng.poisson(expected) if name == "Poisson" else rng.binomial(size, expected / size)
    extra = {"Binomial": {"trials": size}, "Poisson": {"offset": np.log(size)}}.get(name, {})
    train, test = ({k: v[part] for k, v in extra.items()} for part in (TRAIN, TEST))
    result = fit(getattr(nnngp, name)(), y, **train)
    prediction = result.predict(COORDS[TEST], **test)
    assert np.corrcoef(prediction.mean, expected[TEST])[0, 1] > 0.75
    assert stats.kstest(metrics.pit(prediction, y[TEST]), "uniform").pvalue > 0.001
    draws = prediction.sample(400, key=KEY)
    assert (draws % 1 == 0).all()
    assert draws.mean() == pytest.approx(prediction.mean.mean(), rel=0.01)
    few, steps = (
        result.predict(COORDS[400:420], **{k: v[:20] for k, v in test.items()}),
        np.arange(150)[:, None],
    )
    by_sum = ((few.cdf(steps) - (steps >= y[400:420])) ** 2).sum(0).mean()
    assert metrics.crps(few, y[400:420]) == pytest.approx(by_sum, rel=1e-4)
    # With this much data the intercept is about as uncertain as the field's own mean.
    summary = result.summary()
    covariance = matern(COORDS[TRAIN], COORDS[TRAIN], summary["sigma_C"], summary["theta_C"])
    least = np.linalg.inv(covariance + 1e-9 * np.eye(400)).sum() ** -0.5
    assert least < summary.standard_errors["beta[intercept]"] < 1.5 * least
    if extra:
        with pytest.raises(ValueError, match="is missing, but the fit used it"):
            result.predict(COORDS[TEST])


class OwnCounts(nnngp.AbstractLikelihood):
    def __call__(self, signal, trials):
        return distributions.Poisson(signal + jnp.log(2.0))

    def working_response(self, y, trials):
        return np.log(y / 2 + 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_handful_of_counts_does_not_make_a_wild_field(seed):
    y = np.random.default_rng(seed).poisson(np.exp(-4 + 0.5 * W))
    summary = fit(nnngp.Poisson(), y).summary()
    assert summary["sigma_C"] < 2  # Four times the truth, where so few events say little.
    assert abs(summary["beta[intercept]"] + 4) < 3 * summary.standard_errors["beta[intercept]"] < 3


@pytest.mark.slow
def test_dispersion_is_recovered():
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(2 + W)))
    result = fit(nnngp.NegativeBinomial(), y)
    assert 1.4 < result.summary()["size"] < 2.9  # Three standard errors of its logarithm.
    assert (
        stats.kstest(metrics.pit(result.predict(COORDS[TEST]), y[TEST]), "uniform").pvalue > 0.001
    )


@pytest.mark.slow
def test_many_zeros_need_inflation_which_takes_a_users_likelihood(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(4 + 0.5 * W)) * (rng.random(700) < 0.5)
    with pytest.raises(ValueError, match="times the mean response.*ZeroInflated"):
        fit(nnngp.Poisson(), y)
    fit(nnngp.ZeroInflated(OwnCounts()), y).save(tmp_path / "fit")
    result = nnngp.load(tmp_path / "fit", [OwnCounts])
    assert result.summary()["zero_probability"] == pytest.approx((y[TRAIN] == 0).mean(), abs=0.01)
    prediction = result.predict(COORDS[TEST])
    assert stats.kstest(metrics.pit(prediction, y[TEST]), "uniform").pvalue > 0.001
    assert (prediction.sample(50, key=KEY) == 0).mean() == pytest.approx(
        prediction.cdf(0).mean(), abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bernoulli", "Poisson"])
def test_separation_is_named_and_stays_finite(name):
    zone = np.where(np.arange(400) < 30, "dead", "alive")
    y = (
        X > 0
        if name == "Bernoulli"
        else np.random.default_rng(0).poisson(np.exp(W)) * (np.arange(700) >= 30)
    )
    covariates = {"x": X[TRAIN]} if name == "Bernoulli" else {"zone": zone}
    with pytest.warns(nnngp.ConvergenceWarning, match=r"complete separation.*\['(x|zone=dead)'\]"):
        result = fit(getattr(nnngp, name)(), y, covariates)
    mean = result.predict(COORDS[TRAIN], covariates).mean
    assert mean[y[TRAIN] == 0].min() < 0.05
    assert mean.mean() == pytest.approx(y[TRAIN].mean(), rel=0.1)


def test_all_zero_counts_are_refused():
    with pytest.raises(ValueError, match="every value is 0"):
        fit(nnngp.Poisson(), np.zeros(700))


@pytest.mark.optimized
@pytest.mark.slow
def test_many_counts_settle_by_newtons_method_without_a_guide():
    split = datasets.cosine_counts("poisson")
    model = zoo.nngp(likelihood=nnngp.Poisson())
    found = nnngp.fit(model, split.coords, split.y, key=KEY)
    assert found.converged
    # A guide would leave hundreds of stochastic steps in the trace.
    assert len(found.trace) < 50
    assert found.predict(split.coords[:5000]).mean.mean() == pytest.approx(
        split.y[:5000].mean(), abs=4 * np.sqrt(split.y.mean() / 5000)
    )
