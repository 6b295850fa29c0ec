"""What a researcher brings: an optimizer, a sampler, a network, a flow."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from flowjax import bijections
from flowjax import distributions as flows
from scipy import stats

import nnngp
from nnngp import fixed, zoo
from nnngp._inference.gaussian import propagation

from ..support import (
    COORDS,
    KEY,
    NEW,
    Y,
    dense_posterior,
    fitted,
    gaussian_field,
    known_nngp,
    matern,
)

FEW, FEW_Y = gaussian_field(20, noise=0.5)
ONE_UNKNOWN = zoo.nngp(
    kernel=nnngp.Matern32(nnngp.Parameter(prior=flows.LogNormal(0.5, 0.4)), fixed(0.3)),
    likelihood=nnngp.GaussianNoise(fixed(0.25)),
    num_neighbors=20,
    latent=False,
)


def exact_log_posterior(log_scale):
    covariance = matern(FEW, FEW, np.exp(log_scale), 0.3) + np.eye(20) / 4
    likelihood = stats.multivariate_normal.logpdf(FEW_Y, cov=covariance)
    return likelihood + stats.norm.logpdf(log_scale, 0.5, 0.4)


class OnAGrid(nnngp.AbstractMethod):
    def run(self, target, key):
        grid = jnp.linspace(-2, 2, 801)[:, None]
        values = jax.vmap(target.log_density)(grid)
        exact = [exact_log_posterior(x) for x in np.asarray(grid[::100, 0])]
        np.testing.assert_allclose(np.diff(values[::100]), np.diff(exact), atol=1e-5)
        assert target.model(grid[400]).kernel.scale.value == pytest.approx(1)
        return grid[jr.categorical(key, values, shape=(2, 500))]


@pytest.mark.slow
@pytest.mark.optimized
def test_a_users_method_gets_the_exact_density_and_its_draws_are_used():
    fit = nnngp.fit(ONE_UNKNOWN, FEW, FEW_Y, key=KEY, method=OnAGrid(), coefficients=[0])
    grid = np.linspace(-2, 2, 200)
    weights = np.exp([exact_log_posterior(x) for x in grid])
    summary = fit.summary()
    error = 4.5 * summary.standard_errors["sigma_C"] / np.sqrt(1000)
    assert summary["sigma_C"] == pytest.approx(np.average(np.exp(grid), weights=weights), abs=error)
    assert "OnAGrid, converged" in summary.heading


class Returns(nnngp.AbstractMethod):
    answer: object

    def run(self, target, key):
        return self.answer(target)


def fit_with(answer):
    return nnngp.fit(ONE_UNKNOWN, FEW, FEW_Y, key=KEY, method=Returns(answer), coefficients=[0])


def test_a_method_that_goes_wrong_is_caught():
    with pytest.raises(ValueError, match=r"Returns.run returned shape \(5, 3\)"):
        fit_with(lambda target: np.zeros((5, 3)))
    with pytest.raises(nnngp.FitError, match="not finite"):
        fit_with(lambda target: np.full((5, 1), np.nan))
    with pytest.warns(nnngp.ConvergenceWarning, match="R-hat"):
        assert not fit_with(lambda target: np.linspace(-1, 1, 200)[:, None]).converged
    with pytest.warns(nnngp.ConvergenceWarning, match="gave up"):
        fit_with(lambda target: nnngp.Result(target.initial, problems=("it gave up",)))


def test_ravel_holds_what_is_fixed_and_keeps_the_bounds():
    kernel = nnngp.Matern32(fixed(2.0), nnngp.Parameter(0.05, lower=0.01, upper=0.1))
    process = nnngp.Process(zoo.nngp(kernel=kernel, likelihood=nnngp.GaussianNoise(0.1)), COORDS)
    vector, unravel = nnngp.ravel(process)
    assert len(vector) == 2
    assert unravel(vector).log_prob(Y) == pytest.approx(process.log_prob(Y))
    for shift, end in ((-30, 0.01), (30, 0.1)):
        moved = unravel(vector + shift).model.kernel
        assert (moved.scale.value, moved.range.value) == pytest.approx((2, end))
    with pytest.raises(ValueError, match="has no value"):
        nnngp.ravel(zoo.nngp())


def test_an_optax_optimizer_is_the_one_that_moves():
    def fit(optimizer):
        method = nnngp.VI(nnngp.MeanFieldGuide(), optimizer=optimizer)
        model = known_nngp(20, noise=0.5)
        return nnngp.fit(model, FEW, FEW_Y, key=KEY, method=method, coefficients=[0])

    # Independent normals find the variances given all other sites.
    precision = np.diag(np.linalg.inv(dense_posterior(FEW, FEW_Y, FEW, noise=0.5)[1]))
    schedule = optax.cosine_decay_schedule(0.02, 600)
    moved, idle = (
        fit(each).predict(FEW, target="latent") for each in (optax.adam(schedule), optax.sgd(0.0))
    )
    np.testing.assert_allclose(moved.std**-2, precision, rtol=0.3)
    assert not np.allclose(moved.mean, idle.mean)


def test_a_gaussian_field_under_gaussian_noise_has_its_closed_form():
    fit = nnngp.fit(known_nngp(20, noise=0.5), FEW, FEW_Y, key=KEY, coefficients=[0])
    mean, covariance = dense_posterior(FEW, FEW_Y, FEW, noise=0.5)
    latent = fit.predict(FEW, target="latent")
    np.testing.assert_allclose([latent.mean, latent.std**2], [mean, np.diag(covariance)], atol=1e-4)


class Recurrent(nnngp.AbstractMean):
    cell: eqx.nn.GRUCell
    norm: eqx.nn.LayerNorm

    def __call__(self, site, values):
        state = self.cell(values, jnp.zeros(3))
        return site.weights @ values + self.norm(state)[0]


@pytest.mark.slow
def test_any_layer_is_trained_on_few_sites_traced_and_loaded(tmp_path):
    mean = Recurrent(eqx.nn.GRUCell(7, 3, key=KEY), eqx.nn.LayerNorm(3))
    nnngp.testing.check(mean)  # It takes seven neighbors, and no other number.
    model = nnngp.Model(conditional=nnngp.Gaussian(mean), latent=False, num_neighbors=7)
    fit = nnngp.fit(model, COORDS, Y, key=KEY)
    assert not np.allclose(fit.model.conditional.mean.cell.weight_ih, mean.cell.weight_ih)
    assert len(fit.trace) > 200 and fit.trace[:10].mean() < fit.trace[150:200].mean()
    kriging = fitted("nngp", latent=False).predict(NEW)
    assert abs(fit.predict(NEW).mean - kriging.mean).mean() < kriging.std.mean()
    fit.save(tmp_path / "fit")
    loaded = nnngp.load(tmp_path / "fit", [Recurrent])
    np.testing.assert_array_equal(loaded.predict(NEW).mean, fit.predict(NEW).mean)


class FromFlowJAX(nnngp.AbstractConditional):
    family: type = eqx.field(static=True)

    def __call__(self, site, values, shared):
        return self.family(site.weights @ values, jnp.sqrt(site.kriging_variance))


@pytest.mark.parametrize(
    ("family", "exact"), [(flows.Normal, stats.norm), (flows.Logistic, stats.logistic)]
)
def test_a_conditional_may_return_a_flowjax_distribution(family, exact):
    kriging = known_nngp(20, latent=False)
    model = eqx.tree_at(lambda model: model.conditional, kriging, FromFlowJAX(family))
    ours, normal = (
        nnngp.fit(each, FEW, FEW_Y, key=KEY, coefficients=[0]).predict(NEW)
        for each in (model, kriging)
    )
    expected = exact(normal.mean, normal.std)
    np.testing.assert_allclose(ours.quantile(0.9), expected.ppf(0.9), atol=1e-3)
    np.testing.assert_allclose(ours.cdf(0.3), expected.cdf(0.3), atol=1e-4)
    np.testing.assert_allclose(ours.std, expected.std(), rtol=1e-3)


class HoldsFlow(nnngp.AbstractConditional):
    flow: flows.AbstractDistribution

    def __call__(self, site, values, shared):
        krige = bijections.Affine(site.weights @ values, jnp.sqrt(site.kriging_variance))
        return flows.Transformed(self.flow, krige)


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
def test_a_samplers_fit_with_a_flow_is_saved_whole(tmp_path):
    """Its constraints are code, and the file holds the flow once for each draw."""
    bend = bijections.Chain([bijections.Affine(0.1, 1.2), bijections.LeakyTanh(0.5)])
    conditional = HoldsFlow(flows.Transformed(flows.Normal(0.0, 0.8), bend))
    model = eqx.tree_at(lambda model: model.conditional, ONE_UNKNOWN, conditional)
    method = nnngp.NUTS(num_draws=10, num_warmup=20, num_chains=1)
    fit = nnngp.fit(model, FEW, FEW_Y, key=KEY, method=method)
    fit.save(tmp_path / "fit")
    loaded = nnngp.load(tmp_path / "fit", classes=[HoldsFlow])
    before, after = (each.predict(NEW) for each in (fit, loaded))
    np.testing.assert_allclose([after.mean, after.std], [before.mean, before.std], rtol=1e-9)
    assert loaded.summary() == fit.summary()


class Whole(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        return nnngp.distributions.Poisson(site.weights @ values)


def test_a_discrete_conditional_is_pointed_to_the_direct_likelihood():
    with pytest.raises(ValueError, match=r"discrete or circular.*Direct\(\)"):
        nnngp.fit(nnngp.Model(conditional=Whole(), latent=False), COORDS, Y, key=KEY)


@pytest.mark.slow
def test_unsettled_expectation_propagation_is_not_converged(monkeypatch):
    monkeypatch.setattr(propagation, "_ROUNDS", 1)
    with pytest.warns(nnngp.ConvergenceWarning, match="expectation propagation had not settled"):
        assert not nnngp.fit(zoo.positive(), COORDS, Y.clip(0), key=KEY).converged
