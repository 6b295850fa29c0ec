"""Rounds of stochastic gradient ascent, until the ELBO has stopped rising."""

from typing import TYPE_CHECKING, final

import numpy as np
from jaxtyping import Bool

from ..._geometry.ordering import curve_position
from ..._runtime.errors import FitError
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive, evenly
from .. import sizes
from ..density.batches import Batch, Strata
from ..density.joint import Joint
from .curvature import hessian_block
from .steps import SEGMENT, Approximation, Ascent, Optimizer, admit_optimizer, advance

if TYPE_CHECKING:
    import optax

DEFAULT_RATE = 0.03
_WHOLE_STEPS = 600
# With minibatches. Large data give a closer start, so the steps need not grow as fast as the sites.
_LEAST_STEPS = 400
_MOST_STEPS = 4000
_SITES_PER_STEP = 250  # Each site is then in about sixteen batches.
_MOST_ROUNDS = 6
_MOST_FAILURES = 4
_BACK_OFF = 5
_REGRESSION_RATE = 3.0  # The unit of `b` is a standard error, so it may have far to go.
# A rise of the ELBO that matters is this many nats, and this many more for each site. Few sites
# are held to a limit for each.
_RISE, _RISE_PER_SITE, _MOST_PER_SITE = 3.0, 0.002, 0.03
_STILL_RISING = 4.0  # So many times that, and the fit has not converged.
_STEEP = 0.05  # In nats a site: a parameter's gradient that would show in scores.
_DIFFERENCE = 1e-3
_CURVATURE_STEPS = 4


