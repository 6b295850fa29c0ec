"""What a response may be, going by what the caller states and then by its values."""

from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy import special

from .._geometry.neighbors import build_tree
from .._inputs.responses import declared_order
from .._observations.polygons import PolygonRows
from .._observations.screening import on_the_ends
from .._parts.likelihoods import (
    AbstractLikelihood,
    Bernoulli,
    Binomial,
    Gamma,
    NegativeBinomial,
    Poisson,
    Tweedie,
)
from .._parts.model import Model
from .._parts.ordinal import Ordinal
from .._parts.warps import AbstractWarp, BoxCox, Clipped, Logit
from .._runtime.shapes import Column

# Whole numbers may be counts if a tenth of them are this small. Among larger ones, the steps
# between integers no longer matter, and a learned warp fits counts and measurements alike.
_SMALL_COUNT = 3
_PERCENT = 100.0
_BY_CHANCE = 1e-3  # What is less likely than this is taken for a feature of the response.
_LEAST_PILE = 0.01  # Of the rows. Fewer on a bound hardly move a prediction.
_BESIDE_A_PILE = 3  # How many distinct values it is compared with.
_CLEAR_NATS = 2.0
_CASES_NATS = 1.0
_PROBES = 2000

UNWEIGHED = "no `weights` were seen, so the fit checks this reading against any that it is given"


@final
class Reading(NamedTuple):
    """Either a likelihood or a warp; or neither, for real numbers."""

    reason: str
    likelihood: AbstractLikelihood | None = None
    warp: AbstractWarp | None = None


def stated_reading(
    y: Any,
    likelihood: AbstractLikelihood | None,
    warp: AbstractWarp | None,
    trials: Any,
    is_areal: bool,
) -> Reading | None:
    """That which the arguments or the type of `y` settle. At points, noise leaves the warp open."""
    if likelihood is not None and (is_areal or not likelihood.has_identity_link):
        return Reading("`likelihood` is given", likelihood)
    if declared_order(y) is not None:
        return Reading("`y` holds ordered grades", Ordinal())
    if warp is not None:
        return Reading("`warp` is given", warp=warp)
    if trials is not None:
        return Reading("`trials` is given, so `y` counts successes", Binomial())
    is_boolean = str(getattr(y, "dtype", "")).lower().startswith("bool")
    return _presence() if is_boolean else None


def readings_of(
    y: Column, coords: Float[np.ndarray, "rows axes"] | None, has_offset: bool, has_noise: bool
) -> list[Reading]:
    """The likeliest first, and then any that left-out rows should be asked about.

    Args:
        has_noise: Whether the caller chose a likelihood that scatters around the signal.
    """
    y = on_the_ends(on_the_ends(y, (0.0, 1.0)), (0.0, _PERCENT))
    if has_offset and has_noise:  # It is added to the signal, which a warp would undo.
        return [Reading("`likelihood` and `offset` are given")]
    if has_noise or y.min() < 0:
        return _measurements(y)
    if has_offset:
        return [_with_effort(y)]
    if np.isin(y, (0, 1)).all():
        return [_presence()]
    if not _may_be_counts(y):
        return _measurements(y)
    counts = Reading("`y` is read as counts, being small whole numbers", NegativeBinomial())
    others = [
        each._replace(reason=f"`y` is read as rounded values, not as counts; {each.reason}")
        for each in _measurements(y)
    ]
    if _has_pile(y) or y.max() == _PERCENT:  # Counts have no ceiling.
        return [*others, counts]
    # Counts at two neighbors differ by Poisson's scatter at least.
    is_smooth = coords is not None and _nearest_semivariance(y, coords) < y.mean()
    return [counts, *others] if is_smooth or len(others) > 1 else [counts]


def _presence() -> Reading:
    return Reading("`y` is read as presence, since it has only two states", Bernoulli())


def reading_of_polygons(y: Column, has_offset: bool, polygons: PolygonRows) -> Reading:
    given = on_the_ends(y, (0.0, np.inf))
    y = given[~np.isnan(given)]
    if y.min() >= 0 and has_offset:
        return _with_effort(y)
    if y.min() < 0:
        return Reading("`y` is read as each polygon's mean, since some values are negative")
    if _may_be_counts(y):
        return _with_log_link(y, "`y` is read as each polygon's count, since some are small")
    if not polygons.is_weighted:
        is_total = _is_whole(y)
        cause = f"it holds {'whole numbers' if is_total else 'fractions'}"
    else:
        is_total = _grows_with_weights(given, polygons)
        cause = f"it {'grows' if is_total else 'does not grow'} with the `weights`"
    if is_total:
        return _with_log_link(y, f"`y` is read as each polygon's total, since {cause}")
    return Reading(f"`y` is read as each polygon's mean, since {cause}")


