"""The posterior as a log density over one unconstrained vector."""

from typing import final

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._inputs.arrays import as_key
from .._parts.model import Model
from .._process.process import simulate_field
from .._runtime.aliases import Key
from .._runtime.compiling import compiled
from .._runtime.progress import Run
from .._runtime.seeds import from_key
from .._runtime.shapes import AnyArray, Array, Scalar
from . import sizes
from .density.batches import every_site
from .density.forms import LatentForm
from .density.joint import Joint
from .gaussian.fit import GaussianFit
from .gaussian.posterior import GaussianPosterior

_MATCHED_DRAWS = 64  # A prediction mixes this many by default.


@final
class Target:
    """What a method is given: a log density, a start, and the way back to a model.

    A position holds, in this order, the model's free parameters as `nnngp.ravel` orders them, the
    coefficients, the latent field and the inducing variables of a random mean. All but the
    parameters are scaled to be roughly standard normal. The response form has no field, a
    two-stage fit leaves only the conditional's parameters, and a Gaussian conditional's inducing
    variables are integrated out. A trend's variances and a `Local` part are held.

    The built-in methods also read `joint`, the density as a sum over minibatches of sites;
    `initial_fit`; and `progress`, for bars and checkpoints. Yours may too, but their types are not
    fixed between releases.

    Attributes:
        initial: The position that the initial fit, a Gaussian NNGP, arrived at.
        size: Its length.
        num_parameters: How many of its leading entries are parameters.
        num_sites: How many distinct sites there are.
        is_gaussian: Whether the field's posterior at `initial` is normal, or is taken to be. Then
            `around` draws from it, and it needs no guide.
    """

    def __init__(
        self,
        joint: Joint,
        whole: Joint,
        whole_head: Float[np.ndarray, " parameters"],
        initial_fit: GaussianFit,
        field: GaussianPosterior | None,
        is_gaussian: bool,
        progress: Run,
    ) -> None:
        self.joint = joint
        self.whole = whole  # The same density, with what a second stage holds as unknowns too.
        self.initial_fit = initial_fit
        self.field_approximation = field
        self.is_gaussian = is_gaussian
        self.progress = progress
        self._start = whole_head
        self._free = whole.mask(*joint.parts, "b") if joint is whole else whole.mask(*joint.parts)
        self.initial = np.r_[whole_head[self._free], np.zeros(joint.form.size + joint.num_explicit)]
        self.size = len(self.initial)
        self.num_parameters = len(joint.center)
        self.num_sites = joint.data.graph.size

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """The posterior's, up to a constant. It works under `jit`, `grad` and `vmap`.

        A parameter without a `prior` has the default that `NUTS` describes.
        """
        self.require_density()
        return log_density_at(self.joint.for_programs(), position)

    def model(self, position: Float[Array, " size"]) -> Model:
        """The model with the parameters of this position."""
        return self.joint.read(position)[0]

    def around(
        self, position: Float[AnyArray, " size"], key: Key, count: int | None = None
    ) -> Float[np.ndarray, "draws size"]:
        """Copies of a position, with the field's uncertainty under the initial fit added.

        Args:
            count: By default, as many as the size of the data allows; or one, if they would all be
                the same.
        """
        joint = self.joint
        count = count or (sizes.num_draws(self.num_sites) if joint.form.size or joint.rank else 1)
        positions = np.tile(position, (count, 1))
        if self.field_approximation is not None:
            assert isinstance(joint.form, LatentForm)
            draws, spreads = self.field_approximation.deviations(count, from_key(as_key(key)))
            match_moments(draws, 0.0, spreads)
            draws /= joint.form.center_and_scale(self.model(self.initial), joint.data)[1]
            joint.split(positions)[1][:] += draws
        return positions

    def simulate(
        self, position: Float[Array, " size"], key: PRNGKeyArray
    ) -> Float[Array, " sites"]:
        """Data like `residuals()`, drawn under this position's parameters. It needs no density."""
        return simulate_residuals(self.joint.for_programs(), position, key)

    def residuals(self) -> Float[np.ndarray, " sites"]:
        """Each site's mean response less its trend, after any warp, in the order of the graph."""
        model, b = self.joint.read(self.joint.split(self.initial)[0])
        return self.joint.data.measure(model, b).value

    def require_density(self) -> None:
        """Raise a `ValueError` if the conditional can only be sampled."""
        if not self.initial_fit.has_density:
            raise ValueError(
                "`method` needs a density, but the conditional returns a distribution that can "
                "only be sampled. Give it a `log_prob`, or pass `method=nnngp.SBI()`."
            )

    def whole_heads(
        self, heads: Float[np.ndarray, "draws free"]
    ) -> Float[np.ndarray, "draws parameters"]:
        """The parameters of `joint` as those of `whole`."""
        found = np.tile(self._start, (len(heads), 1))
        found[:, self._free] = heads
        return found


def match_moments(
    draws: Float[np.ndarray, "draws sites"],
    mean: AnyArray | float,
    spreads: Float[np.ndarray, " sites"],
) -> None:
    """Give each run of draws that a prediction mixes these moments exactly, in place."""
    if len(draws) < 2:
        return
    for part in np.split(draws, np.arange(1, len(draws) // _MATCHED_DRAWS) * _MATCHED_DRAWS):
        part -= part.mean(0)
        part *= spreads / np.maximum(part.std(0), np.finfo(float).tiny)
        part += mean


@compiled
def log_density_at(joint: Joint, position: Array) -> Scalar:
    return joint.log_density(*joint.split(position), every_site(joint.data.graph.size))


@compiled
def simulate_residuals(joint: Joint, position: Array, key: PRNGKeyArray) -> Array:
    """Under normal noise. Only the position's parameters are read."""
    data = joint.data
    model = joint.read(position)[0]
    nuggets = data.measure(model).variance
    trend = data.incidence.site_means(data.rows.base)
    if not model.latent:
        return simulate_field(model, data.graph, trend, key, nuggets)
    own, added = jr.split(key)
    field = simulate_field(model, data.graph, trend, own)
    return field + jnp.sqrt(nuggets) * jr.normal(added, nuggets.shape)
