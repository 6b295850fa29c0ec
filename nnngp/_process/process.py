"""The process on its own: density, conditional distribution and simulation."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int, PRNGKeyArray

from .._distributions.warped import Transform
from .._geometry.graph import Graph, check_distinct, connect, unordered
from .._geometry.sites import Sites
from .._inputs.arrays import as_key, per_site
from .._inputs.columns import Table
from .._inputs.design import Design
from .._inputs.locations import Locations, complete_coordinates
from .._inputs.points import reproject
from .._parts.likelihoods import classes_of
from .._parts.model import Model, with_space_for
from .._parts.row import Row
from .._parts.trends import AbstractTrend, has_features, trend_terms
from .._parts.warps import with_default_starts
from .._runtime.aliases import Coordinates, Covariates, Key, Numbers
from .._runtime.compiling import compiled, jittable
from .._runtime.errors import check_instance, check_memory
from .._runtime.precision import double_precision, is_traced, to_numpy, under_transformation
from .._runtime.records import replace
from .._runtime.shapes import Array, HostArray
from ..distributions import AbstractDistribution
from .binding import bind_kernel, bind_noise, kinds_of, named_labels, with_label_columns
from .coloring import color, whiten
from .definite import check_definite
from .density import (
    check_size,
    distribution_at,
    marginalize,
    num_inducing,
    setting,
    site_distributions,
    site_log_probs,
)
from .features import Imputer, adapt_trend, row_features
from .kriging import neighbor_values
from .places import (
    check_in_space,
    has_pair_kernel,
    locate,
    locate_beside,
    num_slots,
    with_adapted_space,
    with_metric,
)
from .search import is_selective, with_selected_neighbors
from .single import check_precision
from .starts import initialize, summarize

Vector = Float[Array, " sites"]


@final
class ConditionalLaw(eqx.Module):
    """The field at the new sites, given its values on the reference set.

    Attributes:
        mean: One for each new site.
        variance: One for each new site.
    """

    mean: Vector
    variance: Vector
    _distributions: AbstractDistribution
    _loadings: Float[Array, "sites rank"]

    @double_precision
    def covariance(self) -> Float[Array, "sites sites"]:
        """The dense covariance matrix, the paper's Proposition 2."""
        size = len(self.mean)
        check_memory(f"A covariance of {size:,} sites", 3.0 * size**2, "Use `sample` instead.")
        return jnp.fill_diagonal(self._loadings @ self._loadings.T, self.variance, inplace=False)

    @double_precision
    def sample(self, key: Key) -> Vector:
        """One exact joint draw, at a cost linear in the sites."""
        own, common = jr.split(as_key(key))
        draw = eqx.filter_vmap(lambda distribution, k: distribution.sample(k))
        shared = jr.normal(common, self._loadings.shape[1:])
        return draw(self._distributions, jr.split(own, len(self.mean))) + self._loadings @ shared


