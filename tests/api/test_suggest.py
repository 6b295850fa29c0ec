"""What `zoo.suggest` reads a response as, and whether the map is then right."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.stats import norm

import nnngp
from nnngp import metrics, zoo
from nnngp._observations.screening import on_ends_of

from ..support import COORDS, KEY, NEW, Y, dense_posterior, gaussian_field, known_nngp

RNG = np.random.default_rng(0)
SKEWED = RNG.lognormal(3, 0.5, 300)
RARE = np.arange(300) % 25 == 0


def fitted(y, coords=COORDS):
    return nnngp.fit(zoo.suggest(y, coords=coords), coords, y, key=KEY)


@pytest.mark.parametrize(
    ("y", "support"),
    [
        (SKEWED, (0, np.inf)),
        (SKEWED.round(), (0, np.inf)),
        (SKEWED.clip(max=30), (0, 30)),
        (SKEWED.clip(12), (12, np.inf)),
        ((SKEWED - 20).clip(-8, 9), (-8, 9)),
        ((4 * SKEWED).clip(max=100), (0, 100)),
        ((SKEWED - 20).clip(-1e-9), (0, np.inf)),
        (5 * (SKEWED / 5 - 4).clip(0).round(), (0, np.inf)),
        ((SKEWED / 3 - 3).round().clip(0, 8), (0, 8)),
    ],
)
def test_bounds_and_rounding_are_noticed(y, support):
    assert zoo.suggest(y).warp.support == support


@pytest.mark.parametrize(
    ("y", "stated", "likelihood"),
    [
        (1 * RARE, {}, nnngp.Bernoulli),
        (1 * RARE, {"offset": 0.0}, nnngp.Poisson),
        (RARE, {"offset": 0.0}, nnngp.Bernoulli),
        (np.arange(300) % 2, {"offset": 0.0}, nnngp.Bernoulli),
        (SKEWED.round(), {"offset": 0.0}, nnngp.NegativeBinomial),
        (SKEWED, {"likelihood": nnngp.Gamma()}, nnngp.Gamma),
        (1 * RARE, {"likelihood": nnngp.StudentTNoise()}, nnngp.StudentTNoise),
        (1 * RARE, {"trials": 5}, nnngp.Binomial),
        (np.arange(300) % 7, {"warp": nnngp.BoxCox()}, nnngp.GaussianNoise),
    ],
)
def test_what_is_stated_decides(y, stated, likelihood):
    assert type(zoo.suggest(y, **stated).likelihood) is likelihood


@pytest.mark.longest
@pytest.mark.slow
def test_left_out_rows_tell_smooth_scores_from_counts():
    coords, z = gaussian_field(120, noise=0.05)
    scores = np.round(3 + 2.5 * (z - z.mean())).clip(0)
    model = zoo.suggest(scores, coords=coords, num_neighbors=8)
    assert model.likelihood.is_additive and "left-out rows" in " ".join(model.reasons)
    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(1 + z)))
    assert type(zoo.suggest(counts, coords=coords).likelihood) is nnngp.NegativeBinomial


@pytest.mark.slow
def test_a_ceiling_has_the_mass_of_the_dense_formula_and_is_saved(tmp_path):
    top = np.quantile(Y, 0.85)
    model = known_nngp(20, latent=False, warp=nnngp.Clipped(high=top))
    nnngp.fit(model, COORDS, Y.clip(max=top), key=KEY, coefficients=[0.0]).save(tmp_path / "f")
    fit = nnngp.load(tmp_path / "f")
    mean, covariance = dense_posterior(COORDS, Y, NEW)
    exact = norm.sf(top, mean, np.sqrt(np.diag(covariance) + 0.2**2))
    found = fit.predict(NEW)
    assert not found.exceedance(top).any()
    assert np.exp(found.log_prob(np.full(25, top))).mean() == pytest.approx(exact.mean(), abs=0.04)
    np.testing.assert_allclose(fit.predict(NEW, target="mean").mean, found.mean, atol=0.01)


@pytest.mark.longest
@pytest.mark.slow
def test_percent_are_mapped_as_proportions_are_and_the_summary_says_why():
    shares = (0.7 + 0.4 * (Y - Y.mean())).clip(0, 1)
    percent = fitted(100 * shares)
    for target in ("response", "mean"):
        found, expected = (f.predict(NEW, target=target).mean for f in (percent, fitted(shares)))
        np.testing.assert_allclose(found, 100 * expected, atol=0.1)
    assert "stops at 100" in str(percent.summary())


@pytest.mark.slow
@pytest.mark.parametrize("dry", [-1e-9, 1e-9])
def test_a_hair_from_zero_is_zero(dry):
    rain = Y.clip(0) ** 2
    off = np.where(rain > 0, rain, dry)
    found, expected = fitted(off).predict(NEW), fitted(rain).predict(NEW)
    np.testing.assert_array_equal(found.mean, expected.mean)
    new = np.resize(off, 25)
    assert metrics.scores(found, new) == metrics.scores(expected, np.resize(rain, 25))


@pytest.mark.slow
def test_a_pile_that_is_marked_as_censored_is_no_floor():
    limit = np.quantile(Y, 0.3)
    y = Y.clip(limit)
    model = zoo.suggest(y, coords=COORDS)
    assert model.warp.support[0] == limit
    fit = nnngp.fit(known_nngp(10, latent=False, warp=model.warp), COORDS, y, below=y > Y, key=KEY)
    assert fit.predict(COORDS[[Y.argmin()]]).mean[0] < limit - 0.1


def test_tiny_values_stay_where_there_can_be_no_zero():
    y = np.r_[1e-9, 1e-9, 1.0, 2.0]
    for likelihood, first in ((nnngp.Gamma(), 1e-9), (nnngp.Tweedie(), 0.0)):
        assert on_ends_of(zoo.nngp(likelihood=likelihood), y)[0] == first


def districts():
    """Thirty-six squares, a raster of people, and each square's people."""
    geopandas = pytest.importorskip("geopandas")
    corners = np.indices((6, 6)).reshape(2, -1).T
    squares = geopandas.GeoSeries(shapely.box(*corners.T, *(corners + 1).T))
    people = np.random.default_rng(0).lognormal(8, 0.5, (6, 6))
    centers = np.arange(6) + 0.5
    return squares, xr.DataArray(people.T, {"y": centers, "x": centers}), people.ravel()


