"""What the stages of one fit share: devices, progress bars and the checkpoint."""

import hashlib
import threading
import time
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from . import archive
from .devices import Placement

T = TypeVar("T")
SECONDS_BETWEEN_WRITES = 5.0


@final
class Run:
    """Stages `record` their state as they go, and `restore` it when the fit is called again.

    Args:
        identity: Everything that decides the result. A checkpoint of anything else is refused.
    """

    def __init__(
        self,
        placement: Placement,
        progress: bool | None,
        checkpoint: archive.PathLike | None,
        identity: Any,
    ) -> None:
        self.placement, self._progress = placement, progress
        self._path = None if checkpoint is None else archive.check_folder(checkpoint, "checkpoint")
        self._arrays: dict[str, np.ndarray] = {}
        self._written, self._lock = time.monotonic(), threading.Lock()
        if self._path is not None:
            self._identity = _digest(identity)
            if self._path.exists():
                found, self._arrays = archive.read(self._path, "checkpoint")
                if found != self._identity:
                    raise ValueError(
                        f"`checkpoint` {str(self._path)!r} is from a fit with other data, model, "
                        "method or key. Repeat that call, or pass another path."
                    )

    def bar(self, label: str, total: int | None = None, done: int = 0) -> tqdm:
        hidden = None if self._progress is None else not self._progress
        return tqdm(desc=label, total=total, initial=done, disable=hidden, leave=False)

    def restore(self, stage: str, fresh: T) -> T:
        """The stage's recorded state, or else `fresh`, which has the same structure."""
        if f"{stage}.0" not in self._arrays:
            return fresh
        arrays, rest = eqx.partition(fresh, eqx.is_array)
        old, structure = jax.tree.flatten(arrays)
        leaves = [self._arrays[f"{stage}.{i}"] for i in range(len(old))]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    def record(self, stage: str, state: Any) -> None:
        if self._path is None:
            return
        leaves = jax.tree.leaves(eqx.filter(state, eqx.is_array))
        with self._lock:
            self._arrays |= {f"{stage}.{i}": np.array(leaf) for i, leaf in enumerate(leaves)}
        if time.monotonic() - self._written > SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        with self._lock:
            if self._path is not None and self._arrays and jax.process_index() == 0:
                archive.write(self._path, "checkpoint", self._identity, self._arrays)
            self._written = time.monotonic()


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()

    def feed(node: Any) -> None:
        if eqx.is_array(node):
            digest.update(np.asarray(node).tobytes())
        elif isinstance(node, eqx.Module):
            feed((type(node).__name__, sorted(vars(node).items())))
        elif isinstance(node, tuple | list):
            for item in node:
                feed(item)
        else:  # A function's repr holds its address.
            digest.update(repr(getattr(node, "__name__", "") if callable(node) else node).encode())

    feed(tree)
    return digest.hexdigest()
