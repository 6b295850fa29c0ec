"""Maps from a few neighbors, beside dense kriging from all the rows."""

import jax.numpy as jnp
import numpy as np
import pytest

import nnngp
from nnngp._inference import sizes

from ..support import KEY, dense_posterior, known_nngp, matern

RNG = np.random.default_rng(0)
NEW = RNG.random((100, 2))
LAYOUTS = {
    "noisy": (RNG.random((240, 2)), 1.0),
    "lines": (np.c_[np.tile(np.linspace(0, 1, 80), 3), np.repeat([0.1, 0.5, 0.9], 80)], 0.1),
    "clusters": (np.repeat(RNG.random((8, 2)), 30, axis=0) + RNG.normal(0, 0.02, (240, 2)), 0.1),
}


def sampled(name):
    coords, noise = LAYOUTS[name]
    root = np.linalg.cholesky(matern(coords, coords, length=0.3) + noise**2 * np.eye(240))
    return coords, root @ np.random.default_rng(1).normal(size=240), noise


def mapped(model, coords, y, new=NEW):
    return nnngp.fit(model, coords, y, key=KEY, coefficients=[0.0]).predict(new, target="signal")


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_surface_brings_a_map_near_dense_kriging(name, monkeypatch):
    coords, y, noise = sampled(name)
    mean, covariance = dense_posterior(coords, y, NEW, noise=noise)
    model = known_nngp(10, noise=noise, latent=False)

    def excess(prediction):
        """Of the squared error, as a share of the least that is possible."""
        return np.mean((prediction.mean - mean) ** 2 / np.diag(covariance))

    found = mapped(model, coords, y)
    monkeypatch.setattr(sizes, "SURFACE_SITES", 239)
    assert excess(found) < min(0.1, excess(mapped(model, coords, y)) / 2)
    assert np.median(found.std / np.sqrt(np.diag(covariance))) == pytest.approx(1, abs=0.07)


def test_draws_from_noisy_rows_have_the_dense_variance_of_a_total():
    coords, y, noise = sampled("noisy")
    draws = mapped(known_nngp(10, noise=noise, latent=False), coords, y).sample(512, key=KEY)
    exact = np.sqrt(dense_posterior(coords, y, NEW, noise=noise)[1].sum())
    assert draws.sum(1).std() == pytest.approx(exact, rel=0.2)


class Drifting(nnngp.AbstractConditional):
    """It declares no trait."""

    drift: nnngp.Parameter

    def __call__(self, site, values, shared):
        scale = jnp.sqrt(site.kriging_variance)
        return nnngp.distributions.Normal(site.weights @ values + self.drift.value * scale, scale)


def test_a_conditional_of_ones_own_gets_the_surface_and_keeps_its_level():
    coords, y, noise = sampled("noisy")
    kriging = known_nngp(10, noise=noise, latent=False)

    def own(drift):
        parts = {"kernel": kriging.kernel, "likelihood": kriging.likelihood, "latent": False}
        return nnngp.Model(conditional=Drifting(nnngp.fixed(drift)), **parts)

    np.testing.assert_allclose(mapped(own(0.0), coords, y).mean, mapped(kriging, coords, y).mean)
    # Such weights sum to about 0.9, so that this drift holds the field near five.
    assert mapped(own(0.5), coords, y + 5).mean.mean() == pytest.approx(5 + y.mean(), abs=0.2)
