"""Several responses as formats 1 to 5 saved them: each regressed on the earlier ones.

Nothing is fitted this way, but such a file must predict as it did (Requeima et al., 2019).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._inputs.table import Rows
from .._runtime.seeds import Seed, derive
from .joint import AbstractLink
from .locator import Locator
from .request import Options
from .sampling import Sampler
from .stream import Stream


@final
class Earlier(NamedTuple):
    """What is known, at some rows, of the responses so far: after their warps, without offsets.

    Attributes:
        factors: Their errors are these times independent standard normals.
    """

    means: Float[np.ndarray, "rows responses"]
    factors: Float[np.ndarray, "rows responses responses"]

    @classmethod
    def none(cls, rows: int) -> "Earlier":
        return cls(np.zeros((rows, 0)), np.zeros((rows, 0, 0)))

    def slopes(self, coefficients: np.ndarray, num_terms: int) -> Float[np.ndarray, " responses"]:
        """Those on the earlier responses, which end a regression of `num_terms`."""
        return coefficients.mean(0)[num_terms - self.means.shape[1] : num_terms]

    def inherited(
        self, coefficients: np.ndarray, num_terms: int
    ) -> Float[np.ndarray, "rows responses"]:
        """The errors that reach a response that is regressed on the earlier ones."""
        return np.einsum("j,rjk->rk", self.slopes(coefficients, num_terms), self.factors)

    def extend(self, rows: Rows, coefficients: np.ndarray | None = None) -> Rows:
        """The rows with the earlier responses as covariates, and the variance of their errors."""
        if not self.means.shape[1]:
            return rows
        design = np.hstack([rows.design, self.means])
        variance = rows.input_variance
        if coefficients is not None:
            inherited = (self.inherited(coefficients, design.shape[1]) ** 2).sum(1)
            variance = inherited + (0.0 if variance is None else variance)
        usable = rows.usable & ~np.isnan(self.means).any(1)
        return rows._replace(design=design, usable=usable, input_variance=variance)

    def then(
        self, locator: Locator, measured: np.ndarray, rows: Rows, options: Options
    ) -> "Earlier":
        """With one more response: as it was `measured` at the row's site, or else predicted."""
        posterior = locator.posterior
        count = len(rows.usable)
        rows = self.extend(
            rows._replace(offset=np.zeros(count), trials=np.ones(count), input_variance=None)
        )
        rows, sites = locator.place(rows)
        site = np.full(count, -1)
        site[rows.usable] = locator.match(sites.take(rows.usable))
        known = np.where(site >= 0, measured[site], np.nan)
        rows = rows._replace(usable=rows.usable & np.isnan(known))
        noisy = options.target == "response" and posterior.model.likelihood.is_additive
        stream = Stream(locator, rows, options._replace(target="response" if noisy else "signal"))
        mean, std = stream.ending_at(stream.output.before_warp()).moments()
        factor = np.column_stack(
            [self.inherited(posterior.coefficients, rows.design.shape[1]), std]
        )
        factor[~np.isnan(known)] = 0.0
        factors = np.concatenate(
            [np.pad(self.factors, ((0, 0), (0, 0), (0, 1))), factor[:, None]], axis=1
        )
        return Earlier(
            np.column_stack([self.means, np.where(np.isnan(known), mean, known)]), factors
        )


@final
class Chain(AbstractLink):
    """`measured` holds each response's value at the sites of its graph, or NaN."""

    def __init__(self, measured: dict[str, np.ndarray]) -> None:
        self._measured = measured

    def saved(self) -> dict[str, Any]:
        return {"measured": self._measured}

    def streams(
        self, locators: dict[str, Locator], rows: dict[str, Rows], options: Options
    ) -> tuple[dict[str, Stream], Callable[[bool], Callable]]:
        count = len(next(iter(rows.values())).usable)
        earlier = Earlier.none(count)
        streams: dict[str, Stream] = {}
        for name, locator in locators.items():
            own = rows[name]
            if options.target == "latent":
                unknown = np.full((count, len(streams)), np.nan)
                own = own._replace(design=np.hstack([own.design, unknown]))
            else:
                own = earlier.extend(own, locator.posterior.coefficients)
            streams[name] = Stream(locator, own, options)
            if options.target != "latent" and len(streams) < len(locators):
                earlier = earlier.then(locator, self._measured[name], rows[name], options)
        return streams, functools.partial(_drawer, streams, earlier)


def _drawer(streams: dict[str, Stream], earlier: Earlier, sequential: bool) -> Callable:
    """Each response is drawn in turn, shifted by its slopes times the errors of those before it."""
    samplers = {name: Sampler(stream, sequential) for name, stream in streams.items()}
    means, factors = earlier

    def draw(size: int, seed: Seed, tick: Callable) -> np.ndarray:
        result = np.empty((size, len(means), len(streams)))
        errors = np.zeros((means.shape[1], size, len(means)))
        for number, sampler in enumerate(samplers.values()):
            count = min(number, len(errors))
            terms = sampler.stream.rows.design.shape[1]
            slopes = sampler.posterior.coefficients.mean(0)[terms - count : terms]
            shift = np.tensordot(slopes, errors[:count], 1) if count else None
            signal = errors[number] if number < len(errors) else None
            result[..., number] = sampler.draw(
                size, derive(seed, number), lambda done: tick(done / len(samplers)), shift, signal
            )
            if signal is not None:
                signal -= sampler.stream.rows.offset + means[:, number]
                signal[:, ~(factors[:, number, number] > 0)] = 0.0  # Where it was measured.
        return result

    return draw
