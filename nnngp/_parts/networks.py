"""Graph networks that correct the mean and the scale."""

from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from .._runtime.errors import check_count, check_instance
from .._runtime.records import replace
from .._runtime.shapes import Array
from .means import AbstractMean, LinearMean
from .neighborhood import Neighborhood, safe_sqrt
from .packing import network_mask
from .parameters import DataSummary, Parameter, constant
from .variances import AbstractVariance, RoughnessVariance


@final
class GraphNetwork(eqx.Module):
    """Two rounds of messages from the neighbors, pooled by distance and by kriging weight.

    Its output starts at zero. It is averaged over the neighborhood and its reflection through
    the site. Every stationary kernel has that symmetry, and imposing it curbs overfitting.
    """

    message: eqx.nn.Linear
    mix: eqx.nn.Linear
    hidden: eqx.nn.Linear
    reply: eqx.nn.Linear
    output: eqx.nn.Linear
    reweight: eqx.nn.Linear
    spacing: Parameter

    def __init__(self, data: DataSummary, width: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.message = numpy_linear(2 * len(data.center) + 4, width, rng)
        self.mix = numpy_linear(width, width, rng)
        self.reply = numpy_linear(width, width, rng)
        self.hidden = numpy_linear(2 * width + 4, width, rng)
        self.output = self.reweight = jax.tree.map(np.zeros_like, numpy_linear(width, 1, rng))
        self.spacing = constant(data.spacing)

    def __call__(
        self, site: Neighborhood, values: Float[Array, " neighbors"]
    ) -> tuple[Array, Array]:
        """A correction without units, and one in the units of the values."""
        count = jnp.maximum(site.mask.sum(), 1)
        center = LinearMean()(site, values)
        deviations = site.mask * (values - center)
        floor = site.kriging_variance / 16
        spread = jnp.sqrt((deviations**2).sum() / count + floor)
        scale = jnp.sqrt(((site.weights * deviations) ** 2).sum() + floor)
        radius = safe_sqrt((site.distances**2).sum() / count) + 1e-6 * self.spacing.value
        offsets = site.offsets / radius
        distances = site.distances / radius
        relative = 2 * deviations / spread
        closeness = site.mask * jnp.exp(-distances)
        even = jnp.stack([distances, relative, 4 * site.weights, 2 * site.weights * relative], 1)
        odd = jnp.hstack([2 * offsets, offsets * relative[:, None]])
        context: Any = [
            jnp.log(spread**2 / site.kriging_variance) / 4,
            jnp.log(scale / spread) / 2,
            jnp.tanh(jnp.log(radius / self.spacing.value) / 2),
            jnp.tanh(center / jnp.sqrt(site.marginal_variance)),
        ]

        # The layers work in the precision of their weights, which training lowers.
        odd, even, context, pools = (
            jnp.asarray(x).astype(self.mix.weight.dtype)
            for x in (odd, even, context, [closeness, 2 * site.weights])
        )

        def view(sign: Array) -> tuple[Array, Array]:
            edges = jnp.hstack([sign * odd, even])
            mixed = jax.vmap(lambda edge: self.mix(bend(self.message(edge))))(edges)
            pooled = pools @ bend(mixed)
            summary = bend(self.hidden(jnp.hstack([pooled.ravel(), context])))
            extra_weights = jax.vmap(self.reweight)(bend(mixed + self.reply(summary)))[:, 0]
            output = self.output(summary)[0]
            return output, scale * output + (extra_weights * closeness) @ deviations

        pure, shift = jax.vmap(view)(jnp.array([1, -1], odd.dtype))
        # Training holds no site far from all of its neighbors, so inside gaps the network yields.
        cluster = ((offsets - offsets.sum(0) / count) ** 2).sum() / count
        trust = site.mask[-1] * jnp.minimum(4 * cluster, 1.0)
        return trust * pure.mean(), trust * shift.mean()

    @property
    def is_zero(self) -> bool:
        return not any(map(np.any, jax.tree.leaves((self.output, self.reweight))))


def with_networks(tree: Any, mode: str) -> Any:
    """Its graph networks in `"single"` precision, which is ample for training them, or `"off"`."""

    def change(node: Any) -> Any:
        if not isinstance(node, GraphNetwork):
            return node
        lowered = jax.tree.map(lambda x: x.astype(jnp.float32), node)
        return None if mode == "off" else replace(lowered, spacing=node.spacing)

    return jax.tree.map(change, tree, is_leaf=_is_network) if mode else tree


def _is_network(node: Any) -> bool:
    return isinstance(node, GraphNetwork)


def numpy_linear(inputs: int, outputs: int, rng: np.random.Generator) -> eqx.nn.Linear:
    """Drawn as Equinox draws it, but by NumPy, which saves seconds of compiling."""
    shapes = jax.eval_shape(lambda: eqx.nn.Linear(inputs, outputs, key=jr.key(0)))
    return jax.tree.map(lambda x: rng.uniform(-1, 1, x.shape) / inputs**0.5, shapes)


def bend(x: Array) -> Array:
    """Hard swish: SiLU without the exponential, which is slow in float64."""
    return x * jnp.clip(x / 6 + 0.5, 0.0, 1.0)


@final
class NetworkMean(AbstractMean):
    """The kriging mean plus a graph network's correction, which starts at zero.

    It is invariant to translation and to the order of the neighbors.

    Args:
        width: The size of the messages and of the hidden layers.
    """

    network: GraphNetwork | None
    width: int = eqx.field(static=True)
    corrects_kriging: ClassVar[bool] = True

    def __init__(self, width: int = 32) -> None:
        self.network = None
        self.width = check_count("width", width)

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        correction = 0.0 if self.network is None else self.network(site, values)[1]
        return LinearMean()(site, values) + correction

    def initialize(self, data: DataSummary) -> Self:
        return replace(self, network=self.network or GraphNetwork(data, self.width, seed=0))

    @property
    def has_idle_layers(self) -> bool:
        return self.network is not None and self.network.is_zero


@final
class NetworkVariance(AbstractVariance):
    """Another variance times a graph network's correction, which starts at one.

    Args:
        base: The variance to correct; by default `RoughnessVariance()`.
        width: The size of the messages and of the hidden layers.
    """

    base: AbstractVariance
    network: GraphNetwork | None
    width: int = eqx.field(static=True)

    def __init__(self, base: AbstractVariance | None = None, width: int = 8) -> None:
        base = RoughnessVariance() if base is None else base
        self.base = check_instance("base", base, AbstractVariance, "nnngp.KrigingVariance()")
        self.network = None
        self.width = check_count("width", width)

    def __call__(self, site: Neighborhood, values: Float[Array, " neighbors"]) -> Float[Array, ""]:
        correction = 0.0 if self.network is None else self.network(site, values)[0]
        return self.base(site, values) * jnp.exp(4 * jnp.tanh(correction / 2))

    def initialize(self, data: DataSummary) -> Self:
        network = self.network or GraphNetwork(data, self.width, seed=1)
        return replace(self, base=self.base.initialize(data), network=network)

    @property
    def has_idle_layers(self) -> bool:
        return (
            not network_mask(self.base).any() and self.network is not None and self.network.is_zero
        )
