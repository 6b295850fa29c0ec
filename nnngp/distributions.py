"""Distributions of one number, which conditionals and likelihoods return."""

from ._distributions.amounts import Gamma, LogNormal, Tweedie
from ._distributions.base import AbstractDistribution
from ._distributions.composite import Mixture
from ._distributions.continuous import GEV, Beta, Normal, SkewNormal, StudentT
from ._distributions.counts import Binomial, NegativeBinomial, Poisson, ZeroInflated
from ._distributions.outcomes import Categorical, VonMises
from ._runtime.shapes import Scalar  # noqa: F401  (Subclasses annotate with it.)

__all__ = [
    "GEV",
    "AbstractDistribution",
    "Beta",
    "Binomial",
    "Categorical",
    "Gamma",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "SkewNormal",
    "StudentT",
    "Tweedie",
    "VonMises",
    "ZeroInflated",
]
