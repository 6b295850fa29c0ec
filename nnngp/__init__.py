"""Spatial prediction with nearest-neighbor non-Gaussian processes."""

from . import distributions, metrics, plot, testing, zoo
from ._api.fit import fit, load
from ._api.results import Fit, JointFit
from ._api.validation import Comparison, cross_validate
from ._inference.guides.base import AbstractGuide
from ._inference.guides.flows import FlowGuide, MAFGuide
from ._inference.guides.gaussian import LowRankGuide, MeanFieldGuide, VecchiaGuide
from ._inference.guides.layout import FieldLayout
from ._inference.method import AbstractMethod, Result
from ._inference.methods.nuts import NUTS
from ._inference.methods.simulation import SBI
from ._inference.methods.variational import VI
from ._inference.optimize.networks import Training
from ._inference.target import Target
from ._inputs.columns import Table
from ._parts.classes import ClassVotes
from ._parts.conditionals import (
    GEV,
    AbstractConditional,
    AbstractLocationScale,
    Beta,
    Gaussian,
    SkewNormal,
    StudentT,
)
from ._parts.covariance import AbstractKernel, AbstractPairKernel
from ._parts.flexible_trends import GPTrend, GroupTrend, RidgeTrend, SeasonalTrend, SmoothTrend
from ._parts.kernels import (
    AbstractScaledKernel,
    Exponential,
    Matern32,
    Matern52,
    Periodic,
    SquaredExponential,
)
from ._parts.learned import AbstractNetwork, Learned, PoolingNetwork
from ._parts.likelihoods import (
    AbstractLikelihood,
    Bernoulli,
    Binomial,
    Direct,
    Gamma,
    GaussianNoise,
    GEVNoise,
    NegativeBinomial,
    Poisson,
    StudentTNoise,
    Tweedie,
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
from ._parts.ordinal import Ordinal
from ._parts.packing import ravel
from ._parts.pair_kernels import Dot, Same
from ._parts.parameters import DataSummary, Parameter, fixed
from ._parts.row import Row
from ._parts.spaces import AbstractSpace, Anisotropic, Euclidean, LonLat
from ._parts.trends import AbstractTrend, LinearTrend
from ._parts.variances import AbstractVariance, KrigingVariance, RoughnessVariance
from ._parts.warps import AbstractWarp, BoxCox, Clipped, Log, Logit
from ._parts.within import Within
from ._posterior.effects import Effect
from ._posterior.summary import Summary
from ._prediction.areas import Areas
from ._prediction.classes import ClassPrediction
from ._prediction.joint import JointPrediction
from ._prediction.prediction import Prediction
from ._process.process import ConditionalLaw, Process
from ._runtime.errors import ConvergenceWarning, DataWarning, FitError

__version__ = "0.5.0"

__all__ = [
    "FIC",
    "GEV",
    "NUTS",
    "SBI",
    "VI",
    "AbstractConditional",
    "AbstractGuide",
    "AbstractKernel",
    "AbstractLikelihood",
    "AbstractLocationScale",
    "AbstractLowRank",
    "AbstractMean",
    "AbstractMethod",
    "AbstractNetwork",
    "AbstractPairKernel",
    "AbstractScaledKernel",
    "AbstractSpace",
    "AbstractTrend",
    "AbstractVariance",
    "AbstractWarp",
    "Anisotropic",
    "Areas",
    "Bernoulli",
    "Beta",
    "Binomial",
    "BoxCox",
    "ClassPrediction",
    "ClassVotes",
    "Clipped",
    "Comparison",
    "ConditionalLaw",
    "ConvergenceWarning",
    "DataSummary",
    "DataWarning",
    "Direct",
    "Dot",
    "Effect",
    "Euclidean",
    "Exact",
    "Exponential",
    "FieldLayout",
    "Fit",
    "FitError",
    "FlowGuide",
    "GEVNoise",
    "GPResidualMean",
    "GPTrend",
    "Gamma",
    "Gaussian",
    "GaussianNoise",
    "GroupTrend",
    "JointFit",
    "JointPrediction",
    "KrigingVariance",
    "Learned",
    "LinearMean",
    "LinearTrend",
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
    "Ordinal",
    "Parameter",
    "Periodic",
    "Poisson",
    "PoolingNetwork",
    "Prediction",
    "Process",
    "Result",
    "RidgeTrend",
    "RoughnessVariance",
    "Row",
    "Same",
    "SeasonalTrend",
    "SkewNormal",
    "SmoothTrend",
    "SquaredExponential",
    "StudentT",
    "StudentTNoise",
    "Summary",
    "Table",
    "Target",
    "Training",
    "Tweedie",
    "VecchiaGuide",
    "Within",
    "ZeroInflated",
    "cross_validate",
    "distributions",
    "fit",
    "fixed",
    "load",
    "metrics",
    "plot",
    "ravel",
    "testing",
    "zoo",
]
