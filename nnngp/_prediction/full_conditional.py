"""Leave-one-out under a non-linear mean: each site's full conditional, by quadrature.

Under such a mean the order is part of the model. A training site follows its own earlier neighbors,
and not its nearest ones, so predicting it as a new site would misjudge even the true model. Its
density given all the others is its own factor times those of the sites that depend on it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from .._geometry.graph import Graph, sums_by
from .._parts.conditionals import is_bounded
from .._parts.model import Model, is_exact
from .._parts.neighborhood import Neighborhood, with_trends
from .._parts.packing import network_mask
from .._posterior.posterior import Posterior, Report
from .._process.density import distribution_at
from .._process.kriging import Patch, krige, patch_of
from .._process.search import Search
from .._process.sparse import kriging_weights
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array, Column

_MOST_SITES = 4096  # A site costs some 500 densities for each draw.
_ROWS_PER_TERM = 20  # With fewer, a row's leverage on the coefficients cannot be ignored.
_DRAWS = 32  # Of the inducing variables.
_QUANTILES = 64
# In typical errors of kriging. They are close together at the middle, and reach far into the tails.
_NODES = np.sinh(np.linspace(-3.2, 3.2, 49))


def needs_full_conditionals(posterior: Posterior, report: Report) -> bool:
    """Whether the mean may be non-linear, and the rows are plain enough for the quadrature."""
    model = posterior.model
    conditional = model.conditional
    size = posterior.graph.size
    # A network is trained to predict from the nearest other sites, so it is judged that way too.
    is_ordered = not (conditional.has_kriging_mean or network_mask(conditional).any())
    has_smooth_density = report.has_density and not (
        is_bounded(conditional) or conditional.is_dense
    )
    sites = report.rows[report.rows >= 0]
    is_one_row_each = len(sites) == len(np.unique(sites)) == size
    is_plain = posterior.pseudo is None and posterior.imputer is None and is_one_row_each
    is_plain = is_plain and not is_exact(model) and posterior.climate is None
    is_modest = _ROWS_PER_TERM * posterior.coefficients.shape[1] <= size <= _MOST_SITES
    return is_ordered and has_smooth_density and is_plain and is_modest


def as_full_conditionals(view: Posterior, covariates: np.ndarray, trend: Column) -> Posterior:
    """A latent posterior whose draws at each site are quantiles of its full conditional.

    Args:
        view: The posterior as `leave_out` gives it. Its field holds the rows' noise, as does the
            result's.
        covariates: Each site's, as is the `trend`.
    """
    model = view.without_trend()[0]
    graph = replace(view.graph, covariates=covariates)
    value = view.field[:, 0]
    grid = _grid(view)
    logs = _log_joint(
        model, graph, value, np.asarray(view.errors), trend, grid, view.inducing[:_DRAWS]
    )
    # The draws have seen the row. Dividing by its density under each takes it out again, which is
    # importance sampling (Gelfand, Dey and Chang, 1992).
    density = softmax(logsumexp(logs[:, :-1] - logs[:, -1:], axis=2), axis=1)
    field = np.random.default_rng(0).permuted(_quantiles(grid, density), axis=1)
    return replace(
        view,
        model=replace(view.model, latent=True),
        field=field,
        inducing=np.zeros((_QUANTILES, 0)),
        errors=None,
        regression=None,
    )


def log_full_conditionals(
    model: Model,
    graph: Graph,
    value: Column,
    nuggets: Column,
    trend: Column,
    guess: tuple[Column, Column],
    inducing: Float[np.ndarray, " rank"],
) -> Column:
    """Of each site's value given all the others. `guess` is a rough mean and standard deviation."""
    center, spread = guess
    grid = center[:, None] + spread[:, None] * _NODES
    logs = _log_joint(model, graph, value, nuggets, trend, grid, inducing[None])[..., 0]
    widths = spread[:, None] * np.sqrt(1 + _NODES**2) * np.diff(np.arcsinh(_NODES[:2]))
    return logs[:, -1] - logsumexp(np.nan_to_num(logs[:, :-1], nan=-np.inf), axis=1, b=widths)


def _log_joint(
    model: Model,
    graph: Graph,
    value: Column,
    nuggets: Column,
    trend: Column,
    grid: np.ndarray,
    inducing: np.ndarray,
) -> Float[np.ndarray, "rows nodes draws"]:
    """The factors that hold each site, as it moves along its grid and last to its own value."""
    members = graph.members(np.arange(graph.size))
    nodes = np.column_stack([grid, value])

    def factors(members: np.ndarray) -> Array:
        patch = patch_of(graph, members, nuggets[members], model.likelihood.additive_variance())
        given = np.where(members >= 0, value[members], 0.0)
        return _factors(model, patch, trend[members], given, nodes[members], inducing)

    terms = in_chunks(factors, members, size=32)[members >= 0]
    logs = sums_by(members[members >= 0], terms.reshape(len(terms), -1), graph.size)
    return logs.reshape(graph.size, *terms.shape[1:])


def _grid(view: Posterior) -> Float[np.ndarray, "sites nodes"]:
    """Around each site's kriging from its nearest others."""
    graph = view.graph
    value = view.field[:, 0]
    index = np.arange(graph.size)
    others = Search(view.model, graph, view.errors).others(index)
    members = np.column_stack([others, index])
    weights, variances = kriging_weights(view.model, graph, view.errors, members)
    center = (weights * value[others]).sum(1)
    spread = np.sqrt(variances * np.mean((value - center) ** 2 / variances))
    return center[:, None] + spread[:, None] * _NODES


def _quantiles(
    grid: Float[np.ndarray, "sites nodes"], density: Float[np.ndarray, "sites nodes"]
) -> Float[np.ndarray, "sites quantiles"]:
    """Evenly spaced in probability, and stretched to keep the density's mean and variance."""
    mass = density * np.sqrt(1 + _NODES**2)  # The spacing of the nodes.
    mass /= mass.sum(1, keepdims=True)
    mean = (mass * grid).sum(1, keepdims=True)
    spread = np.sqrt((mass * (grid - mean) ** 2).sum(1, keepdims=True))
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    cdfs = (
        mass.cumsum(1) - (mass + mass[:, :1]) / 2
    )  # The trapezoid rule; SciPy's is slow to import.
    found = np.array([np.interp(levels * cdf[-1], cdf, _NODES) for cdf in cdfs])
    found -= found.mean(1, keepdims=True)
    return mean + spread * found / found.std(1, keepdims=True)


@compiled
def _factors(
    model: Model, patch: Patch, trend: Array, given: Array, nodes: Array, inducing: Array
) -> Float[Array, "sites size nodes draws"]:
    """Each site's log density, with each member of its patch in turn moved to each of its nodes."""
    sites = with_trends(krige(model, patch), trend)
    conditional = model.conditional.bind_sites(sites, given[:, :-1])

    def factor(site: Neighborhood, given: Array, nodes: Array) -> Array:
        def at(slot: Array, node: Array) -> Array:
            moved = jnp.where(jnp.arange(len(given)) == slot, node, given)

            def under(u: Array) -> Array:
                return distribution_at(conditional, site, moved[:-1], u).log_prob(moved[-1])

            return jax.vmap(under)(inducing)

        return jax.vmap(jax.vmap(at, (None, 0)))(jnp.arange(len(given)), nodes)

    return jax.lax.map(lambda each: factor(*each), (sites, given, nodes))
