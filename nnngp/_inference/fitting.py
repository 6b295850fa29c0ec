"""A fit from top to bottom: Rows → Data → GaussianFit → Target → Result → Posterior."""

import numpy as np
from jaxtyping import Float

from .._geometry.graph import check_distinct
from .._geometry.sites import Sites
from .._inputs.columns import Table
from .._inputs.table import Rows, Schema
from .._observations.collecting import collect
from .._observations.kinds import observations_of
from .._observations.polygons import PolygonRows
from .._observations.screening import screen, separation
from .._parts.model import Model
from .._posterior.posterior import Posterior, Report
from .._process.density import check_size
from .._process.places import locate, locate_beside
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.seeds import Seed, derive, to_key
from .assembly.assemble import assemble
from .building import build_target
from .gaussian.fit import AbstractUpdate
from .gaussian.linearization import Linearization
from .gaussian.rounds import fit_gaussian, hold_gaussian
from .gaussian.starts import with_adapted_parts, with_starting_metric
from .method import AbstractMethod, as_result


def infer(
    model: Model,
    schema: Schema,
    rows: Rows,
    method: AbstractMethod,
    seed: Seed,
    run: Run,
    *,
    coefficients: Float[np.ndarray, " terms"] | None = None,
    reference: Table | None = None,
    polygons: PolygonRows | None = None,
    earlier: Posterior | None = None,
) -> tuple[Posterior, Report]:
    """The model must be bound to the rows.

    Args:
        coefficients: Values to hold the regression at.
        reference: Points that carry the latent field.
        polygons: The cells of rows that are polygons.
        earlier: A fit whose parameters are all held. `model` is then its model.
    """
    run = run.afresh()
    updates: list[AbstractUpdate] = []
    if polygons is not None:
        rows = polygons.linearized(model, schema.design, rows, None)
        updates.append(Linearization(polygons, schema.design, rows))
    usable = rows.usable
    model = screen(model, rows, schema.has_trials, adapt=earlier is None)
    rows = rows if usable.all() else rows.take(usable)
    observations = observations_of(model, rows)
    coefficients = observations.held_coefficients(coefficients)
    ridge, problems = separation(model, observations, schema.terms, coefficients is not None)
    sites = _sites(model, rows, earlier)
    data, standing = collect(model, rows, observations, sites, coefficients, ridge)
    del observations, sites  # At ten million rows, these copies would count.
    sites = data.graph.sites
    carriers = None if reference is None else locate_beside(model, sites, reference, "reference")
    model = _accept(model, method, sites, carriers)
    if earlier is None:
        model = with_adapted_parts(model, data, rows, schema.design.positions())
        initial = fit_gaussian(model, data, rows, updates, method.initial_steps(model), run)
    else:
        initial = hold_gaussian(model, data, rows, run)
    target = build_target(initial, carriers, run)
    result = as_result(method.run(target, to_key(seed)), target, type(method).__name__)
    return assemble(target, result, usable, standing, problems, derive(seed, 7))


def _sites(model: Model, rows: Rows, earlier: Posterior | None) -> Sites:
    sites = locate(model, rows.table, "coords", rows.nodes)
    if earlier is not None:
        return replace(sites, metric=earlier.graph.sites.metric)
    return with_starting_metric(model, sites, rows.table.coordinates.shape[1])


def _accept(model: Model, method: AbstractMethod, sites: Sites, reference: Sites | None) -> Model:
    """The model as the method will fit it. What is too large is refused before any work."""
    size = len(sites)
    if reference is not None:
        check_distinct(reference, "reference")
        size = len(np.unique(reference.followed_by(sites).points, axis=0))
    check_size(model, size)
    return method.prepare(model, size)
