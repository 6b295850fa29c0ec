"""Where rows lie, and how far apart they are."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.records import replace
from .._runtime.shapes import AnyArray
from .neighbors import APART, build_tree
from .ordering import lexical_order

_BY_SITE = ("positions", "columns", "realization", "polygon", "nodes")
_SAME_SITE = 1e-8  # Sites this close, as a share of their extent, are one.


@final
class Sites(eqx.Module):
    """The places that a field has values at. Rows that no kernel can tell apart share one.

    Attributes:
        positions: In the space's Cartesian axes, and relative to the origin, so that large
            coordinates lose no digits.
        columns: Those that a kernel reads by name, likewise relative.
        names: Those of the columns.
        origin: Of the positions, and then of the columns.
        metric: The matrix `M` for which an offset `h` in both has the length of `h M`. It decides
            the order and the neighbors. The covariance itself is the kernel's affair.
        realization: Where there are several independent fields, the number of each site's.
        polygon: Where rows are polygons, the number of each site's; zero for a point.
        nodes: With them, those of `nodes_for` around each position, which stand for the polygon.
    """

    positions: Float[np.ndarray, "sites axes"]
    columns: Float[np.ndarray, "sites columns"]
    names: tuple[str, ...] = eqx.field(static=True)
    origin: Float[np.ndarray, " both"]
    metric: Float[np.ndarray, "both both"]
    realization: Float[np.ndarray, " sites"] | None = None
    polygon: Float[np.ndarray, " sites"] | None = None
    nodes: Float[np.ndarray, "sites nodes axes_and_two"] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def num_axes(self) -> int:
        return self.positions.shape[-1]

    @property
    def points(self) -> Float[np.ndarray, "... both"]:
        """The positions and the columns side by side."""
        return np.concatenate([self.positions, self.columns], -1) if self.names else self.positions

    def absolute(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the columns, with the origin added again."""
        axes = self.num_axes
        return self.positions + self.origin[:axes], self.columns + self.origin[axes:]

    def with_points(self, points: Float[np.ndarray, "sites both"]) -> Self:
        axes = self.num_axes
        return replace(self, positions=points[:, :axes], columns=points[:, axes:])

    def take(self, index: AnyArray | slice) -> Self:
        """Some of the sites. An index with several axes gives each field those axes."""

        def rows(values: np.ndarray) -> AnyArray:
            if isinstance(values, np.ndarray) and isinstance(index, np.ndarray):
                return values[index] if index.dtype == bool else values.take(index, 0)  # Quicker.
            return values[index] if isinstance(index, slice) else jnp.asarray(values)[index]

        return replace(self, **{name: rows(values) for name, values in self._by_site().items()})

    def followed_by(self, others: "Sites") -> Self:
        own = self._by_site().items()
        return replace(self, **{k: np.concatenate([v, getattr(others, k)]) for k, v in own})

    def scaled(self) -> Float[np.ndarray, "sites both"]:
        """Coordinates in which the distance is the straight one."""
        return self.points @ self.metric

    def distances(self, others: "Sites") -> Float[np.ndarray, "sites count"]:
        """From each site to its own row of `others`."""
        return np.linalg.norm((others.points - self.points[:, None]) @ self.metric, axis=-1)

    def tolerance(self) -> float:
        """The distance below which two sites are one."""
        return _SAME_SITE * float(np.linalg.norm(np.ptp(self.scaled(), axis=0)))

    def told_apart(self, tolerance: float) -> Float[np.ndarray, "sites coordinates"]:
        """`scaled`, with other polygons and realizations far beyond the tolerance."""
        labels = [each for each in (self.polygon, self.realization) if each is not None]
        apart = (tolerance / _SAME_SITE * each for each in labels)
        return np.column_stack([self.scaled(), *apart]) if labels else self.scaled()

    def kept_apart(
        self, points: Float[np.ndarray, "sites axes"]
    ) -> Float[np.ndarray, "sites more"]:
        """These points of theirs, with each realization too far from the others for a neighbor."""
        apart = [] if self.realization is None else [APART * self.realization]
        return np.column_stack([points, *apart])

    def are_placed(self) -> Bool[np.ndarray, " sites"]:
        """One that lacks a coordinate or a column, or lies outside its space, is not."""
        return ~np.isnan(self.told_apart(1.0)).any(1)

    def distinct(
        self, tolerance: float | None = None
    ) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " sites"]]:
        """The first entry of each distinct site, in the order of the entries; and each one's."""
        tolerance = self.tolerance() if tolerance is None else tolerance
        return distinct_points(self.told_apart(tolerance), tolerance)

    def _by_site(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _BY_SITE if getattr(self, name) is not None}


def centered(
    positions: Float[np.ndarray, "sites axes"],
    columns: np.ndarray | None = None,
    names: tuple[str, ...] = (),
) -> Sites:
    """Sites around their own center, under the straight distance."""
    points = positions if columns is None or not names else np.hstack([positions, columns])
    origin = points.min(0) / 2 + points.max(0) / 2
    relative = np.split(points - origin, [positions.shape[1]], axis=1)
    return Sites(relative[0], relative[1], names, origin, np.eye(len(origin)))


def distinct_points(
    scaled: Float[np.ndarray, "rows axes"], within: float
) -> tuple[Int[np.ndarray, " sites"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct site, in the order of the rows, and each row's site."""
    order = lexical_order(scaled)
    ordered = scaled.take(order, 0)
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(1)]
    leader = order[is_new]
    ordered = ordered[is_new]
    # Only a site that is that close to another along the first axis needs the search.
    is_close = np.diff(ordered[:, 0]) <= within
    close = np.flatnonzero(np.r_[is_close, False] | np.r_[False, is_close])
    pairs = close[build_tree(ordered[close]).query_pairs(within, output_type="ndarray")]
    while (leader[pairs[:, 0]] != leader[pairs[:, 1]]).any():
        np.minimum.at(leader, pairs, leader[pairs].min(1, keepdims=True))
    first = np.empty(len(scaled), int)
    first[order] = leader[np.cumsum(is_new) - 1]
    is_first = first == np.arange(len(scaled))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]
