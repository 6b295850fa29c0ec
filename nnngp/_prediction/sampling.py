"""Joint draws, by sequential simulation with the model's own conditional.

New sites follow the training sites in maximin order, each conditioned on its nearest among both.
That makes each site's draws drift from its own distribution, so they are then mapped onto it by
rank. But that would undo a learned shape, and classes have no ranks. So under a conditional of the
response itself, and for a new field, the draws stay as they come.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._distributions.base import AbstractDistribution
from .._geometry.graph import distinct_sites, order_and_search
from .._geometry.levels import levels
from .._inputs.columns import Table
from .._parts.likelihoods import is_direct, noise_variance
from .._process.features import LabelEffects
from .._process.places import realizations_at
from .._runtime.errors import FitError
from .._runtime.seeds import Seed, derive
from .._runtime.shapes import Array
from .._runtime.threads import in_threads
from . import chunks
from .stream import Stream, columns, cut, pad, rows_of_sites, trend_of

_TILE = 2**14  # Sites times draws in one compiled call.
_WIDEST_TILE = 128
_GROUP_VALUES = 2**25  # Sites times draws that are held at once: 256 MB.
# Draws that are ranked together.
_LEAST_GROUP = 32
_LARGEST_GROUP = 1024
_LEAST_UNRANKED_GROUP = 8
_FEW_SITES = 2**17  # Up to here most levels are short, so a costly conditional gets short tiles.
_SCORES = np.linspace(-4.8, 4.8, 17)  # Each site's quantiles are kept at these normal scores.
_TAMED_SCORE = 7.0  # As far as a tamed signal reaches, in its standard deviations.


def group_size(count: int, rows: int, is_ranked: bool = True) -> int:
    """Ranks among few draws are coarse, so a group may hold more than were asked for."""
    size = _LEAST_GROUP if is_ranked else _LEAST_UNRANKED_GROUP
    wanted = max(min(count, _LARGEST_GROUP), _WIDEST_TILE * is_ranked)
    while size < wanted and 2 * size * rows <= _GROUP_VALUES:
        size *= 2
    return size


@final
class Picks(NamedTuple):
    """The posterior draw behind each column of a group, and the regression's error in it."""

    draws: np.ndarray
    errors: np.ndarray
    coefficients: np.ndarray


