"""Weighted samples of sites whose sum estimates the sum over all sites."""

from typing import Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._parts.neighborhood import Neighborhood
from ..._runtime.compiling import pad


@final
class Batch(NamedTuple):
    """Some sites, and how many each stands for.

    Attributes:
        neighbors: If given, they replace those of the graph.
        kriged: If given, it spares the kriging.
    """

    index: Int[np.ndarray, "*steps sites"]  # type: ignore[assignment]  # It hides `tuple.index`.
    weight: Float[np.ndarray, "*steps sites"]
    neighbors: Int[np.ndarray, "*steps sites neighbors"] | None = None
    kriged: Neighborhood | None = None

    def padded(self, size: int) -> "Batch":
        rows = pad(np.arange(len(self.index)), size)
        batch = jax.tree.map(lambda part: part[rows], self)
        return batch._replace(weight=batch.weight * (np.arange(size) < len(self.index)))

    def blocks(self, size: int) -> list["Batch"]:
        count = -(-len(self.index) // size)
        padded = self.padded(count * size)
        return [
            jax.tree.map(lambda part, i=i: part[i : i + size], padded)
            for i in range(0, count * size, size)
        ]


def whole(index: Int[np.ndarray, " sites"], neighbors: np.ndarray | None = None) -> Batch:
    return Batch(index, np.ones(len(index)), neighbors)


def every_site(num_sites: int) -> Batch:
    """For use inside a compiled program, which then holds no constant of the data's size."""
    index, weight = cast(Any, (jnp.arange(num_sites), jnp.ones(num_sites)))
    return Batch(index, weight)


def sample_of(num_sites: int, size: int) -> Batch:
    """About `size` of the sites, the same on every call."""
    return Strata(np.random.default_rng(0).random(num_sites), size).batch(0.0)


@final
class Strata:
    """Batches that never lose the early, long-range sites of the ordering.

    The ordering is cut at doubling positions. The first stratum is in every batch. Half of the
    rest of a batch is shared equally among the strata, and half by their sizes.

    Args:
        rank: Each stratum is sorted by this, and a batch takes a run of it. Random ranks give
            a random sample, and positions along a curve a compact region.
        size: About how many sites a batch holds.
    """

    def __init__(self, rank: np.ndarray, size: int) -> None:
        total = len(rank)
        first = total if total <= size else size // 16
        cuts = first * 2 ** np.arange(int(np.ceil(np.log2(total / first))))
        self.strata = [
            part[np.argsort(rank[part])] if total > size else part
            for part in np.split(np.arange(total), cuts)
        ]
        sizes = np.array([len(part) for part in self.strata])
        quotas = np.ceil(size * (1 / len(sizes) + sizes / total) / 2).astype(int)
        self.quotas = np.r_[first, np.minimum(sizes, quotas)[1:]]
        self.weight = np.repeat(sizes / self.quotas, self.quotas)

    def batch(self, phase: float) -> Batch:
        """Unbiased when `phase` is uniform on [0, 1)."""
        runs = []
        for part, quota in zip(self.strata, self.quotas, strict=True):
            start = int(phase * len(part)) if quota < len(part) else 0
            runs.append(part[(start + np.arange(quota)) % len(part)])
        return Batch(np.concatenate(runs), self.weight)
