"""Checks of the rows against the model, before any fitting."""

import numpy as np
from jaxtyping import Float

from ..._inputs.arrays import reject_rows
from ..._inputs.table import Rows
from ..._parts.likelihoods import is_direct, is_discrete, is_for_amounts, largest_count
from ..._parts.model import Model
from ..._parts.warps import with_default_starts
from ..._process.warping import apply_warp
from ..._runtime.records import replace

# The prior s.d. of a separated term's effect over its covariate's range, on the scale of the link:
# Gelman et al. (2008) find that real effects on log odds seldom exceed it twofold.
_SEPARATED_SD = 2.5
_CUTS_AT_ONCE = 200


def screen(model: Model, rows: Rows, has_trials: bool, adapt: bool = True) -> tuple[Model, Rows]:
    """Responses on the ends of a warp's support become censored. `adapt` starts the warp."""
    y = rows.y
    likelihood = model.likelihood
    name = type(model.likelihood).__name__
    likelihood.check(y, rows.trials if has_trials else None)
    if is_direct(likelihood) and (rows.error is not None or rows.censoring is not None):
        raise ValueError(
            "`below`, `above` or `error_sd` is given, but under Direct() the values are taken as "
            "they were seen. Leave them out, or use `likelihood=nnngp.GaussianNoise()`."
        )
    if rows.error is not None and not likelihood.is_additive:
        raise ValueError(
            f"`error_sd` is given, but normal errors add only to normal noise, not to {name}. "
            "Leave it out, or use `likelihood=nnngp.GaussianNoise()`."
        )
    if rows.censoring is not None and not likelihood.is_additive and is_discrete(likelihood):
        raise ValueError(
            f"`below` or `above` is given, but censoring is for measurements, and {name} is for "
            "counts. Leave them out, or model the counts with `nnngp.zoo.positive()`."
        )
    low, high = model.conditional.value_range
    cause = f"is not strictly between {low:g} and {high:g}, as the conditional needs,"
    reject_rows(
        (y <= low) | (y >= high), "y", cause, "For exact 0 and 1, use `warp=nnngp.Logit()`."
    )
    if model.warp is not None:
        model, rows = _screen_warp(model, rows, adapt)
    if rows.censoring is not None and (rows.usable & (rows.censoring == 0)).sum() < 2:
        raise ValueError(
            "`y` has fewer than two values that are neither censored nor on the edge of the warp's "
            "support, so it has no scale. Model the two sides with `nnngp.Bernoulli()`."
        )
    return model, rows


def _screen_warp(model: Model, rows: Rows, adapt: bool) -> tuple[Model, Rows]:
    assert model.warp is not None
    y = rows.y
    (low, high) = model.warp.support
    name = type(model.warp).__name__
    cause = f"is outside the support of {name}, from {low:g} to {high:g},"
    reject_rows((y < low) | (y > high), "y", cause, "Correct these rows, or use another warp.")
    warp = model.warp.adapt(y[rows.usable]) if adapt else model.warp
    z, slope = np.ones((2, len(y)))
    z[rows.usable], slope[rows.usable] = apply_warp(with_default_starts(warp), y[rows.usable])
    remedy = (
        "For zeros, use `nnngp.zoo.positive()`; for values under a detection limit, pass the limit "
        "in `y` and mark them with `below=`."
    )
    reject_rows(
        ~np.isfinite(z), "y", f"is outside the support of {name}, which is infinite", remedy
    )
    ends = 1.0 * (y == high) - (y == low)
    reject_rows(~(slope > 0) & (ends == 0), "warp", "is not increasing at `y`", "Correct the warp.")
    if ends.any():
        censoring = ends if rows.censoring is None else np.where(ends != 0, ends, rows.censoring)
        rows = rows._replace(censoring=censoring)
    return replace(model, warp=warp), rows


def separation(
    model: Model, rows: Rows, terms: list[str], is_held: bool
) -> tuple[Float[np.ndarray, " terms"], tuple[str, ...]]:
    """The precision of a prior for the terms whose estimate is infinite, and what to say of them.

    That is so if some direction of the regression moves only rows that it can never overshoot:
    zero counts, full counts, and censored rows.
    """
    ridge = np.zeros(len(terms))
    side = rows.censoring
    unit = 1.0
    if not model.likelihood.is_additive and is_discrete(model.likelihood):
        side = 1.0 * (rows.y == largest_count(model.likelihood, rows.trials)) - (rows.y == 0)
    elif is_for_amounts(model.likelihood):
        side = np.where(rows.y == 0, -1.0, 0.0 if side is None else side)
    elif side is not None:
        unit = (rows.y if model.warp is None else apply_warp(model.warp, rows.y)[0]).std()
    if is_held or side is None or not side.any() or len(terms) == 1:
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
