import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import nnngp
from nnngp import distributions as distributions
from nnngp._distributions.composite import add_noise
from nnngp._distributions.crps import crps
from nnngp._distributions.observed import Signal
from nnngp._distributions.warped import Transform, Warped

LEVELS = np.array([1e-5, 0.025, 0.5, 0.7, 0.999])


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


@eqx.filter_jit
def mapped(function, values):
    return jax.vmap(lambda value: function(value))(values)


def each(function, values):
    """A distribution's parameters are arguments, so that its whole family shares one program."""
    function = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, function)
    return np.asarray(mapped(function, np.asarray(values, float)))


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (distributions.Normal(1.0, 2.0), stats.norm(1, 2)),
        (distributions.StudentT(1.0, 2.0, 2.05), stats.t(2.05, 1, 2)),
        (distributions.StudentT(1.0, 2.0, 7.5), stats.t(7.5, 1, 2)),
        (distributions.StudentT(1.0, 2.0, 200.0), stats.t(200, 1, 2)),
        (distributions.SkewNormal(1.0, 2.0, -6.0), stats.skewnorm(-6, 1, 2)),
        (distributions.Beta(0.4, 3.0), stats.beta(0.4, 3)),
        (distributions.Gamma(np.log(2.0), 0.3), stats.gamma(0.3, scale=2 / 0.3)),
        (distributions.Gamma(np.log(2.0), 900.0), stats.gamma(900, scale=2 / 900)),
        (distributions.LogNormal(1.0, 2.0), stats.lognorm(2, scale=np.e)),
        (distributions.Beta(900.0, 2000.0), stats.beta(900, 2000)),
        (distributions.GEV(1.0, 2.0, 0.2), stats.genextreme(-0.2, 1, 2)),
        (distributions.GEV(1.0, 2.0, -0.2), stats.genextreme(0.2, 1, 2)),
        (distributions.Binomial(0.3, 9.0), stats.binom(9, special.expit(0.3))),
        (distributions.Binomial(-6.0, 2000.0), stats.binom(2000, special.expit(-6))),
        (distributions.Binomial(0.0, 1e5), stats.binom(10**5, 0.5)),
        *[
            (distributions.Poisson(np.log(m)), stats.poisson(m))
            for m in (0.01, 3.3, 31.0, 45.0, 1e6)
        ],
        *[
            (distributions.NegativeBinomial(np.log(mean), size), negative_binomial(mean, size))
            for mean, size in ((0.01, 2.0), (7.0, 0.3), (1e6, 4.0), (1e6, 9000.0))
        ],
    ],
)
def test_distributions_match_scipy(ours, theirs):
    inner = theirs.ppf(LEVELS)
    x = np.r_[-np.inf, -30, -3, 0, 1, 1.5, 2, 4, 4.5, 5, 9, 31, 32, 40, 5e4, inner, np.inf]
    density = theirs.logpmf if ours.discrete else theirs.logpdf
    # Log-gamma functions of a million lose the digits of their size.
    tolerance = 1e-9 + 1e-14 * theirs.mean()
    np.testing.assert_allclose(each(ours.cdf, x), theirs.cdf(x), atol=tolerance)
    np.testing.assert_allclose(each(ours.upper_tail, x), theirs.sf(x), atol=tolerance)
    is_bounded = isinstance(ours, distributions.GEV | distributions.Beta) or ours.is_amount
    x = inner if is_bounded else x[1:-1]
    np.testing.assert_allclose(each(ours.log_prob, x), density(x), rtol=1e-7)
    np.testing.assert_allclose(each(ours.quantile, LEVELS), inner, rtol=1e-6)
    np.testing.assert_allclose([ours.mean(), ours.variance()], theirs.stats())


