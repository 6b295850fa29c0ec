"""GPBoost's Vecchia fits, with ten neighbors and a mean that is linear in the coordinates."""

from typing import Any

import numpy as np
from scipy import special, stats

from .datasets import Split


def predict(
    split: Split, kernel: str, likelihood: str = "gaussian"
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the response, or for counts of the signal."""
    import gpboost

    shape: dict[str, Any] = {"cov_fct_shape": 1.5} if kernel == "matern" else {}
    model = gpboost.GPModel(
        gp_coords=split.coords,
        cov_function=kernel,
        gp_approx="vecchia",
        num_neighbors=10,
        likelihood=likelihood,
        **shape,
    )
    design, new = (np.c_[np.ones(len(c)), c] for c in (split.coords, split.new_coords))
    model.fit(y=split.y.copy(), X=design)  # GPBoost misreads a strided view.
    found = model.predict(
        gp_coords_pred=split.new_coords,
        X_pred=new,
        predict_var=True,
        predict_response=likelihood == "gaussian",
    )
    return found["mu"], np.sqrt(found["var"])


def normal_scores(mean: np.ndarray, std: np.ndarray, y: np.ndarray) -> dict[str, float]:
    z = (y - mean) / std
    crps = std * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "rsr": float(100 * np.sqrt(np.mean((mean - y) ** 2)) / y.std()),
        "crps": float(crps.mean()),
        "log_score": float(-stats.norm.logpdf(y, mean, std).mean()),
        "cover": float(100 * np.mean(np.abs(z) < 1.96)),
        "width": float(3.92 * std.mean()),
    }


def evaluate(split: Split, kernel: str) -> dict[str, float]:
    return normal_scores(*predict(split, kernel), split.new_y)


def count_log_score(split: Split, likelihood: str) -> dict[str, float]:
    mean, std = predict(split, "matern", likelihood)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    signal = mean + std * nodes[:, None]
    law = (
        stats.poisson(np.exp(signal))
        if likelihood == "poisson"
        else stats.bernoulli(special.expit(signal))
    )
    return {"log_score": float(-np.log(weights @ law.pmf(split.new_y) / weights.sum()).mean())}
