"""Compiled programs on disk, so that each is traced and compiled once for a machine.

A program is found by what it was made from, without tracing it: our source, the libraries'
versions, the processor, JAX's settings, and the structure and shapes of its arguments. That is
sound only if no other code takes part. So a program that holds a user's class or function is never
kept, and nothing is kept or read while the library is patched.

Whatever goes wrong with the folder or an entry, the program is compiled again, and the log says so.
"""

import builtins
import contextlib
import functools
import hashlib
import inspect
import io
import logging
import os
import pickle
import platform
import re
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, final

import equinox as eqx
import jax

from . import pristine
from .records import is_ours

MOST_BYTES = 2**29
_KNOWN = (type(None), eqx.nn.Linear)  # Beside the builtins. The second is in our own networks.
_STALE_SECONDS = 3600  # Of a temporary file whose writer must have died.


def folder() -> Path | None:
    """The user's cache folder, unless `NNNGP_CACHE` names another or is `off`."""
    given = os.environ.get("NNNGP_CACHE")
    if given is not None:
        return None if given.lower() in ("", "0", "off", "false") else Path(given).expanduser()
    try:
        usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    except RuntimeError:
        _say("there is no home folder")
        return None
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual) / "nnngp"
    )


def entry_for(
    function: Callable, structure: Any, static: tuple, arrays: list, options: dict
) -> Path | None:
    """Where this program is kept; `None` if it must not be."""
    where = folder()
    if where is None or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    if not pristine.is_pristine():
        _say("the library's code has been patched", "Subclass a part instead of patching it.")
        return None
    try:
        shapes = [(a.shape, str(a.dtype), getattr(a, "weak_type", False)) for a in arrays]
        description = (
            _describe(function),
            _describe_tree(structure),
            _describe(static),
            shapes,
            options,
        )
    except _Foreign:
        return None
    settings = sorted(
        (k, repr(v)) for k, v in jax.config.values.items() if "cache" not in k and "dir" not in k
    )
    text = repr(
        (_machine(), settings, jax.enable_x64.value, os.environ.get("XLA_FLAGS"), description)
    )
    return where / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.program"


def read(entry: Path) -> Any:
    """What `write` was given, if the entry is whole and no one else could have written it."""
    try:
        if not (_is_private(entry.parent) and _is_private(entry)):
            _say(f"other users can write to {str(entry.parent)!r}")
            return None
        content = entry.read_bytes()
        if hashlib.sha256(entry.name.encode() + content[32:]).digest() != content[:32]:
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)  # The least recently used go first.
        return _Unpickler(io.BytesIO(content[32:])).load()
    except PermissionError:
        _say(f"{str(entry.parent)!r} cannot be read")
        return None
    except Exception:  # A library that has changed in place may raise anything.
        return None


def write(entry: Path, value: Any) -> None:
    """Atomically, so that another process finds the whole entry or none."""
    temporary = entry.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(value)
        content = buffer.getvalue()
        entry.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(
            os.open(temporary, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "wb"
        ) as file:
            file.write(hashlib.sha256(entry.name.encode() + content).digest() + content)
        os.replace(temporary, entry)
        _trim(entry.parent)
    except (OSError, pickle.PicklingError, AttributeError, TypeError) as error:
        if isinstance(error, OSError):
            _say(f"{str(entry.parent)!r} cannot be written ({error.strerror})")
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


@functools.cache  # Once for each cause.
def _say(cause: str, remedy: str = "Set NNNGP_CACHE to a private folder, or to `off`.") -> None:
    logging.getLogger("nnngp").warning(
        "nnngp's cache of compiled programs is off, because %s. Fits will start slowly. %s",
        cause,
        remedy,
    )


@final
class _Blank(eqx.Module):
    """Its structure holds only the marks that Equinox compares by identity."""


@functools.cache
def _marks() -> list[object]:
    structure: Any = jax.tree.structure(_Blank())
    return jax.tree.leaves(structure.node_data()[1], is_leaf=lambda node: type(node) is not tuple)


@final
class _Pickler(pickle.Pickler):
    """A copy of one of Equinox's marks would mean nothing, so each is stored by its number."""

    def persistent_id(self, value: object) -> int | None:
        return next((number for number, mark in enumerate(_marks()) if mark is value), None)


@final
class _Unpickler(pickle.Unpickler):
    def persistent_load(self, number: int) -> object:
        return _marks()[number]


@final
class _Foreign(Exception):
    """The program holds something whose code the key would not cover."""


def _describe_tree(structure: Any) -> Any:
    node = structure.node_data()
    return (
        None
        if node is None
        else (_describe(node), [_describe_tree(c) for c in structure.children()])
    )


def _describe(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return [_describe(item) for item in value]
    if isinstance(value, type) or inspect.isfunction(value):
        # A class made by `exec` claims to be a builtin, so classes are known by their identity.
        is_known = value in _KNOWN or getattr(builtins, value.__name__, None) is value
        if is_known or (pristine.is_sealed(value) if isinstance(value, type) else is_ours(value)):
            return f"{value.__module__}.{value.__qualname__}"
    elif type(value).__module__.startswith("equinox._module") and hasattr(value, "__dict__"):
        # Equinox's record of a module's static fields.
        return _describe(sorted(vars(value).items()))
    elif type(value) is object:  # Equinox's mark for a field that is not set.
        return "unset"
    raise _Foreign


@functools.cache
def _machine() -> str:
    """Everything but the arguments that a compiled program depends on."""
    processor = platform.processor()
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor += "".join(
            re.findall(r"^(?:model name|flags|Features|CPU part).*", first, re.MULTILINE)
        )
    return repr(
        (
            pristine.source_digest(),
            versions(),
            sys.version,
            platform.machine(),
            processor,
            os.cpu_count(),
        )
    )


def versions() -> list[str]:
    import importlib.metadata

    libraries = ("jax", "jaxlib", "equinox", "optax", "blackjax", "numpy", "scipy")
    # What runs is what was imported, though pip may have installed another since.
    running = [getattr(sys.modules.get(name), "__version__", None) for name in libraries]
    return [
        own or importlib.metadata.version(name)
        for name, own in zip(libraries, running, strict=True)
    ]


def _is_private(path: Path) -> bool:
    """An entry is machine code, so only the user's own may be run."""
    status = path.stat()
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _trim(where: Path) -> None:
    entries = []
    for path in where.iterdir():
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            if re.fullmatch(r"[0-9a-f]{40}\.program", path.name):
                entries.append((status.st_mtime, status.st_size, path))
            elif (
                re.fullmatch(r"[0-9a-f]{32}\.tmp", path.name)
                and time.time() - status.st_mtime > _STALE_SECONDS
            ):
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)
