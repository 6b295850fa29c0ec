import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import pytest

import nnngp
from nnngp import fixed, zoo

from ..support import COORDS, KEY

MODEL = zoo.nngp(
    kernel=nnngp.Matern32(1.0, fixed(0.3)),
    likelihood=nnngp.GaussianNoise(fixed(0.04)),
    latent=False,
)


class OnAGrid(nnngp.AbstractMethod):
    """Exact, unless the density is raised to a power or its draws are shifted."""

    power: float = 1.0
    shift: float = 0.0

    def run(self, target, key):
        grid = jnp.linspace(-2.5, 2.5, 501)[:, None]
        values = self.power * jax.vmap(target.log_density)(grid)
        return self.shift + grid[jr.categorical(key, values, shape=(64,))]


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "is_right"), [(OnAGrid(), True), (OnAGrid(6), False), (OnAGrid(1, 0.25), False)]
)
def test_a_right_method_passes_and_a_wrong_one_fails(method, is_right):
    found = nnngp.testing.calibrate(MODEL, COORDS[:30], key=KEY, method=method, num_simulations=40)
    assert found.passed == is_right
    assert ("FAILED" in str(found)) != is_right
    (panel,) = found.plot()
    assert sum(bar.get_height() for bar in panel.containers[0]) == 40
    plt.close("all")


def test_a_model_without_free_parameters_is_refused():
    held = zoo.nngp(kernel=nnngp.Matern32(fixed(1.0), fixed(0.3)), likelihood=MODEL.likelihood)
    with pytest.raises(ValueError, match="no free parameter"):
        nnngp.testing.calibrate(held, COORDS, key=KEY)
