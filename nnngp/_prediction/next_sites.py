"""Where to sample next: a greedy choice by the drop in the mean variance.

The candidates follow the training sites as in a sequential draw, so their posterior covariance is
`C = R⁻¹R⁻ᵀ` for a sparse triangular `R`. A sample at `j` lowers its trace by
`‖C eⱼ‖² / (Cⱼⱼ + noise)`. Random probes estimate that for all candidates at once, and a few
promising ones are then worked out exactly.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas

from .._geometry.graph import Graph, order_of
from .._geometry.levels import levels_by_region
from .._geometry.ordering import curve_position
from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._posterior.posterior import Posterior
from .._process.search import Search
from .._process.sparse import Triangular, innovation_matrix, kriging_weights
from .._runtime.compiling import cut
from .._runtime.records import replace
from .._runtime.seeds import Seed
from .._runtime.threads import in_threads
from .stream import Stream

_NEIGHBORS = 30
_PROBES = 96
_SHORTLIST = 8


def best_sites(training: Stream, rows: Rows, count: int, seed: Seed) -> Int[np.ndarray, " count"]:
    """Positions among the rows.

    Args:
        training: The training rows as measurements of the field, as `loo` reads them.
    """
    assert training.left_out is not None
    locator = training.locator
    rows, sites = locator.place(rows)
    usable = np.flatnonzero(rows.usable)
    if len(usable):
        usable = usable[sites.take(usable).distinct(locator.tolerance)[0]]
    if count > len(usable):
        raise ValueError(f"`count` is {count}, but there are {len(usable)} candidates. Pass fewer.")
    usable = usable[order_of(sites.take(usable), "maximin")]
    factor, unit, layout = _innovations(
        training.posterior, sites.take(usable), rows.design[usable, 1:]
    )
    usable = usable[layout]
    noise = float(np.median(training.left_out.variance)) / unit**2
    # Under a climate the field is standardized, so each site counts by its spread.
    spreads = np.ones(len(usable))
    if (climate := training.posterior.climate) is not None:
        spreads = climate.at(sites.take(usable).absolute()[0])[1]
        spreads /= spreads.max()
    rng = np.random.default_rng(seed)
    probes = rng.standard_normal((len(usable), _PROBES), np.float32) / _PROBES**0.5
    draws = factor.solve(probes)
    probes *= spreads[:, None]
    products = factor.covariance_times(probes)
    taken = np.zeros((len(usable), count), np.float32, order="F")  # `C` has lost `taken takenᵀ`.
    chosen: list[int] = []
    for step in range(count):
        short = _shortlist(draws, products, noise, chosen)
        units = np.zeros((len(usable), len(short)), np.float32)
        units[short, np.arange(len(short))] = 1.0
        columns = factor.covariance_times(units) - taken[:, :step] @ taken[short, :step].T
        variances = np.maximum(columns[short, np.arange(len(short))], 0.0) + noise
        best = np.argmax(np.einsum("s,sk,sk->k", spreads**2, columns, columns) / variances)
        chosen.append(short[best])
        taken[:, step] = columns[:, best] / np.sqrt(variances[best])
        # Both sets of probes follow the covariance down; the draws, by kriging on a noisy sample.
        measured = draws[short[best]] + np.sqrt(noise / _PROBES) * rng.standard_normal(_PROBES)
        column = taken[:, step]
        _lower(draws, column, measured / np.sqrt(variances[best]))
        _lower(products, column, column @ probes)
    return usable[chosen]


def _lower(probes: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """By their outer product, in place: a copy for a million sites costs more than the sum."""
    blas.sger(-1.0, row, column, a=probes.T, overwrite_a=True)


def _innovations(
    posterior: Posterior, new: Sites, covariates: np.ndarray
) -> tuple[Triangular, float, Int[np.ndarray, " new"]]:
    """`R`, for new sites in their order. The training sites are known, and drop out of it.

    Its unit, which is returned too, is the field's own, so single precision will do.
    So is the layout of its rows, along a curve, so that neighbors lie together in memory.
    """
    assert posterior.errors is not None
    old = posterior.graph
    model = replace(posterior.model, num_neighbors=_NEIGHBORS)
    search = Search(model, old, posterior.errors)
    parts = map(new.take, cut(np.arange(len(new)), 16384))
    given = np.concatenate(list(in_threads(search, parts)))
    given = np.pad(given, ((0, 0), (0, _NEIGHBORS - given.shape[1])), constant_values=-1)
    search.count = _NEIGHBORS  # The candidates make up for training sites that are few.
    neighbors = search.in_sequence(old.sites, new, given)
    members = np.column_stack([neighbors, old.size + np.arange(len(new))])
    covariates = np.pad(covariates, ((old.size, 0), (0, 0)))
    linked = np.pad(neighbors, ((old.size, 0), (0, 0)), constant_values=-1)
    graph = Graph(old.sites.followed_by(new), linked, old.size, covariates)
    nuggets = np.pad(posterior.errors, (0, len(new)))
    weights, variances = kriging_weights(model, graph, nuggets, members)
    unit = float(np.sqrt(variances.max()))
    is_new = neighbors >= old.size
    among_new = np.where(is_new, neighbors - old.size, -1)
    matrix = innovation_matrix(among_new, is_new * weights, np.sqrt(variances) / unit)
    layout = np.argsort(curve_position(new.scaled()), kind="stable")
    place = np.argsort(layout)
    by_level = [np.sort(place[level]) for level in levels_by_region(among_new, place)]
    return Triangular(matrix.astype(np.float32)[layout][:, layout], by_level), unit, layout


def _shortlist(
    draws: Float[np.ndarray, "sites probes"],
    products: Float[np.ndarray, "sites probes"],
    noise: float,
    chosen: list[int],
) -> list[int]:
    """The best by the probes, each discounting those that are correlated with it."""
    variances = np.einsum("sp,sp->s", draws, draws).astype(float) + noise
    gains = np.einsum("sp,sp->s", products, products) / variances
    gains[chosen] = -1.0
    # A discount at most halves a gain, so the weakest candidates need none.
    count = min(_SHORTLIST, len(gains) - len(chosen))
    pool = np.flatnonzero(gains >= np.partition(gains, -count)[-count] / 2)
    draws, variances, gains = draws[pool], variances[pool], gains[pool]
    found = []
    for _ in range(count):
        found.append(pool[best := np.argmax(gains)])
        gains *= 1 - (draws @ draws[best]).astype(float) ** 2 / (variances * variances[best]) / 2
        gains[best] = -1.0
    return found
