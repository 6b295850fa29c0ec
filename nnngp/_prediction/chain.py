"""Several responses, each regressed on the earlier ones, as in Requeima et al. (2019)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._inputs.locations import Locations
from .._inputs.table import Rows
from .._runtime.seeds import Seed, derive
from .base import AbstractPrediction, Internals, internals_of
from .locator import Locator
from .prediction import Prediction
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
        self, locator: Locator, measured: np.ndarray, rows: Rows, own: Any, options: Options
    ) -> "Earlier":
        """With one more response: as measured in the row, or else at its site, or else predicted.

        Args:
            measured: The response's value at each site of its graph, or NaN.
            own: Its value in each of the rows, or NaN.
        """
        posterior = locator.posterior
        count = len(rows.usable)
        rows = self.extend(
            rows._replace(offset=np.zeros(count), trials=np.ones(count), input_variance=None)
        )
        known = np.broadcast_to(own, count).copy()
        rows, sites = locator.place(rows)
        site = np.full(count, -1)
        site[rows.usable] = locator.match(sites.take(rows.usable))
        known = np.where(np.isnan(known) & (site >= 0), measured[site], known)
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
class JointPrediction(AbstractPrediction):
    """Several responses at new sites. `prediction[name]` is the `Prediction` of one.

    Draws have shape `(count, sites, responses)`, and they and areas are joint across responses.

    Attributes:
        responses: Their names, in the order of the columns of `y`.
        mean: Shape `(sites, responses)`.
        std: The standard deviation, likewise.
        coords: As for `Prediction`.
    """

    def __init__(
        self,
        predictions: dict[str, Prediction],
        responses: Sequence[str],
        earlier: Earlier,
        sites: Locations,
    ) -> None:
        streams = {name: internals_of(each).stream for name, each in predictions.items()}
        self.responses = tuple(responses)
        drawer = functools.partial(_drawer, streams, self.responses, earlier)
        progress = streams[responses[0]].options.progress
        predicted = np.all([stream.rows.usable for stream in streams.values()], axis=0)
        super().__init__(Internals(sites, drawer, progress, predicted, self.responses))
        self._predictions = predictions
        self.coords = sites.coords
        self.mean = np.column_stack([predictions[name].mean for name in responses])
        self.std = np.column_stack([predictions[name].std for name in responses])

    def __repr__(self) -> str:
        return f"<JointPrediction of {list(self.responses)} at {len(self.mean):,} sites>"

    def __getitem__(self, response: str) -> Prediction:
        if str(response) not in self._predictions:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._predictions[str(response)]


def _drawer(
    streams: dict[str, Stream], responses: tuple[str, ...], earlier: Earlier, sequential: bool
) -> Callable:
    """Each response is drawn in turn, shifted by its slopes times the errors of those before it."""
    samplers = {name: Sampler(stream, sequential) for name, stream in streams.items()}
    means, factors = earlier

    def draw(size: int, seed: Seed, tick: Callable) -> np.ndarray:
        result = np.empty((size, len(means), len(responses)))
        errors = np.zeros((means.shape[1], size, len(means)))
        for number, (name, sampler) in enumerate(samplers.items()):
            count = min(number, len(errors))
            terms = sampler.stream.rows.design.shape[1]
            slopes = sampler.posterior.coefficients.mean(0)[terms - count : terms]
            shift = np.tensordot(slopes, errors[:count], 1) if count else None
            signal = errors[number] if number < len(errors) else None
            result[..., responses.index(name)] = sampler.draw(
                size, derive(seed, number), lambda done: tick(done / len(samplers)), shift, signal
            )
            if signal is not None:
                signal -= sampler.stream.rows.offset + means[:, number]
                signal[:, ~(factors[:, number, number] > 0)] = 0.0  # Where it was measured.
        return result

    return draw
