"""Training a model's Equinox layers, with the kernel and the field held, and stopping early."""

import numpy as np

from ..._geometry.neighbors import build_tree, nearest
from ..._parts.parameters import replace
from ..._runtime.compiling import compiled
from ..._runtime.progress import Run
from ..._runtime.seeds import Seed, derive, to_key
from ..._runtime.shapes import Array
from ..problem.batches import Batch, whole
from ..problem.objective import Problem, State
from ..start.begin import Start
from .adam import Rates, advance, begin

_BATCH, _RATE = 256, 0.005
_FOLDS = 16  # Of the validation sites; their spread gives the standard error of a gain.
_MOST_SITES, _MOST_HELD_OUT = 200_000, 8192  # More would not be reached, or not be needed.
_LEAST_STEPS, _MOST_STEPS = 400, 5000
_MOST_DROPPED = 0.45  # Of twice the neighbors, so that enough nearly always remain.


def train_networks(start: Start, state: State, seed: Seed, run: Run) -> State:
    """The last state about as good as the best on a validation split, if it beats the start.

    A site is predicted from its nearest others, as a new site will be, and not only from earlier
    ones. Dropping some of them at random turns each site into many examples.
    """
    graph, placement = start.problem.data.graph, run.placement
    sites = np.random.default_rng(0).permutation(graph.num_reference)[:_MOST_SITES]
    count, size = min(len(sites) // 10, _MOST_HELD_OUT) // _FOLDS * _FOLDS, graph.neighbors.shape[1]
    if count < 2 * _FOLDS or len(sites) <= 2 * size:
        return state
    scaled = graph.points[: graph.num_reference] @ start.pilot.metric
    others = nearest(build_tree(scaled), scaled[sites], 2 * size + 1)[:, 1:]
    width = placement.round_up(count // _FOLDS)
    folds = [
        placement.split(whole(sites[rows], others[rows, :size]).padded(width))
        for rows in np.split(np.arange(count), _FOLDS)
    ]
    problem, seeds = placement.share(
        (replace(start.problem, whitened=False, networks="single"), derive(seed, 1, (2,)))
    )

    def scores(state: State) -> np.ndarray:
        shared = placement.share(state)
        return np.array([np.asarray(_score(problem, shared, fold, seeds)) for fold in folds])

    def batch_at(step: int) -> Batch:
        rng = np.random.default_rng(step)
        rows = rng.integers(count, len(sites), _BATCH)
        dropped = rng.random((_BATCH, 2 * size)) < rng.uniform(0, _MOST_DROPPED, (_BATCH, 1))
        kept = np.sort(np.argsort(dropped, axis=1, kind="stable")[:, :size])
        neighbors = np.take_along_axis(others[rows], kept, 1)
        # A few keep their ordered neighbors, so that the coarse scales are seen too.
        neighbors[: _BATCH // 16] = graph.neighbors[sites[rows[: _BATCH // 16]]]
        return whole(sites[rows], neighbors)

    steps = int(np.clip(len(sites) // 2, _LEAST_STEPS, _MOST_STEPS))
    rates = Rates(
        _RATE * (start.problem.mask("conditional") | start.problem.network_mask()),
        np.zeros(()),
        np.zeros(()),
    )
    baseline = scores(state)
    ascent, kept, kept_scores, peak = run.restore(
        "networks", (begin(state), state.point, baseline, baseline)
    )
    with run.bar("Networks", steps, len(ascent.trace)) as bar:
        while len(ascent.trace) < steps:
            ascent = advance(problem, ascent, rates, steps, batch_at, seed, run)
            found = scores(ascent.state)
            peak = found if found.sum() > peak.sum() else peak
            if np.isfinite(found).all() and not _beats(peak, found, 1):
                kept, kept_scores = np.asarray(ascent.state.point), found
            elif 2 * len(ascent.trace) > steps and _beats(peak, found, 4):
                break
            run.record("networks", (ascent, kept, kept_scores, peak))
            bar.update(len(ascent.trace) - bar.n)
    return State(kept, state.guide, state.shared) if _beats(kept_scores, baseline, 2) else state


def _beats(scores: np.ndarray, others: np.ndarray, errors: float) -> bool:
    """Whether the folds' mean gain exceeds this many standard errors."""
    gains = scores - others
    return bool(gains.mean() > errors * gains.std(ddof=1) / np.sqrt(len(gains)))


@compiled
def _score(problem: Problem, state: State, batch: Batch, seeds: Array) -> Array:
    return problem.elbo(state, batch, to_key(seeds))[1]
