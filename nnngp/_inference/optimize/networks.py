"""Training a model's Equinox layers, with the kernel and the field held, and stopping early."""

import numpy as np

from ..._parts.networks import is_silent
from ..._process.places import Metric
from ..._process.search import Search
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive
from ..._runtime.shapes import Array
from ..problem.batches import Batch, whole
from ..problem.joint import Joint
from .steps import Approximation, Ascent, Optimizer, advance, elbo

_BATCH = 256
_RATE = 0.005
_FOLDS = 16  # Of the validation sites; their spread gives the standard error of a gain.
_MOST_SITES = 200_000  # More would not be reached.
_MOST_HELD_OUT = 8192  # More would not be needed.
_LEAST_STEPS = 400
_MOST_STEPS = 5000
_MOST_DROPPED = 0.45  # Of twice the neighbors, so that enough nearly always remain.


def train_networks(
    joint: Joint, start: Approximation, metric: Metric, seed: Seed, run: Run
) -> tuple[Approximation, np.ndarray]:
    """The last weights about as good as the best on a validation split, and the trace.

    A site is predicted from its nearest others, as a new site will be, and not only from earlier
    ones. Dropping some of them at random turns each site into many examples. Our own networks start
    as the model without them, and keep that start unless they clearly beat it.
    """
    graph = joint.data.graph
    placement = run.placement
    is_optional = is_silent(joint.model)
    sites = np.random.default_rng(0).permutation(graph.num_reference)[:_MOST_SITES]
    num_held = min(len(sites) // 10, _MOST_HELD_OUT) // _FOLDS * _FOLDS
    if num_held < 2 * _FOLDS:
        if is_optional:  # So few sites could never show a clear gain.
            return start, np.zeros(0)
        num_held = max(min(len(sites) // 4, 2 * _FOLDS), 1)
    size = graph.neighbors.shape[1]
    search = Search(replace(joint.model, num_neighbors=2 * size), graph, metric)
    others = search.others(sites)
    others = np.pad(others, ((0, 0), (0, 2 * size - others.shape[1])), constant_values=-1)
    parts = np.array_split(np.arange(num_held), min(_FOLDS, num_held))
    width = placement.round_up(len(parts[0]))
    folds = [
        placement.split(whole(sites[rows], others[rows, :size]).padded(width)) for rows in parts
    ]
    trained = _RATE * (joint.mask("conditional") | joint.network_mask())
    optimizer = Optimizer(None, trained, np.zeros(()), np.zeros(()))
    joint, seeds = placement.share(
        (replace(joint.lean(), networks="single"), derive(seed, 1, (2,)))
    )

    def scores(approximation: Approximation) -> np.ndarray:
        shared = placement.share(approximation)
        return np.array([np.asarray(_score(joint, shared, fold, seeds)) for fold in folds])

    def batch_at(step: int) -> Batch:
        rng = np.random.default_rng(step)
        rows = rng.integers(num_held, len(sites), _BATCH)
        dropped = rng.random((_BATCH, 2 * size)) < rng.uniform(0, _MOST_DROPPED, (_BATCH, 1))
        kept = np.sort(np.argsort(dropped, axis=1, kind="stable")[:, :size])
        neighbors = np.take_along_axis(others[rows], kept, 1)
        # A few keep their ordered neighbors, so that the coarse scales are seen too.
        neighbors[: _BATCH // 16] = graph.neighbors[sites[rows[: _BATCH // 16]]]
        return whole(sites[rows], neighbors)

    steps = int(np.clip(len(sites) // 2, _LEAST_STEPS, _MOST_STEPS))
    baseline = scores(start)
    first = baseline if is_optional else np.full(len(folds), -1e100)  # Random weights never win.
    fresh = Ascent.begin(start, optimizer), start.head, first, first
    ascent, kept, kept_scores, peak = run.restore("networks", fresh)
    with run.bar("Networks", steps, len(ascent.trace)) as bar:
        while len(ascent.trace) < steps:
            ascent = advance(
                joint, ascent, optimizer, steps, batch_at, seed, placement, noise=False
            )
            found = scores(ascent.approximation)
            peak = found if found.sum() > peak.sum() else peak
            if np.isfinite(found).all() and not _beats(peak, found, 1):
                kept = np.asarray(ascent.approximation.head)
                kept_scores = found
            elif 2 * len(ascent.trace) > steps and _beats(peak, found, 4):
                break
            run.record("networks", (ascent, kept, kept_scores, peak))
            bar.update(len(ascent.trace) - bar.n)
    if not is_optional and np.array_equal(kept, start.head):
        raise FitError(
            "No step of the networks' training gave a finite log likelihood. Check the part that "
            "holds them with `nnngp.testing.check`."
        )
    if is_optional and not _beats(kept_scores, baseline, 2):
        kept = start.head
    return replace(start, head=kept), ascent.trace * graph.size / _BATCH


def _beats(scores: np.ndarray, others: np.ndarray, errors: float) -> bool:
    """Whether the folds' mean gain exceeds this many standard errors."""
    gains = scores - others
    return bool(gains.mean() > errors * gains.std() / np.sqrt(max(len(gains) - 1, 1)))


@compiled
def _score(joint: Joint, approximation: Approximation, batch: Batch, seeds: Array) -> Array:
    return elbo(joint, approximation, batch, seeds, noise=False)[1]
