"""Finding new sites among a posterior's."""

from typing import Any, final

import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import tolerance
from .._geometry.neighbors import build_tree, nearest
from .._posterior.posterior import Posterior
from .._process.informative import Informative
from .._runtime.errors import DataWarning, warn


@final
class Locator:
    """The search trees of a posterior, built once. Coordinates must be embedded."""

    def __init__(self, posterior: Posterior) -> None:
        graph, model = posterior.graph, posterior.model
        self.posterior, self.scaled = posterior, graph.points @ posterior.metric
        self.tolerance = tolerance(self.scaled)
        reference = self.scaled[: graph.num_reference]
        self._tree, self._informative = build_tree(reference), None
        self._whole = self._tree if graph.size == graph.num_reference else build_tree(self.scaled)
        if model.neighbors == "informative":
            nuggets = posterior.nuggets
            if nuggets is not None:
                nuggets = nuggets * np.asarray(model.likelihood._noise_variance())
                nuggets += 0.0 if posterior.errors is None else posterior.errors
            self._informative = Informative(model, reference, nuggets)

    def __reduce__(self) -> tuple[Any, ...]:
        return Locator, (self.posterior,)

    def scale(self, coords: Float[np.ndarray, "rows axes"]) -> Float[np.ndarray, "rows axes"]:
        return (coords - self.posterior.graph.origin) @ self.posterior.metric

    def neighbors(self, coords: Float[np.ndarray, "rows axes"]) -> Int[np.ndarray, "rows count"]:
        if self._informative is not None:
            return self._informative(self.scale(coords))
        return nearest(self._tree, self.scale(coords), self.posterior.graph.neighbors.shape[1])

    def match(self, coords: Float[np.ndarray, "rows axes"]) -> Int[np.ndarray, " rows"]:
        """The site of the graph that each row lies on, or -1."""
        gap, site = self._whole.query(self.scale(coords), distance_upper_bound=self.tolerance)
        return np.where(np.isfinite(gap), site, -1)

    def warn_if_out_of_reach(self, coords: Float[np.ndarray, "rows axes"], name: str) -> None:
        """If no site is within the data's own extent of them."""
        low, high, scaled = self._whole.mins, self._whole.maxes, self.scale(coords)
        gaps = np.linalg.norm(scaled - np.clip(scaled, low, high), axis=1)
        if len(gaps) and (ratio := gaps.min() / np.linalg.norm(high - low)) > 1:
            warn(
                f"`{name}` is wholly out of the data's reach: the nearest site is {ratio:.3g} "
                f"times "
                "their extent away, so the prediction is only the trend. Check that the units, the "
                "CRS and the order of the axes are those of the fit.",
                DataWarning,
            )
