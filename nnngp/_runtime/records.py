"""Changing a record means making another."""

from typing import TypeVar

T = TypeVar("T")


def replace(module: T, **changes: object) -> T:
    """A copy with some fields changed, whatever the class's constructor takes."""
    # Equinox would keep what `copy.copy` makes for good, as a module that is still being built.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **changes)
    return changed
