"""The chances of classes at new sites."""

from typing import Any, NoReturn, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import entr

from .._distributions.base import AbstractDistribution
from .._inputs.arrays import as_levels, central, check_indexes, check_order
from .._inputs.locations import Locations
from .._inputs.responses import read_classes
from .._runtime.aliases import Labelled, Numbers
from .._runtime.errors import FitError, name_rows
from .._runtime.shapes import Array
from .base import AbstractPrediction, Internals, as_labels, internals_of
from .stream import Stream


@final
class ClassPrediction(AbstractPrediction):
    """What `Fit.predict` returns where the response is a class, or an ordered grade.

    A row with a missing coordinate or covariate has NaN for its chances, and `None` as its label.

    Attributes:
        classes: Their labels, shape `(classes,)`.
        probabilities: Shape `(sites, classes)`. Each row sums to one.
        mode: The likeliest label at each site.
        entropy: In nats: zero where the class is sure.
        coords: As for `Prediction`.
    """

    def __init__(self, stream: Stream, sites: Locations, crs: str | None) -> None:
        super().__init__(Internals.of(stream, sites, crs))
        self.classes = np.array(self._internals.classes)
        self.coords = sites.coords
        codes = np.arange(float(len(self.classes)))
        found = stream.evaluate(_chance, np.broadcast_to(codes, (len(self.coords), len(codes))))
        self.probabilities = found.T
        self.entropy = entr(found).sum(0)
        if (broken := stream.rows.usable & ~np.isfinite(self.entropy)).any():
            raise FitError(
                f"The chances are not finite in {name_rows(broken)} of `new_coords`. Check any "
                f"part of your own with `nnngp.testing.check`."
            )
        likeliest = np.where(stream.rows.usable, found.argmax(0), np.nan)
        self.mode = as_labels(likeliest, self._internals.classes)

    def __repr__(self) -> str:
        return f"<ClassPrediction of {len(self.classes)} classes at {len(self.coords):,} sites>"

    def log_prob(self, y: Labelled) -> Float[np.ndarray, " sites"]:
        """The log chance of each site's label. A class that the fit never saw has no chance."""
        chances = (self.probabilities * indicators_of(self, y)).sum(1)
        with np.errstate(divide="ignore"):
            return np.log(chances)

    @property
    def mean(self) -> NoReturn:
        """Labels have none: use `mode` or `probabilities`."""
        raise _no_sense("mean", "`mode` or `probabilities`")

    @property
    def std(self) -> NoReturn:
        """Labels have none: use `entropy`."""
        raise _no_sense("std", "`entropy`")

    def cdf(self, grade: str | float) -> Float[np.ndarray, " sites"]:
        """For ordered grades, the chance of this one or a lower."""
        return self.probabilities[:, : 1 + self._position(grade, "cdf")].sum(1)

    def exceedance(self, grade: str | float) -> Float[np.ndarray, " sites"]:
        """For ordered grades, the chance of one above this."""
        is_above = np.arange(len(self.classes)) > self._position(grade, "exceedance")
        return self.probabilities @ is_above

    def quantile(self, levels: Numbers) -> np.ndarray:
        """For ordered grades, the lowest whose `cdf` reaches each level."""
        self._position(self.classes[0], "quantile")
        is_short = self.probabilities.cumsum(1)[:, :-1] < as_levels(levels)[..., None, None]
        return as_labels(is_short.sum(-1) + 0 * self.entropy, self._internals.classes)

    def interval(self, level: float = 0.95) -> np.ndarray:
        """For ordered grades, the two ends of the central interval."""
        return self.quantile(central(level))

    def return_level(self, *args: Any, **options: Any) -> NoReturn:
        """Labels have none: use `probabilities`."""
        raise _no_sense("return_level", "`probabilities`")

    def _position(self, grade: Any, name: str) -> int:
        if not is_ordered(self):
            raise _no_sense(name, "`probabilities`; or if they have an order, `nnngp.Ordinal()`")
        (found,) = read_classes(np.array([grade], object), 1, self._internals.classes)[0]
        if not found < len(self.classes):
            raise ValueError(f"`grade` is {grade!r}. Pass one of {self.classes.tolist()}.")
        return int(found)


def is_ordered(prediction: ClassPrediction) -> bool:
    return internals_of(prediction).stream.posterior.model.likelihood.is_ordinal


def indicators_of(prediction: ClassPrediction, y: Any) -> Float[np.ndarray, "sites classes"]:
    """NaN where the label is missing, and all zero for a class that the fit never saw."""
    internals = internals_of(prediction)
    check_indexes(new_coords=internals.sites.index, y=y)
    check_order(new_coords=internals.sites.pairing, y=y)
    codes = read_classes(internals.sites.column(y, "y"), len(prediction.coords), internals.classes)[
        0
    ]
    return (codes[:, None] == np.arange(len(internals.classes))) + 0 * codes[:, None]


def _no_sense(name: str, instead: str) -> ValueError:
    return ValueError(f"The response is a class, and labels have no `{name}`. Use {instead}.")


def _chance(distribution: AbstractDistribution, code: Array) -> Array:
    return jnp.exp(distribution.log_prob(code))
