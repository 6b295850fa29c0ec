"""What inference hands on."""

from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._distributions.warped import Transform
from .._geometry.graph import Graph
from .._geometry.sites import Sites
from .._parts.model import Model
from .._process.features import Imputer, LabelEffects
from .._runtime.records import replace
from .climate import Climate

SMOOTHING = 0.5  # Enough for the quadrature under a warp or a link.


@final
class RegressionError(eqx.Module):
    """The normal uncertainty of the regression, which the draws leave out.

    As the coefficients move by `basis @ e`, the field moves by `−loadings @ e`. A trend with very
    many features keeps the loadings of only the first entries of `e`; the others' are near zero.

    Attributes:
        factors: `e` is one of these times standard normal noise.
    """

    basis: Float[np.ndarray, "terms free"]
    loadings: Float[np.ndarray, "sites loaded"]
    factors: Float[np.ndarray, "draws free free"]


@final
class Surface(eqx.Module):
    """The field without its noise, as all the rows at once give it under the kernel.

    A new site's few neighbors miss what the others know if they are noisy or censored, or if they
    all lie to one side. Kriged from this surface, the site learns that too. Its places are the
    graph's sites, and then the `anchors`, which fill the gaps among them.

    Attributes:
        level: The field's own, from which the `mean` is measured.
        loadings: As in `RegressionError`.
        deviations: Independent draws around the mean. Without them only the mean is used.
    """

    anchors: Sites
    level: Float[np.ndarray, ""]
    mean: Float[np.ndarray, " places"]
    loadings: Float[np.ndarray, "places loaded"] | None
    deviations: Float[np.ndarray, "places count"] | None


@final
class Posterior(eqx.Module):
    """Draws, in an order whose every prefix is a fair sample. An axis of one serves all draws.

    Attributes:
        model: The point estimates.
        varying: The parameters that differ between draws, with a leading axis of draws.
        field: The field `w`, in the order of the graph.
        inducing: The inducing variables `u`.
        coefficients: The regression's, and then those of the trend's features.
        noise_shares: In the response form, each site's share of the noise variance.
        errors: The variance that each site's value has besides, from known errors or censoring.
        surface: Where it can add to what a site's neighbors say.
        knots: The response below which the warp goes on linearly, the median, and that above.
        smoothing: The least width that a prediction gives the components of a signal's mixture,
            over the mixture's own. With any, the far tails are also thinned before a link.
        imputer: For a trend with features, what fills the gaps of a row.
        labels: What its columns of labels add beside the features.
        pseudo: For rows that are censored or not normal, each usable row's pseudo-observation and
            its variance.
        tail: Under a warp, where the upper tail begins, and the factor that makes totals add up.
        excess: Under a log link for amounts, the share of a signal's variance that is taken from
            its mean, for the same end.
        trends: Each site's, if the conditional reads those of its neighbors.
        climate: What the response was standardized by, before all else.
    """

    model: Model
    varying: Model | None
    graph: Graph
    field: Float[np.ndarray, "sites #draws"]
    inducing: Float[np.ndarray, "draws rank"]
    coefficients: Float[np.ndarray, "#draws terms"]
    noise_shares: Float[np.ndarray, " sites"] | None
    errors: Float[np.ndarray, " sites"] | None
    surface: Surface | None
    regression: RegressionError | None
    knots: Float[np.ndarray, "3"] | None
    smoothing: float
    imputer: Imputer | None
    labels: tuple[LabelEffects, ...]
    pseudo: Float[np.ndarray, "2 rows"] | None
    trends: Float[np.ndarray, " sites"] | None
    tail: Float[np.ndarray, "2"] | None = None
    excess: Float[np.ndarray, ""] | None = None
    climate: Climate | None = None

    @property
    def num_draws(self) -> int:
        return len(self.inducing)

    def without_trend(self) -> tuple[Model, Model | None]:
        """The model and its varying part, for programs. The trend is worked out on the host."""
        varying = None if self.varying is None else replace(self.varying, trend=None)
        return replace(self.model, trend=None), varying

    def model_at(self, draw: int) -> Model:
        model, varying = self.without_trend()
        if varying is None:
            return model
        return eqx.combine(jax.tree.map(lambda values: values[draw], varying), model)

    def transform(self) -> Transform | None:
        if self.knots is None:
            return None
        return Transform(self.model.warp, self.knots[::2], np.asarray(self.knots[1]), self.tail)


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
        parameter_covariance: That of the reported parameters, on the unconstrained scale.
        bound: A lower bound on the log likelihood, if the method gave one.
        notes: Why the model was suggested, and the choices that the size of the data decided.
        has_density: Whether the conditional has one.
        statistics: As in `Result`, as are `history` and `bound_error`.
        effective_parameters: Beside a flexible trend, how many variances and ranges the rows have
            decided, where they and not the priors did so.
    """

    method: str
    problems: tuple[str, ...]
    trace: Float[np.ndarray, "*chains steps"]
    covariance: Float[np.ndarray, "terms terms"]
    rows: Int[np.ndarray, " rows"]
    chains: Int[np.ndarray, "chains draws"] | None
    diagnostics: dict[str, Any]
    parameter_covariance: Float[np.ndarray, "named named"]
    bound: float | None
    notes: tuple[str, ...]
    has_density: bool
    statistics: dict[str, np.ndarray]
    history: dict[str, dict[str, np.ndarray]]
    bound_error: float | None
    effective_parameters: float
