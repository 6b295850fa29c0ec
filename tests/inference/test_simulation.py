"""Simulation-based inference."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from flowjax.distributions import LogNormal
from scipy import stats

import nnngp
from nnngp import fixed, zoo

from ..support import COORDS, KEY, NEW, Y, gaussian_field, matern


class NormalSampler(eqx.Module):
    loc: jax.Array
    scale: jax.Array

    def sample(self, key):
        return self.loc + self.scale * jr.normal(key)


class OnlySampled(nnngp.AbstractConditional):
    def __call__(self, site, values, shared):
        return NormalSampler(site.weights @ values, jnp.sqrt(site.kriging_variance))


MODEL = nnngp.Model(
    kernel=nnngp.Matern32(nnngp.Parameter(prior=LogNormal(0.0, 0.5)), fixed(0.3)),
    conditional=OnlySampled(),
    likelihood=nnngp.GaussianNoise(fixed(0.04)),
    latent=False,
    num_neighbors=15,
)


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
def test_without_a_density_it_finds_the_exact_posterior_and_is_reused(monkeypatch):
    coords, y = gaussian_field(30)
    method = nnngp.SBI(num_simulations=8000, steps=1000)
    grid = np.linspace(-2.5, 2.5, 200)
    covariances = [matern(coords, coords, np.exp(x), 0.3) + 0.04 * np.eye(30) for x in grid]
    for data in (y, 1.5 * y):
        fit = nnngp.fit(MODEL, coords, data, key=KEY, method=method, coefficients=[0])
        weights = [stats.multivariate_normal.pdf(data, cov=each) for each in covariances]
        weights = weights * stats.norm.pdf(grid, 0, 0.5)
        mean = np.average(np.exp(grid), weights=weights)
        std = np.sqrt(np.average((np.exp(grid) - mean) ** 2, weights=weights))
        assert fit.summary()["sigma_C"] == pytest.approx(mean, abs=std)
        assert fit.summary().standard_errors["sigma_C"] == pytest.approx(std, rel=0.4)
        monkeypatch.setattr(nnngp.Target, "simulate", None)  # The second fit must not train.
    assert np.isfinite(fit.predict(NEW).sample(2, key=KEY)).all()
    with pytest.raises(ValueError, match="loo"):
        _ = fit.log_likelihood


def test_a_method_that_needs_a_density_names_sbi():
    with pytest.raises(ValueError, match=r"only be sampled.*SBI\(\)"):
        nnngp.fit(MODEL, COORDS, Y, key=KEY)


@pytest.mark.parametrize(
    ("prior", "message"),
    [(None, "sigma_C.*no proper prior"), (lambda x: -jnp.log(x), "not proper")],
)
def test_a_parameter_without_a_proper_prior_is_named(prior, message):
    model = zoo.nngp(kernel=nnngp.Matern32(nnngp.Parameter(prior=prior)), latent=False)
    with pytest.raises(ValueError, match=message):
        nnngp.fit(model, COORDS, Y, key=KEY, method=nnngp.SBI())
