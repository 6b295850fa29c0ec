"""What is asked of a posterior: an output, at some rows."""

from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float

from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._posterior.expansion import expanded, label_variance
from .._posterior.posterior import Posterior
from .._process.binding import kinds_of
from .._runtime.devices import Placement
from .._runtime.shapes import Column
from .ensemble import columns
from .locator import Locator
from .outputs import AbstractOutput, RowTerms


@final
class Options(NamedTuple):
    """The arguments of `Fit.predict` that are not data.

    Attributes:
        prior: Draws are of a new field, which no training site informs.
    """

    target: str = "response"
    components: int = 64
    placement: Placement = Placement()
    progress: bool | None = None
    seamless: bool = False
    prior: bool = False


@final
class Request(NamedTuple):
    """`sites` and `terms` have an entry for each of the `rows`.

    Attributes:
        draws: Those of the posterior that each site's distribution mixes.
    """

    locator: Locator
    rows: Rows
    sites: Sites
    output: AbstractOutput
    terms: RowTerms
    draws: np.ndarray

    @classmethod
    def of(cls, locator: Locator, rows: Rows, output: AbstractOutput, components: int) -> "Request":
        posterior = locator.posterior
        rows, sites = locator.place(rows)
        used = rows.usable & output.is_observed
        if (kinds := kinds_of(posterior.model, rows.table, used, "new_covariates")) is not None:
            extra = used * posterior.model.likelihood.extra_variance(kinds)
            rows = rows._replace(
                input_variance=extra + (0.0 if rows.input_variance is None else rows.input_variance)
            )
        climate = None
        if posterior.climate is not None:
            center, spread = posterior.climate.at(sites.absolute()[0])
            climate = center + rows.offset if output.has_trend else np.zeros_like(center), spread
            rows = rows._replace(offset=np.zeros_like(center))
        draws = np.arange(min(components, posterior.num_draws))
        return cls(locator, rows, sites, output, RowTerms(rows.trials, climate), draws)

    @property
    def posterior(self) -> Posterior:
        return self.locator.posterior

    @property
    def coefficients(self) -> Float[np.ndarray, "#draws terms"]:
        return columns(self.posterior.coefficients.T, self.draws).T

    def take(self, index: np.ndarray) -> Rows:
        """Some rows, with the trend's features."""
        return expanded(self.posterior, self.rows.take(index))

    def terms_at(self, index: np.ndarray) -> RowTerms:
        return jax.tree.map(lambda column: column[index], self.terms)

    def design(self, rows: Rows) -> Float[np.ndarray, "rows free"] | None:
        """The output's, in the coordinates of the regression's error."""
        if self.posterior.regression is None:
            return None
        design = _products(rows.design, self.posterior.regression.basis)
        return design if self.output.has_trend else np.zeros_like(design)

    def input_variance(self, rows: Rows) -> Column | None:
        """What uncertain covariates and the effects of labels add to the output."""
        if not self.output.has_trend:
            return None
        if not self.posterior.labels:
            return rows.input_variance
        return rows.input_variance + label_variance(self.posterior, rows.table)


def trend_of(
    rows: Rows, coefficients: Float[np.ndarray, "draws terms"]
) -> Float[np.ndarray, "rows draws"]:
    return _products(rows.design, coefficients.T) + rows.offset[:, None]


def trends_at_sites(
    posterior: Posterior, sites: np.ndarray, coefficients: Float[np.ndarray, "draws terms"]
) -> tuple[np.ndarray, np.ndarray]:
    """Some training sites' covariates, and their trends under each draw of the regression."""
    assert posterior.trends is not None
    covariates = posterior.graph.covariates[sites]
    shifts = (coefficients - posterior.coefficients.mean(0))[:, : 1 + covariates.shape[-1]]
    return covariates, posterior.trends[sites, None] + shifts[:, 0] + covariates @ shifts[:, 1:].T


def _products(design: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """BLAS rounds a row by its place in the chunk, so it is used only where its speed matters."""
    return design @ matrix if len(matrix) > 16 else np.einsum("rt,tf->rf", design, matrix)
