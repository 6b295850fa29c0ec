"""Simulation-based calibration (Talts et al., 2018)."""

import dataclasses
import warnings
from typing import final

import numpy as np
from jaxtyping import Float
from scipy import special

from .._api.fit import check_method
from .._fits.fitted import Fitted
from .._fits.fitting import fit_responses
from .._fits.reading import bind_models, read_tables
from .._inference.method import AbstractMethod
from .._inputs.arrays import as_key
from .._observations.base import COVARIANCE
from .._parts.model import Model, only
from .._parts.packing import named_mask, network_mask, pack, unpack
from .._parts.priors import prior_quantiles, with_default_priors
from .._plots.axes import new_panels
from .._posterior.summary import flat_estimates, format_table
from .._process.process import Process, graph_of
from .._runtime.aliases import Axes, Coordinates, Covariates, Key, Numbers
from .._runtime.errors import ConvergenceWarning, check_count
from .._runtime.precision import double_precision
from .._runtime.progress import Run, progress_bar
from .._runtime.records import replace
from .._runtime.seeds import derive, from_key, to_key

_LEVEL = 0.01  # The chance that a right method fails, over all its tests together.
_BINS = 10


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` returns. Print it for a table, or `plot` it.

    Attributes:
        ranks: For each parameter, the share of the posterior below the truth in each simulation.
            They are uniform if the method is right.
        p_values: For each parameter, the least of three tests of that, times three: Kolmogorov and
            Smirnov's, and tests of the posterior's center and of its width.
        unconverged: How many fits did not converge. Their ranks are included.
    """

    ranks: dict[str, Float[np.ndarray, " simulations"]]
    p_values: dict[str, float]
    unconverged: int

    @property
    def passed(self) -> bool:
        """Whether no parameter fails at the 1% level, shared among them."""
        return min(self.p_values.values()) >= _LEVEL / len(self.p_values)

    def __repr__(self) -> str:
        coverage = {
            name: 100 * float(np.mean(np.abs(r - 0.5) < 0.45)) for name, r in self.ranks.items()
        }
        count = len(next(iter(self.ranks.values())))
        verdict = "Passed" if self.passed else "FAILED"
        heading = f"{verdict}, over {count} simulations; {self.unconverged} did not converge"
        columns = {"p-value": self.p_values, "90% cover": coverage}
        return f"{heading}\n{format_table(list(self.ranks), columns)}"

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Each parameter's histogram of ranks, over the 99% band of a right method.

        A cup means that the posterior is too narrow, a hump too wide, and a slope that it is
        biased.
        """
        panels = new_panels(ax, len(self.ranks))
        for panel, (name, ranks) in zip(panels, self.ranks.items(), strict=True):
            panel.axhspan(*special.bdtrik([0.005, 0.995], len(ranks), 1 / _BINS), color="0.85")
            panel.hist(ranks, _BINS, range=(0, 1), edgecolor="white", alpha=0.8)
            panel.set(xlabel="Rank of the truth", xlim=(0, 1))
            panel.set_title(f"{name}, p = {self.p_values[name]:.2g}", parse_math=False)
        return panels


@double_precision
def calibrate(
    model: Model,
    coords: Coordinates,
    covariates: Covariates | None = None,
    *,
    key: Key,
    method: AbstractMethod | None = None,
    num_simulations: int = 100,
    trials: Numbers | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Test a model and a method together: draw parameters, simulate, fit, and rank the truth.

    A parameter without a `prior` gets one around its starting value, with a standard deviation of
    0.5 on the unconstrained scale. The regression is held at zero, or at the middle of a bounded
    conditional's range. A method that gives a mode is judged by its normal approximation.

    Args:
        model: Any model with a free parameter.
        coords: Distinct sites.
        covariates: For a part that reads them.
        key: A JAX random key.
        method: As for `fit`.
        num_simulations: With 100, a posterior that is a third too narrow is nearly always caught.
        trials: As for `fit`.
        progress: As for `fit`.

    Example:
        >>> model = nnngp.zoo.nngp(latent=False)
        >>> nnngp.testing.calibrate(model, coords, key=key, num_simulations=20).passed
        True
    """
    count = check_count("num_simulations", num_simulations, 10)
    seed = from_key(as_key(key))
    rng = np.random.default_rng(seed)
    process = Process(model, coords, covariates=covariates)
    model = with_default_priors(replace(process.model, two_stage=False))
    unknown = only(model, (*COVARIANCE, "conditional"))
    if network_mask(unknown).any() or not named_mask(unknown).any():
        raise ValueError(
            "`model` has a network, whose weights have no prior, or has no free parameter. "
            "Calibrate a model whose unknowns are `Parameter` fields."
        )
    named = named_mask(unknown)
    truths = prior_quantiles(unknown, rng.random((count, len(named))))
    trend = graph_of(process)[2]
    ranks = []
    unconverged = 0
    with progress_bar("Simulations", progress, count) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for number, truth in enumerate(truths):
            drawn = unpack(unknown, truth)
            parts = {name: getattr(drawn, name) for name in (*COVARIANCE, "conditional")}
            world = replace(process, model=replace(model, **parts))
            keys = [to_key(each) for each in derive(seed, number, (3,))]
            y = world.observe(
                world.simulate(keys[0]), keys[1], 1.0 if trials is None else np.asarray(trials)
            )
            columns = dict.fromkeys(("offset", "below", "above", "error_sd")) | {"trials": trials}
            bound = bind_models(
                model, read_tables(model, coords, y, covariates, columns)[0], "model"
            )
            held = {"": {"coefficients": np.r_[trend[0], np.zeros(len(bound[""][1].terms) - 1)]}}
            run = Run.quiet()
            fitted = fit_responses(bound, check_method(method), from_key(keys[2]), run, held).first
            ranks.append(_ranks(fitted, truth[named], rng))
            unconverged += bool(fitted.report.problems)
            bar.update()
    by_name = dict(zip(_names(unknown), np.transpose(ranks), strict=True))
    return Calibration(
        by_name, {name: _p_value(each) for name, each in by_name.items()}, unconverged
    )


def _ranks(fitted: Fitted, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    posterior = fitted.posterior
    report = fitted.report

    def position(model: Model) -> np.ndarray:
        unknown = only(model, (*COVARIANCE, "conditional"))
        return pack(unknown)[named_mask(unknown)]

    assert report.parameter_covariance is not None
    errors = np.sqrt(np.diag(report.parameter_covariance)[: len(truth)])
    normal = special.ndtr((truth - position(posterior.model)) / errors.clip(1e-300))
    if report.chains is None:
        return normal
    # Thinned, since neighboring draws of a chain say much the same.
    draws = np.array(
        [position(posterior.model_at(k)) for k in range(min(posterior.num_draws, 255))]
    )
    sampled = ((draws < truth).sum(0) + rng.random(len(truth))) / (len(draws) + 1)
    return np.where(np.ptp(draws, axis=0) > 0, sampled, normal)


def _names(unknown: Model) -> list[str]:
    """For each reported entry, the name in the summary that moves with it."""
    position = pack(unknown)
    here = flat_estimates(unknown)
    names = []
    for entry in np.flatnonzero(named_mask(unknown)):
        nudge = 0.1 * (np.arange(len(position)) == entry)
        moved = flat_estimates(unpack(unknown, position + nudge))
        changed = (
            name
            for name in here
            if name not in names and not np.isclose(moved[name], here[name], 1e-9, 0)
        )
        names.append(next(changed, f"parameter {entry}"))
    return names


def _p_value(ranks: np.ndarray) -> float:
    from scipy import stats  # Slow to import.

    scores = special.ndtri(ranks.clip(0.002, 0.998))
    center = 2 * stats.norm.sf(abs(scores.mean()) * np.sqrt(len(ranks)))
    below = stats.chi2.cdf(scores @ scores, len(ranks))
    spread = 2 * min(below, 1 - below)
    uniform = stats.kstest(ranks, "uniform").pvalue
    return float(min(1.0, 3 * min(uniform, center, spread)))  # Bonferroni's correction.
