"""The process on its own: density, conditional law and simulation."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int, PRNGKeyArray

from .._geometry.graph import Graph, build_graph, check_distinct
from .._inputs.arrays import as_floats, as_key, check_length, per_site
from .._inputs.points import reproject
from .._inputs.sites import complete_coordinates
from .._laws.warped import Transform
from .._parts.model import Model
from .._parts.parameters import replace
from .._runtime.compiling import compiled
from .._runtime.errors import check_instance, check_memory
from .._runtime.precision import double_precision, is_traced, to_numpy
from .._runtime.shapes import Array
from ..distributions import AbstractDistribution
from .density import check_size, collapse, shared_rank, site_laws, site_log_probs
from .informative import with_informative_neighbors
from .kriging import neighbor_values, neighborhoods
from .starts import initialize, search_metric, summarize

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
    _laws: AbstractDistribution
    _loadings: Float[Array, "sites rank"]

    @double_precision
    def covariance(self) -> Float[Array, "sites sites"]:
        """The dense covariance matrix, the paper's Proposition 2."""
        size = len(self.mean)
        check_memory(f"A covariance of {size:,} sites", 3.0 * size**2, "Use `sample` instead.")
        return jnp.fill_diagonal(self._loadings @ self._loadings.T, self.variance, inplace=False)

    @double_precision
    def sample(self, key: Any) -> Vector:
        """One exact joint draw, at a cost linear in the sites."""
        own, common = jr.split(as_key(key))
        draw = eqx.filter_vmap(lambda law, k: law.sample(k))
        shared = jr.normal(common, self._loadings.shape[1:])
        return draw(self._laws, jr.split(own, len(self.mean))) + self._loadings @ shared


@final
class Process(eqx.Module):
    """A model's field on a reference set, with nothing estimated.

    Its methods work under `jit`, `grad` and `vmap`, in JAX's current precision. Called plainly,
    they run in float64 and return NumPy. Values are in the order of the caller's rows.

    Args:
        model: Parameters without a value get one that suits a field of variance one. They may
            be traced. With `latent=False` the field includes the nugget.
        coords: The reference set: distinct sites, which cannot be traced.
        new_coords: Further sites, each conditioned on its nearest reference sites.
        covariates: For a conditional that reads them: a row for each site, the new ones last.
        trend: Likewise `Xβ`, as one number or one for each site. By default zero, or the middle
            of a bounded conditional's range.

    Attributes:
        model: The model, with every parameter set.
    """

    model: Model
    _graph: Graph
    _order: Int[Any, " reference"]
    _trend: Float[Any, " all"]

    def __init__(
        self,
        model: Model,
        coords: Any,
        new_coords: Any = None,
        *,
        covariates: Any = None,
        trend: Any = None,
    ) -> None:
        check_instance("model", model, Model, "nnngp.zoo.nnngp()")
        sites = complete_coordinates(coords, "coords")
        model = model._for_sites(sites.crs, sites.kinds)
        points = model.space.embed(sites.coords, "coords")
        space = model.space.adapt(points) if len(points) else model.space
        if is_traced(space):
            raise ValueError(
                "`model.space` is traced, but it decides the neighbors. Build the Process first, "
                "then differentiate with respect to it by `equinox.filter_grad`."
            )
        metric = search_metric(replace(model, space=space), points.shape[1])
        check_distinct(points @ metric, "coords")
        size = len(points)
        if new_coords is not None:
            new = complete_coordinates(new_coords, "new_coords", kinds=sites.kinds)
            moved = reproject(new.coords, new.crs, sites.crs)
            points = np.vstack([points, space.embed(moved, "new_coords")])
        check_size(model, len(points))
        graph, order = build_graph(points, metric, model.num_neighbors, model.ordering, size)
        if covariates is not None:
            table = np.column_stack([as_floats(covariates, "covariates")])
            check_length("covariates", len(table), len(points))
            graph = replace(graph, covariates=table[order])
        low, high = model.conditional.value_range
        # A bounded field starts well inside its range.
        middle, spread = ((low + high) / 2, (high - low) / 8) if high - low < np.inf else (0.0, 1.0)
        self._trend = per_site(trend, "trend", len(points), middle)[order]
        field = np.random.default_rng(0).standard_normal(size)
        summary = summarize(graph.reference(), metric, spread * field / np.sqrt(np.mean(field**2)))
        model = replace(model, space=space)
        if model.warp is not None:
            model = replace(model, warp=model.warp._start())
        if model.local is not None and model.local.weights.value is None:
            model = replace(model, local=None)  # Until a fit has learned it, it changes nothing.
        self.model, self._order = to_numpy(initialize(model, summary)), order[:size]
        if model.neighbors == "informative":
            nuggets = (
                None if model.latent else np.full(size, self.model.likelihood._noise_variance())
            )
            graph = with_informative_neighbors(self.model, graph, metric, nuggets)
        self._graph = graph

    @double_precision
    def log_prob(self, values: Any, shared: Any = None) -> Float[Array, ""]:
        """The log density of the field on the reference set.

        Args:
            values: One for each reference site.
            shared: The variables `u` of a random mean to condition on. Left out, they are
                integrated out, which only a Gaussian conditional allows.
        """
        return _log_prob(self._on_reference(), *self._read(values, shared))

    @double_precision
    def condition(self, values: Any, shared: Any = None) -> ConditionalLaw:
        """The law at `new_coords`. The arguments are those of `log_prob`."""
        if self._graph.size == self._graph.num_reference:
            raise ValueError("There are no new sites. Pass `new_coords` to `Process`.")
        return _condition(self, *self._read(values, shared))

    @double_precision
    def simulate(self, key: Any) -> Vector:
        """One draw of the field: the rows of `coords`, then those of `new_coords`."""
        field = _simulate(self, as_key(key))
        return field.at[self._order].set(field[: len(self._order)])

    @double_precision
    def observe(self, field: Any, key: Any, trials: Any = 1.0) -> Vector:
        """Responses for a draw of `simulate`: its trend, the likelihood's noise and the warp."""
        field, model = jnp.asarray(field, float), self.model
        if field.shape != self._trend.shape:
            raise ValueError(f"`field` has shape {field.shape}. Pass a result of `simulate`.")
        trend = jnp.asarray(self._trend)
        y = field + trend.at[self._order].set(trend[: len(self._order)])
        if model.latent:
            columns = y, jnp.broadcast_to(trials, y.shape) * 1.0, jr.split(as_key(key), len(y))
            y = jax.vmap(lambda s, n, key: model.likelihood(s, n).sample(key))(*columns)
        if model.warp is not None:
            transform = Transform(model.warp, jnp.array(model.warp.support))
            y = jax.vmap(lambda z: transform.inverse(z))(y)
        return y

    def _on_reference(self) -> "Process":
        size = self._graph.num_reference
        return replace(self, _graph=self._graph.reference(), _trend=self._trend[:size])

    def _read(self, values: Any, shared: Any) -> tuple[Array, Array | None]:
        values = jnp.asarray(values, float)
        if values.shape != self._order.shape:
            raise ValueError(
                f"`values` has shape {values.shape}. Pass one for each reference site, "
                f"shape {self._order.shape}."
            )
        return values[self._order], None if shared is None else jnp.asarray(shared, float)


