"""How close the guides and NUTS come to the true posterior."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import nnngp
from nnngp import fixed, zoo

from . import datasets, simulation
from .study import Row, Study, fit

FIELDS = {"rough": (500, 0.2, 0.2), "smooth and noisy": (1000, 0.6, 0.5)}


def nngp_field(size: int, length: float, noise: float, seed: int) -> tuple:
    rng = np.random.default_rng(seed)
    model = zoo.nngp(
        kernel=nnngp.Matern32(fixed(1.0), fixed(length)),
        likelihood=nnngp.GaussianNoise(fixed(noise**2)),
    )
    coords = 5 * rng.random((size, 2))
    process = nnngp.Process(model, coords)
    return process, coords, process.simulate(jr.key(seed)) + noise * rng.normal(size=size)


def against_truth(size: int, length: float, noise: float, method: nnngp.VI | nnngp.NUTS) -> Row:
    """At τ = 0 the prior's precision is minus the Hessian of its log density."""
    process, coords, y = nngp_field(size, length, noise, 0)
    with jax.enable_x64(True):
        prior = np.linalg.inv(jax.lax.map(jax.grad(process.log_prob), -jnp.eye(size)))
    marginal = prior + noise**2 * np.eye(size)
    gain = prior @ np.linalg.inv(marginal)
    mean = gain @ y
    std = noise * np.sqrt(np.diag(gain))
    fitted = nnngp.fit(process.model, coords, y, key=jr.key(0), method=method, coefficients=[0])
    row = compare(fitted.predict(coords, target="latent"), mean, std)
    if isinstance(method, nnngp.NUTS):
        return row | {"least_ess": fitted.summary().diagnostics["ess_bulk"]["w"]}
    evidence = stats.multivariate_normal.logpdf(y, cov=(marginal + marginal.T) / 2)
    if method.guide is None:
        return row | {"kl_per_site": (evidence - fitted.log_likelihood) / size}
    gaps = (evidence - fitted.trace[-50:]) / size
    return row | {"kl_per_site": gaps.mean(), "kl_error": stats.sem(gaps)}


def compare(found: nnngp.Prediction, mean: np.ndarray, std: np.ndarray) -> Row:
    low, median, high = np.quantile(found.std / std, [0.05, 0.5, 0.95])
    error = np.sqrt(np.mean(((found.mean - mean) / std) ** 2))
    return {"mean_error_in_sd": error, "sd_ratio": median, "ratio_5%": low, "ratio_95%": high}


def closed_form(study: Study) -> dict[str, Row]:
    methods = {
        "closed form": nnngp.VI(num_draws=2000),
        "Vecchia": nnngp.VI(nnngp.VecchiaGuide(), num_draws=2000),
        "mean field": nnngp.VI(nnngp.MeanFieldGuide(), num_draws=2000),
        "NUTS": nnngp.NUTS(sample_parameters=False),
    }
    return {
        f"{field}, {name}": study.job(f"{field} {name}", against_truth, *settings, method)
        for field, settings in FIELDS.items()
        for name, method in methods.items()
    }


def beside_nuts(study: Study) -> dict[str, Row]:
    """At τ > 0, with the true parameters held for both."""

    def both(name: str) -> Row:
        split, truth = simulation.load(study, name)
        method = nnngp.NUTS(sample_parameters=False)
        sampled = fit(truth, split, method=method, coefficients=simulation.BETA)
        guided = fit(
            sampled.model, split, method=nnngp.VI(num_draws=2000), coefficients=simulation.BETA
        )
        nuts, guide = (f.predict(split.coords, target="latent") for f in (sampled, guided))
        spreads = {"nuts_sd": nuts.std.mean(), "guide_sd": guide.std.mean()}
        return spreads | compare(guide, nuts.mean, nuts.std)

    return {name: study.job(f"beside {name}", both, name) for name in ("medium", "strong")}


def noise_variance(study: Study) -> dict[str, Row]:
    """The truth is 0.25."""

    def estimate(name: str, seed: int) -> Row:
        _, coords, y = nngp_field(*FIELDS["smooth and noisy"], seed)
        return fit(getattr(zoo, name)(), datasets.head(coords, y, len(y))).summary().estimates

    rows = {}
    for name in ("nngp", "nnngp"):
        found = [study.job(f"noise {name} {s}", estimate, name, s)["sigma2_eps"] for s in range(20)]
        rows[name] = {"median": float(np.median(found)), "least": min(found), "most": max(found)}
    return rows


if __name__ == "__main__":
    Study("posterior", __doc__).tables(closed_form, beside_nuts, noise_variance)
