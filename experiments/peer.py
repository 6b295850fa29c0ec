"""GPBoost's Vecchia fits, by default with 15 neighbors."""

from typing import Any

import numpy as np
from scipy import special, stats

from .datasets import Split

SCORES = special.ndtri((np.arange(100) + 0.5) / 100)[:, None]
KERNELS = {
    "exponential": {"cov_function": "exponential"},
    "matern": {"cov_function": "matern", "cov_fct_shape": 1.5},
}


def predict(
    split: Split, kernel: str, likelihood: str = "gaussian", neighbors: int = 15
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The mean and standard deviation of a normal response or else of the signal, and the model."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=split.coords,
        gp_approx="vecchia",
        num_neighbors=neighbors,
        likelihood=likelihood,
        **KERNELS[kernel],
    )
    design, new = (np.c_[np.ones(len(x)), x] for x in (split.x, split.new_x))
    model.fit(y=split.y.copy(), X=design)  # GPBoost misreads a strided view.
    found = model.predict(
        gp_coords_pred=split.new_coords,
        X_pred=new,
        predict_var=True,
        predict_response=likelihood == "gaussian",
    )
    return found["mu"], np.sqrt(found["var"]), model


def normal_scores(mean: np.ndarray, std: np.ndarray, y: np.ndarray) -> dict[str, float]:
    z = (y - mean) / std
    crps = std * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "rsr": float(100 * np.sqrt(np.mean((mean - y) ** 2)) / y.std()),
        "crps": float(crps.mean()),
        "log_score": float(-stats.norm.logpdf(y, mean, std).mean()),
        "cover": float(100 * np.mean(np.abs(z) < 1.96)),
    }


def evaluate(split: Split, kernel: str = "exponential", power: float = 1.0) -> dict[str, float]:
    """A normal likelihood for `y ** power`, or for `log y` if the power is zero."""
    if power == 1:
        return normal_scores(*predict(split, kernel)[:2], split.new_y)
    mean, std, _ = predict(split._replace(y=split.y**power if power else np.log(split.y)), kernel)
    z = mean + std * SCORES
    gaps = split.new_y - (np.maximum(z, 0) ** (1 / power) if power else np.exp(z))
    return {"crps": float(2 * np.mean(gaps * (special.ndtr(SCORES) - (gaps < 0))))}


def evaluate_counts(split: Split, kernel: str, likelihood: str) -> dict[str, float]:
    """The CRPS, which for binary data is the Brier score."""
    mean, std, model = predict(split, kernel, likelihood)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    signal = mean + std * nodes[:, None]
    y = split.new_y
    if likelihood == "negative_binomial":
        size = np.ravel(model.get_aux_pars())[0]
        distribution = stats.nbinom(size, size / (size + np.exp(signal)))
    else:
        distribution = (
            stats.poisson(np.exp(signal))
            if likelihood == "poisson"
            else stats.bernoulli(special.expit(signal))
        )
    gaps = (
        weights @ distribution.cdf(k) / weights.sum() - (k >= y)
        for k in range(3 * int(y.max()) + 1)
    )
    return {"crps": float(sum(gap**2 for gap in gaps).mean())}


def count_means(split: Split, kind: str) -> np.ndarray:
    """The predictive mean of presence or of Poisson counts, with Matérn 3/2 and ten neighbors."""
    mean, std, _ = predict(split, "matern", "bernoulli_logit" if kind == "bernoulli" else kind, 10)
    signal = mean + std * SCORES
    return special.expit(signal).mean(0) if kind == "bernoulli" else np.exp(mean + std**2 / 2)
