"""One job of the benchmark, in a process of its own: `python -m experiments.timed REQUEST`.

The request is JSON: a job's name, its arguments, and any checkout to import the library from.
A clock covers importing the library, compiling, fitting, and predicting the mean and standard
deviation. It leaves out reading the data and scoring.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import datasets
from .datasets import Split

Row = dict[str, Any]
_SCORED = 20_000


def memory_gb(field: str = "VmHWM") -> float:
    """Linux's VmHWM starts afresh in a new program, where `ru_maxrss` keeps the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def clocked(function: Callable, *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def load(name: str, folder: str) -> list[Split]:
    """The last split is the one that is timed, after any others."""
    if name == "meuse":
        from . import field_sets

        return field_sets.splits(Path(folder), name)
    if name == "montana":
        return [datasets.montana(Path(folder), 0)]
    if name == "heaton":
        return [datasets.heaton(Path(folder))]
    kind, size = name.split()
    if kind == "cosines":
        split, rng = datasets.cosine_field(int(size), int(size))
        for y in (split.y, split.new_y):
            y += 0.1 * rng.normal(size=len(y))
        return [split]
    split = datasets.rough_field(int(size))
    change = {
        "waves": lambda y: y,
        "skewed": np.exp,
        "rain": lambda y: np.maximum(y, 0) ** 2,
    }[kind]
    return [split._replace(y=change(split.y), new_y=change(split.new_y))]


def fit_ours(entry: str, split: Split) -> Any:
    import jax.random as jr

    import nnngp

    model = getattr(nnngp.zoo, entry)()
    with warnings.catch_warnings(action="ignore", category=nnngp.ConvergenceWarning):
        return nnngp.fit(model, split.coords, split.y, split.x, key=jr.key(0))


def ours(entry: str, data: str, folder: str) -> Row:
    for split in load(data, folder):
        fitting, fit = clocked(fit_ours, entry, split)
        predicting, prediction = clocked(fit.predict, split.new_coords, split.new_x)
    row = {"seconds": fitting + predicting, "fit": fitting, "peak_gb": memory_gb()}
    import jax.random as jr

    import nnngp

    if data == "heaton":
        row["100 draws"] = clocked(prediction.sample, 100, key=jr.key(0))[0]
    if len(split.new_y) > 50_000:
        prediction = fit.predict(split.new_coords[:_SCORED], split.new_x[:_SCORED])
        split = split._replace(new_y=split.new_y[:_SCORED])
    return row | {"crps": nnngp.metrics.crps(prediction, split.new_y), "converged": fit.converged}


def gpboost(data: str, folder: str) -> Row:
    from . import peer

    for split in load(data, folder):
        seconds, (mean, std, _) = clocked(peer.predict, split, "exponential")
    scores = peer.normal_scores(mean, std, split.new_y)
    return {"seconds": seconds, "peak_gb": memory_gb(), "crps": scores["crps"]}


def counts(kind: str, library: str, size: int = 30_000) -> Row:
    """Presence or counts, and the error of 10,000 predicted means."""
    split = datasets.cosine_counts(kind, size)

    def with_ours() -> np.ndarray:
        import jax.random as jr

        import nnngp

        likelihood = nnngp.Bernoulli() if kind == "bernoulli" else nnngp.Poisson()
        fit = nnngp.fit(nnngp.zoo.nngp(likelihood=likelihood), split.coords, split.y, key=jr.key(0))
        return fit.predict(split.new_coords).mean

    def with_gpboost() -> np.ndarray:
        from . import peer

        return peer.count_means(split, kind)

    seconds, mean = clocked(with_ours if library == "ours" else with_gpboost)
    return {"seconds": seconds, "rmse": float(np.sqrt(np.mean((mean - split.new_y) ** 2)))}


