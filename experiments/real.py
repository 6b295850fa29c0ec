"""Every real set beside GPBoost, and what the sets of maxima, limits and metals show."""

import warnings

import jax.random as jr
import numpy as np

import nnngp
from nnngp import metrics, zoo

from . import datasets, field_sets, peer
from .datasets import Split
from .study import Row, Study, average, evaluate

# GPBoost's CRPS under the best of all its likelihoods, chosen after seeing the scores.
BEST_KNOWN = dict(
    zip(field_sets.SKEWED, (99.9, 0.383, 10.50, 30.41, 6.63, 15.38, 1.131, 34.4), strict=True)
)
OURS = {
    **dict.fromkeys((*field_sets.SKEWED, "babbitt"), ("positive()", zoo.positive())),
    "cardinals": ("NegativeBinomial()", zoo.nngp(likelihood=nnngp.NegativeBinomial())),
    "swiss_maxima": ("GEVNoise()", zoo.nngp(likelihood=nnngp.GEVNoise())),
    **dict.fromkeys(
        ("montana", "heaton", "topobathy", "jacksboro_fault_dem"), ("adaptive()", zoo.adaptive())
    ),
}


def splits(study: Study, name: str) -> list[Split]:
    if name == "montana":
        return [datasets.montana(study.data, number) for number in range(10)]
    if name == "heaton":
        return [datasets.heaton(study.data)]
    if name in ("topobathy", "jacksboro_fault_dem"):
        return [datasets.terrain(name).resample(3000, 5000, seed) for seed in range(3)]
    return field_sets.splits(study.data, name)


def ours(study: Study, name: str, label: str, model: nnngp.Model) -> Row:
    each = enumerate(splits(study, name))
    return average([study.job(f"{name} {label} {k}", evaluate, model, split) for k, split in each])


def theirs(study: Study, name: str) -> dict[str, float]:
    """The CRPS of each choice that suits the set, with the exponential kernel."""
    some = splits(study, name)
    choices = {"normal": (peer.evaluate, "exponential")}
    if name == "cardinals":
        choices = {"negative binomial": (peer.evaluate_counts, "exponential", "negative_binomial")}
    elif OURS[name][0] in ("positive()", "GEVNoise()"):
        choices["square root"] = peer.evaluate, "exponential", 0.5
        if min(split.y.min() for split in some) > 0:
            choices["log"] = peer.evaluate, "exponential", 0.0
    return {
        label: np.mean(
            [
                study.job(f"{name} GPBoost {label} {k}", run, s, *more)["crps"]
                for k, s in enumerate(some)
            ]
        )
        for label, (run, *more) in choices.items()
    }


def beside_gpboost(study: Study) -> dict[str, Row]:
    rows = {}
    for name, (label, model) in OURS.items():
        found = ours(study, name, label, model)
        peers = theirs(study, name)
        best = min(peers, key=peers.__getitem__)
        rows[name] = {"model": label} | {
            k: found[k] for k in ("crps", "cover", "rsr", "log_score", "converged")
        }
        rows[name] |= {
            "GPBoost": peers[best],
            "its choice": best,
            "ratio": found["crps"] / peers[best],
        }
        if name in BEST_KNOWN:
            rows[name] |= {
                "best known": BEST_KNOWN[name],
                "ratio to that": found["crps"] / BEST_KNOWN[name],
            }
    ratios = [rows[name]["ratio to that"] for name in BEST_KNOWN]
    return rows | {
        "skewed, geometric mean": {"ratio to that": float(np.exp(np.log(ratios).mean()))}
    }


def variants(study: Study) -> dict[str, Row]:
    runs = [
        (name, "local()", zoo.local())
        for name in ("montana", "heaton", "topobathy", "jacksboro_fault_dem")
    ]
    runs += [
        (name, "adaptive()", zoo.adaptive())
        for name in ("sic97", "montana", "heaton", "topobathy", "jacksboro_fault_dem")
    ]
    runs += [
        (name, "positive(local)", zoo.positive(local=nnngp.Local())) for name in field_sets.SKEWED
    ]
    runs += [
        ("babbitt", "informative", zoo.positive(neighbors="informative")),
        ("heaton", "informative", zoo.adaptive(neighbors="informative")),
    ]
    return {f"{name}, {label}": ours(study, name, label, model) for name, label, model in runs}


def maxima(study: Study) -> dict[str, Row]:
    def run(model: nnngp.Model, split: Split) -> Row:
        return evaluate(
            model,
            split,
            lambda _, p: {"above_50_years_%": 100 * np.mean(split.new_y > p.return_level(50))},
        )

    models = {"GEVNoise()": OURS["swiss_maxima"][1], "GaussianNoise()": zoo.nngp()}
    some = list(enumerate(splits(study, "swiss_maxima")))
    return {
        label: average([study.job(f"maxima {label} {k}", run, m, s) for k, s in some])
        for label, m in models.items()
    }


def limits(study: Study) -> dict[str, Row]:
    """Dioxin by five folds. Both fits are scored on the same censored test rows."""
    rows = field_sets.table(study.data, "missouri")
    coords = rows[["x", "y"]].to_numpy(float)
    y = rows.dioxin.to_numpy()
    below = rows.below.to_numpy() > 0

    def run(censored: bool, test: np.ndarray) -> Row:
        given, mask = (y, below[~test]) if censored else (np.where(below, y / 2, y), None)
        fit = nnngp.fit(zoo.positive(), coords[~test], given[~test], key=jr.key(0), below=mask)
        return metrics.scores(fit.predict(coords[test]), y[test], below=below[test])

    return {
        label: average(
            [study.job(f"{label} {k}", run, flag, rows.index % 5 == k) for k in range(5)]
        )
        for label, flag in (("censored", True), ("half the limit", False))
    }


def metals(study: Study) -> dict[str, Row]:
    """Jura, with the other metals known at the test sites."""
    rows = field_sets.table(study.data, "jura")
    test = rows.split == "test"
    coords = rows[["x", "y"]]

    def run(target: str, others: list[str]) -> Row:
        y = rows[[target, *others]].assign(**{target: rows[target].mask(test)})
        with warnings.catch_warnings(action="ignore", category=nnngp.DataWarning):
            prediction = nnngp.fit(zoo.positive(), coords, y, key=jr.key(0)).predict(coords[test])
        return metrics.scores(prediction[target] if others else prediction, rows[target][test])

    jobs = [("Cd", []), ("Cd", ["Ni", "Zn"]), ("Cu", []), ("Cu", ["Pb", "Ni", "Zn"])]
    return {(name := " ".join([a, *b])): study.job(f"metals {name}", run, a, b) for a, b in jobs}


if __name__ == "__main__":
    Study("real", __doc__, needs_data=True).tables(beside_gpboost, variants, maxima, limits, metals)
