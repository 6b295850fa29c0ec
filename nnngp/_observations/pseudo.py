"""Rows that are not normal, by expectation propagation (Minka, 2001).

A row's pseudo-observation is the normal measurement that would move its signal as the row itself
does, from its cavity: what the other rows expect of that signal.
"""

import abc

import numpy as np
from jaxtyping import Float

from .._parts.model import Model
from .._runtime.shapes import Column, HostArray
from .base import AbstractObservations, Cavity, LeftOutRows

DAMPING = 0.7  # All rows move at once, so a whole update would overshoot.
_LEAST_SHARE = 0.003  # Of the usual precision, the least that a pseudo-observation keeps.


class AbstractPseudoObservations(AbstractObservations):
    """Write `propagate`, by finding each signal's moments given its row, and calling `matched`.

    Attributes:
        pseudo_variance: That of each row's pseudo-observation; zero for a row that needs none.
    """

    pseudo_variance: Float[HostArray, "*rows"]

    @abc.abstractmethod
    def propagate(
        self, model: Model, cavity: Cavity
    ) -> "tuple[AbstractPseudoObservations, LeftOutRows]":
        """With the pseudo-observations moved toward those that suit these cavities."""


def matched(
    cavity: Cavity, mean: Column, variance: Column, old_value: Column, old_variance: Column
) -> tuple[Column, Column, float]:
    """Damped pseudo-observations that give the cavities these moments; and the signals' move."""
    old_precision = 1 / cavity.variance + 1 / old_variance
    old_mean = (cavity.mean / cavity.variance + old_value / old_variance) / old_precision
    move = np.sqrt(np.mean(np.nan_to_num((mean - old_mean) ** 2 * old_precision).clip(max=1.0)))
    # Quadrature that has collapsed onto one node must not be read as certainty.
    variance = np.maximum(variance, 0.01 / old_precision)
    floor = _LEAST_SHARE / (cavity.variance + 1 / np.mean(1 / old_variance))
    precision = np.maximum(1 / variance - 1 / cavity.variance, floor)
    score = precision * mean + (mean - cavity.mean) / cavity.variance
    share = np.where(np.isfinite(score), DAMPING, 0.0)
    precision = share * np.nan_to_num(precision) + (1 - share) / old_variance
    score = share * np.nan_to_num(score) + (1 - share) * old_value / old_variance
    return score / precision, 1 / precision, float(move)
