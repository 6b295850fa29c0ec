"""Spatial prediction with nearest-neighbor non-Gaussian processes."""

from . import distributions, metrics, plot, testing, zoo
from ._api.fit import fit, load
from ._api.results import Fit, JointFit
from ._api.validation import Comparison, cross_validate
from ._inference.guides.base import AbstractGuide
from ._inference.guides.flows import FlowGuide, MAFGuide
from ._inference.guides.gaussian import LowRankGuide, MeanFieldGuide, VecchiaGuide
from ._inference.guides.layout import FieldLayout
from ._inference.mcmc.nuts import NUTS
from ._inference.variational import VI
from ._parts.conditionals import (
    GEV,
    AbstractConditional,
    AbstractLocationScale,
    Beta,
    Gaussian,
    SkewNormal,
    StudentT,
)
from ._parts.kernels import (
    AbstractKernel,
    AbstractScaledKernel,
    Exponential,
    Matern32,
    Matern52,
    SquaredExponential,
)
from ._parts.likelihoods import (
    AbstractLikelihood,
    Bernoulli,
    Binomial,
    GaussianNoise,
    GEVNoise,
    NegativeBinomial,
    Poisson,
    StudentTNoise,
    ZeroInflated,
)
from ._parts.local import Local
from ._parts.low_rank import FIC, AbstractLowRank, Exact, Nystrom
from ._parts.matern import Matern
from ._parts.means import AbstractMean, GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.neighbor_mixture import NeighborMixture
from ._parts.neighborhood import Neighborhood
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import DataSummary, Parameter, fixed
from ._parts.spaces import AbstractSpace, Anisotropic, Euclidean, LonLat
from ._parts.variances import AbstractVariance, KrigingVariance, RoughnessVariance
from ._parts.warps import AbstractWarp, BoxCox, Log, Logit
from ._posterior.summary import Summary
from ._prediction.areas import Areas
from ._prediction.chain import JointPrediction
from ._prediction.prediction import Prediction
from ._process.process import ConditionalLaw, Process
from ._runtime.errors import ConvergenceWarning, DataWarning, FitError

__all__ = [
    "FIC",
    "GEV",
    "NUTS",
    "VI",
    "AbstractConditional",
    "AbstractGuide",
    "AbstractKernel",
    "AbstractLikelihood",
    "AbstractLocationScale",
    "AbstractLowRank",
    "AbstractMean",
    "AbstractScaledKernel",
    "AbstractSpace",
    "AbstractVariance",
    "AbstractWarp",
    "Anisotropic",
    "Areas",
    "Bernoulli",
    "Beta",
    "Binomial",
    "BoxCox",
    "Comparison",
    "ConditionalLaw",
    "ConvergenceWarning",
    "DataSummary",
    "DataWarning",
    "Euclidean",
    "Exact",
    "Exponential",
    "FieldLayout",
    "Fit",
    "FitError",
    "FlowGuide",
    "GEVNoise",
    "GPResidualMean",
    "Gaussian",
    "GaussianNoise",
    "JointFit",
    "JointPrediction",
    "KrigingVariance",
    "LinearMean",
    "Local",
    "Log",
    "Logit",
    "LonLat",
    "LowRankGuide",
    "MAFGuide",
    "Matern",
    "Matern32",
    "Matern52",
    "MeanFieldGuide",
    "Model",
    "NegativeBinomial",
    "NeighborMixture",
    "Neighborhood",
    "NetworkMean",
    "NetworkVariance",
    "Nystrom",
    "Parameter",
    "Poisson",
    "Prediction",
    "Process",
    "RoughnessVariance",
    "SkewNormal",
    "SquaredExponential",
    "StudentT",
    "StudentTNoise",
    "Summary",
    "VecchiaGuide",
    "ZeroInflated",
    "cross_validate",
    "distributions",
    "fit",
    "fixed",
    "load",
    "metrics",
    "plot",
    "testing",
    "zoo",
]
