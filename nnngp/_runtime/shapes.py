"""Array types for annotations. The tests check their shapes at run time."""

from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxtyping import Array
    from numpy import ndarray as HostArray
else:
    # Code that is written for JAX is also called with NumPy arrays and plain numbers, and some that
    # is written for NumPy is also traced.
    from jaxtyping import ArrayLike as Array
    from jaxtyping import ArrayLike as HostArray

__all__ = ["AnyArray", "Array", "Column", "Either", "HostArray", "Scalar", "Stacked"]

#: For what is NumPy's on the host and JAX's inside a compiled program.
AnyArray: TypeAlias = np.ndarray | jax.Array
#: For a function whose result is of the kind that it was given.
Either = TypeVar("Either", np.ndarray, jax.Array)
Scalar = Float[Array, ""]
Stacked = Float[Array, "..."]  # A scalar, which gains leading axes where distributions are stacked.
Column = Float[np.ndarray, " rows"]
