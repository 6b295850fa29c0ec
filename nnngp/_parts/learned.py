"""A conditional that a network learns from many examples."""

import abc
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._distributions.base import AbstractDistribution
from .._distributions.composite import Mixture
from .._distributions.continuous import Normal
from .._distributions.outcomes import Categorical
from .._runtime.errors import check_count, check_instance
from .._runtime.records import replace
from .._runtime.seeds import from_key
from .._runtime.shapes import Array
from .classes import class_shares, kriged_chances, softened_log
from .conditionals import AbstractConditional
from .modules import call
from .neighborhood import Neighborhood, safe_sqrt
from .networks import bend, numpy_linear
from .parameters import DataSummary, Parameter, constant

_WAVES = 24  # Of the site's location, where fields share their sites.
# Of a component, over kriging's. Tied values would otherwise score without bound.
_LEAST_SCALE = 0.01
# The sign of all the axes, and that of the first alone.
_VIEWS = np.array([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]])
_REACHES = np.log([3.0, 6.0, 12.0, 24.0]) / 2 - 1  # Those that `trust` is given at.
_STAGGER = 0.1  # Components that began alike would stay alike.


class AbstractNetwork(eqx.Module):
    """What `Learned` reads a neighborhood with. Write `build` and `__call__`.

    All inputs are of order one, and in single precision. `__call__` may accept `key`, for dropout.

    Example:
        >>> import equinox as eqx
        >>> class DeepSet(nnngp.AbstractNetwork):
        ...     each: eqx.nn.MLP | None = None
        ...
        ...     def build(self, num_positions, num_values, num_context, key):
        ...         return DeepSet(eqx.nn.MLP(num_positions + num_values, 16, 16, 1, key=key))
        ...
        ...     def __call__(self, positions, values, context, mask):
        ...         tokens = jax.vmap(self.each)(jnp.hstack([positions, values]))
        ...         return jnp.append(mask @ tokens / len(mask), context)
        >>> nnngp.testing.check(nnngp.Learned(DeepSet()))
    """

    @abc.abstractmethod
    def build(
        self, num_positions: int, num_values: int, num_context: int, key: PRNGKeyArray
    ) -> Self:
        """A copy with layers for inputs of these widths."""

    @abc.abstractmethod
    def __call__(
        self,
        positions: Float[Array, "neighbors positions"],
        values: Float[Array, "neighbors values"],
        context: Float[Array, " context"],
        mask: Bool[Array, " neighbors"],
    ) -> Float[Array, " features"]:
        """Any number of features of the site, for any number of neighbors, nearest first.

        Args:
            positions: Each neighbor's offset, direction, distance and kriging weight.
            values: Its value and its deviation from kriging, or the indicators of its class.
            context: The kriged value, the spacing, the view, and the site's covariates and
                location.
            mask: Which slots hold a neighbor.
        """


@final
class PoolingNetwork(AbstractNetwork):
    """A convolution at scattered points, and then residual layers.

    A small network turns each neighbor's position into the weights of `filters` sums of the values.
    That costs a tenth of attention, so ten times the examples are seen in the same time.

    Args:
        width: Of the residual layers.
        filters: How many weighted sums.
    """

    width: int = eqx.field(static=True)
    filters: int = eqx.field(static=True)
    layers: tuple[eqx.nn.Linear, ...]

    def __init__(self, width: int = 160, filters: int = 32) -> None:
        self.width = check_count("width", width)
        self.filters = check_count("filters", filters)
        self.layers = ()

    def build(
        self, num_positions: int, num_values: int, num_context: int, key: PRNGKeyArray
    ) -> Self:
        rng = np.random.default_rng(from_key(key))
        inputs = self.filters * num_values + 2 * (num_positions + num_values) + num_context
        shapes = [(num_positions, self.filters), (self.filters, self.filters), (inputs, self.width)]
        shapes += [(self.width, self.width)] * 2
        first, *others = (numpy_linear(*shape, rng) for shape in shapes)
        # Wider first weights give filters that bend within a neighborhood from the start.
        return replace(self, layers=(jax.tree.map(lambda x: 4 * x, first), *others))

    def __call__(
        self,
        positions: Float[Array, "neighbors positions"],
        values: Float[Array, "neighbors values"],
        context: Float[Array, " context"],
        mask: Bool[Array, " neighbors"],
    ) -> Float[Array, " features"]:
        place, weigh, enter, *residuals = self.layers
        weights = jax.vmap(lambda position: weigh(bend(place(position))))(positions)
        pooled = (mask[:, None] * weights).T @ values / 3
        nearest = (mask[:, None] * jnp.hstack([positions, values]))[
            np.minimum([0, 1], len(mask) - 1)
        ]
        hidden = enter(jnp.concatenate([pooled.ravel(), nearest.ravel(), context]))
        for layer in residuals:
            hidden += layer(bend(_normalized(hidden)))
        return bend(_normalized(hidden))


