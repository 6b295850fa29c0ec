"""Warnings about new rows that are unlike all of the training rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._runtime.errors import DataWarning, name_rows, warn
from .table import Rows

_FAR_OUTSIDE = 1.0  # How far past its training range a covariate may lie unremarked, in ranges.


def warn_if_unseen(rows: Rows, training: Rows) -> None:
    """A few new labels are ordinary. Where most are new, they are more likely misspelled."""
    for name in training.table.labelled:
        labels = rows.table[name][rows.usable]
        unseen = ~np.isnan(labels) & ~np.isin(labels, training.table[name][training.usable])
        if 2 * unseen.sum() > len(labels):
            warn(
                f"`new_covariates`: {name!r} has labels that the fit never saw in "
                f"{unseen.sum()} of {len(labels)} rows, so their effects are unknown. Check "
                "their spelling and type, unless they are meant to be new.",
                DataWarning,
            )


def warn_if_extrapolating(
    rows: Rows, training: Rows, ranges: Float[np.ndarray, "2 columns"], names: Sequence[str]
) -> None:
    low, high = ranges
    values = rows.table.covariates
    is_far = np.maximum(low - values, values - high) > _FAR_OUTSIDE * (high - low)
    is_far &= rows.usable[:, None] & (high > low) & ~np.isin(names, training.table.labelled)
    if is_far.any():
        column = int(is_far.sum(0).argmax())
        others = int(is_far.any(0).sum()) - 1
        more = f", as are {others} other columns" if others else ""
        warn(
            f"`new_covariates`: {names[column]!r} is "
            f"{values[is_far[:, column], column][0]:g} in {name_rows(is_far[:, column])}, far "
            f"outside its training range of {low[column]:g} to "
            f"{high[column]:g}{more}. The trend "
            "there is a guess. Check the units, or clip the column to that range.",
            DataWarning,
        )
