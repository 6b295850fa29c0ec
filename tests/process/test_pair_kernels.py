"""Kernels over named columns, their neighbors, and maps without seams."""

import functools

import geopandas as gpd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import nnngp
from nnngp import fixed, metrics, zoo

from ..support import COORDS, KEY, Y, matern, with_many_sites

STATION, DAY = np.divmod(np.arange(20 * 40), 40)
PLACES = np.random.default_rng(0).random((20, 2))[STATION]
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(DAY, "D")
ROWS = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "date": DATES})
PRIOR = matern(PLACES, PLACES, length=0.4) * np.exp(-abs(DAY[:, None] - DAY) / 5)
PRIOR += 0.49 * (STATION[:, None] == STATION)
READINGS = np.linalg.cholesky(PRIOR + 0.01 * np.eye(800)) @ np.random.default_rng(1).normal(
    size=800
)
OUT = (DAY // 10 + STATION) % 4 == 0
KERNEL = nnngp.Matern32().on("x", "y") * nnngp.Exponential().on("date") + nnngp.Same("x", "y")


@functools.cache
def network():
    model = zoo.nngp(kernel=KERNEL, latent=False, num_neighbors=25)
    return nnngp.fit(model, ROWS[~OUT], READINGS[~OUT], key=KEY)


def exact_outage():
    seen = PRIOR[np.ix_(~OUT, ~OUT)] + 0.01 * np.eye((~OUT).sum())
    gain = np.linalg.solve(seen, PRIOR[np.ix_(~OUT, OUT)]).T
    return gain @ READINGS[~OUT], PRIOR[np.ix_(OUT, OUT)] - gain @ PRIOR[np.ix_(~OUT, OUT)]


def leaves(table):
    """Each kernel beside its covariance matrix."""
    plane = table[["x", "y"]].to_numpy()
    lag = cdist(table[["t"]], table[["t"]])
    return [
        (nnngp.Matern32(1.2, 0.4).on("x", "y"), matern(plane, plane, 1.2, 0.4)),
        (nnngp.Exponential(0.8, 2.0).on("t"), 0.64 * np.exp(-lag / 2)),
        (nnngp.Periodic(3.0, 0.9, 1.0).on("t"), 0.81 * np.exp(-2 * np.sin(np.pi * lag / 3) ** 2)),
        (nnngp.Same("crew", scale=0.7), 0.49 * np.equal.outer(*[table.crew.to_numpy()] * 2)),
        (nnngp.Dot("height", scale=0.5), 0.25 * np.outer(table.height, table.height)),
        (nnngp.Matern32(1.0, 3.0), matern(*[table[["x", "y", "t"]].to_numpy()] * 2, 1, 3)),
    ]


EXPRESSIONS = st.recursive(
    st.integers(0, 5), lambda inner: st.tuples(st.sampled_from("+*"), inner, inner), max_leaves=4
)


@given(st.integers(0, 999), EXPRESSIONS)
def test_with_all_neighbors_any_composition_is_the_dense_gaussian(seed, expression):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((9, 4)) * [1, 1, 7, 2], columns=["x", "y", "t", "height"])
    table["crew"] = rng.choice(["a", "b", "c"], 9)

    def build(node):
        if isinstance(node, int):
            return leaves(table)[node]
        (a, first), (b, second) = map(build, node[1:])
        return (a + b, first + second) if node[0] == "+" else (a * b, first * second)

    kernel, covariance = build(expression)
    noise = nnngp.GaussianNoise(0.1)
    model = zoo.nngp(kernel=kernel, likelihood=noise, latent=False, num_neighbors=8)
    process = nnngp.Process(model, table[["x", "y", "t"]], covariates=table[["height", "crew"]])
    y = rng.normal(size=9)
    exact = stats.multivariate_normal.logpdf(y, cov=covariance + 0.1 * np.eye(9))
    assert process.log_prob(y) == pytest.approx(exact, rel=1e-6)


def test_longitude_and_latitude_keep_their_spherical_distance():
    table = pd.DataFrame({"lon": [179.5, -179.5, 178], "lat": [60, 60, 61], "t": [0, 1, 1.0]})
    kernel = nnngp.Exponential(1.0, 100.0).on("lon", "lat") * nnngp.Exponential(1.0, 2.0).on("t")
    process = nnngp.Process(zoo.nngp(kernel=kernel, space=nnngp.LonLat()), table)
    lon, lat = np.radians([table.lon, table.lat])
    points = 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    covariance = np.exp(-cdist(points, points) / 100 - cdist(table[["t"]], table[["t"]]) / 2)
    exact = stats.multivariate_normal.logpdf(Y[:3], cov=covariance)
    assert process.log_prob(Y[:3]) == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_summary_names_terms_and_columns_and_a_product_has_one_scale():
    summary = network().summary()
    truth = {
        "sigma_C_1[x,y]": 1.0,
        "theta_C_1[x,y]": 0.4,
        "theta_C_1[date]": 5.0,
        "sigma_C_2[x,y]": 0.7,
        "sigma2_eps": 0.01,
    }
    assert set(summary.estimates) == {"beta[intercept]", *truth}
    for name, value in truth.items():
        assert summary[name] == pytest.approx(value, abs=3.5 * summary.standard_errors[name])


