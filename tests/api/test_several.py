"""Several responses at once."""

import functools

import numpy as np
import pandas as pd
import pytest

import nnngp
from nnngp import metrics, zoo

from ..support import COORDS, KEY, NEW, Y, fitted, gaussian_field, matern

SITES, FIELD = gaussian_field(600, length=0.1, noise=0)
NOISE = 0.1 * np.random.default_rng(1).normal(size=(2, 600))
TRUTH = pd.DataFrame({"dear": 2 * FIELD + NOISE[0], "cheap": FIELD + NOISE[1]})
KRIGING = zoo.nngp(latent=False)


def measured(together):
    """The cheap one at 400 sites, and the dear one at 60 of them or at 60 others."""
    y = TRUTH[:460].copy()
    y.loc[400:, "cheap"] = np.nan
    y.loc[~y.index.isin(range(60) if together else range(400, 460)), "dear"] = np.nan
    return y


@functools.cache
def both(together):
    return nnngp.fit(KRIGING, SITES[:460], measured(together), key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("together", [True, False])
def test_a_cheap_response_helps_a_dear_one(together):
    y, prediction = measured(together).dear.dropna(), both(together).predict(SITES[460:])
    alone = nnngp.fit(KRIGING, SITES[y.index], y, key=KEY).predict(SITES[460:])
    truth = TRUTH.dear[460:].to_numpy()
    assert both(together).correlations[0, 1] > 0.9
    assert metrics.crps(prediction["dear"], truth) < 0.6 * metrics.crps(alone, truth)
    assert metrics.cover(prediction["dear"], truth) > 95 - 3 * 100 * np.sqrt(0.05 * 0.95 / 140)


@pytest.mark.slow
def test_both_maps_and_their_sums_are_those_of_dense_cokriging():
    """One is measured mostly in the west and one in the east, and the order does not matter."""
    rng, count = np.random.default_rng(0), 460
    new = np.stack(np.meshgrid(*2 * [np.linspace(0.1, 0.9, 12)]), -1).reshape(-1, 2)
    places = np.vstack([SITES[:count], new])
    covariance = np.kron([[1, -0.9], [-0.9, 1]], matern(places, places, length=0.12))
    field = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))) @ rng.normal(size=1208)
    is_old, west = np.tile(np.arange(604) < count, 2), places[:, 0] < 0.5
    seen = is_old & (rng.random(1208) < np.where(np.r_[west, ~west], 0.9, 0.15))
    values = np.where(seen, field + 0.1 * rng.normal(size=1208), np.nan)
    covariance += np.kron(100 * np.eye(2), np.ones((604, 604)))  # The levels are unknown.
    cross = covariance[~is_old][:, seen]
    gain = cross @ np.linalg.inv(covariance[seen][:, seen] + 0.01 * np.eye(seen.sum()))
    mean, left = gain @ values[seen], covariance[~is_old][:, ~is_old] - gain @ cross.T

    y = pd.DataFrame(values[is_old].reshape(2, -1).T, columns=["a", "b"])
    fit = nnngp.fit(KRIGING, SITES[:count], y, key=KEY)
    found = fit.predict(new, target="signal")
    assert fit.converged and fit.correlations[0, 1] == pytest.approx(-0.9, abs=0.07)
    assert fit.log_likelihood > fit["a"].log_likelihood + fit["b"].log_likelihood + 20
    assert np.mean((found.mean.T.ravel() - mean) ** 2 / left.diagonal()) < 0.1
    assert np.mean(found.std.T.ravel() ** 2 / left.diagonal()) == pytest.approx(1, abs=0.2)
    draws = found.sample(1024, key=KEY).transpose(0, 2, 1).reshape(1024, -1)
    for signs in ([1, 0], [0, 1], [1, 1], [1, -1]):
        weights = np.repeat(signs, len(new))
        assert (draws @ weights).std() == pytest.approx(np.sqrt(weights @ left @ weights), rel=0.2)
    swapped = nnngp.fit(KRIGING, SITES[:count], y[["b", "a"]], key=KEY)
    np.testing.assert_array_equal(swapped.predict(new, target="signal").mean[:, ::-1], found.mean)


