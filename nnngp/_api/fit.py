"""The front door: `fit` and `load`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._fits.fitted import Fitted
from .._fits.fitting import fit_responses, warn_of_problems
from .._fits.old_totals import with_total_corrected
from .._fits.reading import bind_models, read_tables
from .._fits.responses import Responses, for_response
from .._inference.method import AbstractMethod
from .._inference.methods.variational import VI
from .._inputs.arrays import as_floats, as_key
from .._inputs.columns import Table
from .._inputs.locations import complete_coordinates
from .._inputs.table import Rows, Schema
from .._parts.model import Model
from .._posterior.posterior import Posterior, Report
from .._prediction.chain import Chain
from .._prediction.cokriging import Cokriging
from .._process.places import check_in_space, kernel_columns
from .._runtime.aliases import Coordinates, Covariates, Devices, Key, Labelled, Raster, Values
from .._runtime.archive import PathLike, damaged
from .._runtime.devices import Placement
from .._runtime.errors import check_instance
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .._runtime.seeds import from_key
from .._storage.trees import load_tree
from .results import Fit, JointFit, wrap


@double_precision
def fit(
    model: Model | Mapping[str, Model],
    coords: Coordinates,
    y: Values,
    covariates: Covariates | None = None,
    *,
    key: Key,
    method: AbstractMethod | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    coefficients: Values | None = None,
    reference: Coordinates | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices | None = None,
    below: Values | None = None,
    above: Values | None = None,
    error_sd: Values | None = None,
    realization: Labelled | None = None,
    weights: Raster | None = None,
    row_weights: Values | None = None,
) -> Fit | Any:
    """Fit a model. A fit that did not converge warns, and one that diverged raises `FitError`.

    It returns a `Fit`, or for several responses a `JointFit`. With several, `model` and each
    argument that describes the rows of `y` may be a dictionary or a frame by response.

    Args:
        model: From `nnngp.zoo`, or composed with `Model`.
        coords: Shape `(sites, axes)`, points with a CRS, or a raster. Rows at one site are
            replicates. A column may hold dates. Polygons, alone or among points, are observations
            of their whole area.
        y: The response, or a frame of several. Rows where one is missing are left out for it.
            Labels, for a model of classes.
        covariates: An array, a frame, which may have categorical columns, or a raster. The
            model's trend says how they enter. An intercept is added.
        key: A JAX random key.
        method: `VI()`, the default, `NUTS()`, `SBI()`, or your own `AbstractMethod`.
        offset: A known term of the signal, such as the log exposure of Poisson counts.
        trials: For `Binomial`, the number of trials.
        coefficients: Values to hold the regression at, intercept first.
        reference: Distinct points that carry the latent field, in place of the observed sites.
        checkpoint: A file that records the progress. If it exists, the same call resumes from it.
        progress: Whether to show progress bars; by default, only on a terminal.
        devices: JAX devices to share the work, such as `jax.devices()`.
        below: A mask of the rows whose true value lies below `y`, which is their detection limit.
        above: Likewise, above.
        error_sd: The known standard deviation of each row's error, in the units of `y`.
        realization: A label for each row, where the rows belong to independent fields that share
            all parameters. For a stack of rasters as `y`, the name of its dimension of members.
        weights: For polygons, a raster of what each cell holds, such as its people. A polygon's
            value is the weighted mean of the signal; or under a log link, its expectation is
            `Σ weights × exp(signal)`.
        row_weights: Each multiplies its row's log likelihood, so 3 is three such rows and 0 is
            none. Under normal noise it divides the noise's variance. Predictions are of weight 1.

    Example:
        >>> fit = nnngp.fit(nnngp.zoo.adaptive(), coords, y, key=key)
        >>> fit.converged
        True
    """
    method = check_method(method)
    seed = from_key(as_key(key))
    columns = dict(offset=offset, trials=trials, below=below, above=above, error_sd=error_sd)
    columns |= dict(realization=realization, row_weights=row_weights)
    tables, polygons = read_tables(model, coords, y, covariates, columns, weights)
    bound = bind_models(model, tables, "model", polygons)
    settings = {}
    for name, (own, schema, rows) in bound.items():
        held = for_response(coefficients, "coefficients", name, [n for n in bound if n])
        settings[name] = {
            "coefficients": None if held is None else np.ravel(as_floats(held, "coefficients")),
            "reference": _read_reference(reference, own, schema, rows.table),
        }
    run = Run(
        Placement(devices),
        progress,
        checkpoint,
        (list(bound.items()), settings, method, seed, polygons),
    )
    try:
        responses = fit_responses(bound, method, seed, run, settings, polygons)
    finally:
        run.flush()
    warn_of_problems(responses)
    return wrap(responses)


def load(path: PathLike, classes: Iterable[type | Callable] = ()) -> Fit | Any:
    """Open a file written by `save`, as a `Fit` or a `JointFit`. No code in it is run.

    Args:
        path: The file.
        classes: Your own parts that the model uses, and any functions kept in their fields.

    Example:
        >>> fit.save("example.nnngp")
        >>> nnngp.load("example.nnngp").summary() == fit.summary()
        True
    """

    tree, has_right_totals = load_tree(path, classes)

    def one(tree: Any) -> Fitted:
        match tree:
            case (Schema(), Posterior(), Report(), Rows() | None):
                return Fitted(*tree) if has_right_totals else with_total_corrected(Fitted(*tree))
        raise damaged(path, "fit")

    match tree:
        case {"responses": names, "fits": fits}:
            fits = {name: one(saved) for name, saved in fits.items()}
            lead = next(iter(fits.values())).posterior.model
            link = (
                Cokriging(tree["coupling"], lead) if "coupling" in tree else Chain(tree["measured"])
            )
            return JointFit(Responses(fits, link, tuple(names)))
    return Fit(one(tree))


def check_method(method: AbstractMethod | None) -> AbstractMethod:
    method = VI() if method is None else method
    return check_instance("method", method, AbstractMethod, "nnngp.VI() or nnngp.NUTS()")


def _read_reference(reference: Any, model: Model, schema: Schema, table: Table) -> Table | None:
    if reference is None:
        return None
    if not model.latent:
        raise ValueError(
            "`reference` is given, but the response form has no latent field to put on it. "
            "Build the model with `latent=True`."
        )
    if table.support is not None or table.realization is not None:
        raise ValueError(
            "`reference` is one set of points, so it cannot carry polygons or several "
            "realizations. Leave it out."
        )
    if read := sorted(set(kernel_columns(model, table)) & set(schema.design.columns)):
        raise ValueError(
            f"`reference` has no covariates, but the kernel reads {read}. Leave it out."
        )
    sites = complete_coordinates(reference, "reference", schema.axes, schema.kinds)
    points = schema.locate(reference, "reference")[1]
    check_in_space(model, points, "reference")
    blank = np.zeros((len(sites.coords), len(schema.design.columns)))
    return schema.table(blank, points)
