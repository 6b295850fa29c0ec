"""Distributions of one number, which conditionals and likelihoods return."""

from ._laws.base import AbstractDistribution
from ._laws.composite import Mixture
from ._laws.continuous import GEV, Beta, Normal, SkewNormal, StudentT
from ._laws.counts import Binomial, NegativeBinomial, Poisson, ZeroInflated
from ._runtime.shapes import Scalar  # noqa: F401  (Subclasses annotate with it.)

__all__ = [
    "GEV",
    "AbstractDistribution",
    "Beta",
    "Binomial",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "SkewNormal",
    "StudentT",
    "ZeroInflated",
]
