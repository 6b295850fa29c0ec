"""What `fit` and `load` return."""

import copy
import functools
from typing import TYPE_CHECKING, Any, cast, final

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from .._fits.conditioning import (
    keeps_its_trend,
    log_density,
    new_fields,
    read_rows,
    with_new_trend,
    with_same_trend,
)
from .._fits.fitted import Fitted
from .._fits.fitting import warn_of_problems
from .._fits.likelihood import log_likelihood
from .._fits.pointwise import to_arviz
from .._fits.responses import Responses
from .._inputs.arrays import as_key, check_indexes, reject_rows
from .._parts.model import Model
from .._posterior.effects import Effect, effect_of, importances
from .._posterior.summary import Summary, count_parameters, heading_of, summarize_fit
from .._prediction.base import Internals, joint_draws
from .._prediction.cokriging import Cokriging
from .._prediction.joint import JointPrediction
from .._prediction.next_sites import best_sites
from .._prediction.prediction import Prediction
from .._prediction.request import Options
from .._runtime.aliases import Coordinates, Covariates, Key, Labelled, Numbers
from .._runtime.errors import check_count, check_instance
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.seeds import from_key
from .base import AbstractFit

if TYPE_CHECKING:
    from arviz import InferenceData


@final
class Fit(AbstractFit[Prediction]):
    """What `fit` and `load` return for one response."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(Responses({"": fitted}))
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"<Fit: {heading_of(self._fitted.posterior, self._fitted.report)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._fitted,)

    @property
    def model(self) -> Model:
        """The model with its estimates as values, without priors. It can start another fit."""
        return jax.tree.map(copy.copy, self._fitted.posterior.model)

    @property
    def converged(self) -> bool:
        """If false, the fit warned, and `summary()` says why."""
        return not self._fitted.report.problems

    @property
    def trace(self) -> Float[np.ndarray, "*chains steps"]:
        """The log likelihood or its lower bound by step; for a sampler, each chain's log density.

        The steps that train a network are among them, each as an estimate from its minibatch.
        """
        return self._fitted.report.trace.copy()

    @property
    def history(self) -> dict[str, dict[str, np.ndarray]]:
        """A table for each stage of the fit, as a dictionary of columns.

        `"initial"`, `"likelihood"` and `"elbo"` have `step` and `training`, the objective.
        `"networks"` has `validation` too, and both of its scores are mean log densities of a site.
        """
        return copy.deepcopy(self._fitted.report.history)

    @property
    def log_likelihood(self) -> float:
        """At the estimates, in the units of `y`, with the field and any features integrated out.

        It is exact in the response form, and for a Gaussian field under Gaussian noise. Otherwise
        it is a lower bound, and `summary()` says which. It ranks fits to the same rows: a model
        with one more of `num_parameters` should gain at least one.
        """
        return self._log_likelihood[0]

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo standard error, which is zero where it is exact."""
        return self._log_likelihood[1]

    @functools.cached_property
    @double_precision
    def _log_likelihood(self) -> tuple[float, float]:
        fitted = self._fitted
        return log_likelihood(
            fitted.posterior, fitted.report, fitted.training_rows("log_likelihood")
        )

    @property
    def num_parameters(self) -> int:
        """How many parameters and coefficients were estimated, and not integrated out."""
        return count_parameters(
            self._fitted.posterior, self._fitted.report, len(self._fitted.schema.terms)
        )

    @double_precision
    def summary(self) -> Summary:
        """The estimates with their errors and intervals, in the caller's units, after any warp.

        Example:
            >>> summary = fit.summary()
            >>> low, high = summary.intervals["practical_range"]
        """
        fitted = self._fitted
        lazily = None if fitted.rows is None else functools.partial(getattr, self, "log_likelihood")
        return summarize_fit(fitted.posterior, fitted.report, fitted.schema.terms, lazily)

    @double_precision
    def loo(self, *, progress: bool | None = None) -> Prediction:
        """Each training row as the other rows predict it, with the parameters held.

        A flexible trend is corrected for the row's leverage, so that it is not flattered.
        Every score and plot works on the result. Its draws are independent from row to row.

        Example:
            >>> scores = nnngp.metrics.scores(fit.loo(), y)
        """
        return self._fitted.leave_one_out(Options(progress=progress))

    @double_precision
    def effect(self, column: str) -> Effect:
        """The trend against one covariate, with its standard deviation.

        Example:
            >>> covariates = {"depth": coords[:, 0]}
            >>> fit = nnngp.fit(nnngp.zoo.nngp(latent=False), coords, y, covariates, key=key)
            >>> curve = fit.effect("depth")  # .values, .mean, .std
        """
        fitted = self._fitted
        rows = fitted.training_rows("effect")
        return effect_of(
            str(column), fitted.schema, fitted.posterior, fitted.report, rows.take(rows.usable)
        )

    @double_precision
    def importance(self) -> dict[str, float]:
        """Each covariate's share of the variance, alone and in its interactions, largest first.

        The variance is that of the trend, the field and normal noise together. Columns that are
        correlated divide their share among them.
        """
        rows = self._fitted.training_rows("importance")
        return importances(self._fitted.schema, self._fitted.posterior, rows.take(rows.usable))

    @double_precision
    def condition(
        self,
        coords: Coordinates,
        y: Labelled,
        covariates: Covariates | None = None,
        *,
        key: Key | None = None,
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        below: Numbers | None = None,
        above: Numbers | None = None,
        error_sd: Numbers | None = None,
        progress: bool | None = None,
        realization: Labelled | None = None,
        row_weights: Numbers | None = None,
    ) -> "Fit":
        """A fit with these parameters to other rows: tomorrow's readings, or another region.

        Only the coefficients and the latent field are estimated. The old rows are not used, so pass
        them too if they still count. The arguments are those of `fit`, read as `predict` reads
        them. A fit of several realizations, or of a learned conditional, keeps its coefficients and
        its climatology too, so a few samples are enough. So does any fit, where the new values
        cannot give it a level, as on a day without rain.

        Example:
            >>> elsewhere = fit.condition(coords + 5, y + 20)
            >>> elsewhere.summary()["df"] == fit.summary()["df"]
            True
        """
        columns = dict(
            offset=offset,
            trials=trials,
            below=below,
            above=above,
            error_sd=error_sd,
            realization=realization,
            row_weights=row_weights,
        )
        schema, rows = read_rows(self._fitted, coords, y, covariates, columns)
        is_kept = keeps_its_trend(self._fitted, rows)
        seed = np.zeros(2, np.uint32) if key is None else from_key(as_key(key))
        refit = with_same_trend if is_kept else with_new_trend
        found = refit(self._fitted, schema, rows, seed, Run.quiet(progress))
        warn_of_problems(Responses({"": found}))
        return Fit(found)

    @double_precision
    def log_prob(
        self,
        coords: Coordinates,
        y: Labelled,
        covariates: Covariates | None = None,
        *,
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        below: Numbers | None = None,
        above: Numbers | None = None,
        error_sd: Numbers | None = None,
        realization: Labelled | None = None,
    ) -> float:
        """The joint log density of a whole new field, in the units of `y`.

        Nothing is estimated again, and the training rows inform it only through the parameters. It
        is exact or a lower bound, as `log_likelihood` is. The arguments are those of `condition`,
        without weights. With `realization`, the fields' densities are summed.

        Example:
            >>> fit.log_prob(coords, y) > fit.log_prob(coords, y[::-1])
            True
        """
        columns = dict(
            offset=offset,
            trials=trials,
            below=below,
            above=above,
            error_sd=error_sd,
            realization=realization,
        )
        schema, rows = read_rows(self._fitted, coords, y, covariates, columns)
        return log_density(self._fitted, schema, rows)

    @double_precision
    def simulate(
        self,
        coords: Coordinates,
        covariates: Covariates | None = None,
        *,
        key: Key,
        count: int = 1,
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        progress: bool | None = None,
    ) -> Shaped[np.ndarray, "count sites"]:
        """New fields of the response, independent of the training rows and of one another.

        They have the density of `log_prob`. The arguments are as for `predict` and `sample`.

        Example:
            >>> fit.simulate(new_coords, count=3, key=key).shape
            (3, 25)
        """
        fitted = self._fitted
        check_indexes(coords=coords, covariates=covariates, offset=offset, trials=trials)
        sites, points = fitted.locate(coords, None)
        label = fitted.any_realization
        rows = fitted.read(sites, points, covariates, offset, trials, "response", label)
        fitted.check_alone(rows)
        stream = new_fields(fitted, rows, from_key(as_key(key)), progress)
        return joint_draws(Internals.of(stream, sites, None), count, key, True, progress)

    @double_precision
    def next_sites(
        self,
        candidates: Coordinates,
        covariates: Covariates | None = None,
        *,
        count: int = 1,
        key: Key,
        realization: Labelled | None = None,
    ) -> Int[np.ndarray, " count"]:
        """The candidates at which samples would most lower the mean variance over all candidates.

        They are chosen greedily, and their positions come best first. A new sample is taken to be
        as noisy as the median training row. The variance is kriging's of the signal, with the
        parameters and the trend held. So for a model that is not Gaussian it is that of the nearest
        Gaussian one: after any warp, before any link, and blind to what the values will be.

        Args:
            candidates: As `new_coords` for `predict`. They also stand for the region to be mapped.
            covariates: Needed only if the kernel or a `Local` part reads them.
            count: How many to choose.
            key: A JAX random key, for the probes that shortlist candidates.
            realization: As for `predict`.

        Example:
            >>> fit.next_sites(new_coords, count=3, key=key).shape
            (3,)
        """
        fitted = self._fitted
        if fitted.posterior.model.likelihood.is_direct:
            raise ValueError(
                "`next_sites` lowers kriging's variance, which a fit under Direct() does not have. "
                "Sample where the prediction's `entropy` or `std` is high, and well apart."
            )
        sites, points = fitted.locate(candidates, "candidates")
        rows = fitted.read(sites, points, covariates, None, None, "latent", realization)
        local = fitted.posterior.model.local
        if local is not None and local.covariates:
            cause = "is missing, but the Local part reads it,"
            reject_rows(rows.usable & np.isnan(rows.design).any(1), "covariates", cause, "Pass it.")
        training = fitted.left_out_stream(Options(progress=False), np.zeros(0, int))
        seed = from_key(as_key(key))
        return best_sites(training, rows, check_count("count", count), seed)

    @double_precision
    def to_arviz(self) -> "InferenceData":
        """A sampler's draws and statistics, the field `w`, and the training rows' `log_likelihood`.

        That is each row's density given the field, or in the response form given all the other
        rows, as `arviz.loo` assumes. The result is ArviZ's `InferenceData`, or from ArviZ 1.0 on an
        xarray `DataTree`.
        """
        return to_arviz(self._fitted)


