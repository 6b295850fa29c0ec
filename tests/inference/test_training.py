"""Steering a network, and what a researcher's conditional is given."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import optax
import pytest

import nnngp
from nnngp._inference import sizes
from nnngp._inference.optimize.steps import Approximation, Ascent, Optimizer, admit_optimizer
from nnngp._runtime.devices import Placement
from nnngp._runtime.progress import Run
from nnngp.distributions import Normal

from ..support import COORDS, KEY, NEW, Y, fitted, known_nngp


class Dropped(nnngp.AbstractMean):
    layer: eqx.nn.Linear
    held: eqx.nn.Linear
    dropout: eqx.nn.Dropout

    def __call__(self, site, values, *, key=None):
        return site.weights @ values + self.layer(self.dropout(self.held(values), key=key))[0]


class Residuals(nnngp.AbstractConditional):
    """Kriging, by way of the neighbors' signals and covariates."""

    def __call__(self, site, values, shared):
        regressed = site.mask * (3 + 2 * site.neighbor_covariates[:, 0])
        mean = site.weights @ (values + site.neighbor_trends - regressed)
        return Normal(mean, jnp.sqrt(site.kriging_variance))


class Rooted(nnngp.AbstractConditional):
    stretch: nnngp.Parameter = nnngp.Parameter(0.3, lower=0)

    def __call__(self, site, values, shared):
        extra = jnp.where(site.mask, jnp.sqrt(self.stretch.value * site.distances), 0).mean()
        return Normal(site.weights @ values, jnp.sqrt(site.kriging_variance) * (1 + extra))


@pytest.mark.slow
def test_a_network_takes_an_optimizer_and_a_key_and_leaves_a_held_layer(tmp_path):
    held = eqx.nn.Linear(10, 3, key=KEY)
    training = nnngp.Training(optax.adam(0.02), steps=120, batch_size=32, validation=0.25)

    def train(rate):
        mean = Dropped(eqx.nn.Linear(3, 1, key=KEY), nnngp.fixed(held), eqx.nn.Dropout(rate))
        model = nnngp.Model(conditional=nnngp.Gaussian(mean), latent=False)
        return nnngp.fit(model, COORDS, Y, key=KEY, method=nnngp.VI(networks=training))

    plain, dropped = train(0.0), train(0.5)
    own = dropped.model.conditional.mean
    assert not np.allclose(own.layer.weight, plain.model.conditional.mean.layer.weight)
    np.testing.assert_array_equal(own.held.weight, held.weight)
    table = plain.history["networks"]
    assert table["step"].tolist() == [0, 50, 100, 120]
    assert table["validation"][-1] > table["validation"][0]
    assert [line.get_label() for line in nnngp.plot.trace(plain).lines] == [
        "Training",
        "Validation",
    ]
    dropped.save(tmp_path / "fit")
    loaded = nnngp.load(tmp_path / "fit", classes=[Dropped])
    np.testing.assert_array_equal(loaded.predict(NEW).mean, dropped.predict(NEW).mean)


def admit(given, path=None):
    """The run, and the optimizer's first state."""
    run = Run(Placement(), False, path, None)
    optimizer, start = Optimizer(given, np.ones(()), np.ones(2)), Approximation(np.ones(2))
    admit_optimizer(optimizer, start, "networks", run)
    return run, Ascent.begin(start, optimizer).state


def on_a_plateau(rate):
    return optax.chain(optax.adam(rate), optax.contrib.reduce_on_plateau())


def test_an_optimizer_takes_a_step_or_is_refused_by_name():
    admit(optax.MultiSteps(on_a_plateau(0.01), 2))
    admit(optax.contrib.sam(optax.adam(0.01), optax.sgd(0.1)))
    with pytest.raises(ValueError, match="`optimizer` cannot take a step"):
        admit(optax.lookahead(optax.adam(0.01), 5, 0.5))


def test_a_checkpoint_holds_keys_and_knows_its_optimizer(tmp_path):
    def noisy(rate):
        return optax.chain(optax.add_noise(0.1, 0.5, key=7), on_a_plateau(rate))

    run, state = admit(noisy(0.01), tmp_path / "run")
    run.record("state", state)
    run.flush()
    restored = admit(noisy(0.01), tmp_path / "run")[0].restore("state", state)
    assert optax.tree.get(restored, "rng_key") == optax.tree.get(state, "rng_key")
    with pytest.raises(ValueError, match="`checkpoint`.*other"):
        admit(noisy(0.3), tmp_path / "run")


