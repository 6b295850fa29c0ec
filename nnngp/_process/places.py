"""Where a row lies for a model, and how far apart two rows are.

A site's point holds its embedded coordinates, and then the named columns that a pair kernel reads.
So rows at one place are distinct sites whenever the kernel can tell them apart, and the graph,
kriging and prediction need know nothing of columns. Last come the marks: the number of a row's
polygon, and that of its realization. No metric gives them weight.
"""

import jax
import numpy as np
from jaxtyping import Float

from .._inputs.columns import MARKS, REALIZATION, Table
from .._parts.covariance import AbstractPairKernel
from .._parts.model import Model, is_exact, kernel_columns
from .._parts.row import Row
from .._parts.spaces import LonLat
from .._runtime.records import replace
from .._runtime.shapes import Tensor

Points = Float[np.ndarray, "_sites axes"]
Metric = Float[np.ndarray, "axes axes"]


def has_pair_kernel(model: Model) -> bool:
    return isinstance(model.kernel, AbstractPairKernel)


def embed(model: Model, table: Table, name: str) -> Points:
    """`name` is the argument to blame for coordinates that the space refuses."""
    points = model.space.embed(table.coordinates, name)
    columns = kernel_columns(model)
    return np.hstack([points, table.matrix(columns)]) if columns else points


def num_spatial_axes(model: Model, dimension: int) -> int:
    return dimension - len(kernel_columns(model))


def with_adapted_space(model: Model, points: Points) -> Model:
    spatial = points[:, : num_spatial_axes(model, points.shape[1])]
    return replace(model, space=model.space.adapt(spatial))


def space_metric(model: Model, dimension: int) -> Metric:
    """The space's metric as NumPy. It gives the kernel's columns no weight."""
    spatial = num_spatial_axes(model, dimension)
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        metric = np.asarray(model.space.metric(spatial), float)
    return np.pad(metric, (0, dimension - spatial))


def search_metric(model: Model, points: Points, num_coordinates: int = 0) -> Metric:
    """The metric that orders the sites and tells them apart.

    A pair kernel has no one distance, so there each kind of axis is scaled to the same extent.

    Args:
        num_coordinates: How many of the kernel's columns only repeat the embedded coordinates.
    """
    if not has_pair_kernel(model):
        return space_metric(model, points.shape[1])
    extents = np.ptp(points, axis=0)
    plane = min(3 if isinstance(model.space, LonLat) else 2, num_spatial_axes(model, len(extents)))
    if extents[:plane].max() < 100 * np.median(extents[:plane]):  # Else they differ in kind.
        extents[:plane] = extents[:plane].max()
    weights = 1 / np.where(extents > 0, extents, 1.0)
    spatial = num_spatial_axes(model, len(extents))
    weights[spatial : spatial + num_coordinates] = 0.0
    weights[len(weights) - num_marks(model) :] = 0.0
    return np.diag(weights)


def num_marks(model: Model) -> int:
    return sum(name in MARKS for name in kernel_columns(model))


def has_realizations(model: Model) -> bool:
    return REALIZATION in kernel_columns(model)


def realizations_at(model: Model, points: Points) -> Float[np.ndarray, " _sites"] | None:
    return points[:, -1] if has_realizations(model) else None


def told_apart(model: Model, points: Points, metric: Metric, tolerance: float) -> np.ndarray:
    """The points under the metric. Those with different marks lie far beyond the tolerance."""
    marks = points[:, points.shape[1] - num_marks(model) :]
    return np.hstack([points @ metric, 1e8 * tolerance * marks]) if marks.size else points @ metric


def num_slots(model: Model, num_sites: int) -> int:
    """For neighbors. Draws add sites, so a model that is given few samples must keep them all."""
    return model.num_neighbors if is_exact(model) else min(model.num_neighbors, num_sites)


def as_row(model: Model, positions: Tensor, values: Tensor) -> Row:
    """What a pair kernel reads. Its columns begin with the coordinates, longitude first."""
    names = tuple(name for name in kernel_columns(model) if name not in MARKS)
    return Row(names, values, positions, names[:2] if isinstance(model.space, LonLat) else ())


def rows_at(model: Model, points: Float[np.ndarray, "... axes"], metric: Metric) -> Row:
    """On the host. `metric` is the space's."""
    spatial = num_spatial_axes(model, points.shape[-1])
    return as_row(model, points[..., :spatial] @ metric[:spatial, :spatial], points[..., spatial:])
