"""Finding new sites among a posterior's."""

import functools
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._geometry.graph import unordered
from .._geometry.neighbors import build_tree
from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._parts.likelihoods import classes_of
from .._posterior.posterior import Posterior
from .._process.density import example_distribution
from .._process.places import locate_beside
from .._process.search import Search, is_selective
from .._runtime.errors import DataWarning, warn
from .._runtime.precision import double_precision
from .ensemble import nuggets

_CHECK_AXES = "Check that the units, the CRS and the order of the axes are those of the fit."


@final
class Locator:
    """The search trees of a posterior, built once."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        model = posterior.model
        noise = (
            nuggets(model, posterior.noise_shares, posterior.errors)
            if is_selective(model)
            else None
        )
        self.search = Search(model, posterior.graph, None if noise is None else np.asarray(noise))
        self.tolerance = posterior.graph.sites.tolerance()

    def __reduce__(self) -> tuple[Any, ...]:
        return Locator, (self.posterior,)

    def place(self, rows: Rows) -> tuple[Rows, Sites]:
        """The rows' sites. One that lacks a column of the kernel has none, and is not usable."""
        posterior = self.posterior
        known = posterior.graph.sites
        sites = locate_beside(posterior.model, known, rows.table, "new_coords", rows.nodes)
        return rows._replace(usable=rows.usable & sites.are_placed()), sites

    @functools.cached_property
    @double_precision
    def is_circular(self) -> bool:
        """Whether the response is an angle."""
        model = self.posterior.model
        may_be = model.likelihood.is_direct and not classes_of(model.likelihood)
        return may_be and example_distribution(model, self.posterior.graph).is_circular

    @functools.cached_property
    def surface_search(self) -> Search:
        """Among the places of the posterior's surface."""
        posterior = self.posterior
        assert posterior.surface is not None
        places = posterior.graph.sites.followed_by(posterior.surface.anchors)
        return Search(posterior.model, unordered(places))

    @functools.cached_property
    def field_mean(self) -> Float[np.ndarray, " sites"]:
        return self.posterior.field.mean(1)

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """Angles from 0 to 2π, and anything else as it is."""
        return values % (2 * np.pi) if self.is_circular else values

    def match(self, sites: Sites) -> Int[np.ndarray, " rows"]:
        """The site of the graph that each of these lies on, or -1."""
        points = sites.told_apart(self.tolerance)
        gap, site = self._tree.query(points, distance_upper_bound=self.tolerance)
        return np.where(np.isfinite(gap), site, -1)

    def warn_if_out_of_reach(self, positions: Float[np.ndarray, "rows axes"], name: str) -> None:
        """If none of these, in the space's axes, is within the data's own extent of a site."""
        is_inside = ~np.isnan(positions).any(1)
        if len(positions) and not is_inside.any():
            cause = f"`{name}` lies outside the model's `space`, so the prediction is NaN."
            warn(f"{cause} {_CHECK_AXES}", DataWarning)
        positions = positions[is_inside]
        sites = self.posterior.graph.sites
        axes = sites.num_axes
        low, high = self._box
        scaled = (positions - sites.origin[:axes]) @ sites.metric[:axes, :axes]
        gaps = np.linalg.norm(scaled - np.clip(scaled, low, high), axis=1)
        if len(gaps) and (ratio := gaps.min() / np.linalg.norm(high - low)) > 1:
            warn(
                f"`{name}` is wholly out of the data's reach: the nearest site is {ratio:.3g} "
                f"times their extent away, so the prediction is only the trend. {_CHECK_AXES}",
                DataWarning,
            )

    @functools.cached_property
    def _box(self) -> Float[np.ndarray, "2 axes"]:
        """The metric may rotate, so this is the box around the corners of the sites' box."""
        sites = self.posterior.graph.sites
        metric = sites.metric[: sites.num_axes, : sites.num_axes]
        low, high = sites.positions.min(0), sites.positions.max(0)
        return (low + high) @ metric / 2 + np.outer([-1, 1], (high - low) @ np.abs(metric) / 2)

    @functools.cached_property
    def _tree(self) -> KDTree:
        graph = self.posterior.graph
        sites = graph.sites
        is_plain = not sites.names and sites.polygon is None and sites.realization is None
        if is_plain and graph.size == graph.num_reference:
            return self.search.trees[0]
        return build_tree(sites.told_apart(self.tolerance))
