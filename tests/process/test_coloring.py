"""The process as a block of another model."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from flowjax.distributions import LogNormal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nnngp
from nnngp import zoo

from ..support import COORDS, KEY, NEW, matern

SITES = COORDS[:10]
KERNEL = nnngp.Matern32(1.0, 0.3)
SCORES = st.lists(st.floats(-3, 3), min_size=10, max_size=10).map(np.array)


def residual(level):
    return nnngp.Gaussian(nnngp.GPResidualMean(nnngp.FIC(4), theta_tau=[level, 0.1]))


CONDITIONALS = {
    "student": nnngp.StudentT(variance=nnngp.RoughnessVariance()),
    "residual": residual(0.0),
    "no residual": residual(-40.0),
    "kriging": nnngp.Gaussian(),
    "skew": nnngp.SkewNormal(skewness=0.6),
    "mixture": nnngp.NeighborMixture(),
    "beta": nnngp.Beta(),
    "gev": nnngp.GEV(),
}
SELDOM = [
    pytest.param(name, marks=pytest.mark.longest) for name in ("skew", "mixture", "beta", "gev")
]


@functools.cache
def process_of(name):
    kernel = nnngp.Matern32(0.1, 0.3) if name == "beta" else KERNEL
    options = {"conditional": CONDITIONALS[name], "num_neighbors": 3, "latent": name != "beta"}
    process = nnngp.Process(nnngp.Model(kernel=kernel, **options), SITES)
    return process, jax.jit(jax.jacrev(process.color))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student", "residual", *SELDOM])
@given(noise=SCORES)
def test_whiten_undoes_color_and_their_jacobian_gives_the_density(name, noise):
    process, jacobian = process_of(name)
    field = process.color(noise)
    np.testing.assert_allclose(process.whiten(field), noise, atol=1e-6)
    with jax.enable_x64(True):
        volume = np.linalg.slogdet(jacobian(noise))[1]
    density = stats.norm.logpdf(noise).sum() - volume
    assert process.log_prob(field) == pytest.approx(density, abs=1e-5)


@pytest.mark.slow
@given(noise=SCORES)
def test_a_vanishing_residual_colors_as_kriging_does(noise):
    fields = [process_of(name)[0].color(noise) for name in ("no residual", "kriging")]
    np.testing.assert_allclose(*fields, atol=1e-7)


def test_with_all_neighbors_color_is_cholesky_in_the_order_of_the_graph():
    process = nnngp.Process(zoo.nngp(kernel=KERNEL, num_neighbors=10), SITES, NEW[:1])
    order, points, noise = process.order, np.vstack([SITES, NEW[:1]]), np.sin(np.arange(11.0))
    root = np.linalg.cholesky(matern(points[order], points[order], length=0.3))
    np.testing.assert_allclose(process.color(noise)[order], root @ noise[order], atol=1e-6)
    for rank, site in enumerate(order):
        assert set(process.neighbors[site]) - {-1} == set(order[:rank])
    with pytest.raises(ValueError, match="`noise` has shape"):
        process.color(noise[:5])


@pytest.mark.slow
def test_the_slope_of_color_in_the_parameters_is_that_of_differences():
    vector, unravel = nnngp.ravel(process_of("student")[0])
    noise, way = 2 * np.sin(np.arange(10.0)), np.cos(np.arange(len(vector)))
    with jax.enable_x64(True):
        slope = np.asarray(jax.grad(lambda v: unravel(v).color(noise).sum())(vector))
    ends = [unravel(vector + step * way).color(noise).sum() for step in (-1e-5, 1e-5)]
    assert slope @ way == pytest.approx(np.diff(ends)[0] / 2e-5, rel=1e-5)


def test_single_precision_is_refused_where_it_may_be_wrong():
    process = nnngp.Process(zoo.nngp(kernel=nnngp.Matern52(1.0, 3.0)), COORDS)
    with pytest.raises(ValueError, match="too smooth.*enable_x64"):
        jax.jit(process.log_prob)(jnp.zeros(80))
    vector, unravel = nnngp.ravel(process)
    with pytest.raises(ValueError, match="traced in single precision"):
        jax.grad(lambda v: unravel(v).log_prob(np.zeros(80)))(vector)


def test_parameters_are_drawn_from_their_priors_within_their_bounds():
    scale = nnngp.Parameter(prior=LogNormal(np.log(5e4), 0.2))
    length = nnngp.Parameter(prior=lambda x: -(x**2) / 2 - np.log(2 * np.pi) / 2, upper=1.5)
    model = zoo.nngp(kernel=nnngp.Matern32(scale, length))
    drawn = jax.vmap(lambda key: model.sample_prior(key).kernel)(jr.split(KEY, 2000))
    assert stats.kstest(drawn.scale.value, stats.lognorm(0.2, scale=5e4).cdf).pvalue > 0.01
    assert stats.kstest(drawn.range.value, stats.truncnorm(0, 1.5).cdf).pvalue > 0.01
    one = model.sample_prior(KEY)
    a, b = one.kernel.scale.value, one.kernel.range.value
    density = stats.lognorm(0.2, scale=5e4).logpdf(a) + stats.norm.logpdf(b)
    assert one.log_prior() == pytest.approx(density, abs=1e-4)
    slopes = np.log(a * b * (1.5 - b) / 1.5)
    assert one.log_prior(jacobian=True) == pytest.approx(density + slopes, abs=1e-4)
    with pytest.raises(ValueError, match="no free parameter with a prior"):
        zoo.nngp().sample_prior(KEY)
