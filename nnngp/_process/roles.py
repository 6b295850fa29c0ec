"""A kernel for stations in time, written before the names of the columns are known."""

from collections.abc import Sequence
from typing import Any

import jax

from .._inputs.dates import NUMBERS
from .._parts.covariance import AbstractCovariance, On, leaves_of, unwrap
from .._parts.kernels import Exponential, Matern32
from .._parts.pair_kernels import Same
from .._runtime.records import replace

SPACE = "<space>"
TIME = "<time>"


def space_time_kernel() -> AbstractCovariance:
    """Weather at two scales, each station's drift and bias, and a lasting spatial pattern."""
    return (
        Matern32().on(SPACE) * Exponential().on(TIME)
        + Exponential().on(SPACE) * Exponential().on(TIME)
        + Same(SPACE) * Exponential().on(TIME)
        + Same(SPACE)
        + Exponential().on(SPACE)
    )


def with_named_roles(
    kernel: AbstractCovariance, axes: Sequence[str], kinds: Sequence[str]
) -> AbstractCovariance:
    """Time is the axis that holds dates, or else the last. Space is all the others."""
    if not any({SPACE, TIME} & set(unwrap(leaf)[1]) for leaf in leaves_of(kernel)):
        return kernel
    dated = [axis for axis, kind in zip(axes, kinds, strict=True) if kind != NUMBERS]
    if not dated and len(axes) < 3 or len(axes) < 2:
        raise ValueError(
            f"`model` is for space and time, but `coords` has only the axes {list(axes)}. Add a "
            "column of dates, or a third column of times."
        )
    time = dated[0] if dated else axes[-1]
    roles = {TIME: (time,), SPACE: tuple(axis for axis in axes if axis != time)}

    def name(node: Any) -> Any:
        if not isinstance(node, On | Same):
            return node
        return replace(
            node,
            columns=tuple(own for column in node.columns for own in roles.get(column, (column,))),
        )

    return jax.tree.map(name, kernel, is_leaf=lambda node: isinstance(node, On | Same))
