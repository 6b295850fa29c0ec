"""Ready-made models. Each only picks parts, so each is also an example of composing one.

All take the arguments of `Model`, except `conditional` and `two_stage`.
"""

from ._parts.conditionals import Gaussian, NeighborMixture, StudentT
from ._parts.kernels import AbstractKernel, Exponential, Matern32
from ._parts.likelihoods import AbstractLikelihood
from ._parts.low_rank import FIC
from ._parts.means import GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import replace
from ._parts.spaces import AbstractSpace
from ._parts.variances import RoughnessVariance

__all__ = ["adaptive", "neural", "nngp", "nnmp", "nnngp"]


def nngp(
    *,
    num_neighbors: int = 10,
    kernel: AbstractKernel | None = None,
    space: AbstractSpace | None = None,
    likelihood: AbstractLikelihood | None = None,
    ordering: str = "maximin",
    latent: bool = True,
) -> Model:
    """The nearest-neighbor Gaussian process: kriging, by default with Matérn 3/2."""
    return Model(
        kernel=kernel,
        conditional=Gaussian(LinearMean()),
        likelihood=likelihood,
        space=space,
        num_neighbors=num_neighbors,
        ordering=ordering,
        latent=latent,
    )


def nnngp(
    *,
    num_neighbors: int = 10,
    kernel: AbstractKernel | None = None,
    space: AbstractSpace | None = None,
    likelihood: AbstractLikelihood | None = None,
    ordering: str = "maximin",
    latent: bool = True,
) -> Model:
    """The paper's model: Matérn 3/2, and a GP residual mean under FIC with 50 points."""
    return Model(
        kernel=kernel,
        conditional=Gaussian(GPResidualMean(FIC(50))),
        likelihood=likelihood,
        space=space,
        num_neighbors=num_neighbors,
        ordering=ordering,
        latent=latent,
    )


def nnmp(
    *,
    num_neighbors: int = 10,
    space: AbstractSpace | None = None,
    likelihood: AbstractLikelihood | None = None,
    ordering: str = "maximin",
) -> Model:
    """The Gaussian nearest-neighbor mixture process. Its σ and φ are the kernel's."""
    return Model(
        kernel=Exponential(),
        conditional=NeighborMixture(),
        likelihood=likelihood,
        space=space,
        num_neighbors=num_neighbors,
        ordering=ordering,
    )


def adaptive(
    *,
    num_neighbors: int = 15,
    kernel: AbstractKernel | None = None,
    space: AbstractSpace | None = None,
    likelihood: AbstractLikelihood | None = None,
    ordering: str = "maximin",
    latent: bool | None = None,
) -> Model:
    """Student-t conditionals, a variance that follows local roughness, and a two-scale kernel.

    By default it is in the response form, unless the likelihood needs a latent field. The
    response form is fitted in two stages. Its neighbors' values carry noise, so it takes more
    of them than a latent model does.
    """
    latent = not getattr(likelihood, "_additive", True) if latent is None else latent
    return Model(
        kernel=Matern32() + Exponential() if kernel is None else kernel,
        conditional=StudentT(LinearMean(), RoughnessVariance()),
        likelihood=likelihood,
        space=space,
        num_neighbors=num_neighbors,
        ordering=ordering,
        latent=latent,
        two_stage=not latent,
    )


def neural(
    *,
    num_neighbors: int = 15,
    kernel: AbstractKernel | None = None,
    space: AbstractSpace | None = None,
    likelihood: AbstractLikelihood | None = None,
    ordering: str = "maximin",
    latent: bool | None = None,
) -> Model:
    """`adaptive`, with graph networks that correct its mean and its scale."""
    model = adaptive(
        num_neighbors=num_neighbors,
        kernel=kernel,
        space=space,
        likelihood=likelihood,
        ordering=ordering,
        latent=latent,
    )
    return replace(model, conditional=StudentT(NetworkMean(), NetworkVariance()))