@pytest.mark.slow
def test_each_response_has_its_own_model_through_every_door(tmp_path):
    y = measured(True).assign(
        dear=lambda t: np.exp(t.dear / 2),
        seen=np.random.default_rng(0).poisson(np.exp(FIELD[:460])) * 1.0,
    )
    y.loc[200:, "seen"] = np.nan
    models = {
        "dear": zoo.nngp(latent=False, warp=nnngp.Log()),
        "cheap": KRIGING,
        "seen": zoo.nngp(likelihood=nnngp.Poisson()),
    }
    fit = nnngp.fit(
        models, SITES[:460], y, key=KEY, offset={"seen": 0}, below={"cheap": y.cheap < -9}
    )
    fit.save(tmp_path / "fit")
    grid = np.stack(np.meshgrid([0.1, 0.2, 0.3], [0.5, 0.6]), -1).reshape(-1, 2)
    prediction = nnngp.load(tmp_path / "fit").predict(grid, offset={"seen": 0})
    np.testing.assert_array_equal(prediction.mean, fit.predict(grid, offset={"seen": 0}).mean)
    draws = prediction.sample(256, key=KEY)
    assert prediction.responses == ("dear", "cheap", "seen")
    assert draws[..., 0].min() > 0 and (draws[..., 2] % 1 == 0).all()
    areas = prediction.aggregate(np.zeros(6), key=KEY)
    np.testing.assert_allclose(areas["dear"].draws[:, 0], draws[..., 0].mean(1))
    ratio = prediction.aggregate(np.zeros(6), key=KEY, of=lambda z: z[:, 2] / z[:, 0])
    np.testing.assert_allclose(ratio.mean, (draws[..., 2] / draws[..., 0]).mean())
    np.testing.assert_array_equal(prediction.to_frame()["seen_std"], prediction["seen"].std)
    np.testing.assert_array_equal(
        prediction.to_xarray()["mean"].sel(response="cheap").values.ravel(), prediction.mean[:, 1]
    )
    alone, together = fit["dear"].predict(grid), prediction["dear"]
    assert (alone.std / alone.mean > together.std / together.mean).all()
    assert np.isfinite(prediction.sample(4, key=KEY, sequential=False)).all()
    blocks = fit.predict_blocks(grid, 0.05, key=KEY, offset={"seen": 0}, num_points=4)
    np.testing.assert_allclose(blocks["cheap"].mean, prediction["cheap"].mean, atol=0.15)


@pytest.mark.slow
def test_cross_validation_scores_each_response():
    result = nnngp.cross_validate({"m": KRIGING}, SITES[:460], measured(True), key=KEY, folds=3)
    assert list(result.scores) == ["m: dear", "m: cheap"]
    assert all(row["rsr"] < 60 for row in result.scores.values())


def test_a_single_column_is_a_single_response():
    fit = nnngp.fit(zoo.adaptive(), COORDS, pd.DataFrame({"only": Y}), key=KEY)
    np.testing.assert_array_equal(fit.predict(NEW).std, fitted("adaptive").predict(NEW).std)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": {"a": KRIGING}}, r"one for each column.*\['a', 'b'\]"),
        ({"offset": {"c": 0}}, r"`offset` has entries for \['c'\]"),
        ({"y": {"a": Y, "b": 0 * Y}}, "For the response 'b': `y` is constant"),
        ({"model": zoo.positive()}, "For the response 'a': `y` is outside the support"),
    ],
)
def test_errors_name_the_response(options, message):
    with pytest.raises(ValueError, match=message):
        nnngp.fit(
            **{"model": KRIGING, "coords": COORDS, "y": {"a": Y, "b": Y**2}} | options, key=KEY
        )
