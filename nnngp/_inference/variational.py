"""Empirical-Bayes variational inference, which is maximum likelihood where nothing is latent."""

import numbers
from typing import final

import numpy as np

from .._geometry.ordering import curve_position
from .._parts.model import Model
from .._runtime.errors import FitError, check_count, check_instance, check_memory
from .._runtime.progress import Run
from .._runtime.seeds import Seed, derive, to_key
from .guides.gaussian import AbstractGuide, SharedGuide, VecchiaGuide
from .method import AbstractMethod, Outcome
from .optimize.adam import SEGMENT, Ascent, Rates, advance, begin
from .optimize.networks import train_networks
from .optimize.newton import MAX_STEPS, maximize
from .problem.batches import Strata
from .problem.draws import from_state
from .problem.objective import Problem, State
from .start.pilot import Start, pilot_information

BATCH_SITES = 4096
_GOLDEN = (5**0.5 - 1) / 2


@final
class VI(AbstractMethod):
    """Point estimates of the parameters, with a guide for the latent field. The default.

    With nothing latent this is maximum likelihood by L-BFGS. Minibatches are chosen by size.

    Args:
        guide: By default `VecchiaGuide()`. The response form takes none.
        steps: The number of Adam steps, or the most L-BFGS steps. By default 600 of Adam, more
            for large data, repeated up to twice if the fit has not converged; or 500 of L-BFGS.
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
        learning_rate: float = 0.03,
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

    def _infer(self, start: Start, seed: Seed, run: Run) -> Outcome:
        problem = start.problem
        state, trace, problems, information = self._optimize(start, derive(seed, 0), run)
        count = self.num_draws or int(np.clip(2**21 // problem.data.graph.size, 64, 512))
        draws = from_state(problem, state, count, derive(seed, 1))
        if information is None:
            fitted = problem.read(state.point)[0]
            information = pilot_information(start, fitted, run)
        name = "maximum likelihood" if state.guide is state.shared else "variational inference"
        return Outcome(name, draws, np.linalg.pinv(information), trace, problems)

    def _optimize(
        self, start: Start, seed: Seed, run: Run
    ) -> tuple[State, np.ndarray, tuple[str, ...], np.ndarray | None]:
        """The state, the trace, any problems, and the information on `b` where it is known."""
        problem, information = start.problem, None
        free, weights = problem.masks()
        if problem.frame is None and not problem.rank:
            found = maximize(problem, start.point, free, self.steps or MAX_STEPS, run, "likelihood")
            state, trace, problems = State(found.point), found.trace, found.problems
            if start.pilot is None:
                head = len(found.hessian) - problem.data.design.shape[1]
                information = found.hessian[head:, head:]
        else:
            state, trace, problems = self._ascend(problem, start.point, free, seed, run)
        if problem.model.two_stage and start.pilot is not None:
            problems += start.pilot[1].problems
        if weights.any():
            state = train_networks(start, state, derive(seed, 99), run)
        return run.placement.fetch(state), trace, problems, information

    def _ascend(
        self, problem: Problem, point: np.ndarray, free: np.ndarray, seed: Seed, run: Run
    ) -> tuple[State, np.ndarray, tuple[str, ...]]:
        """Rounds of Adam. A round that diverges is done again at a lower rate."""
        graph, conditional = problem.data.graph, problem.model.conditional
        size = graph.size if conditional._dense else min(graph.size, BATCH_SITES)
        guide, shared = None, None
        if problem.frame is not None:
            guide = (self.guide or VecchiaGuide()).initialize(problem.frame.layout, to_key(seed))
            # A compact batch holds a site together with those that depend on it.
            strata = Strata(curve_position(graph.points), size)
        else:
            strata = Strata(np.random.default_rng(0).random(graph.size), size)
        if problem.rank and (size < graph.size or not conditional._conjugate):
            shared = SharedGuide(problem.rank)
        state, problem = State(point, guide, shared), run.placement.share(problem)
        steps = self.steps or int(np.clip(graph.size // 100, 600, 4000))
        relative = (1.0 if guide is None else guide.relative_rate) * (size / graph.size) ** 0.25
        rate, failures = self.learning_rate, 0
        traces: list[np.ndarray] = []
        while True:
            number = len(traces) + failures
            rates = Rates(rate * free, np.asarray(rate * relative), np.asarray(rate))
            ascent = _round(problem, state, rates, steps, strata, seed, run, number)
            if _diverged(ascent.trace, graph.size):
                rate, failures = min(rate / 5, 0.03), failures + 1
                if failures == 4:
                    raise FitError(
                        f"The fit diverged at each learning rate down to {5 * rate:.1g}. Leave "
                        "parameters out so that they start from the data, try a rougher kernel "
                        "such as Exponential(), and check any part of your own with "
                        "`nnngp.testing.check`."
                    )
                continue
            state, problems = ascent.state, _problems(ascent, free, graph.size)
            traces.append(ascent.trace)
            if not problems or self.steps or len(traces) == 3:
                return state, np.concatenate(traces), problems


def _round(
    problem: Problem,
    state: State,
    rates: Rates,
    steps: int,
    strata: Strata,
    seed: Seed,
    run: Run,
    number: int,
) -> Ascent:
    stage, seed = f"adam{number}", derive(seed, number)
    ascent = run.restore(stage, begin(state))
    with run.bar("Variational inference", steps, len(ascent.trace)) as bar:
        while len(ascent.trace) < steps and not _stuck(ascent.trace):
            ascent = advance(
                problem, ascent, rates, steps, lambda i: strata.batch(i * _GOLDEN % 1), seed, run
            )
            run.record(stage, ascent)
            bar.update(len(ascent.trace) - bar.n)
    return ascent


def _stuck(trace: np.ndarray) -> bool:
    return 2 * np.isnan(trace[-SEGMENT:]).sum() > len(trace[-SEGMENT:])


def _diverged(trace: np.ndarray, size: int) -> bool:
    """Mostly not finite, or ending well below where it began."""
    if _stuck(trace):
        return True
    first, last = (part[np.isfinite(part)] for part in (trace[:1], trace[-SEGMENT:]))
    return bool(len(trace) >= SEGMENT and (last.max() < first - size / 2 - 10).any())


def _problems(ascent: Ascent, free: np.ndarray, size: int) -> tuple[str, ...]:
    """The decay flattens any trace, so the gradient is checked too."""
    if len(ascent.trace) < 2 * SEGMENT:
        return (f"{len(ascent.trace)} steps are too few to tell; raise `steps`",)
    before, after = np.array_split(ascent.trace[3 * len(ascent.trace) // 5 :], 2)
    error = np.sqrt(np.nanvar(before) / len(before) + np.nanvar(after) / len(after))
    gain = np.nanmean(after) - np.nanmean(before)
    if gain > 0.03 * size + 3 * error:
        return (f"the bound was still rising, by {gain / size:.2f} a site; raise `steps`",)
    late = ascent.gradients[-max(len(ascent.gradients) // 4, 2) :, free]
    slope = np.abs(late.mean(0)) - 3 * late.std(0, ddof=1) / np.sqrt(len(late))
    if (slope > 0.05 * size + 1).any():
        return ("the gradient was not yet near zero; raise `steps` or `learning_rate`",)
    return ()