def test_a_layer_with_state_is_refused_by_name():
    norm = eqx.nn.Sequential([eqx.nn.BatchNorm(3, "batch", mode="batch")])
    with pytest.raises(ValueError, match="`conditional` holds a BatchNorm"):
        nnngp.Model(conditional=nnngp.Gaussian(Dropped(norm, None, None)))


def test_a_held_part_stays_of_its_class_and_has_nothing_free():
    model = fitted("adaptive").model
    held = nnngp.fixed(model.conditional)
    assert isinstance(held, nnngp.StudentT) and held.df.value == model.conditional.df.value
    assert len(nnngp.ravel(held)[0]) == 0 < len(nnngp.ravel(model.conditional)[0])


def test_neighbors_covariates_and_trends_reach_fits_maps_and_draws(monkeypatch):
    monkeypatch.setattr(sizes, "SURFACE_SITES", 0)  # So that the conditionals alone draw.
    x = np.random.default_rng(0).normal(size=105)
    kriging = known_nngp(10, latent=False)
    own = nnngp.Model(
        conditional=Residuals(), kernel=kriging.kernel, likelihood=kriging.likelihood, latent=False
    )
    fits = [
        nnngp.fit(m, COORDS, Y + 3 + 2 * x[:80], x[:80], key=KEY, coefficients=[3, 2])
        for m in (kriging, own)
    ]
    assert fits[1].log_likelihood == pytest.approx(fits[0].log_likelihood)
    draws = [fit.predict(NEW, x[80:]).sample(4, key=KEY) for fit in fits]
    np.testing.assert_allclose(draws[1], draws[0], atol=1e-8)


def test_a_prediction_has_a_gradient_in_the_new_sites_place():
    model = nnngp.zoo.nngp(kernel=nnngp.Matern32(1.0, 30.0), space=nnngp.LonLat())

    def mean(place):
        return nnngp.Process(model, COORDS, place[None]).condition(Y).mean[0]

    with jax.enable_x64():
        steps = [(mean(NEW[0] + h) - mean(NEW[0] - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(jax.grad(mean)(jnp.asarray(NEW[0])), steps, rtol=1e-4)
        with pytest.raises(ValueError, match="`new_coords` has no values"):
            jax.jit(mean)(NEW[0])


def test_errors_name_the_class_or_the_parameter(monkeypatch):
    monkeypatch.setattr(jaxtyping.config, "jaxtyping_disable", True)  # As for users.

    class Unsqueezed(nnngp.AbstractConditional):
        def __call__(self, site, values, shared):
            return Normal(values[:1], jnp.ones(()))

    with pytest.raises(ValueError, match=r"Unsqueezed.*\(1,\)"):
        nnngp.fit(nnngp.Model(conditional=Unsqueezed()), COORDS, Y, key=KEY)
    with pytest.raises(nnngp.FitError, match="conditional.stretch"):
        nnngp.fit(nnngp.Model(conditional=Rooted(), latent=False), COORDS, Y, key=KEY)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_refit_starts_where_the_fit_ended():
    cold = fitted("nnngp")
    warm = nnngp.fit(cold.model, COORDS, Y, key=KEY)
    assert 0 < cold.log_likelihood_error < 1 and fitted("adaptive").log_likelihood_error == 0
    noise = cold.trace[-100:].std()
    assert warm.trace[:10].mean() > cold.trace[-100:].mean() - 3 * noise


def test_a_comparisons_errors_are_those_of_its_folds_and_rows():
    models = {"a": known_nngp(10, latent=False), "b": known_nngp(10, 0.1, latent=False)}
    found = nnngp.cross_validate(models, COORDS, Y, key=KEY, folds=4, below=Y.min() == Y)
    gaps = found.by_row["b"]["log_score"] - found.by_row["a"]["log_score"]
    by_fold = [gaps[found.folds == k].mean() for k in range(4)]
    assert found.scores["b"]["log_score_error"] == pytest.approx(np.std(by_fold, ddof=1) / 2)
    assert found.scores["b"]["crps"] == pytest.approx(found.by_fold["b"]["crps"].mean())
