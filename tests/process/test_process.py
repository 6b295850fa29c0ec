import json

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

import nnngp

from ..support import KEY, matern

seeds = st.integers(0, 10**6)
M, LENGTH, TAU, LAMBDA = 3, 0.4, (-0.5, 0.3), (0.4, -1.5)


def case(seed, size=14):
    rng = np.random.default_rng(seed)
    return rng.random((size, 2)), rng.normal(size=size), rng.random((4, 2))


def model(low_rank=None, tau=TAU, **options):
    mean = nnngp.LinearMean()
    if low_rank is not None:
        mean = nnngp.GPResidualMean(low_rank, theta_tau=tau, theta_lambda=LAMBDA)
    return nnngp.Model(
        kernel=nnngp.Matern32(1.0, LENGTH),
        conditional=nnngp.Gaussian(mean),
        **({"num_neighbors": M, "ordering": "given"} | options),
    )


def by_hand(coords, w, new):
    """The paper's h, F, τ and rescaled neighbor values, for the reference and new sites."""
    rows = []
    for i, site in enumerate(np.vstack([coords, new])):
        d = cdist([site], coords[:i])[0]
        near = np.argsort(d)[:M]
        cross = matern([site], coords[near], length=LENGTH)[0]
        b = np.linalg.solve(matern(coords[near], coords[near], length=LENGTH), cross)
        tau = np.sqrt(np.exp(TAU[0]) * d.min() ** TAU[1]) if i >= M else 0.0
        scaled = np.exp((LAMBDA[0] + LAMBDA[1] * d[near]) / 2) * w[near] if i >= M else np.zeros(M)
        rows.append((b @ w[near], 1 - b @ cross, tau, scaled))
    return map(np.array, zip(*rows, strict=True))


@given(seeds)
def test_propositions_1_and_2(seed):
    coords, w, new = case(seed)
    h, f, tau, inputs = by_hand(coords, w, new)
    s, u = slice(M, len(w)), slice(len(w), None)
    r = matern(inputs[s], inputs[s])
    g = np.linalg.inv(np.diag(tau[s] ** 2 / f[s]) + np.linalg.inv(r))
    a = tau[s] / f[s] * (w[M:] - h[s])
    density = stats.norm.logpdf(w, h[: len(w)], np.sqrt(f[: len(w)])).sum()
    density += (np.linalg.slogdet(g)[1] - np.linalg.slogdet(r)[1] + a @ g @ a) / 2
    b = matern(inputs[u], inputs[s]) @ np.linalg.inv(r)
    inner = matern(inputs[u], inputs[u]) - b @ r @ b.T + b @ g @ b.T

    process = nnngp.Process(model(nnngp.Exact()), coords, new)
    distribution = process.condition(w)
    assert process.log_prob(w) == pytest.approx(density, rel=1e-4)
    np.testing.assert_allclose(distribution.mean, h[u] + tau[u] * (b @ g @ a), atol=1e-4)
    covariance = np.diag(f[u]) + np.outer(tau[u], tau[u]) * inner
    np.testing.assert_allclose(distribution.covariance(), covariance, atol=1e-5)


@given(seeds)
def test_fic_on_its_own_inputs_is_exact(seed):
    coords, w, new = case(seed)
    inputs = list(by_hand(coords, w, new))[3][M : len(w)]
    fic, exact = (nnngp.Process(model(g), coords, new) for g in (nnngp.FIC(inputs), nnngp.Exact()))
    assert fic.log_prob(w) == pytest.approx(exact.log_prob(w), rel=1e-4)
    np.testing.assert_allclose(fic.condition(w).variance, exact.condition(w).variance, atol=1e-5)


@pytest.mark.slow
@given(seeds, st.sampled_from([-50.0, -np.inf]))
def test_vanishing_tau_gives_nngp_with_finite_gradients(seed, level):
    coords, w, new = case(seed)
    ours = nnngp.Process(model(nnngp.FIC(5), (nnngp.fixed(level), 0.3)), coords, new)
    plain = nnngp.Process(model(), coords, new)
    assert ours.log_prob(w) == pytest.approx(plain.log_prob(w), rel=1e-9)
    np.testing.assert_allclose(ours.condition(w).mean, plain.condition(w).mean, atol=1e-8)
    np.testing.assert_allclose(
        ours.condition(w).covariance(), plain.condition(w).covariance(), atol=1e-9
    )
    with jax.enable_x64(True):
        gradients = eqx.filter_grad(lambda both: both[0].log_prob(both[1]))((ours, w))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@given(seeds, st.sampled_from(["maximin", "coordinate", "random", "given"]))
def test_all_neighbors_give_the_dense_gp_in_the_callers_order(seed, ordering):
    coords, w, _ = case(seed)
    process = nnngp.Process(model(num_neighbors=13, ordering=ordering), coords)
    dense = stats.multivariate_normal(cov=matern(coords, coords, length=LENGTH))
    assert process.log_prob(w) == pytest.approx(dense.logpdf(w), rel=1e-4)


@given(seeds, st.floats(-1e5, 1e5))
def test_translation_changes_nothing(seed, shift):
    coords, w, _ = case(seed)
    a, b = (nnngp.Process(model(nnngp.FIC(5), ordering="maximin"), coords + s) for s in (0, shift))
    assert a.log_prob(w) == pytest.approx(b.log_prob(w), rel=1e-6)


