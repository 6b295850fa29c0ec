"""Array types for annotations. The tests check their shapes at run time."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxtyping import Array
else:  # Code that is written for JAX is also called with NumPy arrays and plain numbers.
    from jaxtyping import ArrayLike as Array

__all__ = ["Array", "Column", "Scalar", "Stacked", "Tensor"]

# What a record holds: NumPy on the host, and JAX's arrays inside a compiled program.
# Which of the two depends on the caller, and only the tests' checks at run time can follow that.
if TYPE_CHECKING:
    Tensor: TypeAlias = Any
else:
    Tensor = np.ndarray | jax.Array

Scalar = Float[Array, ""]
Stacked = Float[Array, "..."]  # A scalar, which gains leading axes where distributions are stacked.
Column = Float[np.ndarray, " rows"]
