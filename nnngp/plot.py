"""Plots of fits and predictions. Each draws on `ax`, or on new axes, and returns them."""

from ._plots.fits import conditional, effects, residuals, trace
from ._plots.maps import classes, draws, ellipses, exceedance, field, mean, uncertainty
from ._plots.scores import pit, reliability, tail_scores, variogram

__all__ = [
    "classes",
    "conditional",
    "draws",
    "effects",
    "ellipses",
    "exceedance",
    "field",
    "mean",
    "pit",
    "reliability",
    "residuals",
    "tail_scores",
    "trace",
    "uncertainty",
    "variogram",
]
