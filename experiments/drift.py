"""How far the maps of many kinds of fit have moved since the checkout given as `--baseline`.

The fits span the kinds of row, the methods, and both sides of each switch by size. A map's move is
the root mean square change of its mean, in its own standard deviations.
"""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_NEW = 300


def _field(size: int, length: float = 0.15) -> tuple:
    """A generator, the sites, new sites, and nearly a Matérn 3/2 field at the first."""
    rng = np.random.default_rng(size)
    sites = rng.random((size + _NEW, 2))
    waves = rng.normal(size=(2, 200)) / length / np.sqrt(rng.chisquare(3, 200) / 3)
    field = np.sqrt(2 / 200) * np.cos(sites @ waves + rng.uniform(0, 7, 200)).sum(1)
    return rng, sites[:size], sites[size:], field[:size]


def _jobs(data: Path) -> dict[str, Callable[[], tuple]]:
    """Each gives the arguments of `fit`, its options, and the same for `predict`."""
    import geopandas as gpd
    import pandas as pd
    import shapely
    import xarray as xr

    import nnngp
    from nnngp import zoo

    from . import field_sets, table_sets

    def plain(model: nnngp.Model, size: int, **options: Any) -> tuple:
        rng, sites, new, w = _field(size)
        return (model, sites, w + 0.2 * rng.standard_t(6, size)), options, (new,), {}

    def replicates(model: nnngp.Model) -> tuple:
        rng, sites, new, w = _field(300)
        rows = rng.integers(300, size=600)
        error, x = rng.uniform(0, 0.4, 600), rng.normal(size=600)
        y = w[rows] + x + np.hypot(error, 0.2) * rng.normal(size=600)
        return (model, sites[rows], y, x), {"error_sd": error}, (new, new[:, 0]), {}

    def censored(model: nnngp.Model, size: int) -> tuple:
        rng, sites, new, w = _field(size, min(0.15, 6 / size**0.5))
        y = w + 0.15 * rng.normal(size=size)
        return (model, sites, np.maximum(y, -0.3)), {"below": y < -0.3}, (new,), {}

    def linked(likelihood: Any, size: int, draw: Callable, **options: Any) -> tuple:
        rng, sites, new, w = _field(size, min(0.15, 6 / size**0.5))
        x = rng.normal(size=size)
        model = zoo.nngp(likelihood=likelihood, **options)
        return (model, sites, draw(rng, w + x / 2), x), {}, (new, new[:, 0]), {"target": "mean"}

    def counts(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return rng.poisson(np.exp(signal))

    def presence(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return 1.0 * (rng.logistic(size=len(signal)) < signal)

    def real(model: nnngp.Model, name: str) -> tuple:
        split = field_sets.splits(data, name)[0]
        return (model, split.coords, split.y, split.x), {}, (split.new_coords, split.new_x), {}

    def missouri() -> tuple:
        rows = field_sets.table(data, "missouri")
        sites = rows[["x", "y"]].to_numpy(float)
        y = rows.drop(columns=["x", "y", "below"]).iloc[:, 0]
        return (zoo.positive(), sites, y), {"below": rows.below > 0}, (sites + 3,), {}

    def table(split: Any) -> tuple:
        model = zoo.suggest(split.y, coords=split.coords, covariates=split.x)
        return (model, split.coords, split.y, split.x), {}, (split.new_coords, split.new_x), {}

    def curves(model: Callable, draw: Callable, size: int, labels: int = 12) -> tuple:
        rng, sites, new, w = _field(size)
        who, depth = rng.integers(labels, size=size + _NEW), rng.normal(size=size + _NEW)
        signal = w + (np.sin(2 * depth) + 0.6 * rng.normal(size=labels)[who])[:size]
        depth[rng.random(len(depth)) < 0.05] = np.nan
        x = pd.DataFrame({"depth": depth, "who": pd.Categorical(who)})
        trend = nnngp.SmoothTrend() + nnngp.GroupTrend()
        return (model(trend=trend), sites, draw(rng, signal), x[:size]), {}, (new, x[size:]), {}

    def noisy(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return signal + 0.2 * rng.normal(size=len(signal))

    def stations() -> tuple:
        rng, sites, new, w = _field(40, 0.3)
        station, day = np.divmod(np.arange(1200), 30)
        coords = pd.DataFrame(sites[station], columns=["x", "y"]).assign(t=1.0 * day)
        y = noisy(rng, w[station] + np.sin(day / 3 + 4 * sites[station, 0]))
        return (zoo.space_time(), coords[300:], y[300:]), {}, (coords[:300],), {}

    def classes() -> tuple:
        _, sites, new, w = _field(400)
        return (
            (zoo.classes(), sites, np.array(list("abc"))[np.digitize(w, [-0.5, 0.5])]),
            {},
            (new,),
            {},
        )

    def polygons(likelihood: Any) -> tuple:
        rng, _, new, _ = _field(10)
        low = np.indices((9, 9)).reshape(2, -1).T / 9
        shapes = gpd.GeoSeries(shapely.box(*low.T, *(low + 1 / 9).T))
        ticks = (np.arange(45) + 0.5) / 45
        x = rng.normal(size=(45, 45)) + np.sin(14 * ticks)
        signal = 0.5 * x + np.sin(6 * ticks) * np.cos(5 * ticks)[:, None]
        layer = xr.DataArray(x, {"y": ticks, "x": ticks}, name="v")
        is_count = not likelihood.is_additive
        means = (np.exp(signal) if is_count else signal).reshape(9, 5, 9, 5).mean((1, 3)).T.ravel()
        y = rng.poisson(20 * means) if is_count else noisy(rng, means)
        options = {"offset": np.log(20.0)} if is_count else {}
        given = zoo.nngp(likelihood=likelihood), shapes, y, layer
        return given, options, (new, {"v": new[:, 0]}), options | {"target": "mean"}

    def realizations() -> tuple:
        rng, sites, new, _ = _field(100)
        y = np.concatenate([noisy(rng, np.sin(sites @ rng.normal(0, 5, 2))) for _ in range(6)])
        given = zoo.adaptive(), np.tile(sites, (6, 1)), y
        return given, {"realization": np.repeat(np.arange(6), 100)}, (new,), {"realization": 2}

    def several() -> tuple:
        rng, sites, new, w = _field(300)
        y = {"a": np.exp(noisy(rng, w)), "b": np.exp(noisy(rng, w / 2))}
        y["b"][::2] = np.nan
        return (zoo.positive(), sites, y), {}, (new,), {}

    def overdispersed(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return rng.negative_binomial(2, 2 / (2 + np.exp(1 + signal)))

    def wild(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return signal + 0.2 * rng.standard_t(2.5, len(signal))

    response = zoo.nngp(latent=False)
    nuts = nnngp.NUTS(num_draws=200, num_warmup=200)
    return {
        "kriging, 40 sites": lambda: plain(response, 40),
        "latent kriging, 40 sites": lambda: plain(zoo.nngp(), 40),
        "latent kriging, 1,400": lambda: plain(zoo.nngp(), 1400),
        "latent kriging, 1,600": lambda: plain(zoo.nngp(), 1600),
        "adaptive, 240": lambda: plain(zoo.adaptive(), 240),
        "adaptive, 260": lambda: plain(zoo.adaptive(), 260),
        "adaptive, 6,000": lambda: plain(zoo.adaptive(), 6000),
        "adaptive, 6,500": lambda: plain(zoo.adaptive(), 6500),
        "replicates with errors": lambda: replicates(zoo.adaptive()),
        "replicates with errors, latent": lambda: replicates(zoo.nngp()),
        "censored, 400": lambda: censored(zoo.adaptive(), 400),
        "censored, latent": lambda: censored(zoo.nngp(), 400),
        "censored, 19,900": lambda: censored(zoo.adaptive(), 19_900),
        "censored, 20,100": lambda: censored(zoo.adaptive(), 20_100),
        "missouri": missouri,
        "meuse": lambda: real(zoo.positive(), "meuse"),
        "pcod, warped": lambda: real(zoo.positive(), "pcod"),
        "pcod, Tweedie": lambda: real(zoo.nngp(likelihood=nnngp.Tweedie()), "pcod"),
        "maxima": lambda: real(zoo.nngp(likelihood=nnngp.GEVNoise()), "swiss_maxima"),
        "counts, 400": lambda: linked(nnngp.Poisson(), 400, counts),
        "counts, 4,000": lambda: linked(nnngp.Poisson(), 4000, counts),
        "counts, 4,500": lambda: linked(nnngp.Poisson(), 4500, counts),
        "counts, 30,000": lambda: linked(nnngp.Poisson(), 30_000, counts),
        "presence, 400": lambda: linked(nnngp.Bernoulli(), 400, presence),
        "overdispersed counts": lambda: linked(nnngp.NegativeBinomial(), 400, overdispersed),
        "wild values": lambda: linked(nnngp.StudentTNoise(), 400, wild),
        "classes": classes,
        "polygons": lambda: polygons(nnngp.GaussianNoise()),
        "counts in polygons": lambda: polygons(nnngp.Poisson()),
        "realizations": realizations,
        "two responses": several,
        "soil table": lambda: table(table_sets.rich(data, "g150_clay")[0]),
        "curves with gaps": lambda: curves(zoo.adaptive, noisy, 400),
        "curves under counts": lambda: curves(
            lambda trend: zoo.nngp(likelihood=nnngp.Poisson(), trend=trend), counts, 400
        ),
        "1,500 labels": lambda: curves(zoo.adaptive, noisy, 5000, 1500),
        "stations": stations,
        "local": lambda: plain(zoo.local(), 600),
        "anisotropic": lambda: plain(zoo.adaptive(space=nnngp.Anisotropic()), 400),
        "nnngp": lambda: plain(zoo.nnngp(), 400),
        "mean field": lambda: plain(zoo.nngp(), 400, method=nnngp.VI(nnngp.MeanFieldGuide())),
        "neural": lambda: plain(zoo.neural(), 1400),
        "NUTS": lambda: plain(response, 40, method=nuts),
    }


def _moments(prediction: Any) -> list:
    if not hasattr(prediction, "probabilities"):
        return [prediction.mean.ravel(), prediction.std.ravel()]
    chance = prediction.probabilities[:, 0]
    return [chance, np.sqrt(chance * (1 - chance))]


def record(data: Path, folder: Path, only: str) -> None:
    """Each fit, its map and its left-out rows, by whichever library is first on the path."""
    import jax.random as jr

    import nnngp

    folder.mkdir(parents=True, exist_ok=True)
    for name, job in _jobs(data).items():
        path = folder / f"{name}.json"
        if path.exists() or not any(word in name for word in only.split(";")):
            continue
        given, options, new, new_options = job()
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fit = nnngp.fit(*given, key=jr.key(0), **options)
            found = {"map": _moments(fit.predict(*new, **new_options))}
            found |= {"seconds": time.perf_counter() - began, "converged": fit.converged}
            if isinstance(fit, nnngp.Fit) and len(given[2]) < 2000:
                found["loo"] = _moments(fit.loo())
        fit.save(path.with_suffix(".nnngp"))
        path.write_text(json.dumps(found, default=np.ndarray.tolist))
        print("finished", name, flush=True)


def moves(old: dict, new: dict) -> dict[str, Any]:
    row = {}
    for kind in sorted(old.keys() & new.keys() & {"map", "loo"}, reverse=True):
        (mean, std), (new_mean, new_std) = np.array(old[kind]), np.array(new[kind])
        row[f"{kind}: mean"] = float(np.sqrt(np.nanmean(((new_mean - mean) / std) ** 2)))
        row[f"{kind}: s.d."] = float(np.sqrt(np.nanmean((new_std / std - 1) ** 2)))
    times = {"seconds": new["seconds"], "the baseline's": old["seconds"]}
    return row | times | {"converged": new["converged"]}


def main() -> None:
    from .study import Study

    study = Study("drift", __doc__, needs_data=True)
    folders = study.folder / "baseline", study.folder / "ours"
    for checkout, folder in zip((study.baseline, Path()), folders, strict=True):
        request = map(str, ("record", checkout.resolve(), study.data, folder, study.only))
        subprocess.run([sys.executable, "-m", "experiments.drift", *request], check=True)
    rows = {
        path.stem: moves(*(json.loads((folder / path.name).read_text()) for folder in folders))
        for path in sorted(folders[1].glob("*.json"))
    }
    study.table("moves", rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["record"]:  # In a process of its own, for one checkout.
        sys.path.insert(0, sys.argv[2])
        record(Path(sys.argv[3]), Path(sys.argv[4]), sys.argv[5])
    else:
        main()
