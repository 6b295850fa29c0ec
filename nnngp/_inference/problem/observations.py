"""The usable rows on distinct sites, and then in the order of a graph."""

import dataclasses
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.graph import Graph, build_graph, distinct_sites, tolerance
from ..._geometry.neighbors import build_tree
from ..._inputs.table import Rows
from ..._parts.model import Model
from ..._parts.parameters import replace
from ..._process.warping import apply_warp

_LEAST_PADDED = 4096  # Arrays this small cost nothing to hold, so all such fits share one shape.
_MOST_PADDED = 2**18  # Beyond this, a copy costs more than a compilation.


@final
class Columns(NamedTuple):
    """What is known of each row. Its signal is `base + design @ b + w`.

    Attributes:
        censoring: As in `Rows`, as are `error` and `blur`.
        shift: For a censored row, how far its stand-in value lies from its limit, after the warp.
        doubt: The variance of that stand-in.
    """

    y: Any
    trials: Any
    base: Any
    design: Any
    censoring: Any = None
    error: Any = None
    blur: Any = None
    shift: Any = None
    doubt: Any = None

    def take(self, index: Any) -> Self:
        return jax.tree.map(lambda column: column[index], self)


@final
class Regression(NamedTuple):
    """The caller's coefficients are `beta + basis @ b`, where the unknowns `b` are of order one.

    Attributes:
        ridge: The precision of a normal prior on each coefficient; zero for none.
    """

    beta: Float[Any, " terms"]
    basis: Float[Any, "terms free"]
    ridge: Float[Any, " terms"]

    def coefficients(self, b: Any) -> Any:
        return self.beta + b @ self.basis.T

    def precision(self) -> Float[Any, "free free"]:
        return self.basis.T @ (self.ridge[:, None] * self.basis)


@final
@dataclasses.dataclass(frozen=True)
class Observations:
    """The usable rows, before there is a graph.

    Attributes:
        points: The distinct sites.
        site: Each row's site.
        residual: The working response minus `rows.base`.
        known: Each row's covariates, and then its offset.
    """

    points: Float[np.ndarray, "sites axes"]
    site: Int[np.ndarray, " rows"]
    rows: Columns
    regression: Regression
    residual: Float[np.ndarray, " rows"]
    known: Float[np.ndarray, "rows terms"]


@final
class Data(eqx.Module):
    """What an objective reads.

    Attributes:
        site: Each row's position in the graph; `None` where row `i` is the only one of site `i`.
        offset: Each site's.
        num_sites: As a number that can be traced, and without any padding.
    """

    graph: Graph
    rows: Columns
    site: Int[Any, " rows"] | None
    offset: Float[Any, " sites"]
    regression: Regression
    num_sites: Float[Any, ""]

    @property
    def num_free(self) -> int:
        return self.rows.design.shape[1]

    def by_row(self, values: Any) -> Any:
        return values if self.site is None else values[self.site]

    def by_site(self, values: Any) -> Any:
        """Sums over each site's rows, by NumPy unless the values are JAX's."""
        if self.site is None:
            return values
        if isinstance(values, jax.Array):
            return jax.ops.segment_sum(values, self.site, self.graph.size)
        return _sums(values, self.site, self.graph.size)

    def rebase(self, b: Float[np.ndarray, " free"], root: Float[np.ndarray, "free free"]) -> Self:
        """The same data, with unknowns `c` for which the old ones are `b + root @ c`."""
        rows, (_, basis, ridge) = self.rows, self.regression
        rows = rows._replace(base=rows.base + rows.design @ b, design=rows.design @ root)
        regression = Regression(self.regression.coefficients(b), basis @ root, ridge)
        return replace(self, rows=rows, regression=regression)

    def padded(self) -> Self:
        """With unused sites and rows, up to one of a few sizes, so that programs are shared."""
        if self.graph.size > _MOST_PADDED:
            return self

        def pad(array: Any, size: int) -> Any:
            return np.concatenate([array, np.repeat(array[-1:], size - len(array), axis=0)])

        graph, sites = self.graph, _round_up(self.graph.size + 1)
        rows = sites if self.site is None else _round_up(len(self.site))
        by_site = (pad(a, sites) for a in (graph.points, graph.neighbors, graph.covariates))
        graph = Graph(graph.origin, next(by_site), next(by_site), sites, next(by_site))
        site = self.site
        if site is not None:
            site = np.pad(site, (0, rows - len(site)), constant_values=sites - 1)
        columns = jax.tree.map(lambda column: pad(column, rows), self.rows)
        return replace(self, graph=graph, rows=columns, site=site, offset=pad(self.offset, sites))


