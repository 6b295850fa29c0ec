"""Training a model's Equinox layers, with the kernel and the field held, and stopping early."""

import functools
import numbers
from typing import TYPE_CHECKING, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._geometry.graph import Graph
from ..._geometry.ordering import curve_position
from ..._parts.model import Model, only
from ..._parts.packing import free_parameters, network_mask
from ..._runtime.compiling import compiled
from ..._runtime.errors import FitError, check_count
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, derive
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from ..density.batches import Batch
from ..density.joint import Joint
from .examples import Examples
from .steps import (
    SEGMENT,
    Approximation,
    Ascent,
    Optimizer,
    admit_optimizer,
    advance,
    check_optimizer,
    elbo,
)

if TYPE_CHECKING:
    import optax

_RATE = 0.005
_FOLDS = 16  # Of the held-out sites; their spread gives the standard error of a gain.
_MOST_HELD_OUT = 8192  # More would not be needed.
_HELD_OUT_EXAMPLES = (1024, 8192)  # The least and the most. Few sites get several each.
_LEAST_FIELDS = 10  # With fewer realizations, sites are held out and not whole fields.
_PATCHES = 4
_HELD_OUT_DRAWS = 4  # Each thins the field afresh, and a sparse sample of it is one of many.
_TRUST = np.linspace(0.0, 1.0, 11)  # The shares of a trained correction that are tried.
_CHECKS = 40  # The held-out sites are scored at most this often.
_EPOCH = 20 * SEGMENT  # Steps whose examples are drawn together.


@final
class Training(eqx.Module):
    """How a model's networks are trained. Pass it as `VI(networks=...)`.

    The loss is minus the mean log density of a batch of sites. The fit keeps the last weights that
    are about as good as the best on the held-out sites, which may be the starting ones. The split
    and the batches follow the fit's key, and `Fit.history["networks"]` holds the curves.

    Args:
        optimizer: Any of optax's that takes plain weights, with its own schedule. It sees them as
            one vector. By default Adam under a cosine decay; or AdamW for a conditional that
            `serves_any_density`.
        steps: By default one for every two sites, from 400 to 5,000; or for such a conditional,
            one for each site, up to 24,000. Only the first default may stop early.
        batch_size: In sites; by default 256, or 128 for such a conditional.
        validation: The share of the sites, or of ten or more realizations, that is held out. With
            0 the last weights are kept.

    Example:
        >>> import optax
        >>> schedule = optax.cosine_decay_schedule(0.003, 2000)
        >>> method = nnngp.VI(networks=nnngp.Training(optax.adamw(schedule), steps=2000))
    """

    optimizer: "optax.GradientTransformation | None"
    steps: int | None
    batch_size: int | None
    validation: float

    def __init__(
        self,
        optimizer: "optax.GradientTransformation | None" = None,
        *,
        steps: int | None = None,
        batch_size: int | None = None,
        validation: float = 0.1,
    ) -> None:
        if not (isinstance(validation, numbers.Real) and 0 <= float(validation) < 1):
            raise ValueError(f"`validation` is {validation!r}. Pass a share, such as 0.1.")
        self.optimizer = check_optimizer(optimizer)
        self.steps = None if steps is None else check_count("steps", steps)
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.validation = float(validation)


@final
class Progress(NamedTuple):
    """A training under way. Scores are by fold, in nats a site.

    Attributes:
        kept: The last parameters that were about as good as the best.
        curve: For each check, its step and the mean held-out score.
    """

    ascent: Ascent
    kept: np.ndarray
    kept_scores: np.ndarray
    peak: np.ndarray
    curve: Float[np.ndarray, "checks 2"]


