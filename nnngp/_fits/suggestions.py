"""What the sites and the covariates say about the model, for `zoo.suggest`."""

import numpy as np
from jaxtyping import Float

from .._geometry.neighbors import build_tree
from .._inputs.dates import NUMBERS
from .._inputs.table import Rows, Schema
from .._parts.flexible_trends import GPTrend, GroupTrend, RidgeTrend, SeasonalTrend, SmoothTrend
from .._parts.kernels import Matern32
from .._parts.model import Model, with_space_for
from .._parts.parameters import Parameter
from .._parts.trends import AbstractTrend
from .._runtime.shapes import Column

# In days. Most things follow the sun, so those cycles need no proof; the others do.
_SOLAR_CYCLES = {"yearly": 365.25, "daily": 1.0}
_OTHER_CYCLES = {"weekly": 7.0, "tidal": 12.4206 / 24}
_LEAST_TURNS = 1.5  # So many show some of a cycle twice.
_LEAST_PHASES = 3  # Of twelve, that the readings must fall in.
_SIDE_FREQUENCIES = np.r_[-7:-1, 2:8]  # In turns over the whole span.
_CLEAR_PEAK = 9.0  # The 0.1% point of F with 2 and 24 degrees of freedom.
# Ten scattered sites are typically 0.7 times as wide as they are long, and seldom under 0.3.
_STRING_SITES = 10
_STRING_WIDTH = 0.15
_PROBES = 2000
_LEAST_RANGE = 1.5  # In the distances between the centers of neighboring polygons.


def suggest_trend(schema: Schema, rows: Rows) -> tuple[AbstractTrend | None, list[str]]:
    """Every flexible term that suits a column, and why. A useless term fades as it is fitted."""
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
    reasons = ["each covariate may act in any way, as far as the data show"] if terms else []
    axes = table.names[len(schema.design.columns) :]
    for axis, kind, days in zip(axes, schema.kinds, table.coordinates.T, strict=True):
        for name, period in ({} if kind == NUMBERS else _cycles(days, rows.y[rows.usable])).items():
            terms.append(SeasonalTrend(axis, period=period))
            cause = "the dates could show one" if name in _SOLAR_CYCLES else "`y` shows one"
            reasons.append(f"there is a {name} cycle, since {cause}")
    return sum(terms[1:], terms[0]) if terms else None, reasons


def _cycles(days: Column, y: Column) -> dict[str, float]:
    times, time = np.unique(days, return_inverse=True)
    means = np.bincount(time, y - y.mean()) / np.bincount(time)

    def is_seen(period: float) -> bool:
        phases = np.unique(np.round(12 * (times - times[0]) / period) % 12)
        return np.ptp(times) > _LEAST_TURNS * period and len(phases) >= _LEAST_PHASES

    def stands_out(period: float) -> bool:
        """Whether the periodogram has a peak there. Its level nearby allows for weather."""
        frequencies = 1 / period + np.r_[0, _SIDE_FREQUENCIES] / np.ptp(times)
        peak, *beside = (abs(np.exp(2j * np.pi * f * times) @ means) ** 2 for f in frequencies)
        return peak > _CLEAR_PEAK * np.mean(beside)

    found = {name: period for name, period in _SOLAR_CYCLES.items() if is_seen(period)}
    return found | {k: p for k, p in _OTHER_CYCLES.items() if is_seen(p) and stands_out(p)}


def kernel_across_polygons(model: Model, schema: Schema, rows: Rows) -> Matern32:
    """One whose range spans more than a polygon.

    Totals cannot tell a shorter range from their own scatter. Taken for a field, that scatter would
    fill the map with peaks, each higher than its polygon's mean can show.
    """
    space = with_space_for(model, schema.training_sites(rows)).space
    centers = np.unique(space.embed(rows.coords[rows.usable], "coords"), axis=0)
    width = np.median(build_tree(centers).query(centers, 2)[0][:, 1])
    shortest = float(f"{_LEAST_RANGE * width:.2g}")  # So that folds share a compiled program.
    return Matern32(range=Parameter(2 * shortest, lower=shortest))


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
