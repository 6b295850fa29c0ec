"""The model at its starting values, and the checks that need them."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..._distributions.foreign import lacks_density
from ..._geometry.graph import Graph
from ..._geometry.sites import Sites
from ..._inputs.table import Rows
from ..._observations.data import Data
from ..._parts.covariance import leaves_of, unwrap
from ..._parts.local import placed
from ..._parts.model import Model
from ..._parts.packing import log_prior, network_mask, pack, unpack, within_priors
from ..._parts.parameters import DataSummary
from ..._parts.trends import has_features
from ..._process.definite import check_definite
from ..._process.density import (
    check_kind,
    example_distribution,
    num_inducing,
    site_distributions,
    site_log_probs,
)
from ..._process.features import Imputer, adapt_trend
from ..._process.kriging import neighborhoods
from ..._process.places import has_pair_kernel, in_space, with_adapted_space, with_metric
from ..._process.starts import initialize, restarted, summarize
from ..._runtime.fingerprint import computation
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Array
from .. import sizes


def with_starting_metric(model: Model, sites: Sites, num_coordinates: int) -> Sites:
    """From the data alone, since a start in the wrong units would spoil the first graph."""
    space = restarted(model.space, lambda space: space.adapt(sites.absolute()[0]))
    return with_metric(replace(model, space=space), sites, num_coordinates)


def with_adapted_parts(
    model: Model, data: Data, rows: Rows, columns: dict[str, tuple[list[int], bool]]
) -> Model:
    """With the parts that place themselves among the rows: the space, `Local` and the trend."""
    sites = data.graph.sites
    model = with_adapted_space(model, sites)
    if len(data.rows.y) < len(rows.y):  # Copies count once.
        rows = rows.take(data.rows.source)
    if model.local is not None:
        local = placed(model.local, sites.absolute()[0], sites.metric, rows.design[:, 1:], columns)
        model = replace(model, local=local)
    if has_features(model.trend):
        table = Imputer.learn(rows.table).filled(rows.table)
        model = replace(model, trend=adapt_trend(model.trend, table, data.rows.residual.std()))
    return model


def describe(model: Model, data: Data) -> DataSummary:
    graph = data.graph
    field = data.incidence.site_means(data.rows.residual)
    summary = summarize(model, graph, field)
    within_sites = data.rows.residual - data.incidence.by_row(field)
    scatter = (within_sites**2).sum() / max(len(data.rows.y) - graph.size, 1)
    # The sites with all of their neighbors that lie farthest from them come early in any order.
    full = np.flatnonzero(graph.neighbors[: sizes.POLISH_SITES, -1] >= 0)
    sites = in_space(model, graph.sites)
    gaps = sites.take(full).distances(sites.take(graph.neighbors[full, :1]))
    return dataclasses.replace(
        summary,
        level=float(data.rows.base.mean()),
        scatter=float(np.sqrt(scatter)),
        reach=float(gaps.max()) if len(full) else summary.extent,
    )


def started(model: Model, summary: DataSummary) -> Model:
    return within_priors(initialize(model, summary))


def started_from_data(origin: Model, data: Data, summary: DataSummary) -> Model:
    """With the data's own starts for the covariance, in place of the caller's."""
    positions = data.graph.sites.positions
    parts = {
        "kernel": restarted(origin.kernel, lambda kernel: kernel.initialize(summary)),
        "likelihood": restarted(origin.likelihood, lambda each: each.initialize(summary)),
        "space": restarted(origin.space, lambda space: space.adapt(positions).initialize(summary)),
    }
    return within_priors(replace(origin, **parts))


def admit(model: Model, graph: Graph, run: Run) -> bool:
    """Refuse what cannot be fitted. Returns whether the conditional has a density."""
    if model.conditional.is_dense and network_mask(model).any():
        raise ValueError(
            "`model` joins Exact(), which needs all sites at once, with a network, which trains "
            "on minibatches. Use `nnngp.FIC(50)`."
        )
    if has_pair_kernel(model) or any(unwrap(k)[0].is_periodic for k in leaves_of(model.kernel)):
        check_definite(model, graph.sites)
    if run.resumable:
        run.identify("model", _computation(model, graph))
    if model.likelihood.is_direct and num_inducing(model, graph):
        raise ValueError(
            "`likelihood` is Direct(), but the conditional has a random mean, whose variables need "
            "a Gaussian fit to start from. Leave one of them out."
        )
    distribution = example_distribution(model, graph)
    check_kind(model, distribution)
    return not lacks_density(distribution)


def _computation(model: Model, graph: Graph) -> tuple[str, list]:
    """What the priors and the caller's own parts compute, which a checkpoint must match."""
    few = graph.first(4)
    inducing = jnp.zeros(num_inducing(model, few))
    center = jnp.asarray(pack(model))

    def density(position: Array, x: Array) -> tuple:
        own = unpack(model, position)
        values = jnp.full(few.neighbors.shape, x)
        sites = neighborhoods(own, few)
        distributions = site_distributions(
            own.conditional.bind_sites(sites, values), sites, values, inducing
        )
        seen = own.likelihood(x, x).log_prob(x if own.warp is None else own.warp(x))
        return (
            site_log_probs(distributions, values[:, 0]),
            seen,
            log_prior(own, position, center, True),
        )

    return computation(density, center, 1.0)
