"""Ordered grades, as intervals of a hidden scale."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logit

from .._distributions.observed import Signal
from .._distributions.outcomes import Categorical
from .._runtime.records import replace
from .._runtime.shapes import Array, Column, Scalar
from .likelihoods import AbstractLikelihood
from .parameters import DataSummary, Parameter, ParameterLike, as_parameter, start

# A field spreads the grades' shares out, so the cutpoints lie farther apart than they suggest.
_STRETCH = 1.5


@final
class Ordinal(AbstractLikelihood):
    """Ordered grades under a cumulative logit: `P(grade ≤ k) = expit(cutpoint[k] − signal)`.

    The first cutpoint is zero, since the intercept takes its place. A coefficient is the change in
    the log odds of a higher grade.

    Args:
        classes: The grades, lowest first. A fit reads them from an ordered categorical `y`, or
            from whole numbers.
        gaps: From each cutpoint to the next.

    Example:
        >>> model = nnngp.zoo.nngp(likelihood=nnngp.Ordinal(["low", "middle", "high"]))
    """

    classes: tuple[str | int | float, ...] | None = eqx.field(static=True)
    gaps: Parameter
    is_ordinal: ClassVar[bool] = True

    def __init__(
        self, classes: Sequence[str | int | float] | None = None, gaps: ParameterLike = None
    ) -> None:
        self.classes = None if classes is None else tuple(np.asarray(classes).tolist())
        if self.classes is not None and not 2 <= len(self.classes) == len(set(self.classes)):
            raise ValueError(f"`classes` is {classes}. Pass two or more grades, each once.")
        self.gaps = as_parameter(gaps, "gap", lower=0.0, ndim=1)

    def __call__(self, signal: Scalar, trials: Scalar) -> Categorical:
        # As a product, a grade's chance keeps its digits far out in either tail.
        beyond = signal - self._cutpoints()
        logs = jnp.pad(jax.nn.log_sigmoid(beyond), (1, 0))
        logs += jnp.pad(jax.nn.log_sigmoid(-beyond), (0, 1))
        return Categorical(logs + jnp.pad(jnp.log(-jnp.expm1(-jnp.ravel(self.gaps.value))), 1))

    def averaged_over(self, signal: Signal, trials: Scalar) -> Categorical:
        points, weights = signal.nodes()
        logs = jax.vmap(lambda point: self(point, trials).logits)(points)
        return Categorical(jax.nn.logsumexp(logs, 0, weights[:, None]))

    def started_at(self, y: Column) -> Self:
        assert self.classes is not None
        counts = np.bincount(y.astype(int), minlength=len(self.classes)) + 0.5
        own = start(self, gaps=_STRETCH * np.diff(logit(counts.cumsum()[:-1] / counts.sum())))
        if len(own.gaps.value) != len(counts) - 2:
            raise ValueError(f"`gaps` is {own.gaps.value}. Pass two fewer than there are grades.")
        return own

    def initialize(self, data: DataSummary) -> Self:
        if self.classes is None:
            raise ValueError("`likelihood` has no grades. Pass them, as in `Ordinal([1, 2, 3])`.")
        return replace(self, gaps=self.gaps.start_at(np.ones(len(self.classes) - 2)))

    def working_response(self, y: Column, trials: Column) -> Column:
        cutpoints = np.r_[0.0, np.cumsum(self.gaps.value)]
        ends = np.r_[-2.0, cutpoints, cutpoints[-1] + 2]
        return ((ends[1:] + ends[:-1]) / 2)[y.astype(int)]

    def estimates(self) -> dict[str, Any]:
        if self.gaps.fixed or self.classes is None:
            return {}
        cutpoints = np.cumsum(self.gaps.value, -1)
        pairs = enumerate(zip(self.classes[1:-1], self.classes[2:], strict=True))
        return {f"cutpoint[{low}|{high}]": cutpoints[..., k] for k, (low, high) in pairs}

    def _cutpoints(self) -> Float[Array, " cutpoints"]:
        return jnp.pad(jnp.cumsum(jnp.ravel(self.gaps.value)), (1, 0))
