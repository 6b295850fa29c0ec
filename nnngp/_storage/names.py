"""The saved format's own names for classes and their fields.

These strings never change. To rename a field in the code, write `saved=attribute` here. To add
or drop one, raise the format's version, and add a step to `migrations.py`.
"""

import dataclasses
import importlib
import inspect
from typing import Any, NamedTuple, final

import equinox as eqx
import jax

from .._geometry.chart import Chart
from .._geometry.graph import Graph
from .._geometry.sites import Sites
from .._inputs.columns import Table
from .._inputs.design import Design
from .._inputs.table import Rows, Schema
from .._parts import (
    conditionals,
    kernels,
    likelihoods,
    low_rank,
    means,
    networks,
    spaces,
    variances,
    warps,
)
from .._parts.classes import ClassVotes, CovariateClassifier
from .._parts.coregion import Coregionalized
from .._parts.covariance import On, PairSum, Product, Sum
from .._parts.encoder import Encoder
from .._parts.flexible_trends import GPTrend, GroupTrend, RidgeTrend, SeasonalTrend, SmoothTrend
from .._parts.learned import Learned, PoolingNetwork
from .._parts.local import Local
from .._parts.matern import Matern
from .._parts.model import Model
from .._parts.modules import Held
from .._parts.neighbor_mixture import NeighborMixture
from .._parts.ordinal import Ordinal
from .._parts.pair_kernels import Dot, Same
from .._parts.parameters import Parameter
from .._parts.trends import LinearTrend, TrendSum
from .._parts.within import Within
from .._posterior.climate import Climate
from .._posterior.coupling import Coupling
from .._posterior.posterior import Posterior, RegressionError, Report, Surface
from .._process.features import Imputer, LabelEffects


@final
class Entry(NamedTuple):
    """`fields` takes each saved name to its attribute."""

    kind: type
    fields: dict[str, str]


def _entry(kind: type, fields: str = "") -> Entry:
    return Entry(kind, {pair.split("=")[0]: pair.split("=")[-1] for pair in fields.split()})


def _as_declared(kind: type) -> Entry:
    """Equinox's fields are not ours to name."""
    return _entry(kind, " ".join(field.name for field in dataclasses.fields(kind)))


