"""Empirical-Bayes variational inference, which is maximum likelihood where nothing is latent."""

import contextlib
import dataclasses
import numbers
from typing import TYPE_CHECKING, final

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._parts.conditionals import is_kriging
from ..._parts.model import Model, only
from ..._parts.networks import is_silent
from ..._parts.packing import named_mask
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.errors import check_count, check_instance, check_memory
from ..._runtime.fingerprint import computation
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, antithetic_normals, derive, from_key, to_key
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from .. import sizes
from ..guides.base import AbstractGuide
from ..guides.gaussian import AbstractGaussianGuide, VecchiaGuide
from ..guides.inducing import InducingGuide
from ..guides.layout import FieldLayout
from ..method import AbstractMethod, Result
from ..optimize.networks import train_networks
from ..optimize.search import MAX_STEPS, maximize
from ..optimize.steps import Approximation
from ..optimize.stochastic import DEFAULT_RATE, StochasticAscent
from ..problem.forms import LatentForm
from ..problem.joint import Joint
from ..target import Target, match_moments

if TYPE_CHECKING:
    import optax

_PAIRS_AT_ONCE = 8


@final
class VI(AbstractMethod):
    """The parameters' posterior mode, with a guide for the latent field. The default.

    With nothing latent this is restricted maximum likelihood (REML) under weak priors, by BFGS. A
    Gaussian field under Gaussian noise then has a closed form. Any other latent field gets a guide,
    and Adam maximizes the evidence lower bound (ELBO), on minibatches if the data are large.

    Args:
        guide: By default `VecchiaGuide()`. The response form takes none.
        steps: The number of Adam steps, or the most BFGS steps. By default 600 of Adam, or
            by size with minibatches, repeated up to twice if the fit has not converged; or 500 of
            BFGS.
        learning_rate: Adam's peak rate, which then decays to zero along a cosine.
        num_draws: How many posterior draws the fit keeps: by default 512, and down to 64 for
            large data.
        optimizer: Any optax optimizer, to minimize minus the ELBO in place of Adam or BFGS. It
            brings its own learning rate and schedule. Networks keep their own training.

    Example:
        >>> import optax
        >>> method = nnngp.VI(nnngp.MeanFieldGuide(), optimizer=optax.adabelief(0.01))
        >>> fit = nnngp.fit(nnngp.zoo.nngp(), coords, y, key=key, method=method)
    """

    guide: AbstractGuide | None
    steps: int | None
    learning_rate: float
    num_draws: int | None
    optimizer: "optax.GradientTransformation | None"

    def __init__(
        self,
        guide: AbstractGuide | None = None,
        *,
        steps: int | None = None,
        learning_rate: float = DEFAULT_RATE,
        num_draws: int | None = None,
        optimizer: "optax.GradientTransformation | None" = None,
    ) -> None:
        if guide is not None:
            check_instance("guide", guide, AbstractGuide, "nnngp.VecchiaGuide()")
        if not (isinstance(learning_rate, numbers.Real) and 0 < float(learning_rate) < np.inf):
            raise ValueError(f"`learning_rate` is {learning_rate!r}. Pass a positive number.")
        if optimizer is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise TypeError(
                f"`optimizer` is {optimizer!r:.60}. Pass one of optax's, such as "
                "`optax.adam(0.01)`."
            )
        if optimizer is not None and learning_rate != DEFAULT_RATE:
            raise ValueError(
                "`learning_rate` is given with `optimizer`, which has its own. Leave it out."
            )
        self.guide = guide
        self.steps = None if steps is None else check_count("steps", steps)
        self.learning_rate = float(learning_rate)
        self.num_draws = None if num_draws is None else check_count("num_draws", num_draws, 4)
        self.optimizer = optimizer

    def prepare(self, model: Model, num_sites: int) -> Model:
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

    def initial_steps(self, model: Model) -> int:
        """The initial fit is the whole fit of kriging in the response form."""
        is_whole = is_kriging(model.conditional) and not model.latent and self.optimizer is None
        return self.steps if self.steps and is_whole else MAX_STEPS

    def run(self, target: Target, key: PRNGKeyArray) -> Result:
        seed = from_key(key)
        approximation, result = approximate(self, target, derive(seed, 0))
        assert result.mode is not None
        count = self.num_draws or sizes.num_draws(target.num_sites)
        if approximation.guide is None:
            positions = target.around(
                result.mode, key, count if target.joint.rank else self.num_draws
            )
        else:
            positions = np.tile(result.mode, (count, 1))
            _draw_field(
                target, approximation.guide, target.joint.split(positions)[1], derive(seed, 1)
            )
        if approximation.inducing is not None:
            noise = antithetic_normals(derive(seed, 2), count, target.joint.rank)
            inducing = target.joint.split(positions)[2]
            inducing[:] = _transform_inducing(approximation.inducing, noise)
        return dataclasses.replace(result, positions=positions)


