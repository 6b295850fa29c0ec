"""The front door: `fit`, its result, and `load`."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._inference.method import AbstractMethod
from .._inference.stages import estimate
from .._inference.variational import VI
from .._inputs.arrays import as_floats, as_key, complete_coordinates, index_of
from .._inputs.design import Design
from .._inputs.table import Schema, read_training
from .._parts.model import Model
from .._parts.parameters import replace
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import Summary, parameter_draws, summarize_fit
from .._prediction.prediction import Prediction
from .._prediction.stream import Stream
from .._runtime.archive import PathLike, damaged
from .._runtime.devices import Placement
from .._runtime.errors import (
    ConvergenceWarning,
    check_choice,
    check_count,
    check_instance,
    import_extra,
    warn,
)
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.seeds import from_key
from .._storage.trees import load_tree, save_tree


@final
class Fit:
    """What `fit` and `load` return."""

    def __init__(self, schema: Schema, posterior: Posterior, report: Report) -> None:
        self._schema, self._posterior, self._report = schema, posterior, report

    def __repr__(self) -> str:
        return f"<Fit: {self.summary().heading}>"

    @property
    def model(self) -> Model:
        """The model with its estimates as values, without priors. It can start another fit."""
        return self._posterior.model

    @property
    def converged(self) -> bool:
        """If false, the fit warned, and `summary()` says why."""
        return not self._report.problems

    @property
    def trace(self) -> Float[np.ndarray, "*chains steps"]:
        """The log likelihood or its lower bound by step; under NUTS, each chain's log density."""
        return self._report.trace

    def summary(self) -> Summary:
        """The estimates, in the paper's notation and the caller's units."""
        return summarize_fit(self._posterior, self._report, self._schema.design.terms)

    @double_precision
    def predict(
        self,
        new_coords: Any,
        new_covariates: Any = None,
        *,
        target: str = "response",
        offset: Any = None,
        trials: Any = None,
        num_components: int = 64,
        devices: Sequence[Any] | None = None,
    ) -> Prediction:
        """The predictive distribution at any sites, the same on every call.

        Args:
            new_coords: Shape `(sites, axes)`. Frames are matched by column name.
            new_covariates: The covariates that the fit used, matched likewise.
            target: `"response"` for a new observation, `"signal"` for `Xβ + offset + w`, or
                `"latent"` for the field `w` alone, which needs no covariates.
            offset: Needed if the fit had one.
            trials: Needed if the fit had them.
            num_components: How many posterior draws each site's distribution mixes.
            devices: JAX devices to share the work, such as `jax.devices()`.
        """
        check_choice("target", target, ("response", "signal", "latent"))
        count, placement = check_count("num_components", num_components, 2), Placement(devices)
        schema = self._schema
        if target != "response":
            schema, trials = replace(schema, has_trials=False), None
        if target == "latent":
            schema = replace(schema, design=Design((), (), False, ()), has_offset=False)
            new_covariates = offset = None
        rows = schema.read(new_coords, new_covariates, offset, trials)
        embedded = rows._replace(coords=self.model.space.embed(rows.coords, "new_coords"))
        stream = Stream(self._posterior, embedded, target, count, placement)
        return Prediction(stream, rows.coords, self._schema.axes, index_of(new_coords))

    def save(self, path: PathLike) -> None:
        """Write one file, atomically. It holds the training sites and the field's values."""
        save_tree(path, (self._schema, self._posterior, self._report))

    def to_arviz(self) -> Any:
        """The draws of a NUTS fit as ArviZ `InferenceData`, with the field `w` by training row."""
        report, posterior = self._report, self._posterior
        if report.chains is None:
            raise ValueError("This fit has no chains. Fit with `method=nnngp.NUTS()`.")
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz = import_extra("arviz", "arviz")
        draws = parameter_draws(posterior) | {"beta": posterior.coefficients}
        rows = np.flatnonzero(report.rows >= 0)
        if self.model.latent:
            draws["w"] = posterior.field[report.rows[rows]].T
        return arviz.from_dict(
            posterior={name: v[report.chains] for name, v in draws.items() if len(v) > 1},
            sample_stats={"lp": report.trace, "diverging": report.diagnostics["diverging"]},
            coords={"term": self._schema.design.terms, "row": rows},
            dims={"beta": ["term"], "w": ["row"]},
        )


@double_precision
def fit(
    model: Model,
    coords: Any,
    y: Any,
    covariates: Any = None,
    *,
    key: PRNGKeyArray,
    method: AbstractMethod | None = None,
    offset: Any = None,
    trials: Any = None,
    coefficients: Any = None,
    reference: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Fit:
    """Fit a model. A fit that did not converge warns, and one that diverged raises `FitError`.

    Args:
        model: From `nnngp.zoo`, or composed with `Model`.
        coords: Shape `(sites, axes)`. Rows at one site are replicates.
        y: The response. Rows where it is missing are left out.
        covariates: An array or a frame, which may have categorical columns. An intercept is added.
        key: A JAX random key.
        method: `VI()`, the default, or `NUTS()`.
        offset: A known term of the signal, such as the log exposure of Poisson counts.
        trials: For `Binomial`, the number of trials.
        coefficients: Values to hold the regression at, intercept first.
        reference: Distinct points that carry the latent field, in place of the observed sites.
        checkpoint: A file that records the progress. If it exists, the same call resumes from it.
        progress: Whether to show progress bars; by default, only on a terminal.
        devices: JAX devices to share the work, such as `jax.devices()`.
    """
    check_instance("model", model, Model, "nnngp.zoo.adaptive()")
    method = VI() if method is None else method
    check_instance("method", method, AbstractMethod, "nnngp.VI() or nnngp.NUTS()")
    seed, placement = from_key(as_key(key)), Placement(devices)
    schema, rows, y = read_training(coords, y, covariates, offset, trials)
    model.likelihood.check(y, rows.trials if schema.has_trials else None)
    rows = rows._replace(coords=model.space.embed(rows.coords, "coords"))
    if reference is not None:
        if not model.latent:
            raise ValueError(
                "`reference` is given, but the response form has no latent field to put on it. "
                "Build the model with `latent=True`."
            )
        reference = complete_coordinates(reference, "reference", schema.axes, schema.dimension)
        reference = model.space.embed(reference, "reference")
    if coefficients is not None:
        coefficients, terms = np.ravel(as_floats(coefficients, "coefficients")), schema.design.terms
        if len(coefficients) != len(terms) or not np.isfinite(coefficients).all():
            raise ValueError(
                f"`coefficients` is {coefficients}. Pass a number for each of {terms}."
            )

    arguments = model, rows, y, reference, coefficients, method, seed
    run = Run(placement, progress, checkpoint, arguments)
    try:
        posterior, report = estimate(*arguments, run)
    finally:
        run.flush()
    if report.problems:
        warn(f"The fit has not converged: {'; '.join(report.problems)}.", ConvergenceWarning)
    return Fit(schema, posterior, report)


def load(path: PathLike, classes: Iterable[Any] = ()) -> Fit:
    """Open a file written by `Fit.save`. No code in it is run.

    Args:
        path: The file.
        classes: Your own parts that the model uses, and any functions kept in their fields.
    """
    match load_tree(path, classes):
        case (Schema() as schema, Posterior() as posterior, Report() as report):
            return Fit(schema, posterior, report)
    raise damaged(path, "fit")
