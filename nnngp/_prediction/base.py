"""What predictions of one response and of several share: draws, areas and exports."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.arrays import as_key, check_order
from .._inputs.sites import Sites
from .._runtime.aliases import DataFrame, Dataset, GeoDataFrame, Key, Numbers
from .._runtime.errors import check_choice, check_count, check_instance, check_memory
from .._runtime.precision import double_precision
from .._runtime.progress import progress_bar
from .._runtime.seeds import derive, from_key
from . import exports
from .areas import Areas, read_labels, reduce_draws, statistics
from .sampling import group_size


@final
class Internals(NamedTuple):
    """What a prediction holds beside its moments.

    Attributes:
        drawer: Takes whether draws are sequential, and gives a function of a size, a seed and a
            progress callback that makes a group of them.
        stream: For one response.
        crs: The fit's, which that of the sites may differ from.
    """

    sites: Sites
    drawer: Callable[[bool], Callable]
    progress: bool | None
    responses: tuple[str, ...] = ()
    stream: Any = None
    crs: str | None = None


class AbstractPrediction:
    mean: np.ndarray

    def __init__(self, internals: Internals) -> None:
        self._internals = internals
        self._sites = internals.sites

    @double_precision
    def sample(
        self, count: int, *, key: Key, sequential: bool = True, progress: bool | None = None
    ) -> Float[np.ndarray, "count sites ..."]:
        """Joint draws, which follow `quantile` and `cdf` site by site.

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
        count = check_count("count", count)
        drawn = 0
        check_memory(
            f"{count:,} joint draws at {len(self.mean):,} sites",
            float(count) * max(self.mean.size, 1024),
            "Draw fewer at a time with different keys, or use `aggregate`, which keeps none.",
        )
        result = np.empty((count, *self.mean.shape))
        for group in _groups(
            self, count, key, check_instance("sequential", sequential, bool, "True"), progress
        ):
            result[drawn : (drawn := drawn + len(group))] = group
        return result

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
        names, area = read_labels(self._sites.column(labels), len(self.mean))
        return draw_areas(
            self, names, area, key, self._sites.column(weights), statistic, of, num_draws, progress
        )

    def to_frame(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> DataFrame:
        """A pandas frame of the coordinates, `mean`, `std`, `q<level>` and `exceed<threshold>`.

        It keeps the index of `new_coords`, if that was a pandas object. With several responses,
        each column's name begins with that of its response.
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
        raster, and points with a CRS, come out north up and with that CRS.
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
        return exports.to_dataset(
            layers, ticks, levels, thresholds, self._internals.responses, sites.crs, north_up
        )


def internals_of(prediction: AbstractPrediction) -> Internals:
    """For the scores and the plots."""
    return prediction._internals  # noqa: SLF001


def layers_of(
    prediction: Any, levels: np.ndarray, thresholds: np.ndarray
) -> Float[np.ndarray, "layers responses sites"]:
    """The mean, the standard deviation, the quantiles and the exceedances."""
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
    groups = _groups(prediction, count, key, True, progress)
    sites, draws = reduce_draws(
        groups, area, len(labels), is_predicted(prediction), weights, statistic, of
    )
    return Areas(
        labels, sites, draws, internals_of(prediction).responses if draws.ndim == 3 else ()
    )


def is_predicted(prediction: AbstractPrediction) -> Bool[np.ndarray, " sites"]:
    return ~np.isnan(prediction.mean if prediction.mean.ndim == 1 else prediction.mean.sum(1))


def _columns(
    prediction: Any, quantiles: Sequence[float], exceed: Sequence[float]
) -> dict[str, np.ndarray]:
    if not (responses := internals_of(prediction).responses):
        return statistics(prediction, quantiles, exceed)
    each = ((name, statistics(prediction[name], quantiles, exceed)) for name in responses)
    return {
        f"{name}_{title}": values for name, columns in each for title, values in columns.items()
    }


def _groups(
    prediction: AbstractPrediction, count: int, key: Key, sequential: bool, progress: bool | None
) -> Iterator[np.ndarray]:
    internals = internals_of(prediction)
    seed = from_key(as_key(key))
    size = group_size(count, prediction.mean.size)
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