@final
class Trainer:
    """The sites of one joint density, split into those that train and those that judge."""

    def __init__(self, joint: Joint, training: Training, seed: Seed, run: Run) -> None:
        graph = joint.data.graph
        self.joint = joint
        self.training = training
        self.seed = seed
        self.run = run
        self.is_general = joint.model.conditional.serves_any_density
        # Layers that start as the model without them must earn their place.
        self.is_optional = has_idle_layers(joint.model)
        self.is_correction = self.is_optional and not self.is_general
        fold = _held_out_folds(graph, training.validation, self.is_general, derive(seed, 0))
        self.is_trained = fold < 0
        # So few sites could never show a clear gain. Steps that were asked for are still taken.
        is_hopeless = training.validation > 0 and (fold >= 0).sum() < 2 * _FOLDS
        self.is_idle = self.is_optional and is_hopeless and training.steps is None
        self.folds: list[Batch] = []
        if self.is_idle:
            return
        # A correction yields to the kernel at coarse scales. Any other network must learn them too.
        ordered = 1 / 3 if graph.sites.realization is None else 1 / 2
        self.examples = Examples(joint.model, graph, 1 / 16 if self.is_correction else ordered)
        if (fold >= 0).any():
            size = int(np.clip(8 * (fold >= 0).sum(), *_HELD_OUT_EXAMPLES))
            count = _HELD_OUT_DRAWS if self.is_general else 1
            seeds = derive(seed, 1, (count,))
            draws = (self.examples.draw(fold >= 0, size // count, each) for each in seeds)
            drawn = jax.tree.map(lambda *parts: np.concatenate(parts), *draws)
            order = np.argsort(fold[drawn.index], kind="stable")
            batches = jax.tree.map(lambda part: part[order], drawn).blocks(
                run.placement.round_up(size // _FOLDS)
            )
            self.folds = [
                run.placement.split(b._replace(weight=b.weight / b.weight.sum())) for b in batches
            ]

    def train(
        self, start: Approximation
    ) -> tuple[Approximation, np.ndarray, dict[str, np.ndarray]]:
        """The weights to keep, the trace and the history."""
        if self.is_idle:
            return start, np.zeros(0), {}
        joint, entries = _trained_part(self.joint, np.asarray(start.parameters))
        own = replace(start, parameters=np.asarray(start.parameters)[entries])
        optimizer = self._optimizer(joint)
        admit_optimizer(
            optimizer._replace(given=self.training.optimizer), own, "networks", self.run
        )
        joint = self.run.placement.share(replace(joint.for_programs(), networks="single"))
        baseline = self._scores(joint, own)
        curve = np.array([[0.0, baseline.mean() if len(baseline) else np.nan]])
        fresh = Progress(
            Ascent.begin(own, optimizer), np.asarray(own.parameters), baseline, baseline, curve
        )
        progress = self._descend(joint, self.run.restore("networks", fresh), optimizer)
        trace = progress.ascent.trace
        if 2 * np.isnan(trace).sum() > len(trace):
            raise FitError(
                "Most steps of the networks' training were not finite. Lower the learning rate, "
                "and check the part that holds them with `nnngp.testing.check`."
            )
        parameters = np.array(start.parameters)
        trained, scores = replace(own, parameters=progress.kept), progress.kept_scores
        if self.is_optional and self.folds and _trust_mask(joint).any():
            trained = self._with_trust(joint, trained)
            scores = self._scores(joint, trained)
        if not (self.is_optional and self.folds) or _beats(scores, baseline, 2):
            parameters[entries] = trained.parameters
        checked = progress.curve[:, 0].astype(int)
        spans = np.split(trace / self.joint.data.graph.size, checked[1:-1])
        training = [spans[0][0], *(np.ma.masked_invalid(span).mean() for span in spans)]
        history = {"step": checked, "training": np.array(training, float)}
        return (
            replace(start, parameters=parameters),
            trace,
            history | {"validation": progress.curve[:, 1]},
        )

    def is_worse(self, after: Approximation, before: Approximation) -> bool:
        """Whether the held-out sites speak against a change of any parameters."""
        joint = self.run.placement.share(self.joint.for_programs())
        return bool(self.folds) and _beats(
            self._scores(joint, before), self._scores(joint, after), 0
        )

    def _with_trust(self, joint: Joint, trained: Approximation) -> Approximation:
        """Each entry of any `trust` as low as the held-out sites allow, and none above the last.

        Far neighbors lie outside the held-out patch, where the network may know the image by heart.
        So the last entry is lowered until the sites speak against that by a standard error, and the
        earlier ones by ever less.
        """
        entries = np.flatnonzero(_trust_mask(joint))
        for position, errors in enumerate(np.linspace(0, 1, len(entries))):
            parameters = np.asarray(trained.parameters)
            is_moved = np.isin(np.arange(len(parameters)), entries[position:])
            trials = [
                replace(trained, parameters=np.where(is_moved, trust, parameters))
                for trust in _TRUST[parameters[entries[position]] >= _TRUST]
            ]
            scores = [self._scores(joint, each) for each in trials]
            best = max(scores, key=np.mean)
            trained = trials[[_beats(best, each, errors) for each in scores].index(False)]
        return trained

    def _optimizer(self, joint: Joint) -> Optimizer:
        size = joint.data.graph.size
        usual = min(size, 24_000) if self.is_general else min(size // 2, 5000)
        steps = self.training.steps or max(usual, 400)
        transformation = self.training.optimizer
        if transformation is None and self.is_general:
            transformation = _adamw(steps)
        rate = _RATE if transformation is None else 1.0
        rates = np.where(joint.mask("conditional") | joint.network_mask(), rate, 0.0)
        rates[_trust_mask(joint)] = 0.0
        return Optimizer(transformation, np.asarray(float(steps)), rates)

    def _descend(self, joint: Joint, progress: Progress, optimizer: Optimizer) -> Progress:
        steps = int(optimizer.steps)
        size = self.training.batch_size or (128 if self.is_general else 256)
        weight = np.full(size, self.joint.data.graph.size / size)
        between = SEGMENT * -(-steps // (SEGMENT * _CHECKS))
        done = len(progress.ascent.trace)
        # A long schedule's scores swing until its rate has decayed, so a dip there proves nothing.
        may_stop = self.training.steps is None and not self.is_general

        def epoch(first: int) -> tuple[int, Batch]:
            count = min(_EPOCH, steps - first) * size
            return first, self.examples.draw(self.is_trained, count, derive(self.seed, 2 + first))

        with self.run.bar("Networks", steps, done) as bar:
            # The next examples are found on another thread while these are trained on.
            for first, drawn in in_threads(epoch, range(done - done % _EPOCH, steps, _EPOCH)):

                def batch_at(step: int, first: int = first, drawn: Batch = drawn) -> Batch:
                    rows = ((step - first) * size + np.arange(size)) % len(drawn.index)
                    return Batch(drawn.index[rows], weight, np.asarray(drawn.neighbors)[rows])

                while done < min(first + _EPOCH, steps):
                    arguments = optimizer, batch_at, self.seed, self.run.placement
                    ascent = advance(joint, progress.ascent, *arguments, training=True)
                    progress = progress._replace(ascent=ascent)
                    done = len(ascent.trace)
                    if done % between == 0 or done == steps:
                        scores = self._scores(joint, ascent.approximation)
                        progress = _checked(progress, scores)
                        if may_stop and 2 * done > steps and _beats(progress.peak, scores, 4):
                            return progress
                    self.run.record("networks", progress)
                    bar.update(done - bar.n)
        return progress

    def _scores(self, joint: Joint, approximation: Approximation) -> Float[np.ndarray, " folds"]:
        shared = self.run.placement.share((approximation, derive(self.seed, 1, (2,))))
        found = np.array([np.asarray(_score(joint, fold, *shared)) for fold in self.folds])
        return np.where(np.isfinite(found), found, -1e100)


@functools.lru_cache(8)  # The same object finds the same compiled program.
def _adamw(steps: int) -> "optax.GradientTransformation":
    import optax

    # A short training needs long steps to get anywhere, and a long one is unsettled by them.
    rate = float(np.clip(50 / steps, 0.002, 0.007))
    schedule = optax.warmup_cosine_decay_schedule(0.0, rate, steps // 20 + 1, steps + 1)
    adamw = optax.adamw(schedule, weight_decay=1e-4 / rate)
    return optax.chain(optax.clip_by_global_norm(1.0), adamw)


def has_idle_layers(model: Model) -> bool:
    """Whether its only layers are the conditional's, and they change nothing yet."""
    others = replace(model, conditional=None)
    return model.conditional.has_idle_layers and not network_mask(others).any()


def _trust_mask(joint: Joint) -> Bool[np.ndarray, " parameters"]:
    mask = np.zeros(len(joint.start()), bool)
    for parameter, span in free_parameters(only(joint.model, joint.parts)):
        mask[span] = parameter is getattr(joint.model.conditional, "trust", None)
    return mask


def _checked(progress: Progress, scores: np.ndarray) -> Progress:
    ascent = progress.ascent
    peak = scores if scores.sum() > progress.peak.sum() else progress.peak
    point = len(ascent.trace), scores.mean() if len(scores) else np.nan
    progress = progress._replace(peak=peak, curve=np.vstack([progress.curve, point]))
    if _beats(peak, scores, 1):
        return progress
    return progress._replace(kept=np.asarray(ascent.approximation.parameters), kept_scores=scores)


def _held_out_folds(graph: Graph, share: float, in_patches: bool, seed: Seed) -> np.ndarray:
    """Each reference site's fold, or -1 if it is trained on.

    A network that sees each site in many examples can learn an image by heart, and then also knows
    the cells between those that it was trained on. So it is judged on whole fields or `in_patches`.
    """
    rng = np.random.default_rng(seed)
    size = graph.num_reference
    count = min(int(np.ceil(share * size)), _MOST_HELD_OUT, size - 1)
    held = rng.permutation(size)[:count]
    fields = graph.sites.realization
    if count and fields is not None and len(distinct := np.unique(fields)) >= _LEAST_FIELDS:
        wanted = min(int(np.ceil(share * len(distinct))), len(distinct) - 1)
        chosen = rng.permutation(distinct)[:wanted]
        held = rng.permutation(np.flatnonzero(np.isin(fields, chosen)))
    elif count and in_patches:
        # Evenly spaced runs along a space-filling curve are compact, and are spread over the map.
        along = np.argsort(curve_position(graph.reference().sites.scaled()), kind="stable")
        patch = np.arange(count) * _PATCHES // count
        skipped = (patch + rng.random()) * (size - count) / _PATCHES
        held = along[np.arange(count) + skipped.astype(int)]
    fold = np.full(size, -1)
    fold[held] = np.arange(len(held)) * _FOLDS // max(len(held), 1)
    return fold


def _trained_part(
    joint: Joint, parameters: np.ndarray
) -> tuple[Joint, Bool[np.ndarray, " parameters"]]:
    """The density in the parts that are trained, so that no gradient goes through the kriging."""
    is_weight = joint.network_mask()
    parts = tuple(p for p in joint.parts if p == "conditional" or is_weight[joint.mask(p)].any())
    entries = joint.mask(*parts, "b")
    model = joint.read(parameters)[0]
    center = joint.center[entries[: len(joint.center)]]
    return replace(joint, model=model, parts=parts, center=center), entries


def _beats(scores: np.ndarray, others: np.ndarray, errors: float) -> bool:
    """Whether the folds' mean gain exceeds this many standard errors."""
    gains = scores - others
    if not len(gains):
        return False
    return bool(gains.mean() > errors * gains.std() / np.sqrt(max(len(gains) - 1, 1)))


@compiled
def _score(joint: Joint, batch: Batch, approximation: Approximation, seeds: Array) -> Array:
    return elbo(joint, approximation, batch, seeds, noise=False)[1]