def approximate(method: VI, target: Target, seed: Seed) -> tuple[Approximation, Result]:
    """The variational posterior, and a result whose only position is the mode."""
    target.require_density()
    joint = target.joint
    initial = target.initial_fit
    head = joint.split(target.initial)[0]
    is_asked = any(
        setting is not None for setting in (method.guide, method.steps, method.optimizer)
    )
    guide = None
    if isinstance(joint.form, LatentForm) and (is_asked or not target.is_gaussian):
        guide = (method.guide or VecchiaGuide()).initialize(joint.form.layout, to_key(seed))
    approximation = Approximation(
        head, guide, InducingGuide(joint.rank) if joint.num_explicit else None
    )

    # Our networks start as the model without them, and are added to its fit. A user's start at
    # random weights, which would spoil that fit, so they are trained first.
    has_networks = joint.network_mask().any()
    is_added = has_networks and is_silent(joint.model)
    before = after = np.zeros(0)
    if has_networks and not is_added:
        approximation, before = train_networks(
            joint, approximation, initial.metric, derive(seed, 99), target.progress
        )
    main = replace(joint, networks="off") if is_added else joint
    if guide is not None or joint.rank or method.optimizer is not None:
        approximation, result = _ascend(method, target, main, approximation, seed)
    elif is_kriging(joint.model.conditional) and not has_networks:  # The initial fit was this one.
        name = (
            "maximum likelihood" if joint.model.likelihood.is_additive else "variational inference"
        )
        result = Result(
            head, trace=initial.optimum.trace, problems=initial.optimum.problems, name=name
        )
    else:
        best = maximize(
            main,
            np.asarray(approximation.head),
            method.steps or MAX_STEPS,
            target.progress,
            "likelihood",
        )
        approximation = Approximation(best.head)
        curvature = _scatter(best.hessian, ~joint.network_mask())
        result = Result(
            head,
            trace=best.trace,
            problems=best.problems,
            curvature=curvature,
            name="maximum likelihood",
        )
    if is_added:
        approximation, after = train_networks(
            joint, approximation, initial.metric, derive(seed, 99), target.progress
        )

    mode = np.r_[approximation.head, np.zeros(target.size - len(head))]
    # A second stage rests on the first.
    problems = result.problems + (() if joint is target.whole else initial.optimum.problems)
    trace = np.r_[before, result.trace, after]
    return approximation, dataclasses.replace(
        result, positions=mode, mode=mode, problems=problems, trace=trace
    )


def _ascend(
    method: VI, target: Target, joint: Joint, start: Approximation, seed: Seed
) -> tuple[Approximation, Result]:
    if method.optimizer is not None and target.progress.resumable:
        ones = jnp.ones(1)
        own = method.optimizer
        target.progress.identify(
            "optimizer", [cell.cell_contents for cell in own.update.__closure__ or ()]
        )
        with contextlib.suppress(TypeError):  # One with a line search needs more arguments.
            update = computation(lambda x: own.update(x, own.init(x), x)[0], ones)
            target.progress.identify("update", update)
    ascent = StochasticAscent(joint, method.optimizer, method.learning_rate, seed, target.progress)
    approximation, trace, problems = ascent.climb(start, method.steps)
    is_named = named_mask(only(joint.model, joint.parts))
    chosen = joint.mask("conditional") & np.pad(is_named, (0, joint.data.num_free))
    curvature = _scatter(ascent.curvature(approximation, chosen), chosen)
    # The trace averages over the coefficients, which costs half a nat for each.
    bound = float(np.nanmean(trace[-max(len(trace) // 6, 1) :])) + joint.data.num_free / 2
    name = (
        "variational inference" if joint.form.size or joint.num_explicit else "maximum likelihood"
    )
    return approximation, Result(
        start.head, trace=trace, problems=problems, curvature=curvature, bound=bound, name=name
    )


def _scatter(block: np.ndarray, entries: np.ndarray) -> np.ndarray:
    matrix = np.full((len(entries), len(entries)), np.nan)
    matrix[np.ix_(entries, entries)] = block
    return matrix


def _draw_field(
    target: Target, guide: AbstractGuide, out: Float[np.ndarray, "draws sites"], seed: Seed
) -> None:
    """In antithetic pairs where the guide allows, with its own mean and spread at every site."""
    assert isinstance(target.joint.form, LatentForm)
    layout = target.joint.form.layout
    shared = Placement().share((guide, layout))
    width = 2 * _PAIRS_AT_ONCE
    seeds = derive(seed, 0, (-(-len(out) // width), _PAIRS_AT_ONCE))
    for number, part in enumerate(
        in_threads(lambda some: np.asarray(_pairs(*shared, some)), seeds)
    ):
        out[number * width : (number + 1) * width] = part[: len(out) - number * width]
    if isinstance(guide, AbstractGaussianGuide):
        match_moments(out, out[: len(out) // 2 * 2].mean(0), guide.standard_deviations(layout, out))


@compiled
def _pairs(guide: AbstractGuide, layout: FieldLayout, seeds: Array) -> Array:
    def pair(key: PRNGKeyArray) -> Array:
        if isinstance(guide, AbstractGaussianGuide):
            noise = jr.normal(key, (guide.noise_size(layout),))
            return jax.lax.map(
                lambda each: guide.transform(layout, each), jnp.stack([noise, -noise])
            )
        return jax.lax.map(lambda each: guide.sample_and_log_prob(layout, each)[0], jr.split(key))

    return jax.lax.map(pair, to_key(seeds)).reshape(-1, layout.size)


@compiled
def _transform_inducing(guide: InducingGuide, noise: Array) -> Array:
    return jax.vmap(guide.transform)(noise)
