"""The joint density of the data and the unknowns, on which every method rests."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ..._parts.conditionals import AbstractConditional, Gaussian
from ..._parts.likelihoods import GaussianNoise, is_direct, noise_variance
from ..._parts.model import Model, only
from ..._parts.neighborhood import Neighborhood
from ..._parts.networks import with_networks
from ..._parts.packing import log_prior, network_mask, pack, part_mask, stack_varying, unpack
from ..._parts.parameters import fixed
from ..._process.density import marginalize, site_distributions, site_log_probs
from ..._process.kriging import krige, patch_of
from ..._runtime.compiling import compiled
from ..._runtime.records import replace
from ..._runtime.shapes import Array, Scalar, Tensor
from .batches import Batch
from .data import Data
from .forms import AbstractForm, Members, ResponseForm

COVARIANCE = ("kernel", "likelihood", "space", "warp")  # The parts that a Gaussian fit estimates.


@final
class Prepared(NamedTuple):
    """A batch of sites at one position, ready for their conditional."""

    conditional: AbstractConditional
    neighborhoods: Neighborhood
    members: Members


@final
class Joint(eqx.Module):
    """The log density as a sum over sites.

    Its unknowns are the `head`, which holds the unconstrained parameters and then the regression's
    `b`; the standardized latent field `z`; and the inducing variables `u` of a random mean.

    Attributes:
        model: It gives the values of every part that is not among `parts`.
        parts: The fields of the model whose parameters are unknown.
        center: Where their default priors are, on the unconstrained scale.
        rank: The length of `u`.
        marginalizes: Whether `u` is integrated out.
        networks: A mode of `with_networks`, or empty to leave them as they are.
    """

    model: Model
    data: Data
    form: AbstractForm
    parts: tuple[str, ...] = eqx.field(static=True)
    center: Float[Tensor, " parameters"]
    rank: int = eqx.field(static=True, default=0)
    marginalizes: bool = eqx.field(static=True, default=False)
    networks: str = eqx.field(static=True, default="")

    @property
    def num_explicit(self) -> int:
        """How many inducing variables are left as unknowns."""
        return 0 if self.marginalizes else self.rank

    def head(self, model: Model, b: np.ndarray | None = None) -> Float[np.ndarray, " head"]:
        return np.r_[
            pack(only(model, self.parts)), np.zeros(self.data.num_free) if b is None else b
        ]

    def read(self, head: Tensor) -> tuple[Model, Tensor]:
        moved = unpack(only(self.model, self.parts), head)
        model = replace(self.model, **{part: getattr(moved, part) for part in self.parts})
        return with_networks(model, self.networks), head[len(self.center) :]

    def mask(self, *parts: str) -> Bool[np.ndarray, " head"]:
        """The entries of the head that belong to these parts of the model, or to `"b"`."""
        own = part_mask(only(self.model, self.parts), *parts)
        return np.r_[own, np.full(self.data.num_free, "b" in parts)]

    def network_mask(self) -> Bool[np.ndarray, " head"]:
        return np.r_[network_mask(only(self.model, self.parts)), np.zeros(self.data.num_free, bool)]

    def lean(self) -> Self:
        """Without what no density reads, so that it is not copied to the devices."""
        model = self.model if "trend" in self.parts else replace(self.model, trend=None)
        return replace(self, model=model, data=self.data.with_rows(source=None, residual=None))

    def sites(self, head: Array, z: Array, batch: Batch, nudge: Array | None = None) -> Prepared:
        data = self.data
        index = batch.index
        model, b = self.read(head)
        neighbors = data.graph.neighbors[index] if batch.neighbors is None else batch.neighbors
        positions = jnp.column_stack([neighbors, index])
        members = self.form.at(model, data, b, z, positions)
        members = members._replace(values=jnp.where(positions >= 0, members.values, 0.0))
        kriged = batch.kriged
        if kriged is None:
            noise = 0.0 if members.nuggets is None else noise_variance(model.likelihood)
            patch = patch_of(data.graph, positions, members.nuggets, noise)
            kriged = krige(model, patch._replace(nudge=nudge))
        # Apart, so that a program drops the neighbors' if nothing reads them.
        others = kriged.mask * self.trend_at(model, b, neighbors)
        kriged = replace(kriged, trend=self.trend_at(model, b, index), neighbor_trends=others)
        return Prepared(
            model.conditional.bind_sites(kriged, members.values[:, :-1]), kriged, members
        )

    def trend_at(self, model: Model, b: Tensor, index: Tensor) -> Tensor:
        """That of some sites. Under `Direct` it is the offset, which the conditional may add."""
        data = self.data
        if is_direct(model.likelihood):
            return data.offset[index]
        if data.site is None:
            return data.rows.base[index] + data.rows.design[index] @ b
        beta = data.regression.coefficients(b)[: 1 + data.graph.covariates.shape[1]]
        return data.offset[index] + beta[0] + data.graph.covariates[index] @ beta[1:]

    def log_likelihood(
        self, sites: Prepared, u: Array, batch: Batch, key: PRNGKeyArray | None = None
    ) -> Scalar:
        """The batch's part of `log p(y, z | u)`, or of `log p(y, z)` if `u` is marginalized."""
        if not self.marginalizes:
            return batch.weight @ self.site_terms(sites, u, key)
        conditional, kriged, members = sites
        values = members.values
        return (
            batch.weight @ members.own
            + marginalize(conditional, kriged, values[:, :-1], values[:, -1], batch.weight, key)[0]
        )

    def site_terms(
        self, sites: Prepared, u: Array, key: PRNGKeyArray | None = None
    ) -> Float[Array, " sites"]:
        """Each site's log density given its neighbors and `u`, with that of its rows."""
        conditional, kriged, members = sites
        field = members.values[:, -1]
        distributions = site_distributions(conditional, kriged, members.values[:, :-1], u, key)
        terms = site_log_probs(distributions, field)
        if members.censoring is not None:
            tail = eqx.filter_vmap(lambda distribution, *row: distribution.log_tail(*row))
            terms = jnp.where(
                members.censoring == 0, terms, tail(distributions, field, members.censoring)
            )
        return members.own + terms

    def log_prior(self, head: Array, proper: bool = False) -> Scalar:
        """Of the head. A mode needs no `proper` prior, but a sampler does."""
        parameters = log_prior(only(self.model, self.parts), head, self.center, proper)
        return parameters + self.data.regression.log_prior(head[len(self.center) :], proper)

    def log_density(self, head: Array, z: Array, u: Array, batch: Batch) -> Scalar:
        """The posterior's, up to a constant, under proper priors."""
        likelihood = self.log_likelihood(self.sites(head, z, batch), u, batch)
        return likelihood + self.log_prior(head, proper=True) - u @ u / 2

    def split(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The head, `z` and `u`, from the last axis of a target's position."""
        first = len(self.center) + self.data.num_free
        second = first + self.form.size
        return position[..., :first], position[..., first:second], position[..., second:]


def gaussian_joint(model: Model, origin: Model, data: Data, parts: tuple[str, ...]) -> Joint:
    """The response form of `model`'s Gaussian NNGP. The default priors are centered on `origin`.

    Under a likelihood that is not additive, `data` must hold pseudo-observations. A class or an
    angle has no Gaussian model, so under `Direct` the conditional itself stands in, at its start.
    """

    def gaussian(model: Model) -> Model:
        if is_direct(model.likelihood):
            return model
        model = replace(model, conditional=Gaussian(), latent=False, two_stage=False)
        if model.likelihood.is_additive:
            return model
        return replace(model, likelihood=GaussianNoise(fixed(0.0)), warp=None)

    return Joint(gaussian(model), data, ResponseForm(), parts, pack(only(gaussian(origin), parts)))


@compiled
def kriged_sites(joint: Joint, head: Array, batch: Batch) -> Neighborhood:
    """For reuse, while the covariance is held."""
    return joint.sites(head, jnp.zeros(joint.form.size), batch).neighborhoods


def varying_part(joint: Joint, heads: Float[np.ndarray, "draws head"]) -> Model | None:
    """The model's values that differ between heads, stacked, with `None` in place of all others."""
    stacked = stack_varying(only(joint.model, joint.parts), heads[:, : len(joint.center)])
    if stacked is None:
        return None
    blank = jax.tree.map(lambda _: None, joint.model)
    return replace(blank, **{part: getattr(stacked, part) for part in joint.parts})
