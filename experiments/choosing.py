"""Which model to choose: ours beside GPBoost, on Gaussian and count data, and in gaps."""

import itertools

import numpy as np
from scipy.special import expit

import nnngp
from nnngp import zoo

from . import datasets, peer
from .datasets import Split
from .study import Row, Study, average, evaluate, paper


def source(study: Study, name: str) -> Split:
    if name == "heaton":
        return datasets.heaton(study.data)
    return datasets.montana(study.data, 0) if name == "montana" else datasets.terrain(name)


def gaussian(study: Study) -> dict[str, Row]:
    """Five fields each, with 1,000 training sites. NNGP is given the true kernel's family."""
    rows = {}
    for name, (length, smooth, noise) in {
        "Matern, little noise": (0.4, True, 0.1),
        "Matern, much noise": (0.6, True, 0.5),
        "exponential": (0.5, False, 0.1),
    }.items():
        kernel = nnngp.Matern32() if smooth else nnngp.Exponential()
        models = {"nngp": zoo.nngp(kernel=kernel), "adaptive": zoo.adaptive()}
        found: dict[str, list[Row]] = {label: [] for label in models}
        for seed in range(5):
            coords, w, rng = datasets.gaussian_field(3000, seed, length, smooth)
            split = datasets.head(coords, w + noise * rng.normal(size=3000), 1000)
            for label, model in models.items():
                found[label].append(study.job(f"{name} {label} {seed}", evaluate, model, split))
        rows |= {f"{name}, {label}": average(some) for label, some in found.items()}
    return rows


def counts(study: Study) -> dict[str, Row]:
    """Three fields each, with 1,500 training sites."""
    rows = {}
    for likelihood, theirs in (
        (nnngp.Bernoulli(), "bernoulli_logit"),
        (nnngp.Poisson(), "poisson"),
    ):
        found = []
        for seed in range(3):
            coords, w, rng = datasets.gaussian_field(3000, seed, 0.5)
            y = (
                rng.poisson(np.exp(0.5 + w))
                if theirs == "poisson"
                else rng.binomial(1, expit(1.5 * w))
            )
            split = datasets.head(coords, y.astype(float), 1500)
            jobs = {
                "nngp": (evaluate, zoo.nngp(likelihood=likelihood), split),
                "adaptive": (evaluate, zoo.adaptive(likelihood=likelihood), split),
                "GPBoost": (peer.evaluate_counts, split, "matern", theirs),
            }
            found.append(
                {k: study.job(f"{theirs} {k} {seed}", *job)["crps"] for k, job in jobs.items()}
            )
        rows[theirs] = average(found)
    return rows


def gaps(study: Study) -> dict[str, Row]:
    """The Heaton competition's split."""
    split = source(study, "heaton")
    model = zoo.adaptive()
    models = {
        "adaptive": model,
        "in one stage": nnngp.Model(
            kernel=model.kernel, conditional=model.conditional, latent=False, num_neighbors=15
        ),
        "Gaussian, two scales": zoo.nngp(kernel=model.kernel, latent=False, num_neighbors=15),
    }
    return {name: study.job(f"gaps {name}", evaluate, m, split) for name, m in models.items()}


def lines(study: Study) -> dict[str, Row]:
    """Ten fields on five survey lines: the error between them, over that of exact kriging."""

    def run(neighbors: str, seed: int) -> Row:
        rng = np.random.default_rng(seed)
        along = np.c_[np.tile(np.linspace(0, 1, 200), 5), np.repeat(np.linspace(0, 1, 5), 200)]
        coords = np.vstack([along, rng.random((500, 2))])
        covariance = datasets.correlations(coords, 0.5) + 0.01 * np.eye(1500)
        split = datasets.head(coords, np.linalg.cholesky(covariance) @ rng.normal(size=1500), 1000)
        exact = covariance[1000:, :1000] @ np.linalg.solve(covariance[:1000, :1000], split.y)
        least = 100 * np.sqrt(np.mean((exact - split.new_y) ** 2)) / split.new_y.std()
        found = evaluate(zoo.adaptive(neighbors=neighbors), split)
        return found | {"over exact": found["rsr"] / least}

    return {
        name: average([study.job(f"lines {name} {seed}", run, name, seed) for seed in range(10)])
        for name in ("nearest", "informative")
    }


def networks(study: Study) -> dict[str, Row]:
    """With 20,000 training sites, and as many test sites."""
    rows = {}
    for name in ("montana", "jacksboro_fault_dem"):
        split = source(study, name).resample(20_000, 20_000)
        plain, neural = (
            study.job(f"{name} {entry.__name__}", evaluate, entry(), split)
            for entry in (zoo.adaptive, zoo.neural)
        )
        gain = 100 * (1 - neural["crps"] / plain["crps"])
        rows[name] = {"adaptive_crps": plain["crps"], "gain_%": gain} | neural
    return rows


def relevance(study: Study) -> dict[str, Row]:
    """The CRPS on the paper's simulated sets."""
    rows = {}
    for name in ("weak", "medium", "strong", "sine_split"):
        split = datasets.read(study.data / "simulated" / f"{name}.csv")
        models = {
            "nngp": zoo.nngp(ordering="given"),
            "nnngp": zoo.nnngp(ordering="given"),
            "paper": paper(ordering="given"),
            "relevance": zoo.nnngp(ordering="given", relevance=True),
        }
        rows[name] = {
            k: study.job(f"{name} {k}", evaluate, m, split)["crps"] for k, m in models.items()
        }
    return rows


def ingredients(study: Study) -> dict[str, Row]:
    """What each part of `zoo.nnngp()` buys. Means of three splits, of 800 and 3,000 sites."""
    kernels = {"one scale": nnngp.Matern32(), "two scales": zoo.nnngp().kernel}
    means = {
        "kriging": nnngp.LinearMean(),
        "non-linear mean": nnngp.GPResidualMean(nnngp.Nystrom(50)),
        "and FIC's variance": nnngp.GPResidualMean(nnngp.FIC(50)),
    }
    rows: dict[str, Row] = {}
    for name in ("montana", "topobathy"):
        splits = [source(study, name).resample(800, 3000, seed) for seed in range(3)]
        for (scales, kernel), (part, mean) in itertools.product(kernels.items(), means.items()):
            model = nnngp.Model(kernel=kernel, conditional=nnngp.Gaussian(mean))
            jobs = (
                (f"{name} {scales} {part} {k}", evaluate, model, s) for k, s in enumerate(splits)
            )
            found = average([study.job(*job) for job in jobs])
            scores = {f"{name} {score}": found[score] for score in ("rsr", "crps", "cover")}
            rows.setdefault(f"{scales}, {part}", {}).update(scores)
    return rows


if __name__ == "__main__":
    Study("choosing", __doc__, needs_data=True).tables(
        gaussian, counts, gaps, lines, networks, relevance, ingredients
    )
