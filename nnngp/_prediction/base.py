"""What predictions of one response and of several share: draws, areas and exports."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float, Shaped

from .._inputs.arrays import as_key, check_order
from .._inputs.locations import Locations
from .._runtime.aliases import DataFrame, Dataset, GeoDataFrame, Key, Numbers
from .._runtime.errors import check_choice, check_count, check_instance, check_memory
from .._runtime.precision import double_precision
from .._runtime.progress import progress_bar
from .._runtime.seeds import derive, from_key
from . import exports
from .areas import Areas, read_labels, reduce_draws, statistics
from .sampling import drawer, group_size, is_ranked
from .stream import Stream


@final
class Internals(NamedTuple):
    """What a prediction holds beside its moments.

    Attributes:
        drawer: Takes whether draws are sequential, and gives a function of a size, a seed and a
            progress callback that makes a group of them.
        predicted: Which sites have a prediction.
        stream: For one response.
        crs: The fit's, which that of the sites may differ from.
    """

    sites: Locations
    drawer: Callable[[bool], Callable]
    progress: bool | None
    predicted: Bool[np.ndarray, " sites"]
    responses: tuple[str, ...] = ()
    stream: Any = None
    crs: str | None = None

    @classmethod
    def of(cls, stream: Stream, sites: Locations, crs: str | None) -> "Internals":
        draws = functools.partial(drawer, stream)
        return cls(sites, draws, stream.options.progress, stream.rows.usable, (), stream, crs)

    @property
    def classes(self) -> tuple[str | int | float, ...]:
        return () if self.stream is None else self.stream.labels


class AbstractPrediction:
    def __init__(self, internals: Internals) -> None:
        self._internals = internals
        self._sites = internals.sites

    @double_precision
    def sample(
        self, count: int, *, key: Key, sequential: bool = True, progress: bool | None = None
    ) -> Shaped[np.ndarray, "count sites ..."]:
        """Joint draws, which follow `quantile` and `cdf` site by site. Those of classes are labels.

        Under `Direct()` and `zoo.learned()` they come straight from the conditional, so they keep
        its shapes, and follow the sites' distributions only as well as it has learned.

        Args:
            count: How many.
            key: A JAX random key.
            sequential: If false, the paper's Proposition 2: sites are independent given the
                training sites, so a draw is rougher than the field.
            progress: As for `predict`, and by default what was passed there.

        Example:
            >>> fit.predict(new_coords).sample(20, key=key).shape
            (20, 25)
        """
        sequential = check_instance("sequential", sequential, bool, "True")
        return joint_draws(self._internals, count, key, sequential, progress)

    @double_precision
    def aggregate(
        self,
        labels: Numbers | Sequence[str],
        *,
        key: Key,
        weights: Numbers | None = None,
        statistic: str = "mean",
        of: Callable | None = None,
        num_draws: int = 256,
        progress: bool | None = None,
    ) -> Areas:
        """The mean or the sum over the sites of each label, from joint draws that are not kept.

        For classes it is each one's share or amount, unless `of` turns their labels into numbers.

        Args:
            labels: One for each site. Sites with a missing label or prediction are left out.
            key: A JAX random key.
            weights: One for each site, such as the area of its cell.
            statistic: `"mean"` or `"sum"`.
            of: A function that each draw passes through first, such as `lambda z: z > 500`.
            num_draws: The standard deviations have a relative error of `1 / √(2 num_draws)`.
            progress: As for `sample`.

        Example:
            >>> halves = np.where(new_coords[:, 0] < 0.5, "west", "east")
            >>> low, high = fit.predict(new_coords).aggregate(halves, key=key).interval()
        """
        check_order(new_coords=self._sites.pairing, labels=labels, weights=weights)
        names, area = read_labels(self._sites.column(labels, "labels"), len(self._sites.coords))
        return draw_areas(
            self,
            names,
            area,
            key,
            self._sites.column(weights, "weights"),
            statistic,
            of,
            num_draws,
            progress,
        )

    def to_frame(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> DataFrame:
        """A pandas frame of the coordinates, `mean`, `std`, `q<level>` and `exceed<threshold>`.

        It keeps the index of `new_coords`, if that was a pandas object. With several responses,
        each column's name begins with that of its response. Classes have `mode`, `entropy` and
        `p_<class>` instead.
        """
        return exports.to_frame(self._sites, _columns(self, quantiles, exceed))

    def to_geodataframe(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> GeoDataFrame:
        """The same as points, in the CRS that the sites came in."""
        return exports.to_geodataframe(self._sites, _columns(self, quantiles, exceed))

    def to_xarray(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Dataset:
        """A dataset of `mean`, `std`, `quantiles` and `exceedance` on the sites' grid.

        The sites must lie on a rectangular grid, in any order. Cells with no site are NaN. A
        raster, and points with a CRS, come out north up and with that CRS. Classes have
        `probabilities` with a band for each, `entropy`, and `mode`, whose `flag_meanings` name its
        codes.
        """
        sites = self._sites
        levels = np.ravel(quantiles)
        thresholds = np.ravel(exceed)
        ticks, lay_out = exports.on_grid(sites)
        layers = lay_out(layers_of(self, levels, thresholds))
        north_up = (
            all(axis.ndim == 1 for axis in sites.grid.coords.values())
            if sites.grid is not None
            else bool(sites.crs)
        )
        names = self._internals.responses
        classes = self._internals.classes
        return exports.to_dataset(
            layers,
            ticks,
            levels,
            thresholds,
            names,
            sites.crs,
            north_up,
            classes,
            sites.bounds or {},
        )


def internals_of(prediction: AbstractPrediction) -> Internals:
    """For the scores and the plots."""
    return prediction._internals  # noqa: SLF001


def layers_of(
    prediction: Any, levels: np.ndarray, thresholds: np.ndarray
) -> Float[np.ndarray, "layers responses sites"]:
    """The mean, the s.d., the quantiles and the exceedances; or the mode, entropy and chances."""
    if internals_of(prediction).classes:
        chances = prediction.probabilities.T
        mode = np.where(np.isnan(chances[0]), np.nan, chances.argmax(0))
        return np.vstack(
            [mode, prediction.entropy, chances, *map(prediction.exceedance, thresholds)]
        )[:, None]
    if responses := internals_of(prediction).responses:
        return np.hstack([layers_of(prediction[name], levels, thresholds) for name in responses])
    layers = (
        prediction.mean,
        prediction.std,
        prediction.quantile(levels),
        prediction.exceedance(thresholds[:, None]),
    )
    return np.vstack(layers)[:, None]


def draw_areas(
    prediction: AbstractPrediction,
    labels: Any,
    area: np.ndarray,
    key: Key,
    weights: Any,
    statistic: str,
    of: Callable | None,
    num_draws: int,
    progress: bool | None,
) -> Areas:
    """`area` gives each site's position among the `labels`, or -1."""
    check_choice("statistic", statistic, ("mean", "sum"))
    if of is not None and not callable(of):
        raise TypeError(f"`of` is {of!r:.60}. Pass a function, such as `lambda z: z > 500`.")
    count = check_count("num_draws", num_draws, 2)
    check_memory(
        f"{count:,} draws of {len(labels):,} areas", 2.0 * count * len(labels), "Lower `num_draws`."
    )
    internals = internals_of(prediction)
    classes = internals.classes
    if of is None and internals.stream is not None and internals.stream.locator.is_circular:
        raise ValueError(
            "`of` is missing, but angles have no plain mean or sum. Pass `of=np.sin` and then "
            "`of=np.cos`, and take `np.arctan2` of the two."
        )

    def as_numbers(codes: np.ndarray) -> np.ndarray:
        return (
            codes[:, None] == np.arange(len(classes))
            if of is None
            else of(as_labels(codes, classes))
        )

    groups = _groups(internals, count, key, True, progress)
    sites, draws = reduce_draws(
        groups,
        area,
        len(labels),
        internals.predicted,
        weights,
        statistic,
        as_numbers if classes else of,
    )
    names = internals.responses or tuple(map(str, classes))
    return Areas(labels, sites, draws, names if draws.ndim == 3 else ())