def test_weights_tell_a_polygons_total_from_its_mean_or_it_is_refused():
    squares, raster, people = districts()
    incomes = (50_000 + 5_000 * Y[:36]).round()

    def likelihood(y, **stated):
        return type(zoo.suggest(y, coords=squares, **stated).likelihood)

    assert likelihood(incomes, weights=raster) is nnngp.GaussianNoise
    assert likelihood(incomes * people, weights=raster) is nnngp.Gamma
    assert likelihood((incomes * people / 1e6).round(), weights=raster) is nnngp.NegativeBinomial
    assert likelihood(incomes + 0.5, offset=np.log(people)) is nnngp.Gamma
    with pytest.raises(ValueError, match="total or its mean.*`likelihood=`"):
        likelihood(incomes, weights=0 * raster + 1)
    remedy = {"weights": 0 * raster + 1, "likelihood": nnngp.GaussianNoise()}
    assert zoo.suggest(incomes, coords=squares, **remedy).likelihood.is_additive
    with pytest.raises(ValueError, match="Pass `weights=` to `suggest`"):
        nnngp.fit(zoo.suggest(incomes, coords=squares), squares, incomes, weights=raster, key=KEY)


@pytest.mark.slow
def test_districts_that_scatter_on_their_own_give_a_flat_map():
    squares, raster, people = districts()
    rng = np.random.default_rng(1)
    cases = rng.poisson(0.05 * people * rng.gamma(6, 1 / 6, 36))
    model = zoo.suggest(cases, coords=squares, weights=raster)
    fit = nnngp.fit(model, squares, cases, weights=raster, key=KEY)
    np.testing.assert_allclose(fit.predict(6 * NEW, target="mean").mean, 0.05, rtol=0.3)


@pytest.mark.parametrize(
    ("step", "period", "expected"),
    [("h", 1.0, [1.0]), ("h", 0.5175, [1.0, 0.5175]), ("D", 7.0, [7.0]), ("D", np.inf, [])],
)
def test_cycles_in_time_are_noticed(step, period, expected):
    dates = pd.date_range("2024-01-01", periods=400, freq=step)
    days = (dates - dates[0]).total_seconds() / 86_400
    y = 3 * np.sin(2 * np.pi * days / period) + np.random.default_rng(0).normal(size=400).cumsum()
    rows = pd.DataFrame({"x": np.arange(400) % 2, "y": 0.0, "date": dates})
    trend = zoo.suggest(y.to_numpy() - 50, coords=rows).trend
    periods = [t.period for t in getattr(trend, "terms", [trend]) if hasattr(t, "period")]
    assert periods == pytest.approx(expected, abs=1e-3)


def test_blocks_keep_each_station_in_one_fold():
    rows = pd.DataFrame(COORDS[:8].repeat(10, 0), columns=["x", "y"]).assign(day=[*range(10)] * 8)
    models = {"kriging": known_nngp(10, latent=False)}
    folds = nnngp.cross_validate(models, rows, Y, key=KEY, folds=2, blocks=4).folds
    assert not np.ptp(folds.reshape(8, 10), axis=1).any()


@pytest.mark.slow
def test_a_crowd_of_bores_does_not_spread_its_class():
    crowd = COORDS[Y.argmax()] + 0.005 * np.random.default_rng(0).normal(size=(160, 2))
    is_shale = np.quantile(Y, 0.8) < Y
    fit = fitted(np.r_[is_shale, np.ones(160, bool)].astype(str), np.r_[COORDS, crowd])
    assert fit.predict([[1.9, 1.9]]).probabilities[0, 1] == pytest.approx(0.2, abs=0.07)


def test_ice_where_no_member_had_any_does_not_spoil_the_map():
    rng = np.random.default_rng(0)
    cells = np.indices((5, 5)).reshape(2, -1).T / 4
    fields = (4 * (cells[:, 1] - 0.5) + 0.4 * rng.normal(size=(8, 1))).clip(0)
    fields *= rng.uniform(0.9, 1.1, fields.shape)
    members = np.repeat(np.arange(8), 25)
    model = nnngp.Model(latent=False, climatology=True)
    fit = nnngp.fit(model, np.tile(cells, (8, 1)), fields.ravel(), realization=members, key=KEY)
    found = fit.condition(cells[[1, 21]], [0.1, 0.0]).predict(cells)
    assert np.abs(found.mean - fields.mean(0)).max() < 1 and found.std.max() < 1
