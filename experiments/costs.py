"""The cost of `Within`, of several responses, and of `color`, each job in a process of its own."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

from .timed import Row, clocked, memory_gb


def _waves(rng: np.random.Generator, points: np.ndarray, length: float) -> np.ndarray:
    each = rng.normal(0, [1 / length, 1 / length, 9], (40, 3))
    return sum(np.cos(points @ wave[:2] + wave[2]) for wave in each) / np.sqrt(20)


def _coast(space: str, cells: str) -> Row:
    """A sea with a fractal shore of 100,000 vertices, 10,000 samples, and a map of its cells."""
    import jax.random as jr
    import shapely

    import nnngp

    rng = np.random.default_rng(0)
    spectrum = rng.normal(size=(50_001, 2)) @ [1, 1j] / np.arange(4, 50_005) ** 1.3
    wiggles = np.fft.irfft(spectrum)
    radius = np.exp(0.3 * wiggles / wiggles.std())
    turn = radius * np.exp(2j * np.pi * np.arange(100_000) / 100_000)
    water = shapely.Polygon(np.column_stack([turn.real, turn.imag]))
    low, high = np.reshape(water.bounds, (2, 2))
    step = np.sqrt(water.area / int(cells))
    grid = np.stack(np.meshgrid(*map(np.arange, low, high, [step, step])), -1).reshape(-1, 2)
    grid = grid[shapely.contains_xy(water, *grid.T)]
    coords = grid[rng.choice(len(grid), 10_000, replace=False)]
    y = _waves(rng, coords, 0.1) + 0.1 * rng.normal(size=10_000)

    def fit() -> nnngp.Fit:
        model = nnngp.zoo.adaptive(space=nnngp.Within(water) if space == "water" else None)
        return nnngp.fit(model, coords, y, key=jr.key(0))

    fitting, fitted = clocked(fit)
    mapping, prediction = clocked(fitted.predict, grid)
    assert np.isfinite(prediction.mean).all()
    return {"fit": fitting, "map": mapping, "seconds": fitting + mapping, "peak_gb": memory_gb()}


def _responses(checkout: str) -> Row:
    """Three at 100,000 sites, each missing at a fifth of them; and a map of as many."""
    sys.path.insert(0, checkout)
    import jax.random as jr

    import nnngp

    rng = np.random.default_rng(0)
    points = rng.random((200_000, 2))
    common = _waves(rng, points, 0.004)
    truth = np.column_stack([common + 0.5 * _waves(rng, points, 0.02) for _ in range(3)])
    truth += 0.2 * rng.normal(size=truth.shape)
    y = np.where(rng.random((100_000, 3)) < 0.8, truth[:100_000], np.nan)
    columns = dict(zip("abc", y.T, strict=True))
    model = nnngp.zoo.adaptive()
    fitting, fitted = clocked(nnngp.fit, model, points[:100_000], columns, key=jr.key(0))
    mapping, found = clocked(fitted.predict, points[100_000:])
    errors = found.mean - truth[100_000:]
    scores = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "cover": 100 * np.mean(abs(errors) < 1.96 * found.std),
    }
    return {"fit": fitting, "map": mapping, "seconds": fitting + mapping} | scores


def _coloring(entry: str) -> Row:
    """At a million sites. The second call of each is timed."""
    import jax.random as jr

    import nnngp

    rng = np.random.default_rng(0)
    process = nnngp.Process(getattr(nnngp.zoo, entry)(), rng.random((10**6, 2)))
    calls = {"simulate": jr.key(0), "color": rng.normal(size=10**6)}
    return {
        name: [clocked(getattr(process, name), given)[0] for _ in range(2)][1]
        for name, given in calls.items()
    }


def _apart(*request: object) -> Row:
    command = [sys.executable, "-m", "experiments.costs", "job", *map(str, request)]
    settings = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    found = subprocess.check_output(command, env=settings | {"NNNGP_CACHE": "off"})
    return json.loads(found.splitlines()[-1])


def main() -> None:
    from .study import Study

    def table(study: Study, job: str, requests: dict[str, tuple]) -> dict[str, Row]:
        return {k: study.job(f"{job} {k}", _apart, job, *v) for k, v in requests.items()}

    def coast(study: Study) -> dict[str, Row]:
        jobs = ("plane", 10**6), ("water", 10**5), ("water", 10**6)
        return table(study, "_coast", {f"{space} {cells}": (space, cells) for space, cells in jobs})

    def responses(study: Study) -> dict[str, Row]:
        checkouts = {"ours": Path(), "baseline": study.baseline}
        return table(study, "_responses", {k: (v.resolve(),) for k, v in checkouts.items() if v})

    def coloring(study: Study) -> dict[str, Row]:
        return table(study, "_coloring", {entry: (entry,) for entry in ("nngp", "adaptive")})

    Study("costs", __doc__).tables(coast, responses, coloring)


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        with warnings.catch_warnings(action="ignore"):
            print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main()
