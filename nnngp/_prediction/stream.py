"""New sites in chunks of one size, so that memory and compiling do not follow their number."""

from collections.abc import Callable, Iterator
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._distributions.base import AbstractDistribution
from .._geometry.ordering import curve_position
from .._inputs.table import Rows
from .._parts.model import is_exact
from .._runtime.compiling import compiled, cut, pad
from .._runtime.devices import Placement
from .._runtime.progress import progress_bar
from .._runtime.records import replace
from .._runtime.shapes import Array, Column
from .ensemble import Ensemble
from .left_out import LeftOut
from .locator import Locator
from .outputs import AbstractOutput, Predicted, labels_at, output_of
from .request import Options, Request
from .sources import (
    AbstractSource,
    ChosenNeighbors,
    FadingNeighbors,
    LatentDraws,
    OtherRows,
    SeenValues,
)

CACHE_BYTES = 2**27
_FEW_ROWS = 128
_SMALL_CHUNK = 64
# With and without draws, each fits the processor's cache.
_MIXED_CHUNK = 512
_PLAIN_CHUNK = 2048


@final
class Stream:
    """A posterior at some rows.

    Args:
        left_out: If the rows are the training rows, each of which is to be left out.

    Attributes:
        is_exact: Whether the output passes through the training values.
        match: The training site that each row takes its value from, or -1.
    """

    def __init__(
        self, locator: Locator, rows: Rows, options: Options, left_out: LeftOut | None = None
    ) -> None:
        self.locator = locator
        self.posterior = posterior = locator.posterior
        self.options = options
        self.left_out = left_out
        output = output_of(posterior, options.target)
        self.request = request = Request.of(locator, rows, output, options.components)
        self.rows = rows = request.rows
        self.is_exact = is_exact(posterior.model) and output.has_nugget
        self.match = self._matches()

        is_plain = len(request.draws) == 1 and posterior.imputer is None and not options.seamless
        size = _PLAIN_CHUNK if is_plain else _MIXED_CHUNK
        self.size = options.placement.round_up(
            _SMALL_CHUNK if rows.usable.sum() <= _FEW_ROWS else size
        )
        new = np.flatnonzero(rows.usable & (self.match < 0))
        if len(new) > size:  # Sites near one another share neighbors, and so the processor's cache.
            new = new[np.argsort(curve_position(request.sites.take(new).points))]
        off_graph: AbstractSource = ChosenNeighbors()
        if left_out is not None:
            off_graph = OtherRows(left_out)
        elif options.seamless:
            off_graph = FadingNeighbors(posterior)
        on_graph = SeenValues(self.match) if self.is_exact else LatentDraws(self.match)
        self.chunks = [
            (source, index)
            for source, chosen in ((off_graph, new), (on_graph, np.flatnonzero(self.match >= 0)))
            for index in cut(chosen, self.size)
        ]
        self.cache: dict[int, AbstractDistribution] = {}

    def __getstate__(self) -> dict[str, Any]:
        """JAX's arrays would come back in single precision, and its devices not at all."""
        return vars(self) | {"cache": {}, "options": self.options._replace(placement=Placement())}

    @property
    def output(self) -> AbstractOutput:
        return self.request.output

    @property
    def labels(self) -> tuple[str | int | float, ...]:
        """Those of the output, if it is of classes or grades."""
        return labels_at(self.posterior, self.options.target)

    def ending_at(self, output: AbstractOutput) -> Self:
        """The same with an earlier output, such as `before_warp`'s, and without the climate."""
        request = self.request
        is_same = type(output) is type(self.output) and self.output.transform is None
        if is_same and request.terms.climate is None:
            return self
        request = request._replace(output=output, terms=request.terms._replace(climate=None))
        return replace(self, request=request, cache={})

    def informed(self, borrowed: Float[np.ndarray, "rows 3"]) -> Self:
        """With what other responses say of each row, as in `RowTerms`."""
        terms = self.request.terms._replace(borrowed=borrowed)
        return replace(self, request=self.request._replace(terms=terms), cache={})

    def moments(self) -> tuple[Column, Column]:
        """Computes every distribution once, and keeps as many as the cache holds."""
        mean, std = np.full((2, len(self.match)), np.nan)
        ensemble = self.ensemble(self.request.draws)
        free_bytes = CACHE_BYTES

        def work(number: int) -> tuple:
            distribution, *moments = self._distributions(ensemble, number)
            return distribution, self.options.placement.fetch(moments)

        for number, (distribution, moments) in enumerate(self._each(work, "Predicting")):
            index = self.chunks[number][1]
            mean[index], std[index] = (part[: len(index)] for part in moments)
            free_bytes -= sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(distribution))
            if free_bytes > 0:
                self.cache[number] = distribution
        return mean, std

    def evaluate(
        self, query: Callable, arguments: Float[np.ndarray, "rows queries *rest"]
    ) -> Float[np.ndarray, "queries rows"]:
        """`query(distribution, argument)` at every row, for each of its arguments."""
        ensemble = self.ensemble(self.request.draws)
        placement = self.options.placement

        def work(number: int) -> np.ndarray:
            distribution = self.cache.get(number) or self._distributions(ensemble, number)[0]
            own = placement.split(arguments[pad(self.chunks[number][1], self.size)])
            return placement.fetch(answers(query, distribution, own))

        result = np.full((arguments.shape[1], len(self.match)), np.nan)
        for part, (_, index) in zip(self._each(work, "Evaluating"), self.chunks, strict=True):
            result[:, index] = part[: len(index)].T
        return result

    def ensemble(self, draws: np.ndarray) -> Ensemble:
        return self.options.placement.share(Ensemble.of(self.posterior, draws))

    def _matches(self) -> Int[np.ndarray, " rows"]:
        posterior = self.posterior
        match = np.full(len(self.rows.usable), -1, np.int32)
        has_values = posterior.model.latent or self.is_exact
        if self.left_out is not None or self.options.prior or not has_values:
            return match
        for index in cut(np.flatnonzero(self.rows.usable), 65536):
            match[index] = self.locator.match(self.request.sites.take(index))
        if self.is_exact and posterior.noise_shares is not None:
            # Replicates, weights, limits and known errors leave a site's value in doubt.
            match[posterior.noise_shares[match] != 1] = -1
            if posterior.errors is not None and posterior.imputer is None:
                match[posterior.errors[match] > 0] = -1
        return match

    def _each(self, work: Callable[[int], Any], label: str) -> Iterator:
        with progress_bar(label, self.options.progress, len(self.chunks)) as bar:
            for result in self.options.placement.map(work, range(len(self.chunks))):
                bar.update()
                yield result

    def _distributions(self, ensemble: Ensemble, number: int) -> Predicted:
        source, index = self.chunks[number]
        return source(self.request, pad(index, self.size), ensemble, self.options.placement)


def quantile(distribution: AbstractDistribution, level: Array) -> Array:
    """A query."""
    return distribution.quantile(level)


@compiled
def answers(
    query: Callable,
    distributions: AbstractDistribution,
    arguments: Float[Array, "sites queries *rest"],
) -> Float[Array, "sites queries"]:
    def column(argument: Array) -> Array:
        return eqx.filter_vmap(query)(distributions, argument)

    return jax.lax.map(column, jnp.moveaxis(arguments, 1, 0)).T
