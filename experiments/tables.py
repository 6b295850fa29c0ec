"""Many covariates beside forests and boosted trees, and stations in time beside GPBoost."""

import time
import warnings

import jax.random as jr
import numpy as np

import nnngp
from nnngp import metrics, zoo

from . import field_sets, table_peers, table_sets
from .study import Row, Study, average
from .table_sets import Frames

# The best CRPS known for a quantile forest, that forest with kriged residuals, or GPBoost's trees,
# chosen for each set after seeing the scores.
BEST_TREES = dict(
    zip(table_sets.RICH, (0.0820, 0.1708, 1.518, 0.5267, 0.0696, 0.1068), strict=True)
)


def ours(split: Frames, model: nnngp.Model | None = None) -> Row:
    """By default with the model that `suggest` picks from the training rows."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # The table reports convergence.
        model = model or zoo.suggest(split.y, coords=split.coords, covariates=split.x)
        fit = nnngp.fit(model, split.coords, split.y, split.x, key=jr.key(0))
        prediction = fit.predict(split.new_coords, split.new_x)
    status = {"seconds": time.perf_counter() - began, "converged": fit.converged}
    scores = (metrics.crps, metrics.cover, metrics.rsr)
    return {score.__name__: score(prediction, split.new_y) for score in scores} | status


def with_mean_ratio(rows: dict[str, Row]) -> dict[str, Row]:
    ratios = [row["ratio"] for row in rows.values()]
    return rows | {"geometric mean": {"ratio": float(np.exp(np.log(ratios).mean()))}}


def covariates(study: Study) -> dict[str, Row]:
    rows = {}
    for name in table_sets.RICH:
        splits = list(enumerate(table_sets.rich(study.data, name)))
        found, forest, trees = (
            average([study.job(f"{name} {run.__name__} {k}", run, split) for k, split in splits])
            for run in (ours, table_peers.forest, table_peers.trees)
        )
        rows[name] = found | {
            "forest": forest["crps"],
            "trees": trees["crps"],
            "trees' seconds": trees["seconds"],
            "after tuning": trees["seconds after tuning"],
            "best known": BEST_TREES[name],
            "ratio": found["crps"] / BEST_TREES[name],
        }
    return with_mean_ratio(rows)


def stations(study: Study) -> dict[str, Row]:
    rows = {}
    for name in table_sets.NETWORKS:
        for task in table_sets.TASKS:
            split = table_sets.network(study.data, name, task)
            found = study.job(f"{name} {task} ours", ours, split)
            peer = study.job(f"{name} {task} GPBoost", table_peers.space_time, split)
            rows[f"{name}, {task}"] = found | {
                "GPBoost": peer["crps"],
                "its seconds": peer["seconds"],
                "ratio": found["crps"] / peer["crps"],
            }
    return with_mean_ratio(rows)


def holes(study: Study) -> dict[str, Row]:
    """Copper at Babbitt, with every fifth drill hole held out. A constant has an RSR of 100."""
    rows = field_sets.table(study.data, "babbitt")
    test = rows.hole.to_numpy() % 5 == 0
    columns = rows[["x", "y", "z"]], rows.cu.to_numpy(float), rows[["hole"]]
    split = Frames(*(column[part] for part in (~test, test) for column in columns))
    in_hole = nnngp.Same("hole") * nnngp.Exponential().on("z") + nnngp.Same("hole")
    kernel = nnngp.Exponential().on("x", "y") * nnngp.Exponential().on("z") + in_hole
    model = zoo.positive(kernel=kernel, num_neighbors=25)
    return {"Same on the hole": study.job("babbitt ours", ours, split, model)}


if __name__ == "__main__":
    Study("tables", __doc__, needs_data=True).tables(covariates, stations, holes)
