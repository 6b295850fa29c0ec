"""One job of the benchmark, in a process of its own: `python -m experiments.timed JOB DATA SIZE`.

The clock covers importing the library, compiling, fitting, and predicting the mean and standard
deviation. It leaves out reading the data and scoring.
"""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from . import datasets
from .datasets import Split


def peak_gb() -> float:
    """Linux's VmHWM starts afresh in a new program, where `ru_maxrss` keeps the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def ours(job: str, split: Split) -> dict[str, Any]:
    began = time.perf_counter()
    import jax.random as jr

    import nnngp

    model = {
        "nngp": lambda: nnngp.zoo.nngp(latent=False),
        "nnngp": nnngp.zoo.nnngp,
        "adaptive": nnngp.zoo.adaptive,
        "adaptive-10": lambda: nnngp.zoo.adaptive(num_neighbors=10),
    }[job]()

    def run(began: float) -> tuple[nnngp.Fit, nnngp.Prediction, dict[str, float]]:
        fit = nnngp.fit(model, split.coords, split.y, split.coords, key=jr.key(0))
        fitted = time.perf_counter() - began
        prediction = fit.predict(split.new_coords, split.new_coords)
        return fit, prediction, {"fit": fitted, "seconds": time.perf_counter() - began}

    fit, prediction, row = run(began)
    prediction.interval()
    row |= {"with_interval": time.perf_counter() - began, "peak_gb": peak_gb()}
    if len(split.y) < 1000:
        row["again"] = float(np.median([run(time.perf_counter())[2]["seconds"] for _ in range(5)]))
    coords, y = split.new_coords[:50_000], split.new_y[:50_000]
    crps = nnngp.metrics.crps(fit.predict(coords, coords), y)
    return row | {"crps": crps, "converged": fit.converged}


def gpboost(split: Split) -> dict[str, Any]:
    from . import peer

    def run() -> tuple[float, tuple]:
        began = time.perf_counter()
        found = peer.predict(split, "exponential")
        return time.perf_counter() - began, found

    seconds, found = run()
    row = {"seconds": seconds, "peak_gb": peak_gb()}
    if len(split.y) < 1000:
        row["again"] = float(np.median([run()[0] for _ in range(5)]))
    return row | {"crps": peer.normal_scores(*found, split.new_y)["crps"]}


def geometry(layout: str, size: int) -> dict[str, Any]:
    from nnngp._geometry.graph import build_graph

    rng, t = np.random.default_rng(0), np.linspace(0, 1, size)
    points = {
        "uniform": lambda: rng.random((size, 2)),
        "gridded": lambda: np.column_stack(np.divmod(np.arange(size), int(size**0.5))) * 1.0,
        "clustered": lambda: (
            rng.random((50, 2))[rng.integers(50, size=size)]
            + rng.normal(size=(size, 2)) * 10 ** rng.uniform(-5, -2, (size, 1))
        ),
        "tracks": lambda: np.column_stack([(37.3 * t) % 1, np.sin(200 * t)]),
    }[layout]()
    began = time.perf_counter()
    build_graph(points, np.eye(2), 10, "maximin", size)
    return {"seconds": time.perf_counter() - began, "peak_gb": peak_gb()}


def main(job: str, data: str, argument: str) -> dict[str, Any]:
    if job == "geometry":
        return geometry(data, int(argument))
    if data == "waves":
        split = datasets.rough_field(int(argument))
    else:
        folder = Path(argument)
        split = datasets.heaton(folder) if data == "heaton" else datasets.montana(folder, 0)
    return gpboost(split) if job == "gpboost" else ours(job, split)


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
