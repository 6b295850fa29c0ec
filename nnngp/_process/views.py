"""Distances under which a kernel's useful neighbors are the nearest.

One distance cannot serve a composed kernel. With a station bias, the most useful rows are the same
station's, weeks away; for the weather, they are the same day's, far off. So each term of the kernel
gets a view of its own, and so does each group of columns, and every view nominates candidates.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._geometry.sites import Sites
from .._parts.covariance import AbstractCovariance, covariance, leaves_of, terms_of, unwrap
from .._parts.model import Model
from .._parts.row import Row
from .._runtime.compiling import compiled
from .._runtime.shapes import Array
from .places import rows_at

Points = Float[np.ndarray, "sites axes"]
_LAGS = np.geomspace(1e-5, 1, 26)  # In extents of an axis.
_PROBED_ROWS = 16
_EMPHASIS = 100.0  # How much more a group's columns count in the view that is theirs.
_TIE_BREAK = 0.03  # How much the columns that a term ignores still count in its view.


@final
class View(NamedTuple):
    """A map of points to a space in which the straight distance is what counts.

    Attributes:
        matrix: The linear part.
        cycles: For each periodic factor, its axis, its period and the radius of its circle.
        is_group: Whether it finds the rows that agree in one group of columns, such as a station's.
    """

    matrix: Float[np.ndarray, "axes used"]
    cycles: tuple[tuple[int, float, float], ...] = ()
    is_group: bool = False

    def __call__(self, sites: Sites) -> Float[np.ndarray, "sites projected"]:
        return sites.kept_apart(self.of_points(sites.points))

    def of_points(self, points: Points) -> Float[np.ndarray, "sites projected"]:
        circles = [
            radius * wave(2 * np.pi * points[:, axis] / period)
            for axis, period, radius in self.cycles
            for wave in (np.cos, np.sin)
        ]
        return np.column_stack([points @ self.matrix, *circles])


def kernel_views(model: Model, sites: Sites) -> list[View]:
    """For a pair kernel."""
    points = np.hstack(sites.absolute())
    terms = [tuple(leaves_of(term)) for term in terms_of(model.kernel)]
    leaves = tuple(leaf for term in terms for leaf in term)
    owner = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    extents = np.ptp(points, axis=0)
    extents = np.where(extents > 0, extents, 1.0)
    cycles = [_cycle(leaf, sites) for leaf in leaves]
    rates = _decay_rates(model, leaves, sites, extents)
    rates[[cycle is not None for cycle in cycles]] = 0.0

    balanced = np.maximum(_typical_rates(rates, extents), np.diag(sites.metric))
    groups = _groups(leaves, rates > 0, sites.num_axes)
    views = []
    for number in range(len(terms)):
        own_cycles = tuple(c for c, k in zip(cycles, owner, strict=True) if c and k == number)
        weights = np.linalg.norm(rates[owner == number], axis=0)
        # A term on one group of columns is served by that group's view.
        if own_cycles or len(groups) < 2 or tuple(weights > 0) not in groups:
            weights = np.maximum(weights, _TIE_BREAK * balanced)
            views.append(View(_without_repeats(weights, points), own_cycles))
    if len(groups) == 1:
        return views
    # The group that holds the first coordinate, which is the place, comes before the others.
    first = sites.num_axes
    for group in sorted(groups, key=lambda group: not (group[0] or group[first])):
        weights = balanced * np.where(group, _EMPHASIS, 1.0)
        views.append(View(_without_repeats(weights, points), is_group=True))
    return views


def _typical_rates(
    rates: Float[np.ndarray, "leaves axes"], extents: np.ndarray
) -> Float[np.ndarray, " axes"]:
    """Along each axis, the median of the factors' rates.

    A factor such as `Same` falls at once, and says nothing about which of two others is nearer. One
    whose range has shrunk below the stations' spacing is no better, so the fastest must not decide.
    """
    is_gradual = (rates > 0) & (rates * extents * _LAGS[1] < 1)
    some = (axis[kept] for axis, kept in zip(rates.T, is_gradual.T, strict=True))
    return np.array([np.quantile(axis, 0.5, method="lower") if len(axis) else 0.0 for axis in some])


def _cycle(leaf: AbstractCovariance, sites: Sites) -> tuple[int, float, float] | None:
    kernel: Any
    kernel, columns = unwrap(leaf)
    if not kernel.is_periodic:
        return None
    axis = sites.num_axes + sites.names.index(columns[0]) if columns else 0
    width = float(kernel.range.value) if hasattr(kernel, "range") else 1.0
    return axis, float(kernel.period.value), 1 / width


def _groups(leaves: tuple[AbstractCovariance, ...], read: np.ndarray, num_axes: int) -> list[tuple]:
    """The distinct sets of axes that some factor reads together."""
    plane = np.arange(read.shape[1]) < num_axes + 2
    groups = []
    for leaf, axes in zip(leaves, read, strict=True):
        # A kernel of two rows may hide any structure, unless a trait says how it reads its columns.
        # So its place and each other column count apart.
        kernel = unwrap(leaf)[0]
        is_whole = kernel.reads_labels or kernel.needs_numbers
        groups += [axes] if is_whole else [axes & plane, *np.diag(axes & ~plane)]
    return list(dict.fromkeys(tuple(group) for group in groups if group.any()))


def _decay_rates(
    model: Model, leaves: tuple[AbstractCovariance, ...], sites: Sites, extents: np.ndarray
) -> Float[np.ndarray, "leaves axes"]:
    """One over the lag along each axis at which each kernel's correlation falls to a half."""
    starts = sites.take(np.linspace(0, len(sites) - 1, _PROBED_ROWS).astype(int)).points
    steps = _LAGS[:, None, None] * np.diag(extents)
    ends = starts[:, None, None] + steps
    pairs = (np.broadcast_to(starts[:, None, None], ends.shape), ends)
    a, b = (rows_at(model, sites.with_points(each.reshape(-1, len(extents)))) for each in pairs)
    found = np.reshape(_correlations(leaves, a, b), (len(leaves), *ends.shape[:3]))
    losses = 1 - np.abs(np.nan_to_num(found, nan=1.0)).mean(1)
    # Take the first lag `h` at which half the correlation is lost; the rate is then `2 · loss / h`,
    # about `1 / h`. A kernel that never loses half within the data is read at the longest lag,
    # where the same formula extends its loss in a straight line to the half. The cap keeps a sudden
    # fall between two of the lags from counting as a faster one.
    first = np.where((losses >= 0.5).any(1), (losses >= 0.5).argmax(1), len(_LAGS) - 1)
    loss = np.take_along_axis(losses, first[:, None], 1)[:, 0]
    return np.where(loss > 1e-9, 2 * np.minimum(loss, 0.7), 0.0) / (_LAGS[first] * extents)


@compiled
def _correlations(kernels: tuple[AbstractCovariance, ...], a: Row, b: Row) -> Array:
    def correlation(kernel: AbstractCovariance, a: Row, b: Row) -> Array:
        variances = covariance(kernel, a, a) * covariance(kernel, b, b)
        return covariance(kernel, a, b) / jnp.sqrt(variances)

    return jnp.stack([jax.vmap(correlation, (None, 0, 0))(kernel, a, b) for kernel in kernels])


def _without_repeats(weights: np.ndarray, points: Points) -> Float[np.ndarray, "axes used"]:
    """A diagonal matrix of the weights. Equal axes become one, since a tree slows with each."""
    sample = points[:: 1 + len(points) // 256]
    first = (sample[:, :, None] == sample[:, None, :]).all(0).argmax(0)
    merged = np.sqrt(np.bincount(first, weights**2, len(weights)))
    return np.diag(merged)[:, merged > 0]
