"""Empirical-Bayes variational inference, which is maximum likelihood where nothing is latent."""

import dataclasses
import numbers
from typing import TYPE_CHECKING, final

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._parts.model import Model, only
from ..._parts.packing import named_mask
from ..._posterior.summary import PROPAGATION
from ..._runtime.compiling import compiled
from ..._runtime.devices import Placement
from ..._runtime.errors import check_count, check_instance, check_memory
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, antithetic_normals, derive, from_key, to_key
from ..._runtime.shapes import Array
from ..._runtime.threads import in_threads
from .. import sizes
from ..density.forms import LatentForm
from ..density.joint import Joint
from ..guides.base import AbstractGuide
from ..guides.gaussian import AbstractGaussianGuide, VecchiaGuide
from ..guides.inducing import InducingGuide
from ..guides.layout import FieldLayout
from ..method import AbstractMethod, Result, stage_table
from ..optimize.examples import from_all_sides
from ..optimize.networks import Trainer, Training
from ..optimize.search import MAX_STEPS, maximize
from ..optimize.steps import Approximation, check_optimizer
from ..optimize.stochastic import DEFAULT_RATE, StochasticAscent
from ..target import Target, match_moments

if TYPE_CHECKING:
    import optax

_PAIRS_AT_ONCE = 8


@final
class VI(AbstractMethod):
    """The parameters' posterior mode, with a guide for the latent field. The default.

    With nothing latent this is restricted maximum likelihood (REML) under weak priors, by BFGS. A
    Gaussian field then has a normal posterior: in closed form under normal noise, and otherwise by
    expectation propagation. Any other latent field gets a guide, as does any if `guide`, `steps` or
    `optimizer` is given. Adam then maximizes the evidence lower bound (ELBO), on minibatches if the
    data are large.

    Args:
        guide: By default `VecchiaGuide()`. The response form takes none.
        steps: The number of Adam steps, or the most BFGS steps. By default 600 of Adam, or
            by size with minibatches, repeated up to five times while the ELBO rises by more than a
            few nats; or 500 of BFGS.
        learning_rate: Adam's peak rate, which then decays to zero along a cosine.
        num_draws: How many posterior draws the fit keeps: by default 512, and down to 64 for
            large data.
        optimizer: Any optax optimizer, to minimize minus the ELBO in place of Adam or BFGS. It
            brings its own learning rate and schedule.
        networks: How any Equinox layers are trained; by default `Training()`.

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
    networks: Training

    def __init__(
        self,
        guide: AbstractGuide | None = None,
        *,
        steps: int | None = None,
        learning_rate: float = DEFAULT_RATE,
        num_draws: int | None = None,
        optimizer: "optax.GradientTransformation | None" = None,
        networks: Training | None = None,
    ) -> None:
        if guide is not None:
            check_instance("guide", guide, AbstractGuide, "nnngp.VecchiaGuide()")
        if not (isinstance(learning_rate, numbers.Real) and 0 < float(learning_rate) < np.inf):
            raise ValueError(f"`learning_rate` is {learning_rate!r}. Pass a positive number.")
        if check_optimizer(optimizer) is not None and learning_rate != DEFAULT_RATE:
            raise ValueError(
                "`learning_rate` is given with `optimizer`, which has its own. Leave it out."
            )
        self.guide = guide
        self.steps = None if steps is None else check_count("steps", steps)
        self.learning_rate = float(learning_rate)
        self.num_draws = None if num_draws is None else check_count("num_draws", num_draws, 4)
        self.optimizer = optimizer
        networks = Training() if networks is None else networks
        self.networks = check_instance("networks", networks, Training, "nnngp.Training(steps=600)")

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
        is_whole = model.conditional.is_kriging and not model.latent and self.optimizer is None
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
    parameters = joint.split(target.initial)[0]
    is_asked = any(
        setting is not None for setting in (method.guide, method.steps, method.optimizer)
    )
    guide = None
    if isinstance(joint.form, LatentForm) and (is_asked or not target.is_gaussian):
        guide = (method.guide or VecchiaGuide()).initialize(joint.form.layout, to_key(seed))
    approximation = Approximation(
        parameters, guide, InducingGuide(joint.rank) if joint.num_explicit else None
    )

    if joint.network_mask().any():
        approximation, result = _with_networks(method, target, approximation, seed)
    elif joint.model.conditional.is_kriging and not _needs_ascent(method, joint, approximation):
        # The initial fit was this one.
        name = PROPAGATION if joint.form.size and initial.propagation else "maximum likelihood"
        optimum = initial.optimum
        result = Result(parameters, trace=optimum.trace, problems=optimum.problems, name=name)
    else:
        approximation, result = _estimate(method, target, joint, approximation, seed)
    mode = np.r_[approximation.parameters, np.zeros(target.size - len(parameters))]
    # A second stage rests on the first.
    problems = result.problems + (() if joint is target.whole else initial.optimum.problems)
    return approximation, dataclasses.replace(result, positions=mode, mode=mode, problems=problems)


def _with_networks(
    method: VI, target: Target, start: Approximation, seed: Seed
) -> tuple[Approximation, Result]:
    """The networks' stage, and that of all other parameters."""
    joint = target.joint
    initial = target.initial_fit
    trainer = Trainer(joint, method.networks, derive(seed, 99), target.progress)
    if trainer.is_correction:  # It starts as the model without it, and adds to that fit.
        fitted, result = _estimate(method, target, replace(joint, networks="off"), start, seed)
        fitted, trace, table = trainer.train(fitted)
        trace = np.r_[result.trace, trace]
    else:  # Random weights would spoil that fit, so any others are trained first.
        fitted, trace, table = trainer.train(start)
        result = Result(
            start.parameters, problems=initial.optimum.problems, name="maximum likelihood"
        )
        if joint.form.size or joint.rank:
            fitted, result = _estimate(method, target, joint, fitted, seed)
            trace = np.r_[trace, result.trace]
        elif not joint.model.conditional.serves_any_density:
            # The other parameters can gain in the model's order by moving the networks' inputs to
            # where they were never trained. So the held-out sites must agree.
            refitted, found = _estimate(method, target, joint, fitted, seed)
            result = dataclasses.replace(result, history=found.history)
            if not trainer.is_worse(refitted, fitted):
                fitted, result, trace = refitted, found, np.r_[trace, found.trace]
    history = (result.history or {}) | ({"networks": table} if table else {})
    trace = trace if len(trace) else initial.optimum.trace
    return fitted, dataclasses.replace(result, trace=trace, history=history)


