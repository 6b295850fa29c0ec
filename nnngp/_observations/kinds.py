"""The one place that decides which kind of row the data have."""

import numpy as np

from .._inputs.table import Rows
from .._parts.likelihoods import is_discrete
from .._parts.model import Model
from .._process.binding import kinds_of
from .._process.warping import apply_warp
from .base import AbstractObservations
from .censored import CensoredObservations
from .linked import LinkedObservations
from .normal import DirectObservations, NormalObservations


def observations_of(model: Model, rows: Rows) -> AbstractObservations:
    """All these rows, with their offset as `base` and their whole design.

    Responses on the ends of a warp's support are censored there.
    """
    likelihood = model.likelihood
    censoring = censoring_of(model, rows)
    zeros = np.broadcast_to(0.0, len(rows.y))
    kinds = kinds_of(model, rows.table, rows.usable, "covariates")
    known = censoring, rows.error, rows.input_variance
    later = np.arange(len(rows.y)), zeros, rows.weight, kinds
    fields = rows.y, rows.trials, rows.offset, rows.design, *known, *later
    if likelihood.is_direct:
        return DirectObservations(*fields)
    if likelihood.is_additive and censoring is None:
        return NormalObservations(*fields)
    z = rows.y if model.warp is None else apply_warp(model.warp, rows.y)[0]
    working = likelihood.working_response(z, rows.trials)
    # A first guess at a censored value is half a standard deviation past its limit.
    shift = zeros if censoring is None else censoring * (working.std() or 1.0) / 2
    if likelihood.is_additive:
        return CensoredObservations(*fields, pseudo_variance=shift**2, pseudo_shift=shift)
    return LinkedObservations(*fields, pseudo_variance=zeros + 1, pseudo_value=working + shift)


def censoring_of(model: Model, rows: Rows) -> np.ndarray | None:
    if model.warp is None:
        return rows.censoring
    low, high = model.warp.support
    ends = np.select([rows.y == low, rows.y == high], [-1.0, 1.0])
    if not ends.any():
        return rows.censoring
    return ends if rows.censoring is None else np.where(ends != 0, ends, rows.censoring)


def check_kind_exists(model: Model, rows: Rows) -> None:
    """Refuse the limits and known errors that a likelihood gives no meaning to."""
    likelihood = model.likelihood
    name = type(likelihood).__name__
    if likelihood.is_direct and (rows.error is not None or rows.censoring is not None):
        raise ValueError(
            "`below`, `above` or `error_sd` is given, but under Direct() the values are taken as "
            "they were seen. Leave them out, or use `likelihood=nnngp.GaussianNoise()`."
        )
    if rows.error is not None and not likelihood.is_additive:
        raise ValueError(
            f"`error_sd` is given, but normal errors add only to normal noise, not to {name}. "
            "Leave it out, or use `likelihood=nnngp.GaussianNoise()`."
        )
    if rows.censoring is not None and is_discrete(likelihood):
        raise ValueError(
            f"`below` or `above` is given, but censoring is for measurements, and {name} is for "
            "counts. Leave them out, or model the counts with `nnngp.zoo.positive()`."
        )
