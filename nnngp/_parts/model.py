"""A choice of parts."""

from typing import final

import equinox as eqx

from .._geometry.ordering import ORDERINGS
from .._runtime.errors import check_choice, check_count, check_instance
from .conditionals import AbstractConditional, Gaussian
from .kernels import AbstractKernel, Matern32
from .likelihoods import AbstractLikelihood, GaussianNoise
from .parameters import AbstractPart
from .spaces import AbstractSpace, Euclidean


@final
class Model(AbstractPart):
    """`y ~ likelihood(Xβ + w)`, where each site of the field `w` follows `conditional`.

    Args:
        kernel: By default `Matern32()`.
        conditional: By default `Gaussian()`, which gives NNGP.
        likelihood: By default `GaussianNoise()`.
        space: By default `Euclidean()`.
        num_neighbors: The paper's m.
        ordering: `"maximin"`, `"coordinate"`, `"random"` or `"given"`.
        latent: If false, the response form: the process models `y − Xβ` itself, with the noise
            as a nugget in the kernel, and is fitted by maximum likelihood.
        two_stage: In the response form, first estimate the kernel, the noise, the space and the
            regression as a Gaussian NNGP, then hold them and estimate the conditional. A variance
            that adapts leaves the kernel's long range loose, which spoils predictions in large
            gaps; this keeps kriging's. `NUTS` ignores it.
    """

    kernel: AbstractKernel
    conditional: AbstractConditional
    likelihood: AbstractLikelihood
    space: AbstractSpace
    num_neighbors: int = eqx.field(static=True)
    ordering: str = eqx.field(static=True)
    latent: bool = eqx.field(static=True)
    two_stage: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        kernel: AbstractKernel | None = None,
        conditional: AbstractConditional | None = None,
        likelihood: AbstractLikelihood | None = None,
        space: AbstractSpace | None = None,
        num_neighbors: int = 10,
        ordering: str = "maximin",
        latent: bool = True,
        two_stage: bool = False,
    ) -> None:
        for name, part, kind, default in (
            ("kernel", kernel, AbstractKernel, Matern32),
            ("conditional", conditional, AbstractConditional, Gaussian),
            ("likelihood", likelihood, AbstractLikelihood, GaussianNoise),
            ("space", space, AbstractSpace, Euclidean),
        ):
            chosen = default() if part is None else part
            setattr(self, name, check_instance(name, chosen, kind, f"nnngp.{default.__name__}()"))
        self.num_neighbors = check_count("num_neighbors", num_neighbors)
        self.ordering = check_choice("ordering", ordering, ORDERINGS)
        self.latent = check_instance("latent", latent, bool, "True")
        self.two_stage = check_instance("two_stage", two_stage, bool, "True")
        if latent and two_stage:
            raise ValueError("`two_stage` is for the response form. Pass `latent=False` with it.")
        if not latent and not self.likelihood._additive:
            raise ValueError(
                f"`latent=False` needs Gaussian noise, not {type(self.likelihood).__name__}. "
                "Pass `latent=True`."
            )