@pytest.mark.parametrize(
    ("ours", "theirs", "x"),
    [
        (distributions.StudentT(0.0, 1.0, 30.0), stats.t(30), 100.0),
        (distributions.SkewNormal(0.0, 1.0, -4.0), stats.skewnorm(-4), 3.0),
        (distributions.SkewNormal(0.0, 1.0, 4.0), stats.skewnorm(4), 12.0),
        (distributions.GEV(0.0, 1.0, 0.0), stats.gumbel_r(), 50.0),
        (distributions.Poisson(-4.0), stats.poisson(np.exp(-4)), 20.0),
        (distributions.Poisson(np.log(1e4)), stats.poisson(1e4), 11500.0),
        (distributions.NegativeBinomial(1.0, 5.0), negative_binomial(np.e, 5), 100.0),
        (distributions.Binomial(-3.0, 50.0), stats.binom(50, special.expit(-3)), 40.0),
    ],
)
def test_far_tails_match_scipy(ours, theirs, x):
    assert theirs.sf(x) < 1e-17
    np.testing.assert_allclose(ours.upper_tail(x), theirs.sf(x), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, 0.5, 20.0])
def test_noise_on_a_heavy_tail_is_a_true_convolution(noise):
    x, ours = (
        np.array([-30, -2, 0, 0.7, 4]) * np.hypot(1, noise),
        add_noise(distributions.StudentT(0.0, 1.0, 2.2), noise**2),
    )
    scales = stats.gamma(1.1, scale=1 / 1.1).ppf((np.arange(400_000) + 0.5) / 400_000)
    exact = stats.norm.cdf(x[:, None], scale=np.sqrt(1 / scales + noise**2)).mean(1)
    np.testing.assert_allclose(each(ours.cdf, x), exact, atol=1e-4)
    np.testing.assert_allclose(each(ours.cdf, each(ours.quantile, LEVELS)), LEVELS, rtol=1e-4)


def test_a_learned_shift_leaves_the_value_and_the_slope_at_the_unit():
    start = nnngp.BoxCox().adapt(np.array([0.0, 2.0, 8.0]))
    y = np.array([0.0, 1.0, 4.0 - 1e-4, 4.0 + 1e-4, 30.0])
    for power, shift in ((0.25, 1.0), (-1.5, 400.0)):
        warp = eqx.tree_at(lambda w: (w.power.value, w.shift.value), start, (power, shift))
        z = each(warp, y)
        back = each(warp.inverse, z)
        np.testing.assert_allclose(z[2:4], [-1e-4 / 4, 1e-4 / 4], rtol=1e-4)
        np.testing.assert_allclose(back, y, atol=1e-9)
        assert np.corrcoef(z, special.boxcox(y + shift, power))[0, 1] > 1 - 1e-12


def test_noise_on_a_skew_normal_matches_a_numerical_convolution():
    exact = integrate.quad(
        lambda u: stats.skewnorm.pdf(u, 3) * stats.norm.cdf(0.4 - u, scale=0.5), -9, 9
    )
    assert add_noise(distributions.SkewNormal(0.0, 1.0, 3.0), 0.25).cdf(0.4) == pytest.approx(
        exact[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 3.0])
