"""What the names of coordinates say about which points east and which north."""

import re
from collections.abc import Iterable, Sequence

from .dates import NUMBERS

_LONGITUDE = ("lon", "long", "lng", "longitude")
_LATITUDE = ("lat", "latitude")
_EAST = ("x", "xc", "east", "easting", "e", *_LONGITUDE)
_NORTH = ("y", "yc", "north", "northing", "n", *_LATITUDE)


def is_longitude(name: str) -> bool:
    return _says(name, _LONGITUDE)


def is_latitude(name: str) -> bool:
    return _says(name, _LATITUDE)


def is_north_first(axes: Sequence[str] | None) -> bool:
    """Whether these names begin as (y, x) does. Geometries and rasters always begin with x."""
    return axes is not None and len(axes) > 1 and _says(axes[0], _NORTH) and _says(axes[1], _EAST)


def east_and_north(names: Iterable[str]) -> tuple[str, str] | None:
    """The first of these names that points east and the first that points north, if both exist."""
    ordered = sorted(names, key=lambda name: is_longitude(name) or is_latitude(name))
    east = [name for name in ordered if _says(name, _EAST)]
    north = [name for name in ordered if _says(name, _NORTH)]
    return (east[0], north[0]) if east and north else None


def default_names(kinds: Sequence[str], mapped: bool) -> tuple[str, ...]:
    """For axes that came without names: x, y, z and time on a map, and otherwise s1, s2 and on."""
    if not mapped:
        return tuple(f"s{j + 1}" for j in range(len(kinds)))
    return tuple(n if kind == NUMBERS else "time" for n, kind in zip("xyzt", kinds, strict=False))


def check_longitude_first(axes: Sequence[str] | None, name: str) -> None:
    if axes is not None and len(axes) > 1 and (is_latitude(axes[0]) or is_longitude(axes[1])):
        raise ValueError(
            f"`{name}` has the columns {list(axes[:2])}, latitude before longitude, but LonLat() "
            f"reads longitude first. Pass `{name}[{[axes[1], axes[0], *axes[2:]]}]`."
        )


def _says(name: str, words: Sequence[str]) -> bool:
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    return (
        name.lower() in ("xlong", "xlat")
        and name.lower()[1:] in words
        or any(part.lower() in words for part in parts)
    )
