"""Parameters that change across the map, a learned smoothness, and relevance."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nnngp
from nnngp import metrics, plot, zoo

from ..support import COORDS, KEY, Y, gaussian_field, matern

RNG = np.random.default_rng(0)
SITES = RNG.random((1400, 2))
EAST = SITES[:, 0] > 0.5


def two_regions():
    """Streaks that run east in the west; in the east they run north, three times as high."""
    y = np.empty(1400)
    for rows, ranges, scale in ((~EAST, [0.3, 0.05], 1), (EAST, [0.05, 0.3], 3)):
        covariance = matern(SITES[rows] / ranges, SITES[rows] / ranges, scale) + 0.01 * np.eye(
            rows.sum()
        )
        y[rows] = np.linalg.cholesky(covariance) @ RNG.normal(size=rows.sum())
    return y


STREAKS = two_regions()


def score(model, coords, y, covariates=None):
    parts = (
        (None, None)
        if covariates is None
        else ({"zone": covariates[:800]}, {"zone": covariates[800:]})
    )
    fit = nnngp.fit(model, coords[:800], y[:800], parts[0], key=KEY)
    return metrics.crps(fit.predict(coords[800:], parts[1]), y[800:]), fit


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize(
    "zone", [np.where(EAST, "east", "west"), 5.0 * EAST], ids=["label", "number"]
)
def test_regions_get_their_own_ellipses(zone, tmp_path):
    model = zoo.nngp(latent=False, num_neighbors=15, local=nnngp.Local(0, "zone"))
    score(model, SITES, STREAKS, zone)[1].save(tmp_path / "fit")
    fit = nnngp.load(tmp_path / "fit")
    drawn = plot.ellipses(fit, SITES, {"zone": zone}).collections[0]
    plt.close("all")
    east = drawn.get_offsets()[:, 0] > 0.5
    np.testing.assert_allclose(abs(np.sin(np.radians(drawn.get_angles()))), east, atol=0.15)
    np.testing.assert_allclose(drawn.get_widths() / drawn.get_heights(), 6, rtol=0.4)
    assert drawn.get_array()[east].mean() > 1.5 * drawn.get_array()[~east].mean()
    with pytest.raises(nnngp.FitError, match="depends on the covariates"):
        fit.predict(SITES[:5], target="latent")


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("where", ["plane", "sphere", "volume"])
@pytest.mark.longest
def test_smooth_change_is_found_in_any_space(where):
    coords, space = SITES, None
    if where == "sphere":  # Across the date line.
        coords, space = 10 * SITES + [175, -5], nnngp.LonLat()
    if where == "volume":
        coords = np.c_[SITES, 0.02 * np.random.default_rng(1).random(1400)]
    (local, fit), (plain, _) = (
        score(entry(space=space), coords, STREAKS) for entry in (zoo.local, zoo.adaptive)
    )
    assert local < 0.85 * plain
    assert fit.summary()["local_anisotropy"] > 0.2
    assert np.isfinite(fit.predict(coords[800:900]).sample(2, key=KEY)).all()


@pytest.mark.slow
@pytest.mark.optimized
def test_a_stationary_field_stays_stationary():
    coords, y = gaussian_field(1400, length=0.2, noise=0.1)
    (local, fit), (plain, _) = (score(entry(), coords, y) for entry in (zoo.local, zoo.adaptive))
    assert local == pytest.approx(plain, rel=0.005)
    assert max(fit.summary()[f"local_{kind}"] for kind in ("scale", "range", "anisotropy")) < 0.1


@pytest.mark.slow
def test_a_latent_model_takes_local_parameters_and_simulates_them():
    (local, fit), (plain, _) = (
        score(zoo.nngp(local=part), SITES, STREAKS) for part in (nnngp.Local(), None)
    )
    assert local < 0.85 * plain
    field = nnngp.Process(fit.model, SITES).simulate(KEY)
    assert field[EAST].std() > field[~EAST].std()


def test_an_absent_covariate_is_named():
    with pytest.raises(ValueError, match=r"`local` follows the covariates \['depth'\]"):
        nnngp.fit(zoo.local(local=nnngp.Local(covariates=["depth"])), COORDS, Y, key=KEY)


def test_smoothness_is_learned():
    y = np.linalg.cholesky(np.exp(-cdist(SITES, SITES) / 0.2)) @ np.random.default_rng(1).normal(
        size=1400
    )
    model = zoo.nngp(
        kernel=nnngp.Matern(), likelihood=nnngp.GaussianNoise(nnngp.fixed(0)), latent=False
    )
    assert nnngp.fit(model, SITES, y, key=KEY).summary()["smoothness"] == pytest.approx(
        0.5, abs=0.08
    )


class Bump(nnngp.AbstractMean):
    def __call__(self, site, values):
        return site.weights @ values + 2 / (1 + values[0] ** 2) - 1


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
def test_relevance_finds_the_neighbor_that_matters():
    truth = nnngp.Model(kernel=nnngp.Matern32(1.0, 0.06), conditional=nnngp.Gaussian(Bump()))
    y = nnngp.Process(truth, SITES[:800], SITES[800:]).simulate(KEY)
    (ours, fit), (paper, _) = (
        score(zoo.nnngp(relevance=flag, latent=False), SITES, y) for flag in (True, False)
    )
    assert ours < 0.97 * paper
    assert np.argmax([fit.summary()[f"relevance[{k}]"] for k in range(10)]) == 0


def test_relevance_without_a_residual_is_nngp():
    mean = nnngp.GPResidualMean(theta_tau=(nnngp.fixed(-np.inf), 1.0), relevance=True)
    ours, kriging = (
        nnngp.Process(nnngp.Model(conditional=nnngp.Gaussian(m)), COORDS) for m in (mean, None)
    )
    assert ours.log_prob(Y) == pytest.approx(kriging.log_prob(Y))