@final
class Process(eqx.Module):
    """A model's field on a reference set, with nothing estimated.

    Its methods are pure, and work under `jit`, `grad` and `vmap`. There they need
    `jax.enable_x64`, unless the parameters are not traced and single precision is found to do.
    Called plainly, they run in float64 and return NumPy. Values are in the order of the caller's
    rows.

    Args:
        model: Parameters without a value get one that suits a field of variance one. They may
            be traced. With `latent=False` the field includes the nugget.
        coords: The reference set: distinct sites, which cannot be traced.
        new_coords: Further sites, each conditioned on its nearest reference sites. `grad` may
            trace them, and sees each move with its neighbors as they are.
        covariates: For a conditional, a kernel or a trend that reads them: a row for each site, the
            new ones last.
        trend: Likewise `Xβ`, as one number or one for each site. By default zero, or the middle
            of a bounded conditional's range.

    Attributes:
        model: The model, with every parameter set.

    Example:
        >>> process = nnngp.Process(nnngp.zoo.nngp(kernel=nnngp.Matern32(1.0, 0.3)), coords)
        >>> field = process.simulate(key)
        >>> bool(process.log_prob(field) > process.log_prob(field[::-1]))
        True
    """

    model: Model
    _graph: Graph
    _order: Int[HostArray, " reference"]
    _trend: Float[HostArray, " all"]
    _rows: Row | None
    _kinds: Float[HostArray, " all"] | None

    def __init__(
        self,
        model: Model,
        coords: Coordinates,
        new_coords: Coordinates | None = None,
        *,
        covariates: Covariates | None = None,
        trend: Numbers | None = None,
    ) -> None:
        check_instance("model", model, Model, "nnngp.zoo.nnngp()")
        given = complete_coordinates(coords, "coords")
        size = len(given.coords)
        traced: Any = new_coords if is_traced(new_coords) else None
        new_coords = new_coords if traced is None else _value_of(traced)
        table, design = _read_table(model, given, new_coords, covariates)
        model = bind_noise(model, design)
        self._kinds = kinds_of(model, table, np.ones(len(table.coordinates), bool), "covariates")
        model = bind_kernel(with_space_for(model, given), table, given.kinds)
        if size < 2:
            raise ValueError(f"`coords` has too few sites: {size}. Pass at least two.")
        check_in_space(model, table.coordinates[:size], "coords")
        check_in_space(model, table.coordinates[size:], "new_coords")
        frame = locate(model, table.take(slice(size)), "coords")
        sites = locate_beside(model, frame, table, "coords")
        model = with_adapted_space(model, frame)
        if is_traced(model.space):
            raise ValueError(
                "`model.space` is traced, but it decides the neighbors. Build the Process first, "
                "then differentiate with respect to it by `nnngp.ravel`."
            )
        sites = with_metric(model, sites, len(given.kinds))
        check_distinct(sites.take(slice(size)), "coords")
        check_size(model, len(sites))
        graph = replace(unordered(sites, table.covariates), num_reference=size)
        graph, order = connect(graph, num_slots(model, size), model.ordering)

        low, high = model.conditional.value_range
        # A bounded field starts well inside its range.
        middle, spread = ((low + high) / 2, (high - low) / 8) if high - low < np.inf else (0.0, 1.0)
        field = np.random.default_rng(0).standard_normal(size)
        field *= spread / np.sqrt(np.mean(field**2))
        if count := len(classes_of(model.likelihood)):
            field = (np.arange(size) % count).astype(float)
        model, self._rows = _with_trend(model, with_label_columns(model, table))
        if model.warp is not None:
            model = replace(model, warp=with_default_starts(model.warp))
        if model.local is not None and model.local.weights.value is None:
            model = replace(model, local=None)  # Until a fit has learned it, it changes nothing.
        model = to_numpy(initialize(model, summarize(model, graph.reference(), field)))
        # With all earlier sites as neighbors there is nothing to choose.
        if is_selective(model) and model.num_neighbors < size - (graph.size == size):
            graph = _select_neighbors(model, graph)
        if has_pair_kernel(model) and not is_traced(model):
            double_precision(check_definite)(model, sites)
        if traced is not None:
            moves = _moves(model, frame, table.take(slice(size, None)), traced)
            points: Any = jnp.asarray(graph.sites.points).at[size:].add(moves)
            graph = replace(
                graph,
                sites=replace(
                    graph.sites,
                    positions=points[:, : sites.num_axes],
                    columns=points[:, sites.num_axes :],
                ),
            )
        self.model = model
        self._graph = graph
        self._order = order[:size]
        self._trend = per_site(trend, "trend", len(sites), middle)[order]

    @property
    def order(self) -> Int[HostArray, " all"]:
        """The sites' rows from first to last. New sites follow the reference set."""
        xp = jnp if is_traced(self._order) else np
        return xp.concatenate([self._order, xp.arange(len(self._order), self._graph.size)])

    @property
    def neighbors(self) -> Int[HostArray, "all neighbors"]:
        """For each site, the rows of the earlier ones that it depends on; -1 in an empty slot."""
        xp = jnp if is_traced(self._order) else np
        order, found = self.order, self._graph.neighbors
        return xp.where(found >= 0, order[found], -1)[xp.argsort(order)]

    @jittable
    @double_precision
    def color(self, noise: Numbers, shared: Numbers | None = None) -> Vector:
        """The field that these standard normals stand for. It is smooth in the parameters too.

        A sampler mixes better on them than on a field that the data say little about.

        Args:
            noise: One for each reference site, or one for each site with the new ones last.
            shared: As for `log_prob`. Their own prior is standard normal.

        Example:
            >>> process = nnngp.Process(nnngp.zoo.adaptive(latent=True), coords)
            >>> noise = np.random.default_rng(0).normal(size=len(coords))
            >>> bool(np.allclose(process.whiten(process.color(noise)), noise))
            True
        """
        return self._site_by_site(color, noise, "noise", shared)

    @jittable
    @double_precision
    def whiten(self, field: Numbers, shared: Numbers | None = None) -> Vector:
        """The inverse of `color`: each site's normal score under its conditional."""
        return self._site_by_site(whiten, field, "field", shared)

    @jittable
    @double_precision
    def log_prob(self, values: Numbers, shared: Numbers | None = None) -> Float[Array, ""]:
        """The log density of the field on the reference set.

        Args:
            values: One for each reference site.
            shared: The variables `u` of a random mean to condition on. Left out, they are
                integrated out, which only a Gaussian conditional allows.
        """
        size = self._graph.num_reference
        reference = self.model, self._graph.reference(), self._trend[:size]
        return _log_prob(*reference, *self._read(values, shared))

    @jittable
    @double_precision
    def condition(self, values: Numbers, shared: Numbers | None = None) -> ConditionalLaw:
        """The distribution at `new_coords`. The arguments are those of `log_prob`."""
        if self._graph.size == self._graph.num_reference:
            raise ValueError("There are no new sites. Pass `new_coords` to `Process`.")
        return _condition(self.model, self._graph, self._trend, *self._read(values, shared))

    @jittable
    @double_precision
    def simulate(self, key: Key) -> Vector:
        """One draw of the field: the rows of `coords`, then those of `new_coords`.

        Classes are numbered from zero, in the order of `Direct(classes)`, here and in `log_prob`.
        """
        check_precision(self.model, self._graph)
        field = simulate_field(self.model, self._graph, self._trend, as_key(key))
        return field.at[self._order].set(field[: len(self._order)])

    @jittable
    @double_precision
    def observe(self, field: Numbers, key: Key, trials: Numbers = 1.0) -> Vector:
        """Responses for a draw of `simulate`: its trend, the likelihood's noise and the warp.

        The coefficients of the model's own trend, unless it is linear, are drawn from their prior.
        """
        field = jnp.asarray(field, float)
        model = self.model
        if field.shape != self._trend.shape:
            raise ValueError(f"`field` has shape {field.shape}. Pass a result of `simulate`.")
        if model.likelihood.is_direct:
            return field
        trend = jnp.asarray(self._trend)
        y = field + trend.at[self._order].set(trend[: len(self._order)])
        if has_features(model.trend):
            if self._rows is None:
                raise ValueError(
                    "`covariates` is missing, but the trend reads them. Pass them to `Process`."
                )
            y += _draw_trend(model.trend, self._rows, jr.fold_in(as_key(key), 1))
        if self._kinds is not None:
            spread = jnp.sqrt(model.likelihood.extra_variance(self._kinds))
            y += spread * jr.normal(jr.fold_in(as_key(key), 2), y.shape)
        if model.latent:
            columns = (
                y,
                jnp.broadcast_to(jnp.asarray(trials, float), y.shape),
                jr.split(as_key(key), len(y)),
            )
            y = jax.vmap(lambda s, n, key: model.likelihood(s, n).sample(key))(*columns)
        if model.warp is not None:
            transform = Transform(model.warp, jnp.array(model.warp.support))
            y = jax.vmap(lambda z: transform.inverse(z))(y)
        return y

    def _site_by_site(self, function: Callable, given: Any, name: str, shared: Any) -> Vector:
        given, graph = jnp.asarray(given, float), self._graph
        if given.shape not in (self._order.shape, (graph.size,)):
            raise ValueError(
                f"`{name}` has shape {given.shape}. Pass one for each site, shape ({graph.size},); "
                "for several at once, use `jax.vmap`."
            )
        graph = graph if len(given) == graph.size else graph.reference()
        check_precision(self.model, graph)
        order = self.order[: graph.size]
        shared = None if shared is None else jnp.asarray(shared, float)
        found = function(self.model, graph, self._trend[: graph.size], given[order], shared)
        return found.at[order].set(found)

    def _read(self, values: Any, shared: Any) -> tuple[Array, Array | None]:
        check_precision(self.model, self._graph)
        values = jnp.asarray(values, float)
        if values.shape != self._order.shape:
            raise ValueError(
                f"`values` has shape {values.shape}. Pass one for each reference site, "
                f"shape {self._order.shape}."
            )
        return values[self._order], None if shared is None else jnp.asarray(shared, float)


