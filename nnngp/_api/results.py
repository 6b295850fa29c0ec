"""What `fit` and `load` return."""

import copy
import functools
import warnings
from typing import TYPE_CHECKING, Any, cast, final

import jax
import numpy as np
from jaxtyping import Float

from .._inference.judging import log_likelihood, pointwise
from .._inference.methods.variational import VI
from .._inputs.arrays import as_key, check_indexes
from .._inputs.design import check_rank
from .._inputs.table import read_response, with_response
from .._parts.model import Model
from .._posterior.effects import Effect, effect_of, importances
from .._posterior.summary import Summary, count_parameters, parameter_draws, summarize_fit
from .._prediction.chain import JointPrediction
from .._prediction.prediction import Prediction
from .._prediction.stream import Options
from .._process.binding import check_complete, with_label_columns
from .._runtime.aliases import Coordinates, Covariates, Key, Numbers
from .._runtime.devices import Placement
from .._runtime.errors import check_instance, import_extra
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import from_key
from .base import AbstractFit
from .fitted import Fitted, Responses
from .responses import fit_responses, warn_of_problems

if TYPE_CHECKING:
    from arviz import InferenceData


@final
class Fit(AbstractFit[Prediction]):
    """What `fit` and `load` return for one response."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(Responses({"": fitted}, {}))
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"<Fit: {self.summary().heading}>"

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

    @functools.cached_property
    @double_precision
    def log_likelihood(self) -> float:
        """At the estimates, in the units of `y`, with the field and any features integrated out.

        It is exact in the response form, and for a Gaussian field under Gaussian noise. Otherwise
        it is a lower bound, and `summary()` says which. It ranks fits to the same rows: a model
        with one more of `num_parameters` should gain at least one.
        """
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

    def summary(self) -> Summary:
        """The estimates and their standard errors, in the caller's units, after any warp.

        Example:
            >>> summary = fit.summary()
            >>> low = summary["df"] - 2 * summary.standard_errors["df"]
        """
        return summarize_fit(self._fitted.posterior, self._fitted.report, self._fitted.schema.terms)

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
        y: Numbers,
        covariates: Covariates | None = None,
        *,
        key: Key | None = None,
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        below: Numbers | None = None,
        above: Numbers | None = None,
        error_sd: Numbers | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """A fit with these parameters to other rows: tomorrow's readings, or another region.

        Only the coefficients and the latent field are estimated. The old rows are not used, so pass
        them too if they still count. The arguments are those of `fit`, read as `predict` reads
        them.

        Example:
            >>> elsewhere = fit.condition(coords + 5, y + 20)
            >>> elsewhere.summary()["df"] == fit.summary()["df"]
            True
        """
        schema, posterior, report, _ = self._fitted.tree()
        if schema.given:
            raise ValueError(
                f"This response is regressed on {list(schema.given)}, so it cannot be conditioned "
                "alone. Fit the responses again, starting each from its `model`."
            )
        columns = {"below": below, "above": above, "error_sd": error_sd}
        check_indexes(
            coords=coords, y=y, covariates=covariates, offset=offset, trials=trials, **columns
        )
        sites, points = schema.locate(coords, "coords")
        rows = schema.read(sites, points, covariates, offset, trials, "covariates")
        rows = with_response(rows, sites, read_response(sites, y, quiet=False), columns)
        model = posterior.model
        rows = rows._replace(table=with_label_columns(model, rows.table))
        check_complete(
            model,
            schema.design.columns if schema.design.linear is None else schema.design.linear,
            rows,
        )
        settings: dict[str, Any] = {"earlier": posterior}
        if np.diag(report.covariance)[: len(schema.terms)].any():
            check_rank(rows.design[rows.usable], schema.terms)
        else:  # The coefficients were held, and stay so.
            settings["coefficients"] = posterior.coefficients[0, : len(schema.terms)]
        seed = np.zeros(2, np.uint32) if key is None else from_key(as_key(key))
        run = Run(Placement(), progress, None, None)
        found = fit_responses({"": (model, schema, rows)}, VI(), seed, run, {"": settings})
        warn_of_problems(found)
        notes = (
            *found.first.report.notes,
            "the parameters and their errors are those of an earlier fit",
        )
        kept = replace(
            found.first.report, parameter_covariance=report.parameter_covariance, notes=notes
        )
        return Fit(Fitted(schema, found.first.posterior, kept, rows))

    @double_precision
    def to_arviz(self) -> "InferenceData":
        """A sampler's draws, with the field `w` and the pointwise `log_likelihood` by training row.

        It is ArviZ's `InferenceData`, or from ArviZ 1.0 on an xarray `DataTree`.
        """
        schema, posterior, report, training = self._fitted.tree()
        if report.chains is None:
            raise ValueError("This fit has no chains. Fit with `method=nnngp.NUTS()`.")
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz = import_extra("arviz", "arviz")
        draws = parameter_draws(posterior) | {
            "beta": posterior.coefficients[:, : len(schema.terms)]
        }
        rows = np.flatnonzero(report.rows >= 0)
        if posterior.model.latent:
            draws["w"] = posterior.field[report.rows[rows]].T
        statistics = {"lp": self.trace, "diverging": report.diagnostics["diverging"].copy()}
        groups = {
            "posterior": {name: v[report.chains] for name, v in draws.items() if len(v) > 1},
            "sample_stats": {k: v for k, v in statistics.items() if v.shape == report.chains.shape},
        }
        coords = {"term": schema.terms, "row": rows}
        if training is not None and report.has_density:
            values, coords["observation"] = pointwise(posterior, report, training)
            groups["log_likelihood"] = {"y": values[report.chains]}
        labels = {"coords": coords, "dims": {"beta": ["term"], "w": ["row"], "y": ["observation"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)


@final
class JointFit(AbstractFit[JointPrediction]):
    """What `fit` and `load` return for several responses. `fit[name]` is the `Fit` of one.

    Attributes:
        responses: Their names, in the order of the columns of `y`.
    """

    def __init__(self, responses: Responses) -> None:
        super().__init__(responses)
        self._fits = {name: Fit(fitted) for name, fitted in responses.fits.items()}
        self.responses = responses.names

    def __repr__(self) -> str:
        return f"<JointFit of {list(self.responses)}{'' if self.converged else ', NOT CONVERGED'}>"

    def __getitem__(self, response: str) -> Fit:
        if str(response) not in self._fits:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._fits[str(response)]

    @property
    def converged(self) -> bool:
        """Whether the fit of every response did."""
        return all(fit.converged for fit in self._fits.values())

    @property
    def log_likelihood(self) -> float:
        """The sum of the responses', each given those before it."""
        return sum(fit.log_likelihood for fit in self._fits.values())

    def summary(self) -> dict[str, Summary]:
        """By response. Each has a coefficient for every response that was measured more often."""
        return {name: self[name].summary() for name in self.responses}


def wrap(responses: Responses) -> Fit | JointFit:
    return JointFit(responses) if responses.names else Fit(responses.first)


def fitted_of(fit: object, example: str = "nnngp.fit(...)") -> Fitted:
    """For the plots and the checks: what a user's `Fit` holds."""
    check_instance("fit", fit, Fit, f"{example}, indexed by name if it has several responses")
    return cast(Fit, fit)._fitted  # noqa: SLF001
