"""Polygons under a log link, whose sums over cells are linearized around the estimates."""

from typing import final

import numpy as np

from ..._inputs.design import Design
from ..._inputs.table import Rows
from ..._observations.polygons import PolygonRows
from ..._runtime.progress import Run
from ..._runtime.records import replace
from .fit import AbstractUpdate, GaussianFit

_MOST_ROUNDS = 7
_SETTLED = 0.01  # The root mean square change of the rows' log means.
_UNSETTLED = (
    "the sums over the polygons' cells did not settle; check `weights` and `covariates` for wild "
    "values"
)


@final
class Linearization(AbstractUpdate):
    """`rows` are all that the polygons have, of which the fit holds the usable ones."""

    def __init__(self, polygons: PolygonRows, design: Design, rows: Rows) -> None:
        self.polygons = polygons
        self.design = design
        self.rows = rows

    def __call__(self, fit: GaussianFit, number: int, run: Run) -> tuple[GaussianFit, bool]:
        is_linear = not fit.model.likelihood.has_log_link
        if is_linear or number == 0:
            return fit, is_linear
        regression = fit.data.regression
        rows = self.polygons.linearized(fit.model, self.design, self.rows, regression.beta)
        rows = rows.take(rows.usable)
        data = fit.data.with_regression(rows, regression)
        assert rows.nodes is not None
        source = np.empty(data.graph.size, int)
        source[data.site_of_rows] = data.rows.source
        graph = replace(data.graph, sites=replace(data.graph.sites, nodes=rows.nodes[source]))
        is_settled = np.mean((data.rows.base - fit.data.rows.base) ** 2) < _SETTLED**2
        fit = fit._replace(data=replace(data, graph=graph), rows=rows)
        if is_settled or number < _MOST_ROUNDS:
            return fit, bool(is_settled)
        return fit._replace(problems=(*fit.problems, _UNSETTLED)), True
