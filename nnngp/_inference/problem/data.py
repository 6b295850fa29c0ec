"""The usable rows on the distinct sites of a graph."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.graph import Graph, sums_by
from ..._runtime.records import replace
from ..._runtime.shapes import Tensor
from .regression import Regression


@final
class Observed(NamedTuple):
    """What is known of each row. Its signal is `base + design @ b + w`.

    Attributes:
        censoring: As in `Rows`, as are `error` and `input_variance`.
        pseudo_shift: For a censored row, how far its pseudo-observation lies from its limit, after
            the warp.
        pseudo_variance: The variance of a pseudo-observation.
        source: Which of the caller's usable rows it is.
        residual: The working response minus `base`, from which the parameters start.
    """

    y: Tensor
    trials: Tensor
    base: Tensor
    design: Tensor
    censoring: Tensor = None
    error: Tensor = None
    input_variance: Tensor = None
    pseudo_shift: Tensor = None
    pseudo_variance: Tensor = None
    source: Tensor = None
    residual: Tensor = None

    def take(self, index: Tensor) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def bare(self) -> Self:
        """Only what a row's likelihood reads."""
        return type(self)(
            self.y, self.trials, None, None, self.censoring, self.error, self.input_variance
        )


@final
class Data(eqx.Module):
    """What a density reads.

    Attributes:
        site: Each row's position in the graph; `None` where row `i` is the only one of site `i`.
        offset: What each site's trend holds beside the regression.
        num_sites: As a number that can be traced, and for the whole of which this may be a part.
    """

    graph: Graph
    rows: Observed
    site: Int[Tensor, " rows"] | None
    offset: Float[Tensor, " sites"]
    regression: Regression
    num_sites: Float[Tensor, ""]

    @property
    def num_free(self) -> int:
        return self.rows.design.shape[1]

    def by_row(self, values: Tensor) -> Tensor:
        return values if self.site is None else values[self.site]

    def by_site(self, values: Tensor) -> Tensor:
        """Sums over each site's rows, by NumPy unless the values are JAX's."""
        if self.site is None:
            return values
        if isinstance(values, jax.Array):
            return jax.ops.segment_sum(values, self.site, self.graph.size)
        return sums_by(self.site, values, self.graph.size)

    def site_means(self, values: Tensor) -> Tensor:
        return self.by_site(values) / self.by_site(0 * values + 1).clip(1)

    def with_rows(self, **columns: Tensor) -> Self:
        return replace(self, rows=self.rows._replace(**columns))

    def rebase(self, b: Float[np.ndarray, " free"], factor: Float[np.ndarray, "free kept"]) -> Self:
        """The same data, with unknowns `c` for which the old ones are `b + factor @ c`."""
        rows = self.rows
        regression = self.regression._replace(
            beta=self.regression.coefficients(b), basis=self.regression.basis @ factor
        )
        moved = self.with_rows(base=rows.base + rows.design @ b, design=rows.design @ factor)
        return replace(moved, regression=regression)
