"""One small class of each family, defined here alone, goes through everything."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import nnngp

from ..support import COORDS, KEY, NEW, Y, fitted

X = np.random.default_rng(3).normal(size=80)


class Cauchy(nnngp.AbstractScaledKernel):
    def correlation(self, distance):
        return 1 / (1 + distance**2)


class Damped(nnngp.AbstractMean):
    factor: jax.Array

    def __call__(self, site, values):
        return self.factor * site.weights @ values


class Inflated(nnngp.AbstractVariance):
    factor: nnngp.Parameter

    def __call__(self, site, values):
        return self.factor.value * site.kriging_variance


class Cosines(nnngp.AbstractLowRank):
    def __call__(self, point):
        return jnp.cos(point) / jnp.sqrt(len(point)), jnp.mean(jnp.sin(point) ** 2)


class Perceptron(nnngp.AbstractMean):
    network: eqx.nn.MLP

    def __call__(self, site, values):
        return site.weights @ values + 0.01 * self.network(values)


class Diagonal(nnngp.AbstractGuide):
    moments: jax.Array | None = None

    def initialize(self, layout, key):
        return Diagonal(jnp.zeros((2, layout.size)))

    def sample_and_log_prob(self, layout, key):
        noise, (shift, log_scale) = jr.normal(key, (layout.size,)), self.moments
        return shift + jnp.exp(log_scale) * noise, (
            jax.scipy.stats.norm.logpdf(noise) - log_scale
        ).sum()


CUSTOM = nnngp.Model(
    kernel=Cauchy(),
    conditional=nnngp.Gaussian(Damped(jnp.array(0.5)), Inflated(nnngp.Parameter(1.0, lower=0))),
)


def close_to_kriging(fit):
    return abs(fit.predict(NEW).mean - fitted("nngp", latent=False).predict(NEW).mean).mean() < 0.15


def test_kernel_mean_variance_and_guide(tmp_path):
    fit = nnngp.fit(CUSTOM, COORDS, Y, key=KEY, method=nnngp.VI(Diagonal()))
    assert close_to_kriging(fit)
    assert fit.summary()["factor_1"] == pytest.approx(1, abs=0.15)
    assert np.isfinite(nnngp.Process(CUSTOM, COORDS).simulate(KEY)).all()

    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="'Cauchy'.*classes="):
        nnngp.load(tmp_path / "fit")
    loaded = nnngp.load(tmp_path / "fit", classes=[Cauchy, Damped, Inflated])
    np.testing.assert_array_equal(loaded.predict(NEW).std, fit.predict(NEW).std)


@pytest.mark.slow
def test_low_rank():
    model = nnngp.Model(conditional=nnngp.Gaussian(nnngp.GPResidualMean(Cosines())))
    assert close_to_kriging(nnngp.fit(model, COORDS, Y, key=KEY))


@pytest.mark.slow
def test_a_mean_that_holds_an_equinox_network(tmp_path):
    mean = Perceptron(eqx.nn.MLP(10, "scalar", 8, 1, key=KEY))
    fit = nnngp.fit(nnngp.Model(conditional=nnngp.Gaussian(mean), latent=False), COORDS, Y, key=KEY)
    assert close_to_kriging(fit)
    fit.save(tmp_path / "fit")
    loaded = nnngp.load(tmp_path / "fit", classes=[Perceptron])
    np.testing.assert_array_equal(loaded.predict(NEW).mean, fit.predict(NEW).mean)


def test_a_parameter_that_nothing_sets_is_named():
    model = nnngp.Model(conditional=nnngp.Gaussian(variance=Inflated(nnngp.Parameter())))
    with pytest.raises(ValueError, match="model.conditional.variance.factor.*no value"):
        nnngp.fit(model, COORDS, Y, key=KEY)


class Offset(nnngp.AbstractMean):
    def __call__(self, site, values):
        return site.weights @ values + 1e-3 * (site.trend - site.covariates[0])


@pytest.mark.parametrize("latent", [False, True])
def test_a_conditional_sees_its_covariates_and_trend(latent):
    model = nnngp.Model(conditional=nnngp.Gaussian(Offset()), latent=latent)
    fit = nnngp.fit(model, COORDS, Y + 3 * X, X, key=KEY, coefficients=[0, 3])
    low, high = (fit.predict(NEW, np.full(25, x), target="latent").mean for x in (0, 500))
    np.testing.assert_allclose(high - low, 1)
    process = nnngp.Process(model, COORDS, NEW[:1], covariates=np.r_[X, 0], trend=np.r_[X, 1000])
    plain = nnngp.Process(nnngp.Model(latent=latent), COORDS, NEW[:1])
    assert process.condition(Y).mean == pytest.approx(plain.condition(Y).mean + 1)


class OwnNoise(nnngp.AbstractLikelihood):
    noise_variance: nnngp.Parameter = nnngp.fixed(0.04)
    is_additive = True

    def __call__(self, signal, trials):
        return nnngp.distributions.Normal(signal, jnp.sqrt(self.noise_variance.value))


class OwnNormal(nnngp.AbstractLocationScale):
    is_conjugate = True

    def family(self, loc, scale):
        return nnngp.distributions.Normal(loc, scale)


class Stretched(nnngp.AbstractSpace):
    def metric(self, dimension):
        return np.diag([1.0, 4.0])


def test_declared_traits_and_an_own_space_do_what_ours_do():
    own = nnngp.zoo.nngp(likelihood=OwnNoise(), space=Stretched(), latent=False)
    ours = nnngp.zoo.nngp(likelihood=nnngp.GaussianNoise(nnngp.fixed(0.04)), latent=False)
    np.testing.assert_allclose(
        nnngp.fit(own, COORDS, Y, key=KEY).predict(NEW).std,
        nnngp.fit(ours, COORDS * [1, 4], Y, key=KEY).predict(NEW * [1, 4]).std,
    )
    densities = (
        nnngp.Process(nnngp.Model(conditional=family(nnngp.GPResidualMean())), COORDS).log_prob(Y)
        for family in (OwnNormal, nnngp.Gaussian)
    )
    assert next(densities) == pytest.approx(next(densities))
