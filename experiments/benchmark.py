"""Time, peak memory and accuracy beside GPBoost. Run it on an idle machine."""

import json
import subprocess
import sys
from unittest import mock

from nnngp import zoo
from nnngp._geometry import ordering
from nnngp._inference.optimize import newton

from . import datasets
from .study import Row, Study, fit


def fresh(*arguments: object) -> Row:
    command = [sys.executable, "-m", "experiments.timed", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def real_data(study: Study) -> dict[str, Row]:
    """The run of median time among three for Montana, and one run for Heaton."""
    rows = {}
    for data, jobs, repeats in (
        ("montana", ("gpboost", "nngp", "adaptive", "nnngp"), 3),
        ("heaton", ("gpboost", "adaptive-10", "adaptive"), 1),
    ):
        for job in jobs:
            runs = [
                study.job(f"{data} {job} {i}", fresh, job, data, study.data) for i in range(repeats)
            ]
            rows[f"{data}, {job}"] = sorted(runs, key=lambda run: run["seconds"])[repeats // 2]
    return rows


def scaling(study: Study) -> dict[str, Row]:
    layouts = ("uniform", "gridded", "clustered", "tracks")
    jobs = [("geometry", "uniform", 10**5)] + [("geometry", layout, 10**6) for layout in layouts]
    jobs += [("adaptive", "waves", n) for n in (10**5, 10**6)]
    jobs += [("nnngp", "waves", n) for n in (10**4, 10**5)]
    return {(name := " ".join(map(str, job))): study.job(name, fresh, *job) for job in jobs}


def approximations(study: Study) -> dict[str, Row]:
    """The maximized Gaussian log likelihood of 20,000 sites, under each shortcut and without."""

    def likelihood(split: datasets.Split, order: str, exact_up_to: int, search: int) -> Row:
        with (
            mock.patch.object(ordering, "EXACT_MAXIMIN_SIZE", exact_up_to),
            mock.patch.object(newton, "SEARCH_SITES", search),
        ):
            return {"value": fit(zoo.nngp(latent=False, ordering=order), split).trace[-1]}

    size, rows = 20_000, {}
    variants = {
        "exact maximin": ("maximin", size, size),
        "approximate maximin": ("maximin", ordering.EXACT_MAXIMIN_SIZE, size),
        "and minibatches": ("maximin", ordering.EXACT_MAXIMIN_SIZE, newton.SEARCH_SITES),
        "random order": ("random", size, size),
    }
    for name, whole in (
        ("heaton", datasets.heaton(study.data)),
        ("montana", datasets.montana(study.data, 0)),
    ):
        split = whole.resample(size, 0)
        found = {
            k: study.job(f"{name} {k}", likelihood, split, *v)["value"] for k, v in variants.items()
        }
        rows[name] = {k: (value - found["exact maximin"]) / size for k, value in found.items()}
    return rows


if __name__ == "__main__":
    Study("benchmark", __doc__, needs_data=True).tables(real_data, scaling, approximations)
