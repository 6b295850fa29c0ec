"""Time, peak memory and accuracy beside GPBoost. Run it on an idle machine."""

import json
import os
import subprocess
import sys

from .study import Row, Study


def fresh(job: str, *arguments: object, checkout: object = "") -> Row:
    """JAX's cache on disk is switched off."""
    request = json.dumps([job, arguments, str(checkout)], default=str)
    command = [sys.executable, "-m", "experiments.timed", request]
    environment = os.environ.copy()
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def median(study: Study, repeats: int, job: str, *arguments: str, checkout: object = "") -> Row:
    name = " ".join([job, *arguments] + ["baseline"] * bool(checkout))
    runs = [
        study.job(f"{name} {k}", fresh, job, *arguments, study.data, checkout=checkout)
        for k in range(repeats)
    ]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def beside(ours: Row, other: Row) -> Row:
    ratio = ours["seconds"] / other["seconds"]
    return ours | {"other seconds": other["seconds"], "other crps": other["crps"], "ratio": ratio}


def against_gpboost(study: Study, jobs: list[tuple[str, str]], repeats: int) -> dict[str, Row]:
    return {
        f"{data}, {entry}": beside(
            median(study, repeats, "ours", entry, data), median(study, repeats, "gpboost", data)
        )
        for entry, data in jobs
    }


def small(study: Study) -> dict[str, Row]:
    """The run of median time among three, beside GPBoost's."""
    jobs = [("adaptive", data) for data in ("montana", "950 after 900", "meuse")]
    return against_gpboost(study, [*jobs, ("nnngp", "montana")], 3)


def large(study: Study) -> dict[str, Row]:
    jobs = [("binary", "binary 10000"), ("adaptive", "heaton"), ("local", "heaton")]
    return against_gpboost(study, jobs, 1)


def releases(study: Study) -> dict[str, Row]:
    """Beside the checkout given as `--baseline`, if there is one."""
    rows = {}
    for entry, size in (("nnngp", 100_000), ("neural", 20_000), ("adaptive", 10**6)):
        job = 1, "ours", entry, f"waves {size}"
        rows[name := f"{entry} {size}"] = median(study, *job)
        if study.baseline:
            rows[name] = beside(rows[name], median(study, *job, checkout=study.baseline))
    return rows


def warps(study: Study) -> dict[str, Row]:
    """`positive` beside `adaptive`, without zeros and with half of them."""
    return {
        data: beside(*(median(study, 1, "ours", entry, data) for entry in ("positive", "adaptive")))
        for data in ("skewed 100000", "rain 100000")
    }


def memory(study: Study) -> dict[str, Row]:
    jobs = [
        ("sizes", "adaptive"),
        ("draws", 20_000, 100),
        ("draws", 200_000, 100),
        ("draws", 10**6, 200),
    ]
    jobs += [("raster", 1000), ("raster", 5000)]
    return {(name := " ".join(map(str, job))): study.job(name, fresh, *job) for job in jobs}


if __name__ == "__main__":
    Study("benchmark", __doc__, needs_data=True).tables(small, large, releases, warps, memory)
