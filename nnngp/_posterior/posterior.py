"""What inference hands on."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._geometry.graph import Graph
from .._laws.warped import Transform
from .._parts.model import Model


@final
class RegressionError(eqx.Module):
    """The normal uncertainty of the regression, which the draws leave out.

    As the coefficients move by `basis @ e`, the field moves by `−loadings @ e`.

    Attributes:
        roots: `e` is one of these times standard normal noise.
    """

    basis: Float[Any, "terms free"]
    loadings: Float[Any, "sites free"]
    roots: Float[Any, "draws free free"]


@final
class Posterior(eqx.Module):
    """Draws, in an order whose every prefix is a fair sample. An axis of one serves all draws.

    Attributes:
        model: The point estimates.
        varying: The parameters that differ between draws, with a leading axis of draws.
        metric: The metric of the neighbor search.
        field: The field `w`, in the order of the graph.
        nuggets: In the response form, each site's share of the noise variance.
        errors: The variance that each site's value has besides, from known errors or censoring.
        mean: Under censoring, the mean of the field without its noise, given all the rows.
        knots: The response below which the warp goes on linearly, the median, and that above.
        refined: False for a fit of format 1, whose predictions must stay as they were. Otherwise a
            signal's law is smoothed before a likelihood or a warp, and is the response's less its
            nugget.
    """

    model: Model
    varying: Model | None
    graph: Graph
    metric: Float[Any, "axes axes"]
    field: Float[Any, "sites #draws"]
    shared: Float[Any, "draws rank"]
    coefficients: Float[Any, "#draws terms"]
    nuggets: Float[Any, " sites"] | None
    errors: Float[Any, " sites"] | None
    mean: Float[Any, " sites"] | None
    regression: RegressionError | None
    knots: Float[Any, "3"] | None
    refined: bool

    @property
    def num_draws(self) -> int:
        return len(self.shared)

    def transform(self) -> Transform | None:
        if self.knots is None:
            return None
        return Transform(self.model.warp, self.knots[::2], np.asarray(self.knots[1]))


@final
class Report(eqx.Module):
    """How the fit went.

    Attributes:
        problems: Why it did not converge; empty if it did.
        trace: The objective at each step, or under NUTS the log density at each draw.
        covariance: That of the regression coefficients.
        rows: The position in the graph of each of the caller's rows; -1 if left out.
        chains: Under NUTS, where each chain's draws lie among the posterior's.
        diagnostics: Under NUTS, `r_hat`, `ess_bulk` and `ess_tail` by quantity, and `diverging`.
    """

    method: str
    problems: tuple[str, ...]
    trace: Float[Any, "*chains steps"]
    covariance: Float[Any, "terms terms"]
    rows: Int[Any, " rows"]
    chains: Int[Any, "chains draws"] | None
    diagnostics: dict[str, Any]
