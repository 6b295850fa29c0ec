"""What predictions of one response and of several share: draws, areas and exports."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._inputs.arrays import as_key, check_order
from .._inputs.sites import Sites
from .._runtime.errors import check_choice, check_count, check_instance, check_memory
from .._runtime.precision import double_precision
from .._runtime.progress import progress_bar
from .._runtime.seeds import Seed, derive, from_key
from . import exports
from .areas import Areas, read_labels, reduce_draws
from .sampling import group_size


class AbstractPrediction(abc.ABC):
    mean: np.ndarray
    _sites: Sites
    _progress: bool | None
    _responses: Sequence[str] = ()

    @abc.abstractmethod
    def _drawer(self, sequential: bool) -> Callable[[int, Seed, Callable], np.ndarray]:
        """A function of a size, a seed and a progress callback that gives a group of draws."""

    @abc.abstractmethod
    def _columns(
        self, quantiles: Sequence[float], exceed: Sequence[float]
    ) -> dict[str, np.ndarray]: ...

    @abc.abstractmethod
    def _layers(
        self, levels: np.ndarray, thresholds: np.ndarray
    ) -> Float[np.ndarray, "layers responses sites"]: ...

    @double_precision
    def sample(
        self, count: int, *, key: Any, sequential: bool = True, progress: bool | None = None
    ) -> Float[np.ndarray, "count sites ..."]:
        """Joint draws, which follow `quantile` and `cdf` site by site.

        Args:
            count: How many.
            key: A JAX random key.
            sequential: If false, the paper's Proposition 2: sites are independent given the
                training sites, so a draw is rougher than the field.
            progress: As for `predict`, and by default what was passed there.
        """
        count, drawn = check_count("count", count), 0
        check_memory(
            f"{count:,} joint draws at {len(self.mean):,} sites",
            float(count) * max(self.mean.size, 1024),
            "Draw fewer at a time with different keys, or use `aggregate`, which keeps none.",
        )
        result = np.empty((count, *self.mean.shape))
        for group in self._groups(
            count, key, check_instance("sequential", sequential, bool, "True"), progress
        ):
            result[drawn : (drawn := drawn + len(group))] = group
        return result

    @double_precision
    def aggregate(
        self,
        labels: Any,
        *,
        key: Any,
        weights: Any = None,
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
        """
        check_order(new_coords=self._sites.pairing, labels=labels, weights=weights)
        names, area = read_labels(self._sites.column(labels), len(self.mean))
        return self._areas(
            names, area, key, self._sites.column(weights), statistic, of, num_draws, progress
        )

    def to_frame(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Any:
        """A pandas frame of the coordinates, `mean`, `std`, `q<level>` and `exceed<threshold>`.

        It keeps the index of `new_coords`, if that was a pandas object. With several responses,
        each column's name begins with that of its response.
        """
        return exports.to_frame(self._sites, self._columns(quantiles, exceed))

    def to_geodataframe(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Any:
        """The same as points, in the CRS that the sites came in."""
        return exports.to_geodataframe(self._sites, self._columns(quantiles, exceed))

    def to_xarray(
        self, quantiles: Sequence[float] = (0.025, 0.975), exceed: Sequence[float] = ()
    ) -> Any:
        """A dataset of `mean`, `std`, `quantiles` and `exceedance` on the sites' grid.

        The sites must lie on a rectangular grid, in any order. Cells with no site are NaN. A
        raster, and points with a CRS, come out north up and with that CRS.
        """
        sites, levels, thresholds = self._sites, np.ravel(quantiles), np.ravel(exceed)
        ticks, lay_out = exports.on_grid(sites)
        layers, north_up = (
            lay_out(self._layers(levels, thresholds)),
            sites.grid is not None or bool(sites.crs),
        )
        return exports.to_dataset(
            layers, ticks, levels, thresholds, self._responses, sites.crs, north_up
        )

    def _areas(
        self,
        labels: Any,
        area: np.ndarray,
        key: Any,
        weights: Any,
        statistic: str,
        of: Callable | None,
        num_draws: int,
        progress: bool | None,
    ) -> Areas:
        check_choice("statistic", statistic, ("mean", "sum"))
        if of is not None and not callable(of):
            raise TypeError(f"`of` is {of!r:.60}. Pass a function, such as `lambda z: z > 500`.")
        count = check_count("num_draws", num_draws, 2)
        check_memory(
            f"{count:,} draws of {len(labels):,} areas",
            2.0 * count * len(labels),
            "Lower `num_draws`.",
        )
        predicted = ~np.isnan(self.mean if self.mean.ndim == 1 else self.mean.sum(1))
        groups = self._groups(count, key, True, progress)
        sites, draws = reduce_draws(groups, area, len(labels), predicted, weights, statistic, of)
        return Areas(labels, sites, draws, self._responses if draws.ndim == 3 else ())

    def _groups(
        self, count: int, key: Any, sequential: bool, progress: bool | None
    ) -> Iterator[np.ndarray]:
        seed, size = from_key(as_key(key)), group_size(count, self.mean.size)
        starts, draw = range(0, count, size), self._drawer(sequential)
        shown = self._progress if progress is None else progress
        with progress_bar("Drawing", shown, 100 * len(starts)) as bar:
            done = [0.0]

            def tick(share: float) -> None:
                done[0] += 100 * share
                bar.update(int(done[0]) - bar.n)

            for start in starts:
                yield draw(size, derive(seed, start), tick)[: count - start]