@pytest.mark.parametrize(("mean", "spread"), [(0.01, 1.0), (4.0, 2.0), (300.0, 0.5), (1e6, 0.3)])
def test_counts_on_an_uncertain_signal_match_brute_force(mean, spread, size):
    likelihood = nnngp.Poisson() if size is None else nnngp.NegativeBinomial(size)
    ours = likelihood.averaged_over(
        Signal.tabulate(distributions.Normal(np.log(mean), spread), True), 1.0
    )
    z = np.linspace(-7, 7, 20_001)
    weights, means = special.softmax(-(z**2) / 2), mean * np.exp(spread * z)
    given = stats.poisson(means) if size is None else negative_binomial(means, size)
    counts = each(ours.quantile, [0.01, 0.3, 0.7, 0.995])[:, None]
    np.testing.assert_allclose(each(ours.cdf, counts[:, 0]), given.cdf(counts) @ weights, atol=2e-4)
    np.testing.assert_allclose(
        np.exp(each(ours.log_prob, counts[:, 0])), given.pmf(counts) @ weights, rtol=5e-3
    )
    # The CRPS is E|X − y| − E|X − X′| / 2, here from a million stratified draws.
    rng = np.random.default_rng(0)
    means = mean * np.exp(spread * stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6))
    draws = np.sort(rng.poisson(means * (1 if size is None else rng.gamma(size, 1 / size, 10**6))))
    y, half = counts[3, 0] + 1, (2 * np.arange(1, 10**6 + 1) - 10**6 - 1.0) @ draws / 1e12
    (found,) = each(jax.tree_util.Partial(crps, ours), [[y, -np.inf, np.inf]])
    assert found == pytest.approx(abs(draws - y).mean() - half, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.05, 1.5])
def test_a_log_warp_of_a_normal_is_lognormal(spread):
    ours = Warped(distributions.Normal(1.0, spread), Transform(nnngp.Log(), np.array([0, np.inf])))
    theirs, y = stats.lognorm(spread, scale=np.e), 3.1
    np.testing.assert_allclose(ours.moments(), theirs.stats(), rtol=1e-6)
    np.testing.assert_allclose(each(ours.quantile, LEVELS), theirs.ppf(LEVELS))
    np.testing.assert_allclose(each(ours.log_prob, [-1, 0, y]), theirs.logpdf([-1, 0, y]))
    z = (np.log(y) - 1) / spread
    shortfall = special.ndtr(z - spread) + special.ndtr(spread / 2**0.5) - 1
    exact = y * (2 * special.ndtr(z) - 1) - 2 * theirs.mean() * shortfall  # Baran and Lerch (2015).
    assert crps(ours, np.array([y, -np.inf, np.inf])) == pytest.approx(exact, rel=1e-4)


def test_a_warp_with_a_limit_goes_on_at_half_its_mean_slope():
    warp = nnngp.BoxCox(nnngp.fixed(-1.0), nnngp.fixed(0.0))  # `1 − 1/y`
    ours = Warped(
        distributions.Normal(0.8, 0.1), Transform(warp, np.array([0, 100.0]), np.asarray(1.0))
    )

    def inverse(z):  # From 1 to 100 the warp rises by 0.99.
        return 1 / (1 - z) if z < 0.99 else 100 + (z - 0.99) * 200

    normal = stats.norm(0.8, 0.1)
    exact = integrate.quad(lambda z: inverse(z) * normal.pdf(z), 0, 2, points=[0.99])[0]
    assert ours.mean() == pytest.approx(exact, rel=1e-5)
    assert ours.quantile(0.999) == pytest.approx(inverse(normal.ppf(0.999)))
    assert ours.cdf(120.0) == pytest.approx(normal.cdf(1.09))
    assert np.exp(ours.log_prob(120.0)) == pytest.approx(normal.pdf(1.09) / 200)


def test_what_falls_outside_the_support_is_a_point_mass():
    warp = nnngp.BoxCox(nnngp.fixed(1.0), nnngp.fixed(0.0))  # `y − 1`
    ours, normal = (
        Warped(distributions.Normal(-0.7, 1.0), Transform(warp, np.array([0, 9.0]))),
        stats.norm(0.3),
    )
    assert ours.cdf(-1e-9) == ours.quantile(0.3) == 0
    np.testing.assert_allclose([ours.cdf(0.0), np.exp(ours.log_prob(0.0))], normal.cdf(0))
    assert ours.mean() == pytest.approx(0.3 * normal.sf(0) + normal.pdf(0))
    exact = integrate.quad(lambda z: normal.sf(z) ** 2, 0, 12)[0]
    for y in (0.0, -2.0):
        assert crps(ours, np.array([y, -np.inf, np.inf])) == pytest.approx(exact - y, rel=1e-4)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.0, 2.7, 5.5])
