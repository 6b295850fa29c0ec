"""Empirical-Bayes variational inference, which is maximum likelihood where nothing is latent."""

import numbers
from typing import NamedTuple, final

import numpy as np

from .._parts.model import Model
from .._parts.networks import untrained
from .._parts.parameters import replace
from .._runtime.errors import check_count, check_instance, check_memory
from .._runtime.progress import Run
from .._runtime.seeds import Seed, derive
from .guides.base import AbstractGuide
from .guides.gaussian import VecchiaGuide
from .method import AbstractMethod, Outcome
from .optimize.ascent import DEFAULT_RATE, ascend
from .optimize.networks import train_networks
from .optimize.newton import MAX_STEPS, Optimum, maximize
from .problem.draws import from_state
from .problem.objective import State
from .start.begin import Start
from .uncertainty import with_parameters, with_regression

_KEPT_VALUES = 2**21  # Draws times sites: 16 MB, unless that leaves too few draws.
_LEAST_DRAWS, _MOST_DRAWS = 64, 512


@final
class Optimized(NamedTuple):
    """`optimum` is that of the main stage, where it took quasi-Newton steps."""

    state: State
    trace: np.ndarray
    problems: tuple[str, ...]
    optimum: Optimum | None = None


@final
class VI(AbstractMethod):
    """The parameters' posterior mode, with a guide for the latent field. The default.

    The regression is integrated out, and so are the covariance parameters where sites are few.
    With nothing latent this is restricted maximum likelihood, under weak priors, by BFGS.
    Minibatches are chosen by size.

    Args:
        guide: By default `VecchiaGuide()`. The response form takes none.
        steps: The number of Adam steps, or the most BFGS steps. By default 600 of Adam, or
            by size with minibatches, repeated up to twice if the fit has not converged; or 500 of
            BFGS.
        learning_rate: Adam's peak rate, which then decays to zero along a cosine.
        num_draws: How many posterior draws the fit keeps: by default 512, and down to 64 for
            large data.
    """

    guide: AbstractGuide | None
    steps: int | None
    learning_rate: float
    num_draws: int | None

    def __init__(
        self,
        guide: AbstractGuide | None = None,
        *,
        steps: int | None = None,
        learning_rate: float = DEFAULT_RATE,
        num_draws: int | None = None,
    ) -> None:
        if guide is not None:
            check_instance("guide", guide, AbstractGuide, "nnngp.VecchiaGuide()")
        if not (isinstance(learning_rate, numbers.Real) and 0 < float(learning_rate) < np.inf):
            raise ValueError(f"`learning_rate` is {learning_rate!r}. Pass a positive number.")
        self.guide, self.learning_rate = guide, float(learning_rate)
        self.steps = None if steps is None else check_count("steps", steps)
        self.num_draws = None if num_draws is None else check_count("num_draws", num_draws, 4)

    def _accept(self, model: Model, num_sites: int) -> Model:
        if self.guide is not None:
            if not model.latent:
                raise ValueError(
                    "`guide` is given, but the model is in the response form and has no latent "
                    "field. Leave the guide out, or build the model with `latent=True`."
                )
            self.guide.check_size(num_sites)
        if self.num_draws:
            request = f"Keeping {self.num_draws:,} draws of {num_sites:,} sites"
            check_memory(request, 3.0 * self.num_draws * num_sites, "Lower `num_draws`.")
        return model

    def _pilot_steps(self, model: Model) -> int:
        """The pilot is the whole fit of kriging in the response form."""
        whole = model.conditional._is_kriging and not model.latent
        return self.steps if self.steps and whole else MAX_STEPS

    def _infer(self, start: Start, seed: Seed, run: Run) -> Outcome:
        state, trace, problems, optimum = self._optimize(start, derive(seed, 0), run)
        usual = np.clip(_KEPT_VALUES // start.problem.data.graph.size, _LEAST_DRAWS, _MOST_DRAWS)
        draws = from_state(start.problem, state, self.num_draws or int(usual), derive(seed, 1))
        draws = with_regression(start, draws, optimum)
        draws, covariance = with_parameters(start, draws, optimum, derive(seed, 2), run)
        name = "maximum likelihood" if state.guide is state.shared else "variational inference"
        return Outcome(name, state.point, draws, covariance, trace, problems)

    def _optimize(self, start: Start, seed: Seed, run: Run) -> Optimized:
        problem, pilot = start.problem, start.pilot.optimum
        problem = replace(problem, networks="off") if untrained(problem.model) else problem
        if problem.frame is not None or problem.rank:
            guide = None if problem.frame is None else self.guide or VecchiaGuide()
            settings = guide, self.steps, self.learning_rate, seed, run
            found = Optimized(*ascend(problem, start.point, *settings))
        elif problem.model.conditional._is_kriging:
            found = Optimized(State(start.point), pilot.trace, pilot.problems)
        else:
            steps, free = self.steps or MAX_STEPS, problem.free_mask()
            best = maximize(problem, start.point, free, steps, run, "likelihood")
            found = Optimized(State(best.point), best.trace, best.problems, best)
        if problem.model.two_stage:
            found = found._replace(problems=tuple(dict.fromkeys(found.problems + pilot.problems)))
        if problem.network_mask().any():
            found = found._replace(state=train_networks(start, found.state, derive(seed, 99), run))
        return found._replace(state=run.placement.fetch(found.state))
