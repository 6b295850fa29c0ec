"""From a method's positions to draws of the parameters, the field and the inducing variables."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._process.density import marginalize
from ..._runtime.compiling import compiled, in_chunks
from ..._runtime.devices import Placement
from ..._runtime.seeds import Seed, antithetic_normals
from ..._runtime.shapes import Array
from ..density.batches import every_site
from ..density.joint import Joint
from ..method import Result
from ..target import Target, log_density_at

_DRAWS_AT_ONCE = 16


@final
class Draws(NamedTuple):
    """Posterior draws, for `target.whole`. An axis of one serves all draws.

    Attributes:
        loadings: Where `b` is not among what is drawn, how far the field falls as it rises.
        factors: With them, a square root of its covariance.
    """

    parameters: Float[np.ndarray, "#draws parameters"]
    field: Float[np.ndarray, "#draws sites"]
    inducing: Float[np.ndarray, "draws rank"]
    loadings: Float[np.ndarray, "sites free"] | None = None
    factors: Float[np.ndarray, "#draws free free"] | None = None


def complete(
    target: Target, result: Result, positions: Float[np.ndarray, "draws size"], seed: Seed
) -> Draws:
    joint = target.joint
    parameters, z, inducing = joint.split(positions)
    if result.mode is not None:
        parameters = joint.split(np.asarray(result.mode))[0][None]
    elif (parameters == parameters[0]).all():
        parameters = parameters[:1]
    # A prediction undoes the warp once, so it cannot differ between draws.
    parameters = np.where(joint.mask("warp"), parameters.mean(0), parameters)
    if len(parameters) == 1:
        model, b = joint.read(parameters[0])
        field = np.atleast_2d(joint.form.field(model, joint.data, b, z))
    else:
        small = joint.for_programs()
        field = in_chunks(
            lambda *some: _fields(small, *some), parameters, z, size=4 * _DRAWS_AT_ONCE
        )
    if joint.marginalizes:
        inducing = _draw_inducing(joint, parameters, z, seed)
    elif not joint.rank and len(parameters) == len(field) == 1:
        inducing = inducing[:1]
    return Draws(target.whole_heads(parameters), field, inducing)


def _draw_inducing(joint: Joint, parameters: np.ndarray, z: np.ndarray, seed: Seed) -> np.ndarray:
    """From `u | w`, which is normal, in antithetic pairs."""
    noise = antithetic_normals(seed, len(z), joint.rank)
    shared = Placement().share(joint.for_programs())
    if len(parameters) == 1:
        return in_chunks(
            lambda *some: _inducing(shared, parameters[0], *some), z, noise, size=_DRAWS_AT_ONCE
        )
    return in_chunks(
        lambda *some: _inducing(shared, *some), parameters, z, noise, size=_DRAWS_AT_ONCE
    )


@compiled
def _fields(joint: Joint, parameters: Array, z: Array) -> Array:
    def one(parameters: Array, z: Array) -> Array:
        model, b = joint.read(parameters)
        return jnp.asarray(joint.form.field(model, joint.data, b, z))

    return jax.lax.map(lambda draw: one(*draw), (parameters, z))


@compiled
def _inducing(joint: Joint, parameters: Array, z: Array, noise: Array) -> Array:
    batch = every_site(joint.data.graph.size)
    if parameters.ndim == 1:  # The sites are kriged once for all draws.
        batch = batch._replace(kriged=joint.sites(parameters, z[0], batch).neighborhoods)

    def one(parameters: Array, z: Array, noise: Array) -> Array:
        conditional, kriged, members = joint.sites(parameters, z, batch)
        values = members.values
        _, posterior = marginalize(conditional, kriged, values[:, :-1], values[:, -1], batch.weight)
        return posterior.transform(noise)

    # Not `vmap`: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
    parameters = jnp.broadcast_to(parameters, (len(z), parameters.shape[-1]))
    return jax.lax.map(lambda draw: one(*draw), (parameters, z, noise))


def log_densities(target: Target, positions: Float[np.ndarray, "draws size"]) -> np.ndarray:
    joint = Placement().share(target.joint.for_programs())
    return in_chunks(lambda some: _log_densities(joint, some), positions, size=4 * _DRAWS_AT_ONCE)


@compiled
def _log_densities(joint: Joint, positions: Array) -> Array:
    return jax.lax.map(lambda position: log_density_at(joint, position), positions)
