"""The learned conditional on training images and on ensembles, real and simulated."""

import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import nnngp
from nnngp import metrics, zoo

from . import ensembles, images
from .study import Row, Study
from .tables import with_mean_ratio
from .timed import clocked, memory_gb

# The CRPS or the Brier score of kriging from 24 neighbors, under the training image's own
# covariance at every lag.
KRIGING = {
    "stone": 22.64,
    "lena": 21.85,
    "strebelle": 0.1329,
    "bangladesh": 0.2074,
    "concrete": 0.1709,
}
# In nats a site, by the number of fields: a Matérn model, and batram's transport map.
RAIN = {20: (0.519, 0.339), 80: (0.422, 0.191)}
SHARES = 0.01, 0.03, 0.1
KEY = jr.key(0)
#: Leaves the network idle, so that the fit is the kriging that the others start from.
IDLE = nnngp.VI(networks=nnngp.Training(optax.sgd(0.0), steps=1))


def learned_from(study: Study, name: str) -> tuple[nnngp.Fit, Row]:
    path = study.folder / f"{name}.nnngp"

    def learn() -> Row:
        left = images.halves(images.image(study.data, name))[0]
        seconds, fit = clocked(nnngp.fit, zoo.learned(), *images.cells(left), key=KEY)
        fit.save(path)
        return {"seconds": seconds, "peak_gb": memory_gb(), "converged": fit.converged}

    cost = study.job(f"learn {name}", learn)
    return nnngp.load(path), cost


def maps(study: Study) -> dict[str, Row]:
    rows = {}
    for name, kriging in KRIGING.items():
        fit, cost = learned_from(study, name)
        split = images.halves(images.image(study.data, name))[1]
        prediction = fit.condition(split.coords, split.y).predict(split.new_coords)
        scores = metrics.scores(prediction, split.new_y)
        score = scores.get("crps", scores.get("brier"))
        rows[name] = {
            "score": score,
            "ratio": score / kriging,
            "cover": scores.get("cover", ""),
        } | cost
        print(name, rows[name], flush=True)
    return with_mean_ratio(rows)


def simulated_images(study: Study) -> dict[str, Row]:
    """The score over that of the same fit without its network, by the share of cells sampled."""

    def run(name: str) -> Row:
        rng = np.random.default_rng(0)
        training, target = (images.SIMULATED[name](rng, size) for size in ((120, 90), (300, 300)))
        fit = nnngp.fit(zoo.learned(), *images.cells(training), key=KEY)
        kriging = nnngp.fit(zoo.learned(), *images.cells(training), key=KEY, method=IDLE)
        coords, y = images.cells(target)
        order = rng.permutation(len(y))

        def score(each: nnngp.Fit, share: float) -> float:
            known, test = order[: int(share * len(y))], order[-6000:]
            prediction = each.condition(coords[known], y[known]).predict(coords[test])
            scores = metrics.scores(prediction, y[test])
            return scores.get("crps", scores.get("brier"))

        return {f"{share:.0%}": score(fit, share) / score(kriging, share) for share in SHARES}

    return {name: study.job(f"simulated {name}", run, name) for name in images.SIMULATED}


def simulated_ensembles(study: Study) -> dict[str, Row]:
    """The log density of 20 new fields over that without the network, in nats a site."""

    def run(name: str, count: int) -> Row:
        fields = ensembles.KINDS[name](np.random.default_rng(1), count + 20)
        coords, y, labels = ensembles.rows(fields[:count])
        fit, kriging = (
            nnngp.fit(zoo.learned(), coords, y, realization=labels, key=KEY, method=method)
            for method in (nnngp.VI(), IDLE)
        )
        coords, y, labels = ensembles.rows(fields[count:])
        ours, start = (each.log_prob(coords, y, realization=labels) for each in (fit, kriging))
        return {f"{count} fields": (ours - start) / len(y)}

    return {
        name: {k: v for n in (6, 40) for k, v in study.job(f"{name} {n}", run, name, n).items()}
        for name in ensembles.KINDS
    }


def channels(study: Study) -> dict[str, Row]:
    """Eight draws of 100 × 100 cells that the training did not see, given 1% of them."""
    truth = images.image(study.data, "strebelle")[:100, 150:]
    grid, facies = images.cells(truth)
    wells = np.random.default_rng(0).permutation(len(grid))[:100]
    fits = {
        "Learned": learned_from(study, "strebelle")[0].condition(grid[wells], facies[wells]),
        "Indicator kriging": nnngp.fit(zoo.classes(), grid[wells], facies[wells], key=KEY),
    }
    figure, axes = plt.subplots(1, 5, figsize=(15, 3.3), layout="constrained")
    panels = [("Truth, with the samples", truth)]
    rows = {"Truth": dict(zip(("bodies", "spanning"), images.bodies(truth == 1), strict=True))}
    for name, fit in fits.items():
        seconds, draws = clocked(lambda fit=fit: fit.predict(grid).sample(8, key=KEY))
        draws = (draws == "1").reshape(8, 100, 100)
        count, spanning = np.mean([images.bodies(draw) for draw in draws], axis=0)
        rows[name] = {"bodies": count, "spanning": spanning, "seconds": seconds}
        panels += [(name, draw) for draw in draws[:2]]
    for ax, (title, values) in zip(axes, panels, strict=True):
        ax.imshow(values, cmap="YlOrBr", origin="lower", vmin=0, vmax=1.5)
        ax.set(title=title, xticks=[], yticks=[])
    axes[0].plot(*grid[wells].T, "k.", markersize=4)
    study.save(figure, "channels")
    return rows


def rain(study: Study) -> dict[str, Row]:
    """Minus the log density of the last 18 fields, in nats a site."""
    coords, fields = images.rain(study.data)

    def run(count: int) -> Row:
        *data, labels = ensembles.rows(fields[:count], coords)
        seconds, fit = clocked(nnngp.fit, zoo.learned(), *data, realization=labels, key=KEY)
        cost = {"seconds": seconds, "peak_gb": memory_gb(), "converged": fit.converged}
        fit.save(study.folder / f"rain{count}.nnngp")
        density = np.mean([fit.log_prob(coords, field) for field in fields[80:]]) / len(coords)
        return {"score": -density} | cost

    return {
        f"{count} fields": study.job(f"rain {count}", run, count)
        | {"Matérn": matern, "batram": batram}
        for count, (matern, batram) in RAIN.items()
    }


if __name__ == "__main__":
    Study("learning", __doc__, needs_data=True).tables(
        maps, simulated_images, simulated_ensembles, channels, rain
    )
