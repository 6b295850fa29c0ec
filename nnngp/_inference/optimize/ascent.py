"""Rounds of Adam, until the bound has stopped rising."""

import numpy as np

from ..._geometry.ordering import curve_position
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed, derive, to_key
from ..guides.base import AbstractGuide
from ..guides.shared import SharedGuide
from ..problem.batches import Strata
from ..problem.objective import Problem, State
from .adam import SEGMENT, Ascent, Rates, advance, begin

BATCH_SITES = 4096
DEFAULT_RATE = 0.03
_WHOLE_STEPS = 600
_LEAST_STEPS, _MOST_STEPS = 400, 4000  # With minibatches: large data give the pilot a closer start.
_SITES_PER_STEP = 250  # Each site is then in about sixteen batches.
_MOST_ROUNDS, _MOST_FAILURES, _BACK_OFF = 3, 4, 5
_REGRESSION_RATE = 3.0  # The unit of `b` is a standard error, so it may have far to go.
_RISING = 0.03  # In nats a site over the last two fifths of a round: more would show in scores.
_STEEP = 0.05  # Likewise for a parameter's gradient.
_GOLDEN = (5**0.5 - 1) / 2


def ascend(
    problem: Problem,
    point: np.ndarray,
    guide: AbstractGuide | None,
    steps: int | None,
    rate: float,
    seed: Seed,
    run: Run,
) -> tuple[State, np.ndarray, tuple[str, ...]]:
    """The state, the trace and any problems. A round that diverges is redone at a lower rate."""
    graph, conditional, free = problem.data.graph, problem.model.conditional, problem.free_mask()
    size, shared = graph.size if conditional.is_dense else min(graph.size, BATCH_SITES), None
    if problem.frame is not None and guide is not None:
        guide = guide.initialize(problem.frame.layout, to_key(seed))
        # A compact batch holds a site together with those that depend on it.
        strata = Strata(curve_position(graph.points), size)
    else:
        strata = Strata(np.random.default_rng(0).random(graph.size), size)
    if problem.rank and (size < graph.size or not conditional.is_conjugate):
        shared = SharedGuide(problem.rank)
    by_entry = free * np.where(problem.mask("b"), _REGRESSION_RATE, 1.0)
    state, problem = State(point, guide, shared), run.placement.share(problem)
    usual = np.clip(graph.size // _SITES_PER_STEP, _LEAST_STEPS, _MOST_STEPS)
    count = steps or (_WHOLE_STEPS if size == graph.size else int(usual))
    relative = (1.0 if guide is None else guide.relative_rate) * (size / graph.size) ** 0.25
    traces: list[np.ndarray] = []
    failures = 0
    while True:
        rates = Rates(rate * by_entry, np.asarray(rate * relative), np.asarray(rate))
        ascent = _round(problem, state, rates, count, strata, seed, run, len(traces) + failures)
        if _diverged(ascent.trace, graph.size):
            if (failures := failures + 1) == _MOST_FAILURES:
                raise FitError(
                    f"The fit diverged at each learning rate down to {rate:.1g}. Leave parameters "
                    "out so that they start from the data, try a rougher kernel such as "
                    "Exponential(), and check any part of your own with `nnngp.testing.check`."
                )
            rate = min(rate / _BACK_OFF, DEFAULT_RATE)
            continue
        state, problems = ascent.state, _problems(ascent, free, graph.size)
        traces.append(ascent.trace)
        if not problems or steps or len(traces) == _MOST_ROUNDS:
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
    if gain > _RISING * size + 3 * error:
        return (f"the bound was still rising, by {gain / size:.2f} a site; raise `steps`",)
    late = ascent.gradients[-max(len(ascent.gradients) // 4, 2) :, free]
    slope = np.abs(late.mean(0)) - 3 * late.std(0, ddof=1) / np.sqrt(len(late))
    if (slope > _STEEP * size + 1).any():
        return ("the gradient was not yet near zero; raise `steps` or `learning_rate`",)
    return ()
