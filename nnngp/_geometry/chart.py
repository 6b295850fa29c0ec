"""A body of water, and the coordinates of any point in it."""

import dataclasses
import functools
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int, UInt8

from .._runtime.errors import import_extra
from .._runtime.fingerprint import fingerprint
from .._runtime.threads import in_threads
from .neighbors import build_tree
from .sphere import earth_centered
from .waterways import Pairs, Plane, clearances, find_waterways, in_sight, slopes_of, unfold

# The share of a squared distance that is taken as the crow flies. A few unfolded axes cannot tell
# apart all the points of every small cove, and this does.
_STRAIGHT = 1 / 3
_BLENDED = 4
_CHUNK = 2**14


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chart:
    """It is no pytree, since no fit may move its numbers. Equal charts share compiled programs.

    Attributes:
        origin: The chart's plane is the caller's coordinates less this.
        squeeze: For degrees, the cosine that then multiplies the longitudes; or else `None`.
        outline: As WKB. This and the next four are those of `Waterways`.
        unfolded: Each node's coordinates from `unfold`.
        slopes: Theirs, along the plane.
    """

    origin: Float[np.ndarray, " 2"]
    squeeze: float | None
    outline: UInt8[np.ndarray, " bytes"]
    step: float
    nodes: Plane
    part: Int[np.ndarray, " nodes"]
    shore: Pairs
    unfolded: Float[np.ndarray, "nodes unfolded"]
    slopes: Float[np.ndarray, "nodes 2 unfolded"]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Chart) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Chart({self._digest[:12]})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Chart, dataclasses.astuple(self)

    @property
    def extent(self) -> float:
        """The longer side of the box around the water."""
        return float(np.ptp(self.nodes, axis=0).max())

    def locate(
        self, coords: Plane, ashore: float
    ) -> tuple[Float[np.ndarray, "rows embedded"], Float[np.ndarray, " rows"]]:
        """Each point's coordinates and its part; NaN for one that is more than `ashore` inland."""
        chunks = np.array_split(
            _on_plane(coords, self.origin, self.squeeze), 1 + len(coords) // _CHUNK
        )
        found = np.vstack(list(in_threads(lambda some: self._locate(some, ashore), chunks)))
        straight = np.sqrt(_STRAIGHT) * (coords if self.squeeze is None else earth_centered(coords))
        return np.hstack([straight, np.sqrt(1 - _STRAIGHT) * found[:, 1:]]), found[:, 0]

    def _locate(self, points: Plane, ashore: float) -> np.ndarray:
        shapely = import_extra("shapely", "geo")
        found = np.full((len(points), 1 + self.unfolded.shape[1]), np.nan)
        outline = shapely.from_wkb(self.outline.tobytes())  # Threads cannot share a prepared shape.
        shapely.prepare(outline)
        rows = np.flatnonzero(np.isfinite(points).all(1))
        is_wet = np.zeros(len(points), bool)
        is_wet[rows] = shapely.contains_xy(outline, *points[rows].T)
        found[is_wet] = self._from_nodes(outline, points[is_wet])
        # The rest lie ashore, or see none of their nearest nodes.
        rows = rows[np.isnan(found[rows, 0])]
        reach = ashore + self.step
        rows = rows[self._tree.query(points[rows], distance_upper_bound=reach)[0] < reach]
        gaps, values = self._from_shore(points[rows])
        found[rows] = np.where((is_wet[rows] | (gaps <= ashore))[:, None], values, np.nan)
        return found

    def _from_nodes(self, outline: Any, points: Plane) -> np.ndarray:
        """A blend of planes through the nearest nodes in sight (Franke and Nielson, 1980).

        A node's weight falls to zero as it ceases to be among the nearest, so maps have no seams.
        """
        distances, near = self._tree.query(points, min(_BLENDED + 1, len(self.nodes)))
        near, distances = near[:, :-1], distances + 1e-9 * self.step
        clearance = np.maximum(
            self._clearance[near], (self._clearance[near] - distances[:, :-1]).max(1, keepdims=True)
        )
        starts = points.repeat(near.shape[1], 0)
        is_seen = in_sight(outline, starts, self.nodes[near.ravel()], clearance.ravel())
        weights = (1 / distances[:, :-1] - (1 - 1e-6) / distances[:, -1:]) ** 2
        weights *= is_seen.reshape(near.shape)
        weights /= np.where(weights.any(1), weights.sum(1), np.nan)[:, None]
        offsets = (points[:, None] - self.nodes[near])[:, :, None]
        planes = self.unfolded[near] + (offsets @ self.slopes[near])[:, :, 0]
        part = self.part[near[np.arange(len(near)), weights.argmax(1)]]
        part = np.where(np.isnan(weights[:, 0]), np.nan, part)
        return np.column_stack([part, (weights[:, None] @ planes)[:, 0]])

    def _from_shore(self, points: Plane) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest point of the shore, and that point's values."""
        shapely = import_extra("shapely", "geo")
        found, gaps = self._segments.query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        start, end = self.shore[found[1]].T
        along = self.nodes[end] - self.nodes[start]
        share = ((points - self.nodes[start]) * along).sum(1) / (along**2).sum(1).clip(1e-300)
        values = self.unfolded[start]
        values = values + share.clip(0, 1)[:, None] * (self.unfolded[end] - values)
        return gaps, np.column_stack([self.part[start], values])

    @functools.cached_property
    def _digest(self) -> str:
        return fingerprint(dataclasses.astuple(self))

    @functools.cached_property
    def _tree(self) -> Any:
        return build_tree(self.nodes)

    @functools.cached_property
    def _clearance(self) -> Float[np.ndarray, " nodes"]:
        return clearances(self.nodes, int(self.shore.max()) + 1, self.step)

    @functools.cached_property
    def _segments(self) -> Any:
        shapely = import_extra("shapely", "geo")
        return shapely.STRtree(shapely.linestrings(self.nodes[self.shore]))


