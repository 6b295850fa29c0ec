"""The joint density of the data and the unknowns, on which every method rests."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ..._observations.data import Data
from ..._observations.normal import log_probs_or_tails
from ..._parts.conditionals import AbstractConditional
from ..._parts.model import Model, only
from ..._parts.neighborhood import Neighborhood
from ..._parts.networks import with_networks
from ..._parts.packing import log_prior, network_mask, pack, part_mask, stack_varying, unpack
from ..._process.density import marginalize, site_distributions
from ..._process.kriging import krige, patch_of
from ..._runtime.compiling import compiled
from ..._runtime.records import replace
from ..._runtime.shapes import AnyArray, Array, Either, Scalar
from .batches import Batch
from .forms import AbstractForm, Members


@final
class Prepared(NamedTuple):
    """A batch of sites at one position, ready for their conditional."""

    conditional: AbstractConditional
    neighborhoods: Neighborhood
    members: Members


@final
class Joint(eqx.Module):
    """The log density as a sum over sites.

    Its unknowns are the `parameters`, which are the model's on the unconstrained scale and then the
    regression's `b`; the standardized latent field `z`; and the inducing variables `u` of a random
    mean.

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
    center: Float[np.ndarray, " own"]
    rank: int = eqx.field(static=True, default=0)
    marginalizes: bool = eqx.field(static=True, default=False)
    networks: str = eqx.field(static=True, default="")

    @property
    def num_explicit(self) -> int:
        """How many inducing variables are left as unknowns."""
        return 0 if self.marginalizes else self.rank

    def start(self) -> Float[np.ndarray, " parameters"]:
        """The `parameters` of the model and the regression as they now are."""
        return np.r_[pack(only(self.model, self.parts)), np.zeros(self.data.num_free)]

    def read(self, parameters: Either) -> tuple[Model, Either]:
        moved = unpack(only(self.model, self.parts), parameters)
        model = replace(self.model, **{part: getattr(moved, part) for part in self.parts})
        return with_networks(model, self.networks), parameters[len(self.center) :]

    def mask(self, *parts: str) -> Bool[np.ndarray, " parameters"]:
        """The entries of the parameters that belong to these parts of the model, or to `"b"`."""
        own = part_mask(only(self.model, self.parts), *parts)
        return np.r_[own, np.full(self.data.num_free, "b" in parts)]

    def network_mask(self) -> Bool[np.ndarray, " parameters"]:
        return np.r_[network_mask(only(self.model, self.parts)), np.zeros(self.data.num_free, bool)]

    def for_programs(self) -> Self:
        """Without what no density reads, so that it is not copied to the devices."""
        model = self.model if "trend" in self.parts else replace(self.model, trend=None)
        return replace(
            self, model=model, data=replace(self.data, rows=self.data.rows.for_density())
        )

    def sites(
        self, parameters: AnyArray, z: Array, batch: Batch, nudge: Array | None = None
    ) -> Prepared:
        data = self.data
        index = batch.index
        model, b = self.read(jnp.asarray(parameters))
        neighbors = data.graph.neighbors[index] if batch.neighbors is None else batch.neighbors
        positions = jnp.column_stack([neighbors, index])
        members = self.form.at(model, data, b, z, positions)
        members = members._replace(values=jnp.where(positions >= 0, members.values, 0.0))
        kriged = batch.kriged
        if kriged is None:
            noise = 0.0 if members.nuggets is None else data.rows.noise(model)
            patch = patch_of(data.graph, positions, members.nuggets, noise)
            kriged = krige(model, patch._replace(nudge=nudge))
        # Apart, so that a program drops the neighbors' if nothing reads them.
        others = kriged.mask * data.trend_at(b, neighbors)
        kriged = replace(kriged, trend=data.trend_at(b, index), neighbor_trends=others)
        return Prepared(
            model.conditional.bind_sites(kriged, members.values[:, :-1]), kriged, members
        )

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
        found = log_probs_or_tails(distributions, field, members.censoring)
        return members.own + members.weight * found

    def log_prior(self, parameters: Array, proper: bool = False) -> Scalar:
        """A mode needs no `proper` prior, but a sampler does."""
        own = log_prior(only(self.model, self.parts), parameters, self.center, proper)
        return own + self.data.regression.log_prior(parameters[len(self.center) :], proper)

    def log_density(self, parameters: Array, z: Array, u: Array, batch: Batch) -> Scalar:
        """The posterior's, up to a constant, under proper priors."""
        likelihood = self.log_likelihood(self.sites(parameters, z, batch), u, batch)
        return likelihood + self.log_prior(parameters, proper=True) - u @ u / 2

    def split(self, position: Either) -> tuple[Either, Either, Either]:
        """The parameters, `z` and `u`, from the last axis of a target's position."""
        first = len(self.center) + self.data.num_free
        second = first + self.form.size
        return position[..., :first], position[..., first:second], position[..., second:]


@compiled
def kriged_sites(joint: Joint, parameters: Array, batch: Batch) -> Neighborhood:
    """For reuse, while the covariance is held."""
    return joint.sites(parameters, jnp.zeros(joint.form.size), batch).neighborhoods


def varying_part(joint: Joint, parameters: Float[np.ndarray, "draws parameters"]) -> Model | None:
    """The model's values that differ between draws, stacked, with `None` in place of all others."""
    stacked = stack_varying(only(joint.model, joint.parts), parameters[:, : len(joint.center)])
    if stacked is None:
        return None
    blank = jax.tree.map(lambda _: None, joint.model)
    return replace(blank, **{part: getattr(stacked, part) for part in joint.parts})
