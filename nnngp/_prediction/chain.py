"""Several responses, each regressed on the earlier ones, as in Requeima et al. (2019)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from .._inputs.sites import Sites
from .._inputs.table import Rows
from .._runtime.seeds import Seed, derive
from .base import AbstractPrediction
from .locator import Locator
from .prediction import Prediction
from .sampling import Sampler
from .stream import Options, Stream


@final
class Earlier(NamedTuple):
    """What is known, at some rows, of the responses so far: after their warps, without offsets.

    Attributes:
        roots: Their errors are these times independent standard normals.
    """

    means: Float[np.ndarray, "rows responses"]
    roots: Float[np.ndarray, "rows responses responses"]

    @classmethod
    def none(cls, rows: int) -> "Earlier":
        return cls(np.zeros((rows, 0)), np.zeros((rows, 0, 0)))

    def inherited(self, coefficients: np.ndarray) -> Float[np.ndarray, "rows responses"]:
        """The errors that reach a response whose last coefficients are on the earlier ones."""
        slopes = coefficients.mean(0)[coefficients.shape[1] - self.means.shape[1] :]
        return np.einsum("j,rjk->rk", slopes, self.roots)

    def extend(self, rows: Rows, coefficients: np.ndarray | None = None) -> Rows:
        """The rows with the earlier responses as covariates, and the blur of their errors."""
        if not self.means.shape[1]:
            return rows
        usable, blur = rows.usable & ~np.isnan(self.means).any(1), rows.blur
        if coefficients is not None:
            blur = (self.inherited(coefficients) ** 2).sum(1) + (0.0 if blur is None else blur)
        return rows._replace(design=np.hstack([rows.design, self.means]), usable=usable, blur=blur)

    def then(
        self, locator: Locator, measured: np.ndarray, rows: Rows, own: Any, options: Options
    ) -> "Earlier":
        """With one more response: as measured in the row, or else at its site, or else predicted.

        Args:
            measured: The response's value at each site of its graph, or NaN.
            own: Its value in each of the rows, or NaN.
        """
        posterior, count = locator.posterior, len(rows.usable)
        rows = self.extend(rows._replace(offset=np.zeros(count), trials=np.ones(count), blur=None))
        known, site = np.broadcast_to(own, count).copy(), np.full(count, -1)
        site[rows.usable] = locator.match(rows.coords[rows.usable])
        known = np.where(np.isnan(known) & (site >= 0), measured[site], known)
        rows = rows._replace(usable=rows.usable & np.isnan(known))
        noisy = options.target == "response" and posterior.model.likelihood.is_additive
        stream = Stream(locator, rows, options._replace(target="response" if noisy else "signal"))
        mean, std = stream.unfinished(observe=True).moments()
        root = np.column_stack([self.inherited(posterior.coefficients), std])
        root[~np.isnan(known)] = 0.0
        roots = np.concatenate(
            [np.pad(self.roots, ((0, 0), (0, 0), (0, 1))), root[:, None]], axis=1
        )
        return Earlier(np.column_stack([self.means, np.where(np.isnan(known), mean, known)]), roots)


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
        self, links: dict[str, Prediction], responses: Sequence[str], earlier: Earlier, sites: Sites
    ) -> None:
        self._links, self._earlier, self._sites, self.coords = links, earlier, sites, sites.coords
        self.responses = self._responses = tuple(responses)
        self._progress = self[responses[0]]._progress
        self.mean = np.column_stack([links[name].mean for name in responses])
        self.std = np.column_stack([links[name].std for name in responses])

    def __repr__(self) -> str:
        return f"<JointPrediction of {list(self.responses)} at {len(self.mean):,} sites>"

    def __getitem__(self, response: Any) -> Prediction:
        if str(response) not in self._links:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._links[str(response)]

    def _drawer(self, sequential: bool) -> Callable:
        samplers = {name: Sampler(link._stream, sequential) for name, link in self._links.items()}
        means, roots = self._earlier

        def draw(size: int, seed: Seed, tick: Callable) -> np.ndarray:
            result, errors = (
                np.empty((size, *self.mean.shape)),
                np.zeros((means.shape[1], size, len(means))),
            )
            for number, (name, sampler) in enumerate(samplers.items()):
                count, beta = min(number, len(errors)), sampler.posterior.coefficients.mean(0)
                shift = (
                    np.tensordot(beta[len(beta) - count :], errors[:count], 1) if count else None
                )
                signal = errors[number] if number < len(errors) else None
                result[..., self.responses.index(name)] = sampler.draw(
                    size,
                    derive(seed, number),
                    lambda done: tick(done / len(samplers)),
                    shift,
                    signal,
                )
                if signal is not None:
                    signal -= sampler.stream.rows.offset + means[:, number]
                    signal[:, ~(roots[:, number, number] > 0)] = 0.0  # Where it was measured.
            return result

        return draw

    def _columns(
        self, quantiles: Sequence[float], exceed: Sequence[float]
    ) -> dict[str, np.ndarray]:
        each = ((name, self[name]._columns(quantiles, exceed)) for name in self.responses)
        return {f"{name}_{title}": v for name, columns in each for title, v in columns.items()}

    def _layers(self, levels: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        return np.hstack([self[name]._layers(levels, thresholds) for name in self.responses])
