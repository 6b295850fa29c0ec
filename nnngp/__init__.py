"""Spatial prediction with nearest-neighbor non-Gaussian processes."""

from . import distributions, metrics, zoo
from ._errors import ConvergenceWarning, DataWarning, FitError
from ._fit import Fit, fit, load
from ._inference.flows import FlowGuide, MAFGuide
from ._inference.guides import AbstractGuide, LowRankGuide, MeanFieldGuide, VecchiaGuide
from ._inference.layout import FieldLayout
from ._inference.nuts import NUTS
from ._inference.vi import VI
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
from ._prediction.prediction import Prediction
from ._process.process import Process
