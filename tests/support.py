"""Dense formulas and small data sets, written without the library."""

import functools

import jax.random as jr
import numpy as np
from scipy.spatial.distance import cdist

import nnngp

KEY = jr.key(0)


def matern(a, b, scale=1.0, length=1.0):
    d = np.sqrt(3) * cdist(a, b) / length
    return scale**2 * (1 + d) * np.exp(-d)


def gaussian_field(size=80, seed=0, length=0.3, noise=0.2):
    rng = np.random.default_rng(seed)
    coords = rng.random((size, 2))
    root = np.linalg.cholesky(matern(coords, coords, length=length) + 1e-9 * np.eye(size))
    return coords, root @ rng.normal(size=size) + noise * rng.normal(size=size)


def known_nngp(size, length=0.3, noise=0.2, **options):
    """The dense GP that made `gaussian_field`, with nothing left to estimate."""
    return nnngp.zoo.nngp(
        kernel=nnngp.Matern32(nnngp.fixed(1.0), nnngp.fixed(length)),
        likelihood=nnngp.GaussianNoise(nnngp.fixed(noise**2)),
        **({"num_neighbors": size} | options),
    )


def dense_posterior(coords, y, new, length=0.3, noise=0.2):
    cross = matern(new, coords, length=length)
    gain = cross @ np.linalg.inv(matern(coords, coords, length=length) + noise**2 * np.eye(len(y)))
    return gain @ y, matern(new, new, length=length) - gain @ cross.T


COORDS, Y = gaussian_field()
NEW = np.random.default_rng(1).random((25, 2))


@functools.cache
def fitted(name, **options):
    return nnngp.fit(getattr(nnngp.zoo, name)(**options), COORDS, Y, key=KEY)


@functools.cache
def with_many_sites():
    """So many that all draws share their parameters. Among 80, each draw is kriged apart."""
    return nnngp.fit(nnngp.zoo.adaptive(), *gaussian_field(200), key=KEY)


#: For the head of a script, so that its process compiles as the tests do.
UNOPTIMIZED = "from tests import compiler; compiler.set_effort(False)"
