"""New sites in chunks of one size, so that memory and compiling do not follow their number."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, final

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.ordering import curve_position
from .._inputs.table import Rows
from .._runtime.devices import Placement
from .._runtime.progress import progress_bar
from . import laws
from .locator import Locator

CACHE_BYTES = 2**27
_FEW_ROWS, _SMALL_CHUNK = 128, 64
_MIXED_CHUNK, _PLAIN_CHUNK = 512, 2048  # With and without draws, each fits the processor's cache.


@final
class Options(NamedTuple):
    """The arguments of `Fit.predict` that are not data."""

    target: str = "response"
    components: int = 64
    placement: Placement = Placement()
    progress: bool | None = None


@final
class Stream:
    """A posterior at some new rows, whose coordinates must be embedded."""

    def __init__(self, locator: Locator, rows: Rows, options: Options) -> None:
        self.locator, self.posterior, self.rows, self.options = (
            locator,
            locator.posterior,
            rows,
            options,
        )
        posterior, model, target = self.posterior, self.posterior.model, options.target
        self.draws = np.arange(min(options.components, posterior.num_draws))
        smooth = posterior.refined and (model.warp is not None or not model.likelihood.is_additive)
        transform = None if target == "latent" else posterior.transform()
        self.finish = laws.Finish(model.latent and target == "response", smooth, transform)

        size = _PLAIN_CHUNK if len(self.draws) == 1 else _MIXED_CHUNK
        self.size = options.placement.round_up(
            _SMALL_CHUNK if rows.usable.sum() <= _FEW_ROWS else size
        )
        self.match = np.full(len(rows.usable), -1, np.int32)
        if model.latent:
            for index in cut(np.flatnonzero(rows.usable), 65536):
                self.match[index] = locator.match(rows.coords[index])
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
        """The same before the warp, and unless `observe`, before the likelihood."""
        finish = laws.Finish(observe and self.finish.observe, self.finish.smooth, None)
        if self.finish.transform is None and finish.observe == self.finish.observe:
            return self
        inner = copy.copy(self)
        inner.finish, inner.options, inner.cache = finish, self.options, {}
        return inner

    def moments(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Computes every law once, and keeps as many as the cache holds."""
        mean, std = np.full((2, len(self.match)), np.nan)
        ensemble, room = self.ensemble(self.draws), CACHE_BYTES

        def work(number: int) -> tuple:
            law, *moments = self._laws(ensemble, self.chunks[number])
            return law, self.options.placement.fetch(moments)

        for number, (law, moments) in enumerate(self._each(work, "Predicting")):
            index = self.chunks[number]
            mean[index], std[index] = (part[: len(index)] for part in moments)
            if (room := room - sum(leaf.nbytes for leaf in jax.tree.leaves(law))) > 0:
                self.cache[number] = law
        return mean, std

    def evaluate(
        self, query: Callable, arguments: Float[np.ndarray, "rows queries *rest"]
    ) -> Float[np.ndarray, "queries rows"]:
        """`query(law, argument)` at every row, for each of its arguments."""
        ensemble, placement = self.ensemble(self.draws), self.options.placement

        def work(number: int) -> Any:
            index = self.chunks[number]
            law = self.cache.get(number) or self._laws(ensemble, index)[0]
            own = placement.split(arguments[pad(index, self.size)])
            return placement.fetch(laws.evaluate(query, law, own))

        result = np.full((arguments.shape[1], len(self.match)), np.nan)
        for part, index in zip(self._each(work, "Evaluating"), self.chunks, strict=True):
            result[:, index] = part[: len(index)].T
        return result

    def ensemble(self, draws: np.ndarray) -> laws.Ensemble:
        posterior, basis, roots = self.posterior, None, None
        if posterior.model.conditional.is_dense:
            field = columns(posterior.field, draws)
            basis = posterior.graph, field, posterior.nuggets, posterior.errors
        if posterior.regression is not None:
            roots = columns(posterior.regression.roots.T, draws).T
        varying, shared = jax.tree.map(lambda x: x[draws], (posterior.varying, posterior.shared))
        return self.options.placement.share(
            laws.Ensemble(posterior.model, varying, shared, basis, roots)
        )

    def trend(
        self, index: np.ndarray, coefficients: Float[np.ndarray, "draws terms"]
    ) -> np.ndarray:
        return (
            np.einsum("rt,dt->rd", self.rows.design[index], coefficients)
            + self.rows.offset[index, None]
        )

    def _each(self, work: Callable[[int], Any], label: str) -> Iterator:
        with progress_bar(label, self.options.progress, len(self.chunks)) as bar:
            for result in self.options.placement.map(work, range(len(self.chunks))):
                bar.update()
                yield result

    def _laws(self, ensemble: laws.Ensemble, index: np.ndarray) -> tuple:
        index, split = pad(index, self.size), self.options.placement.split
        finish = self.options.placement.share(self.finish)
        if self.match[index[0]] < 0:
            return laws.conditioned(ensemble, split(self._gather(index)), finish)
        return laws.smoothed(ensemble, *split(self._at_training_sites(index)), finish)

    def _gather(self, index: np.ndarray) -> laws.Chunk:
        posterior, rows, target = self.posterior, self.rows.take(index), self.options.target
        model, graph, neighbors = (
            posterior.model,
            posterior.graph,
            self.locator.neighbors(rows.coords),
        )
        offsets = graph.points[neighbors] - (rows.coords - graph.origin)[:, None]
        values = posterior.field[
            neighbors[..., None], self.draws if posterior.field.shape[1] > 1 else 0
        ]
        denoise = (
            target != "response"
            and posterior.refined
            and not (model.latent or model.conditional._is_bounded)
        )
        shares, errors = (
            None if old is None else np.column_stack([old[neighbors], np.full(len(index), own)])
            for old, own in (
                (posterior.nuggets, float(target == "response" or denoise)),
                (posterior.errors, 0.0),
            )
        )
        trend = self.trend(index, columns(posterior.coefficients.T, self.draws).T)
        added, blur = (
            (np.zeros((len(index), 1)), None) if target == "latent" else (trend, rows.blur)
        )
        chunk = laws.Chunk(
            rows.coords,
            offsets,
            rows.design[:, 1:],
            values,
            shares,
            errors,
            trend,
            added,
            rows.trials,
            blur=blur,
            denoise=denoise,
            means=None if posterior.mean is None else posterior.mean[neighbors],
        )
        if posterior.regression is None:
            return chunk
        return chunk._replace(
            design=self._design(index), loadings=posterior.regression.loadings[neighbors]
        )

    def _at_training_sites(self, index: np.ndarray) -> tuple:
        """All the draws give the two moments, and the first few the shape."""
        posterior, site = self.posterior, self.match[index]
        values, extra = posterior.field[site], np.zeros(len(index))
        if self.options.target != "latent":
            values = values + self.trend(index, posterior.coefficients)
            extra += 0.0 if self.rows.blur is None else self.rows.blur[index]
        if (error := posterior.regression) is not None:
            extra += (((self._design(index) - error.loadings[site]) @ error.roots[0]) ** 2).sum(1)
        mean, spread = values.mean(1, keepdims=True), values.std(1, keepdims=True)
        shape = values[:, self.draws] - values[:, self.draws].mean(1, keepdims=True)
        shape /= np.maximum(shape.std(1, keepdims=True), np.finfo(float).tiny)
        centers = mean + np.sqrt(1 - laws.SMOOTHING**2) * spread * shape
        return (
            centers,
            np.sqrt((laws.SMOOTHING * spread[:, 0]) ** 2 + extra),
            self.rows.trials[index],
        )

    def _design(self, index: np.ndarray) -> np.ndarray:
        assert self.posterior.regression is not None
        design = np.einsum("rt,tf->rf", self.rows.design[index], self.posterior.regression.basis)
        return np.zeros_like(design) if self.options.target == "latent" else design


def columns(array: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Some draws of the last axis, unless one serves them all."""
    return array[..., draws] if array.shape[-1] > 1 else array


def cut(index: np.ndarray, size: int) -> list[np.ndarray]:
    return [index[start : start + size] for start in range(0, len(index), size)]


def pad(index: np.ndarray, size: int) -> np.ndarray:
    return index[np.minimum(np.arange(size), len(index) - 1)]
