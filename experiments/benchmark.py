"""Time, peak memory and accuracy beside GPBoost. Run it on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile

from .study import Row, Study

# What a machine has fitted before: simulated data of another size, under the same model.
EARLIER = "waves 700"


def fresh(job: str, *arguments: object, checkout: object = "", cache: object = "off") -> Row:
    """One job in a new process, with no cache of programs but the one that is given."""
    request = json.dumps([job, arguments, str(checkout)], default=str)
    command = [sys.executable, "-m", "experiments.timed", request]
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "NNNGP_CACHE": str(cache)}
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | settings
    )
    return json.loads(done.stdout.splitlines()[-1])


def best(repeats: int, job: tuple, earlier: tuple = (), checkout: object = "") -> Row:
    """The quickest run. Each starts from a cache that holds only what the `earlier` job left."""
    runs = []
    for _ in range(repeats):
        # A copy of one cache would not do, since JAX's keys include the folder's path.
        with tempfile.TemporaryDirectory() as folder:
            if earlier:
                fresh(*earlier, checkout=checkout, cache=folder)
            runs.append(fresh(*job, checkout=checkout, cache=folder))
    return min(runs, key=lambda run: run["seconds"])


def beside(ours: Row, other: Row) -> Row:
    theirs = {f"other {k}": other[k] for k in ("seconds", "peak_gb", "crps", "rmse") if k in other}
    return ours | theirs | {"ratio": ours["seconds"] / other["seconds"]}


def against_gpboost(study: Study, entry: str, data: str, repeats: int, warm: bool = False) -> Row:
    earlier = ("ours", entry, EARLIER, study.data) * warm
    job = "ours", entry, data, study.data
    return beside(
        study.job(f"ours {entry} {data} {warm}", best, repeats, job, earlier),
        study.job(f"gpboost {data}", best, repeats, ("gpboost", data, study.data)),
    )


def small(study: Study) -> dict[str, Row]:
    """The best of three runs."""
    rows = {}
    for entry in ("adaptive", "nnngp"):
        for state, warm in (("first fit", False), ("after other data", True)):
            rows[f"montana, {entry}, {state}"] = against_gpboost(study, entry, "montana", 3, warm)
    return rows | {"meuse": against_gpboost(study, "adaptive", "meuse", 3)}


def counts(study: Study) -> dict[str, Row]:
    """Ours is the best of three. GPBoost takes minutes, and runs once."""
    rows = {}
    for kind in ("bernoulli", "poisson"):
        job = "counts", kind, "ours"
        theirs = study.job(f"counts {kind} gpboost", fresh, "counts", kind, "gpboost")
        for state, earlier in (("first fit", ()), ("after other data", (*job, 12_000))):
            ours = study.job(f"counts {kind} {state}", best, 3, job, earlier)
            rows[f"{kind}, {state}"] = beside(ours, theirs)
    return rows


def heaton(study: Study) -> dict[str, Row]:
    return {entry: against_gpboost(study, entry, "heaton", 1) for entry in ("adaptive", "local")}


def releases(study: Study) -> dict[str, Row]:
    """With an empty cache, beside the checkout given as `--baseline`, if there is one."""
    rows = {}
    for entry, data in (
        ("adaptive", "montana"),
        ("adaptive", "heaton"),
        ("nnngp", "waves 100000"),
        ("neural", "waves 20000"),
        ("adaptive", "waves 1000000"),
        ("adaptive", "cosines 10000000"),
    ):
        name = f"{entry} {data}"
        job = 3 if data == "montana" else 1, ("ours", entry, data, study.data)
        rows[name] = study.job(f"ours {name}", best, *job)
        if study.baseline:
            old = study.job(f"baseline {name}", best, *job, checkout=study.baseline)
            rows[name] = beside(rows[name], old)
    return rows


def suggested(study: Study) -> dict[str, Row]:
    """With the cache off, beside the checkout given as `--baseline`, if there is one."""
    jobs = [("suggested", name) for name in ("ames", "california", "ozone")]
    jobs += [("soil", name) for name in ("MWP.36", "SM.40", "BB.51", "G.104")]
    rows = {}
    for kind, name in jobs:
        job = fresh, kind, name, study.data
        rows[name] = study.job(f"ours {kind} {name}", *job)
        if study.baseline:
            old = study.job(f"baseline {kind} {name}", *job, checkout=study.baseline)
            rows[name] = beside(rows[name], old)
    return rows


def warps(study: Study) -> dict[str, Row]:
    """`positive`, without zeros and with half of them."""
    return {
        data: study.job(f"ours positive {data}", fresh, "ours", "positive", data, study.data)
        for data in ("skewed 100000", "rain 100000")
    }


def each(study: Study, jobs: list[tuple]) -> dict[str, Row]:
    names = [" ".join(map(str, job)) for job in jobs]
    return {n: study.job(f"ours {n}", fresh, *job) for n, job in zip(names, jobs, strict=True)}


def tables(study: Study) -> dict[str, Row]:
    """What `suggest` picks, for very many rows, labels or readings."""
    return each(study, [("table", kind) for kind in ("covariates", "labels", "stations")])


def maps(study: Study) -> dict[str, Row]:
    return each(study, [("draws", 20_000, 100), ("draws", 200_000, 100), ("raster", 1000)])


if __name__ == "__main__":
    study = Study("benchmark", __doc__, needs_data=True)
    study.tables(small, counts, heaton, releases, suggested, warps, tables, maps)