def joint_draws(
    internals: Internals, count: int, key: Key, sequential: bool, progress: bool | None
) -> np.ndarray:
    count = check_count("count", count)
    size = len(internals.predicted)
    shape = (size, len(internals.responses)) if internals.responses else (size,)
    check_memory(
        f"{count:,} joint draws at {shape[0]:,} sites",
        float(count) * max(int(np.prod(shape)), 1024),
        "Draw fewer at a time with different keys, or use `aggregate`, which keeps none.",
    )
    result = np.empty((count, *shape))
    drawn = 0
    for group in _groups(internals, count, key, sequential, progress):
        result[drawn : (drawn := drawn + len(group))] = group
    return as_labels(result, internals.classes) if internals.classes else result


def as_labels(codes: np.ndarray, classes: Sequence[str | int | float]) -> np.ndarray:
    """With `None` where a site has no prediction."""
    is_missing = np.isnan(codes)
    labels = np.array([*classes, None], object) if is_missing.any() else np.array(classes)
    return labels[np.where(is_missing, -1, codes).astype(int)]


def _columns(
    prediction: Any, quantiles: Sequence[float], exceed: Sequence[float]
) -> dict[str, np.ndarray]:
    if classes := internals_of(prediction).classes:
        chances = {
            f"p_{name}": c for name, c in zip(classes, prediction.probabilities.T, strict=True)
        }
        chances |= {f"exceed{grade}": prediction.exceedance(grade) for grade in np.ravel(exceed)}
        return {"mode": prediction.mode, "entropy": prediction.entropy} | chances
    if not (responses := internals_of(prediction).responses):
        return statistics(prediction, quantiles, exceed)
    each = ((name, statistics(prediction[name], quantiles, exceed)) for name in responses)
    return {
        f"{name}_{title}": values for name, columns in each for title, values in columns.items()
    }


def _groups(
    internals: Internals, count: int, key: Key, sequential: bool, progress: bool | None
) -> Iterator[np.ndarray]:
    seed = from_key(as_key(key))
    values = len(internals.predicted) * max(len(internals.responses), 1)
    size = group_size(count, values, internals.stream is None or is_ranked(internals.stream))
    starts = range(0, count, size)
    draw = internals.drawer(sequential)
    with progress_bar(
        "Drawing", internals.progress if progress is None else progress, 100 * len(starts)
    ) as bar:
        done = 0.0

        def tick(share: float) -> None:
            nonlocal done
            done += 100 * share
            bar.update(int(done) - bar.n)

        for start in starts:
            yield draw(size, derive(seed, start), tick)[: count - start]