@pytest.mark.slow
def test_an_outage_is_filled_nearly_as_exact_kriging_fills_it(tmp_path):
    network().save(tmp_path / "fit")
    prediction = nnngp.load(tmp_path / "fit").predict(ROWS[OUT], target="signal")
    mean, covariance = exact_outage()
    # An error that is a fifth above the exact one leaves this much between the two means.
    assert np.mean((prediction.mean - mean) ** 2) < (1.2**2 - 1) * np.diag(covariance).mean()
    spell = STATION[OUT] == 0
    area = prediction.aggregate(np.where(spell, 0, np.nan), key=KEY)
    assert area.std[0] == pytest.approx(np.sqrt(covariance[np.ix_(spell, spell)].mean()), rel=0.4)


def test_a_cube_of_dates_is_a_map_for_each_and_polygons_take_a_date():
    ticks = {"date": DATES[[3, 4]], "y": [0.6, 0.4], "x": [0.3, 0.5, 0.7]}
    cube = xr.DataArray(np.zeros((2, 2, 3)), ticks, name="unused")
    maps = network().predict_raster(cube)["mean"]
    cells = maps.to_dataframe().reset_index()
    np.testing.assert_allclose(cells["mean"], network().predict(cells).mean, atol=1e-9)
    plot = gpd.GeoDataFrame({"date": DATES[[3]]}, geometry=[shapely.box(0.49, 0.39, 0.51, 0.41)])
    area = network().predict_areas(plot, key=KEY, num_points=9)
    center = float(maps.sel(date=DATES[3], x=0.5, y=0.4))
    assert area.mean[0] == pytest.approx(center, abs=0.25 * area.std[0])


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["suggested", "rain", "counts"])
def test_a_network_takes_each_kind_of_response(kind):
    counts = np.random.default_rng(0).poisson(np.exp(1 + READINGS))
    y = {"suggested": READINGS, "rain": np.maximum(READINGS + 0.5, 0) ** 2, "counts": counts}[kind]
    kernel = {} if kind == "suggested" else {"kernel": KERNEL, "num_neighbors": 12}
    model = zoo.suggest(y[~OUT], coords=ROWS[~OUT], **kernel)
    prediction = nnngp.fit(model, ROWS[~OUT], y[~OUT], key=KEY).predict(ROWS[OUT])
    assert np.corrcoef(prediction.quantile(0.5), y[OUT])[0, 1] > 0.6
    assert metrics.cover(prediction, y[OUT]) > 88  # The rows of a spell fail together.
    assert np.isfinite(prediction.sample(2, key=KEY)).all()


def test_suggest_sees_dates_and_years():
    years = ROWS.assign(date=DATES[0] + pd.to_timedelta(30 * DAY, "D"))
    short, long = (zoo.suggest(np.exp(READINGS), coords=rows) for rows in (ROWS, years))
    assert isinstance(short.kernel, nnngp.AbstractPairKernel)
    assert isinstance(short.warp, nnngp.BoxCox)
    assert "SeasonalTrend" in repr(long) and "SeasonalTrend" not in repr(short)


def test_groups_keep_a_station_in_one_fold():
    chosen = DAY < 4
    models = {"kriging": zoo.nngp(latent=False)}
    folds = nnngp.cross_validate(
        models, ROWS[chosen], READINGS[chosen], key=KEY, folds=2, groups=STATION[chosen]
    ).folds.reshape(20, 4)
    assert (folds == folds[:, :1]).all() and folds.mean() == 0.5


class Crossed(nnngp.AbstractPairKernel):
    def __call__(self, a, b):
        return jnp.cos(9 * jnp.hypot(a["x"] - b["x"], a["y"] - b["y"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": nnngp.Matern32().on("x", "depth")}, "'depth'"),
        ({"kernel": Crossed()}, "Crossed is not symmetric and positive definite"),
        ({"kernel": nnngp.Periodic(fixed(0.3)).on("x", "y")}, r"Periodic on \['x', 'y'\] is not"),
        ({"kernel": KERNEL, "local": nnngp.Local()}, "`local` stretches one distance"),
    ],
)
def test_a_kernel_that_cannot_serve_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        nnngp.fit(zoo.nngp(**options), ROWS, READINGS, key=KEY)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_term_whose_range_has_collapsed_does_not_hide_the_other_stations():
    days = nnngp.Exponential(fixed(1.0), fixed(5.0)).on("date")
    weather = nnngp.Matern32(fixed(1.0), fixed(0.4)).on("x", "y") * days
    idle = nnngp.Matern32(fixed(0.001), fixed(1e-4)).on("x", "y") * days
    kernel = weather + nnngp.Same("x", "y", scale=fixed(0.7))
    noise = nnngp.GaussianNoise(fixed(0.01))
    spreads = []
    for each in (kernel, kernel + idle):
        model = zoo.nngp(kernel=each, likelihood=noise, latent=False, num_neighbors=25)
        spreads.append(nnngp.fit(model, ROWS[~OUT], READINGS[~OUT], key=KEY).predict(ROWS[OUT]).std)
    assert spreads[1].mean() < 1.05 * spreads[0].mean()


@pytest.mark.optimized("conditioned")
@pytest.mark.slow
def test_a_seamless_map_has_steps_that_shrink_with_its_cells():
    def largest_step(count, seamless):
        line = np.c_[np.linspace(0, 1, count), np.full(count, 0.5)]
        return abs(np.diff(with_many_sites().predict(line, seamless=seamless).mean)).max()

    assert largest_step(16_000, True) < 0.3 * largest_step(4000, True)
    assert largest_step(16_000, False) > 0.7 * largest_step(4000, False)
    plain, seamless = (with_many_sites().predict(COORDS + 0.02, seamless=s) for s in (False, True))
    assert abs(plain.mean - seamless.mean).mean() < 0.1 * plain.std.mean()
