"""From a method's positions to draws of the parameters, the field and the inducing variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._process.density import marginalize
from .._runtime.compiling import compiled, in_chunks
from .._runtime.devices import Placement
from .._runtime.seeds import Seed, antithetic_normals
from .._runtime.shapes import Array
from .laplace import Draws
from .method import Result
from .problem.batches import every_site
from .problem.joint import Joint
from .target import Target, log_density_at

_DRAWS_AT_ONCE = 16


def complete(
    target: Target, result: Result, positions: Float[np.ndarray, "draws size"], seed: Seed
) -> Draws:
    joint = target.joint
    heads, z, inducing = joint.split(positions)
    if result.mode is not None:
        heads = joint.split(result.mode)[0][None]
    elif (heads == heads[0]).all():
        heads = heads[:1]
    # A prediction undoes the warp once, so it cannot differ between draws.
    heads = np.where(joint.mask("warp"), heads.mean(0), heads)
    if len(heads) == 1:
        model, b = joint.read(heads[0])
        field = np.atleast_2d(joint.form.field(model, joint.data, b, z))
    else:
        lean = joint.lean()
        field = in_chunks(lambda *some: _fields(lean, *some), heads, z, size=4 * _DRAWS_AT_ONCE)
    if joint.marginalizes:
        inducing = _draw_inducing(joint, heads, z, seed)
    elif not joint.rank and len(heads) == len(field) == 1:
        inducing = inducing[:1]
    return Draws(target.whole_heads(heads), field, inducing)


def _draw_inducing(joint: Joint, heads: np.ndarray, z: np.ndarray, seed: Seed) -> np.ndarray:
    """From `u | w`, which is normal, in antithetic pairs."""
    noise = antithetic_normals(seed, len(z), joint.rank)
    shared = Placement().share(joint.lean())
    if len(heads) == 1:
        return in_chunks(
            lambda *some: _inducing(shared, heads[0], *some), z, noise, size=_DRAWS_AT_ONCE
        )
    return in_chunks(lambda *some: _inducing(shared, *some), heads, z, noise, size=_DRAWS_AT_ONCE)


@compiled
def _fields(joint: Joint, heads: Array, z: Array) -> Array:
    def one(head: Array, z: Array) -> Array:
        model, b = joint.read(head)
        return joint.form.field(model, joint.data, b, z)

    return jax.lax.map(lambda draw: one(*draw), (heads, z))


@compiled
def _inducing(joint: Joint, heads: Array, z: Array, noise: Array) -> Array:
    batch = every_site(joint.data.graph.size)
    if heads.ndim == 1:  # The sites are kriged once for all draws.
        batch = batch._replace(kriged=joint.sites(heads, z[0], batch).neighborhoods)

    def one(head: Array, z: Array, noise: Array) -> Array:
        conditional, kriged, members = joint.sites(head, z, batch)
        values = members.values
        _, posterior = marginalize(conditional, kriged, values[:, :-1], values[:, -1], batch.weight)
        return posterior.transform(noise)

    # Not `vmap`: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
    heads = jnp.broadcast_to(heads, (len(z), heads.shape[-1]))
    return jax.lax.map(lambda draw: one(*draw), (heads, z, noise))


def log_densities(target: Target, positions: Float[np.ndarray, "draws size"]) -> np.ndarray:
    joint = Placement().share(target.joint.lean())
    return in_chunks(lambda some: _log_densities(joint, some), positions, size=4 * _DRAWS_AT_ONCE)


@compiled
def _log_densities(joint: Joint, positions: Array) -> Array:
    return jax.lax.map(lambda position: log_density_at(joint, position), positions)