@final
class StochasticAscent:
    """The ELBO of one joint density, and the means to maximize it.

    Args:
        transformation: The user's optax optimizer, or `None` for Adam at a peak of `rate`.
    """

    def __init__(
        self,
        joint: Joint,
        transformation: "optax.GradientTransformation | None",
        rate: float,
        seed: Seed,
        run: Run,
    ) -> None:
        graph = joint.data.graph
        self.size = graph.size
        self.batch_size = (
            graph.size if joint.model.conditional.is_dense else min(graph.size, sizes.BATCH_SITES)
        )
        # With a field, a compact batch holds a site together with those that depend on it.
        rank = (
            curve_position(graph.sites.points)
            if joint.form.size
            else np.random.default_rng(0).random(graph.size)
        )
        self.strata = Strata(rank, self.batch_size)
        self.free = ~joint.network_mask()
        self.is_b = joint.mask("b")
        self.joint = run.placement.share(joint.for_programs())
        self.transformation = transformation
        self.rate = rate
        self.seed = seed
        self.run = run

    def maximize(
        self, start: Approximation, steps: int | None
    ) -> tuple[Approximation, np.ndarray, tuple[str, ...]]:
        """The end, the trace and any problems. A round that diverges is redone more slowly."""
        usual = int(np.clip(self.size // _SITES_PER_STEP, _LEAST_STEPS, _MOST_STEPS))
        count = steps or (_WHOLE_STEPS if self.batch_size == self.size else usual)
        rate = self.rate if self.transformation is None else 1.0
        ceiling = DEFAULT_RATE if self.transformation is None else 1.0
        admit_optimizer(self._optimizer(start, rate, count), start, "optimizer", self.run)
        traces: list[np.ndarray] = []
        failures = 0
        while True:
            ascent = self._round(start, self._optimizer(start, rate, count), len(traces) + failures)
            if _diverged(ascent.trace, self.size):
                if (failures := failures + 1) == _MOST_FAILURES:
                    raise FitError(
                        f"The fit diverged at each of {failures} ever lower learning rates. Leave "
                        "parameters out so that they start from the data, try a rougher kernel "
                        "such as Exponential(), and check any part of your own with "
                        "`nnngp.testing.check`."
                    )
                rate = min(rate / _BACK_OFF, ceiling)
                continue
            start = ascent.approximation
            traces.append(ascent.trace)
            problems = _problems(ascent, traces, self.free, self.size)
            if steps or len(traces) == _MOST_ROUNDS:
                break
            # A noisy trace can hide a rise. Another round needs less proof of one than a warning.
            if not problems and not is_rising(traces, self.size, 1.0, 1):
                break
        return self.run.placement.fetch(start), np.concatenate(traces), problems

    def curvature(self, at: Approximation, chosen: Bool[np.ndarray, " parameters"]) -> np.ndarray:
        """Minus the ELBO's Hessian in some entries, with the guides held.

        It takes differences of steps of length zero under the same draws, so it compiles nothing.
        """
        idle = self._optimizer(at, 0.0, _CURVATURE_STEPS)

        def gradient(parameters: np.ndarray) -> np.ndarray:
            ascent = Ascent.begin(replace(at, parameters=parameters), idle)
            return self._advance(ascent, idle, self.seed).gradients[0]

        return hessian_block(gradient, np.asarray(at.parameters), chosen, _DIFFERENCE)

    def _optimizer(self, start: Approximation, rate: float, steps: int) -> Optimizer:
        relative = 1.0 if start.guide is None else start.guide.relative_rate
        # A site is in few of the minibatches, so Adam would take its noise for a steady gradient.
        relative *= (self.batch_size / self.size) ** 0.25
        by_entry = np.select([self.is_b, self.free], [_REGRESSION_RATE, 1.0])
        if self.transformation is not None:
            relative = 1.0
            by_entry = self.free.astype(float)
        numbers = float(steps), rate * by_entry, rate * relative, rate
        return Optimizer(self.transformation, *map(np.asarray, numbers))

    def _advance(self, ascent: Ascent, optimizer: Optimizer, seed: Seed) -> Ascent:
        def batch_at(step: int) -> Batch:
            return self.strata.batch(evenly(step))

        return advance(self.joint, ascent, optimizer, batch_at, seed, self.run.placement)

    def _round(self, start: Approximation, optimizer: Optimizer, number: int) -> Ascent:
        steps = int(optimizer.steps)
        stage = f"adam{number}"
        ascent = self.run.restore(stage, Ascent.begin(start, optimizer))
        with self.run.bar("Variational inference", steps, len(ascent.trace)) as bar:
            while len(ascent.trace) < steps and not _stuck(ascent.trace):
                ascent = self._advance(ascent, optimizer, derive(self.seed, number))
                self.run.record(stage, ascent)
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


def is_rising(traces: list[np.ndarray], size: int, times: float, errors: float) -> bool:
    """Whether the last round gained `times` what matters, and this many standard errors more.

    A round is judged against the end of the one before it, or else against its own middle fifth.
    Any later, the rate has decayed so far that an ascent with far to go looks level too.
    """
    _, _, before, _, after = np.array_split(traces[-1], 5)
    before = before if len(traces) == 1 else np.array_split(traces[-2], 5)[-1]
    error = np.sqrt(np.nanvar(before) / len(before) + np.nanvar(after) / len(after))
    matters = min(times * (_RISE + _RISE_PER_SITE * size), _MOST_PER_SITE * size)
    return bool(np.nanmean(after) - np.nanmean(before) > matters + errors * error)


def _problems(
    ascent: Ascent, traces: list[np.ndarray], free: np.ndarray, size: int
) -> tuple[str, ...]:
    """The decay flattens any trace, so the gradient is checked too."""
    if len(ascent.trace) < 2 * SEGMENT:
        return (f"{len(ascent.trace)} steps are too few to tell; raise `steps`",)
    if is_rising(traces, size, _STILL_RISING, 3):
        return ("the bound was still rising; raise `steps`",)
    late = ascent.gradients[-max(len(ascent.gradients) // 4, 2) :, free]
    slope = np.abs(late.mean(0)) - 3 * late.std(0, ddof=1) / np.sqrt(len(late))
    if (slope > _STEEP * size + 1).any():
        return ("the gradient was not yet near zero; raise `steps` or `learning_rate`",)
    return ()