def observe(
    model: Model,
    rows: Rows,
    metric: Float[np.ndarray, "axes axes"],
    coefficients: Float[np.ndarray, " terms"] | None,
    ridge: Float[np.ndarray, " terms"],
) -> tuple[Observations, Int[np.ndarray, " rows"]]:
    """Also each row's site. `rows.coords` must be embedded."""
    scaled = (rows.coords - rows.coords[0]) @ metric
    first, all_sites = distinct_sites(scaled, max(tolerance(scaled), 1e-14 * abs(scaled).max()))
    if len(first) < 2:
        raise ValueError("`coords` holds one distinct site. Pass at least two different sites.")
    points, site = rows.coords[first], all_sites
    if model.likelihood.is_additive and len(first) < len(site) and _only_copies(rows, first, site):
        site, rows = site[first], rows.take(first)

    z = rows.y if model.warp is None else apply_warp(model.warp, rows.y)[0]
    working, shift, doubt = model.likelihood.working_response(z, rows.trials), None, None
    if rows.censoring is not None:  # A first guess: half a deviation past the limit.
        shift = rows.censoring * working.std() / 2
        working, doubt = working + shift, shift**2
    working = working - rows.offset
    if coefficients is None:
        basis = _orthonormalizer(rows.design)
        design = rows.design @ basis
        beta = basis @ (design.T @ (working - working.mean())) / len(z)
        beta[0] += working.mean()
    else:
        beta, basis, design = coefficients, np.zeros((len(coefficients), 0)), np.zeros((len(z), 0))
    trend = rows.design @ beta
    spread = np.sqrt(np.mean((working - trend) ** 2))
    if spread <= 1e-10 * working.std():
        raise ValueError(
            "`y` is an exact linear function of `covariates`, so there is no field to fit. "
            "Check that the response is not among them."
        )
    extras = rows.censoring, rows.error, rows.blur, shift, doubt
    columns = Columns(rows.y, rows.trials, trend + rows.offset, design * spread, *extras)
    regression = Regression(beta, basis * spread, ridge)
    known = np.column_stack([rows.design[:, 1:], rows.offset])
    return Observations(points, site, columns, regression, working - trend, known), all_sites


@final
class Arrangement(NamedTuple):
    """Observations on a graph.

    Attributes:
        position: That in the graph of each of the observations' sites.
        order: Which of the observations' rows each of the data's is.
        residual: Each site's mean residual.
    """

    data: Data
    position: Int[np.ndarray, " observed"]
    order: Int[np.ndarray, " rows"]
    residual: Float[np.ndarray, " sites"]


def arrange(
    model: Model,
    seen: Observations,
    metric: Float[np.ndarray, "axes axes"],
    reference: Float[np.ndarray, "reference axes"] | None = None,
) -> Arrangement:
    points, count = seen.points, len(seen.points)
    source = place = np.arange(count)
    if reference is not None:
        scaled = reference @ metric
        distance, place = build_tree(scaled).query(seen.points @ metric)
        outside = distance > tolerance(scaled)
        place[outside] = len(reference) + np.arange(outside.sum())
        points = np.vstack([reference, seen.points[outside]])
        # An unobserved site takes the covariates of the nearest observed one.
        source = build_tree(seen.points @ metric).query(points @ metric)[1]
    size = len(points if reference is None else reference)
    graph, order = build_graph(points, metric, model.num_neighbors, model.ordering, size)
    position = np.argsort(order)[place]
    means = _sums(np.column_stack([seen.known, seen.residual]), seen.site, count)
    means = (means / np.bincount(seen.site)[:, None])[source[order]]
    lone = reference is None and count == len(seen.site)
    rows = order if lone else np.arange(len(seen.site))
    data = Data(
        replace(graph, covariates=means[:, :-2].copy()),
        seen.rows.take(rows),
        None if lone else position[seen.site],
        means[:, -2].copy(),
        seen.regression,
        np.asarray(float(graph.size)),
    )
    return Arrangement(data, position, rows, means[:, -1].copy())


def _only_copies(rows: Rows, first: np.ndarray, site: np.ndarray) -> bool:
    """Replicates that all agree exactly are copies; as evidence they would mean zero noise."""
    columns = [c for c in (rows.y, rows.offset, rows.design, rows.censoring) if c is not None]
    return rows.error is None and all((c == c[first][site]).all() for c in columns)


def _sums(values: np.ndarray, site: np.ndarray, size: int) -> np.ndarray:
    if values.ndim == 1:
        return np.bincount(site, values, size)
    return np.reshape([np.bincount(site, column, size) for column in values.T], (-1, size)).T


def _round_up(size: int) -> int:
    """To a power of two, or where memory matters, to an eighth of one."""
    power = max(1 << (size - 1).bit_length(), _LEAST_PADDED)
    step = power if power <= 2**16 else power // 8
    return -(-size // step) * step


def _orthonormalizer(design: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "terms terms"]:
    """The matrix that gives a design, intercept first, orthogonal columns of mean square one."""
    mean, scale = np.r_[0.0, design[:, 1:].mean(0)], np.r_[1.0, design[:, 1:].std(0)]
    standardize = np.diag(1 / scale)
    standardize[0] -= mean / scale
    triangle = np.linalg.qr((design - mean) / scale, mode="r") / np.sqrt(len(design))
    return standardize @ np.linalg.pinv(triangle * np.copysign(1.0, np.diag(triangle))[:, None])
