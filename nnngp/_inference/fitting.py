"""A fit from top to bottom: Rows → Data → GaussianFit → Target → Result → Posterior."""

import numpy as np
from jaxtyping import Float

from .._geometry.graph import check_distinct
from .._inputs.table import Rows, Schema
from .._parts.likelihoods import is_direct
from .._parts.model import Model
from .._posterior.posterior import Posterior, Report
from .._process.density import check_size
from .._process.places import Metric, Points, num_marks
from .._runtime.progress import Run
from .._runtime.seeds import Seed, derive, to_key
from .assemble import assemble
from .building import build_target
from .initial.gaussian import fit_gaussian, hold_gaussian
from .initial.screening import screen, separation
from .initial.starts import starting_metric, with_adapted_parts
from .method import AbstractMethod, as_result
from .problem.collecting import collect
from .problem.data import Data


def infer(
    model: Model,
    schema: Schema,
    rows: Rows,
    method: AbstractMethod,
    seed: Seed,
    run: Run,
    *,
    coefficients: Float[np.ndarray, " terms"] | None = None,
    reference: Points | None = None,
    earlier: Posterior | None = None,
) -> tuple[Posterior, Report]:
    """The model must be bound to the rows, whose coordinates must be embedded.

    Args:
        coefficients: Values to hold the regression at.
        earlier: A fit whose parameters are all held. `model` is then its model.
    """
    usable = rows.usable
    run = run.afresh()
    model, rows = screen(model, rows, schema.has_trials, adapt=earlier is None)
    rows = rows if usable.all() else rows.take(usable)
    ridge, problems = separation(model, rows, schema.terms, coefficients is not None)
    if is_direct(model.likelihood):
        if coefficients is not None and coefficients.any():
            raise ValueError(
                "`coefficients` is given, but Direct() has no regression. Leave it out."
            )
        coefficients = np.zeros(len(schema.terms))
    metric = starting_metric(model, rows) if earlier is None else _kept_metric(earlier, rows)
    data, standing = collect(model, rows, metric, coefficients, ridge)
    model = _accept(model, method, data, metric, reference)

    if earlier is None:
        distinct = rows if len(data.rows.y) == len(rows.y) else rows.take(data.rows.source)
        model = with_adapted_parts(model, data, distinct, schema.design.positions(), metric)
        initial = fit_gaussian(model, data, rows.table, metric, method.initial_steps(model), run)
    else:
        initial = hold_gaussian(model, data, rows.table, metric, run)
    target = build_target(initial, reference, run)
    result = as_result(method.run(target, to_key(seed)), target, type(method).__name__)
    return assemble(target, result, usable, standing, problems, derive(seed, 7))


def _kept_metric(earlier: Posterior, rows: Rows) -> Metric:
    """The new rows may have other marks, which end a point and have no weight."""
    size = len(earlier.metric) - num_marks(earlier.model)
    return np.pad(earlier.metric[:size, :size], (0, rows.coords.shape[1] - size))


def _accept(
    model: Model, method: AbstractMethod, data: Data, metric: Metric, reference: Points | None
) -> Model:
    """The model as the method will fit it. What is too large is refused before any work."""
    size = data.graph.size
    if reference is not None:
        check_distinct(reference @ metric, "reference")
        size = len(np.unique(np.vstack([reference - data.graph.origin, data.graph.points]), axis=0))
    check_size(model, size)
    return method.prepare(model, size)