_SCALED = "scale range"
_FAMILY = "mean variance"
CLASSES = {
    "data/schema": _entry(
        Schema,
        "axes kinds design has_offset has_trials crs given names classes realizations grades",
    ),
    "data/design": _entry(Design, "columns levels by_name constants linear dropped kinds"),
    "data/table": _entry(Table, "names labelled covariates coordinates support realization"),
    "data/rows": _entry(
        Rows,
        "coords design offset trials usable table y censoring error input_variance nodes weight",
    ),
    "data/sites": _entry(Sites, "positions columns names origin metric realization polygon nodes"),
    "data/graph": _entry(Graph, "sites neighbors num_reference covariates"),
    "fit/posterior": _entry(
        Posterior,
        "model varying graph field shared=inducing coefficients nuggets=noise_shares errors "
        "surface regression knots smoothing imputer labels pseudo tail excess trends climate",
    ),
    "fit/surface": _entry(Surface, "anchors level mean loadings deviations"),
    "fit/coupling": _entry(
        Coupling,
        "model sites values errors scales design units coefficients factor own_factor gain "
        "correlations problems",
    ),
    "fit/climate": _entry(Climate, "points mean spread roughness"),
    "fit/regression_error": _entry(RegressionError, "basis loadings roots=factors"),
    "fit/imputer": _entry(Imputer, "fill donors"),
    "fit/label_effects": _entry(LabelEffects, "column labels mean variance scale"),
    "fit/report": _entry(
        Report,
        "method problems trace covariance rows chains diagnostics parameter_covariance bound notes "
        "has_density statistics history bound_error effective_parameters",
    ),
    "model/model": _entry(
        Model,
        "kernel conditional likelihood space warp local num_neighbors ordering latent two_stage "
        "neighbors space_chosen=_space_chosen trend climatology reasons",
    ),
    "model/held": _entry(Held, "module"),
    "model/parameter": _entry(Parameter, "value fixed prior lower upper name"),
    "model/local": _entry(Local, "num_bumps covariates centers lens mixing widths weights"),
    "kernel/exponential": _entry(kernels.Exponential, _SCALED),
    "kernel/matern32": _entry(kernels.Matern32, _SCALED),
    "kernel/matern52": _entry(kernels.Matern52, _SCALED),
    "kernel/matern": _entry(Matern, f"{_SCALED} smoothness"),
    "kernel/squared_exponential": _entry(kernels.SquaredExponential, _SCALED),
    "kernel/sum": _entry(Sum, "terms"),
    "kernel/periodic": _entry(kernels.Periodic, f"period {_SCALED}"),
    "kernel/pair_sum": _entry(PairSum, "terms"),
    "kernel/product": _entry(Product, "factors"),
    "kernel/on": _entry(On, "kernel columns"),
    "kernel/same": _entry(Same, "columns scale"),
    "kernel/coregionalized": _entry(Coregionalized, "terms spreads leanings"),
    "kernel/dot": _entry(Dot, "columns scale"),
    "trend/sum": _entry(TrendSum, "scale terms"),
    "trend/linear": _entry(LinearTrend, "scale columns"),
    "trend/ridge": _entry(RidgeTrend, "scale columns encoder relevance decay"),
    "trend/smooth": _entry(SmoothTrend, "scale columns encoder relevance margin"),
    "trend/group": _entry(GroupTrend, "scale columns dense sparse labels sparse_scales relevance"),
    "trend/seasonal": _entry(SeasonalTrend, "scale column period harmonics"),
    "trend/gp": _entry(
        GPTrend, "scale columns num_inducing labelled encoder inducing levels length relevance"
    ),
    "trend/encoder": _entry(Encoder, "columns bounds moments rotation strengths knots ranks"),
    "conditional/gaussian": _entry(conditionals.Gaussian, _FAMILY),
    "conditional/student_t": _entry(conditionals.StudentT, f"{_FAMILY} df far_df"),
    "conditional/skew_normal": _entry(conditionals.SkewNormal, f"{_FAMILY} skewness"),
    "conditional/gev": _entry(conditionals.GEV, f"{_FAMILY} shape"),
    "conditional/beta": _entry(conditionals.Beta, _FAMILY),
    "conditional/neighbor_mixture": _entry(NeighborMixture, "zeta kappa gamma center extent"),
    "conditional/learned": _entry(
        Learned, "network head components widths trust units shares moments waves"
    ),
    "conditional/class_votes": _entry(
        ClassVotes,
        "kriged log_kriged votes sharpness pseudo_votes shrinkage covariate_weight likeness shares "
        "classifier",
    ),
    "conditional/classifier": _entry(CovariateClassifier, "encoder waves coefficients"),
    "likelihood/direct": _entry(likelihoods.Direct, "nugget classes"),
    "network/pooling": _entry(PoolingNetwork, "width filters layers"),
    "mean/linear": _entry(means.LinearMean),
    "mean/gp_residual": _entry(
        means.GPResidualMean,
        "low_rank tau_level tau_power tau_length lambda_level lambda_slope reach relevance",
    ),
    "mean/network": _entry(networks.NetworkMean, "network width"),
    "variance/kriging": _entry(variances.KrigingVariance),
    "variance/roughness": _entry(variances.RoughnessVariance, "strength decay ceiling"),
    "variance/network": _entry(networks.NetworkVariance, "base network width"),
    "low_rank/fic": _entry(low_rank.FIC, "points count"),
    "low_rank/nystrom": _entry(low_rank.Nystrom, "points count"),
    "low_rank/exact": _entry(low_rank.Exact, "inputs"),
    "likelihood/gaussian": _entry(likelihoods.GaussianNoise, "variance by kinds"),
    "likelihood/student_t": _entry(likelihoods.StudentTNoise, "scale df"),
    "likelihood/gev": _entry(likelihoods.GEVNoise, "scale shape scale_slope center"),
    "likelihood/ordinal": _entry(Ordinal, "classes gaps"),
    "likelihood/bernoulli": _entry(likelihoods.Bernoulli),
    "likelihood/binomial": _entry(likelihoods.Binomial),
    "likelihood/poisson": _entry(likelihoods.Poisson),
    "likelihood/negative_binomial": _entry(likelihoods.NegativeBinomial, "size"),
    "likelihood/gamma": _entry(likelihoods.Gamma, "shape"),
    "likelihood/tweedie": _entry(likelihoods.Tweedie, "dispersion power"),
    "likelihood/zero_inflated": _entry(likelihoods.ZeroInflated, "base probability"),
    "space/euclidean": _entry(spaces.Euclidean),
    "space/anisotropic": _entry(spaces.Anisotropic, "ratios angle rotate"),
    "space/lon_lat": _entry(spaces.LonLat, "ratios is_latitude_first"),
    "space/within": _entry(
        Within,
        "ratios ashore is_latitude_first water water_crs crs=_crs chart=_chart",
    ),
    "space/chart": _entry(Chart, "origin squeeze outline step nodes part shore unfolded slopes"),
    "warp/log": _entry(warps.Log),
    "warp/box_cox": _entry(warps.BoxCox, "power shift unit anchor"),
    "warp/logit": _entry(warps.Logit, "margin whole"),
    "warp/clipped": _entry(warps.Clipped, "low high warp"),
    "network/graph": _entry(
        networks.GraphNetwork, "message mix hidden reply output reweight spacing"
    ),
    "network/linear": _as_declared(eqx.nn.Linear),
    "network/mlp": _as_declared(eqx.nn.MLP),
}

_ACTIVATIONS = ("elu", "gelu", "identity", "relu", "sigmoid", "silu", "softplus", "tanh")
FUNCTIONS = {
    **{f"activation/{name}": getattr(jax.nn, name) for name in _ACTIVATIONS},
    "activation/none": inspect.signature(eqx.nn.MLP.__init__)
    .parameters["final_activation"]
    .default,
}

_FUNCTION_LIBRARIES = {"jax-activation": [name for name in dir(jax.nn) if name[0].islower()]}
# Any of these libraries' modules may be saved without being listed, under `library/ClassName`.
LIBRARIES = {
    "equinox": "equinox.nn",
    "flowjax-bijection": "flowjax.bijections",
    "flowjax-distribution": "flowjax.distributions",
}


def library_name(thing: Any) -> str | None:
    """The saved name of a library's module class, or of an activation function of JAX."""
    name = getattr(thing, "__name__", "")
    origin = getattr(thing, "__module__", "").partition(".")[0]
    candidates = [
        f"{prefix}/{name}"
        for prefix in (*LIBRARIES, *_FUNCTION_LIBRARIES)
        if prefix.startswith(origin)
    ]
    return next((each for each in candidates if from_library(each) is thing), None)


def from_library(name: str) -> Any:
    """What `library_name` named, or `None`. Nothing is imported but those libraries."""
    prefix, _, own = name.partition("/")
    if own.startswith("_"):
        return None
    if prefix in _FUNCTION_LIBRARIES:
        return getattr(jax.nn, own, None) if own in _FUNCTION_LIBRARIES[prefix] else None
    found = (
        getattr(importlib.import_module(LIBRARIES[prefix]), own, None)
        if prefix in LIBRARIES
        else None
    )
    return found if isinstance(found, type) and issubclass(found, eqx.Module) else None
