"""The last step of a fit: making its means add up, or saying that they do not.

A likelihood hardly sees the far tail, yet under a warp that tail decides the mean. So the upper
tail is stretched by the one factor at which the leave-one-out means of the training rows sum to
their total. The result is still a monotone map, so quantiles, draws and means stay consistent.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, softmax

from .._distributions.warped import unwarp
from .._inputs.table import Rows, Schema
from .._parts.likelihoods import is_discrete, is_for_amounts
from .._parts.model import Model
from .._posterior.posterior import Posterior
from .._posterior.totals import correction, total_problems
from .._prediction.request import Options
from .._prediction.stream import quantile
from .._process.warping import apply_warp
from .._runtime.compiling import in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Column
from .fitted import Fitted

_MOST_ROWS = 2048  # Sampled in proportion to their size, they give a total to about 1%.
_SCORES = np.linspace(-4.5, 4.5, 37)  # Each row's mean is a sum over the quantiles at these.
LEVELS = ndtr(_SCORES)
_WEIGHTS = softmax(-(_SCORES**2) / 2)
_TAIL_LEVEL = 0.9  # Where the tail begins. From 0.75 to 0.95 the scores hardly differ.
_FACTORS = (0.1, 1.5)  # A wider tail would serve one wild value at the cost of all the others.
_LEAST_VARIATION = 0.05  # Values that vary less about their mean leave a total no room to miss.
_REMEDY = (
    "for amounts, try `zoo.positive()` or `zoo.nngp(likelihood=Tweedie())`, and check any held "
    "parameters"
)


def with_right_total(fitted: Fitted, is_estimated: bool) -> Fitted:
    """The fit with its tail stretched, and with a problem reported if its total is still off."""
    rows = fitted.training_rows("fit")
    usable = np.flatnonzero(rows.usable)
    low, high = _known_range(rows)
    if not (may_miss(fitted.posterior, rows.y[usable]) and low < high):
        return fitted

    def warped(chosen: np.ndarray) -> np.ndarray:
        stream = fitted.left_out_stream(Options(progress=False), usable[chosen])
        stream = stream.ending_at(stream.output.before_warp())
        levels = np.broadcast_to(LEVELS, (len(rows.y), len(LEVELS)))
        return stream.evaluate(quantile, levels).T[usable[chosen]]

    return with_stretched_tail(
        fitted, rows.y[usable], rows.coords[usable], warped, (low, high), is_estimated
    )


def with_stretched_tail(
    fitted: Fitted,
    y: Column,
    coords: Float[np.ndarray, "rows axes"],
    warped: Callable[[np.ndarray], np.ndarray],
    known: tuple[float, float],
    is_estimated: bool = False,
) -> Fitted:
    """The same, from what it needs of the rows.

    Args:
        warped: Gives some of the rows' left-out quantiles at `LEVELS`, before the warp is undone.
        known: The range in which every row's value is known.
        is_estimated: As for `total_problems`.
    """
    posterior = fitted.posterior
    warp = posterior.model.warp
    chosen, weights = _sample(y, coords)
    quantiles = warped(chosen)
    observed = weights * y[chosen].clip(*known)

    def means(posterior: Posterior) -> Column:
        transform = posterior.transform()
        values = quantiles
        if transform is not None:
            values = in_chunks(lambda some: unwarp(transform, some), quantiles, size=256)
        return weights * (values.clip(*known) @ _WEIGHTS)

    is_off = bool(total_problems(means(posterior), observed, _REMEDY, False))
    if known[1] == np.inf and _is_stretched(posterior, fitted.schema.has_offset, is_off):
        assert warp is not None
        start = apply_warp(warp, np.quantile(y, [_TAIL_LEVEL]))[0][0]

        def stretched(log_factor: float) -> Posterior:
            tail = np.array([start, np.exp(log_factor)]) if log_factor else None
            return replace(fitted.posterior, tail=tail)

        posterior = stretched(
            correction(lambda x: means(stretched(x)), observed, *np.log(_FACTORS))
        )
    problems = total_problems(means(posterior), observed, _REMEDY, is_estimated)
    report = replace(fitted.report, problems=fitted.report.problems + problems)
    return Fitted(fitted.schema, posterior, report, fitted.rows)


def check_offset(model: Model, schema: Schema) -> None:
    """An offset is added on the warped scale, which multiplies an amount only under a logarithm."""
    warp = model.warp
    if not schema.has_offset or warp is None or tuple(warp.support) != (0, np.inf):
        return
    if not (warp.is_logarithm and model.conditional.is_kriging and model.likelihood.is_additive):
        raise ValueError(
            f"`offset` would be added after the warp {type(warp).__name__}, so a log effort will "
            "not multiply the mean. Use `nnngp.zoo.suggest(y, offset=offset)`, which picks a log "
            "link; or fit `y / effort` without an offset."
        )


def may_miss(posterior: Posterior, y: Column) -> bool:
    """Kriging's mean is unbiased, and under a link the fit has checked its total already."""
    model = posterior.model
    if model.likelihood.is_direct or posterior.climate is not None:
        return False
    if model.conditional.is_dense and posterior.graph.num_reference < posterior.graph.size:
        return False  # No row can be left out.
    if y.std() < _LEAST_VARIATION * abs(y.mean()):
        return False
    if model.warp is not None:
        return True
    if y.min() < 0 or is_discrete(model.likelihood) or is_for_amounts(model.likelihood):
        return False
    return not (model.conditional.has_kriging_mean and model.likelihood.is_additive)


def _is_stretched(posterior: Posterior, has_offset: bool, is_off: bool) -> bool:
    """Lognormal kriging and its like have an exact mean, which is kept unless it is clearly off."""
    warp = posterior.model.warp
    if warp is None or posterior.knots is None or np.isinf(warp.support[0]):
        return False
    is_exact = posterior.knots[2] == warp.support[1]
    return not is_exact or (is_off and not has_offset)


def _sample(
    y: Column, coords: Float[np.ndarray, "rows axes"]
) -> tuple[Int[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]]:
    """Some rows, and how many each stands for. Large values are all but sure to be taken."""
    if len(y) <= _MOST_ROWS:
        return np.arange(len(y)), np.ones(len(y))
    order = np.lexsort((*coords.T, y))
    sizes = np.abs(y[order])
    chances = np.minimum(_MOST_ROWS * (1 / len(sizes) + sizes / sizes.sum()) / 2, 1.0)
    is_taken = np.diff(np.floor(0.5 + np.cumsum(np.r_[0.0, chances]))) > 0
    return order[is_taken], 1 / chances[is_taken]


def _known_range(rows: Rows) -> tuple[float, float]:
    """Under censoring, only the part of the total between the limits is known in every row."""
    side = np.zeros(len(rows.y)) if rows.censoring is None else rows.censoring
    return rows.y[side < 0].max(initial=-np.inf), rows.y[side > 0].min(initial=np.inf)
