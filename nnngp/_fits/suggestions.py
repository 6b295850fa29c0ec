"""What the sites and the covariates say about the model, for `zoo.suggest`."""

import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree
from .._inference.methods.variational import VI
from .._inputs.dates import NUMBERS
from .._inputs.locations import Locations
from .._inputs.table import Rows, Schema
from .._parts.flexible_trends import GPTrend, GroupTrend, RidgeTrend, SeasonalTrend, SmoothTrend
from .._parts.model import Model
from .._parts.trends import AbstractTrend
from .._prediction.prediction import crps_by_row
from .._prediction.request import Options
from .._process.binding import bind
from .._runtime.precision import double_precision
from .._runtime.progress import Run
from .fitting import fit_responses

_YEARLY_SPAN = 548  # In days. A year and a half shows some of the cycle twice.
_LEAST_LOCAL_SITES = 300  # Fewer cannot show that parameters vary across the map.
_MOST_TRIAL_ROWS = 6000
# Ten scattered sites are typically 0.7 times as wide as they are long, and seldom under 0.3.
_STRING_SITES = 10
_STRING_WIDTH = 0.15
_PROBES = 2000


def suggest_trend(schema: Schema, rows: Rows) -> AbstractTrend | None:
    """Every flexible term that suits a column. Variances are learned, so a useless term fades."""
    table = rows.table.take(rows.usable)
    distinct = [len(table.distinct(name)) for name in table.numeric((), "")]
    terms: list[AbstractTrend] = []
    if distinct:
        terms.append(RidgeTrend())
    if max(distinct, default=0) > 2:
        terms.append(SmoothTrend())
    if table.labelled:
        terms.append(GroupTrend())
    if len(schema.design.columns) > 1:
        terms.append(GPTrend())
    axes = table.names[len(schema.design.columns) :]
    for position, kind in enumerate(schema.kinds):
        if kind != NUMBERS and np.ptp(table.coordinates[:, position]) > _YEARLY_SPAN:
            terms.append(SeasonalTrend(axes[position]))
    return sum(terms[1:], terms[0]) if terms else None


def lie_in_strings(coords: Float[np.ndarray, "rows axes"]) -> bool:
    """Whether most sites have their nearest neighbors on one line, as in a drill hole."""
    sites = np.unique(coords, axis=0)
    if len(sites) < 4 * _STRING_SITES or _flatness(sites[None])[0] < _STRING_WIDTH:
        return False  # On a single transect there is nothing off the line to choose.
    probes = sites[:: 1 + len(sites) // _PROBES]
    near = sites[build_tree(sites).query(probes, _STRING_SITES)[1]]
    return bool(np.median(_flatness(near)) < _STRING_WIDTH)


def _flatness(clouds: Float[np.ndarray, "clouds sites axes"]) -> Float[np.ndarray, " clouds"]:
    """Each cloud's width over its length. It is zero on a line."""
    extents = np.linalg.svd(clouds - clouds.mean(1, keepdims=True), compute_uv=False)
    return np.linalg.norm(extents[:, 1:], axis=1) / extents[:, 0]


@double_precision
def is_clearly_better(richer: Model, plain: Model, schema: Schema, rows: Rows) -> bool:
    """Whether it lowers the CRPS of a held-out quarter of the rows by a standard error."""
    rng = np.random.default_rng(0)
    chosen = np.flatnonzero(rows.usable)
    if len(chosen) < _LEAST_LOCAL_SITES:
        return False
    rows = rows.take(np.sort(rng.permutation(chosen)[:_MOST_TRIAL_ROWS]))
    site = np.unique(rows.coords, axis=0, return_inverse=True)[1]
    test = rng.permutation(site.max() + 1)[site] % 4 == 0
    scores = []
    for model in (plain, richer):
        run = Run.quiet()
        fitted = fit_responses(
            {"": bind(model, schema, rows.take(~test))}, VI(), np.zeros(2, np.uint32), run
        ).first
        held = rows.take(test)
        held = held._replace(design=fitted.schema.design.matrix(held.table))
        prediction = fitted.predict(
            Locations(held.coords, None, schema.kinds), held, Options(progress=False)
        )
        scores.append(crps_by_row(prediction, held.y))
    gains = scores[0] - scores[1]
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))