def check_against_weights(model: Model, y: Column, polygons: PolygonRows) -> None:
    """Refuse a model that was suggested without the weights, if they speak against it."""
    if UNWEIGHED not in model.reasons or not polygons.is_weighted:
        return
    reading = reading_of_polygons(y, False, polygons)
    if (reading.likelihood is not None) != model.likelihood.has_log_link:
        raise ValueError(
            f"`model` was suggested without `weights`, and with them {reading.reason}. Pass "
            "`weights=` to `suggest` too."
        )


def step_of(y: Column) -> float:
    """That which whole numbers are rounded to; zero for any others."""
    return float(np.gcd.reduce(np.unique(y).astype(np.int64))) if _is_whole(y) else 0.0


def _grows_with_weights(y: Column, polygons: PolygonRows) -> bool:
    """Whether the logarithms of `y` vary less once it is divided by each polygon's weights."""
    is_used = y > 0
    logs, sizes = np.log(y[is_used]), np.log(np.bincount(polygons.owner, polygons.weights)[is_used])
    with np.errstate(divide="ignore", invalid="ignore"):
        nats = len(logs) / 2 * np.log(logs.var() / (logs - sizes).var())
    # Whole numbers that could be cases among the people start with the odds in their favor.
    nats += _CASES_NATS * (_is_whole(y[is_used]) and (logs <= sizes).all())
    if not abs(nats) > _CLEAR_NATS:
        raise ValueError(
            "`y` may be each polygon's total or its mean, and the `weights` vary too little to "
            "tell. Pass `likelihood=` to `suggest`: `nnngp.GaussianNoise()` for means, "
            "`nnngp.NegativeBinomial()` for counts, or `nnngp.Tweedie()` for other totals."
        )
    return bool(nats > 0)


def _with_effort(y: Column) -> Reading:
    """Only under a log link does a log effort multiply the mean."""
    never_two = np.exp(len(y) * (np.log1p(y.mean()) - y.mean()))  # Its chance, under Poisson.
    if np.isin(y, (0, 1)).all() and never_two < _BY_CHANCE:
        return _presence()
    return _with_log_link(y, "`offset` is given, so it is read as the logarithm of an effort")


def _with_log_link(y: Column, reason: str) -> Reading:
    if not _is_whole(y):
        return Reading(reason, Tweedie() if y.min() == 0 else Gamma())
    if y.max() == 1:
        return Reading(f"{reason}; counts that never reach two show no overdispersion", Poisson())
    return Reading(f"{reason}; the counts may scatter more than Poisson's", NegativeBinomial())


def _measurements(y: Column) -> list[Reading]:
    low, high = y.min(), y.max()
    if low >= 0 and high <= 1:
        return [Reading("`y` lies from 0 to 1, as a proportion does", warp=Logit())]
    percent = Reading("`y` stops at 100, as percent do", warp=Logit(whole=_PERCENT))
    if low >= 0 and (y == _PERCENT).sum() > 1 and high == _PERCENT:
        return [percent]
    reading = Reading("`y` takes real values")
    if low >= 0:
        reading = Reading("`y` is never negative, so its skew is learned", warp=BoxCox())
    floor = low if low != 0 and _has_pile(-y) else -np.inf
    ceiling = high if _has_pile(y) else np.inf
    if piles := [f"{end:g}" for end in (floor, ceiling) if np.isfinite(end)]:
        where = " and at ".join(piles)
        reason = f"{reading.reason}; it stops at {where}, unless the rows there are censored"
        reading = Reading(reason, warp=Clipped(floor, ceiling, reading.warp))
    is_near = low >= 0 and 0 <= _PERCENT - high < y.std() and np.isinf(ceiling)
    return [reading, percent] if is_near else [reading]


def _has_pile(y: Column) -> bool:
    """Whether more rows lie on the largest value than its neighbors' counts could explain."""
    *beside, top = np.unique(y, return_counts=True)[1][-1 - _BESIDE_A_PILE :]
    if len(beside) < _BESIDE_A_PILE or top < _LEAST_PILE * len(y):
        return False
    return bool(special.bdtrc(top - 1, top + sum(beside), 1 / (1 + _BESIDE_A_PILE)) < _BY_CHANCE)


def _is_whole(y: Column) -> bool:
    return not (y % 1).any() and np.abs(y).max() < 2**53


def _may_be_counts(y: Column) -> bool:
    return step_of(y) == 1 and np.quantile(y, 0.1) <= _SMALL_COUNT


def _nearest_semivariance(y: Column, coords: Float[np.ndarray, "rows axes"]) -> float:
    probes = np.arange(0, len(y), 1 + len(y) // _PROBES)
    near = build_tree(coords).query(coords[probes], 2)[1]
    other = np.where(near[:, 0] == probes, near[:, 1], near[:, 0])
    return float(np.mean((y[probes] - y[other]) ** 2) / 2)
