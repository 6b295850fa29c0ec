"""A space for lakes, bays and fjords."""

import functools
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._geometry.chart import Chart, draw_chart
from .._geometry.outlines import checked_shapes, moved, read_geometry
from .._geometry.sphere import EARTH_RADIUS_KM
from .._geometry.waterways import UNFOLDED_AXES
from .._inputs.arrays import reject_rows
from .._inputs.points import crs_text, is_geographic
from .._runtime.errors import import_extra
from .._runtime.records import replace
from .._runtime.shapes import AnyArray
from .parameters import Parameter, ParameterLike, as_parameter
from .spaces import AbstractSpace, check_latitudes, map_metric, with_further_axes

_ASHORE = 0.005  # Of the water's extent.


@final
class Within(AbstractSpace):
    """Distance by the shortest way inside a polygon, so that nothing is learned across land.

    Parts that do not connect hold independent fields, with the same parameters and trend. Ranges
    are in the units of the coordinates, or in km if those are degrees.

    Args:
        water: A Shapely shape, or a `GeoSeries` or `GeoDataFrame` whose union is taken. Holes are
            islands. If it or the sites have no CRS, both are taken to have the same.
        ratios: As for `LonLat`, for each further axis such as time.
        ashore: How far inland a site may lie, in the units of a range. Farther than that a sample
            is refused, and a prediction is NaN. By default, half a percent of the water's extent.

    Example:
        >>> import shapely
        >>> bay = shapely.box(0, 0, 1, 1) - shapely.box(0.49, 0, 0.51, 0.7)
        >>> model = nnngp.zoo.adaptive(space=nnngp.Within(bay))
    """

    ratios: Parameter
    ashore: float | None = eqx.field(static=True)
    is_latitude_first: bool = eqx.field(static=True)
    # As WKB. A checkpoint knows its run by the public fields, so these two are not private.
    water: str = eqx.field(static=True, repr=False)
    water_crs: str | None = eqx.field(static=True, repr=False)
    _crs: str | None = eqx.field(static=True, repr=False)
    _chart: Chart | None = eqx.field(static=True, repr=False)

    def __init__(
        self, water: Any, ratios: ParameterLike = None, *, ashore: float | None = None
    ) -> None:
        shapely = import_extra("shapely", "geo")
        if ashore is not None and not 0 <= ashore < np.inf:
            raise ValueError(f"`ashore` is {ashore!r}. Pass a distance that is not negative.")
        geometry = read_geometry(water, "water")
        self.water_crs = crs_text(geometry.crs)
        shapes = checked_shapes(geometry, self.water_crs, "water")
        remedy = "Give lines a `.buffer(...)`; for a river network, write a kernel of your own."
        reject_rows(shapely.area(shapes) == 0, "water", "has a geometry without area", remedy)
        if not len(shapes):
            raise ValueError("`water` has no rows. Pass a polygon.")
        self.water = _polygons_of(shapes).wkb_hex
        self.ratios = as_parameter(ratios, "range_ratio", lower=0.0, ndim=1)
        self.ashore = ashore
        self.is_latitude_first = False
        self._crs = self._chart = None

    def in_system(self, crs: str | None, is_latitude_first: bool) -> Self:
        crs = crs or self.water_crs
        is_drawn = self._chart is not None and crs == self._crs
        chart = self._chart if is_drawn else _chart_of(self.water, self.water_crs, crs)
        return replace(self, is_latitude_first=is_latitude_first, _crs=crs, _chart=chart)

    def embed(
        self, coords: Float[np.ndarray, "rows axes"], name: str
    ) -> Float[np.ndarray, "rows embedded"]:
        return np.hstack([self._locate(coords, name)[0], coords[:, 2:]])

    def parts_of(self, coords: Float[np.ndarray, "rows axes"]) -> Float[np.ndarray, " rows"] | None:
        return self._locate(coords, "coords")[1] if self._drawn.part.any() else None

    def adapt(self, points: Float[np.ndarray, "rows embedded"]) -> Self:
        return replace(self, ratios=with_further_axes(self.ratios, points, self.map_axes))

    def metric(self, dimension: int) -> Float[AnyArray, "embedded embedded"]:
        return map_metric(self.ratios, dimension, self.map_axes)

    @property
    def is_spherical(self) -> bool:
        return is_geographic(self._crs or self.water_crs)

    @property
    def map_axes(self) -> int:
        return super().map_axes + UNFOLDED_AXES

    @property
    def _drawn(self) -> Chart:
        return self._chart or _chart_of(self.water, self.water_crs, self.water_crs)

    def _locate(self, coords: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
        if coords.shape[1] < 2:
            raise ValueError(f"`{name}` has one column, but `Within` needs a map's two.")
        plane = coords[:, 1::-1] if self.is_latitude_first else coords[:, :2]
        unit = 1.0
        if self.is_spherical:
            check_latitudes(plane[:, 1], name)
            unit = np.radians(EARTH_RADIUS_KM)
        chart = self._drawn
        return chart.locate(
            plane, _ASHORE * chart.extent if self.ashore is None else self.ashore / unit
        )


@functools.lru_cache(4)  # The folds of a cross-validation share one.
def _chart_of(water: str, source: str | None, target: str | None) -> Chart:
    shapely = import_extra("shapely", "geo")
    shapes = moved(shapely.get_parts(shapely.from_wkb(water)), source, target)
    if shapely.is_empty(shapes).any():
        raise ValueError("`water` has no place in the CRS of `coords`. Clip it to the survey.")
    return draw_chart(_polygons_of(shapes), is_geographic(target))


def _polygons_of(shapes: np.ndarray) -> Any:
    shapely = import_extra("shapely", "geo")
    parts = shapely.get_parts(shapely.union_all(shapes))
    return shapely.multipolygons(parts[shapely.area(parts) > 0])
