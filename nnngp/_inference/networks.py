"""Training a model's Equinox layers, with everything else held, and stopping early."""

import numpy as np
from jaxtyping import Array, Bool

from .._compile import compiled
from .._seeds import Seed, derive, to_key
from .adam import Rates, advance, begin
from .batches import Batch, whole
from .objective import Problem, State
from .run import Run

_BATCH, _FOLDS, _RATE = 256, 8, 0.005


def train_networks(
    problem: Problem, state: State, weights: Bool[np.ndarray, " size"], seed: Seed, run: Run
) -> State:
    """The best state on a validation split, if it beats the start by two standard errors."""
    size, placement = problem.data.graph.size, run.placement
    sites = np.random.default_rng(0).permutation(size)
    count = min(size // 8, 8192) // _FOLDS * _FOLDS
    if count < 4 * _FOLDS:
        return state
    validation, training = sites[:count], sites[count:]
    width = placement.round_up(count // _FOLDS)
    folds = [placement.split(whole(fold).padded(width)) for fold in np.split(validation, _FOLDS)]
    problem, seeds = placement.share((problem, derive(seed, 1, (2,))))

    def scores(state: State) -> np.ndarray:
        shared = placement.share(state)
        return np.array([np.asarray(_score(problem, shared, fold, seeds)) for fold in folds])

    def batch_at(step: int) -> Batch:
        return whole(np.random.default_rng(step).choice(training, _BATCH))

    steps = int(np.clip(60 * size // _BATCH, 300, 8000))
    rates = Rates(_RATE * weights, np.zeros(()), np.zeros(()))
    baseline = scores(state)
    fresh = begin(state), state.point, baseline, np.asarray(0)
    ascent, best, best_scores, best_step = run.restore("networks", fresh)
    with run.bar("Networks", steps, len(ascent.trace)) as bar:
        while len(ascent.trace) < min(steps, best_step + max(steps // 3, 200)):
            ascent = advance(problem, ascent, rates, steps, batch_at, seed, run)
            if (found := scores(ascent.state)).sum() > best_scores.sum():
                best, best_scores = np.asarray(ascent.state.point), found
                best_step = np.asarray(len(ascent.trace))
            run.record("networks", (ascent, best, best_scores, best_step))
            bar.update(len(ascent.trace) - bar.n)
    gains = best_scores - baseline
    if gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(_FOLDS):
        return State(best, state.guide, state.shared)
    return state


@compiled
def _score(problem: Problem, state: State, batch: Batch, seeds: Array) -> Array:
    return problem.elbo(state, batch, to_key(seeds))