@final
class JointFit(AbstractFit[JointPrediction]):
    """What `fit` and `load` return for several responses.

    `fit[name]` is the `Fit` of one by itself, for its summary, plots and effects. Only the
    predictions of the whole are cokriged.

    Attributes:
        responses: Their names, in the order of the columns of `y`.
    """

    def __init__(self, responses: Responses) -> None:
        super().__init__(responses)
        self._fits = {name: Fit(fitted) for name, fitted in responses.fits.items()}
        self.responses = responses.names
        assert responses.link is not None
        self._link = responses.link

    def __repr__(self) -> str:
        return f"<JointFit of {list(self.responses)}{'' if self.converged else ', NOT CONVERGED'}>"

    def __getitem__(self, response: str) -> Fit:
        if str(response) not in self._fits:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._fits[str(response)]

    @property
    def converged(self) -> bool:
        """Whether the fit of every response did, and their coupling."""
        return not self._link.problems and all(fit.converged for fit in self._fits.values())

    @property
    def log_likelihood(self) -> float:
        """The sum of the responses' own, and what their Gaussian fields gain by being coupled."""
        return self._link.gain + sum(fit.log_likelihood for fit in self._fits.values())

    @property
    @double_precision
    def correlations(self) -> Float[np.ndarray, "responses responses"]:
        """Among the responses' fields at one site, after their warps and trends, without noise."""
        if not isinstance(self._link, Cokriging):
            raise ValueError("This fit's file holds no `correlations`. Read `summary()`, or refit.")
        order = [list(self._fits).index(name) for name in self.responses]
        return self._link.coupling.correlations[np.ix_(order, order)]

    def summary(self) -> dict[str, Summary]:
        """By response, each from its own rows."""
        return {name: self[name].summary() for name in self.responses}


def wrap(responses: Responses) -> Fit | JointFit:
    return JointFit(responses) if responses.names else Fit(responses.first)


def fitted_of(fit: object, example: str = "nnngp.fit(...)") -> Fitted:
    """For the plots and the checks: what a user's `Fit` holds."""
    check_instance("fit", fit, Fit, f"{example}, indexed by name if it has several responses")
    return cast(Fit, fit)._fitted  # noqa: SLF001
