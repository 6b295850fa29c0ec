import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from flowjax.distributions import Normal as FlowNormal
from sklearn.gaussian_process.kernels import RBF, Matern

import nnngp
from nnngp import distributions as distributions
from nnngp._process.kriging import Patch, krige

from ..support import COORDS

MEMBERS = [
    nnngp.Exponential(),
    nnngp.Matern32(),
    nnngp.Matern52(),
    nnngp.SquaredExponential(),
    nnngp.Matern32() + nnngp.Exponential(),
    nnngp.Periodic(0.7),
    nnngp.Same("x"),
    nnngp.Dot("x"),
    nnngp.Matern32().on("x") * nnngp.Periodic(0.7).on("y") + nnngp.Same("label"),
    nnngp.LinearTrend(),
    nnngp.RidgeTrend(),
    nnngp.SmoothTrend(),
    nnngp.GroupTrend("label"),
    nnngp.SeasonalTrend("x"),
    nnngp.GPTrend(num_inducing=8),
    nnngp.LinearMean(),
    nnngp.GPResidualMean(),
    nnngp.NetworkMean(),
    nnngp.KrigingVariance(),
    nnngp.RoughnessVariance(),
    nnngp.NetworkVariance(),
    nnngp.FIC(5),
    nnngp.Nystrom(5, train=True),
    nnngp.Exact(),
    nnngp.Gaussian(),
    nnngp.StudentT(nnngp.GPResidualMean()),
    nnngp.SkewNormal(skewness=-0.8),
    nnngp.SkewNormal(skewness=0.0),
    nnngp.NeighborMixture(),
    nnngp.GaussianNoise(),
    nnngp.Bernoulli(),
    nnngp.Binomial(),
    nnngp.Poisson(),
    nnngp.NegativeBinomial(),
    nnngp.ZeroInflated(nnngp.Poisson()),
    nnngp.StudentTNoise(),
    nnngp.Gamma(),
    nnngp.Tweedie(),
    nnngp.Ordinal(["a", "b", "c"]),
    nnngp.Direct(),
    nnngp.ClassVotes(),
    nnngp.Learned(nnngp.PoolingNetwork(8, 4)),
    nnngp.PoolingNetwork(8, 4),
    nnngp.GEVNoise(),
    nnngp.Matern(),
    nnngp.Beta(),
    nnngp.GEV(),
    nnngp.GPResidualMean(relevance=True),
    nnngp.Euclidean(),
    nnngp.Anisotropic(),
    nnngp.LonLat(),
    nnngp.Within(shapely.box(-5, -5, 5, 5)),
    nnngp.Log(),
    nnngp.BoxCox(),
    nnngp.Logit(),
    nnngp.Clipped(high=5.0, warp=nnngp.BoxCox()),
    nnngp.VecchiaGuide(),
    nnngp.MeanFieldGuide(),
    nnngp.LowRankGuide(2),
    nnngp.MAFGuide(2, 8),
    nnngp.FlowGuide(lambda key, sites: FlowNormal(jnp.zeros(sites))),
]


@pytest.mark.slow
@pytest.mark.parametrize("part", MEMBERS, ids=lambda part: type(part).__name__)
def test_every_member_passes_the_shared_checks(part):
    assert nnngp.testing.check(part) is None


def test_no_exported_member_is_left_out():
    exported = [getattr(nnngp, name) for name in nnngp.__all__]
    families = tuple(c for c in exported if getattr(c, "__name__", "").startswith("Abstract"))
    members = {c for c in exported if isinstance(c, type) and issubclass(c, families)} - set(
        families
    )
    assert members - {nnngp.VI, nnngp.NUTS, nnngp.SBI} <= {type(part) for part in MEMBERS}


class Box(nnngp.AbstractScaledKernel):
    def correlation(self, distance):
        return 1.0 * (distance < 1)


class Kinked(nnngp.AbstractMean):
    def __call__(self, site, values):
        return jnp.sqrt(values @ values * site.kriging_variance)


class Mismatched(nnngp.AbstractWarp):
    def __call__(self, y):
        return jnp.arcsinh(y)

    def inverse(self, z):
        return jnp.exp(z)


class Overconfident(nnngp.AbstractGuide):
    def initialize(self, layout, key):
        return self

    def sample_and_log_prob(self, layout, key):
        z = jax.random.normal(key, (layout.size,))
        return 2 * z, jax.scipy.stats.norm.logpdf(z).sum()


class NoJacobian(nnngp.AbstractGuide):
    """It is right at its start, where the scales are one."""

    moments: jax.Array | None = None

    def initialize(self, layout, key):
        return NoJacobian(jnp.zeros((2, layout.size)))

    def sample_and_log_prob(self, layout, key):
        noise = jax.random.normal(key, (layout.size,))
        return self.moments[0] + jnp.exp(self.moments[1]) * noise, jax.scipy.stats.norm.logpdf(
            noise
        )


class Leaky(distributions.AbstractDistribution):
    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x) + jnp.log(0.9)

    def cdf(self, x):
        return jax.scipy.stats.norm.cdf(x)

    def sample(self, key):
        return jax.random.normal(key)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Box(), "positive semidefinite"),
        (Mismatched(), "does not undo"),
        (Kinked(), "gradient"),
        (Overconfident(), "not that of its draws"),
        (NoJacobian(), "not that of its draws"),
        (Leaky(), "integrates to 0.9"),
    ],
)
def test_the_checks_catch_broken_parts(part, message):
    with pytest.raises(AssertionError, match=message):
        nnngp.testing.check(part)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (nnngp.Exponential, Matern(0.7, nu=0.5)),
        (nnngp.Matern32, Matern(0.7, nu=1.5)),
        (nnngp.Matern52, Matern(0.7, nu=2.5)),
        (nnngp.SquaredExponential, RBF(0.7)),
    ],
)
def test_kernels_match_scikit_learn(ours, theirs):
    d = np.linspace(0, 2, 9)
    np.testing.assert_allclose(
        jax.vmap(ours(2.0, 0.7))(d), 4 * theirs([[0.0]], d[:, None])[0], rtol=1e-5
    )


def test_the_network_starts_linear_and_ignores_neighbor_order_and_position():
    rng = np.random.default_rng(0)
    model = nnngp.Process(nnngp.zoo.neural(num_neighbors=6), COORDS).model
    offsets, values, order = rng.normal(0, 0.1, (6, 2)), rng.normal(size=6), rng.permutation(6)
    call = jax.jit(lambda mean, *arguments: mean(*arguments))
    trained = jax.tree.map(
        lambda x: x + x.ndim * rng.normal(0, 0.05, x.shape), model.conditional.mean
    )
    with jax.enable_x64(True):
        both = jax.jit(krige)(
            model,
            Patch(
                np.array([[0.0, 0], [9, 9]]),
                np.stack([offsets, offsets[order]]),
                np.ones((2, 6), bool),
                np.zeros((2, 0)),
            ),
        )
        a, b = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        linear = float(a.weights @ values)
        assert call(model.conditional.mean, a, values) == pytest.approx(linear)
        assert call(trained, a, values) == pytest.approx(float(call(trained, b, values[order])))
        assert call(trained, a, values) != pytest.approx(linear)
