"""The cost of polygons as observations, and of choosing where to sample next."""

import geopandas as gpd
import jax.random as jr
import numpy as np
import shapely
import xarray as xr
from scipy.spatial import KDTree

import nnngp

from . import datasets
from .study import Row, Study
from .timed import clocked, memory_gb


def polygons(study: Study) -> dict[str, Row]:
    """Counts by Voronoi district, with people and a covariate of slope 0.6 known by cell."""

    def run(count: int, side: int) -> Row:
        rng = np.random.default_rng(0)
        ticks = np.arange(side) + 0.5
        cells = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)

        def waves(length: float) -> np.ndarray:
            each = rng.normal(0, [1 / length, 1 / length, 9], (30, 3))
            return sum(np.cos(cells @ wave[:2] + wave[2]) for wave in each) / np.sqrt(15)

        x, people = waves(8), 20 * np.exp(waves(8))
        rate = 0.01 * np.exp(0.6 * x + 0.5 * waves(40))
        seats = side * rng.random((count, 2))
        y = rng.poisson(np.bincount(KDTree(seats).query(cells)[1], people * rate, count))
        frame = shapely.box(0, 0, side, side)
        shapes = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=frame, ordered=True)
        districts = gpd.GeoSeries(shapely.intersection(shapely.get_parts(shapes), frame))
        layers = (
            xr.DataArray(v.reshape(side, side), {"y": ticks, "x": ticks}, name="v")
            for v in (x, people)
        )
        model = nnngp.zoo.nngp(likelihood=nnngp.Poisson())
        seconds, fit = clocked(
            nnngp.fit, model, districts, y, next(layers), weights=next(layers), key=jr.key(0)
        )
        row = {"seconds": seconds, "peak_gb": memory_gb(), "converged": fit.converged}
        some = rng.permutation(len(cells))[:10_000]
        mapping, prediction = clocked(fit.predict, cells[some], x[some], target="mean")
        total = people[some] @ prediction.mean / (people[some] @ rate[some])
        cover = nnngp.metrics.cover(prediction, rate[some])
        return row | {
            "10,000 cells": mapping,
            "slope": fit.summary()["beta[v]"],
            "total": total,
            "cover": cover,
        }

    sizes = ((300, 316), (3000, 1000), (30_000, 3162))[: 2 if study.quick else 3]
    return {
        f"{count:,} polygons": study.job(f"polygons {count}", run, count, side)
        for count, side in sizes
    }


def design(study: Study) -> dict[str, Row]:
    """Fifty more sites, after 1,000."""

    def run(count: int) -> Row:
        split = datasets.rough_field(1000)
        fit = nnngp.fit(nnngp.zoo.adaptive(), split.coords, split.y, key=jr.key(0))
        low, high = split.coords.min(0), split.coords.max(0)
        candidates = np.random.default_rng(0).uniform(low, high, (count, 2))
        return {"seconds": clocked(fit.next_sites, candidates, count=50, key=jr.key(0))[0]}

    sizes = (10**5, 10**6)[: 1 if study.quick else 2]
    return {f"{count:,} candidates": study.job(f"design {count}", run, count) for count in sizes}


if __name__ == "__main__":
    Study("supports", __doc__).tables(polygons, design)
