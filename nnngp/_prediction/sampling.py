"""Joint draws of an output.

Sequential simulation makes each site's draws drift from its own distribution, so they are then
mapped onto it by rank. But that would undo a learned shape, and classes have no ranks. So under a
conditional of the response itself, and for a new field, the draws stay as they come.
"""

import functools
from collections.abc import Callable
from typing import final

import numpy as np
from jaxtyping import Float

from .._geometry.graph import sums_by
from .._inputs.columns import Table
from .._process.features import LabelEffects
from .._runtime.compiling import cut, pad
from .._runtime.errors import FitError
from .._runtime.seeds import Seed, derive
from .._runtime.shapes import Column
from .ranking import onto, signal_quantiles
from .request import trend_of
from .simulation import TILE, WIDEST_TILE, Picks, Simulation
from .stream import Stream, quantile

Group = Float[np.ndarray, "size rows"]

_GROUP_VALUES = 2**25  # Sites times draws that are held at once: 256 MB.
# Draws that are ranked together.
_LEAST_GROUP = 32
_LARGEST_GROUP = 1024
_LEAST_UNRANKED_GROUP = 8


def group_size(count: int, rows: int, is_ranked: bool = True) -> int:
    """Ranks among few draws are coarse, so a group may hold more than were asked for."""
    size = _LEAST_GROUP if is_ranked else _LEAST_UNRANKED_GROUP
    wanted = (
        max(min(count, _LARGEST_GROUP), WIDEST_TILE) if is_ranked else min(count, _LARGEST_GROUP)
    )
    while size < wanted and 2 * size * rows <= _GROUP_VALUES:
        size *= 2
    return size


def is_ranked(stream: Stream) -> bool:
    return not (stream.is_exact or stream.options.prior or stream.left_out is not None)


def drawer(stream: Stream, sequential: bool) -> Callable[[int, Seed, Callable], Group]:
    """A function of a size, a seed and a progress callback that makes a group of draws."""
    if stream.left_out is None:
        return Sampler(stream, sequential).draw
    return functools.partial(_independent, stream)


@final
class Sampler:
    def __init__(self, stream: Stream, sequential: bool) -> None:
        self.stream = stream
        self.posterior = stream.posterior
        # Draws that are not ranked are of the response, so each holds its nugget.
        self.simulation = Simulation(stream, sequential, has_nugget=not is_ranked(stream))
        end = stream.output.before_likelihood()
        self.quantiles = signal_quantiles(stream, end) if is_ranked(stream) else None

    def draw(
        self,
        size: int,
        seed: Seed,
        tick: Callable[[float], None],
        shift: Group | None = None,
        signal: Group | None = None,
    ) -> Group:
        """A group of draws.

        Args:
            tick: Is told of each share of the work that is done.
            shift: Is added to the signal before the ranks are taken.
            signal: Is filled with the draws before the warp, and before any noise but normal.
        """
        stream = self.stream
        output, placement, node = stream.output, stream.options.placement, self.simulation.node
        rng = np.random.default_rng(derive(seed, 0))
        field, picks = self.simulation.draw(size, rng, seed, tick)
        shuffle = rng.permutation(size)
        within = rng.random(len(field))
        picks = Picks(*(array[shuffle] for array in picks))
        ensemble = stream.ensemble(picks.draws)
        result = np.full((size, len(node)), np.nan)
        rows = placement.round_up(4 * TILE // size)

        scatter = self._scatter(size, rng)

        def finish(index: np.ndarray) -> None:
            own = derive(seed, 2 + size + int(index[0]))
            padded = pad(index, rows)
            count = len(index)
            drawn = 0.0 if shift is None else shift[:, padded].var(0)
            inner = self._signal(
                field[node[padded]][:, shuffle], padded, picks, own, derive(seed, 1), drawn
            )
            inner += 0.0 if shift is None else shift[:, padded].T
            if not np.isfinite(inner).all():
                raise FitError(
                    "A joint draw is not finite. Check any part of your own with "
                    "`nnngp.testing.check`, or pass `sequential=False`."
                )
            if self.quantiles is not None:
                inner = onto(inner, self.quantiles[:, padded], within[node[padded]])
            elif scatter is not None:
                inner += scatter[padded]
            terms = stream.request.terms_at(padded)
            given = placement.split((inner, terms.trials))
            values = placement.fetch(output.observed(ensemble, *given, placement.share(own)))
            if signal is not None:
                is_additive = self.posterior.model.likelihood.is_additive
                signal[:, index] = (values if is_additive else inner)[:count].T
            result[:, index] = output.values(values, terms)[:count].T

        list(placement.map(finish, cut(np.flatnonzero(stream.rows.usable), rows)))
        return stream.locator.wrapped(result)

    def _scatter(self, size: int, rng: np.random.Generator) -> np.ndarray | None:
        """In the response form, how the rows at one site of a new field lie around their mean."""
        node, counts = self.simulation.node, self.simulation.counts
        if self.posterior.model.latent or counts.max(initial=1) == 1:
            return None
        noise = np.sqrt(np.asarray(self.posterior.model.likelihood.additive_variance()))
        draws = noise * rng.standard_normal((len(node), size))
        draws[~self.stream.rows.usable] = 0.0
        return draws - (sums_by(node, draws, len(counts)) / counts[:, None])[node]

    def _signal(
        self,
        field: np.ndarray,
        index: np.ndarray,
        picks: Picks,
        seed: Seed,
        common: Seed,
        drawn: Column | float,
    ) -> np.ndarray:
        """In the response form, rows at one site share its field and get their nuggets apart.

        Args:
            common: The same for all the rows of a group of draws.
            drawn: The part of the rows' input variance that the caller draws.
        """
        stream, posterior = self.stream, self.posterior
        if not stream.output.has_trend:
            return field
        rng = np.random.default_rng(seed)
        rows = stream.request.take(index)
        values = field + trend_of(rows, picks.coefficients)
        if stream.output.has_nugget and self.quantiles is not None:
            noise = np.sqrt(np.asarray(posterior.model.likelihood.additive_variance()))
            values += noise * rng.standard_normal(values.shape)
        if rows.input_variance is not None:
            own = np.maximum(rows.input_variance - drawn, 0.0)
            values += np.sqrt(own)[:, None] * rng.standard_normal(values.shape)
        for number, effects in enumerate(posterior.labels):
            values += _label_errors(
                effects, rows.table, values.shape[1], derive(common, number), rng
            )
        return values


def _independent(stream: Stream, size: int, seed: Seed, tick: Callable[[float], None]) -> Group:
    """Each row that is left out has a posterior of its own, so no draws are joint."""
    levels = np.random.default_rng(seed).random((len(stream.match), size))
    draws = stream.locator.wrapped(stream.evaluate(quantile, levels))
    tick(1.0)
    return draws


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
