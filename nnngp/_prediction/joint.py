"""Several responses at new sites."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np

from .._inputs.locations import Locations
from .._inputs.table import Rows
from .base import AbstractPrediction, Internals, internals_of
from .locator import Locator
from .prediction import Prediction
from .request import Options
from .stream import Stream


class AbstractLink(abc.ABC):
    """What makes the fits of several responses one. Dictionaries are in the order of the fits."""

    @abc.abstractmethod
    def streams(
        self, locators: dict[str, Locator], rows: dict[str, Rows], options: Options
    ) -> tuple[dict[str, Stream], Callable[[bool], Callable]]:
        """Each response given all; and the `drawer` of `Internals`, in that order."""

    @abc.abstractmethod
    def saved(self) -> dict[str, Any]:
        """Its entries in a file."""

    @property
    def gain(self) -> float:
        """What it adds to the sum of the fits' log likelihoods."""
        return 0.0

    @property
    def problems(self) -> tuple[str, ...]:
        return ()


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
        drawer: Callable[[bool], Callable],
        sites: Locations,
    ) -> None:
        streams = [internals_of(each).stream for each in predictions.values()]
        self.responses = tuple(responses)
        order = [list(predictions).index(name) for name in responses]
        predicted = np.all([stream.rows.usable for stream in streams], axis=0)
        in_order = functools.partial(some_responses, drawer, order)
        progress = streams[0].options.progress
        super().__init__(Internals(sites, in_order, progress, predicted, self.responses))
        self._predictions = predictions
        self.coords = sites.coords
        self.mean = np.column_stack([predictions[name].mean for name in responses])
        self.std = np.column_stack([predictions[name].std for name in responses])
        for number, each in enumerate(predictions.values()):  # So are the draws of one.
            own = functools.partial(some_responses, drawer, number)
            each._internals = internals_of(each)._replace(drawer=own)  # noqa: SLF001

    def __repr__(self) -> str:
        return f"<JointPrediction of {list(self.responses)} at {len(self.mean):,} sites>"

    def __getitem__(self, response: str) -> Prediction:
        if str(response) not in self._predictions:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._predictions[str(response)]


def some_responses(
    drawer: Callable[[bool], Callable], chosen: int | list[int], sequential: bool
) -> Callable:
    draw = drawer(sequential)
    return lambda *arguments: draw(*arguments)[..., chosen]
