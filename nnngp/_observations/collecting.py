"""From the caller's rows to `Data`: the distinct sites, and their order and neighbors."""

import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import connect, unordered
from .._geometry.neighbors import build_tree
from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._parts.model import Model
from .._process.places import num_slots
from .._process.search import is_selective, with_selected_neighbors
from .._runtime.records import replace
from .base import AbstractObservations
from .data import Data
from .incidence import Replicates, incidence_of
from .regression import least_squares


def collect(
    model: Model,
    rows: Rows,
    observations: AbstractObservations,
    sites: Sites,
    coefficients: Float[np.ndarray, " terms"] | None,
    ridge: Float[np.ndarray, " terms"],
) -> tuple[Data, Int[np.ndarray, " rows"]]:
    """The rows on distinct sites that have no order yet. `sites` has an entry for each row.

    Also, for each row, the one that stands for it: itself, unless it is a copy.
    """
    first, site = sites.distinct()
    if len(first) < 2:
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    first, site, standing = observations.on_sites(first, site, rows.table.covariates)
    if not (is_kept := standing == observations.source).all():
        observations, site = observations.take(is_kept), site[is_kept]
    working = observations.working_response(model)
    regression, residual = least_squares(observations.design, working, coefficients, ridge)
    data = Data(
        unordered(sites.take(first)),
        replace(observations, residual=residual),
        incidence_of(site, len(first)),
        regression,
        np.asarray(float(len(first))),
    )
    return data.with_regression(rows, regression), standing


def arrange(model: Model, data: Data) -> Data:
    """The sites in the model's order under their metric, with their nearest neighbors."""
    graph, order = connect(data.graph, num_slots(model, data.graph.num_reference), model.ordering)
    incidence, rows = data.incidence.reordered(order)
    return replace(data, graph=graph, incidence=incidence, rows=data.rows.take(rows))


def on_reference(model: Model, data: Data, reference: Sites) -> Data:
    """The same rows, in the same order, on a graph whose reference set is these sites."""
    observed = data.graph.sites
    reference = replace(reference, metric=observed.metric)
    distance, place = build_tree(reference.scaled()).query(observed.scaled())
    outside = distance > reference.tolerance()
    place[outside] = len(reference) + np.arange(outside.sum())
    sites = reference.followed_by(observed.take(outside))
    # An unobserved site takes the covariates and the trend of the nearest observed one.
    nearest = build_tree(observed.scaled()).query(sites.scaled())[1]
    graph = replace(unordered(sites, data.graph.covariates[nearest]), num_reference=len(reference))
    incidence = Replicates(data.incidence.by_row(place), place[nearest])
    size = np.asarray(float(len(sites)))
    moved = arrange(model, replace(data, graph=graph, incidence=incidence, num_sites=size))
    if is_selective(model):
        return replace(moved, graph=with_selected_neighbors(model, moved.graph, None))
    return moved
