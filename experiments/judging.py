"""Whether the tools for judging a fit judge rightly, and SBI beside NUTS."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from flowjax.distributions import LogNormal, Normal
from matplotlib.figure import Figure

import nnngp
from nnngp import Parameter, fixed, zoo

from . import datasets, sine
from .study import Row, Study, average, evaluate, fit, paper
from .timed import clocked


def strong(study: Study) -> datasets.Split:
    return datasets.read(study.data / "simulated" / "strong.csv")


def ranking(study: Study) -> dict[str, Row]:
    """What NNnGP gains over `nngp` in the log likelihood, and in the leave-one-out log score."""

    def gains(split: datasets.Split, ordering: str) -> Row:
        fits = [fit(entry(ordering=ordering), split) for entry in (paper, zoo.nngp)]
        by_row = np.subtract(*(each.loo().log_prob(split.y) for each in fits))
        return {
            "log likelihood": fits[0].log_likelihood - fits[1].log_likelihood,
            "more parameters": fits[0].num_parameters - fits[1].num_parameters,
            "loo": by_row.sum(),
            "its error": by_row.std() * np.sqrt(len(by_row)),
        }

    rows = {"strong": study.job("ranking strong", gains, strong(study), "given")}
    for seed in range(5):
        coords, w, rng = datasets.gaussian_field(500, seed, 0.2)
        split = datasets.head(coords, w + 0.2 * rng.normal(size=500), 500)
        rows[f"Gaussian {seed}"] = study.job(f"ranking {seed}", gains, split, "maximin")
    return rows


def picture(study: Study) -> dict[str, Row]:
    """The paper's sine field, whose non-linear mean is known, as `nnngp` learns it."""
    split = sine.load(study, "sine_split")
    fitted = fit(paper(ordering="given", relevance=True), split)
    figure = Figure((13, 3.6), layout="constrained")
    panels = nnngp.plot.conditional(fitted, truth=sine.SineMean(1.0), ax=figure.subplots(1, 3))
    study.save(figure, "conditional")
    learned, kriging, truth = (line.get_ydata() for line in panels[0].lines)
    errors = {"learned": np.std(learned - truth), "kriging": np.std(kriging - truth)}
    return {"error of the mean": errors}


def intervals(study: Study) -> dict[str, Row]:
    """How often 1.96 standard errors hold the truth, over 200 sets of 300 sites."""
    truth = {"theta_C": 0.8, "sigma2_eps": 0.09}

    def run(seed: int) -> Row:
        coords, w, rng = datasets.gaussian_field(300, seed, truth["theta_C"])
        y = w + 0.3 * rng.normal(size=300)
        summary = nnngp.fit(zoo.nngp(), coords, y, key=jr.key(0)).summary()
        return {
            name: 100.0 * (abs(summary[name] - value) < 1.96 * summary.standard_errors[name])
            for name, value in truth.items()
        }

    return {"coverage": study.job("intervals", lambda: average([run(k) for k in range(200)]))}


def cost(study: Study) -> dict[str, Row]:
    """Leave-one-out beside a prediction of as many sites, both compiled."""

    def run() -> Row:
        split = datasets.rough_field(100_000)
        fitted = fit(zoo.adaptive(), split)
        calls = {
            "loo": fitted.loo,
            "predict": lambda: fitted.predict(split.new_coords, split.new_x),
        }
        return {name: min(clocked(call)[0] for _ in range(3)) for name, call in calls.items()}

    return {"100,000 sites": study.job("cost", run)}


class TooSure(nnngp.AbstractMethod):
    """Wrong on purpose: another method's draws, at half their distance from their mean."""

    method: nnngp.AbstractMethod

    def run(self, target: nnngp.Target, key: jax.Array) -> jax.Array:
        positions = self.method.run(target, key).positions
        return (positions + positions.mean(-2, keepdims=True)) / 2


def calibration(study: Study) -> dict[str, Row]:
    """The scale and the range of a field at 200 sites."""
    kernel = nnngp.Matern32(*(Parameter(prior=LogNormal(np.log(at), 0.5)) for at in (1.0, 0.2)))
    model = zoo.nngp(kernel=kernel, likelihood=nnngp.GaussianNoise(fixed(0.01)), latent=False)
    coords = np.random.default_rng(0).random((200, 2))
    sbi = nnngp.SBI()

    def timing() -> Row:
        process = nnngp.Process(model, coords)
        options = {"key": jr.key(0), "method": sbi, "coefficients": [0]}
        sets = (process.simulate(jr.key(seed)) for seed in range(2))
        first, second = (clocked(nnngp.fit, model, coords, y, **options)[0] for y in sets)
        return {"seconds to train": first, "seconds to answer": second}

    def run(name: str, method: nnngp.AbstractMethod, size: int) -> Row:
        found = nnngp.testing.calibrate(model, coords[:size], key=jr.key(1), method=method)
        figure = Figure((8, 3), layout="constrained")
        found.plot(ax=figure.subplots(1, 2))
        study.save(figure, f"ranks_{name}")
        return {"sites": size, "passed": found.passed} | found.p_values

    nuts = nnngp.NUTS(num_draws=150, num_warmup=100, num_chains=1)
    jobs = [("SBI", sbi, 200), ("wrong", TooSure(sbi), 200), ("NUTS", nuts, 50)]
    rows = {"SBI's time": study.job("SBI time", timing)}
    return rows | {job[0]: study.job(f"calibrate {job[0]}", run, *job) for job in jobs}


def samplers(study: Study) -> dict[str, Row]:
    """The paper's model on its strong set, with every parameter free under the same priors."""
    split = strong(study)
    spread = float(np.std(split.y))

    def positive(center: float, width: float) -> Parameter:
        return Parameter(prior=LogNormal(np.log(center), width))

    def real(center: float, width: float) -> Parameter:
        return Parameter(prior=Normal(jnp.array(center), width))

    mean = nnngp.GPResidualMean(
        theta_tau=(real(np.log(spread**2 / 2), 1.0), real(0.0, 0.3)),
        theta_lambda=(real(-1.0, 1.5), real(-1.0, 1.0)),
    )
    model = zoo.nnngp(
        kernel=nnngp.Matern32(positive(spread / 4, 1.0), positive(0.3, 0.7)),
        likelihood=nnngp.GaussianNoise(positive(spread**2 / 100, 1.5)),
        ordering="given",
    )
    model = eqx.tree_at(lambda model: model.conditional.mean, model, mean)

    def details(fitted: nnngp.Fit, prediction: nnngp.Prediction) -> Row:
        summary = fitted.summary()
        names = ("sigma_C", "theta_C", "theta_tau1", "sigma2_eps")
        found = {n: f"{summary[n]:.3g} ± {summary.standard_errors[n]:.2g}" for n in names}
        return found | {"heading": [summary.heading]}

    return {
        type(method).__name__: study.job(
            f"strong {type(method).__name__}", evaluate, model, split, details, method=method
        )
        for method in (nnngp.SBI(), nnngp.NUTS())
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nnngp.ConvergenceWarning)
    tables = ranking, picture, intervals, cost, calibration, samplers
    Study("judging", __doc__, needs_data=True).tables(*tables)
