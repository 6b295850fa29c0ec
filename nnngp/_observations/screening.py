"""Checks of the rows against the model, before any fitting."""

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import reject_rows
from .._inputs.table import Rows
from .._parts.model import Model
from .._parts.warps import AbstractWarp, with_default_starts
from .._process.warping import apply_warp
from .._runtime.records import replace
from .._runtime.shapes import Column
from .base import AbstractObservations
from .kinds import censoring_of, check_kind_exists

# The prior s.d. of a separated term's effect over its covariate's range, on the scale of the link:
# Gelman et al. (2008) find that real effects on log odds seldom exceed it twofold.
_SEPARATED_SD = 2.5
_CUTS_AT_ONCE = 200
_HAIR = 1e-5  # Of the values' range: the most that packing into 16 bits rounds by.
_APART = 100.0


def screen(model: Model, rows: Rows, has_trials: bool, adapt: bool = True) -> Model:
    """Refuse rows that the model cannot describe. `adapt` is false if its parameters are held."""
    y = rows.y
    model.likelihood.check(y, rows.trials if has_trials else None)
    model = replace(model, likelihood=model.likelihood.started_at(y[rows.usable]))
    check_kind_exists(model, rows)
    low, high = model.conditional.value_range
    cause = f"is not strictly between {low:g} and {high:g}, as the conditional needs,"
    reject_rows(
        (y <= low) | (y >= high), "y", cause, "For exact 0 and 1, use `warp=nnngp.Logit()`."
    )
    if model.warp is not None:
        model = replace(model, warp=_checked_warp(model.warp, rows, adapt))
    if adapt and not has_exact_values(model, rows):
        raise ValueError(
            "`y` has fewer than two values that are neither censored nor on the edge of the warp's "
            "support, so it has no scale. Model the two sides with `nnngp.Bernoulli()`."
        )
    return model


def on_ends_of(model: Model, y: Column) -> Column:
    """`on_the_ends` of the model's support. Under a logarithm, tiny values are meant."""
    if model.warp is not None and not model.warp.is_logarithm:
        return on_the_ends(y, model.warp.support)
    if not model.likelihood.has_log_link:
        return y
    moved = on_the_ends(y, (0.0, np.inf))
    try:
        model.likelihood.check(moved, None)
    except ValueError:  # So are they where there can be no zero, as under Gamma.
        return y
    return moved


def on_the_ends(y: Column, support: tuple[float, float]) -> Column:
    """Values that miss an end only by a rounding error are put on it, as dry cells at −1e-9 are.

    Any that lie so little outside show how large such errors are. One that lies inside gives itself
    away by recurring, much nearer to the end than any other value.
    """
    present = y[~np.isnan(y)]
    span = np.ptp(present) if len(present) else 0.0
    for inward, end in zip((1, -1), support, strict=True):
        gaps = inward * (present - end)
        nearest = gaps.min(initial=np.inf)
        if not 0 < abs(nearest) <= _HAIR * span:
            continue
        is_apart = gaps[gaps > nearest].min(initial=np.inf) > _APART * nearest
        if nearest < 0 or (is_apart and (gaps == nearest).sum() > 1):
            y = np.where(np.abs(y - end) <= abs(nearest), end, y)
    return y


def has_exact_values(model: Model, rows: Rows) -> bool:
    """Whether at least two rows are neither censored nor on an end of the warp's support."""
    censoring = censoring_of(model, rows)
    return censoring is None or bool((rows.usable & (censoring == 0)).sum() >= 2)


def _checked_warp(warp: AbstractWarp, rows: Rows, adapt: bool) -> AbstractWarp:
    y = rows.y
    if adapt and rows.censoring is not None:
        warp = warp.opened(y[rows.censoring < 0], y[rows.censoring > 0])
    low, high = warp.support
    name = type(warp).__name__
    cause = f"is outside the support of {name}, from {low:g} to {high:g},"
    reject_rows((y < low) | (y > high), "y", cause, "Correct these rows, or use another warp.")
    warp = warp.adapt(y[rows.usable]) if adapt else warp
    z, slope = np.ones((2, len(y)))
    z[rows.usable], slope[rows.usable] = apply_warp(with_default_starts(warp), y[rows.usable])
    remedy = (
        "For zeros, use `nnngp.zoo.positive()`; for values under a detection limit, pass the limit "
        "in `y` and mark them with `below=`."
    )
    reject_rows(
        ~np.isfinite(z), "y", f"is outside the support of {name}, which is infinite", remedy
    )
    is_inside = (low < y) & (y < high)
    reject_rows(~(slope > 0) & is_inside, "warp", "is not increasing at `y`", "Correct the warp.")
    return warp


def separation(
    model: Model, rows: AbstractObservations, terms: list[str], is_held: bool
) -> tuple[Float[np.ndarray, " terms"], tuple[str, ...]]:
    """The precision of a prior for the terms whose estimate is infinite, and what to say of them.

    That is so if some direction of the regression moves only rows that it can never overshoot:
    zero counts, full counts, and censored rows.
    """
    ridge = np.zeros(len(terms))
    side, unit = rows.open_sides(model)
    if is_held or not side.any() or len(terms) == 1:
        return ridge, ()
    ranges = np.r_[1.0, np.ptp(rows.design[:, 1:], axis=0)]
    design = (rows.design - np.r_[0.0, rows.design[:, 1:].min(0)]) / ranges
    inner = design[side == 0]
    values, vectors = np.linalg.eigh(inner.T @ inner)
    unseen = vectors[:, values <= 1e-12 * values.max()]
    if not unseen.size:
        return ridge, ()
    direction = unseen @ _escape(side[side != 0, None] * design[side != 0] @ unseen)
    involved = (np.abs(direction) > 1e-6) & (np.arange(len(terms)) > 0)
    if not involved.any():
        return ridge, ()
    names = [term for term, flag in zip(terms, involved, strict=True) if flag]
    problem = (
        f"there is complete separation: the covariates {names} predict some responses without "
        "fail, as when a category has only zeros, so their effects have no finite estimate and "
        "come from a weak prior; drop or merge them"
    )
    return involved * (ranges / unit / _SEPARATED_SD) ** 2, (problem,)


def _escape(constraints: Float[np.ndarray, "rows directions"]) -> Float[np.ndarray, " directions"]:
    """A direction with no negative product and some positive ones, or zero. Rows join as needed."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    active = np.arange(0, len(constraints), -(-len(constraints) // _CUTS_AT_ONCE))
    while True:
        cuts = -constraints[active], np.zeros(len(active))
        direction = linprog(-constraints.sum(0), *cuts, bounds=(-1, 1)).x
        products = constraints @ direction
        broken = np.setdiff1d(np.flatnonzero(products < -1e-7), active)
        if not len(broken):
            return direction * (products.max() > 1e-5)
        active = np.r_[active, broken[np.argsort(products[broken])[:_CUTS_AT_ONCE]]]
