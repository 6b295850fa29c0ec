"""The network of simulation-based inference: a summary of the data, and a flow given it.

The summary is a deep set at two levels, over a site's neighbors and then over the sites, so no
order matters (Zaheer et al., 2017; Sainsbury-Dale et al., 2025, for irregular spatial data).
"""

from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float, Int, PRNGKeyArray

from ..._runtime.shapes import AnyArray, Array

_EDGE_WIDTH = 12
_SITE_WIDTH = 32
_SUMMARY = 24
_NUM_STATISTICS = 12


@final
class Layout(NamedTuple):
    """The sites as the network sees them, with kriging under the priors' medians as a yardstick."""

    neighbors: Int[AnyArray, "sites neighbors"]
    weights: Float[AnyArray, "sites neighbors"]
    variances: Float[AnyArray, " sites"]
    distances: Float[AnyArray, "sites neighbors"]


@final
class PosteriorNetwork(eqx.Module):
    """It works in single precision, on parameters that have been standardized."""

    edge: eqx.nn.Linear
    site: eqx.nn.MLP
    whole: eqx.nn.MLP
    flow: Any

    def __init__(self, num_parameters: int, key: PRNGKeyArray) -> None:
        from flowjax.distributions import StandardNormal
        from flowjax.flows import masked_autoregressive_flow

        keys = jr.split(key, 4)
        pooled = _SITE_WIDTH + _NUM_STATISTICS + 2
        self.edge = eqx.nn.Linear(4, _EDGE_WIDTH, key=keys[0])
        self.site = eqx.nn.MLP(
            2 * _EDGE_WIDTH + _NUM_STATISTICS,
            _SITE_WIDTH,
            _SITE_WIDTH,
            1,
            jax.nn.hard_swish,
            key=keys[1],
        )
        self.whole = eqx.nn.MLP(pooled, _SUMMARY, 96, 2, jax.nn.hard_swish, key=keys[2])
        base = cast(Any, StandardNormal)((num_parameters,))
        self.flow = masked_autoregressive_flow(
            keys[3], base_dist=base, cond_dim=_SUMMARY, flow_layers=3, nn_width=48
        )

    def summarize(self, layout: Layout, values: Float[Array, " sites"]) -> Float[Array, " summary"]:
        mask = layout.neighbors >= 0
        given = mask * values[layout.neighbors]
        kriged = (layout.weights * given).sum(1)
        innovations = (values - kriged) / jnp.sqrt(layout.variances)
        # The network sees the data without their scale, and is told the scale apart.
        roughness = jnp.sqrt(jnp.mean(innovations**2))
        spread = jnp.sqrt(jnp.mean(values**2))
        innovations /= roughness
        gaps = jnp.log(layout.variances)
        gaps = (gaps - gaps.mean()) / (gaps.std() + 1e-6)
        surprise = innovations**2 - 1
        level = kriged / spread
        nearest = (given[:, 0] - kriged) / spread
        average = (given.sum(1) / mask.sum(1).clip(1) - kriged) / spread
        # These tell of the innovations' shape, of how their size follows the distance to the
        # neighbors, and of what kriging left in the neighbors' values.
        of_shape = innovations, surprise, jnp.abs(innovations), jnp.log1p(innovations**2)
        of_size = gaps, surprise * gaps, surprise * (gaps**2 - 1), surprise * jnp.tanh(2 * gaps)
        of_mean = level, innovations * level, innovations * nearest, innovations * average
        statistics = jnp.stack([*of_shape, *of_size, *of_mean], axis=1)
        deviations = (given - kriged[:, None]) / spread
        edges = jnp.stack([deviations, given / spread, 2 * layout.weights, layout.distances], 2)
        messages = mask[..., None] * jax.nn.hard_swish(jax.vmap(jax.vmap(self.edge))(edges))
        pooled = messages.mean(1), (layout.weights[..., None] * messages).sum(1)
        sites = jax.vmap(self.site)(jnp.hstack([*pooled, jnp.arcsinh(statistics)]))
        scales = jnp.log(roughness), jnp.log(spread / roughness)
        return self.whole(jnp.hstack([4 * sites.mean(0), 4 * statistics.mean(0), *scales]))

    def log_prob(self, layout: Layout, values: Array, parameters: Array) -> Array:
        return self.flow.log_prob(parameters, self.summarize(layout, values))