def _setting(process: Process, field: Array, shared: Array | None) -> tuple:
    """The bound conditional, every neighborhood, their values, and `u` if it is known."""
    model, graph = process.model, process._graph
    nuggets = None if model.latent else jnp.full(graph.size, model.likelihood._noise_variance())
    sites = replace(neighborhoods(model, graph, nuggets), trend=process._trend)
    values = neighbor_values(field, graph.neighbors)
    rank = shared_rank(model, graph)
    if rank == 0 and shared is None:
        shared = jnp.zeros(0)
    if not (model.conditional.is_conjugate if shared is None else shared.shape == (rank,)):
        raise ValueError(
            f"`shared` must hold the mean's {rank} shared variables, which integrate out only "
            f"under a Gaussian conditional. Pass an array of shape ({rank},)."
        )
    return model.conditional.bind_sites(sites, values), sites, values, shared


@compiled
def _log_prob(process: Process, field: Array, shared: Array | None) -> Array:
    conditional, sites, values, shared = _setting(process, field, shared)
    if shared is None:
        return collapse(conditional, sites, values, field, jnp.ones_like(field))[0]
    return site_log_probs(site_laws(conditional, sites, values, shared), field).sum()


@compiled
def _condition(process: Process, field: Array, shared: Array | None) -> ConditionalLaw:
    conditional, sites, values, shared = _setting(process, field, shared)
    old, new = _split((sites, values), len(field))
    loadings = jnp.zeros((len(new[1]), 0))
    if shared is None:
        shared, factor = collapse(conditional, old[0], old[1], field, jnp.ones_like(field))[1]
        loadings = solve_triangular(
            factor, jax.vmap(conditional.shared_features)(*new).T, lower=True
        ).T
    laws = site_laws(conditional, new[0], new[1], shared)
    mean, variance = eqx.filter_vmap(lambda law: (law.mean(), law.variance()))(laws)
    return ConditionalLaw(mean, variance + (loadings**2).sum(1), laws, loadings)


@compiled
def _simulate(process: Process, key: PRNGKeyArray) -> Array:
    """Draw `u`, then each site in turn."""
    model, graph = process.model, process._graph
    own, common = jr.split(key)
    shared = jr.normal(common, (shared_rank(model, graph),))
    sites = _setting(process, jnp.zeros(graph.size), shared)[1]

    def draw(field: Array, inputs: tuple) -> tuple[Array, None]:
        index, site, neighbors, key = inputs
        # A dense basis is nested: a site's features do not depend on the sites still to come.
        conditional = model.conditional.bind_sites(sites, neighbor_values(field, graph.neighbors))
        law = conditional(site, neighbor_values(field, neighbors), shared)
        return field.at[index].set(law.sample(key)), None

    inputs = jnp.arange(graph.size), sites, graph.neighbors, jr.split(own, graph.size)
    return jax.lax.scan(draw, jnp.zeros(graph.size), inputs)[0]


def _split(tree: Any, at: int) -> tuple[Any, Any]:
    return jax.tree.map(lambda x: x[:at], tree), jax.tree.map(lambda x: x[at:], tree)