def test_matern_matches_scipy_in_value_and_gradient(smoothness):
    def exact(nu, d):
        r = np.sqrt(2 * nu) * d
        return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)

    def ours(nu, d):
        return nnngp.Matern(1.0, 1.0, nu)(d)

    d, h = np.geomspace(1e-5, 30, 200), 1e-4
    by_nu, by_d = jax.jit(jax.vmap(jax.grad(ours, (0, 1)), (None, 0)))(smoothness, d)
    np.testing.assert_allclose(
        each(lambda d: ours(smoothness, d), np.r_[0, d]), np.r_[1, exact(smoothness, d)], atol=1e-8
    )
    np.testing.assert_allclose(
        by_nu, (exact(smoothness + h, d) - exact(smoothness - h, d)) / (2 * h), atol=1e-5
    )
    slope = (exact(smoothness, d * (1 + h)) - exact(smoothness, d * (1 - h))) / (2 * h)
    np.testing.assert_allclose(by_d * d, slope, atol=1e-6)


@pytest.mark.parametrize(
    ("mean", "dispersion", "power"), [(3, 2, 1.5), (0.05, 9, 1.1), (400, 0.3, 1.8)]
)
def test_tweedie_matches_its_long_series_far_into_the_tail(mean, dispersion, power):
    """It is a Poisson number of gamma amounts."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    counts = np.arange(1, 3000)[:, None]
    sums = stats.gamma(
        counts * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    x = mean + np.sqrt(dispersion * mean**power) * np.array([0, 0.5, 3, 12, 30])
    x = np.r_[mean / 1000, x]
    ours = distributions.Tweedie(np.log(mean), float(dispersion), power)
    weights = stats.poisson(rate).logpmf(counts)
    np.testing.assert_allclose(
        each(ours.log_prob, x), special.logsumexp(weights + sums.logpdf(x), 0), rtol=1e-6
    )
    np.testing.assert_allclose(
        each(ours.upper_tail, x), (np.exp(weights) * sums.sf(x)).sum(0), rtol=1e-5
    )
    assert ours.log_prob(0.0) == pytest.approx(-rate)


@pytest.mark.parametrize("concentration", [0.01, 2.0, 30.0, 1e5])
def test_von_mises_matches_scipy_across_north(concentration):
    ours = distributions.VonMises(-0.1, concentration)
    theirs = stats.vonmises(concentration, loc=2 * np.pi - 0.1)
    x = theirs.ppf([0.025, 0.4, 0.9])
    np.testing.assert_allclose(each(ours.log_prob, x - 2 * np.pi), theirs.logpdf(x), atol=1e-8)
    np.testing.assert_allclose(each(ours.quantile, [0.025, 0.4, 0.9]), x, atol=1e-5)


def test_a_mixture_of_bearings_goes_round_the_circle():
    ours = distributions.Mixture(
        np.array([5.0, 5.0]), distributions.VonMises(np.array([-0.2, 0.4]), np.full(2, 8.0))
    )
    assert ours.mean() == pytest.approx(0.1)
    mass = integrate.quad(lambda x: stats.vonmises(8, [-0.2, 0.4]).pdf(x).mean(), 0.1 - np.pi, 0.3)[
        0
    ]
    assert ours.cdf(0.3) == pytest.approx(mass)


def test_moments_come_by_quadrature_unless_they_are_written():
    class Gumbel(distributions.AbstractDistribution):
        def log_prob(self, x):
            return -x - jax.numpy.exp(-x)

        def cdf(self, x):
            return jax.numpy.exp(-jax.numpy.exp(-x))

        def sample(self, key):
            return jax.random.gumbel(key)

    np.testing.assert_allclose(
        [Gumbel().mean(), Gumbel().variance()], stats.gumbel_r.stats(), rtol=1e-3
    )
