"""Means and sums over areas, from joint draws."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from .._inputs.arrays import (
    as_array,
    as_floats,
    as_levels,
    as_objects,
    central,
    check_length,
    is_missing,
    per_site,
    reject_rows,
)
from .._runtime.aliases import DataFrame, Numbers
from .._runtime.errors import import_extra


@final
class Areas:
    """Draws of a statistic of each area, as `aggregate` and `predict_areas` return them.

    With several responses, or for classes, each array has a last axis for them, and `areas[name]`
    picks one.

    Attributes:
        labels: Those of the areas, in the order of every other array.
        count: How many sites each area has. With none, its results are NaN.
        draws: Shape `(draws, areas)`. They are joint across the areas.
        mean: Shape `(areas,)`.
        std: The standard deviation, likewise.
    """

    def __init__(
        self,
        labels: Numbers | Sequence[str],
        count: np.ndarray,
        draws: np.ndarray,
        responses: Sequence[str] = (),
    ) -> None:
        self._index = labels  # That of the polygons keeps its names and its levels.
        self.labels = np.asarray(labels)
        self.count = count
        self.draws = draws
        self._responses = list(responses)
        self.mean = draws.mean(0)
        self.std = draws.std(0, ddof=1)

    def __repr__(self) -> str:
        return f"<Areas: {len(self.labels):,}, from {len(self.draws):,} joint draws>"

    def __getitem__(self, response: str) -> "Areas":
        if str(response) not in self._responses:
            raise KeyError(f"{response!r} is not among the responses {self._responses}.")
        return Areas(self._index, self.count, self.draws[..., self._responses.index(str(response))])

    def quantile(self, levels: Numbers) -> Float[np.ndarray, "..."]:
        """For one level or several, each strictly between 0 and 1."""
        # At these plotting positions, an interval's expected cover is its level.
        return np.quantile(self.draws, as_levels(levels), axis=0, method="weibull")

    def interval(self, level: float = 0.95) -> Float[np.ndarray, "2 ..."]:
        """The lower and upper ends of the central interval."""
        return self.quantile(central(level))

    def exceedance(self, threshold: Numbers) -> Float[np.ndarray, "..."]:
        """The share of draws above a threshold, which is as for `Prediction.cdf`."""
        gaps = np.moveaxis(self.draws, 0, -1) - as_floats(threshold, "threshold")[..., None]
        return np.where(np.isnan(gaps), np.nan, gaps > 0).mean(-1)

    def to_frame(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> DataFrame:
        """A frame by label, of `count`, `mean`, `std`, `q<level>` and `exceed<threshold>`.

        With several responses or classes, each column but `count` begins with the name of one.
        """
        columns = {"count": self.count}
        for prefix, own in ({f"{k}_": self[k] for k in self._responses} or {"": self}).items():
            columns |= {prefix + k: v for k, v in statistics(own, quantiles, exceed).items()}
        return import_extra("pandas", "pandas").DataFrame(columns, index=self._index)


def statistics(
    result: Any, quantiles: Sequence[float], exceed: Sequence[float]
) -> dict[str, np.ndarray]:
    """The columns of a frame."""
    levels = np.ravel(quantiles)
    thresholds = np.ravel(exceed)
    names = ["mean", "std", *(f"q{level:.12g}" for level in levels)]
    names += [f"exceed{threshold:.12g}" for threshold in thresholds]
    values = [
        result.mean,
        result.std,
        *result.quantile(levels),
        *result.exceedance(thresholds[:, None]),
    ]
    return dict(zip(names, values, strict=True))


def read_labels(labels: Any, length: int) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """The distinct labels, sorted if they can be, and each row's; -1 where it is missing."""
    if isinstance(labels, np.ma.MaskedArray) or hasattr(getattr(labels, "dtype", None), "na_value"):
        values = as_objects(labels, "labels")
    else:
        values = labels if isinstance(labels, np.ndarray) else as_array(labels, "labels")
    if values.ndim != 1:
        raise ValueError(f"`labels` has shape {values.shape}. Pass one label for each site.")
    check_length("labels", len(values), length)
    area = np.full(length, -1)
    if values.dtype.kind != "O":
        present = values == values
        distinct, area[present] = np.unique(values[present], return_inverse=True)
        return distinct, area
    found = [label for label in dict.fromkeys(values) if not is_missing(label)]
    with contextlib.suppress(TypeError):
        found = sorted(found)
    number = {label: position for position, label in enumerate(found)}
    area[:] = [number.get(label, -1) for label in values]
    return np.fromiter(found, object, len(found)), area


def reduce_draws(
    groups: Iterator[np.ndarray],
    area: Int[np.ndarray, " rows"],
    num_areas: int,
    predicted: Bool[np.ndarray, " rows"],
    weights: Any,
    statistic: str,
    of: Callable | None,
) -> tuple[Int[np.ndarray, " areas"], np.ndarray]:
    """Each area's number of sites, and its statistic in each draw."""
    weights = per_site(weights, "weights", len(area), 1.0)
    used = predicted & (area >= 0)
    reject_rows(
        used & np.isnan(weights),
        "weights",
        "is missing",
        "Fill them in, or set their labels to None.",
    )
    index = np.flatnonzero(used)
    count, totals = (np.bincount(area[index], w, num_areas) for w in (None, weights[index]))
    divisor = np.where(count > 0, 1.0, np.nan)
    if statistic == "mean":
        reject_rows(
            used & (weights < 0),
            "weights",
            "is negative",
            'For a contrast, pass `statistic="sum"`.',
        )
        divisor = np.where(totals > 0, totals, np.nan)
    matrix = sparse.csr_array((weights[index], (area[index], index)), (num_areas, len(area)))

    def reduce(draw: np.ndarray) -> np.ndarray:
        values = draw if of is None else np.asarray(of(draw), float)
        if values.shape[:1] != draw.shape[:1] or (
            draw.ndim > 1 and values.shape[1:] not in ((), draw.shape[1:])
        ):
            raise ValueError(
                f"`of` returned shape {values.shape} for a draw of shape {draw.shape}. Return a "
                "value for each site, as `lambda z: z > 500` does."
            )
        by_site = values.reshape(len(used), values.size // max(len(used), 1))
        bad = used & ~np.isfinite(by_site).all(1)
        reject_rows(
            bad, "of", "is not finite for a draw", "Make it finite over all that is predicted."
        )
        return ((matrix @ values).T / divisor).T

    results: list[np.ndarray] = []
    for group in groups:
        results += map(reduce, group)
        del group  # Before the next one is drawn.
    return count, np.array(results)
