"""Finding new sites among a posterior's."""

import functools
from typing import Any, final

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from .._geometry.graph import tolerance
from .._geometry.neighbors import build_tree
from .._parts.likelihoods import classes_of, is_direct, noise_variance
from .._parts.model import kernel_columns
from .._posterior.posterior import Posterior
from .._process.density import example_distribution
from .._process.places import Points, told_apart
from .._process.search import Search, is_selective
from .._runtime.errors import DataWarning, warn
from .._runtime.precision import double_precision


@final
class Locator:
    """The search trees of a posterior, built once. Coordinates must be embedded."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        graph = posterior.graph
        model = posterior.model
        nuggets = posterior.errors
        if posterior.nuggets is not None and is_selective(model):
            noise = posterior.nuggets * np.asarray(noise_variance(model.likelihood))
            nuggets = noise if nuggets is None else noise + nuggets
        self.search = Search(model, graph, posterior.metric, nuggets)
        corners = np.stack([graph.points.min(0), graph.points.max(0)])
        # The metric may rotate, so the box is that of the box's corners.
        reach = np.abs(np.diff(corners, axis=0)) @ np.abs(posterior.metric) / 2
        self._box = corners.mean(0) @ posterior.metric + [[-1], [1]] * reach
        self.tolerance = tolerance(self._box)

    def __reduce__(self) -> tuple[Any, ...]:
        return Locator, (self.posterior,)

    def scale(self, coords: Points) -> Points:
        return (coords - self.posterior.graph.origin) @ self.posterior.metric

    def told_apart(self, coords: Points) -> np.ndarray:
        posterior = self.posterior
        points = coords - posterior.graph.origin
        return told_apart(posterior.model, points, posterior.metric, self.tolerance)

    @functools.cached_property
    @double_precision
    def is_circular(self) -> bool:
        """Whether the response is an angle."""
        model = self.posterior.model
        may_be = is_direct(model.likelihood) and not classes_of(model.likelihood)
        return may_be and example_distribution(model, self.posterior.graph).is_circular

    def neighbors(self, coords: Points) -> Int[np.ndarray, "rows count"]:
        return self.search(coords - self.posterior.graph.origin)

    def match(self, coords: Points) -> Int[np.ndarray, " rows"]:
        """The site of the graph that each row lies on, or -1."""
        gap, site = self._tree.query(self.told_apart(coords), distance_upper_bound=self.tolerance)
        return np.where(np.isfinite(gap), site, -1)

    def warn_if_out_of_reach(self, coords: Points, name: str) -> None:
        """If no site is within the data's own extent of them. Only the space's axes are given."""
        axes = coords.shape[1]
        graph = self.posterior.graph
        low, high = self._box[:, :axes]
        scaled = (coords - graph.origin[:axes]) @ self.posterior.metric[:axes, :axes]
        gaps = np.linalg.norm(scaled - np.clip(scaled, low, high), axis=1)
        if len(gaps) and (ratio := gaps.min() / np.linalg.norm(high - low)) > 1:
            warn(
                f"`{name}` is wholly out of the data's reach: the nearest site is {ratio:.3g} "
                "times their extent away, so the prediction is only the trend. Check that the "
                "units, the CRS and the order of the axes are those of the fit.",
                DataWarning,
            )

    @functools.cached_property
    def _tree(self) -> KDTree:
        graph = self.posterior.graph
        model = self.posterior.model
        if graph.size == graph.num_reference and not kernel_columns(model):
            return self.search.trees[0]
        return build_tree(told_apart(model, graph.points, self.posterior.metric, self.tolerance))