def table(kind: str) -> Row:
    """A simulated table with noise of s.d. 0.2, of which 10,000 further rows are predicted."""
    import jax.random as jr
    import pandas as pd

    import nnngp

    size = 250_000 if kind == "labels" else 10**6
    rng = np.random.default_rng(0)
    coords = pd.DataFrame(rng.random((size + 10_000, 2)), columns=["x", "y"])
    x = None
    if kind == "covariates":
        x = pd.DataFrame(rng.normal(size=(len(coords), 20))).add_prefix("c")
        signal = np.sin(2 * x.c0) + x.c1 * x.c2 / 2 + x.c3 / 2
    elif kind == "labels":
        who = rng.integers(50_000, size=len(coords))
        x = pd.DataFrame({"observer": pd.Categorical(who)})
        signal = 0.6 * rng.normal(size=50_000)[who]
    else:  # A thousand stations with biases, for a thousand days and ten more.
        day, station = np.divmod(rng.permutation(len(coords)), 1000)
        coords = coords.iloc[station].reset_index(drop=True)
        coords["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
        signal = 0.5 * rng.normal(size=1000)[station]
        for a, b, c, phase in rng.normal(0, [6, 6, 0.4, 9], (40, 4)):
            signal += np.sqrt(2 / 40) * np.cos(a * coords.x + b * coords.y + c * day + phase)
    y = signal + np.sin(9 * coords.x) * np.cos(7 * coords.y) + 0.2 * rng.normal(size=len(coords))
    old_x, new_x = (None, None) if x is None else (x[:size], x[size:])

    def run() -> nnngp.Prediction:
        model = nnngp.zoo.suggest(y[:size], coords=coords[:size], covariates=old_x)
        fit = nnngp.fit(model, coords[:size], y[:size], old_x, key=jr.key(0))
        return fit.predict(coords[size:], new_x)

    seconds, prediction = clocked(run)
    return {
        "seconds": seconds,
        "peak_gb": memory_gb(),
        "rmse": float(np.sqrt(np.mean((prediction.mean - y[size:]) ** 2))),
        "cover": nnngp.metrics.cover(prediction, y[size:]),
    }


def suggested(name: str, folder: str) -> Row:
    """The first split of a table, or the outages of a network of stations."""
    from . import table_sets, tables

    is_table = name in table_sets.RICH
    split = (
        table_sets.rich(Path(folder), name)[0]
        if is_table
        else table_sets.network(Path(folder), name, "outages")
    )
    return tables.ours(split)


def soil(name: str, folder: str) -> Row:
    """Organic carbon under `suggest`: the mean time of the published folds after the first."""
    import pandas as pd

    from .small_tables import suggested

    rows = pd.read_csv(Path(folder) / "soils" / f"{name}.csv")
    coords, x = rows[["x", "y"]], rows.iloc[:, 6:]

    def fold(test: np.ndarray) -> None:
        suggested(coords[~test], rows.SOC[~test], x[~test]).predict(coords[test], x[test])

    seconds = [clocked(fold, rows.fold.to_numpy() == k)[0] for k in rows.fold.unique()]
    return {"seconds": np.mean(seconds[1:])}


def draws(cells: int, count: int) -> Row:
    """Areas over a grid, from a fit to 3,000 sites. Compiling is left out."""
    import jax.random as jr

    fit = fit_ours("adaptive", datasets.rough_field(3000))
    side = round(cells**0.5)
    grid = np.indices((side, side)).reshape(2, -1).T / side
    prediction = fit.predict(grid, grid)
    labels = (10 * grid).astype(int) @ [1, 10]
    if cells < 10**5:
        prediction.aggregate(labels, key=jr.key(0), num_draws=2)
    seconds = clocked(prediction.aggregate, labels, key=jr.key(0), num_draws=count)[0]
    return {"seconds": seconds, "peak_gb": memory_gb()}


def raster(side: int) -> Row:
    """From a lazy raster with one covariate to a GeoTIFF of the mean and the standard deviation."""
    import threading

    import dask.array
    import jax.random as jr
    import rioxarray  # noqa: F401
    import xarray

    import nnngp

    split = datasets.rough_field(3000)
    ticks = (np.arange(side) + 0.5) / side
    fit = nnngp.fit(
        nnngp.zoo.adaptive(), split.coords, split.y, {"a": split.coords[:, 0]}, key=jr.key(0)
    )
    layer = dask.array.broadcast_to(dask.array.from_array(ticks, 500), (side, side), (500, 500))
    stack = xarray.Dataset(
        {"a": (("y", "x"), layer)}, {"x": ticks, "y": ticks[::-1]}
    ).rio.write_crs(3857)
    fit.predict_raster(stack[{"x": slice(50), "y": slice(50)}], quantiles=()).compute()
    with tempfile.TemporaryDirectory() as folder:
        maps = fit.predict_raster(stack, quantiles=()).to_dataarray()
        seconds = clocked(maps.rio.to_raster, f"{folder}/a.tif", tiled=True, lock=threading.Lock())[
            0
        ]
    return {"seconds": seconds, "µs a cell": 1e6 * seconds / side**2, "peak_gb": memory_gb()}


if __name__ == "__main__":
    job, arguments, checkout = json.loads(sys.argv[1])
    sys.path[:0] = [checkout] if checkout else []
    jobs = ours, gpboost, counts, table, suggested, soil, draws, raster
    print(json.dumps({each.__name__: each for each in jobs}[job](*arguments)))
