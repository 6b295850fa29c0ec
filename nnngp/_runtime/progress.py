"""What the stages of one fit share: devices, progress bars and the checkpoint."""

import sys
import threading
import time
from typing import Self, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from . import archive
from .devices import Placement
from .fingerprint import as_numbers, fingerprint, like
from .records import replace

T = TypeVar("T")
SECONDS_BETWEEN_WRITES = 5.0
_SECONDS_BEFORE_BAR = 1.0  # Unless bars were asked for, a short step shows none.


def progress_bar(label: str, shown: bool | None, total: int | None = None, done: int = 0) -> tqdm:
    """By default it shows only on a terminal."""
    hidden, delay = (None, _SECONDS_BEFORE_BAR) if shown is None else (not shown, 0.0)
    return tqdm(desc=label, total=total, initial=done, disable=hidden, leave=False, delay=delay)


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
        identity: PyTree,
    ) -> None:
        self.placement = placement
        self.problems: list[str] = []
        self._progress = progress
        self._prefix = ""
        self._path = None if checkpoint is None else archive.check_folder(checkpoint, "checkpoint")
        self._arrays: dict[str, np.ndarray] = {}
        self._identities: dict[str, str] = {}
        self._written = time.monotonic()
        self._lock = threading.Lock()
        if self._path is not None and self._path.exists():
            _, self._identities, self._arrays = archive.read(self._path, "checkpoint")
        self.identify("call", (archive.FORMAT_VERSION, identity))

    @property
    def resumable(self) -> bool:
        return self._path is not None

    @property
    def shows_bars(self) -> bool:
        return sys.stderr.isatty() if self._progress is None else self._progress

    def within(self, name: str) -> Self:
        """The same run, for one of several fits that it is made of."""
        return replace(self, _prefix=f"{self._prefix}{name}-")

    @classmethod
    def quiet(cls, progress: bool | None = False) -> Self:
        """For a fit on the default device, with no checkpoint."""
        return cls(Placement(), progress, None, None)

    def afresh(self) -> Self:
        """The same run, for a fit whose problems are its own."""
        return replace(self, problems=[])

    def report(self, problem: str) -> None:
        """For a solver, deep within a stage, that has stopped short. The fit is not converged."""
        self.problems.append(problem)

    def identify(self, name: str, identity: PyTree) -> None:
        if self.resumable:
            found = fingerprint(identity)
            if self._identities.setdefault(self._prefix + name, found) != found:
                raise ValueError(
                    f"`checkpoint` {str(self._path)!r} is from a fit with other data, model, "
                    "priors, method, key or release. Repeat that call, or pass another path."
                )

    def bar(self, label: str, total: int | None = None, done: int = 0) -> tqdm:
        return progress_bar(label, self._progress, total, done)

    def restore(self, stage: str, fresh: T) -> T:
        """The stage's recorded state, or else `fresh`, which has the same structure."""
        stage = self._prefix + stage
        if f"{stage}.0" not in self._arrays:
            return fresh
        arrays, rest = eqx.partition(fresh, eqx.is_array)
        old, structure = jax.tree.flatten(arrays)
        leaves = [like(self._arrays[f"{stage}.{i}"], leaf) for i, leaf in enumerate(old)]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    def record(self, stage: str, state: PyTree) -> None:
        if not self.resumable:
            return
        stage = self._prefix + stage
        leaves = jax.tree.leaves(eqx.filter(state, eqx.is_array))
        with self._lock:
            self._arrays |= {f"{stage}.{i}": as_numbers(leaf) for i, leaf in enumerate(leaves)}
        if time.monotonic() - self._written > SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        with self._lock:
            if self._path is not None and self._arrays and jax.process_index() == 0:
                archive.write(self._path, "checkpoint", self._identities, self._arrays)
            self._written = time.monotonic()
