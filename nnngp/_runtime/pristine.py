"""Whether the library's code in this process is still what was imported.

A compiled program is filed under a digest of the source. So the digest is taken at import, before
an upgrade can change the files, and a monkeypatch must be noticed, since no file shows it.
"""

import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any

_EXEMPT = ("nnngp._runtime.cache", "nnngp._runtime.threads", __name__)  # No program holds these.
_owners: list[tuple[Any, dict[str, Any]]] = []
_code: list[tuple[Any, Any]] = []
_digest = hashlib.sha256()


def seal() -> None:
    """Remember the source, and every attribute of our modules and classes. Called on import."""
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        _digest.update(path.read_bytes())
    for name, module in list(sys.modules.items()):
        if name.startswith("nnngp._") and name not in _EXEMPT:
            classes = [v for v in vars(module).values() if isinstance(v, type)]
            for owner in (module, *(kind for kind in classes if kind.__module__ == name)):
                _owners.append((owner, dict(vars(owner))))
                _code.extend((f, f.__code__) for f in vars(owner).values() if inspect.isfunction(f))


def source_digest() -> str:
    return _digest.hexdigest()


def is_sealed(kind: type) -> bool:
    """Whether the class was ours on import, whatever module it claims."""
    return any(owner is kind for owner, _ in _owners)


def is_pristine() -> bool:
    for owner, before in _owners:
        now = vars(owner)
        if any(now.get(name) is not value for name, value in before.items()):
            return False
        # A new method hides an inherited one. Python adds only data, such as `__slotnames__`.
        if any(hasattr(now[name], "__get__") for name in now.keys() - before.keys()):
            return False
    return bool(_owners) and all(function.__code__ is code for function, code in _code)