def _needs_ascent(method: VI, joint: Joint, start: Approximation) -> bool:
    return start.guide is not None or bool(joint.rank) or method.optimizer is not None


def _estimate(
    method: VI, target: Target, joint: Joint, start: Approximation, seed: Seed
) -> tuple[Approximation, Result]:
    """Everything but the weights of networks."""
    if _needs_ascent(method, joint, start):
        return _ascend(method, target, joint, start, seed)
    if joint.model.conditional.serves_any_density and joint.parts:
        joint = from_all_sides(joint)
    steps = method.steps or MAX_STEPS
    best = maximize(joint, np.asarray(start.parameters), steps, target.progress, "likelihood")
    return Approximation(best.parameters), Result(
        start.parameters,
        trace=best.trace,
        problems=best.problems,
        curvature=best.hessian,
        name="maximum likelihood",
        history={"likelihood": stage_table(best.trace)},
    )


def _ascend(
    method: VI, target: Target, joint: Joint, start: Approximation, seed: Seed
) -> tuple[Approximation, Result]:
    ascent = StochasticAscent(joint, method.optimizer, method.learning_rate, seed, target.progress)
    approximation, trace, problems = ascent.maximize(start, method.steps)
    is_named = named_mask(only(joint.model, joint.parts))
    chosen = joint.mask("conditional") & np.pad(is_named, (0, joint.data.num_free))
    curvature = _scatter(ascent.curvature(approximation, chosen), chosen[~joint.network_mask()])
    last = np.ma.masked_invalid(trace[-max(len(trace) // 6, 1) :])
    # The trace averages over the coefficients, which costs half a nat for each.
    bound = float(last.mean()) + joint.data.num_free / 2
    name = (
        "variational inference" if joint.form.size or joint.num_explicit else "maximum likelihood"
    )
    return approximation, Result(
        start.parameters,
        trace=trace,
        problems=problems,
        curvature=curvature,
        bound=bound,
        name=name,
        history={"elbo": stage_table(trace)},
        bound_error=float(last.std() / np.sqrt(max(last.count() - 1, 1))),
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
