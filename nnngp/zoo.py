"""Ready-made models. Each only picks parts, so each is also an example of composing one.

All take the arguments of `Model` by keyword, but for `conditional`, `two_stage` and
`climatology`. With `neighbors="informative"` the default `num_neighbors` is doubled.
"""

from ._api.entries import (
    adaptive,
    classes,
    learned,
    local,
    neural,
    nngp,
    nnmp,
    nnngp,
    positive,
    space_time,
)
from ._api.suggest import suggest

__all__ = [
    "adaptive",
    "classes",
    "learned",
    "local",
    "neural",
    "nngp",
    "nnmp",
    "nnngp",
    "positive",
    "space_time",
    "suggest",
]
