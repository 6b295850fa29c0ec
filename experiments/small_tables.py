"""Tables of 30 to 120 rows under `zoo.suggest`: simulated ones, and six soil surveys."""

import itertools
import time
import warnings

import jax.random as jr
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import nnngp
from nnngp import metrics, zoo

from .study import Row, Study, average
from .tables import with_mean_ratio

EFFECTS = {
    "none": lambda x: 0 * x[:, 0],
    "linear": lambda x: x[:, :3] @ [0.7, -0.5, 0.3],
    "curved": lambda x: np.tanh(2 * x[:, 0]) + 0.35 * x[:, 1] ** 2,
    "interacting": lambda x: 0.6 * x[:, 0] * x[:, 1] + 0.5 * x[:, 2],
}
SIZES = 35, 90
_NEW_ROWS = 200
_REPEATS = 8


def suggested(coords: object, y: np.ndarray, covariates: object) -> nnngp.Fit:
    with warnings.catch_warnings(action="ignore"):  # The tables report convergence.
        model = zoo.suggest(y, coords=coords, covariates=covariates)
        return nnngp.fit(model, coords, y, covariates, key=jr.key(0))


def _survey(effect: str, size: int, seed: int) -> tuple[np.ndarray, ...]:
    """Six related covariates that are partly smooth in space, and a response that may be skewed."""
    rng = np.random.default_rng([seed, size])
    coords = rng.random((size + _NEW_ROWS, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / rng.uniform(0.1, 0.5)))
    smooth, rough = root @ rng.normal(size=(len(coords), 7)), rng.normal(size=(len(coords), 6))
    x = (0.8 * smooth[:, 1:] + 0.6 * rough) @ (0.85 * np.eye(6) + rng.normal(0, 0.2, (6, 6)))
    noise = rng.uniform(0.2, 0.7) * rng.standard_t(8, len(coords))
    z = EFFECTS[effect](x) + rng.uniform(0.0, 0.9) * smooth[:, 0] + noise
    return coords, np.exp(2 + rng.uniform(0.05, 0.4) * z / z.std()), x


def simulated(study: Study) -> dict[str, Row]:
    """Scores are in units of the response's spread. `loo` is its RMSE over that of new rows."""

    def run(effect: str, size: int, seed: int) -> Row:
        coords, y, x = _survey(effect, size, seed)
        fit = suggested(coords[:size], y[:size], x[:size])
        scores = metrics.scores(fit.predict(coords[size:], x[size:]), y[size:])
        left_out = np.mean((fit.loo().mean - y[:size]) ** 2) / y[size:].var()
        return {
            "mse": (scores["rsr"] / 100) ** 2,
            "crps": scores["crps"] / y[size:].std(),
            "cover": scores["cover"],
            "loo": left_out,
            "converged": fit.converged,
        }

    rows = {}
    for size, effect in itertools.product(SIZES, EFFECTS):
        first = _REPEATS * list(EFFECTS).index(effect)
        seeds = range(first, first + _REPEATS)
        row = average([study.job(f"{effect} {size} {k}", run, effect, size, k) for k in seeds])
        rows[f"{size} rows, {effect}"] = row | {"loo": np.sqrt(row["loo"] / row["mse"])}
    return rows | {"mean": average(list(rows.values()))}


def soils(study: Study) -> dict[str, Row]:
    """The RMSE over the published folds, over that of the best of four tuned learners."""

    def run(name: str, response: str) -> Row:
        rows = pd.read_csv(study.data / "soils" / f"{name}.csv")
        coords, y, x = rows[["x", "y"]], rows[response].to_numpy(float), rows.iloc[:, 6:]
        mean, low, high = np.zeros((3, len(y)))
        seconds = []
        for test in (rows.fold.to_numpy() == fold for fold in rows.fold.unique()):
            began = time.perf_counter()
            found = suggested(coords[~test], y[~test], x[~test]).predict(coords[test], x[test])
            mean[test], (low[test], high[test]) = found.mean, found.interval()
            seconds.append(time.perf_counter() - began)
        return {
            "rmse": np.sqrt(np.mean((mean - y) ** 2)),
            "cover": 100 * np.mean((low <= y) & (y <= high)),
            "seconds a fold": np.mean(seconds[1:]),
        }

    rows = {}
    published = pd.read_csv(study.data / "soils" / "published.csv", index_col=[0, 1])
    for (name, response), theirs in published.iterrows():
        row = study.job(f"{name} {response}", run, name, response)
        rows[f"{name}, {response}"] = row | {"ratio": row["rmse"] / theirs.min()}
    return with_mean_ratio(rows) | {"mean": average(list(rows.values()))}


if __name__ == "__main__":
    Study("small_tables", __doc__, needs_data=True).tables(simulated, soils)
