"""Finite approximations of g, the Gaussian process on the rescaled neighbor values."""

import abc
import warnings
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._runtime.aliases import Numbers
from .._runtime.errors import check_count
from .._runtime.precision import is_traced
from .._runtime.records import replace
from .._runtime.shapes import Array
from .kernels import matern32
from .neighborhood import jitter, safe_sqrt
from .parameters import AbstractPart, Parameter, as_parameter

_DRIFT = 0.05  # The prior s.d. of a trained point's coordinates, in ranges of the kernel of `g`.


class AbstractLowRank(AbstractPart):
    """`g(x) ≈ features(x) · u + sqrt(extra(x)) · ξ`, with `u` shared and `ξ` the site's own.

    Write `__call__` for one input. `g` has variance one, so aim for
    `features @ features + extra = 1`. Write `adapt` to place a basis among the inputs.

    Attributes:
        is_dense: A trait: the basis is all the sites' inputs, which `bind_inputs` is then given.

    Example:
        >>> class Cosines(nnngp.AbstractLowRank):
        ...     def __call__(self, point):
        ...         return jnp.cos(point) / jnp.sqrt(len(point)), jnp.mean(jnp.sin(point) ** 2)
        >>> mean = nnngp.GPResidualMean(Cosines())
    """

    is_dense: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, point: Float[Array, " neighbors"]
    ) -> tuple[Float[Array, " rank"], Float[Array, ""]]:
        """The features and the extra variance at one input."""

    def adapt(self, inputs: Float[np.ndarray, "sample neighbors"]) -> Self:
        """A copy that suits a sample of the inputs. Called once, before fitting."""
        return self

    def bind_inputs(self, inputs: Float[Array, "sites neighbors"]) -> Self:
        """Where `is_dense`, a copy whose basis is these inputs."""
        return self

    def stretched_by(self, factors: Float[Array, " neighbors"]) -> Self:
        """A copy for inputs that have been multiplied by these factors since `adapt`."""
        return self


class AbstractInducing(AbstractLowRank):
    """A projection on inducing points.

    Args:
        points: How many to place by k-means, or an array of them, one to a row.
        train: Move them during the fit, under a prior around where they began.
    """

    points: Parameter
    count: int = eqx.field(static=True)

    def __init__(self, points: int | Numbers = 50, *, train: bool = False) -> None:
        counted = np.ndim(points) == 0
        self.count = check_count("points", points if counted else np.shape(points)[0])
        given = as_parameter(None if counted else points, "points", ndim=2)
        self.points = replace(given, fixed=not train, name="")

    def adapt(self, inputs: Float[np.ndarray, "sample neighbors"]) -> Self:
        if self.points.value is not None:
            if self.points.value.shape[1] != inputs.shape[1]:
                raise ValueError(
                    f"`points` has {self.points.value.shape[1]} columns, but sites have "
                    f"{inputs.shape[1]} neighbors. Pass one column for each neighbor."
                )
            return self._anchored(self.points)
        centers = np.unique(inputs, axis=0)
        if len(centers) > self.count:
            from scipy.cluster.vq import kmeans2

            with warnings.catch_warnings(action="ignore"):  # An empty cluster keeps its center.
                centers, _ = kmeans2(inputs, self.count, minit="++", rng=0)
        return self._anchored(self.points.start_at(centers))

    def stretched_by(self, factors: Float[Array, " neighbors"]) -> Self:
        return replace(self, points=replace(self.points, value=self.points.value * factors))

    def _anchored(self, points: Parameter) -> Self:
        """Free points have far more coordinates than a fit has sites, so a prior holds them."""
        if points.fixed or is_traced(points):
            return replace(self, points=points)
        anchors = np.array(points.value)
        prior = self.points.prior or (lambda x: -(((x - anchors) / _DRIFT) ** 2).sum() / 2)
        return replace(self, points=replace(points, prior=prior))


@final
class FIC(AbstractInducing):
    """The paper's fully independent conditional: what the projection misses becomes noise."""

    __init__ = AbstractInducing.__init__

    def __call__(self, point: Float[Array, " neighbors"]) -> tuple[Array, Array]:
        return _project(self.points.value, point)


@final
class Nystrom(AbstractInducing):
    """The projection alone."""

    __init__ = AbstractInducing.__init__

    def __call__(self, point: Float[Array, " neighbors"]) -> tuple[Array, Array]:
        return _project(self.points.value, point)[0], jnp.zeros(())


@final
class Exact(AbstractLowRank):
    """No approximation: the paper's Propositions 1 and 2, at a cost cubic in the sites."""

    inputs: Float[Array, "sites neighbors"] | None
    is_dense: ClassVar[bool] = True

    def __init__(self) -> None:
        self.inputs = None

    def __call__(self, point: Float[Array, " neighbors"]) -> tuple[Array, Array]:
        return _project(point[None] if self.inputs is None else self.inputs, point)

    def bind_inputs(self, inputs: Float[Array, "sites neighbors"]) -> Self:
        return replace(self, inputs=inputs)


def _project(
    basis: Float[Array, "rank neighbors"], point: Float[Array, " neighbors"]
) -> tuple[Float[Array, " rank"], Float[Array, ""]]:
    """Under `vmap` over points, the factorization is done once."""
    basis = jnp.asarray(basis)
    norms = (basis**2).sum(1)
    identity = jnp.eye(len(basis))
    gram = matern32(safe_sqrt(norms[:, None] + norms - 2 * basis @ basis.T))
    factor = jnp.linalg.cholesky(gram + 10 * jitter(gram) * identity)
    cross = matern32(safe_sqrt(norms + point @ point - 2 * point @ basis.T))
    features = cross @ solve_triangular(factor, identity, lower=True).T
    return features, jnp.maximum(1 - (features**2).sum(), 0.0)