@given(seeds)
def test_a_site_that_nears_a_neighbor_takes_its_value(seed):
    coords, w, _ = case(seed)
    new = coords[5] + np.array([[1e-3], [1e-7], [1e-12], [0.0]])
    distribution = nnngp.Process(model(nnngp.FIC(5), (0.0, 1.0)), coords, new).condition(w)
    assert abs(distribution.mean[2:] - w[5]).max() < 1e-3
    assert distribution.variance[0] > distribution.variance[1] > distribution.variance[2]
    assert distribution.variance[3] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("low_rank", [nnngp.FIC(4), nnngp.Nystrom(4), nnngp.Exact()])
def test_simulation_agrees_with_the_density(low_rank):
    """Stein's identity: under its own density, E[w ∇log p(w)ᵀ] = −I."""
    process = nnngp.Process(
        model(low_rank, (0.5, 0.3), num_neighbors=2, ordering="maximin"), case(3, 6)[0] * 2
    )
    with jax.enable_x64(True):
        w = np.asarray(jax.lax.map(process.simulate, jr.split(KEY, 6000)))
        score = np.asarray(jax.lax.map(jax.grad(process.log_prob), w))
    products = w[:, :, None] * score[:, None]
    assert (abs(products.mean(0) + np.eye(6)) < 4.5 * products.std(0) / np.sqrt(6000)).all()


def test_joint_draws_have_the_distributions_covariance():
    coords, w, new = case(0)
    distribution = nnngp.Process(model(nnngp.FIC(5), (2.0, 0.1)), coords, new).condition(w)
    draws = np.asarray(jax.vmap(distribution.sample)(jr.split(KEY, 20000)))
    np.testing.assert_allclose(
        np.cov(draws.T), distribution.covariance(), atol=0.04 * distribution.variance.max()
    )


def test_gradients_match_differences_through_the_whitener():
    coords, w, _ = case(0)

    def density(length):
        conditional = nnngp.StudentT(variance=nnngp.RoughnessVariance())
        built = nnngp.Model(
            kernel=nnngp.Matern52(1.0, length),
            conditional=conditional,
            num_neighbors=4,
            latent=False,
        )
        return nnngp.Process(built, coords).log_prob(w)

    with jax.enable_x64(True):
        slope = float(jax.grad(density)(0.3))
    assert slope == pytest.approx((density(0.3 + 1e-6) - density(0.3 - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_transformations_work_in_single_precision_and_plain_calls_in_double():
    coords, w, new = case(0)
    process = nnngp.Process(model(nnngp.FIC(5)), coords + 5e6, new + 5e6)
    batched = jax.jit(jax.vmap(process.log_prob))(jnp.array([w, -w]))
    plain = process.log_prob(w)
    assert (batched.dtype, plain.dtype, jnp.zeros(1).dtype) == (np.float32, np.float64, np.float32)
    assert batched[0] == pytest.approx(plain, rel=1e-2)
    assert jax.jit(lambda: process.condition(w).mean)().shape == (4,)
    assert jax.vmap(process.simulate)(jr.split(KEY, 3)).shape == (3, 18)


def test_nnmp_density_written_out():
    coords, w, _ = case(0)
    mixture = nnngp.NeighborMixture(zeta=0.2, kappa=0.8, gamma=[-1.0, 0.0, 0.0])
    built = nnngp.Model(
        kernel=nnngp.Exponential(1.5, 0.3), conditional=mixture, num_neighbors=M, ordering="given"
    )
    expected = stats.norm.logpdf(w[0], 0, 1.5)
    for i in range(1, len(w)):
        d = cdist(coords[i : i + 1], coords[:i])[0]
        near = np.argsort(d)[:M]
        rho, shares = np.exp(-d[near] / 0.3), np.cumsum(np.exp(-d[near] / 0.2))
        cuts = stats.norm.cdf(special.logit(np.r_[0, shares / shares[-1]]), -1.0, 0.8)
        expected += np.log(
            np.diff(cuts) @ stats.norm.pdf(w[i], rho * w[near], 1.5 * np.sqrt(1 - rho**2))
        )
    process = nnngp.Process(built, coords)
    assert process.log_prob(w) == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(process.simulate(KEY)).all()


def test_against_the_authors_code(data_folder):
    for c in json.loads((data_folder / "reference" / "densities.json").read_text()):
        residual = nnngp.GPResidualMean(
            nnngp.FIC(c["inducing_points"]),
            theta_tau=c["theta_tau"],
            theta_lambda=c["theta_lambda"],
        )
        for mean, name in ((nnngp.LinearMean(), "nngp"), (residual, "nnngp")):
            built = nnngp.Model(
                kernel=nnngp.Matern32(c["sigma_C"], c["theta_C"]),
                conditional=nnngp.Gaussian(mean),
                num_neighbors=c["num_neighbors"],
                ordering="given",
            )
            process = nnngp.Process(built, c["ordered_locations"], c["new_locations"])
            assert process.log_prob(c["w"]) == pytest.approx(c[f"{name}_log_density"], abs=2e-2)
        np.testing.assert_allclose(process.condition(c["w"]).mean, c["new_mean"], atol=2e-3)
        np.testing.assert_allclose(
            process.condition(c["w"]).variance, c["new_variance"], 1e-3, 1e-3
        )


def test_misuse_is_named():
    coords, w, _ = case(0)
    with pytest.raises(ValueError, match="`coords` repeats an earlier point in row 14"):
        nnngp.Process(model(), np.vstack([coords, coords[:1]]))
    with pytest.raises(ValueError, match="`values` has shape"):
        nnngp.Process(model(), coords).log_prob(w[1:])
    heavy = nnngp.Model(conditional=nnngp.StudentT(nnngp.GPResidualMean(nnngp.FIC(3))))
    with pytest.raises(ValueError, match=r"`shared`.*\(3,\)"):
        nnngp.Process(heavy, coords).log_prob(w)
