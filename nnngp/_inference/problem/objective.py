"""The joint density and its evidence lower bound, on which every method rests."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Bool, Float, Key

from ..._parts.model import Model
from ..._parts.neighborhood import Neighborhood
from ..._parts.networks import with_networks
from ..._parts.packing import log_prior, network_mask, part_mask, unpack
from ..._parts.parameters import replace
from ..._process.density import collapse, site_laws, site_log_probs
from ..._process.kriging import gather, krige
from ..._runtime.precision import is_traced
from ..._runtime.shapes import Array, Scalar
from ..guides.base import AbstractGuide
from ..guides.shared import SharedGuide
from .batches import Batch
from .frame import Frame
from .observations import Data
from .rows import Measured, log_likelihoods, measure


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
class Setting(NamedTuple):
    """A batch of sites at one point, ready for their conditional.

    Attributes:
        values: The field at the neighbors, and last at the site.
        own: The log density of each site's rows given the field, with the Jacobian of `z`.
        measured: In the response form, the rows behind `values`.
    """

    conditional: Any
    sites: Neighborhood
    values: Float[Any, "sites size"]
    own: Float[Any, " sites"]
    measured: Measured | None


@final
class Problem(eqx.Module):
    """What stays the same while a state is optimized.

    Attributes:
        center: Where the default priors are, on the unconstrained scale.
        rank: The length of `u`.
        whitened: Whether `b` has a standard normal posterior, so that it can be integrated out.
        networks: A mode of `with_networks`, or empty to leave them as they are.
    """

    model: Model
    data: Data
    center: Float[Any, " parameters"]
    frame: Frame | None = None
    rank: int = eqx.field(static=True, default=0)
    whitened: bool = eqx.field(static=True, default=False)
    networks: str = eqx.field(static=True, default="")

    def read(self, point: Float[Any, " size"]) -> tuple[Model, Float[Any, " free"]]:
        model, b = unpack(self.model, point), point[len(self.center) :]
        if model.two_stage and is_traced(point):  # This spares the derivatives of kriging.
            held, b = unpack(self.model, jax.lax.stop_gradient(point)), jax.lax.stop_gradient(b)
            model = replace(held, conditional=model.conditional)
        return with_networks(model, self.networks), b

    def mask(self, *parts: str) -> Bool[np.ndarray, " size"]:
        """The entries of the point that belong to these parts of the model, or to `"b"`."""
        return np.r_[part_mask(self.model, *parts), np.full(self.data.num_free, "b" in parts)]

    def network_mask(self) -> Bool[np.ndarray, " size"]:
        return np.r_[network_mask(self.model), np.zeros(self.data.num_free, bool)]

    def free_mask(self) -> Bool[np.ndarray, " size"]:
        """The entries that the main stage estimates."""
        return ~self.network_mask() & (self.mask("conditional") | (not self.model.two_stage))

    def everything(self) -> Batch:
        return Batch(jnp.arange(self.data.graph.size), jnp.ones(self.data.graph.size))

    def setting(self, point: Array, z: Array | None, batch: Batch, nudge: Any = None) -> Setting:
        data, (model, b), index = self.data, self.read(point), batch.index
        neighbors = data.graph.neighbors[index] if batch.neighbors is None else batch.neighbors
        members, measured, nuggets = jnp.column_stack([neighbors, index]), None, None
        if self.frame is None:
            measured = measure(model, data, b, members)
            values, own, nuggets = measured.value, measured.log_density[:, -1], measured.nugget
            if self._uses_tails():  # The site's own row is its limit, and not its stand-in.
                nuggets = nuggets.at[:, -1].add(-data.rows.doubt[index])
                values = values.at[:, -1].add(-data.rows.shift[index])
        else:
            field, log_jacobian = self.frame.field(model, data, b, z)
            rows = data.rows.take(index) if data.site is None else data.rows
            signal = rows.base + rows.design @ b + field[index if data.site is None else data.site]
            own = data.by_site(log_likelihoods(model, rows, signal))
            own = (own if data.site is None else own[index]) + log_jacobian[index]
            values = field[members]
        values, sites = jnp.where(members >= 0, values, 0.0), batch.sites
        if sites is None:
            sites = krige(model, gather(data.graph, members, nuggets)._replace(nudge=nudge))
        beta = data.regression.coefficients(b)
        sites = replace(sites, trend=data.offset[index] + beta[0] + sites.covariates @ beta[1:])
        conditional = model.conditional.bind_sites(sites, values[:, :-1])
        return Setting(conditional, sites, values, own, measured)

    def log_joint(self, setting: Setting, shared: Array | None, batch: Batch) -> Scalar:
        """The batch's part of `log p(y, z | u)`. Where `shared` is `None`, `u` is integrated."""
        conditional, sites, values, own, _ = setting
        given, field = values[:, :-1], values[:, -1]
        if shared is None and self.rank:
            return batch.weight @ own + collapse(conditional, sites, given, field, batch.weight)[0]
        laws = site_laws(conditional, sites, given, jnp.zeros(0) if shared is None else shared)
        terms = site_log_probs(laws, field)
        if self._uses_tails():
            side = self.data.rows.censoring[batch.index]
            tails = eqx.filter_vmap(lambda law, *row: law._log_tail(*row))(laws, field, side)
            terms = jnp.where(side == 0, terms, tails)
        return batch.weight @ (own + terms)

    def log_prior(self, point: Array, proper: bool = False) -> Scalar:
        regression = self.data.regression
        beta = regression.coefficients(point[len(self.center) :])
        return log_prior(self.model, point, self.center, proper) - regression.ridge @ beta**2 / 2

    def elbo(self, state: State, batch: Batch, keys: Key[Array, "2"]) -> tuple[Scalar, Scalar]:
        """One-draw estimates from two keys, with the prior and without it."""
        point, z, shared, penalty = state.point, None, None, jnp.zeros(())
        noise = jr.normal(keys[1], (self.rank + self.data.num_free,))
        if state.guide is not None and self.frame is not None:
            z, log_q = state.guide.sample_and_log_prob(self.frame.layout, keys[0])
            penalty += batch.weight @ log_q[batch.index] if log_q.ndim else log_q
        if state.shared is not None:
            shared = state.shared.transform(noise[: self.rank])
            penalty += state.shared.divergence()
        if self.whitened:
            point += jnp.pad(noise[self.rank :], (len(self.center), 0))
        bound = self.log_joint(self.setting(point, z, batch), shared, batch) - penalty
        return bound + self.log_prior(point), bound

    def _uses_tails(self) -> bool:
        """Stand-ins give kriging the right gradient. Other conditionals need the tail's chance."""
        data, simple = self.data, self.rank or self.model.conditional._is_kriging
        return (
            self.frame is None and data.rows.shift is not None and data.site is None and not simple
        )
