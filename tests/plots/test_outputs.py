import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import nnngp
from nnngp import plot

from ..support import COORDS, KEY, NEW, Y, fitted, with_many_sites

GRID = np.stack(np.meshgrid([0.1, 0.4, 0.9], [0.2, 0.6]), -1).reshape(-1, 2)
HOSTILE = "_$\\nope{$ <b>\x1b[2J\n"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_frame_keeps_the_index():
    prediction = fitted("adaptive").predict(pd.DataFrame(NEW, index=range(100, 125)))
    frame = prediction.to_frame(exceed=[0.5])
    assert list(frame) == ["s1", "s2", "mean", "std", "q0.025", "q0.975", "exceed0.5"]
    assert frame.loc[103, "exceed0.5"] == pytest.approx(1 - prediction.cdf(0.5)[3])


def test_a_grid_in_any_order_with_a_hole_and_rounding():
    fit = fitted("adaptive")
    dataset = fit.predict(GRID[[4, 0, 5, 2, 1]] + 1e-12 * NEW[:5]).to_xarray(exceed=[0, 1])
    assert dataset["exceedance"].dims == ("threshold", "s2", "s1")
    np.testing.assert_allclose(
        dataset["mean"].values.ravel(), np.where(np.arange(6) == 3, np.nan, fit.predict(GRID).mean)
    )
    with pytest.raises(ValueError, match="rectangular grid"):
        fit.predict(NEW).to_xarray()


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        fitted("adaptive").predict(GRID).to_xarray()


def test_plots_draw_the_right_numbers():
    fit = fitted("adaptive")
    grid, dots, y = fit.predict(GRID), fit.predict(NEW), np.linspace(-1, 1, 25)
    np.testing.assert_allclose(plot.mean(grid).collections[0].get_array().ravel(), grid.mean)
    np.testing.assert_allclose(plot.uncertainty(dots).collections[0].get_array(), dots.std)
    np.testing.assert_allclose(
        plot.exceedance(dots, 0.2).collections[0].get_array(), 1 - dots.cdf(0.2)
    )
    chances = np.r_[[0.1] * 20, [0.6] * 5]
    bars = plot.pit(dots, np.diag(dots.quantile(chances)), bins=4).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], [3.2, 0, 0.8, 0])
    curve = plot.tail_scores(dots, y, score="extreme_width").lines[0].get_ydata()
    assert curve[-1] == pytest.approx(np.diff(dots.interval()[:, 0])[0])
    ax = plt.subplots()[1]
    assert plot.trace(fit, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.trace)


@pytest.mark.optimized
@pytest.mark.slow
def test_plots_of_draws_show_the_draws_and_their_variogram():
    line = np.c_[np.linspace(0, 1, 200), np.full(200, 0.5)]
    prediction = with_many_sites().predict(line)
    shown = [ax.collections[0].get_array() for ax in plot.draws(prediction, 2, key=KEY)]
    np.testing.assert_array_equal(shown, [prediction.mean, *prediction.sample(2, key=KEY)])
    distances, halves = (
        plot.variogram(prediction, line, 3 * line[:, 0], key=KEY).lines[-1].get_data()
    )
    np.testing.assert_allclose(halves, (3 * distances) ** 2 / 2, rtol=0.02)  # Bins have a width.


@pytest.mark.slow
def test_users_text_stays_text():
    fit = nnngp.fit(
        nnngp.zoo.adaptive(), COORDS, Y, {HOSTILE: COORDS[:, 0], "intercept": COORDS[:, 1]}, key=KEY
    )
    assert sum(name.startswith("beta") for name in fit.summary().standard_errors) == 3
    assert "\\x1b[2J\\n]" in str(fit.summary())
    ax = plot.tail_scores({HOSTILE[:13]: fitted("adaptive").predict(NEW)}, np.linspace(-1, 1, 25))
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == HOSTILE[:13]


def test_cross_validation_pools_its_folds_and_blocks_are_harder():
    models = {
        "kriging": nnngp.zoo.nngp(latent=False),
        "short": nnngp.zoo.nngp(latent=False, kernel=nnngp.Matern32(range=nnngp.fixed(0.02))),
    }
    random, blocked = (
        nnngp.cross_validate(models, COORDS, Y, key=KEY, folds=2, blocks=b) for b in (None, 4)
    )
    errors = np.empty(80)
    for test in (random.folds == 0, random.folds == 1):
        errors[test] = (
            nnngp.fit(models["kriging"], COORDS[~test], Y[~test], key=KEY)
            .predict(COORDS[test])
            .mean
            - Y[test]
        )
    assert random.scores["kriging"]["rsr"] == pytest.approx(
        100 * np.sqrt(np.mean(errors**2)) / Y.std()
    )
    assert random.to_frame()["crps"].idxmin() == "kriging"
    scores, errors = str(blocked).split("\n\n")
    assert len(scores.splitlines()) == 3 and "crps_error" in errors
    gaps = [
        cdist(COORDS[c.folds == 0], COORDS[c.folds == 1]).min(1).mean() for c in (random, blocked)
    ]
    assert gaps[1] > 1.5 * gaps[0]


def test_a_rare_category_does_not_stop_cross_validation():
    soil = {"soil": ["a"] + ["b"] * 40 + ["c"] * 39}
    result = nnngp.cross_validate(
        {"m": nnngp.zoo.nngp(latent=False)}, COORDS, Y, soil, key=KEY, folds=2
    )
    assert result.scores["m"]["rsr"] < 100
