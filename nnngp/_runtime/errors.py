"""Errors, warnings, and the small guards that every layer uses."""

import contextlib
import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, final

import numpy as np
from jaxtyping import Bool

_WRAPPERS = ("nnngp", "equinox", "jaxtyping")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


@final
class FitError(RuntimeError):
    """The fit diverged and could not be recovered."""


@final
class ConvergenceWarning(UserWarning):
    """The fit ended before it converged; `fit.converged` is false."""


@final
class DataWarning(UserWarning):
    """The result is right for the data as given, and they are worth a second look."""


@final
class MissingColumnError(ValueError):
    """A trend or a kernel reads a column that the data do not have."""

    def __init__(self, column: str, available: Collection[str]) -> None:
        super().__init__(column, list(available))
        self.column, self.available = self.args

    def __str__(self) -> str:
        more = ", ..." if len(self.available) > 30 else ""
        return (
            f"`model` reads the column {self.column!r}, but the columns at hand are "
            f"{self.available[:30]}{more}. Correct the name, or add that column to `coords` or "
            "`covariates`."
        )


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and the libraries that wrap its functions."""
    frame = inspect.currentframe()
    assert frame is not None
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def naming(argument: str) -> Iterator[None]:
    """Name the argument in a refusal from code that does not know which it is reading."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or str(error).startswith("`"):
            raise
        raise ValueError(f"`{argument}`: {error}") from error


def name_rows(bad: Bool[np.ndarray, " rows"]) -> str:
    rows = np.flatnonzero(bad)
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number of at least {minimum}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` is {value!r}, which is unknown. Choose from {list(choices)}.")
    return value


def check_instance(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        raise TypeError(
            f"`{name}` is {value!r:.60}, not an instance of {kind.__name__}. "
            f"Pass, for example, {example}."
        )
    return value


def check_memory(request: str, num_floats: float, alternative: str) -> None:
    """Refuse a request that would take more than half of the machine's memory, or a container's."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        total = 16 * 2**30
    total = min([total, *_container_limits()])
    if 8 * num_floats > total / 2:
        raise MemoryError(
            f"{request} needs about {8 * num_floats / 1e9:,.0f} GB, more than half of this "
            f"machine's {total / 1e9:,.0f} GB. {alternative}"
        )


def _container_limits() -> list[int]:
    """Those of the process's control group and of the groups above it, in either version."""
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.rpartition(":")[2].lstrip("/"))
            groups += [own, *own.parents]
    limits = []
    for group in set(groups):
        for name in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # No limit is spelled "max".
                limits.append(int((CONTROL_GROUPS / name).read_text()))
    return limits


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(extra, module.partition(".")[0])
        raise ImportError(
            f"This needs {package}, which is optional. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a checkout of nnngp.'
        ) from error
