"""Checks jaxtyping's shapes at run time, in every module of the library."""

import inspect
import sys
import typing
from importlib.machinery import SourceFileLoader

import jaxtyping
from beartype import beartype


def has_shape(hint):
    own = isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)
    return own or any(map(has_shape, typing.get_args(hint)))


def check(function):
    """Only arrays are checked, so that other bad input reaches the library's own errors."""
    hints = function.__annotations__
    function.__annotations__ = {name: hint for name, hint in hints.items() if has_shape(hint)}
    return beartype(function)


def install():
    """The hook would wrap every function, which takes a third of the tests' time in Python."""
    wrap = jaxtyping.jaxtyped

    def where_needed(*, typechecker):
        def decorate(target):
            is_plain = inspect.isfunction(target)
            if is_plain and not any(map(has_shape, target.__annotations__.values())):
                return target
            return wrap(target, typechecker=typechecker)

        return decorate

    jaxtyping.jaxtyped = where_needed
    if sys.version_info >= (3, 15):  # The hook's cache of bytecode fails there, so it gets none.
        loader = jaxtyping._import_hook._JaxtypingLoader
        loader.exec_module = SourceFileLoader.exec_module
        loader.get_code = lambda own, _: own.source_to_code(own.get_data(own.path), own.path)
    jaxtyping.install_import_hook("nnngp", f"{__name__}.check")