@final
class Learned(AbstractConditional):
    """Kriging, corrected by a network that sees the whole neighborhood.

    For numbers it is a mixture of normals around the kriged value. For classes it corrects the
    logits of the kriged indicators. It starts as kriging, and a fit keeps that start unless
    held-out sites clearly prefer the network. They also decide its `trust`: what share of the
    correction is used, among neighbors that lie some 3, 6, 12 and 24 of the sites' spacings away.
    An image holds few shapes that large, so the share falls as the samples thin out.

    The network sees each neighborhood turned about and mirrored too, and is told which view it
    has. So it gets four times the examples of whatever is symmetric, and can still learn what is
    not. Where fields share their sites, it is told where the site lies instead.

    Args:
        network: By default `PoolingNetwork()`.
        components: Of the mixture.
    """

    network: AbstractNetwork
    head: eqx.nn.Linear | None
    components: int = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)
    trust: Parameter
    units: Parameter
    shares: Parameter
    moments: Parameter
    waves: Parameter

    def __init__(self, network: AbstractNetwork | None = None, components: int = 4) -> None:
        network = PoolingNetwork() if network is None else network
        self.network = check_instance("network", network, AbstractNetwork, "nnngp.PoolingNetwork()")
        self.components = check_count("components", components)
        self.head = None
        self.widths = ()
        self.trust = Parameter(np.ones(len(_REACHES)), name="")
        self.units = self.shares = self.moments = self.waves = constant()

    @property
    def serves_any_density(self) -> bool:
        return True

    @property
    def corrects_kriging(self) -> bool:
        return True

    @property
    def has_idle_layers(self) -> bool:
        return self.head is None or not np.any(self.head.weight)

    def initialize(self, data: DataSummary) -> Self:
        """One that was trained on data of this kind stays as it is."""
        covariates = np.zeros((1, 0)) if data.covariates is None else data.covariates
        classes = 0 if data.indicators is None else data.indicators.shape[1]
        axes = len(data.center)
        waves = _WAVES * data.shares_sites
        context = 5 + (2 * classes or 2) + covariates.shape[1] + 2 * waves
        widths = 3 * axes + 4, classes or 3, context, classes
        if widths == self.widths:
            return self
        network = self.network.build(*widths[:3], jr.key(0))

        def features() -> Array:
            shapes = (2, widths[0]), (2, widths[1]), context
            inputs = (jnp.zeros(shape, jnp.float32) for shape in shapes)
            return call(_single(network), *inputs, jnp.ones(2, bool), key=None)

        size = jax.eval_shape(features).size
        rng = np.random.default_rng(0)
        head = numpy_linear(size, classes or 3 * self.components, rng)
        # From one wave across the map to one in every eight sites.
        rates = (
            np.geomspace(1, max(data.extent / data.spacing / 8, 2), waves) * 2 * np.pi / data.extent
        )
        frequencies = rng.normal(size=(axes, waves)) * rates / np.sqrt(axes)
        spreads = covariates.std(0)
        return replace(
            self,
            network=network,
            head=jax.tree.map(np.zeros_like, head),
            widths=widths,
            trust=replace(self.trust, value=np.ones(len(_REACHES))),
            units=constant([data.spacing, data.spread]),
            shares=constant(class_shares(data) if classes else np.zeros(0)),
            moments=constant(
                np.stack([covariates.mean(0), np.where(spreads > 0, spreads, np.inf)])
            ),
            waves=constant(np.vstack([frequencies, -data.center @ frequencies])),
        )

    def __call__(
        self,
        site: Neighborhood,
        values: Float[Array, " neighbors *classes"],
        shared: Float[Array, " rank"],
        *,
        key: PRNGKeyArray | None = None,
    ) -> AbstractDistribution:
        if site.num_classes:
            chances = kriged_chances(site, values, self.shares.value)
            logits = softened_log(chances, self.shares.value)
            outputs = self._outputs(site, values, jnp.append(2 * chances - 1, logits / 3), key)
            return Categorical(logits + outputs.mean(0))
        spread = self.units.value[1]
        kriged = site.weights @ values
        scale = jnp.sqrt(site.kriging_variance)
        deviations = jnp.arcsinh((values - kriged) / scale)
        roughness = ((site.whitener @ values) ** 2).sum() / jnp.maximum(site.mask.sum(), 1)
        outputs = self._outputs(
            site,
            jnp.column_stack([jnp.ones(len(values)), values / spread, deviations]),
            jnp.array([kriged / spread, jnp.log(roughness + 0.01) / 2]),
            key,
        )
        logits, shifts, logs = jnp.split(outputs, 3, axis=1)
        stagger = _STAGGER * (np.arange(self.components) - (self.components - 1) / 2)
        widths = _LEAST_SCALE + (np.sqrt(1 - stagger.var()) - _LEAST_SCALE) * jnp.exp(
            6 * jnp.tanh(logs / 6)
        )
        components = Normal((kriged + scale * (shifts + stagger)).ravel(), (scale * widths).ravel())
        return Mixture(jax.nn.log_softmax(logits).ravel(), components)

    def _outputs(
        self, site: Neighborhood, values: Array, kriged: Array, key: PRNGKeyArray | None
    ) -> Float[Array, "views outputs"]:
        """Of each view of the neighborhood; in training, of one of them at random."""
        spacing = self.units.value[0]
        count = site.mask.sum()
        radius = safe_sqrt((site.distances**2).sum() / jnp.maximum(count, 1)) + 1e-3 * spacing
        distances = site.distances / radius
        offsets = site.offsets / radius
        # Shapes have a size, so offsets are given in the sites' spacing too.
        lags = jnp.arcsinh(site.offsets / spacing / 4)
        reach = jnp.clip(jnp.log(radius / spacing) / 2 - 1, -2, 2)
        odd = jnp.stack([offsets, offsets / (distances[:, None] + 1e-3), lags / 2], 1)
        even = distances - 1, jnp.log(distances + 0.02) + 0.5, 4 * site.weights, reach * site.mask
        phases = jnp.append(site.location, 1.0) @ self.waves.value
        mean, spread = self.moments.value
        scales = [
            reach,
            jnp.log(site.kriging_variance / site.marginal_variance + 1e-4) / 2 + 0.5,
            2 * count / len(site.mask) - 1,
        ]
        covariates = jnp.clip((site.covariates - mean) / spread, -5, 5) if len(mean) else mean
        context = jnp.hstack([*scales, kriged, covariates, jnp.sin(phases), jnp.cos(phases)])
        views = jnp.asarray(_VIEWS[:1] if len(phases) else _VIEWS)
        if key is not None:
            own, key = jr.split(key)
            views = jr.choice(own, views, (1,))
        network, head, values = _single((self.network, self.head, values))

        def read(view: Float[Array, " 2"]) -> Array:
            turn, mirror = view
            seen = turn * odd * jnp.where(np.arange(offsets.shape[1]) == 0, mirror, 1)
            positions = jnp.column_stack([seen.reshape(len(seen), -1), *even])
            positions, told = _single((positions, jnp.append(context, view / 2)))
            return head(call(network, positions, values, told, site.mask, key=key))

        found = jax.vmap(read)(views)
        trust = jnp.interp(reach, _REACHES, jnp.clip(self.trust.value, 0.0, 1.0))
        return trust * found.astype(site.weights.dtype)


def _normalized(hidden: Array) -> Array:
    """Without this, a few large steps can silence most units for good."""
    centered = hidden - hidden.mean()
    return centered * jax.lax.rsqrt((centered**2).mean() + 0.01)


def _single(tree: Any) -> Any:
    """Single precision is ample for a network, and twice as quick."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, tree)
