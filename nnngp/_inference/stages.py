"""Inference from checked rows to a posterior in the caller's units."""

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.graph import check_distinct
from .._inputs.table import Rows
from .._parts.model import Model
from .._parts.packing import free_part, map_parameters, unpack
from .._parts.parameters import replace
from .._posterior.posterior import Posterior, Report
from .._process.density import check_size
from .._process.process import search_metric
from .._runtime.errors import FitError
from .._runtime.precision import to_numpy
from .._runtime.progress import Run
from .._runtime.seeds import Seed
from .method import AbstractMethod
from .problem.observations import observe
from .start.pilot import prepare


def estimate(
    model: Model,
    rows: Rows,
    y: Float[np.ndarray, " rows"],
    reference: Float[np.ndarray, "reference axes"] | None,
    coefficients: Float[np.ndarray, " terms"] | None,
    method: AbstractMethod,
    seed: Seed,
    run: Run,
) -> tuple[Posterior, Report]:
    """`rows.coords` and `reference` must be embedded."""
    usable = rows.usable
    if not usable.all():
        rows, y = rows.take(usable), y[usable]
    adapted = replace(model, space=model.space.adapt(rows.coords))
    metric = search_metric(adapted, rows.coords.shape[1])
    seen, sites = observe(model, rows, y, metric, coefficients)
    size = len(seen.points)
    if reference is not None:
        check_distinct(reference @ metric, "reference")
        size = len(np.unique(np.vstack([reference, seen.points]), axis=0))
    check_size(model, size)
    model = method._accept(model, size)
    model = replace(model, space=model.space.adapt(rows.coords))

    start = prepare(model, seen, metric, reference, run)
    outcome = method._infer(start, seed, run)
    if not all(np.isfinite(part).all() for part in (*outcome.draws, outcome.covariance)):
        raise FitError(
            "The fit ended on values that are not finite. Leave parameters out so that they start "
            "from the data, and check any part of your own with `nnngp.testing.check`."
        )

    points, data = outcome.draws.points, start.problem.data
    # Priors are code, which a saved fit cannot hold, and prediction has no use for them.
    bare = map_parameters(lambda p: replace(p, prior=None), start.problem.model)
    varying = jax.vmap(lambda p: free_part(unpack(bare, p)))(points) if len(points) > 1 else None
    posterior = Posterior(
        model=unpack(bare, points.mean(0)),
        varying=varying if jax.tree.leaves(varying) else None,
        graph=data.graph,
        metric=start.metric,
        field=np.ascontiguousarray(outcome.draws.field.T),
        shared=outcome.draws.shared,
        coefficients=seen.beta + points[:, len(start.origin) :] @ seen.basis.T,
        nuggets=None if model.latent else data.nuggets,
    )
    positions = np.full(len(usable), -1)
    positions[usable] = start.position[sites]
    report = Report(
        method=outcome.method,
        problems=outcome.problems,
        trace=outcome.trace,
        covariance=seen.basis @ outcome.covariance @ seen.basis.T,
        rows=positions,
        chains=outcome.chains,
        diagnostics=outcome.diagnostics,
    )
    return to_numpy(posterior), report
