"""The three ways to build a target: the response form, the latent form, and a second stage."""

import jax.numpy as jnp
import numpy as np

from .._geometry.sites import Sites
from .._observations.base import COVARIANCE
from .._parts.model import Model, only
from .._parts.packing import pack
from .._process.density import num_inducing
from .._runtime.compiling import compiled
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from . import sizes
from .density.batches import Batch, sample_of
from .density.forms import AbstractForm, CensoredResponseForm, ResponseForm
from .density.joint import Joint
from .gaussian.fit import GaussianFit
from .latent import latent_form
from .optimize.curvature import covariance_factor
from .target import Target


def build_target(initial: GaussianFit, reference: Sites | None, run: Run) -> Target:
    """In every target the coefficients are whitened, and start at zero."""
    model = _start(initial)
    form: AbstractForm
    if model.latent:
        model, form, field, is_gaussian = latent_form(initial, model, reference, run)
        data = field.data
        rank = num_inducing(model, data.graph)
    else:
        factor = covariance_factor(initial.optimum.information)
        data = initial.data.rebase(np.zeros(len(factor)), factor)
        field, is_gaussian = None, False
        rank = num_inducing(model, data.graph)
        needs_tails = CensoredResponseForm.suits(data, rank) and not model.conditional.is_kriging
        form = CensoredResponseForm() if needs_tails else ResponseForm()
    is_whole = model.conditional.is_dense or data.graph.size <= sizes.BATCH_SITES
    marginalizes = bool(rank) and model.conditional.is_conjugate and is_whole
    parts = () if initial.is_held else (*COVARIANCE, "conditional")
    whole = Joint(model, data, form, parts, pack(only(initial.origin, parts)), rank, marginalizes)
    # One stage would hold the pseudo-observations while it moves the kernel that they rest on, or
    # would go back from the latent field's evidence to that of a few noisy neighbors.
    is_fragile = initial.propagation is not None or initial.follows_evidence
    is_staged = is_fragile or data.graph.size >= sizes.TWO_STAGE_SITES
    joint = (
        _second_stage(whole, initial.origin) if model.two_stage and parts and is_staged else whole
    )
    return Target(joint, whole, whole.start(), initial, field, is_gaussian, run)


def _start(initial: GaussianFit) -> Model:
    """The Gaussian fit's covariance, unless the caller's own suits their conditional better.

    It does when both come from an earlier fit, and half of that is a worse start than none.
    """
    model, given = initial.model, initial.given
    if (
        given is None
        or model.two_stage
        or not (initial.has_density and len(pack(model.conditional)))
    ):
        return model
    warm = replace(model, **{name: getattr(given, name) for name in COVARIANCE})
    data = initial.data
    rank = num_inducing(model, data.graph)
    batch = sample_of(
        data.graph.size, data.graph.size if model.conditional.is_dense else sizes.BATCH_SITES
    )

    def score(candidate: Model) -> float:
        """In the response form, on pseudo-observations if need be."""
        own = replace(data.rows.gaussian(candidate), conditional=candidate.conditional)
        marginalizes = bool(rank) and model.conditional.is_conjugate
        joint = Joint(own, data, ResponseForm(), (), np.zeros(0), rank, marginalizes).for_programs()
        return float(_log_likelihood(joint, joint.start(), batch))

    return warm if score(warm) > score(model) else model


@compiled
def _log_likelihood(joint: Joint, b: Array, batch: Batch) -> Scalar:
    return joint.log_likelihood(joint.sites(b, jnp.zeros(0), batch), jnp.zeros(joint.rank), batch)


def _second_stage(whole: Joint, origin: Model) -> Joint:
    """The kernel, the noise and the coefficients keep the values of the initial fit."""
    data = whole.data.without_unknowns()
    parts = ("conditional",)
    return replace(whole, data=data, parts=parts, center=pack(only(origin, parts)))