def _value_of(traced: Any) -> np.ndarray:
    from jax.extend.core import concrete_or_error

    try:
        return np.asarray(concrete_or_error(None, traced))
    except jax.errors.ConcretizationTypeError as error:
        raise ValueError(
            "`new_coords` has no values under `jit` or `vmap`, but they decide the neighbors. Use "
            "`grad` alone; it takes all the new sites at once."
        ) from error


def _moves(model: Model, frame: Sites, table: Table, traced: Array) -> Float[Array, "new embedded"]:
    """Zeros that carry the derivative of each new site's point. A space embeds by NumPy."""
    step = 1e-6 * np.maximum(np.abs(table.coordinates).max(0), 1.0)

    def at(shift: np.ndarray) -> np.ndarray:
        moved = replace(table, coordinates=table.coordinates + shift)
        return locate_beside(model, frame, moved, "new_coords").points

    slopes = np.array([(at(shift) - at(-shift)) / (2 * shift.sum()) for shift in np.diag(step)])
    change = jnp.reshape(traced - jax.lax.stop_gradient(traced), table.coordinates.shape)
    return jnp.einsum("na,ane->ne", change, slopes)


def _read_table(
    model: Model, sites: Locations, new_coords: Coordinates | None, covariates: Covariates | None
) -> tuple[Table, Design]:
    """All the sites' columns, the new sites last; and what its covariates are."""
    coords = sites.coords
    if new_coords is not None:
        new = complete_coordinates(new_coords, "new_coords", kinds=sites.kinds)
        coords = np.vstack([coords, reproject(new.coords, new.crs, sites.crs)])
    every = np.ones(len(coords), bool)
    design = Design.learn(covariates, every, named_labels(model))
    values = design.read(covariates, every, "covariates")
    return Table((*design.columns, *sites.names), design.labelled, values, coords), design


