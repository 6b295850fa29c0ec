"""The type checker behind jaxtyping's import hook."""

import typing

from beartype import beartype
from jaxtyping import AbstractArray


def has_shape(hint):
    own = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return own or any(map(has_shape, typing.get_args(hint)))


def check(function):
    """Only arrays are checked, so that other bad input reaches the library's own errors."""
    hints = function.__annotations__
    function.__annotations__ = {name: hint for name, hint in hints.items() if has_shape(hint)}
    return beartype(function)
