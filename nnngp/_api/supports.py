"""Rows that are polygons.

A polygon is one site of the graph, whose value is a weighted mean of the field. Its covariances are
the kernel's means over a few nodes, which `krige` takes. Its covariates and weights keep their
rasters' own cells. Under a log link the sum over cells is linearized around the coefficients, and
the fit is repeated until they settle (Gauss–Newton).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import sums_by
from .._geometry.quadrature import nodes_for
from .._inputs.columns import Table
from .._inputs.design import Design, dependent_terms
from .._inputs.table import Rows, Schema
from .._parts.likelihoods import (
    AbstractLikelihood,
    AbstractLogLinear,
    Gamma,
    Tweedie,
    ZeroInflated,
)
from .._parts.model import Model, supports_of, with_supports
from .._parts.neighborhood import safe_sqrt
from .._process.kriging import for_kriging
from .._runtime.compiling import compiled
from .._runtime.records import replace
from .._runtime.shapes import Array
from .fitted import Fitted

_FIRST_ROWS = 400  # Enough to find the kernel for a linearization.
_ROUNDS = 6
_SETTLED = 0.01  # The root mean square change of the rows' log means.


@final
class Supports(NamedTuple):
    """The cells of all rows. A point is one cell.

    Attributes:
        owner: Each cell's row.
        weights: Each cell's. A row's sum to one, unless the caller gave weights.
        table: Each cell's covariates and place.
        offset: The caller's, by cell.
        numbers: Each row's support. Equal polygons share one, and points have zero.
        is_weighted: Whether the caller gave weights.
    """

    owner: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    table: Table
    offset: Float[np.ndarray, " cells"]
    numbers: Int[np.ndarray, " rows"]
    is_weighted: bool

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each row's, of one column by cell or of several."""
        weights = self.weights if weights is None else weights
        shares = weights / np.bincount(self.owner, weights)[self.owner]
        return sums_by(self.owner, (values.T * shares).T, len(self.numbers))

    def design(self, design: Design) -> Float[np.ndarray, "rows terms"]:
        return self.means(design.matrix(self.table))

    def linearized(
        self, model: Model, schema: Schema, rows: Rows, fitted: Fitted | None
    ) -> tuple[Model, Rows]:
        """The model with its nodes, and all the rows with their design and offset.

        Under a log link, `log Σ weights × exp(signal)` is to first order a mean of the signal, with
        each cell weighted by its share of the sum. Half the field's variance within the polygon is
        the second order.
        """
        design = schema.design.matrix(self.table)
        weights = self.weights
        offset = self.means(self.offset)
        beta = (
            np.zeros(design.shape[1]) if fitted is None else fitted.posterior.coefficients.mean(0)
        )
        if is_linked := has_log_link(model.likelihood):
            signal = design @ beta + self.offset
            level = self.means(signal)
            weights = weights * np.exp(signal - level[self.owner])
            offset = level + np.log(np.bincount(self.owner, weights))
        pooled = self.means(design, weights)
        points = model.space.embed(self.table.coordinates, "coords")
        centers = model.space.embed(rows.table.coordinates, "coords")
        by_row = nodes_for(self.owner, points - centers[self.owner], weights)
        nodes = np.zeros((self.numbers.max() + 1, *by_row.shape[1:]))
        nodes[self.numbers] = by_row
        nodes[0] = np.eye(nodes.shape[2])[-1] / nodes.shape[1]
        if is_linked:
            offset -= pooled @ beta
            if fitted is not None:
                known = for_kriging(fitted.posterior.model)
                offset += np.asarray(_variances_within(known, nodes))[self.numbers] / 2
        return with_supports(model, nodes), rows._replace(design=pooled, offset=offset)


def has_log_link(likelihood: AbstractLikelihood) -> bool:
    base = likelihood.base if isinstance(likelihood, ZeroInflated) else likelihood
    return isinstance(base, AbstractLogLinear | Gamma | Tweedie)


def fit_supports(
    supports: Supports,
    model: Model,
    schema: Schema,
    rows: Rows,
    fit: Callable[..., Fitted],
) -> Fitted:
    """`rows` are all that the supports have, of which only the usable ones are fitted.

    Args:
        fit: Takes a model and rows; and `stage`, for a quick fit, with any `earlier` one to hold.
    """
    if not has_log_link(model.likelihood):
        return fit(*supports.linearized(model, schema, rows, None))
    own, linear = supports.linearized(model, schema, rows, None)
    usable = np.flatnonzero(rows.usable)
    # Polygons near one another, which show the kernel as scattered ones would not.
    coordinates = rows.table.coordinates
    gaps = np.linalg.norm(coordinates[usable] - np.median(coordinates[usable], axis=0), axis=1)
    some = np.isin(np.arange(len(rows.usable)), usable[np.argsort(gaps)[:_FIRST_ROWS]])
    is_enough = not dependent_terms(linear.design[some])
    fitted = fit(own, linear._replace(usable=some if is_enough else rows.usable), stage="first")
    problems: tuple[str, ...] = (
        "the sums over the polygons' cells did not settle; check `weights` and `covariates` for "
        "wild values",
    )
    for number in range(_ROUNDS):
        beta = fitted.posterior.coefficients.mean(0)
        before = linear.offset + linear.design @ beta
        held, linear = supports.linearized(fitted.posterior.model, schema, rows, fitted)
        if np.std((linear.offset + linear.design @ beta - before)[usable]) < _SETTLED:
            problems = ()
            break
        fitted = fit(held, linear, stage=f"round{number}", earlier=fitted.posterior)
    fitted = fit(with_supports(model, supports_of(held)), linear)
    # The last kernel moves the variance within polygons, and so the level of the rates at points.
    beta = fitted.posterior.coefficients.mean(0)
    after = supports.linearized(model, schema, rows, fitted)[1]
    change = (after.offset + after.design @ beta - linear.offset - linear.design @ beta)[usable]
    shift = np.average(change, weights=rows.y[usable]) * bool(fitted.report.covariance[0, 0])
    coefficients = fitted.posterior.coefficients - shift * (np.arange(len(beta)) == 0)
    return Fitted(
        schema,
        replace(fitted.posterior, coefficients=coefficients),
        replace(fitted.report, problems=fitted.report.problems + problems),
        linear._replace(offset=linear.offset + shift),
    )


@compiled
def _variances_within(model: Model, nodes: Array) -> Array:
    """The field's, around each polygon's mean."""
    kernel: Any = model.kernel

    def one(nodes: Array) -> Array:
        places = nodes[:, :-1] @ model.space.metric(nodes.shape[1] - 1)
        distances = safe_sqrt(((places[:, None] - places) ** 2).sum(2))
        return (
            kernel(jnp.zeros(()))
            - nodes[:, -1] @ jax.vmap(jax.vmap(kernel))(distances) @ nodes[:, -1]
        )

    return jax.vmap(one)(nodes)
