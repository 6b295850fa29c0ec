"""New sites in chunks of one size, so that memory and compiling do not follow their number."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, final

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.ordering import curve_position
from .._inputs.table import Rows
from .._parts.conditionals import has_kriging_mean, is_bounded
from .._parts.likelihoods import classes_of, is_direct, noise_variance
from .._parts.model import Model, is_exact
from .._posterior.expansion import expanded, label_variance
from .._posterior.posterior import Posterior
from .._process.search import is_selective
from .._runtime.devices import Placement
from .._runtime.errors import DataWarning, warn
from .._runtime.progress import progress_bar
from . import chunks
from .expectation import mean_transform
from .left_out import LeftOut
from .locator import Locator

CACHE_BYTES = 2**27
_FEW_ROWS = 128
_SMALL_CHUNK = 64
# With and without draws, each fits the processor's cache.
_MIXED_CHUNK = 512
_PLAIN_CHUNK = 2048


@final
class Options(NamedTuple):
    """The arguments of `Fit.predict` that are not data.

    Attributes:
        prior: Draws are of a new field, which no training site informs.
    """

    target: str = "response"
    components: int = 64
    placement: Placement = Placement()
    progress: bool | None = None
    seamless: bool = False
    prior: bool = False


@final
class Stream:
    """A posterior at some new rows, whose coordinates must be embedded."""

    def __init__(
        self, locator: Locator, rows: Rows, options: Options, left_out: LeftOut | None = None
    ) -> None:
        self.locator = locator
        self.posterior = locator.posterior
        self.rows = rows
        self.options = options
        self.left_out = left_out
        if options.seamless:
            _check_seamless(self.posterior.model)
        posterior = self.posterior
        model = self.posterior.model
        target = options.target
        if is_direct(model.likelihood) and target != "response":
            raise ValueError(
                f"`target` is {target!r}, but under Direct() there is only the response. Leave it "
                f"out."
            )
        self.is_exact = is_exact(model) and target == "response"
        self.climate = None
        if posterior.climate is not None:
            center, spread = posterior.climate.at(rows.coords)
            self.climate = center * (target != "latent"), spread
        self.draws = np.arange(min(options.components, posterior.num_draws))
        smooth = posterior.refined and (model.warp is not None or not model.likelihood.is_additive)
        transform = None if target == "latent" else posterior.transform()
        if target == "mean":
            transform = mean_transform(posterior)
        excess = None if target == "latent" else posterior.excess
        self.finish = chunks.Finish(
            model.latent and target == "response", smooth, transform, excess
        )

        is_plain = len(self.draws) == 1 and posterior.imputer is None and not options.seamless
        size = _PLAIN_CHUNK if is_plain else _MIXED_CHUNK
        self.size = options.placement.round_up(
            _SMALL_CHUNK if rows.usable.sum() <= _FEW_ROWS else size
        )
        self.match = np.full(len(rows.usable), -1, np.int32)
        if (model.latent or self.is_exact) and left_out is None and not options.prior:
            for index in cut(np.flatnonzero(rows.usable), 65536):
                self.match[index] = locator.match(rows.coords[index])
        if self.is_exact and posterior.nuggets is not None:
            # Replicates, limits and known errors leave a site's value in doubt.
            errors = 0.0 if posterior.errors is None else posterior.errors[self.match]
            is_flexible = posterior.imputer is not None
            self.match[(posterior.nuggets[self.match] < 1) | (errors > 0) & (not is_flexible)] = -1
        new = np.flatnonzero(rows.usable & (self.match < 0))
        if len(new) > size:  # Sites near one another share neighbors, and so the processor's cache.
            new = new[np.argsort(curve_position(rows.coords[new]))]
        self.chunks = cut(new, self.size)
        self.chunks += cut(np.flatnonzero(self.match >= 0), self.size)
        self.cache: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """JAX's arrays would come back in single precision, and its devices not at all."""
        return vars(self) | {"cache": {}, "options": self.options._replace(placement=Placement())}

    def unfinished(self, observe: bool = False) -> Self:
        """The same before the climate and the warp, and unless `observe`, before the likelihood."""
        finish = self.finish._replace(observe=observe and self.finish.observe, transform=None)
        is_bare = self.finish.transform is None and self.climate is None
        if is_bare and finish.observe == self.finish.observe:
            return self
        inner = copy.copy(self)
        inner.finish = finish
        inner.climate = None
        inner.cache = {}
        return inner

    def moments(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Computes every distribution once, and keeps as many as the cache holds."""
        mean, std = np.full((2, len(self.match)), np.nan)
        ensemble = self.ensemble(self.draws)
        room = CACHE_BYTES

        def work(number: int) -> tuple:
            distribution, *moments = self._distributions(ensemble, self.chunks[number])
            return distribution, self.options.placement.fetch(moments)

        for number, (distribution, moments) in enumerate(self._each(work, "Predicting")):
            index = self.chunks[number]
            mean[index], std[index] = (part[: len(index)] for part in moments)
            room -= sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(distribution))
            if room > 0:
                self.cache[number] = distribution
        return mean, std

    def evaluate(
        self, query: Callable, arguments: Float[np.ndarray, "rows queries *rest"]
    ) -> Float[np.ndarray, "queries rows"]:
        """`query(distribution, argument)` at every row, for each of its arguments."""
        ensemble = self.ensemble(self.draws)
        placement = self.options.placement

        def work(number: int) -> Any:
            index = self.chunks[number]
            distribution = self.cache.get(number) or self._distributions(ensemble, index)[0]
            own = placement.split(arguments[pad(index, self.size)])
            return placement.fetch(chunks.evaluate(query, distribution, own))

        result = np.full((arguments.shape[1], len(self.match)), np.nan)
        for part, index in zip(self._each(work, "Evaluating"), self.chunks, strict=True):
            result[:, index] = part[: len(index)].T
        return result

    def ensemble(self, draws: np.ndarray) -> chunks.Ensemble:
        return self.options.placement.share(ensemble_of(self.posterior, draws))

    def take(self, index: np.ndarray) -> Rows:
        """Some rows, with the trend's features."""
        return expanded(self.posterior, self.rows.take(index))

    def _each(self, work: Callable[[int], Any], label: str) -> Iterator:
        with progress_bar(label, self.options.progress, len(self.chunks)) as bar:
            for result in self.options.placement.map(work, range(len(self.chunks))):
                bar.update()
                yield result

    def _distributions(self, ensemble: chunks.Ensemble, index: np.ndarray) -> tuple:
        index = pad(index, self.size)
        split = self.options.placement.split
        finish = self.options.placement.share(self.finish)
        if self.match[index[0]] < 0:
            found = chunks.conditioned(ensemble, split(self._gather(index)), finish)
        elif self.is_exact:
            num_classes = len(classes_of(self.posterior.model.likelihood))
            return chunks.seen(*split(self._seen(index)), num_classes)
        else:
            found = chunks.smoothed(ensemble, *split(self._at_training_sites(index)), finish)
        if self.climate is None:
            return found
        return chunks.rescaled(found, *split([part[index] for part in self.climate]))

    def finished(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Some rows' values, by column, with the warp and the climate undone."""
        if self.finish.transform is not None:
            values = np.asarray(chunks.unwarp(self.finish.transform, values))
        if self.climate is None:
            return values
        return self.climate[0][index, None] + self.climate[1][index, None] * values

    def _seen(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The training values at these sites, and their weights."""
        posterior = self.posterior
        field = posterior.field.mean(1) if posterior.field.shape[1] > 1 else posterior.field[:, 0]
        if not is_direct(posterior.model.likelihood):
            trend = trend_of(self.take(index), posterior.coefficients).mean(1, keepdims=True)
            values = self.finished(field[self.match[index], None] + trend, index)
            return values, np.ones(values.shape)
        near = self.locator.neighbors(self.rows.coords[index])
        points = posterior.graph.points
        is_here = (near >= 0) & (points[near] == points[self.match[index], None]).all(2)
        is_here[:, 0] |= ~is_here.any(1)
        values = field[near] % (2 * np.pi) if self.locator.is_circular else field[near]
        return values, is_here / is_here.sum(1, keepdims=True)

    def _gather(self, index: np.ndarray) -> chunks.Chunk:
        posterior = self.posterior
        model = posterior.model
        target = self.options.target
        rows = self.take(index)
        points = rows.coords - posterior.graph.origin
        is_latent = target == "latent"
        denoise = (
            target != "response"
            and posterior.refined
            and not (model.latent or is_bounded(model.conditional))
        )
        trend = trend_of(rows, columns(posterior.coefficients.T, self.draws).T)
        chunk = chunks.Chunk(
            locations=rows.coords,
            offsets=None,
            covariates=self.rows.design[index, 1:],
            values=None,
            shares=None,
            errors=None,
            trend=trend,
            added=np.zeros((len(index), 1)) if is_latent else trend,
            trials=rows.trials,
            design=None if posterior.regression is None else self._design(rows),
            input_variance=None if is_latent else self._input_variance(rows),
            denoise=denoise,
        )
        if self.left_out is not None:
            neighbors, chunk = self._without_own_row(index, rows, chunk)
        elif self.options.seamless:
            neighbors, fade = self.locator.search.fading(points)
            chunk = self._from_neighbors(neighbors, chunk)._replace(
                mask=neighbors >= 0, fade=fade * self._field_variance
            )
        else:
            neighbors = self.locator.search(points)
            chunk = self._from_neighbors(neighbors, chunk)
            chunk = chunk._replace(mask=None if (neighbors >= 0).all() else neighbors >= 0)
        if is_direct(model.likelihood):
            chunk = chunk._replace(added=None)
        if posterior.trends is not None:
            coefficients = columns(posterior.coefficients.T, self.draws).T
            covariates, trends = rows_of_sites(posterior, neighbors, coefficients)
            chunk = chunk._replace(neighbor_covariates=covariates, neighbor_trends=trends)
        if chunk.mask is not None:
            chunk = chunk._replace(values=chunk.values * chunk.mask[..., None])
        return chunk._replace(offsets=posterior.graph.points.take(neighbors, 0) - points[:, None])

    def _from_neighbors(self, neighbors: np.ndarray, chunk: chunks.Chunk) -> chunks.Chunk:
        posterior = self.posterior

        def with_own(values: np.ndarray | None, own: float) -> np.ndarray | None:
            if values is None:
                return None
            return np.column_stack([values[neighbors], np.full(len(neighbors), own)])

        field = posterior.field
        is_single = field.shape[1] == 1
        return chunk._replace(
            values=field.take(neighbors, 0)
            if is_single
            else field[neighbors[..., None], self.draws],
            shares=with_own(
                posterior.nuggets, float(self.options.target == "response" or chunk.denoise)
            ),
            errors=with_own(posterior.errors, 0.0),
            means=None if posterior.mean is None else posterior.mean[neighbors],
            loadings=None
            if posterior.regression is None
            else posterior.regression.loadings.take(neighbors, 0),
        )

    def _without_own_row(
        self, index: np.ndarray, rows: Rows, chunk: chunks.Chunk
    ) -> tuple[np.ndarray, chunks.Chunk]:
        assert self.left_out is not None
        model = self.posterior.model
        index = self.left_out.source[index]
        neighbors, values, errors, loadings = self.left_out.neighbors(
            self.locator.search, self.posterior, index
        )
        # A latent model's noise is added after its conditional.
        nugget = np.full(len(index), 0.0 if model.latent else noise_variance(model.likelihood))
        beside = self.left_out.variance[index] - nugget
        return neighbors, chunk._replace(
            values=values,
            errors=np.column_stack([errors, nugget]),
            loadings=loadings,
            input_variance=rows.input_variance,
            mask=neighbors >= 0,
            own=np.column_stack([self.left_out.value[index], beside]),
            labels=self.left_out.labels(self.posterior, neighbors, index),
        )

    def _at_training_sites(self, index: np.ndarray) -> tuple:
        """All the draws give the two moments, and the first few the shape."""
        posterior = self.posterior
        site = self.match[index]
        rows = self.take(index)
        values = posterior.field[site]
        extra = np.zeros(len(index))
        if self.options.target != "latent":
            values = values + trend_of(rows, posterior.coefficients)
            known = self._input_variance(rows)
            extra += 0.0 if known is None else known
        if (error := posterior.regression) is not None:
            left = self._design(rows)
            left[:, : error.loadings.shape[1]] -= error.loadings[site]
            extra += ((left @ error.factors[0]) ** 2).sum(1)
        mean = values.mean(1, keepdims=True)
        spread = values.std(1, keepdims=True)
        shape = values[:, self.draws] - values[:, self.draws].mean(1, keepdims=True)
        shape /= np.maximum(shape.std(1, keepdims=True), np.finfo(float).tiny)
        centers = mean + np.sqrt(1 - chunks.SMOOTHING**2) * spread * shape
        return centers, np.sqrt((chunks.SMOOTHING * spread[:, 0]) ** 2 + extra), rows.trials

    def _design(self, rows: Rows) -> np.ndarray:
        assert self.posterior.regression is not None
        design = _products(rows.design, self.posterior.regression.basis)
        return np.zeros_like(design) if self.options.target == "latent" else design

    def _input_variance(self, rows: Rows) -> np.ndarray | None:
        if not self.posterior.labels:
            return rows.input_variance
        return rows.input_variance + label_variance(self.posterior, rows.table)

    @functools.cached_property
    def _field_variance(self) -> float:
        return float(self.posterior.field[:, 0].var())


def ensemble_of(posterior: Posterior, draws: np.ndarray) -> chunks.Ensemble:
    basis = factors = None
    if posterior.model.conditional.is_dense:
        basis = (
            posterior.graph,
            columns(posterior.field, draws),
            posterior.nuggets,
            posterior.errors,
        )
    if posterior.regression is not None:
        factors = columns(posterior.regression.factors.T, draws).T
    model, varying = posterior.without_trend()
    varying, shared = jax.tree.map(lambda x: x[draws], (varying, posterior.shared))
    return chunks.Ensemble(model, varying, shared, basis, factors)


def rows_of_sites(
    posterior: Posterior, sites: np.ndarray, coefficients: Float[np.ndarray, "draws terms"]
) -> tuple[np.ndarray, np.ndarray]:
    """Some training sites' covariates, and their trends under each draw of the regression."""
    assert posterior.trends is not None
    covariates = posterior.graph.covariates[sites]
    shifts = (coefficients - posterior.coefficients.mean(0))[:, : 1 + covariates.shape[-1]]
    return covariates, posterior.trends[sites, None] + shifts[:, 0] + covariates @ shifts[:, 1:].T


def trend_of(
    rows: Rows, coefficients: Float[np.ndarray, "draws terms"]
) -> Float[np.ndarray, "rows draws"]:
    return _products(rows.design, coefficients.T) + rows.offset[:, None]


def _products(design: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """BLAS rounds a row by its place in the chunk, so it is used only where its speed matters."""
    return design @ matrix if len(matrix) > 16 else np.einsum("rt,tf->rf", design, matrix)


def _check_seamless(model: Model) -> None:
    if has_kriging_mean(model.conditional):
        return
    name = type(getattr(model.conditional, "mean", model.conditional)).__name__
    if is_selective(model):
        raise ValueError(
            f"`seamless` needs more neighbors than this model chooses, and {name} may take only a "
            "fixed number. Leave it out, or use a conditional with `LinearMean`."
        )
    warn(
        f"`seamless` fades out the kriging weights, but {name} may also read its neighbors by "
        "rank, so the map can still jump where two swap places. `LinearMean` gives a map without "
        "jumps.",
        DataWarning,
    )


def columns(array: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Some draws of the last axis, unless one serves them all."""
    return array[..., draws] if array.shape[-1] > 1 else array


def cut(index: np.ndarray, size: int) -> list[np.ndarray]:
    return [index[start : start + size] for start in range(0, len(index), size)]


def pad(index: np.ndarray, size: int) -> np.ndarray:
    return index[np.minimum(np.arange(size), len(index) - 1)]
