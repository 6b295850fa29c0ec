"""Array types for annotations. The tests check their shapes at run time."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxtyping import Array
else:  # Code that is written for JAX is also called with NumPy arrays and plain numbers.
    from jaxtyping import ArrayLike as Array

__all__ = ["Array", "Column", "Scalar", "Stacked"]

Scalar = Float[Array, ""]
Stacked = Float[Array, "..."]  # A scalar, which gains leading axes where laws are stacked.
Column = Float[np.ndarray, " rows"]
