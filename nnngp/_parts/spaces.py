"""How coordinates become distances."""

import abc
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._geometry.sphere import earth_centered
from .._inputs.arrays import reject_rows
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array
from .parameters import AbstractPart, Parameter, ParameterLike, as_parameter, constant, start


class AbstractSpace(AbstractPart):
    """Coordinates are embedded once, and offsets are then multiplied by a learnable matrix.

    Write `metric`. Write `embed` for coordinates that are not Cartesian, and `adapt` to start
    parameters from the sites.

    Attributes:
        is_spherical: A trait: the first two coordinates are a longitude and a latitude in degrees,
            which `embed` turns into km.
        map_axes: A trait: how many axes `embed` makes of the first two coordinates.

    Example:
        >>> class Flattened(nnngp.AbstractSpace):
        ...     def metric(self, dimension):
        ...         return np.diag([1.0, 1.0, 50.0])  # A metre of depth counts as fifty.
        >>> model = nnngp.zoo.adaptive(space=Flattened())
    """

    def embed(
        self, coords: Float[np.ndarray, "rows axes"], name: str
    ) -> Float[np.ndarray, "rows embedded"]:
        """Cartesian points, by NumPy; NaN outside the space. An error should blame `name`."""
        return coords

    def parts_of(self, coords: Float[np.ndarray, "rows axes"]) -> Float[np.ndarray, " rows"] | None:
        """Where the space falls into parts with independent fields, the number of each row's."""
        return None

    def in_system(self, crs: str | None, is_latitude_first: bool) -> Self:
        """A copy for sites in this reference system, before any is embedded."""
        return self

    def adapt(self, points: Float[np.ndarray, "rows embedded"]) -> Self:
        """A copy with starting values that suit these embedded sites."""
        return self

    @abc.abstractmethod
    def metric(self, dimension: int) -> Float[AnyArray, "embedded embedded"]:
        """The matrix `M` for which the distance of an offset `h` is the length of `h M`."""

    @property
    def is_spherical(self) -> bool:
        return False

    @property
    def map_axes(self) -> int:
        return 3 if self.is_spherical else 2


@final
class Euclidean(AbstractSpace):
    """Straight-line distance in the units of the coordinates."""

    def metric(self, dimension: int) -> Float[AnyArray, "axes axes"]:
        return np.eye(dimension)


@final
class Anisotropic(AbstractSpace):
    """A range for each axis, and a rotation of the first two.

    The kernel's range holds along the first axis, after the rotation.

    Args:
        ratios: For each further axis, its range divided by that of the first.
        angle: The direction of the first axis, in radians anticlockwise.
        rotate: Pass `False` where the first two axes differ in kind, as distance and time do.
    """

    ratios: Parameter
    angle: Parameter
    rotate: bool = eqx.field(static=True)

    def __init__(
        self, ratios: ParameterLike = None, angle: ParameterLike = None, *, rotate: bool = True
    ) -> None:
        if not rotate and angle is not None:
            raise ValueError("`angle` is given with `rotate=False`. Leave one of them out.")
        self.ratios = as_parameter(ratios, "range_ratio", lower=0.0, ndim=1)
        self.angle = as_parameter(angle, "angle") if rotate else constant(0.0)
        self.rotate = rotate

    def adapt(self, points: Float[np.ndarray, "rows axes"]) -> Self:
        if points.shape[1] < 2:
            raise ValueError("`space` is anisotropic, but `coords` has one axis. Use Euclidean().")
        plane = 2 if self.rotate else 1
        ratios = _relative_extents(points, plane)
        if self.rotate:  # Slightly off round, or the angle would have no gradient.
            ratios = np.r_[0.9, ratios]
        return replace(start(self, angle=0.4), ratios=_start_ratios(self.ratios, ratios))

    def metric(self, dimension: int) -> Float[Array, "axes axes"]:
        cos = jnp.cos(self.angle.value)
        sin = jnp.sin(self.angle.value)
        rotation = jnp.eye(dimension).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]]))
        return rotation / jnp.append(1.0, self.ratios.value)


@final
class LonLat(AbstractSpace):
    """Longitude and latitude in degrees, with chordal distance in km.

    Args:
        ratios: For each further axis, such as depth or time, how many of its units are as far
            as one km. Estimated unless fixed.

    Attributes:
        is_latitude_first: A fit sets it where it takes the space from columns of those names.
    """

    ratios: Parameter
    is_latitude_first: bool = eqx.field(static=True)
    is_spherical: ClassVar[bool] = True

    def __init__(self, ratios: ParameterLike = None) -> None:
        self.ratios = as_parameter(ratios, "range_ratio", lower=0.0, ndim=1)
        self.is_latitude_first = False

    def embed(
        self, coords: Float[np.ndarray, "rows axes"], name: str
    ) -> Float[np.ndarray, "rows embedded"]:
        if coords.shape[1] < 2:
            raise ValueError(f"`{name}` has one column. LonLat() needs longitude, then latitude.")
        if self.is_latitude_first:
            coords = coords[:, [1, 0, *range(2, coords.shape[1])]]
        check_latitudes(coords[:, 1], name)
        return np.hstack([earth_centered(coords[:, :2]), coords[:, 2:]])

    def adapt(self, points: Float[np.ndarray, "rows embedded"]) -> Self:
        return replace(self, ratios=with_further_axes(self.ratios, points, self.map_axes))

    def metric(self, dimension: int) -> Float[AnyArray, "embedded embedded"]:
        return map_metric(self.ratios, dimension, self.map_axes)


def check_latitudes(latitudes: np.ndarray, name: str) -> None:
    remedy = "Pass degrees, with longitude in the first column and latitude in the second."
    reject_rows(np.abs(latitudes) > 90, name, "has a latitude beyond ±90", remedy)


def with_further_axes(ratios: Parameter, points: np.ndarray, map_axes: int) -> Parameter:
    """With a start for each axis beyond the map's."""
    return _start_ratios(ratios, _relative_extents(points, map_axes))


def map_metric(ratios: Parameter, dimension: int, map_axes: int) -> Float[AnyArray, "axes axes"]:
    """Round on the map, with a ratio for each further axis."""
    if dimension == map_axes:
        return np.eye(map_axes)
    return jnp.diag(1 / jnp.append(jnp.ones(map_axes), ratios.value))


def _relative_extents(points: np.ndarray, leading: int) -> np.ndarray:
    """The extent of each later axis over that of the leading ones."""
    extents = np.ptp(points, axis=0)
    base = extents[:leading].max() or 1.0
    return np.where(extents[leading:] > 0, extents[leading:] / base, 1.0)


def _start_ratios(ratios: Parameter, values: np.ndarray) -> Parameter:
    ratios = ratios.start_at(values)
    if len(ratios.value) != len(values):
        raise ValueError(
            f"`ratios` has {len(ratios.value)} values, but these coordinates need {len(values)}. "
            "Pass one for each further axis."
        )
    return ratios
