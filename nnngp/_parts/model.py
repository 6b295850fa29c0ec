"""A choice of parts."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._geometry.ordering import ORDERINGS
from .._inputs.arrays import as_key
from .._inputs.dates import NUMBERS
from .._inputs.locations import Locations
from .._runtime.aliases import Key
from .._runtime.errors import check_choice, check_count, check_instance
from .._runtime.precision import double_precision
from .._runtime.records import replace
from .._runtime.shapes import Array
from .conditionals import AbstractConditional, Gaussian, is_bounded
from .covariance import AbstractCovariance, AbstractPairKernel
from .kernels import Matern32
from .likelihoods import AbstractLikelihood, GaussianNoise, is_discrete, is_for_amounts
from .local import Local
from .modules import check_stateless
from .parameters import AbstractPart, Parameter
from .priors import drawn_from_priors, given_log_priors
from .spaces import AbstractSpace, Anisotropic, Euclidean, LonLat
from .trends import AbstractTrend, LinearTrend, has_features
from .warps import AbstractWarp

# The prior's scale grows with the square of the sites' number, and is widest from this many on.
_DIRECTED_SITES = 120
_ROUND_SCALES = 0.15, 1.0
_ROUND_DF = 4.0
_FREE_SD = 5.0


@final
class Model(AbstractPart):
    """`y ~ likelihood(trend + w)`, where each site of the field `w` follows `conditional`.

    Args:
        kernel: By default `Matern32()`. It may be composed over named columns.
        conditional: By default `Gaussian()`, which gives NNGP.
        likelihood: By default `GaussianNoise()`.
        space: By default `Euclidean()`; `LonLat()` for a geographic CRS or columns named as
            longitude and latitude, and `Anisotropic(rotate=False)` where one of several axes holds
            dates. A conditional that `serves_any_density` gets `Anisotropic()`, under a prior that
            keeps a few dozen sites from showing a direction by chance.
        num_neighbors: The paper's m.
        ordering: `"maximin"`, `"coordinate"`, `"random"` or `"given"`.
        latent: If false, the response form: the process models `y − Xβ` itself, with the noise
            as a nugget in the kernel, and is fitted by restricted maximum likelihood.
        two_stage: In the response form, first estimate the kernel, the noise, the space and the
            regression as a Gaussian NNGP, then hold them and estimate the conditional. A variance
            that adapts leaves the kernel's long range loose, which spoils predictions in large
            gaps; this keeps kriging's. `NUTS` ignores it, and so do most fits to under 250 sites.
        warp: A monotone map of the response, such as `Log()`. The rest models the warped values.
        local: `Local()`, for a scale, range and anisotropy that vary across the map.
        neighbors: `"nearest"`, or `"informative"` for sites along lines or tracks. A kernel over
            named columns always gets the neighbors that tell most.
        trend: How the covariates enter. By default `LinearTrend()`, a regression on all of them.
        climatology: Where realizations share their sites, learn each site's mean and spread, and
            model what is left. It needs the response form, and no warp.

    Attributes:
        reasons: Why `zoo.suggest` chose these parts. A fit moves them to its summary.

    Example:
        >>> model = nnngp.Model(
        ...     kernel=nnngp.Matern32() + nnngp.Exponential(),
        ...     conditional=nnngp.StudentT(variance=nnngp.RoughnessVariance()),
        ...     trend=nnngp.SmoothTrend(),
        ...     latent=False,
        ... )
    """

    kernel: AbstractCovariance
    conditional: AbstractConditional
    likelihood: AbstractLikelihood
    space: AbstractSpace
    warp: AbstractWarp | None
    local: Local | None
    trend: AbstractTrend
    num_neighbors: int = eqx.field(static=True)
    ordering: str = eqx.field(static=True)
    latent: bool = eqx.field(static=True)
    two_stage: bool = eqx.field(static=True)
    neighbors: str = eqx.field(static=True)
    climatology: bool = eqx.field(static=True)
    reasons: tuple[str, ...] = eqx.field(static=True)
    _space_chosen: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        kernel: AbstractCovariance | None = None,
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
        trend: AbstractTrend | None = None,
        climatology: bool = False,
    ) -> None:
        for name, part, kind, default in (
            ("kernel", kernel, AbstractCovariance, Matern32),
            ("trend", trend, AbstractTrend, LinearTrend),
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
        self.reasons = ()
        self._space_chosen = space is not None
        self.climatology = check_instance("climatology", climatology, bool, "True")
        for name, part in vars(self).items():
            check_stateless(name, part)
        if self.likelihood.is_direct:
            check_direct(self)
            self.latent = self.two_stage = latent = two_stage = False
        if climatology and (latent or warp is not None):
            raise ValueError(
                "`climatology` standardizes the response itself. Pass `latent=False`, and no "
                "`warp`."
            )
        if local is not None and isinstance(self.kernel, AbstractPairKernel):
            raise ValueError(
                "`local` stretches one distance, but this `kernel` is a function of named columns. "
                "Leave one of them out. For a scale that follows a covariate, multiply by `Dot`."
            )
        if latent and two_stage:
            raise ValueError("`two_stage` is for the response form. Pass `latent=False` with it.")
        if not latent and not self.likelihood.is_additive:
            raise ValueError(
                f"`latent=False` needs Gaussian noise, not {type(self.likelihood).__name__}. "
                "Pass `latent=True`."
            )
        if warp is not None and is_discrete(self.likelihood):
            raise ValueError(
                f"`warp` is given, but {type(self.likelihood).__name__} is for counts, which a "
                "warp would take off the integers. Leave one of them out."
            )
        if warp is not None and is_for_amounts(self.likelihood):
            raise ValueError(
                f"`warp` is given, but {type(self.likelihood).__name__} has its own log link, and "
                "a warp would undo its mean. Leave one of them out."
            )
        if is_bounded(self.conditional) and (latent or warp is not None):
            raise ValueError(
                f"`conditional` {type(self.conditional).__name__} bounds the response itself, "
                "which added noise or a warp would undo. Pass `latent=False`, and no `warp`."
            )

    @double_precision
    def sample_prior(self, key: Key) -> "Model":
        """A copy in which each free `Parameter` that has a `prior` is drawn from it.

        The others stay as they are, since their default priors are set by the data. A parameter
        that is an array needs a value, for its shape. It works under `jit` and `vmap`.

        Example:
            >>> from flowjax.distributions import LogNormal
            >>> length = nnngp.Parameter(prior=LogNormal(-1.0, 0.5))
            >>> drawn = nnngp.zoo.nngp(kernel=nnngp.Matern32(1.0, length)).sample_prior(key)
            >>> field = nnngp.Process(drawn, coords).simulate(key)
        """
        return drawn_from_priors(self, as_key(key))

    @double_precision
    def log_prior(self, *, jacobian: bool = False) -> Float[Array, ""]:
        """The sum of those priors at the parameters' values.

        Args:
            jacobian: Give the density of `ravel`'s vector instead, which a sampler on it needs.
        """
        return given_log_priors(self, jacobian)


def check_direct(model: Model) -> None:
    if model.warp is not None or has_features(model.trend) or model.local is not None:
        raise ValueError(
            "`likelihood` is Direct(), so nothing stands between the conditional and the response. "
            "Leave out `warp`, `trend` and `local`, and read `site.covariates` in the conditional."
        )


def is_exact(model: Model) -> bool:
    """Whether it describes the values as they were seen, so that its maps pass through them."""
    return model.likelihood.is_direct or (model.conditional.serves_any_density and not model.latent)


def with_space_for(model: Model, sites: Locations) -> Model:
    """With the space that these sites call for, unless the caller chose one."""
    kinds = sites.kinds
    if model._space_chosen or not isinstance(model.space, Euclidean):  # noqa: SLF001
        crs = sites.crs or ("EPSG:4326" if sites.is_on_sphere() else None)
        return replace(model, space=model.space.in_system(crs, sites.is_north_first))
    if sites.is_on_sphere():
        return replace(model, space=replace(LonLat(), is_latitude_first=sites.is_north_first))
    if len(kinds) > 1 and set(kinds) != {NUMBERS}:
        return replace(model, space=Anisotropic(rotate=False))
    if len(kinds) > 1 and model.conditional.serves_any_density:
        # Rounded, so that folds of nearly one size share a compiled program.
        scale = np.clip(round((len(sites.coords) / _DIRECTED_SITES) ** 2, 1), *_ROUND_SCALES)
        return replace(model, space=Anisotropic(Parameter(prior=_MostlyRound(float(scale)))))
    return model


@final
class _MostlyRound(eqx.Module):
    """Student's t in the logarithm of the plane's ratio, and a wide normal in any others.

    A few dozen labels show a direction by chance, which a map then draws as streaks. Among a
    hundred or more, on simulated fields, a direction that is found does as much good as harm.
    """

    scale: float

    def __call__(self, ratios: Array) -> Array:
        logs = jnp.log(ratios)
        plane = -(_ROUND_DF + 1) / 2 * jnp.log1p((logs[0] / self.scale) ** 2 / _ROUND_DF)
        return plane - (logs[1:] ** 2).sum() / (2 * _FREE_SD**2) - logs.sum()


def only(model: Model, parts: Sequence[str]) -> Model:
    """With `None` in place of every other part."""
    every = ("kernel", "conditional", "likelihood", "space", "warp", "local", "trend")
    return replace(model, **{name: None for name in every if name not in parts})
