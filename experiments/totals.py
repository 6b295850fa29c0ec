"""Whether the suggested model's means add up, on the skewed sets of field measurements."""

import numpy as np

import nnngp

from . import field_sets
from .study import Row, Study, fit


def skewed(study: Study) -> dict[str, Row]:
    """The total of the leave-one-out means over the observed one, and the CRPS on test rows.

    The fit corrects its tail by the first, so the total over the test rows is the harder check.
    """

    def run(name: str) -> Row:
        left_out, totals, scores = [], [], []
        for split in field_sets.splits(study.data, name):
            fitted = fit(nnngp.zoo.suggest(split.y, coords=split.coords), split)
            prediction = fitted.predict(split.new_coords, split.new_x)
            left_out.append(fitted.loo().mean.sum() / split.y.sum())
            totals.append([prediction.mean.sum(), split.new_y.sum()])
            scores.append(nnngp.metrics.crps(prediction, split.new_y))
        predicted, observed = np.sum(totals, axis=0)
        return {
            "left out": np.mean(left_out),
            "test": predicted / observed,
            "crps": np.mean(scores),
        }

    return {
        name: study.job(name, run, name) for name in (*field_sets.SKEWED, "cardinals", "babbitt")
    }


if __name__ == "__main__":
    Study("totals", __doc__, needs_data=True).tables(skewed)
