"""A fit's own rows, as it saw them."""

import numpy as np
from jaxtyping import Int

from .._inputs.table import Rows
from .._observations.data import Data
from .._observations.incidence import incidence_of
from .._observations.kinds import observations_of
from .._observations.regression import without_regression
from .._runtime.compiling import cut
from .._runtime.records import replace
from .expansion import expanded, standardized
from .posterior import Posterior, Report

_ROWS_AT_ONCE = 2**15  # Their features could be too many to hold at once.


def training_data(
    posterior: Posterior, report: Report, rows: Rows
) -> tuple[Data, Int[np.ndarray, " used"]]:
    """The rows on the fit's graph, with the whole trend in `base`; and their numbers."""
    model, graph = posterior.model, posterior.graph
    usable = np.flatnonzero(report.rows >= 0)
    rows = standardized(posterior, rows)[0].take(usable)
    observations = observations_of(model, rows).with_pseudo_observations(model, posterior.pseudo)
    site = report.rows[usable]
    _, first, place = np.unique(site, return_index=True, return_inverse=True)
    kept = np.unique(observations.on_sites(first, place, rows.table.covariates)[2])
    if len(kept) == len(first) == graph.size:
        kept = kept[np.argsort(site[kept])]
    beta = posterior.coefficients.mean(0)

    def trend(index: np.ndarray) -> np.ndarray:
        own = expanded(posterior, rows.take(index))
        variance = 0.0 if own.input_variance is None else own.input_variance
        return np.stack(np.broadcast_arrays(own.offset + own.design @ beta, variance))

    base, variance = np.hstack([trend(index) for index in cut(kept, _ROWS_AT_ONCE)])
    observations = observations.take(kept)
    incidence = incidence_of(site[kept], graph.size)
    data = Data(
        replace(graph, covariates=incidence.site_means(observations.design[:, 1:])),
        replace(observations, base=base, design=np.zeros((len(kept), 0)), input_variance=variance),
        incidence,
        without_regression(rows.design.shape[1]),
        np.asarray(float(graph.size)),
    )
    return data, usable[kept]
