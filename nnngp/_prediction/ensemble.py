"""What a compiled program is given: some posterior draws, and a chunk of new sites."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._geometry.graph import Graph
from .._parts.conditionals import AbstractConditional
from .._parts.model import Model
from .._parts.neighborhood import Neighborhood
from .._posterior.posterior import Posterior
from .._process.kriging import Patch, krige, neighbor_values, neighborhoods
from .._runtime.shapes import AnyArray, Array


@final
class Chunk(NamedTuple):
    """New sites, with what they need of the training data already gathered.

    Attributes:
        patch: In a seamless map, its `nuggets` are the noise that fades each neighbor out.
        values: The neighbors'.
        trend: `Xβ + offset`.
        shares: In the response form, the members' shares of the noise variance.
        errors: The variance that their values have besides.
        neighbor_trends: If the conditional reads them.
    """

    patch: Patch
    values: Float[AnyArray, "sites neighbors #draws"]
    trend: Float[AnyArray, "sites #draws"]
    shares: Float[AnyArray, "sites size"] | None = None
    errors: Float[AnyArray, "sites size"] | None = None
    neighbor_trends: Float[AnyArray, "sites neighbors #draws"] | None = None


@final
class Ensemble(NamedTuple):
    """The part of some posterior draws that all sites share.

    Attributes:
        basis: For a dense conditional, the graph, the field, and its noise's shares and errors.
        factors: As in `RegressionError`.
    """

    model: Model
    varying: Model | None
    inducing: Float[AnyArray, "draws rank"]
    basis: tuple[Graph, AnyArray, AnyArray | None, AnyArray | None] | None
    factors: Float[AnyArray, "#draws free free"] | None

    @classmethod
    def of(cls, posterior: Posterior, draws: np.ndarray) -> "Ensemble":
        basis = factors = None
        if posterior.model.conditional.is_dense:
            field = columns(posterior.field, draws)
            basis = posterior.graph, field, posterior.noise_shares, posterior.errors
        if posterior.regression is not None:
            factors = columns(posterior.regression.factors.T, draws).T
        model, varying = posterior.without_trend()
        varying, inducing = jax.tree.map(lambda x: x[draws], (varying, posterior.inducing))
        return cls(model, varying, inducing, basis, factors)

    def model_at(self, draw: Array) -> Model:
        if self.varying is None:
            return self.model
        return eqx.combine(jax.tree.map(lambda x: x[draw], self.varying), self.model)

    def sites_at(self, draw: Array, chunk: Chunk) -> Neighborhood:
        model = self.model_at(draw)
        patch = chunk.patch
        if (own := nuggets(model, chunk.shares, chunk.errors)) is not None:
            noise = model.likelihood.additive_variance() if model.likelihood.is_additive else 0.0
            fade = 0.0 if patch.nuggets is None else patch.nuggets
            patch = patch._replace(nuggets=own + fade, noise=noise)
        return krige(model, patch)

    def conditional_at(self, draw: Array) -> AbstractConditional:
        model = self.model_at(draw)
        if self.basis is None:
            return model.conditional
        graph, field, shares, errors = self.basis
        sites = neighborhoods(model, graph, nuggets(model, shares, errors))
        values = neighbor_values(column(field, draw), graph.neighbors)
        return model.conditional.bind_sites(sites, values)


def nuggets(model: Model, shares: AnyArray | None, errors: AnyArray | None) -> AnyArray | None:
    """The variance that values have beside the field's."""
    if shares is None:
        return errors
    return shares * model.likelihood.additive_variance() + (0.0 if errors is None else errors)


def column(array: AnyArray, draw: Array) -> AnyArray:
    """One draw of the last axis, unless one serves them all."""
    return array[..., draw if array.shape[-1] > 1 else 0]


def columns(array: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Likewise several."""
    return array[..., draws] if array.shape[-1] > 1 else array
