"""A model meets its response: whether that is a number or a class."""

import numpy as np

from .._distributions.outcomes import Categorical
from .._geometry.graph import connect, unordered
from .._geometry.sites import centered
from .._inputs.arrays import reject_rows
from .._inputs.responses import read_classes
from .._inputs.table import Rows, Schema
from .._parts.conditionals import AbstractLocationScale
from .._parts.likelihoods import Direct, labels_of
from .._parts.model import Model, check_direct
from .._parts.parameters import Parameter
from .._runtime.records import replace
from .._runtime.shapes import Column
from .density import example_distribution
from .places import num_slots
from .starts import initialize, summarize

MOST_CLASSES = 100


def bind_response(model: Model, schema: Schema, rows: Rows) -> tuple[Model, Schema, Rows]:
    """For classes, the model is `Direct` and knows their labels, and `y` holds their positions."""
    if model.likelihood.is_ordinal:
        return _with_grades(model, schema, rows)
    labels = schema.classes
    distinct = np.unique(rows.y[rows.usable]) if labels is None else np.arange(len(labels))
    may_be_classes = labels is not None or (model.likelihood.is_direct and not (distinct % 1).any())
    if may_be_classes and returns_classes(model, len(distinct), rows.design.shape[1] - 1):
        if len(distinct) > MOST_CLASSES:
            raise too_many_classes(len(distinct))
        if labels is None:
            labels = tuple(distinct.astype(int).tolist())
            rows = rows._replace(y=np.where(rows.usable, distinct.searchsorted(rows.y), np.nan))
        return _with_classes(model, labels), replace(schema, classes=labels), rows
    if model.likelihood.is_direct:
        model = replace(model, likelihood=replace(model.likelihood, classes=None))
    if labels is None:
        return model, schema, rows
    return model, replace(schema, classes=None), rows._replace(y=as_numbers(labels, rows.y))


def _with_grades(model: Model, schema: Schema, rows: Rows) -> tuple[Model, Schema, Rows]:
    """`y` as positions among the grades: the likelihood's, those of its type, or its numbers."""
    labels, y = schema.classes, rows.y
    if labels is None:
        distinct = np.unique(y[rows.usable])
        labels = tuple(int(value) if value.is_integer() else value for value in distinct.tolist())
        y = np.where(rows.usable, distinct.searchsorted(y), np.nan)
    grades = labels_of(model.likelihood) or schema.grades
    if grades is None and isinstance(labels[0], str):
        raise ValueError(
            f"`y` holds the labels {list(labels)[:10]}, which have no order. Pass "
            "`Ordinal([lowest, ..., highest])`, or give `y` an ordered categorical type."
        )
    if len(grades := grades or labels) > MOST_CLASSES:
        raise too_many_classes(len(grades))
    found = read_classes(np.array(labels, object), len(labels), grades)[0]
    y = np.r_[found, np.nan][np.nan_to_num(y, nan=-1).astype(int)]
    reject_rows(y >= len(grades), "y", "is none of the grades", f"Use {list(grades)}.")
    likelihood = replace(model.likelihood, classes=grades)
    return (
        replace(model, likelihood=likelihood),
        replace(schema, classes=grades),
        rows._replace(y=y),
    )


def too_many_classes(count: int) -> ValueError:
    return ValueError(
        f"`y` has {count} distinct labels, and a model of classes takes {MOST_CLASSES} at most. If "
        "they are measurements, pass them as numbers to `nnngp.zoo.suggest`; if not, merge the "
        "rare ones."
    )


def as_numbers(labels: tuple, positions: Column) -> Column:
    """A categorical column or a raster of codes, for a model of numbers."""
    remedy = "For a map of classes, use `nnngp.zoo.classes()`; for grades, `nnngp.Ordinal()`."
    if isinstance(labels[0], str):
        raise ValueError(f"`y` holds classes, such as the text {labels[0]!r}. {remedy}")
    if len(labels) > 2:
        raise ValueError(
            f"`y` is categorical. {remedy} If its codes are amounts, pass them as floats."
        )
    return np.array([*labels, np.nan])[np.nan_to_num(positions, nan=-1).astype(int)]


def returns_classes(model: Model, count: int, num_covariates: int) -> bool:
    """Whether the conditional, given rows of indicators, returns a `Categorical` as long."""
    if isinstance(model.conditional, AbstractLocationScale):
        return False
    count = min(count, MOST_CLASSES)
    # Only shapes are traced, so any sites and any kernel will do.
    rng = np.random.default_rng(0)
    size = num_slots(model, model.num_neighbors) + 2
    plain = Model(
        conditional=model.conditional,
        likelihood=Direct(range(count)),
        num_neighbors=model.num_neighbors,
    )
    for axes in (2, 3, 1):
        graph = unordered(centered(rng.random((size, axes))), rng.random((size, num_covariates)))
        graph = connect(graph, model.num_neighbors, "given")[0]
        try:
            summary = summarize(plain, graph, np.arange(size) % count * 1.0)
            found = example_distribution(initialize(plain, summary), graph)
        except (TypeError, ValueError, IndexError):  # It does not take indicators, or these axes.
            continue
        return isinstance(found, Categorical) and found.logits.shape[-1] == count
    return False


def _with_classes(model: Model, labels: tuple) -> Model:
    likelihood = model.likelihood
    if not likelihood.is_direct:
        if not likelihood.is_additive:
            raise ValueError(
                f"`y` holds classes, to which {type(likelihood).__name__} cannot be added. Pass "
                "`likelihood=nnngp.Direct()`."
            )
        check_direct(model)
        likelihood = Direct(nugget=Parameter())
    likelihood = replace(likelihood, classes=labels)
    return replace(model, likelihood=likelihood, latent=False, two_stage=False)
