"""Spreading blocks of sites over devices and processes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .threads import in_threads

T = TypeVar("T")
U = TypeVar("U")

_SMALL_BYTES = 2**15


@final
class Placement:
    """The devices that share a job. Every process holds all of the data on its host."""

    def __init__(self, devices: Sequence[jax.Device] | None = None) -> None:
        if devices is not None and not (
            isinstance(devices, Sequence)
            and devices
            and all(isinstance(device, jax.Device) for device in devices)
        ):
            raise TypeError("`devices` is not a list of JAX devices. Pass `jax.devices()`.")
        self.mesh = None if devices is None else Mesh(np.array(devices), ("sites",))

    def round_up(self, size: int) -> int:
        count = 1 if self.mesh is None else self.mesh.size
        return -(-size // count) * count

    def share(self, tree: T) -> T:
        """A whole copy on every device."""
        return self._put(tree, PartitionSpec())

    def split(self, tree: T, axis: int = 0) -> T:
        """A slice of the sites on every device."""
        return self._put(tree, PartitionSpec(*[None] * axis, "sites"))

    def fetch(self, tree: PyTree) -> PyTree:
        """The whole result, as NumPy, in every process."""

        def whole(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array):
                return leaf
            if self.mesh is not None and not leaf.is_fully_replicated:
                leaf = jax.jit(_identity, out_shardings=NamedSharding(self.mesh, jax.P()))(leaf)
            return np.asarray(leaf)

        return jax.tree.map(whole, tree)

    def map(
        self, function: Callable[[T], U], items: Iterable[T], warm: bool = False
    ) -> Iterator[U]:
        """Collectives must start in one order everywhere, so a mesh gets no threads."""
        return in_threads(function, items, warm) if self.mesh is None else map(function, items)

    def _put(self, tree: T, spec: PartitionSpec) -> T:
        def put(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            if self.mesh is None:  # A small array is passed to a program as quickly as it is put.
                return jax.device_put(leaf) if leaf.nbytes > _SMALL_BYTES else leaf
            host = np.asarray(leaf)
            sharding = NamedSharding(self.mesh, spec)
            return jax.make_array_from_callback(host.shape, sharding, host.__getitem__)

        return jax.tree.map(put, tree)


def _identity(value: T) -> T:
    return value
