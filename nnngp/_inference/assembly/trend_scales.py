"""Draws of the scales of a trend's terms.

The features keep their estimated scales. A draw acts through the prior of their coefficients, which
is the same model.
"""

import numpy as np
from jaxtyping import Float

from ..._observations.regression import Regression
from ..._parts.packing import free_parameters, named_mask
from ..._parts.trends import trend_terms
from ..._process.features import feature_counts
from ..gaussian.fit import GaussianFit
from ..optimize.likelihood import Evaluation

LogFactors = Float[np.ndarray, " terms"]


def scale_errors(fit: GaussianFit) -> Float[np.ndarray, "terms scales"]:
    """Takes standard normals to the logarithm of the factor on each coefficient's prior s.d."""
    size = len(fit.data.regression.beta)
    if fit.trend is None or not fit.trend.covariance.size:
        return np.zeros((size, 0))
    trend = fit.model.trend
    terms = trend_terms(trend)
    position = np.cumsum(named_mask(trend)) - 1  # Among the reported parameters.
    entries = {
        number: position[span.start]
        for parameter, span in free_parameters(trend)
        for number, term in enumerate(terms)
        if parameter is term.scale
    }
    chosen = list(entries.values())
    by_term = np.zeros((len(terms), len(chosen)))
    by_term[list(entries)] = np.linalg.cholesky(fit.trend.covariance[np.ix_(chosen, chosen)])
    by_feature = np.repeat(by_term, feature_counts(trend, fit.rows.table.names), axis=0)
    return np.pad(by_feature, ((size - len(by_feature), 0), (0, 0)))


def rescaled(regression: Regression, logs: LogFactors) -> Regression:
    return regression._replace(ridge=regression.ridge * np.exp(-2 * logs))


def under_scales(
    at: Evaluation, regression: Regression, b: np.ndarray, logs: LogFactors
) -> Evaluation:
    """The restricted likelihood, its slope in `b` and its information, with the prior rescaled."""
    if not logs.any():
        return at
    change = regression._replace(ridge=rescaled(regression, logs).ridge - regression.ridge)
    information = at.information + change.precision()
    slope = change.prior_slope() - change.precision() @ b
    determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(at.information)[1]
    loss = (change.ridge @ regression.coefficients(b) ** 2 + determinants) / 2 + logs.sum()
    gradient = at.gradient + np.pad(slope, (len(at.gradient) - len(b), 0))
    return at._replace(value=at.value - loss, gradient=gradient, information=information)
