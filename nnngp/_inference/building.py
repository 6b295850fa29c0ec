"""The three ways to build a target: the response form, the latent form, and a second stage."""

import jax.numpy as jnp
import numpy as np

from .._parts.conditionals import is_kriging
from .._parts.model import Model, only
from .._parts.packing import pack
from .._process.density import num_inducing
from .._process.places import Points
from .._runtime.compiling import compiled
from .._runtime.progress import Run
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from . import sizes
from .initial.gaussian import GaussianFit
from .latent import latent_form
from .optimize.curvature import covariance_factor
from .problem.batches import Batch, sample_of
from .problem.forms import ResponseForm
from .problem.joint import COVARIANCE, Joint
from .target import Target


def build_target(initial: GaussianFit, reference: Points | None, run: Run) -> Target:
    """In every target the coefficients are whitened, and start at zero."""
    model = _start(initial)
    data = initial.data()
    is_censored = data.rows.censoring is not None
    if model.latent:
        model, data, form, field, is_gaussian = latent_form(initial, model, reference, run)
    else:
        b = initial.joint.read(initial.optimum.head)[1]
        data = data.rebase(b, covariance_factor(initial.optimum.information))
        field = None
        is_gaussian = False
    rank = num_inducing(model, data.graph)
    if not model.latent:
        form = ResponseForm(
            is_censored and data.site is None and not (rank or is_kriging(model.conditional))
        )
    is_whole = model.conditional.is_dense or data.graph.size <= sizes.BATCH_SITES
    marginalizes = bool(rank) and model.conditional.is_conjugate and is_whole
    parts = (*COVARIANCE, "conditional") if initial.joint.parts else ()
    whole = Joint(model, data, form, parts, pack(only(initial.origin, parts)), rank, marginalizes)
    is_staged = (
        model.two_stage and parts and (is_censored or data.graph.size >= sizes.TWO_STAGE_SITES)
    )
    joint = _second_stage(whole, initial.origin) if is_staged else whole
    return Target(joint, whole, whole.head(model), initial, field, is_gaussian, run)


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
    gaussian, b = initial.joint.read(initial.optimum.head)
    data = initial.joint.data
    rank = num_inducing(model, data.graph)
    batch = sample_of(
        data.graph.size, data.graph.size if model.conditional.is_dense else sizes.BATCH_SITES
    )

    def score(candidate: Model) -> float:
        """In the response form, on pseudo-observations if need be."""
        parts = COVARIANCE if model.likelihood.is_additive else ("kernel", "space")
        own = replace(
            gaussian, **{name: getattr(candidate, name) for name in (*parts, "conditional")}
        )
        marginalizes = bool(rank) and model.conditional.is_conjugate
        joint = Joint(own, data, ResponseForm(), (), np.zeros(0), rank, marginalizes).lean()
        return float(_log_likelihood(joint, b, batch))

    return warm if score(warm) > score(model) else model


@compiled
def _log_likelihood(joint: Joint, b: Array, batch: Batch) -> Scalar:
    return joint.log_likelihood(joint.sites(b, jnp.zeros(0), batch), jnp.zeros(joint.rank), batch)


def _second_stage(whole: Joint, origin: Model) -> Joint:
    """The kernel, the noise and the coefficients keep the values of the initial fit."""
    count = whole.data.num_free
    data = whole.data.rebase(np.zeros(count), np.zeros((count, 0)))
    parts = ("conditional",)
    return replace(whole, data=data, parts=parts, center=pack(only(origin, parts)))
