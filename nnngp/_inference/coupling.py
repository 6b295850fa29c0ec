"""Estimating how several responses vary together, once each has its own fit."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from .._geometry.graph import order_of, sums_by
from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._parts.coregion import Coregionalized
from .._parts.covariance import AbstractCovariance, covariance, terms_of
from .._parts.kernels import Exponential
from .._parts.model import Model
from .._parts.packing import map_parameters, pack, unpack
from .._parts.parameters import Parameter, constant, fixed
from .._parts.row import Row
from .._posterior.coupling import Coupling
from .._posterior.posterior import Posterior, Report
from .._posterior.training import training_data
from .._process.kriging import Patch, for_kriging, krige, patch_around
from .._process.places import has_pair_kernel, locate_beside, rows_at
from .._process.search import Indexes
from .._process.stacking import Pool, cokrige, tagged, tags_of, widened, with_other_responses
from .._runtime.compiling import compiled, cut, pad
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.shapes import Array, Column
from .._runtime.threads import in_threads
from .optimize.quasi_newton import Iterate, bfgs
from .optimize.search import MAX_STEPS

_OWN_NEIGHBORS = 8
_OTHER_NEIGHBORS = 12
_FIRST_SITES = 256
_SEARCHED_SITES = 1024  # Of each response, for the kernel, beside the first.
_REGRESSED_SITES = 20_000  # Likewise, for the regression. They are the first in maximin order.
_BLOCK = 128
_TOLERANCE = 0.02  # In nats.
_PRIOR_SD = 2.0  # Around each start, on the unconstrained scale.
_LOOSENESS = 10.0  # A coefficient's prior, in standard errors of its response's own fit.


@final
class _Response(NamedTuple):
    """The fields are those of `Coupling`, but in the response's own units.

    Attributes:
        noise: The share of the variance that its own fit calls noise.
        root: That of the prior covariance of its coefficients.
    """

    sites: Sites
    values: Column
    errors: Column
    design: Float[np.ndarray, "sites terms"]
    scale: float
    noise: float
    root: Float[np.ndarray, "terms terms"]


@final
class _Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray


def couple(fits: Sequence[tuple[Posterior, Report, Rows]], run: Run) -> Coupling:
    """The first fit lends its space and the shapes of its kernel. All have the same rows."""
    lead, _, lead_rows = fits[0]
    everywhere = locate_beside(lead.model, lead.graph.sites, lead_rows.table, "coords")
    is_placed = everywhere.are_placed()
    placed = everywhere.take(is_placed)
    place = np.full(len(everywhere), -1)
    place[is_placed] = placed.distinct()[1]
    responses = [_by_site(*fit, number, everywhere, place) for number, fit in enumerate(fits)]
    sites = functools.reduce(Sites.followed_by, (each.sites for each in responses))
    design = block_diag(*(each.design / each.scale for each in responses))
    some = rows_at(lead.model, placed.take(np.linspace(0, len(placed) - 1, _BLOCK).astype(int)))
    empty = np.zeros(design.shape[1])
    coupling = Coupling(
        _start(lead.model, placed, some, [each.noise for each in responses]),
        sites,
        np.concatenate([each.values / each.scale for each in responses]),
        np.concatenate([each.errors / each.scale**2 for each in responses]),
        np.array([each.scale for each in responses]),
        design,
        np.concatenate([np.full(each.design.shape[1], each.scale) for each in responses]),
        empty,
        np.diag(empty),
        np.diag(empty),
        0.0,
        np.eye(len(fits)),
        (),
    )
    root = block_diag(*(each.root for each in responses))
    index, neighbors = _graph(lead.model, sites, len(fits))
    response = tags_of(sites)[0].astype(int)
    own = response[index]
    # The first sites hold the long ranges, and an even sample of the rest holds the short.
    rank, counts = np.arange(len(own)) - own.searchsorted(own), np.bincount(own)
    is_searched = (rank < _FIRST_SITES) | (rank % -(-counts[own] // _SEARCHED_SITES) == 0)
    start = pack(coupling.model)
    for _ in range(2):  # The second search sees the regression as the first has changed it.
        coupling = _with_kernel(coupling, index[is_searched], neighbors[is_searched], start, run)
        coefficients, factor, together = _regress(coupling, index, neighbors, root)
        coupling = replace(coupling, coefficients=coefficients, factor=factor)
    alone = np.where(response[neighbors] == own[:, None], neighbors, -1)
    _, own_factor, apart = _regress(coupling, index, alone, root)
    gain = float((together - apart) @ (np.bincount(response) / counts)[own])
    correlations = np.asarray(_correlations(coupling.model.kernel, some))
    return replace(coupling, own_factor=own_factor, gain=gain, correlations=correlations)


def _by_site(
    posterior: Posterior,
    report: Report,
    rows: Rows,
    number: int,
    everywhere: Sites,
    place: Int[np.ndarray, " rows"],
) -> _Response:
    """Rows that are not normal stand as their pseudo-observations, and replicates as their mean."""
    model = posterior.model
    data, chosen = training_data(posterior, report, rows)
    measured = jax.tree.map(np.asarray, data.rows.measure(model))
    is_kept = place[chosen] >= 0
    chosen, values = chosen[is_kept], measured.value[is_kept]
    noise = float(model.likelihood.additive_variance()) if model.likelihood.is_additive else 0.0
    scale = np.sqrt(np.mean(posterior.field**2) + noise * model.latent)
    variances = np.broadcast_to(measured.variance, is_kept.shape)[is_kept].clip(1e-12 * scale**2)
    own = np.minimum(variances, noise)

    places, first, site = np.unique(place[chosen], return_index=True, return_inverse=True)
    weights = 1 / variances / np.bincount(site, 1 / variances)[site]
    amplitude = np.sqrt(np.bincount(site, weights**2 * own) / (noise or 1.0))
    sites = tagged(everywhere.take(chosen[first]), number, places, amplitude)
    order = order_of(sites, "maximin")
    columns = (
        np.bincount(site, weights * values),
        np.bincount(site, weights**2 * (variances - own)),
        sums_by(site, weights[:, None] * rows.design[chosen], len(places)),
    )
    count = rows.design.shape[1]
    spreads, axes = np.linalg.eigh(report.covariance[:count, :count])
    root = _LOOSENESS * axes * np.sqrt(spreads.clip(0))  # Coefficients that were held stay so.
    values, errors, design = (column[order] for column in columns)
    return _Response(sites.take(order), values, errors, design, scale, noise / scale**2, root)


def _start(lead: Model, sites: Sites, some: Row, noises: Sequence[float]) -> Model:
    """Without any correlation. A lone term gets a second, so that ranges can differ by response."""
    terms = terms_of(lead.kernel)
    if len(terms) == 1 and not has_pair_kernel(lead):
        extent = float(np.linalg.norm(np.ptp(sites.scaled(), axis=0)))
        terms += (Exponential(1.0, extent / 8),)

    def hold_scale(parameter: Parameter) -> Parameter:  # The matrices carry it.
        return constant(1.0) if parameter.name in ("sigma_C", "sigma_slope") else parameter

    terms = tuple(map_parameters(hold_scale, term) for term in terms)
    noise = np.clip(noises, 0.01, 0.9)
    shares = np.outer(1 / np.asarray(_mean_variances(terms, some)), 1 - noise) / len(terms)
    spreads = np.sqrt(np.vstack([shares, noise]))
    leanings = np.zeros((len(spreads), len(noise) * (len(noise) - 1) // 2))
    kernel = Coregionalized(terms, Parameter(spreads, lower=0.0), Parameter(leanings))
    return replace(for_kriging(lead), kernel=kernel, space=fixed(lead.space), local=None)


def _graph(lead: Model, sites: Sites, count: int) -> tuple[Int[np.ndarray, " some"], Indexes]:
    """Some sites, each with its own response's predecessors and the earlier responses' sites."""
    width = _OWN_NEIGHBORS + max(_OTHER_NEIGHBORS, 2 * (count - 1))
    pools = [Pool(lead, sites, number, _OWN_NEIGHBORS) for number in range(count)]
    chosen = [pool.members[:_REGRESSED_SITES] for pool in pools]
    found = []
    for number, index in enumerate(chosen):
        own, earlier = pools[number].predecessors(index), dict(enumerate(pools[:number]))
        both = with_other_responses(own, sites.take(index), sites, earlier, _OTHER_NEIGHBORS)
        found.append(widened(both, width))
    return np.concatenate(chosen), np.vstack(found)


def _with_kernel(
    coupling: Coupling, index: np.ndarray, neighbors: Indexes, start: np.ndarray, run: Run
) -> Coupling:
    """At the mode of Vecchia's likelihood of these sites, with the regression held."""
    model, sites = coupling.model, coupling.sites
    left = coupling.values - coupling.design @ coupling.coefficients

    def block(part: np.ndarray) -> tuple:
        rows = pad(part, _BLOCK)
        near, members = neighbors[rows], np.column_stack([neighbors[rows], index[rows]])
        unread = np.zeros((_BLOCK, 0))
        patch = patch_around(sites.take(index[rows]), sites.take(near), near >= 0, unread)
        weights = (np.arange(_BLOCK) < len(part)) * 1.0
        return patch._replace(nuggets=coupling.errors[members]), left[members], weights

    parts = cut(np.arange(len(index)), _BLOCK)
    share = np.asarray(1 / len(parts))
    blocks = [_log_density.given(model, start, share, *block(part)) for part in parts]

    def objective(point: np.ndarray) -> _Evaluation:
        total = sum(in_threads(lambda each: np.asarray(each(point)), blocks), np.zeros(()))
        return _Evaluation(float(total[0]) if np.isfinite(total).all() else -np.inf, total[1:])

    point, steps = pack(model), iter(range(MAX_STEPS, -1, -1))
    guess = np.full(len(point), 4 * len(coupling.scales) / len(index))
    with run.bar("Coupling the responses") as bar:

        def keep_going(*_: object) -> bool:
            bar.update()
            return next(steps) > 0

        here = Iterate(point, objective(point))
        point, _, problems = bfgs(
            objective, here, guess, np.ones(len(point), bool), _TOLERANCE, keep_going
        )
    return replace(coupling, model=jax.device_get(unpack(model, point)), problems=problems)


def _regress(
    coupling: Coupling, index: np.ndarray, neighbors: Indexes, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Column]:
    """By generalized least squares: the coefficients, their factor, and each site's log density."""
    sites, errors = coupling.sites, coupling.errors
    kriged = cokrige(coupling.model, sites, errors, neighbors, sites.take(index), errors[index])
    columns = np.column_stack([coupling.values, coupling.design])
    whitened = (columns[index] - kriged.weights @ columns) / np.sqrt(kriged.variance)[:, None]
    values, design = whitened[:, 0], whitened[:, 1:] @ root
    inverse = np.linalg.inv(np.linalg.cholesky(design.T @ design + np.eye(len(root)))).T
    found = inverse @ (values @ design @ inverse)
    densities = -((values - design @ found) ** 2 + np.log(kriged.variance)) / 2
    return root @ found, root @ inverse, densities


@compiled
def _mean_variances(terms: tuple[AbstractCovariance, ...], rows: Row) -> Float[Array, " terms"]:
    each = jax.vmap(lambda row: jnp.stack([covariance(term, row, row) for term in terms]))
    return each(rows).mean(0)


@compiled
def _correlations(kernel: Coregionalized, rows: Row) -> Float[Array, "responses responses"]:
    matrix = jnp.tensordot(_mean_variances(kernel.terms, rows), kernel.matrices()[:-1], 1)
    return matrix / jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix)))


@compiled
def _log_density(
    point: Array,
    model: Model,
    start: Array,
    share: Array,
    patch: Patch,
    values: Array,
    weights: Array,
) -> Array:
    """A block's, with its `share` of the prior; and then the gradient."""

    def of(point: Array) -> Array:
        moved = unpack(model, point)
        assert isinstance(moved.kernel, Coregionalized)
        sites = krige(moved, patch)
        gaps = values[:, -1] - (sites.weights * values[:, :-1]).sum(1)
        densities = -(gaps**2 / sites.kriging_variance + jnp.log(sites.kriging_variance)) / 2
        prior = moved.kernel.log_prior() - (((point - start) / _PRIOR_SD) ** 2).sum() / 2
        return weights @ densities + share * prior

    return jnp.append(*jax.value_and_grad(of)(point))
