"""What an inference method must provide."""

import abc
import dataclasses
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._parts.model import Model
from .._runtime.progress import Run
from .._runtime.seeds import Seed
from .optimize.newton import MAX_STEPS
from .problem.draws import Draws
from .start.begin import Start


@final
@dataclasses.dataclass(frozen=True)
class Outcome:
    """`point` holds the estimates, and `covariance` is that of `b`. `Report` has the rest."""

    method: str
    point: Float[np.ndarray, " size"]
    draws: Draws
    covariance: Float[np.ndarray, "free free"]
    trace: Float[np.ndarray, "*chains steps"]
    problems: tuple[str, ...]
    chains: Int[np.ndarray, "chains draws"] | None = None
    diagnostics: dict[str, Any] = dataclasses.field(default_factory=dict)


class AbstractMethod(eqx.Module):
    @abc.abstractmethod
    def _accept(self, model: Model, num_sites: int) -> Model:
        """The model as this method will fit it, or an error if the two do not suit."""

    def _pilot_steps(self, model: Model) -> int:
        return MAX_STEPS

    @abc.abstractmethod
    def _infer(self, start: Start, seed: Seed, run: Run) -> Outcome: ...
