"""Random keys as NumPy, so that deriving one on the host compiles nothing."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, Key, PRNGKeyArray, UInt32

Seed = UInt32[Any, "2"]


def from_key(key: PRNGKeyArray) -> Seed:
    return derive(np.asarray(jr.key_data(key)), 0)


def evenly(number: Any) -> Any:
    """The term of this number in a sequence of which every run is spread evenly from 0 to 1."""
    return number * (5**0.5 - 1) / 2 % 1


def derive(
    seed: np.ndarray, label: int, shape: tuple[int, ...] = ()
) -> UInt32[np.ndarray, "*shape 2"]:
    sequence = np.random.SeedSequence(seed.tolist(), spawn_key=(label,))
    return sequence.generate_state(2 * int(np.prod(shape))).reshape(*shape, 2)


def to_key(seed: UInt32[Any, "*shape 2"]) -> Key[Any, "*shape"]:
    return jr.wrap_key_data(seed, impl="threefry2x32")


def antithetic_normals(seed: Seed, count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Standard normal rows, of which each second is minus the one before."""
    pairs = -(-count // 2)
    half = np.random.default_rng(seed).standard_normal((pairs, size))
    return np.stack([half, -half], 1).reshape(2 * pairs, size)[:count]
