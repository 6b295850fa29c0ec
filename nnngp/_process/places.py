"""The `Sites` at which a model places the rows of a table."""

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.quadrature import blurred_points
from .._geometry.sites import Sites, centered
from .._inputs.arrays import reject_rows
from .._inputs.columns import Table
from .._parts.covariance import AbstractPairKernel, covariance
from .._parts.model import Model, is_exact
from .._parts.packing import map_parameters
from .._parts.row import Row
from .._runtime.compiling import compiled
from .._runtime.errors import MissingColumnError, check_memory
from .._runtime.records import replace
from .._runtime.shapes import AnyArray

_USUAL_SLOTS = 30
_FLOATS_PER_PAIR = 1000.0  # Of neighbors: a block of sites, with what their gradient keeps.

_covariance = compiled(covariance)


def has_pair_kernel(model: Model) -> bool:
    return isinstance(model.kernel, AbstractPairKernel)


def kernel_columns(model: Model, table: Table) -> tuple[str, ...]:
    """A pair kernel gets all the coordinates, and each covariate that a trace shows it to read."""
    if not has_pair_kernel(model):
        return ()
    kernel = map_parameters(lambda parameter: parameter.start_at(1.0), model.kernel)
    names = table.names[table.covariates.shape[1] :]
    while True:
        row = as_row(model, names, np.zeros(model.space.map_axes), np.zeros(len(names)))
        try:
            shape = _covariance.shapes(kernel, row, row).shape
        except MissingColumnError as missing:
            if missing.column in names:  # It exists, but `.on` hides it.
                raise
            if missing.column not in table.names:
                raise MissingColumnError(missing.column, table.names) from None
            names += (missing.column,)
            continue
        if shape != ():
            raise ValueError(f"`kernel` returns shape {shape} for two rows. Return one number.")
        return names


def check_in_space(
    model: Model, coords: np.ndarray, name: str, used: np.ndarray | bool = True
) -> None:
    remedy = "Check the CRS of both. Then drop these rows, widen the water, or raise `ashore`."
    is_outside = used & np.isnan(model.space.embed(coords, name)).any(1)
    reject_rows(is_outside, name, "lies outside the model's `space`, as on land,", remedy)


def locate(model: Model, table: Table, name: str, nodes: np.ndarray | None = None) -> Sites:
    """A site for each row. `name` is the argument to blame if the space refuses them."""
    names = kernel_columns(model, table)
    sites = centered(model.space.embed(table.coordinates, name), table.matrix(names), names)
    return replace(sites, realization=_fields(model, table), polygon=table.support, nodes=nodes)


def locate_beside(
    model: Model, known: Sites, table: Table, name: str, nodes: np.ndarray | None = None
) -> Sites:
    """The same, with the origin and the metric of some known sites."""
    size, axes = len(table.coordinates), known.num_axes
    polygon = None
    if known.nodes is not None:
        polygon = np.zeros(size) if table.support is None else table.support
        nodes = blurred_points(np.zeros(size), *known.nodes.shape[1:]) if nodes is None else nodes
    return replace(
        known,
        positions=model.space.embed(table.coordinates, name) - known.origin[:axes],
        columns=table.matrix(known.names) - known.origin[axes:],
        realization=_fields(model, table),
        polygon=polygon,
        nodes=nodes,
    )


def _fields(model: Model, table: Table) -> np.ndarray | None:
    """A number for each row's independent field: its realization's, in its part of the space."""
    parts, realization = model.space.parts_of(table.coordinates), table.realization
    if parts is None or realization is None:
        return realization if parts is None else parts
    # Cantor's pairing needs no count of either, so new labels leave the old numbers as they are.
    return (parts + realization) * (parts + realization + 1) / 2 + parts


def with_adapted_space(model: Model, sites: Sites) -> Model:
    return replace(model, space=model.space.adapt(sites.absolute()[0]))


def space_metric(model: Model, num_axes: int) -> Float[np.ndarray, "axes axes"]:
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return np.asarray(model.space.metric(num_axes), float)


def with_metric(model: Model, sites: Sites, num_coordinates: int = 0) -> Sites:
    """With the metric that orders the sites and tells them apart.

    A pair kernel has no one distance, so there each kind of axis is scaled to the same extent.

    Args:
        num_coordinates: How many of the kernel's columns only repeat the positions.
    """
    axes = sites.num_axes
    if not sites.names:
        return replace(sites, metric=space_metric(model, axes))
    extents = np.ptp(sites.points, axis=0)
    plane = min(model.space.map_axes, axes)
    if extents[:plane].max() < 100 * np.median(extents[:plane]):  # Else they differ in kind.
        extents[:plane] = extents[:plane].max()
    weights = 1 / np.where(extents > 0, extents, 1.0)
    weights[axes : axes + num_coordinates] = 0.0
    return replace(sites, metric=np.diag(weights))


def in_space(model: Model, sites: Sites) -> Sites:
    """With the distances that a conditional sees, in which a kernel's columns have no weight."""
    if not sites.names:
        return sites
    return replace(sites, metric=np.pad(space_metric(model, sites.num_axes), (0, len(sites.names))))


def num_slots(model: Model, num_sites: int) -> int:
    """For neighbors. Draws add sites, so a model that is given few samples keeps the usual many."""
    count = min(model.num_neighbors, max(num_sites, _USUAL_SLOTS))
    count = model.num_neighbors if is_exact(model) else count
    request = f"`num_neighbors` of {count:,}"
    check_memory(request, _FLOATS_PER_PAIR * count**2, "Lower it; 10 to 30 are usual.")
    return count


def as_row(model: Model, names: tuple[str, ...], position: AnyArray, values: AnyArray) -> Row:
    """What a pair kernel reads. Its columns begin with the coordinates, longitude first."""
    axes = model.space.map_axes
    return Row(names, values, position, names[:2] if axes > 2 else (), axes)


def rows_at(model: Model, sites: Sites) -> Row:
    """On the host."""
    positions, columns = sites.absolute()
    metric = in_space(model, sites).metric[: sites.num_axes, : sites.num_axes]
    return as_row(model, sites.names, positions @ metric, columns)
