"""Spatial prediction with nearest-neighbor non-Gaussian processes."""

from . import distributions, metrics, plot, testing, zoo
from ._api.fit import Fit, fit, load
from ._api.validation import Comparison, cross_validate
from ._inference.guides.flows import FlowGuide, MAFGuide
from ._inference.guides.gaussian import AbstractGuide, LowRankGuide, MeanFieldGuide, VecchiaGuide
from ._inference.guides.layout import FieldLayout
from ._inference.mcmc.nuts import NUTS
from ._inference.variational import VI
from ._parts.conditionals import (
    AbstractConditional,
    AbstractLocationScale,
    Gaussian,
    NeighborMixture,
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
from ._parts.likelihoods import AbstractLikelihood, Bernoulli, Binomial, GaussianNoise, Poisson
from ._parts.low_rank import FIC, AbstractLowRank, Exact, Nystrom
from ._parts.means import AbstractMean, GPResidualMean, LinearMean
from ._parts.model import Model
from ._parts.neighborhood import Neighborhood
from ._parts.networks import NetworkMean, NetworkVariance
from ._parts.parameters import DataSummary, Parameter, fixed
from ._parts.spaces import Anisotropic, Euclidean, LonLat
from ._parts.variances import AbstractVariance, KrigingVariance, RoughnessVariance
from ._posterior.summary import Summary
from ._prediction.prediction import Prediction
from ._process.process import ConditionalLaw, Process
from ._runtime.errors import ConvergenceWarning, DataWarning, FitError

__all__ = [
    "FIC",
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
    "AbstractVariance",
    "Anisotropic",
    "Bernoulli",
    "Binomial",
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
    "GPResidualMean",
    "Gaussian",
    "GaussianNoise",
    "KrigingVariance",
    "LinearMean",
    "LonLat",
    "LowRankGuide",
    "MAFGuide",
    "Matern32",
    "Matern52",
    "MeanFieldGuide",
    "Model",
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
    "Summary",
    "VecchiaGuide",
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
