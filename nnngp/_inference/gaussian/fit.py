"""The state of the Gaussian fit, which each of its rounds replaces."""

import abc
from typing import NamedTuple, Self, final

import numpy as np
from jaxtyping import Float

from ..._inputs.table import Rows
from ..._observations.base import COVARIANCE
from ..._observations.data import Data
from ..._observations.regression import Regression
from ..._parts.model import Model, only
from ..._parts.packing import pack
from ..._process.features import Imputer, LabelEffects
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.shapes import Column
from ..density.batches import Batch
from ..density.forms import ResponseForm
from ..density.joint import Joint
from ..optimize.search import Optimum


@final
class TrendFit(NamedTuple):
    """What is known of a trend with features, beside its parameters.

    Attributes:
        linear: The regression as it was before the features joined it.
        drawn: By usable row, a draw of the effects of very many labels.
        held: A square root of the coefficients' covariance in the directions that later stages
            hold.
        covariance: That of the trend's reported parameters, on the unconstrained scale.
    """

    imputer: Imputer
    linear: Regression
    drawn: Column
    labels: tuple[LabelEffects, ...] = ()
    held: Float[np.ndarray, "terms held"] = np.zeros((0, 0))
    covariance: Float[np.ndarray, "named named"] = np.zeros((0, 0))
    problems: tuple[str, ...] = ()


@final
class Propagation(NamedTuple):
    """What expectation propagation has found, beside the pseudo-observations.

    Attributes:
        others: The sites that have any, each with its nearest other sites.
        information: On the parameters of `GaussianFit.unmeasured_parts`.
        through_link: What the kernel's parameters add to the covariance of the coefficients.
    """

    others: Batch
    information: Float[np.ndarray, "own own"] = np.zeros((0, 0))
    through_link: Float[np.ndarray, "terms terms"] | None = None
    problems: tuple[str, ...] = ()


@final
class GaussianFit(NamedTuple):
    """A model's covariance and trend, as its Gaussian NNGP in the response form estimates them.

    Attributes:
        origin: The whole model at its starting values, where the default priors are centered.
        model: The same at the estimates.
        data: With the regression at its estimate, so that `b` is zero.
        rows: The caller's usable ones.
        is_held: Whether every parameter is held, so that only the coefficients are estimated.
        optimum: That of the last search. It has no Hessian where that no longer serves.
        problems: Those of updates, which no later stage can mend.
        has_density: Whether the whole model's conditional has one.
        given: The caller's model, if it had a value for every parameter, as that of a fit does.
        follows_evidence: Whether the latent field's evidence has moved the kernel.
    """

    origin: Model
    model: Model
    data: Data
    rows: Rows
    is_held: bool = False
    optimum: Optimum = Optimum.unfinished(np.zeros(0))
    propagation: Propagation | None = None
    trend: TrendFit | None = None
    problems: tuple[str, ...] = ()
    has_density: bool = True
    given: Model | None = None
    follows_evidence: bool = False

    @property
    def measured_parts(self) -> tuple[str, ...]:
        """Those that the restricted likelihood estimates."""
        return () if self.is_held else self.data.rows.measured_parts

    @property
    def unmeasured_parts(self) -> tuple[str, ...]:
        """Those that expectation propagation does, as the dispersion of counts."""
        return () if self.is_held else tuple(p for p in COVARIANCE if p not in self.measured_parts)

    def joint(self, *further_parts: str) -> Joint:
        """The density that the fit maximizes."""
        gaussian = self.data.rows.gaussian
        parts = *self.measured_parts, *further_parts
        center = pack(only(gaussian(self.origin), parts))
        return Joint(gaussian(self.model), self.data, ResponseForm(), parts, center)

    def at(self, joint: Joint, parameters: np.ndarray) -> Self:
        """Moved to these parameters of one of its densities."""
        moved, b = joint.read(parameters)
        model = replace(self.model, **{part: getattr(moved, part) for part in joint.parts})
        return self._replace(model=model, data=self.data.rebase(b))

    def all_problems(self) -> tuple[str, ...]:
        stages = (self, self.propagation, self.trend)
        return tuple(problem for stage in stages if stage is not None for problem in stage.problems)


class AbstractUpdate(abc.ABC):
    """Something that depends on the estimates and moves them in turn, and so needs rounds."""

    @abc.abstractmethod
    def __call__(self, fit: GaussianFit, number: int, run: Run) -> tuple[GaussianFit, bool]:
        """The fit as the round of this number begins, and whether no more rounds are needed."""
