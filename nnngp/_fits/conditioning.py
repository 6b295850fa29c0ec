"""A fit's parameters on other rows."""

from typing import Any, final

import numpy as np

from .._distributions.warped import Transform
from .._inference.fitting import infer
from .._inference.methods.variational import VI
from .._inputs.arrays import check_indexes
from .._inputs.design import check_rank
from .._inputs.stacks import unstack
from .._inputs.suspects import check_covariates
from .._inputs.table import (
    Rows,
    Schema,
    read_response,
    read_weights,
    with_realizations,
    with_response,
)
from .._observations.screening import has_exact_values, on_ends_of
from .._parts.flexible_trends import with_labels_of
from .._parts.trends import LinearTrend
from .._parts.warps import AbstractWarp
from .._posterior.expansion import expanded, standardized
from .._posterior.posterior import Posterior, Report
from .._prediction.locator import Locator
from .._prediction.request import Options
from .._prediction.stream import Stream
from .._process.binding import check_complete, with_label_columns
from .._process.outcomes import as_numbers
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import Seed
from .._runtime.shapes import Scalar
from .fitted import Fitted
from .fitting import fit_responses
from .likelihood import log_likelihood


def read_rows(
    fitted: Fitted, coords: Any, y: Any, covariates: Any, columns: dict[str, Any]
) -> tuple[Schema, Rows]:
    """New training rows, read as `predict` reads them.

    Args:
        columns: As for `read_training`.
    """
    schema = fitted.schema
    if schema.given:
        raise ValueError(
            f"This response is regressed on {list(schema.given)}, so it cannot be conditioned "
            "alone. Fit the responses again, starting each from its `model`."
        )
    coords, y, covariates, columns = unstack(coords, y, covariates, columns)
    check_indexes(coords=coords, y=y, covariates=covariates, **columns)
    sites, points = schema.locate(coords, "coords")
    schema = schema.with_new_labels(sites, covariates)
    rows = schema.read(
        sites, points, covariates, columns["offset"], columns["trials"], "covariates"
    )
    check_covariates(rows.table, rows.usable, "covariates")
    weights = read_weights(sites, columns.get("row_weights"))
    response, classes = read_response(sites, y, False, schema.classes, weights)
    if schema.classes is None and classes is not None:
        response = as_numbers(classes, response)
    model = fitted.posterior.model
    rows = with_response(rows._replace(weight=weights), sites, on_ends_of(model, response), columns)
    rows = rows._replace(table=with_label_columns(model, rows.table))
    linear = schema.design.linear
    check_complete(model, schema.design.columns if linear is None else linear, rows)
    return with_realizations(schema, rows, columns["realization"])


def keeps_its_trend(fitted: Fitted, rows: Rows) -> bool:
    """Realizations share their trend, and a learned conditional knows the values by their level.

    Rows that are all zeros, or all under a limit, would send the level to minus infinity.
    """
    model = fitted.posterior.model
    is_shared = model.conditional.serves_any_density or fitted.schema.realizations is not None
    is_flat = np.ptp(rows.y[rows.usable]) == 0 and not model.likelihood.has_identity_link
    is_open = is_flat or not has_exact_values(model, rows)
    return is_shared or is_open or not fitted.report.covariance.any()


def with_new_trend(fitted: Fitted, schema: Schema, rows: Rows, seed: Seed, run: Run) -> Fitted:
    """The coefficients and the field are estimated."""
    posterior, report = fitted.posterior, fitted.report
    model = posterior.model
    model = replace(model, trend=with_labels_of(model.trend, rows.table.take(rows.usable)))
    settings: dict[str, Any] = {"earlier": posterior}
    if np.diag(report.covariance)[: len(schema.terms)].any():
        check_rank(rows.design[rows.usable], schema.terms)
    else:  # The coefficients were held, and stay so.
        settings["coefficients"] = posterior.coefficients[0, : len(schema.terms)]
    found = fit_responses({"": (model, schema, rows)}, VI(), seed, run, {"": settings}).first
    return Fitted(schema, found.posterior, _with_errors_of(report, found.report), rows)


def with_same_trend(fitted: Fitted, schema: Schema, rows: Rows, seed: Seed, run: Run) -> Fitted:
    """Only the field is estimated. For that, a flexible trend is no more than an offset."""
    earlier = fitted.posterior
    model = earlier.model
    beta = earlier.coefficients.mean(0)
    count = len(schema.terms)
    own = standardized(earlier, rows)[0]
    if earlier.imputer is not None:
        seen = expanded(earlier, own)
        offset = seen.offset + seen.design[:, count:] @ beta[count:]
        own = own._replace(offset=offset, input_variance=seen.input_variance)
    plain = replace(model, trend=LinearTrend())
    posterior, report = infer(
        plain, schema, own, VI(), seed, run, coefficients=beta[:count], earlier=earlier
    )
    kept = ("imputer", "labels", "climate", "knots", "tail", "excess")
    posterior = replace(
        posterior,
        model=replace(posterior.model, trend=model.trend),
        coefficients=beta[None],
        **{name: getattr(earlier, name) for name in kept},
    )
    report = replace(report, covariance=np.zeros((len(beta), len(beta))))
    return Fitted(schema, posterior, _with_errors_of(fitted.report, report), rows)


def log_density(fitted: Fitted, schema: Schema, rows: Rows) -> float:
    """That of whole new fields, under the law of `new_fields`."""
    posterior = fitted.posterior
    rows = rows._replace(offset=rows.offset - _lowering(posterior))
    if (transform := posterior.transform()) is not None:
        posterior = replace(posterior, model=replace(posterior.model, warp=FittedWarp(transform)))
    own = Fitted(fitted.schema, posterior, fitted.report, fitted.rows)
    held = with_same_trend(own, schema, rows, np.zeros(2, np.uint32), Run.quiet())
    return log_likelihood(held.posterior, held.report, rows)[0]


def new_fields(fitted: Fitted, rows: Rows, seed: Seed, progress: bool | None) -> Stream:
    """They know the training rows only through the estimates, so a random mean is drawn afresh."""
    posterior = fitted.posterior
    held = replace(
        posterior,
        regression=None,
        coefficients=posterior.coefficients.mean(0, keepdims=True),
        varying=None,
        inducing=np.random.default_rng(seed).standard_normal(posterior.inducing.shape),
        excess=None,
        surface=None,
    )
    rows = rows._replace(offset=rows.offset - _lowering(posterior))
    return Stream(Locator(held), rows, Options(progress=progress, prior=True))


def _lowering(posterior: Posterior) -> float:
    """What the total's correction takes from a signal of which nothing is known."""
    return 0.0 if posterior.excess is None else float(posterior.excess * posterior.field.var())


@final
class FittedWarp(AbstractWarp):
    """The warp as predictions undo it: continued beyond its knots, and with its tail stretched."""

    transform: Transform

    @property
    def support(self) -> tuple[float, float]:
        return self.transform.warp.support

    def __call__(self, y: Scalar) -> Scalar:
        return self.transform.forward(y)[0]

    def inverse(self, z: Scalar) -> Scalar:
        return self.transform.inverse(z)


def _with_errors_of(earlier: Report, report: Report) -> Report:
    notes = (*report.notes, "the parameters and their errors are those of an earlier fit")
    return replace(report, parameter_covariance=earlier.parameter_covariance, notes=notes)