def draw_chart(water: Any, is_degrees: bool) -> Chart:
    """Of a Shapely shape."""
    shapely = import_extra("shapely", "geo")
    parts = shapely.get_parts(water)
    origin = np.reshape(water.bounds, (2, 2)).mean(0)
    squeeze = float(np.cos(np.radians(origin[1]))) if is_degrees else None
    if is_degrees:
        origin[0] = _middle_longitude(shapely.bounds(parts)[:, ::2])
    # The halves of a sea that is cut at the date line meet again here.
    parts = shapely.transform(parts, lambda points: _on_plane(points, origin, squeeze))
    ways = find_waterways(shapely.union_all(parts))
    ground = ways.nodes if squeeze is None else earth_centered(origin + ways.nodes / [squeeze, 1])
    unfolded = unfold(ways, ground)
    outline = np.frombuffer(ways.outline.wkb, np.uint8)
    geometry = ways.step, ways.nodes, ways.part, ways.shore
    return Chart(origin, squeeze, outline, *geometry, unfolded, slopes_of(ways, unfolded))


def _on_plane(coords: Plane, origin: np.ndarray, squeeze: float | None) -> Plane:
    x, y = (coords - origin).T
    return np.column_stack([x if squeeze is None else squeeze * ((x + 180) % 360 - 180), y])


def _middle_longitude(spans: Float[np.ndarray, "parts 2"]) -> float:
    """Opposite the middle of the widest band of longitudes without water."""
    spans = spans - 360 * (spans[:, :1] // 360)
    spans = spans[np.argsort(spans[:, 0])]
    reached = np.maximum.accumulate(np.maximum(spans[:, 1], spans[:, 1].max() - 360))
    gaps = np.r_[spans[1:, 0], spans[0, 0] + 360] - reached
    if gaps.max() <= 0:
        raise ValueError(
            "`water` goes all the way round the Earth, so it has no chart in degrees. Clip it to "
            "the survey, or give the sites a polar CRS."
        )
    return float((reached + gaps / 2)[gaps.argmax()] % 360 - 180)
