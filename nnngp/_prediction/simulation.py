"""Sequential simulation of the field, with the model's own conditional.

New sites follow the training sites in maximin order, each conditioned on its nearest among both.
"""

from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import order_of
from .._geometry.levels import levels
from .._parts.model import is_exact
from .._process.kriging import patch_around
from .._runtime.compiling import cut, pad
from .._runtime.seeds import Seed, derive
from .._runtime.threads import in_threads
from .conditionals import draw_sites
from .ensemble import Chunk, columns
from .request import trend_of, trends_at_sites
from .stream import Stream

TILE = 2**14  # Sites times draws in one compiled call.
WIDEST_TILE = 128
_FEW_SITES = 2**17  # Up to here most levels are short, so a costly conditional gets short tiles.


@final
class Picks(NamedTuple):
    """The posterior draw behind each column of a group, and the regression's error in it.

    Attributes:
        deviations: Which of the surface's each column takes. A second round of them is negated.
    """

    draws: Int[np.ndarray, " size"]
    errors: Float[np.ndarray, "size free"]
    coefficients: Float[np.ndarray, "size terms"]
    deviations: Int[np.ndarray, " size"]


@final
class Simulation:
    """The graph of a stream's distinct sites, after the training sites that they read.

    Args:
        sequential: Whether new sites are neighbors to one another.
        has_nugget: In the response form, whether they are drawn with their noise.

    Attributes:
        old: Those training sites.
        leaders: The first row at each new site, in the sites' order.
        node: Each row's place among both.
        counts: How many rows share the noise of each.
    """

    def __init__(self, stream: Stream, sequential: bool, has_nugget: bool) -> None:
        self.stream = stream
        self.posterior = posterior = stream.posterior
        search, known, sites = stream.locator.search, posterior.graph.sites, stream.request.sites
        self.leaders = fresh = np.flatnonzero(stream.rows.usable & (stream.match < 0))
        node = stream.match.astype(np.int64)
        neighbors = np.zeros((0, search.count), int)
        if len(fresh):
            first, site = sites.take(fresh).distinct(stream.locator.tolerance)
            ordering = posterior.model.ordering if stream.options.prior else "maximin"
            order = order_of(sites.take(fresh[first]), ordering)
            self.leaders = fresh[first[order]]
            node[fresh] = len(known) + np.argsort(order)[site]
            parts = cut(self.leaders, 16384)
            neighbors = np.concatenate(list(in_threads(lambda i: search(sites.take(i)), parts)))
            if stream.options.prior:
                neighbors[:] = -1
            if sequential:
                neighbors = search.in_sequence(known, sites.take(self.leaders), neighbors)
        self.levels = levels(neighbors, len(known))
        used = np.zeros(len(known) + len(self.leaders), bool)
        used[neighbors[neighbors >= 0]] = True
        used[node[node >= 0]] = True
        used[len(known) :] = True
        number = (np.cumsum(used) - 1).astype(np.int32)
        self.old = np.flatnonzero(used[: len(known)])
        self.neighbors = np.where(neighbors >= 0, number[neighbors], -1)
        self.node = number[node]
        self.sites = known.take(self.old).followed_by(sites.take(self.leaders))
        # As in the density, a new field's site has the mean noise of the rows that lie on it.
        self.counts: np.ndarray = np.ones(len(self.sites), int)
        if stream.options.prior and not posterior.model.likelihood.is_direct:
            self.counts = np.bincount(self.node[node >= 0], minlength=len(self.sites))
        new_shares = 1 / self.counts[len(self.old) :] if has_nugget else np.zeros(len(self.leaders))
        self.shares, self.errors = (
            None if values is None else np.r_[values[self.old], new]
            for values, new in (
                (posterior.noise_shares, new_shares),
                (posterior.errors, np.zeros(len(self.leaders))),
            )
        )
        # Noisy neighbors would each be read too closely, so the surface's draws stand in for them.
        self.surface = posterior.surface
        is_noisy = self.shares is not None and not is_exact(posterior.model)
        if self.surface is None or self.surface.deviations is None or not is_noisy:
            self.surface = None
        elif self.shares is not None:
            self.shares[: len(self.old)], self.errors = 0.0, None

    def draw(
        self, size: int, rng: np.random.Generator, seed: Seed, tick: Callable[[float], None]
    ) -> tuple[Float[np.ndarray, "nodes size"], Picks]:
        width = min(size, WIDEST_TILE)
        picks = self._pick(size, width, rng)
        field = np.zeros((len(self.sites), size))
        for start in range(0, size, width):
            part = slice(start, start + width)
            own = Picks(*(array[part] for array in picks))
            self._fill(
                field[:, part], own, derive(seed, 1 + start), lambda done: tick(done * width / size)
            )
        return field, picks

    def _models(self, width: int) -> int:
        """How many distinct sets of parameters a tile holds."""
        posterior = self.posterior
        if posterior.varying is None and not posterior.model.conditional.is_dense:
            return 1
        return posterior.num_draws if width % posterior.num_draws == 0 else width

    def _pick(self, size: int, width: int, rng: np.random.Generator) -> Picks:
        posterior = self.posterior
        total = posterior.num_draws
        draws = np.concatenate([rng.permutation(total) for _ in range(-(-size // total))])[:size]
        if self._models(width) == total:
            draws = np.arange(size) % width // (width // total)
        coefficients = posterior.coefficients[draws % len(posterior.coefficients)]
        deviations = np.zeros(size, int)
        if self.surface is not None and self.surface.deviations is not None:
            deviations = np.resize(rng.permutation(2 * self.surface.deviations.shape[1]), size)
        if (error := posterior.regression) is None:
            return Picks(draws, np.zeros((size, 0)), coefficients, deviations)
        noise = rng.standard_normal((size, error.basis.shape[1]))
        errors = np.einsum("dij,dj->di", error.factors[draws % len(error.factors)], noise)
        return Picks(draws, errors, coefficients + errors @ error.basis.T, deviations)

    def _at_training_sites(self, sites: np.ndarray, picks: Picks) -> np.ndarray:
        posterior, surface = self.posterior, self.surface
        loadings = None if posterior.regression is None else posterior.regression.loadings
        if surface is None:
            values = columns(posterior.field[sites], picks.draws)
        else:
            assert surface.deviations is not None
            count, loadings = surface.deviations.shape[1], surface.loadings
            signs = np.where(picks.deviations < count, 1.0, -1.0)
            deviations = surface.deviations[sites][:, picks.deviations % count]
            values = surface.mean[sites, None] + signs * deviations
        if loadings is None:
            return values
        return values - loadings[sites] @ picks.errors[:, : loadings.shape[1]].T

    def _fill(
        self, field: np.ndarray, picks: Picks, seed: Seed, tick: Callable[[float], None]
    ) -> None:
        """A level of the graph at a time."""
        stream, posterior = self.stream, self.posterior
        placement, design = stream.options.placement, stream.rows.design
        count, width = len(self.old), field.shape[1]
        for index in cut(np.arange(count), 65536):
            field[index] = self._at_training_sites(self.old[index], picks)
        models = self._models(width)
        is_short = stream.is_exact and len(self.leaders) <= _FEW_SITES
        size = placement.round_up(min(TILE // width, WIDEST_TILE if is_short else TILE))
        covariates = trends = None
        if posterior.trends is not None:
            covariates, trends = trends_at_sites(posterior, self.old, picks.coefficients)
            new = stream.request.take(self.leaders)
            covariates = np.vstack([covariates, design[self.leaders, 1:]])
            trends = np.vstack([trends, trend_of(new, picks.coefficients)])
        ensemble = stream.ensemble(picks.draws[:: width // models])._replace(
            inducing=placement.share(posterior.inducing[picks.draws]), factors=None
        )

        def tile(sites: np.ndarray) -> None:
            padded = pad(sites, size)
            near, leaders = self.neighbors[padded], self.leaders[padded]
            members = np.column_stack([near, count + padded])
            mask = near >= 0
            own = self.sites.take(count + padded)
            patch = patch_around(own, self.sites.take(near), mask, design[leaders, 1:])
            patch = patch._replace(neighbor_covariates=_at(covariates, near))
            values = field[near] if mask.all() else mask[..., None] * field[near]
            trend = trend_of(stream.request.take(leaders), picks.coefficients)
            noise = _at(self.shares, members), _at(self.errors, members)
            chunk = Chunk(patch, values, trend, *noise, _at(trends, near))
            own_seed = placement.share(derive(seed, int(sites[0])))
            drawn = draw_sites(ensemble, placement.split(chunk), own_seed, models)
            field[count + sites] = placement.fetch(drawn)[: len(sites)]

        for number, level in enumerate(self.levels):
            list(placement.map(tile, cut(level, size), number > 0))
            tick(len(level) / len(self.leaders))


def _at(values: np.ndarray | None, index: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[index]
