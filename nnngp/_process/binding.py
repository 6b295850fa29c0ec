"""A model meets a table: which columns its kernel reads, and which its regression takes."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._inputs.arrays import reject_rows
from .._inputs.axes import check_longitude_first
from .._inputs.columns import Table
from .._inputs.design import FLEXIBLE, Design, check_count_of_terms, check_rank
from .._inputs.points import check_degrees
from .._inputs.table import Rows, Schema
from .._parts.covariance import AbstractKernel, leaves_of, unwrap
from .._parts.model import (
    Model,
    with_space_for,
)
from .._parts.packing import map_parameters
from .._parts.trends import columns_of_term, trend_terms
from .._runtime.errors import MissingColumnError
from .._runtime.records import replace
from .._runtime.shapes import Column
from .outcomes import bind_response
from .places import check_in_space, has_pair_kernel, kernel_columns
from .roles import with_named_roles


def bind(
    model: Model, schema: Schema, rows: Rows, pooled: Callable[[Design], np.ndarray] | None = None
) -> tuple[Model, Schema, Rows]:
    """The model with its space and its kernel bound, and the rows with their design.

    Args:
        pooled: Gives the design of rows that are polygons.
    """
    model = with_space_for(model, schema.training_sites(rows))
    if model.space.is_spherical:
        if not getattr(model.space, "is_latitude_first", False):
            check_longitude_first(schema.axes, "coords")
        check_degrees(schema.crs)
    model = bind_kernel(model, rows.table, schema.kinds)
    model = bind_noise(model, schema.design)
    table = with_label_columns(model, rows.table)
    design = replace(schema.design, linear=_linear_columns(model, table))
    check_complete(model, design.columns if design.linear is None else design.linear, rows)
    check_count_of_terms(int(rows.usable.sum()), design.terms)  # Before a wide matrix is built.
    matrix = design.matrix(table) if pooled is None else pooled(design)
    rows = rows._replace(design=matrix, table=table)
    check_rank(rows.design[rows.usable], design.terms)
    return bind_response(model, replace(schema, design=design), rows)


def check_complete(model: Model, linear: tuple[str, ...], rows: Rows) -> None:
    """The regression, the noise, the space and the kernel need every row that has a response."""
    for name in linear:
        remedy = f"Fill in or drop these rows, or pass {FLEXIBLE}, which keeps them."
        gaps = rows.usable & np.isnan(rows.table[name])
        reject_rows(gaps, "covariates", f"is missing {name!r}", remedy)
    kinds_of(model, rows.table, rows.usable, "covariates")
    check_in_space(model, rows.table.coordinates, "coords", rows.usable)
    for name in kernel_columns(model, rows.table):
        gaps = rows.usable & np.isnan(rows.table[name])
        cause = f"is missing {name!r}, which the kernel reads,"
        reject_rows(gaps, "covariates", cause, "Fill in or drop these rows.")


def bind_kernel(model: Model, table: Table, kinds: Sequence[str]) -> Model:
    """With a pair kernel checked against the table's columns."""
    if not has_pair_kernel(model):
        return model
    axes = table.names[table.covariates.shape[1] :]
    model = replace(model, kernel=with_named_roles(model.kernel, axes, kinds))
    kernel_columns(model, table)
    leaves = [unwrap(leaf) for leaf in leaves_of(model.kernel)]
    for kernel, columns in leaves:
        labels = [name for name in columns if name in table.labelled]
        if labels and kernel.needs_numbers:
            raise ValueError(
                f"`kernel`: {type(kernel).__name__} needs numbers, but {labels} hold labels. Use "
                "`nnngp.Same` on them."
            )
    if any(isinstance(kernel, AbstractKernel) and not columns for kernel, columns in leaves):
        return model
    # No term uses the space's distance, so the data say nothing of its parameters.
    return replace(
        model, space=map_parameters(lambda p: replace(p, fixed=True, name=""), model.space)
    )


def bind_noise(model: Model, design: Design) -> Model:
    """With a noise variance for each label, if the likelihood names a column."""
    if (name := model.likelihood.noise_column) is None:
        return model
    if name not in design.columns:
        raise MissingColumnError(name, design.columns)
    if (labels := design.levels[design.columns.index(name)]) is None:
        raise ValueError(f"`by` is {name!r}, which holds numbers. Give it a categorical type.")
    return replace(model, likelihood=model.likelihood.with_kinds(labels))


def kinds_of(model: Model, table: Table, used: np.ndarray, argument: str) -> Column | None:
    """Each row's position among the labels by which the noise differs."""
    if (name := model.likelihood.noise_column) is None:
        return None
    known = getattr(model.likelihood, "kinds", ())
    cause = f"has no {name!r} whose noise is known"
    reject_rows(used & ~(table[name] < len(known)), argument, cause, f"Pass one of {list(known)}.")
    return table[name]


def with_label_columns(model: Model, table: Table) -> Table:
    """Numbers that `Same` or a `GroupTrend` reads, such as a station's, are labels too."""
    named = named_labels(model)
    covariates = table.names[: table.covariates.shape[1]]
    labelled = tuple(name for name in covariates if name in named or name in table.labelled)
    return replace(table, labelled=labelled)


def named_labels(models: object) -> set[str]:
    """The columns that `Same`, a `GroupTrend` or the noise names, in one model or several."""
    if isinstance(models, Mapping):
        return {name for model in models.values() for name in named_labels(model)}
    if not isinstance(models, Model):
        return set()
    groups = [term for term in trend_terms(models.trend) if term.reads_labels]
    named = {name for term in groups for name in columns_of_term(term)} | _same_columns(models)
    return named | set(filter(None, [models.likelihood.noise_column]))


def _same_columns(model: Model) -> set[str]:
    leaves = map(unwrap, leaves_of(model.kernel))
    return {name for kernel, columns in leaves if kernel.reads_labels for name in columns}


def _linear_columns(model: Model, table: Table) -> tuple[str, ...] | None:
    """`None` stands for all the covariates."""
    terms = trend_terms(model.trend)
    covariates = table.names[: table.covariates.shape[1]]
    named = {name for term in terms for name in columns_of_term(term)}
    if absent := sorted(named - set(table.names)):
        raise MissingColumnError(absent[0], table.names)
    # A flat prior would swallow the effect that another term or the kernel is there to shrink.
    taken = named | _same_columns(model) | (set(kernel_columns(model, table)) & set(table.labelled))
    if any(term.reads_labels and not columns_of_term(term) for term in terms):
        taken |= set(table.labelled)
    linear: list[str] = []
    for term in terms:
        if term.has_flat_prior:
            linear += columns_of_term(term) or [name for name in covariates if name not in taken]
    chosen = tuple(dict.fromkeys(linear))
    return None if chosen == covariates else chosen
