"""One row of the data, read by the names of its columns."""

from collections.abc import Sequence
from typing import cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.errors import MissingColumnError
from .._runtime.records import replace
from .._runtime.shapes import AnyArray, Array


@final
class Row(eqx.Module):
    """What a trend or a pair kernel is given. Read a column as `row["depth"]`.

    The columns are the coordinates and the covariates. Dates are days since 1970, and a label is a
    whole number that is the same for equal labels.

    Attributes:
        names: Those of the columns.
        values: Their values, in that order.
        position: For a kernel, where the row lies after the space's metric. A kernel of one
            distance takes it between two of these.
        sphere: Under `LonLat` or `Within`, the names of the map's two coordinates.
        map_axes: How many of the position's axes stand for those two.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[AnyArray, "*rows columns"]
    position: Float[AnyArray, "*rows axes"] | None = None
    sphere: tuple[str, ...] = eqx.field(static=True, default=())
    map_axes: int = eqx.field(static=True, default=2)

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        return cast(Array, self.values[..., _find(self, name)])


def columns_of(row: Row, names: Sequence[str]) -> Float[Array, "..."]:
    """Several columns as one array."""
    return cast(Array, row.values[..., np.array([_find(row, name) for name in names], int)])


def restricted(row: Row, names: Sequence[str]) -> Row:
    """The row as a kernel on these columns sees it. The map keeps its own distance."""
    values = columns_of(row, names)
    if row.position is None or not row.sphere or not set(row.sphere) <= set(names):
        return replace(row, names=tuple(names), values=values, position=values, sphere=())
    xp = np if isinstance(values, np.ndarray) else jnp
    others = columns_of(row, [name for name in names if name not in row.sphere])
    position = xp.concatenate([row.position[..., : row.map_axes], others], axis=-1)
    return replace(row, names=tuple(names), values=values, position=position)


def column_names(names: Sequence[object], owner: str) -> tuple[str, ...]:
    """A constructor's arguments, checked."""
    for name in names:
        if not isinstance(name, str | int) or isinstance(name, bool):
            raise TypeError(
                f"`columns` of {owner} holds {name!r:.60}. Pass each column's name as an argument "
                'of its own, as in ("x", "y"), and any parameter by keyword.'
            )
    return tuple(dict.fromkeys(map(str, names)))


def _find(row: Row, name: str) -> int:
    if name not in row.names:
        raise MissingColumnError(name, row.names)
    return row.names.index(name)