@final
class Sampler:
    """The graph of a stream's distinct sites, and the quantiles of each of its rows."""

    def __init__(self, stream: Stream, sequential: bool) -> None:
        self.stream = stream
        self.posterior = stream.posterior
        self.placement = stream.options.placement
        self.is_ranked = is_ranked(stream)
        model = stream.posterior.model
        locator = stream.locator
        rows = stream.rows
        old = stream.posterior.graph.size
        fresh = np.flatnonzero(rows.usable & (stream.match < 0))
        node = stream.match.astype(np.int64)
        self.leaders = fresh
        neighbors = np.zeros((0, locator.search.count), int)
        if stream.left_out is not None:  # Each row has a posterior of its own, so none are joint.
            node[:] = old
            self.leaders = fresh[:1]
            neighbors = np.zeros((1, 1), int)
        elif len(fresh):
            first, site = distinct_sites(locator.told_apart(rows.coords[fresh]), locator.tolerance)
            points = rows.coords[fresh[first]]
            ordering = model.ordering if stream.options.prior else "maximin"
            fields = realizations_at(model, points)
            order = order_and_search(locator.scale(points), ordering, 0, fields)[0]
            self.leaders = fresh[first[order]]
            node[fresh] = old + np.argsort(order)[site]
            parts = cut(self.leaders, 16384)
            neighbors = np.concatenate(
                list(in_threads(lambda i: locator.neighbors(rows.coords[i]), parts))
            )
            if stream.options.prior:
                neighbors[:] = -1
            if sequential:
                graph = self.posterior.graph
                neighbors = locator.search.in_sequence(
                    graph.points, rows.coords[self.leaders] - graph.origin, neighbors
                )
        self.levels = levels(neighbors, old)
        # Only the training sites that are read are kept, numbered before the new ones.
        used = np.zeros(old + len(self.leaders), bool)
        used[neighbors[neighbors >= 0]] = True
        used[node[node >= 0]] = True
        used[old:] = True
        number = (np.cumsum(used) - 1).astype(np.int32)
        self.old = np.flatnonzero(used[:old])
        self.neighbors = np.where(neighbors >= 0, number[neighbors], -1)
        self.node = number[node]
        origin = self.posterior.graph.origin
        self.points = np.vstack(
            [self.posterior.graph.points[self.old], rows.coords[self.leaders] - origin]
        )
        # Unranked draws are of the response, so each holds its nugget.
        own = (self.posterior.nuggets, 1.0 - self.is_ranked), (self.posterior.errors, 0.0)
        self.shares, self.errors = (
            None if values is None else np.r_[values[self.old], np.full(len(self.leaders), new)]
            for values, new in own
        )
        if not self.is_ranked:
            return
        chances = np.broadcast_to(ndtr(_SCORES), (len(node), len(_SCORES)))
        self.quantiles = stream.unfinished().evaluate(quantile, chances)
        if stream.finish.smooth and stream.options.target in ("response", "mean"):
            middle = len(_SCORES) // 2
            low, center, high = self.quantiles[middle - 2 : middle + 3 : 2].copy()
            reach = _TAMED_SCORE / _SCORES[middle + 2] * (high - low) / 2
            if not self.posterior.model.likelihood.is_additive:
                np.clip(self.quantiles, center - reach, center + reach, out=self.quantiles)

    def draw(
        self, size: int, seed: Seed, tick: Callable, shift: Any = None, signal: Any = None
    ) -> Float[np.ndarray, "size rows"]:
        """A group of draws.

        Args:
            tick: Is told of each share of the work that is done.
            shift: Is added to the signal before the ranks are taken; shape `(size, rows)`.
            signal: Is filled with the draws before the warp, and before any noise but normal.
        """
        stream = self.stream
        rng = np.random.default_rng(derive(seed, 0))
        if stream.left_out is not None and not self.is_ranked:
            return self._wrapped(stream.evaluate(quantile, rng.random((len(self.node), size))))
        width = min(size, _WIDEST_TILE)
        picks = self._pick(size, width, rng)
        field = np.zeros((len(self.points), size))
        for start in range(0, size * (stream.left_out is None), width):
            part = slice(start, start + width)
            own = Picks(*(array[part] for array in picks))
            self._simulate(
                field[:, part], own, derive(seed, 1 + start), lambda done: tick(done * width / size)
            )
        shuffle = rng.permutation(size)
        within = rng.random(len(field))
        picks = Picks(*(array[shuffle] for array in picks))
        ensemble = stream.ensemble(picks.draws)
        result = np.full((size, len(self.node)), np.nan)
        rows = self.placement.round_up(4 * _TILE // size)

        def finish(index: np.ndarray) -> None:
            own = derive(seed, 2 + size + int(index[0]))
            padded = pad(index, rows)
            count = len(index)
            values = self._signal(
                field[self.node[padded]][:, shuffle], padded, picks, own, derive(seed, 1)
            )
            values += 0.0 if shift is None else shift[:, padded].T
            if not np.isfinite(values).all():
                raise FitError(
                    "A joint draw is not finite. Check any part of your own with "
                    "`nnngp.testing.check`, or pass `sequential=False`."
                )
            if self.is_ranked:
                values = _onto(values, self.quantiles[:, padded], within[self.node[padded]])
            elif stream.finish.excess is not None:
                values -= stream.finish.excess * field.var()
            inner = values
            if stream.finish.observe:
                given = self.placement.split((values, stream.rows.trials[padded]))
                values = self.placement.fetch(
                    chunks.draw_responses(ensemble, *given, self.placement.share(own))
                )
            if signal is not None:
                signal[:, index] = (
                    values if self.posterior.model.likelihood.is_additive else inner
                )[:count].T
            result[:, index] = stream.finished(values, padded)[:count].T

        list(self.placement.map(finish, cut(np.flatnonzero(stream.rows.usable), rows)))
        return self._wrapped(result)

    def _wrapped(self, draws: np.ndarray) -> np.ndarray:
        return draws % (2 * np.pi) if self.stream.locator.is_circular else draws

    def _models(self, width: int) -> int:
        """How many distinct sets of parameters a tile holds."""
        posterior = self.posterior
        if posterior.varying is None and not posterior.model.conditional.is_dense:
            return 1
        return posterior.num_draws if width % posterior.num_draws == 0 else width

    def _pick(self, size: int, width: int, rng: np.random.Generator) -> Picks:
        posterior = self.posterior
        total = self.posterior.num_draws
        draws = np.concatenate([rng.permutation(total) for _ in range(-(-size // total))])[:size]
        if self._models(width) == total:
            draws = np.arange(size) % width // (width // total)
        coefficients = posterior.coefficients[draws % len(posterior.coefficients)]
        if (error := posterior.regression) is None:
            return Picks(draws, np.zeros((size, 0)), coefficients)
        noise = rng.standard_normal((size, error.basis.shape[1]))
        errors = np.einsum("dij,dj->di", error.factors[draws % len(error.factors)], noise)
        return Picks(draws, errors, coefficients + errors @ error.basis.T)

    def _simulate(self, field: np.ndarray, picks: Picks, seed: Seed, tick: Callable) -> None:
        """Fill in the field, a level at a time."""
        posterior = self.posterior
        rows = self.stream.rows
        count = len(self.old)
        width = field.shape[1]
        for index in cut(np.arange(count), 65536):
            field[index] = columns(posterior.field[self.old[index]], picks.draws)
            if posterior.regression is not None:
                loadings = posterior.regression.loadings[self.old[index]]
                field[index] -= loadings @ picks.errors[:, : loadings.shape[1]].T
        models = self._models(width)
        is_short = self.stream.is_exact and len(self.leaders) <= _FEW_SITES
        size = self.placement.round_up(min(_TILE // width, _WIDEST_TILE if is_short else _TILE))
        known = None
        if posterior.trends is not None:
            covariates, trends = rows_of_sites(posterior, self.old, picks.coefficients)
            new = self.stream.take(self.leaders)
            known = np.vstack([covariates, rows.design[self.leaders, 1:]])
            trends = np.vstack([trends, trend_of(new, picks.coefficients)])
        ensemble = self.stream.ensemble(picks.draws[:: width // models])
        ensemble = ensemble._replace(
            shared=self.placement.share(posterior.shared[picks.draws]), factors=None
        )

        def tile(sites: np.ndarray) -> None:
            padded = pad(sites, size)
            members = np.column_stack([self.neighbors[padded], count + padded])
            leaders = self.leaders[padded]
            points = self.points[members]
            mask = members[:, :-1] >= 0
            chunk = chunks.Chunk(
                rows.coords[leaders],
                points[:, :-1] - points[:, -1:],
                rows.design[leaders, 1:],
                field[members[:, :-1]] if mask.all() else mask[..., None] * field[members[:, :-1]],
                None if self.shares is None else self.shares[members],
                None if self.errors is None else self.errors[members],
                trend_of(self.stream.take(leaders), picks.coefficients),
                mask=mask,
            )
            if known is not None:
                near = members[:, :-1]
                chunk = chunk._replace(
                    neighbor_covariates=known[near], neighbor_trends=trends[near]
                )
            own = self.placement.share(derive(seed, int(sites[0])))
            drawn = chunks.draw_sites(ensemble, self.placement.split(chunk), own, models)
            field[count + sites] = self.placement.fetch(drawn)[: len(sites)]

        for number, level in enumerate(self.levels):
            list(self.placement.map(tile, cut(level, size), number > 0))
            tick(len(level) / len(self.leaders))

    def _signal(
        self, field: np.ndarray, index: np.ndarray, picks: Picks, seed: Seed, common: Seed
    ) -> np.ndarray:
        """In the response form, rows at one site share its field and get their nuggets apart.

        Args:
            common: The same for all the rows of a group of draws.
        """
        target = self.stream.options.target
        posterior = self.posterior
        rng = np.random.default_rng(seed)
        if self.stream.left_out is not None:
            return rng.standard_normal(field.shape)
        if target == "latent" or is_direct(posterior.model.likelihood):
            return field
        rows = self.stream.take(index)
        values = field + trend_of(rows, picks.coefficients)
        if target == "response" and not posterior.model.latent and self.is_ranked:
            noise = np.sqrt(np.asarray(noise_variance(posterior.model.likelihood)))
            values += noise * rng.standard_normal(values.shape)
        if posterior.imputer is not None:
            given = self.stream.rows.input_variance
            own = np.maximum(rows.input_variance - (0.0 if given is None else given[index]), 0.0)
            values += np.sqrt(own)[:, None] * rng.standard_normal(values.shape)
        for number, effects in enumerate(posterior.labels):
            values += _label_errors(
                effects, rows.table, values.shape[1], derive(common, number), rng
            )
        return values


def is_ranked(stream: Stream) -> bool:
    return not (stream.is_exact or stream.options.prior)


def _label_errors(
    effects: LabelEffects, table: Table, size: int, seed: Seed, rng: np.random.Generator
) -> np.ndarray:
    """What is unknown of each row's effect. Rows with one label share it across chunks."""
    variance = effects.at(table)[1]
    labels = table[effects.column]
    errors = rng.standard_normal((len(labels), size))  # For rows without a label.
    for label in np.unique(labels[(variance > 0) & ~np.isnan(labels)]):
        own = np.random.default_rng([*seed.tolist(), int(np.float64(label).view(np.uint64))])
        errors[labels == label] = own.standard_normal(size)
    return np.sqrt(variance)[:, None] * errors


def quantile(distribution: AbstractDistribution, level: Array) -> Array:
    return distribution.quantile(level)


def _onto(
    values: Float[np.ndarray, "rows size"],
    quantiles: Float[np.ndarray, "scores rows"],
    within: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows size"]:
    """Each row's values, moved onto its distribution with their order kept.

    This is the reordering of Iman and Conover (1982), or ensemble copula coupling. A draw of rank
    `r` becomes the quantile at `(r + place) / size`. The draws are exchangeable, so `r` is uniform,
    and the level is too if `place` is uniform on (0, 1) and independent of `r`. Fresh random
    numbers would do, but would add white noise to every map. The rank of another draw among the
    remaining `size − 1` is uniform and independent of `r` too, and is as smooth in space as the
    field.
    """
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    size = values.shape[1]
    rank = np.empty(values.shape)
    np.put_along_axis(rank, np.argsort(values, axis=1), np.arange(float(size))[None], 1)
    following = np.roll(rank, 1, axis=1)
    place = (following - (following > rank) + within[:, None]) / (size - 1)
    # The quantile function is a monotone cubic in the normal score, between the kept scores.
    step = _SCORES[1] - _SCORES[0]
    score = np.clip(ndtri((rank + place) / size) - _SCORES[0], 0, np.ptp(_SCORES) - 1e-9)
    cell = (score / step).astype(int)
    cubics = PchipInterpolator(_SCORES, quantiles).c.transpose(0, 2, 1).reshape(4, -1)
    at = cell + (len(_SCORES) - 1) * np.arange(len(values))[:, None]
    t = score - cell * step
    return ((cubics[0][at] * t + cubics[1][at]) * t + cubics[2][at]) * t + cubics[3][at]
