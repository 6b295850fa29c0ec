"""Maps of classes beside a random forest, and their cost on large data."""

from pathlib import Path

import jax.random as jr
import numpy as np

import nnngp
from nnngp import metrics, zoo

from . import field_sets, images
from .study import Row, Study
from .tables import with_mean_ratio
from .timed import clocked, memory_gb

# The Brier score of scikit-learn's forest, with 150 trees on eight rotations of the coordinates
# and on the covariates, and its leaf size chosen out of bag.
FOREST = {
    "jura Rock": 0.4347,
    "jura Landuse": 0.5708,
    "meuse soil": 0.1426,
    "meuse ffreq": 0.3501,
    "concrete": 0.1851,
    "bangladesh": 0.2437,
}


def splits(folder: Path, name: str) -> list[tuple]:
    """Each holds the coordinates, the labels and the covariates: to train on, and then to test."""
    file, _, column = name.partition(" ")
    if not column:
        split = images.halves(images.image(folder, name))[1]
        return [(split.coords, split.y, None, split.new_coords, split.new_y, None)]
    rows = field_sets.table(folder, file)
    parts = rows[["x", "y"]], rows[column].astype(str), rows[["dist"]] if file == "meuse" else None
    tests = [rows.split == "test"] if file == "jura" else [rows.index % 5 == k for k in range(5)]
    return [
        tuple(None if part is None else part[side] for side in (~test, test) for part in parts)
        for test in tests
    ]


def sets(study: Study) -> dict[str, Row]:
    def run(name: str) -> Row:
        found = []
        for coords, y, x, new_coords, new_y, new_x in splits(study.data, name):
            fit = nnngp.fit(zoo.classes(), coords, y, x, key=jr.key(0))
            found.append(metrics.scores(fit.predict(new_coords, new_x), new_y))
        return {title: np.mean([row[title] for row in found]) for title in found[0]}

    rows = {name: study.job(name, run, name) for name in FOREST}
    return with_mean_ratio(
        {
            k: row | {"forest": FOREST[k], "ratio": row["brier"] / FOREST[k]}
            for k, row in rows.items()
        }
    )


def cost(study: Study) -> dict[str, Row]:
    """Ten classes, each where its own sum of waves is the highest."""

    def run() -> Row:
        rng = np.random.default_rng(0)
        coords = rng.random((100_000, 2))
        heights = [
            np.cos(coords @ rng.normal(0, 40, (2, 8)) + rng.uniform(0, 7, 8)).sum(1)
            for _ in range(10)
        ]
        fitting, fit = clocked(
            nnngp.fit, zoo.classes(), coords, np.argmax(heights, 0), key=jr.key(0)
        )
        mapping = clocked(fit.predict, np.indices((1000, 1000)).reshape(2, -1).T / 1000)[0]
        return {"fit": fitting, "map": mapping, "peak_gb": memory_gb(), "converged": fit.converged}

    return {"100,000 sites and a million cells": study.job("cost", run)}


if __name__ == "__main__":
    Study("classes", __doc__, needs_data=True).tables(sets, cost)
