"""Plots of what a fit has learned."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nnngp
from nnngp import plot, zoo

from ..support import COORDS, KEY, Y, fitted


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Wavy(nnngp.AbstractMean):
    def __call__(self, site, values):
        return site.weights @ values + 0.1 * jnp.sin(values[0])


def test_a_users_conditional_is_drawn_beside_kriging():
    fit = nnngp.fit(
        nnngp.Model(conditional=nnngp.Gaussian(Wavy()), latent=False), COORDS, Y, key=KEY
    )
    learned, kriging, truth = plot.conditional(fit, truth=Wavy())[0].lines
    x, mean = learned.get_data()
    np.testing.assert_allclose(mean - kriging.get_ydata(), 0.1 * np.sin(x), atol=1e-9)
    np.testing.assert_allclose(truth.get_ydata(), mean, atol=1e-9)
    np.testing.assert_allclose(np.diff(kriging.get_ydata(), 2), 0, atol=1e-9)


def test_an_adaptive_variance_rises_with_the_neighbors_spread():
    learned, kriging = plot.conditional(fitted("adaptive"))[2].lines
    assert learned.get_ydata()[-1] > kriging.get_ydata()[-1] == kriging.get_ydata()[0]
    assert np.ptp(plot.conditional(fitted("nnngp"))[0].lines[0].get_ydata()) > 0


def test_residuals_are_those_of_leave_one_out():
    fit = fitted("nngp", latent=False)
    scores = np.sort((Y - fit.loo().mean) / fit.loo().std)
    panels = plot.residuals(fit)
    np.testing.assert_allclose(np.sort(panels[0].collections[0].get_array()), scores, atol=1e-6)
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), scores, atol=1e-6)
    assert np.median(panels[2].lines[0].get_ydata()) == pytest.approx(scores.var(), rel=0.3)


def test_the_effect_of_a_regression_is_its_line_and_names_stay_text():
    name = "$\\nope{$"
    covariates = {name: COORDS[:, 0], "soil": np.where(COORDS[:, 1] > 0.5, name, "clay")}
    fit = nnngp.fit(zoo.nngp(latent=False), COORDS, Y, covariates, key=KEY)
    panels = plot.effects(fit, [name, "soil"])
    x, effect = panels[0].lines[0].get_data()
    np.testing.assert_allclose(effect, fit.summary()[f"beta[{name}]"] * (x - x.mean()), atol=1e-9)
    error = fit.summary().standard_errors[f"beta[{name}]"]
    np.testing.assert_allclose(fit.effect(name).std, error * abs(x - x.mean()), atol=1e-9)
    panels[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="no covariates"):
        plot.effects(fitted("adaptive"))
