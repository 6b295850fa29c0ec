"""The linear model of coregionalization: one kernel for several responses."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from .covariance import AbstractCovariance, AbstractPairKernel, covariance
from .parameters import Parameter
from .row import Row

#: The last columns of its rows: the response's number, the site's, and the square root of the
#: row's share of a sample's noise variance.
TAGS = ("<response>", "<site>", "<amplitude>")


@final
class Coregionalized(AbstractPairKernel):
    """Each term times its own covariance matrix among the responses.

    One more matrix is that of the noise, which responses share where they have the same site.

    Attributes:
        spreads: The square roots of those matrices' diagonals.
        leanings: Below the diagonal of their Cholesky factors, each entry over its row's last,
            through an arcsinh. Any values give a valid correlation matrix.
    """

    terms: tuple[AbstractCovariance, ...]
    spreads: Parameter
    leanings: Parameter

    def __call__(self, a: Row, b: Row) -> Float[Array, ""]:
        response, site, amplitude = TAGS
        matrices = self.matrices()
        numbers = range(matrices.shape[1])
        parts = [covariance(term, _untagged(a), _untagged(b)) for term in self.terms]
        parts.append((a[site] == b[site]) * a[amplitude] * b[amplitude])

        # Masks, since the gradient of an index is a slow scatter.
        def between(matrix: Array) -> Array:
            pairs = ((j, k) for j in numbers for k in numbers)
            masks = ((a[response] == j) & (b[response] == k) for j, k in pairs)
            return sum(map(jnp.multiply, masks, matrix.ravel()), jnp.zeros(()))

        return sum(map(jnp.multiply, parts, map(between, matrices)), jnp.zeros(()))

    def matrices(self) -> Float[Array, "matrices responses responses"]:
        factors = self.spreads.value[..., None] * self.correlation_factors()
        return (factors[:, :, None] * factors[:, None]).sum(3)

    def correlation_factors(self) -> Float[Array, "matrices responses responses"]:
        count, size = self.spreads.value.shape
        rows, columns = np.tril_indices(size, -1)
        lower = (
            jnp.zeros((count, size, size)).at[:, rows, columns].set(jnp.sinh(self.leanings.value))
        )
        lower += np.eye(size)
        return lower / jnp.linalg.norm(lower, axis=2, keepdims=True)

    def log_prior(self) -> Scalar:
        """The root of each determinant, so that a few rows do not make two responses one."""
        return jnp.log(jnp.diagonal(self.correlation_factors(), axis1=1, axis2=2)).sum()


def _untagged(row: Row) -> Row:
    names = row.names[: -len(TAGS)]
    return replace(
        row, names=names, values=row.values[: len(names)], sphere=row.sphere * bool(names)
    )
