"""The peers on tables: a quantile forest, GPBoost's trees, and its space-time kernel."""

import time

import numpy as np
import pandas as pd

from .peer import normal_scores
from .table_sets import Frames

LEVELS = (np.arange(100) + 0.5) / 100


def quantile_scores(quantiles: np.ndarray, interval: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """From the quantiles at `LEVELS`, of shape (levels, rows), and the 95% interval."""
    gaps = y - quantiles
    return {
        "crps": float(2 * np.mean(gaps * (LEVELS[:, None] - (gaps < 0)))),
        "cover": float(100 * np.mean((interval[0] <= y) & (y <= interval[1]))),
    }


def forest(split: Frames) -> dict[str, float]:
    """200 trees on the covariates and the coordinates, a third of them at each split."""
    from quantile_forest import RandomForestQuantileRegressor

    began = time.perf_counter()
    x, new_x = _matrices(split, with_coordinates=True)
    model = RandomForestQuantileRegressor(
        200, max_features=1 / 3, min_samples_leaf=3, max_samples_leaf=None, n_jobs=2, random_state=0
    )
    found = model.fit(x, split.y).predict(new_x, quantiles=[*LEVELS, 0.025, 0.975]).T
    scores = quantile_scores(found[:-2], found[-2:], split.new_y)
    return scores | {"seconds": time.perf_counter() - began}


def trees(split: Frames) -> dict[str, float]:
    """Boosted trees with a Gaussian process. A fifth of the training rows tune them.

    Those rows choose the depth, 3 or 5, the number of trees, and a factor for the variance.
    """
    import gpboost

    began = time.perf_counter()
    x, new_x = _matrices(split, with_coordinates=False)
    coords = split.coords.to_numpy(float)
    held = np.random.default_rng(0).random(len(x)) < 0.2

    def train(rows: np.ndarray, depth: int, rounds: int, validate: bool) -> "gpboost.Booster":
        process = gpboost.GPModel(
            gp_coords=coords[rows],
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=15,
        )
        data = gpboost.Dataset(x[rows], split.y[rows].copy())
        options = {}
        if validate:
            process.set_prediction_data(gp_coords_pred=coords[held])
            valid = gpboost.Dataset(x[held], split.y[held].copy(), reference=data)
            options = {"valid_sets": valid, "early_stopping_rounds": 20}
        settings = {
            "learning_rate": 0.05,
            "max_depth": depth,
            "num_leaves": 2**depth,
            "verbose": -1,
        }
        return gpboost.train(
            settings, data, rounds, gp_model=process, verbose_eval=False, **options
        )

    def predict(booster: "gpboost.Booster", x: np.ndarray, coords: np.ndarray) -> tuple:
        found = booster.predict(x, gp_coords_pred=coords, predict_var=True, pred_latent=False)
        return found["response_mean"], np.sqrt(found["response_var"])

    tried = {depth: train(~held, depth, 1000, True) for depth in (3, 5)}
    checks = {depth: predict(booster, x[held], coords[held]) for depth, booster in tried.items()}
    depth = min(checks, key=lambda depth: np.mean((checks[depth][0] - split.y[held]) ** 2))
    factor = np.sqrt(np.mean(((checks[depth][0] - split.y[held]) / checks[depth][1]) ** 2))
    tuned = time.perf_counter()
    booster = train(np.ones(len(x), bool), depth, max(tried[depth].best_iteration, 1), False)
    mean, std = predict(booster, new_x, split.new_coords.to_numpy(float))
    ended = time.perf_counter()
    times = {"seconds": ended - began, "seconds after tuning": ended - tuned}
    return normal_scores(mean, factor * std, split.new_y) | times


def space_time(split: Frames) -> dict[str, float]:
    """GPBoost's exponential kernel in space and time, with 20 neighbors.

    A record of two years or more gets a yearly harmonic.
    """
    import gpboost

    def arrays(coords: pd.DataFrame, x: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
        days = (coords.date - split.coords.date.min()).dt.days.to_numpy(float)
        design = [np.ones(len(days))] + ([] if x is None else list(x.to_numpy(float).T))
        if np.ptp(split.coords.date).days > 730:
            design += [wave(2 * np.pi * days / 365.25) for wave in (np.sin, np.cos)]
        return np.c_[days, coords.x, coords.y], np.column_stack(design)

    began = time.perf_counter()
    points, design = arrays(split.coords, split.x)
    model = gpboost.GPModel(
        gp_coords=points,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=split.y.copy(), X=design)
    points, design = arrays(split.new_coords, split.new_x)
    found = model.predict(gp_coords_pred=points, X_pred=design, predict_var=True)
    scores = normal_scores(found["mu"], np.sqrt(found["var"]), split.new_y)
    return scores | {"seconds": time.perf_counter() - began}


def _matrices(split: Frames, with_coordinates: bool) -> tuple[np.ndarray, np.ndarray]:
    """Labels become indicators, and gaps the training median."""
    both = pd.get_dummies(pd.concat([split.x, split.new_x]), dtype=float)
    both = both.fillna(both.iloc[: len(split.y)].median()).to_numpy(float)
    if with_coordinates:
        both = np.c_[both, pd.concat([split.coords, split.new_coords])]
    return both[: len(split.y)], both[len(split.y) :]
