"""Several responses at once."""

import functools

import numpy as np
import pandas as pd
import pytest

import nnngp
from nnngp import metrics, zoo

from ..support import COORDS, KEY, NEW, Y, fitted, gaussian_field, known_nngp, matern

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


@pytest.mark.parametrize("together", [True, False])
def test_a_cheap_response_helps_a_dear_one(together):
    y, prediction = measured(together).dear.dropna(), both(together).predict(SITES[460:])
    alone = nnngp.fit(KRIGING, SITES[y.index], y, key=KEY).predict(SITES[460:])
    summary, truth = both(together).summary()["dear"], TRUTH.dear[460:].to_numpy()
    assert summary["beta[cheap]"] == pytest.approx(
        2, abs=4 * summary.standard_errors["beta[cheap]"]
    )
    assert metrics.crps(prediction["dear"], truth) < 0.6 * metrics.crps(alone, truth)
    assert metrics.cover(prediction["dear"], truth) > 95 - 3 * 100 * np.sqrt(0.05 * 0.95 / 140)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_chain_matches_dense_formulas():
    """The second response is twice the first as measured, plus a field and noise of its own."""
    coords, first, second = COORDS[:20], Y[:20], Y[20:40]
    y, held = {"a": first, "b": 2 * first + second}, {"a": [0], "b": [0, 2]}
    fit = nnngp.fit(known_nngp(20, latent=False), coords, y, key=KEY, coefficients=held)
    new = np.vstack([NEW[:5], coords[:2]])
    cross = matern(new, coords, length=0.3)
    gain = cross @ np.linalg.inv(matern(coords, coords, length=0.3) + 0.04 * np.eye(20))
    variance, fresh = 1.04 - (gain * cross).sum(1), np.arange(7) < 5
    prediction = fit.predict(new)
    np.testing.assert_allclose(
        prediction["b"].mean,
        2 * np.where(fresh, gain @ first, np.r_[[0] * 5, first[:2]]) + gain @ second,
        atol=1e-6,
    )
    np.testing.assert_allclose(
        prediction.std**2, np.c_[variance, variance * (1 + 4 * fresh)], rtol=1e-6
    )
    draws = prediction.sample(4096, key=KEY)
    correlations = [np.corrcoef(draws[:, site].T)[0, 1] for site in range(7)]
    np.testing.assert_allclose(correlations, fresh * 2 / np.sqrt(5), atol=4.5 / 64)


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
    with pytest.raises(ValueError, match="cannot be predicted alone"):
        fit["dear"].predict(grid)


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
