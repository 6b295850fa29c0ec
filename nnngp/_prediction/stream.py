"""New sites in chunks of one size, so that memory and compiling do not follow their number."""

from collections.abc import Callable
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.graph import distinct_sites, tolerance
from .._geometry.neighbors import build_tree, nearest
from .._inputs.table import Rows
from .._posterior.posterior import Posterior
from .._runtime.devices import Placement
from .._runtime.seeds import Seed, derive
from . import laws

CACHE_BYTES = 2**27
_SMOOTHING = 0.5  # At a training site, the width of each component over that of all the draws.


@final
class Stream:
    """A posterior at some new rows, whose coordinates must be embedded."""

    def __init__(
        self, posterior: Posterior, rows: Rows, target: str, components: int, placement: Placement
    ) -> None:
        self.posterior, self.rows, self.target, self.placement = posterior, rows, target, placement
        graph, latent = posterior.graph, posterior.model.latent
        self.draws = np.arange(min(components, posterior.num_draws))
        self.observe = latent and target == "response"
        scaled = graph.points @ posterior.metric
        self.tree, self.tolerance = build_tree(scaled[: graph.num_reference]), tolerance(scaled)

        size = 2048 if len(self.draws) == 1 else 512
        self.size = placement.round_up(64 if rows.usable.sum() <= 128 else size)
        self.match = np.full(len(rows.usable), -1, np.int32)
        if latent:
            tree = self.tree if graph.size == graph.num_reference else build_tree(scaled)
            for index in self._cut(rows.usable, 65536):
                gap, site = tree.query(self._scaled(index), distance_upper_bound=self.tolerance)
                self.match[index] = np.where(np.isfinite(gap), site, -1)
        self.chunks = self._cut(rows.usable & (self.match < 0), self.size)
        self.chunks += self._cut(self.match >= 0, self.size)
        self.cache: dict[int, Any] = {}
        self.discrete = False

    def moments(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Computes every law once, and keeps as many as the cache holds."""
        mean, std = np.full((2, len(self.match)), np.nan)
        ensemble = self._ensemble(self.draws)

        def work(index: np.ndarray) -> tuple:
            law, *moments = self._laws(ensemble, index)
            return law, self.placement.fetch(moments)

        room = CACHE_BYTES
        for number, (law, moments) in enumerate(self.placement.map(work, self.chunks)):
            index = self.chunks[number]
            mean[index], std[index] = (part[: len(index)] for part in moments)
            self.discrete = law.discrete
            if (room := room - sum(leaf.nbytes for leaf in jax.tree.leaves(law))) > 0:
                self.cache[number] = law
        return mean, std

    def evaluate(
        self, query: Callable, arguments: Float[np.ndarray, "rows queries *rest"]
    ) -> Float[np.ndarray, "queries rows"]:
        """`query(law, argument)` at every row, for each of its arguments."""
        ensemble = self._ensemble(self.draws)

        def work(number: int) -> Any:
            index = self.chunks[number]
            law = self.cache.get(number) or self._laws(ensemble, index)[0]
            return laws.evaluate(query, law, self.placement.split(arguments[self._pad(index)]))

        return self._collect(work, arguments.shape[1])

    def sample(self, count: int, seed: Seed) -> Float[np.ndarray, "samples rows"]:
        total, usable = self.posterior.num_draws, np.flatnonzero(self.rows.usable)
        # Independent choices, so that the samples are independent too.
        chosen = np.random.default_rng(derive(seed, 0)).integers(total, size=count)
        draws, position = (
            (np.arange(total), chosen) if count >= total else (chosen, np.arange(count))
        )
        site, repeated = np.zeros(len(self.match), int), np.zeros(len(self.match), bool)
        if len(usable):
            site[usable] = distinct_sites(self._scaled(usable), self.tolerance)[1]
            repeated[usable] = np.bincount(site[usable])[site[usable]] > 1
        # In the response form, rows at one site share its field and get their nuggets apart.
        noisy = (self.target == "response") & (repeated | self.observe)
        ensemble = self._ensemble(draws)
        common = self.placement.share((position, derive(seed, 1, (count, 2))))

        def work(number: int) -> Any:
            index = self._pad(self.chunks[number])
            chunk = self._gather(index, draws, (self.target == "response") & ~noisy[index])
            own = chunk, self.match[index] >= 0, noisy[index], np.column_stack([site[index], index])
            return laws.joint_draws(ensemble, *self.placement.split(own), *common)

        return self._collect(work, count)

    def _collect(self, work: Callable[[int], Any], count: int) -> np.ndarray:
        result = np.full((count, len(self.match)), np.nan)
        parts = self.placement.map(lambda n: self.placement.fetch(work(n)), range(len(self.chunks)))
        for index, part in zip(self.chunks, parts, strict=True):
            result[:, index] = part[: len(index)].T
        return result

    def _laws(self, ensemble: laws.Ensemble, index: np.ndarray) -> tuple:
        index = self._pad(index)
        if self.match[index[0]] < 0:
            chunk = self._gather(index, self.draws, np.full(len(index), self.target == "response"))
            return laws.conditioned(ensemble, self.placement.split(chunk), self.observe)
        # All the draws give the two moments, and the first few the shape.
        values = self.posterior.field[self.match[index]] + self._trend(index, slice(None))
        mean, spread = values.mean(1, keepdims=True), values.std(1, keepdims=True)
        shape = values[:, self.draws] - values[:, self.draws].mean(1, keepdims=True)
        shape /= np.maximum(shape.std(1, keepdims=True), np.finfo(float).tiny)
        centers = mean + np.sqrt(1 - _SMOOTHING**2) * spread * shape
        own = centers, _SMOOTHING * spread[:, 0], self.rows.trials[index]
        return laws.smoothed(ensemble, *self.placement.split(own), self.observe)

    def _gather(self, index: np.ndarray, draws: np.ndarray, with_nugget: np.ndarray) -> laws.Chunk:
        posterior, graph = self.posterior, self.posterior.graph
        neighbors = nearest(self.tree, self._scaled(index), graph.neighbors.shape[1])
        neighbors[:, 0] = np.where(self.match[index] < 0, neighbors[:, 0], self.match[index])
        locations = self.rows.coords[index]
        offsets = graph.points[neighbors] - (locations - graph.origin)[:, None]
        values = posterior.field[neighbors[..., None], draws if posterior.field.shape[1] > 1 else 0]
        nuggets = None
        if posterior.nuggets is not None:
            nuggets = np.column_stack([posterior.nuggets[neighbors], with_nugget])
        trend = self._trend(index, draws)
        return laws.Chunk(locations, offsets, values, nuggets, trend, self.rows.trials[index])

    def _trend(self, index: np.ndarray, draws: Any) -> np.ndarray:
        if self.target == "latent":
            return np.zeros((len(index), 1))
        beta = self.posterior.coefficients
        beta = beta[draws] if len(beta) > 1 else beta
        return np.einsum("rt,dt->rd", self.rows.design[index], beta) + self.rows.offset[index, None]

    def _ensemble(self, draws: np.ndarray) -> laws.Ensemble:
        posterior, basis = self.posterior, None
        if posterior.model.conditional._dense:
            field = posterior.field[:, draws] if posterior.field.shape[1] > 1 else posterior.field
            basis = posterior.graph, field, posterior.nuggets
        varying, shared = jax.tree.map(lambda x: x[draws], (posterior.varying, posterior.shared))
        return self.placement.share(laws.Ensemble(posterior.model, varying, shared, basis))

    def _scaled(self, index: np.ndarray) -> np.ndarray:
        return (self.rows.coords[index] - self.posterior.graph.origin) @ self.posterior.metric

    def _pad(self, index: np.ndarray) -> np.ndarray:
        return np.pad(index, (0, self.size - len(index)), "edge")

    @staticmethod
    def _cut(chosen: np.ndarray, size: int) -> list[np.ndarray]:
        index = np.flatnonzero(chosen)
        return [index[start : start + size] for start in range(0, len(index), size)]
