"""The joint density and its evidence lower bound, on which every method rests."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._parts.model import Model
from ..._parts.neighborhood import Neighborhood
from ..._parts.packing import network_mask, pack, unpack
from ..._parts.parameters import replace
from ..._process.density import collapse, site_laws, site_log_probs
from ..._process.kriging import neighborhoods
from ..._runtime.compiling import compiled
from ..._runtime.precision import is_traced
from ..guides.gaussian import AbstractGuide, SharedGuide
from .batches import Batch
from .frame import Frame, log_likelihoods
from .observations import Data


@final
class State(eqx.Module):
    """What is optimized.

    Attributes:
        point: The model's unconstrained parameters, then the regression's `b`.
        guide: For the latent field, if there is one.
        shared: For `u`, if there is any and it is not integrated out.
    """

    point: Float[Any, " size"]
    guide: AbstractGuide | None = None
    shared: SharedGuide | None = None


@final
class Problem(eqx.Module):
    """What stays the same while a state is optimized.

    Attributes:
        held_sites: Every neighborhood, where the parameters are held and all batches are whole.
    """

    model: Model
    data: Data
    frame: Frame | None = None
    rank: int = eqx.field(static=True, default=0)
    held_sites: Neighborhood | None = None

    def read(self, point: Float[Any, " size"]) -> tuple[Model, Float[Any, " free"]]:
        model, b = unpack(self.model, point), point[len(point) - self.data.design.shape[1] :]
        if model.two_stage and is_traced(point):  # This spares the derivatives of kriging.
            held, b = unpack(self.model, jax.lax.stop_gradient(point)), jax.lax.stop_gradient(b)
            model = replace(held, conditional=model.conditional)
        return model, b

    def masks(self) -> tuple[Bool[np.ndarray, " size"], Bool[np.ndarray, " size"]]:
        """The entries of the point that the main stage estimates, and the network weights."""
        weights = np.r_[network_mask(self.model), np.zeros(self.data.design.shape[1], bool)]
        return ~weights & (self.conditional_mask() | (not self.model.two_stage)), weights

    def conditional_mask(self) -> Bool[np.ndarray, " size"]:
        size = len(pack(self.model)) + self.data.design.shape[1]
        position = np.arange(size) - len(pack(self.model.kernel))
        return (position >= 0) & (position < len(pack(self.model.conditional)))

    def level(self, model: Model, z: Array | None) -> tuple[Array, Array | None]:
        """The field plus its regression at every site, and the log Jacobian of each."""
        if self.frame is None or z is None:
            return self.data.target, None
        center, scale = self.frame.place(model.likelihood, self.data)
        return center + scale * z, jnp.log(scale)

    def everything(self) -> Batch:
        return Batch(jnp.arange(self.data.graph.size), jnp.ones(self.data.graph.size))

    def sites(self, model: Model, batch: Batch) -> Neighborhood:
        if self.held_sites is not None:
            return self.held_sites
        nuggets = None if model.latent else self.data.nuggets
        return neighborhoods(model, self.data.graph, batch.index, nuggets, batch.neighbors)

    def terms(
        self, model: Model, sites: Neighborhood, b: Array, level: Array, batch: Batch
    ) -> tuple:
        """The bound conditional, the values at the batch's neighbors, and those at its sites."""
        data = self.data
        given = batch.neighbors
        neighbors = data.graph.neighbors[batch.index] if given is None else given
        index = jnp.column_stack([neighbors, batch.index])
        field = jnp.where(index >= 0, level[index] - (data.design[index] * b).sum(-1), 0.0)
        return model.conditional._bind(sites, field[:, :-1]), field[:, :-1], field[:, -1]

    def log_joint(self, point: Array, z: Array | None, shared: Array | None, batch: Batch) -> Array:
        """The batch's part of `log p(y, z | u)`. Where `shared` is `None`, `u` is integrated."""
        data, (model, b) = self.data, self.read(point)
        level, log_jacobian = self.level(model, z)
        sites = self.sites(model, batch)
        conditional, values, field = self.terms(model, sites, b, level, batch)
        if shared is None and self.rank:
            total = collapse(conditional, sites, values, field, batch.weight)[0]
        else:
            laws = site_laws(conditional, sites, values, jnp.zeros(0) if shared is None else shared)
            total = batch.weight @ site_log_probs(laws, field)
        if log_jacobian is None:
            return total + batch.weight.sum() / data.graph.size * self._replicates(model, b)
        signal = data.base + data.within @ b + level[data.site]
        local = log_likelihoods(model.likelihood, data, signal) + log_jacobian
        return total + batch.weight @ local[batch.index]

    def elbo(self, state: State, batch: Batch, keys: PRNGKeyArray) -> Array:
        """A one-draw estimate, from two keys. With nothing latent it is the log likelihood."""
        z, shared, penalty = None, None, jnp.zeros(())
        if state.guide is not None and self.frame is not None:
            z, log_q = state.guide.sample_and_log_prob(self.frame.layout, keys[0])
            penalty += batch.weight @ log_q[batch.index] if log_q.ndim else log_q
        if state.shared is not None:
            shared = state.shared.transform(jr.normal(keys[1], (self.rank,)))
            penalty += state.shared.divergence()
        return self.log_joint(state.point, z, shared, batch) - penalty

    def _replicates(self, model: Model, b: Array) -> Array:
        """In the response form, the density of the rows about their sites' means."""
        count = len(self.data.y) - self.data.graph.size
        if not count:
            return jnp.zeros(())
        noise, contrast = model.likelihood._noise_variance(), jnp.append(-b, 1.0)
        squares = contrast @ self.data.scatter @ contrast
        return -(count * jnp.log(2 * jnp.pi * noise) + squares / noise) / 2


@compiled
def log_likelihood_and_gradient(problem: Problem, point: Array, batch: Batch) -> Array:
    value, gradient = jax.value_and_grad(problem.log_joint)(point, None, None, batch)
    return jnp.append(value, gradient)
