"""Guides built on FlowJAX, which is imported only when one is used."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._runtime.errors import check_count, check_memory
from ..._runtime.records import replace
from .base import AbstractGuide, Field, LogProb
from .layout import FieldLayout

if TYPE_CHECKING:
    from flowjax.distributions import AbstractDistribution as Distribution


@final
class FlowGuide(AbstractGuide):
    """Any FlowJAX distribution as a guide.

    Args:
        distribution: One of shape `(sites,)`, counting distinct sites, or a function of
            `(key, sites)` that makes one. Build an autoregressive flow with `invert=False`:
            otherwise each draw takes one pass of the network for every site.
    """

    distribution: Any
    relative_rate: ClassVar[float] = 0.1

    def __init__(self, distribution: "Distribution | Callable[..., Distribution]") -> None:
        if not (hasattr(distribution, "sample_and_log_prob") or callable(distribution)):
            raise TypeError(
                "`distribution` is neither a FlowJAX distribution nor a function that makes one. "
                "Pass, for example, `lambda key, sites: Normal(jnp.zeros(sites))`."
            )
        self.distribution = distribution

    def check_size(self, num_sites: int) -> None:
        shape = getattr(self.distribution, "shape", (num_sites,))
        if shape != (num_sites,) or getattr(self.distribution, "cond_shape", None) is not None:
            raise ValueError(
                f"`guide` has shape {shape}, but the field has {num_sites} distinct sites. Pass "
                f"an unconditional distribution of shape ({num_sites},), or a function of "
                "(key, sites) that makes one."
            )

    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> Self:
        made = self.distribution
        if not hasattr(made, "sample_and_log_prob"):
            made = made(key, layout.size)
        wide = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, made)
        guide = replace(self, distribution=wide)
        guide.check_size(layout.size)
        return guide

    def sample_and_log_prob(self, layout: FieldLayout, key: PRNGKeyArray) -> tuple[Field, LogProb]:
        return self.distribution.sample_and_log_prob(key)


@final
class MAFGuide(AbstractGuide):
    """The paper's masked autoregressive flow, run in the direction that draws in one pass.

    It starts as the identity. Each layer's network sees only its first `width` inputs.

    Args:
        layers: The number of autoregressive layers.
        width: The size of the hidden layers; the paper uses 512 and 1,024.
        depth: The number of hidden layers in each.
    """

    layers: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    flow: Any
    relative_rate: ClassVar[float] = 0.01

    def __init__(self, layers: int = 3, width: int = 512, depth: int = 2) -> None:
        self.layers = check_count("layers", layers)
        self.width = check_count("width", width)
        self.depth = check_count("depth", depth)
        self.flow = None

    def check_size(self, num_sites: int) -> None:
        weights = self.layers * self.width * (3 * num_sites + (self.depth - 1) * self.width)
        request = f"Training a dense MAF of {weights:,} weights on {num_sites:,} sites"
        check_memory(request, 10.0 * weights, "Use `nnngp.VecchiaGuide()`, which is sparse.")

    def initialize(self, layout: FieldLayout, key: PRNGKeyArray) -> Self:
        from flowjax.distributions import StandardNormal
        from flowjax.flows import masked_autoregressive_flow

        flow = masked_autoregressive_flow(
            key,
            base_dist=cast(Any, StandardNormal)((layout.size,)),
            flow_layers=self.layers,
            nn_width=self.width,
            nn_depth=self.depth,
            invert=False,
        )
        flow = eqx.tree_at(
            lambda f: f.bijection.bijection.bijections[0].masked_autoregressive_mlp.layers[-1],
            flow,
            replace_fn=lambda layer: jax.tree.map(
                lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else x, layer
            ),
        )
        return replace(self, flow=flow)

    def sample_and_log_prob(self, layout: FieldLayout, key: PRNGKeyArray) -> tuple[Field, LogProb]:
        return self.flow.sample_and_log_prob(key)
