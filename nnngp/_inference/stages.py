"""A fit, stage by stage: from checked rows to a posterior in the caller's units."""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._geometry.graph import check_distinct
from .._inputs.table import Rows, Schema
from .._parts.model import Model
from .._parts.parameters import replace
from .._posterior.posterior import Posterior, Report
from .._process.density import check_size
from .._process.starts import search_metric
from .._runtime.progress import Run
from .._runtime.seeds import Seed
from .assemble import assemble
from .censoring import smooth_censored
from .method import AbstractMethod
from .problem.observations import Observations, observe
from .start.begin import begin
from .start.pilot import fit_pilot
from .start.screening import screen, separation
from .verdict import judge


@final
class Request(NamedTuple):
    """What is to be fitted. The coordinates of `rows` and `reference` are embedded.

    Attributes:
        columns: As `Design.positions` gives them.
    """

    model: Model
    schema: Schema
    rows: Rows
    reference: Float[np.ndarray, "reference axes"] | None
    coefficients: Float[np.ndarray, " terms"] | None
    method: AbstractMethod
    seed: Seed
    columns: dict[str, tuple[list[int], bool]]


def infer(request: Request, run: Run) -> tuple[Posterior, Report]:
    method, usable = request.method, request.rows.usable
    model, rows = screen(request.model, request.rows, request.schema.has_trials)
    rows = rows if usable.all() else rows.take(usable)
    model, seen, sites, problems = _gather(request, model, rows)
    pilot = fit_pilot(model, seen, method._pilot_steps(model), run)
    start = begin(pilot, seen, request.reference)
    outcome = method._infer(start, request.seed, run)
    problems += judge(start, outcome)
    start, outcome, mean = smooth_censored(start, outcome)
    positions = np.full(len(usable), -1)
    positions[usable] = start.position[sites]
    return assemble(start, outcome, mean, positions, problems)


def _gather(
    request: Request, model: Model, rows: Rows
) -> tuple[Model, Observations, np.ndarray, tuple[str, ...]]:
    """The model as the method will fit it, the rows on distinct sites, and any problems so far."""
    terms, held = request.schema.terms, request.coefficients is not None
    ridge, problems = (np.zeros(len(terms)), ()) if held else separation(model, rows, terms)
    metric = search_metric(
        replace(model, space=model.space.adapt(rows.coords)), rows.coords.shape[1]
    )
    seen, sites = observe(model, rows, metric, request.coefficients, ridge)
    size = len(seen.points)
    if request.reference is not None:
        check_distinct(request.reference @ metric, "reference")
        size = len(np.unique(np.vstack([request.reference, seen.points]), axis=0))
    check_size(model, size)
    model = request.method._accept(model, size)
    model = replace(model, space=model.space.adapt(rows.coords))
    if model.local is not None:
        model = replace(
            model,
            local=model.local._place(seen.points, metric, rows.design[:, 1:], request.columns),
        )
    return model, seen, sites, problems