def _with_trend(model: Model, table: Table) -> tuple[Model, Row | None]:
    """The model with its trend adapted, unless a fit has done that; and the rows that it reads."""
    if not has_features(model.trend):
        return model, None
    table = Imputer.learn(table).filled(table)
    rows = Row(table.names, table.matrix())
    terms = trend_terms(model.trend)
    if all(t.scale.value is not None and getattr(t, "relevance", 0) is not None for t in terms):
        return model, rows
    return replace(model, trend=double_precision(adapt_trend)(model.trend, table, 1.0)), rows


@compiled
def _draw_trend(trend: AbstractTrend, rows: Row, key: PRNGKeyArray) -> Array:
    features, unexplained = jax.vmap(lambda row: row_features(trend, row))(rows)
    common, own = jr.split(key)
    drawn = features @ jr.normal(common, features.shape[1:])
    return drawn + jnp.sqrt(unexplained) * jr.normal(own, drawn.shape)


@double_precision
def _select_neighbors(model: Model, graph: Graph) -> Graph:
    if is_traced(model) or under_transformation(()):
        raise ValueError(
            "`model` is traced, but its kernel decides the neighbors. Build the Process first, "
            "then differentiate with respect to it by `nnngp.ravel`."
        )
    nuggets = (
        None if model.latent else np.full(graph.num_reference, model.likelihood.additive_variance())
    )
    return with_selected_neighbors(model, graph, nuggets)


def graph_of(process: Process) -> tuple[Graph, np.ndarray, np.ndarray]:
    """For the checks: the graph, the caller's row at each reference site, and the sites' trend."""
    return process._graph, process._order, process._trend  # noqa: SLF001


@compiled
def _log_prob(
    model: Model, graph: Graph, trend: Array, field: Array, shared: Array | None
) -> Array:
    conditional, sites, values, shared = setting(model, graph, trend, field, shared)
    if shared is None:
        return marginalize(conditional, sites, values, field, jnp.ones_like(field))[0]
    return site_log_probs(site_distributions(conditional, sites, values, shared), field).sum()


@compiled
def _condition(
    model: Model, graph: Graph, trend: Array, field: Array, shared: Array | None
) -> ConditionalLaw:
    conditional, sites, values, shared = setting(model, graph, trend, field, shared)
    old, new = _split((sites, values), len(field))
    loadings = jnp.zeros((len(new[1]), 0))
    if shared is None:
        shared, factor = marginalize(conditional, old[0], old[1], field, jnp.ones_like(field))[1]
        loadings = solve_triangular(
            factor, jax.vmap(conditional.shared_features)(*new).T, lower=True
        ).T
    distributions = site_distributions(conditional, new[0], new[1], shared)
    mean, variance = eqx.filter_vmap(lambda each: (each.mean(), each.variance()))(distributions)
    return ConditionalLaw(mean, variance + (loadings**2).sum(1), distributions, loadings)


@compiled
def simulate_field(
    model: Model, graph: Graph, trend: Array, key: PRNGKeyArray, nuggets: Array | None = None
) -> Array:
    """Draw `u`, then each site in turn. `nuggets` replace the response form's noise."""
    own, common = jr.split(key)
    shared = jr.normal(common, (num_inducing(model, graph),))
    sites = setting(model, graph, trend, jnp.zeros(graph.size), shared, nuggets)[1]

    def draw(field: Array, inputs: tuple) -> tuple[Array, None]:
        index, site, neighbors, key = inputs
        # A dense basis is nested: a site's features do not depend on the sites still to come.
        conditional = model.conditional.bind_sites(sites, neighbor_values(field, graph.neighbors))
        distribution = distribution_at(conditional, site, neighbor_values(field, neighbors), shared)
        return field.at[index].set(distribution.sample(key)), None

    inputs = jnp.arange(graph.size), sites, graph.neighbors, jr.split(own, graph.size)
    return jax.lax.scan(draw, jnp.zeros(graph.size), inputs)[0]


def _split(tree: Any, at: int) -> tuple[Any, Any]:
    return jax.tree.map(lambda x: x[:at], tree), jax.tree.map(lambda x: x[at:], tree)
