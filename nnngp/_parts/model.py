"""A choice of parts."""

from collections.abc import Sequence
from typing import final

import equinox as eqx

from .._geometry.ordering import ORDERINGS
from .._inputs.dates import NUMBERS
from .._inputs.points import is_geographic
from .._runtime.errors import check_choice, check_count, check_instance
from .conditionals import AbstractConditional, Gaussian
from .kernels import AbstractKernel, Matern32
from .likelihoods import AbstractLikelihood, GaussianNoise
from .local import Local
from .parameters import AbstractPart, replace
from .spaces import AbstractSpace, Anisotropic, Euclidean, LonLat
from .warps import AbstractWarp


@final
class Model(AbstractPart):
    """`y ~ likelihood(Xβ + w)`, where each site of the field `w` follows `conditional`.

    Args:
        kernel: By default `Matern32()`.
        conditional: By default `Gaussian()`, which gives NNGP.
        likelihood: By default `GaussianNoise()`.
        space: By default `Euclidean()`; `LonLat()` for points with a geographic CRS, and
            `Anisotropic(rotate=False)` where one of several axes holds dates.
        num_neighbors: The paper's m.
        ordering: `"maximin"`, `"coordinate"`, `"random"` or `"given"`.
        latent: If false, the response form: the process models `y − Xβ` itself, with the noise
            as a nugget in the kernel, and is fitted by restricted maximum likelihood.
        two_stage: In the response form, first estimate the kernel, the noise, the space and the
            regression as a Gaussian NNGP, then hold them and estimate the conditional. A variance
            that adapts leaves the kernel's long range loose, which spoils predictions in large
            gaps; this keeps kriging's. `NUTS` ignores it, and so does a fit to under 250 uncensored
            sites.
        warp: A monotone map of the response, such as `Log()`. The rest models the warped values.
        local: `Local()`, for a scale, range and anisotropy that vary across the map.
        neighbors: `"nearest"`, or `"informative"` for sites along lines or tracks.
    """

    kernel: AbstractKernel
    conditional: AbstractConditional
    likelihood: AbstractLikelihood
    space: AbstractSpace
    warp: AbstractWarp | None
    local: Local | None
    num_neighbors: int = eqx.field(static=True)
    ordering: str = eqx.field(static=True)
    latent: bool = eqx.field(static=True)
    two_stage: bool = eqx.field(static=True)
    neighbors: str = eqx.field(static=True)
    _space_chosen: bool = eqx.field(static=True)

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
        warp: AbstractWarp | None = None,
        local: Local | None = None,
        neighbors: str = "nearest",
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
        self.warp = (
            None if warp is None else check_instance("warp", warp, AbstractWarp, "nnngp.Log()")
        )
        self.local = (
            None if local is None else check_instance("local", local, Local, "nnngp.Local()")
        )
        self.neighbors = check_choice("neighbors", neighbors, ("nearest", "informative"))
        self._space_chosen = space is not None
        if latent and two_stage:
            raise ValueError("`two_stage` is for the response form. Pass `latent=False` with it.")
        if not latent and not self.likelihood.is_additive:
            raise ValueError(
                f"`latent=False` needs Gaussian noise, not {type(self.likelihood).__name__}. "
                "Pass `latent=True`."
            )
        if warp is not None and self.likelihood._is_discrete():
            raise ValueError(
                f"`warp` is given, but {type(self.likelihood).__name__} is for counts, which a "
                "warp would take off the integers. Leave one of them out."
            )
        if self.conditional._is_bounded and (latent or warp is not None):
            raise ValueError(
                f"`conditional` {type(self.conditional).__name__} bounds the response itself, "
                "which added noise or a warp would undo. Pass `latent=False`, and no `warp`."
            )

    def _for_sites(self, crs: str | None, kinds: Sequence[str]) -> "Model":
        """With the space that these sites call for, unless the caller chose one."""
        if self._space_chosen or not isinstance(self.space, Euclidean):
            return self
        if is_geographic(crs):
            return replace(self, space=LonLat())
        if len(kinds) > 1 and set(kinds) != {NUMBERS}:
            return replace(self, space=Anisotropic(rotate=False))
        return self
