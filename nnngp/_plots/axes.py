"""Matplotlib's axes, made when the caller gives none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.aliases import Axes
from .._runtime.errors import import_extra


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def new_panels(ax: Any, count: int, **options: Any) -> Any:
    """An array of `count` axes, at most four to a row."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"`ax` holds {np.size(ax)} axes. Pass {count}, one for each panel.")
        return np.ravel(ax)
    rows = -(-count // 4)
    columns = -(-count // rows)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    panels = pyplot.subplots(
        rows,
        columns,
        figsize=(4.2 * columns, 3.4 * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )[1].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def label_axes(ax: Axes, names: Sequence[str]) -> Axes:
    """Names come from users, so they are not parsed as mathematics."""
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax
