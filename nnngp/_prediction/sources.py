"""Where a row's distribution comes from: its neighbors, or the training site that it lies on."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._distributions.base import AbstractDistribution
from .._distributions.continuous import Normal
from .._distributions.outcomes import Categorical, Empirical
from .._geometry.sites import Sites
from .._parts.likelihoods import classes_of
from .._posterior.posterior import SMOOTHING, Posterior
from .._process.kriging import patch_around
from .._process.search import Search, is_selective
from .._runtime.compiling import compiled
from .._runtime.devices import Placement
from .._runtime.errors import DataWarning, warn
from .._runtime.shapes import Array
from .conditionals import Additions, conditioned, removes_nugget
from .ensemble import Chunk, Ensemble
from .left_out import LeftOut, OwnRows
from .outputs import AbstractOutput, Predicted, RowTerms
from .request import Request, trend_of, trends_at_sites
from .surface import Finder, OnSurface, on_surface

Index = Int[np.ndarray, " rows"]
_UNSEEN_CHANCE = 1e-12  # Of the other classes at a training site, so that no score is infinite.


class AbstractSource(abc.ABC):
    @abc.abstractmethod
    def __call__(
        self, request: Request, index: Index, ensemble: Ensemble, placement: Placement
    ) -> Predicted:
        """At one chunk of the request's rows."""


@final
class Neighbors(NamedTuple):
    """What some rows are conditioned on. The fields are those of `Chunk` and of `Additions`."""

    sites: Int[np.ndarray, "rows neighbors"]
    values: Float[np.ndarray, "rows neighbors #draws"]
    shares: Float[np.ndarray, "rows size"] | None
    errors: Float[np.ndarray, "rows size"] | None
    loadings: Float[np.ndarray, "rows neighbors loaded"] | None
    surface: OnSurface | None = None
    own: OwnRows | None = None
    fade: Float[np.ndarray, "rows size"] | None = None


class AbstractNeighbors(AbstractSource):
    """The model's conditional. The kinds differ in what they give it."""

    @abc.abstractmethod
    def neighbors(self, request: Request, index: Index, sites: Sites, share: float) -> Neighbors:
        """`share` is that of the noise variance that the conditional sees at the rows' sites."""

    def __call__(
        self, request: Request, index: Index, ensemble: Ensemble, placement: Placement
    ) -> Predicted:
        posterior, output = request.posterior, request.output
        rows = request.take(index)
        sites = request.sites.take(index)
        share = float(output.has_nugget or removes_nugget(ensemble, output))
        near = self.neighbors(request, index, sites, share)
        mask = near.sites >= 0
        covariates = request.rows.design[index, 1:]
        patch = patch_around(sites, posterior.graph.sites.take(near.sites), mask, covariates)
        patch = patch._replace(nuggets=near.fade)
        others = None
        if posterior.trends is not None:
            covariates, others = trends_at_sites(posterior, near.sites, request.coefficients)
            patch = patch._replace(neighbor_covariates=covariates)
        trend = trend_of(rows, request.coefficients)
        values = near.values if mask.all() else near.values * mask[..., None]
        added = None
        if not posterior.model.likelihood.is_direct:
            added = Additions(
                trend if output.has_trend else np.zeros((len(index), 1)),
                # A row that is left out solves for the effects of its labels again.
                request.input_variance(rows) if near.own is None else rows.input_variance,
                request.design(rows),
                near.loadings,
                near.surface,
                near.own,
            )
        chunk = Chunk(patch, values, trend, near.shares, near.errors, others)
        chunk, added, terms = placement.split((chunk, added, request.terms_at(index)))
        return conditioned(ensemble, chunk, added, placement.share(output), terms)


@final
class ChosenNeighbors(AbstractNeighbors):
    """Those that the model would choose."""

    def neighbors(self, request: Request, index: Index, sites: Sites, share: float) -> Neighbors:
        return _training_sites(request, index, sites, share, _chosen)


@final
class FadingNeighbors(AbstractNeighbors):
    """For a seamless map: each is drowned in noise before another takes its place."""

    def __init__(self, posterior: Posterior) -> None:
        self._field_variance = float(posterior.field[:, 0].var())
        conditional = posterior.model.conditional
        if conditional.has_kriging_mean:
            return
        name = type(getattr(conditional, "mean", conditional)).__name__
        if is_selective(posterior.model):
            raise ValueError(
                f"`seamless` needs more neighbors than this model chooses, and {name} may take "
                "only a fixed number. Leave it out, or use a conditional with `LinearMean`."
            )
        warn(
            f"`seamless` fades out the kriging weights, but {name} may also read its neighbors by "
            "rank, so the map can still jump where two swap places. `LinearMean` gives a map "
            "without jumps.",
            DataWarning,
        )

    def neighbors(self, request: Request, index: Index, sites: Sites, share: float) -> Neighbors:
        return _training_sites(request, index, sites, share, self._fading)

    def _fading(self, search: Search, sites: Sites) -> tuple[np.ndarray, np.ndarray | None]:
        found, fade = search.fading(sites)
        return found, np.pad(fade * self._field_variance, ((0, 0), (0, 1)))


@final
class OtherRows(AbstractNeighbors):
    """For the training rows themselves: the nearest of the others."""

    def __init__(self, left_out: LeftOut) -> None:
        self.left_out = left_out

    def neighbors(self, request: Request, index: Index, sites: Sites, share: float) -> Neighbors:
        left_out, posterior = self.left_out, request.posterior
        model = posterior.model
        index = left_out.source[index]
        found, values, errors = left_out.neighbors(request.locator.search, posterior, index)
        # A latent model's noise is added after its conditional.
        nugget = np.full(len(index), 0.0 if model.latent else model.likelihood.additive_variance())
        labels = left_out.labels(posterior, found, index)
        variance, through_trend = left_out.variance[index] - nugget, left_out.through_trend.T[index]
        own = OwnRows(left_out.value[index], variance, through_trend, labels)
        return Neighbors(found, values, None, np.column_stack([errors, nugget]), None, own=own)


@final
class LatentDraws(AbstractSource):
    """At sites of a latent field: all draws give the two moments, and the first few the shape.

    Args:
        match: Each row's site.
    """

    def __init__(self, match: Index) -> None:
        self.match = match

    def __call__(
        self, request: Request, index: Index, ensemble: Ensemble, placement: Placement
    ) -> Predicted:
        posterior = request.posterior
        site = self.match[index]
        rows = request.take(index)
        values = posterior.field[site]
        if request.output.has_trend:
            values = values + trend_of(rows, posterior.coefficients)
        extra = request.input_variance(rows)
        extra = np.zeros(len(index)) if extra is None else extra
        if (error := posterior.regression) is not None:
            left = request.design(rows)
            assert left is not None
            left[:, : error.loadings.shape[1]] -= error.loadings[site]
            extra = extra + ((left @ error.factors[0]) ** 2).sum(1)
        spread = values.std(1, keepdims=True)
        shape = values[:, request.draws] - values[:, request.draws].mean(1, keepdims=True)
        shape /= np.maximum(shape.std(1, keepdims=True), np.finfo(float).tiny)
        centers = values.mean(1, keepdims=True) + np.sqrt(1 - SMOOTHING**2) * spread * shape
        width = np.sqrt((SMOOTHING * spread[:, 0]) ** 2 + extra)
        by_row = placement.split((centers, width, request.terms_at(index)))
        return _narrow_normals(ensemble, placement.share(request.output), *by_row)


@final
class SeenValues(AbstractSource):
    """At training sites that a map passes through: the values that were seen there."""

    def __init__(self, match: Index) -> None:
        self.match = match

    def __call__(
        self, request: Request, index: Index, ensemble: Ensemble, placement: Placement
    ) -> Predicted:
        posterior, locator = request.posterior, request.locator
        likelihood = posterior.model.likelihood
        site = self.match[index]
        if likelihood.is_direct:  # Each row is a site, so several may lie here.
            near = locator.search(request.sites.take(index))
            sites = posterior.graph.sites
            is_here = (near >= 0) & (
                sites.take(near).points == sites.take(site[:, None]).points
            ).all(2)
            is_here[:, 0] |= ~is_here.any(1)
            values = locator.wrapped(posterior.field[near].mean(2))
            weights = is_here / is_here.sum(1, keepdims=True)
        else:
            trend = trend_of(request.take(index), posterior.coefficients).mean(1)
            signal = posterior.field[site].mean(1) + trend
            values = request.output.values(signal[:, None], request.terms_at(index))
            weights = np.ones(values.shape)
        return _seen(*placement.split((values, weights)), len(classes_of(likelihood)))


def _chosen(search: Search, sites: Sites) -> tuple[np.ndarray, np.ndarray | None]:
    return search(sites), None


def _training_sites(
    request: Request, index: Index, sites: Sites, share: float, find: Finder
) -> Neighbors:
    posterior, locator = request.posterior, request.locator
    found, fade = find(locator.search, sites)

    def members(values: np.ndarray | None, own: float) -> np.ndarray | None:
        return (
            None if values is None else np.column_stack([values[found], np.full(len(found), own)])
        )

    field = posterior.field
    covariates = request.rows.design[index, 1:]
    return Neighbors(
        found,
        field.take(found, 0) if field.shape[1] == 1 else field[found[..., None], request.draws],
        members(posterior.noise_shares, share),
        members(posterior.errors, 0.0),
        None if posterior.regression is None else posterior.regression.loadings.take(found, 0),
        on_surface(locator, sites, covariates, found, fade, find),
        fade=fade,
    )


@compiled
def _narrow_normals(
    ensemble: Ensemble, output: AbstractOutput, centers: Array, width: Array, rows: RowTerms
) -> Predicted:
    return output.distributions(ensemble, lambda draw: Normal(centers[:, draw], width), rows)


@compiled
def _seen(values: Array, weights: Array, num_classes: int) -> Predicted:
    def one(values: Array, weights: Array) -> Predicted:
        found: AbstractDistribution = Empirical(values, weights)
        if num_classes:
            shares = weights @ (values[:, None] == jnp.arange(num_classes))
            found = Categorical(jnp.log(shares + _UNSEEN_CHANCE))
        return found, found.mean(), jnp.sqrt(found.variance())

    return eqx.filter_vmap(one)(values, weights)
