"""A kernel's scale, range and anisotropy as fields over the map."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._geometry.ordering import lexical_order, order_sites
from .._runtime.errors import check_count
from .._runtime.records import replace
from .._runtime.shapes import Array, Scalar
from .parameters import AbstractPart, Parameter, constant

KINDS = ("scale", "range", "anisotropy")
_PLACING_SITES = 2000  # Enough to show the map's outline.
_FADE = 0.05  # Where the bumps' squares sum to less than this, the model returns to stationary.
_LARGEST_EFFECT = 3.0  # In logs. Covariates far outside their training range do no more.


@final
class Local(AbstractPart):
    """Each site's conditional uses the kernel with that site's own scale, range and anisotropy.

    Their logarithms are linear in a basis. The weights have a normal prior whose width the fit
    learns, so they vanish where the data do not ask for them.

    Args:
        num_bumps: How many Gaussian bumps give smooth change across the map; 0 for none.
        covariates: Names of the fit's covariates to follow. A categorical one, such as a region's
            label, gives each of its categories parameters of its own.
    """

    num_bumps: int = eqx.field(static=True)
    covariates: tuple[str, ...] = eqx.field(static=True)
    centers: Parameter
    lens: Parameter
    mixing: Parameter
    widths: Parameter
    weights: Parameter

    def __init__(self, num_bumps: int = 25, covariates: Sequence[str] | str = ()) -> None:
        self.num_bumps = check_count("num_bumps", num_bumps, 0)
        self.covariates = tuple(
            map(str, [covariates] if isinstance(covariates, str) else covariates)
        )
        if not (self.num_bumps or self.covariates):
            raise ValueError("`num_bumps` is 0 and `covariates` is empty. Pass one or both.")
        self.centers = self.lens = self.mixing = self.widths = self.weights = constant()

    def __call__(
        self, location: Float[Array, " axes"], covariates: Float[Array, " terms"]
    ) -> tuple[Scalar, Float[Array, "axes axes"]]:
        """The factor of the field's standard deviation, and the matrix that multiplies offsets."""
        return scale_and_shape(effects_at(self, location, covariates), len(location))

    def estimates(self) -> dict[str, Any]:
        """The prior standard deviation that the fit chose for the logarithm of each kind."""
        widths = self.widths.value
        sources = [("", self.num_bumps), ("_by_covariates", self.covariates)]
        return {
            f"local_{kind}{suffix}": widths[..., row, column]
            for row, (suffix, used) in enumerate(sources)
            for column, kind in enumerate(KINDS)
            if used and (kind != "anisotropy" or self.lens.value.shape[-1] > 1)
        }


def placed(
    local: Local,
    points: Float[np.ndarray, "sites axes"],
    metric: Float[np.ndarray, "axes axes"],
    covariates: Float[np.ndarray, "rows terms"],
    columns: dict[str, tuple[list[int], bool]],
) -> Local:
    """A stationary copy whose basis suits these data, with its weights held at zero.

    `columns` gives each covariate's columns, and whether it is categorical.
    """
    if absent := [name for name in local.covariates if name not in columns]:
        raise ValueError(
            f"`local` follows the covariates {absent}, but those that vary are "
            f"{list(columns)}. Pass them among `covariates`, and leave them to a LinearTrend."
        )
    # Whatever the order of the rows.
    points = points[lexical_order(points)[:: 1 + len(points) // _PLACING_SITES]]
    centers = points[order_sites(points @ metric, "maximin")[: local.num_bumps + 1]]
    spacing = np.linalg.norm((centers[:-1] - centers[-1]) @ metric, axis=1).min(initial=np.inf)
    design = np.column_stack([np.ones(len(covariates)), covariates])
    identity = np.eye(design.shape[1])
    blocks = [np.zeros((design.shape[1], 0))]
    for chosen, categorical in (columns[name] for name in local.covariates):
        block = identity[:, 1:][:, chosen]
        if categorical:  # The baseline category is a region like any other.
            block = np.column_stack([identity[0] - block.sum(1), block])
        values = design @ block
        block[0] -= values.mean(0)
        blocks.append(block if categorical else block / values.std(0))
    mixing = np.hstack(blocks)
    axes = points.shape[1]
    return replace(
        local,
        centers=constant(centers[:-1]),
        lens=constant(metric / spacing),
        mixing=constant(mixing),
        widths=constant(np.zeros((2, len(KINDS)))),
        weights=constant(np.zeros((len(centers) - 1 + mixing.shape[1], 1 + len(_shapes(axes))))),
    )


def with_weights(
    local: Local, widths: Float[np.ndarray, "2 3"], weights: Float[np.ndarray, "basis effects"]
) -> Local:
    """A copy with free weights, which are in units of these widths."""
    free = Parameter(weights, prior=_standard_normal, name="")
    return replace(local, widths=constant(widths), weights=free)


def prior_groups(local: Local) -> Int[np.ndarray, "basis effects"]:
    """The position in the flattened `widths` of each weight's."""
    size, effects = local.weights.value.shape
    source = np.arange(size) >= len(local.centers.value)
    return len(KINDS) * source[:, None] + np.minimum(np.arange(effects), 2)


def basis_at(local: Local, location: Array, covariates: Array) -> Float[Array, " basis"]:
    bumps = jnp.exp(-(((location - local.centers.value) @ local.lens.value) ** 2).sum(1) / 2)
    bumps /= jnp.sqrt(bumps @ bumps + _FADE)
    mixing = local.mixing.value
    followed = mixing[0] + covariates @ mixing[1:] if local.covariates else jnp.zeros(0)
    return jnp.append(bumps, followed)


def effects_at(local: Local, location: Array, covariates: Array) -> Float[Array, " effects"]:
    weights = local.weights.value * local.widths.value.ravel()[prior_groups(local)]
    return basis_at(local, location, covariates) @ weights


def scale_and_shape(effects: Array, axes: int) -> tuple[Array, Array]:
    effects = _LARGEST_EFFECT * jnp.tanh(effects / _LARGEST_EFFECT)
    step = -(effects[1:, None, None] * _shapes(axes)).sum(0) / 8

    def square(matrix: Array) -> Array:
        return (matrix[:, :, None] * matrix).sum(1)

    # The exponential of a symmetric matrix, by scaling and squaring.
    return jnp.exp(effects[0]), square(square(square(jnp.eye(axes) + step + square(step) / 2)))


def _shapes(axes: int) -> Float[np.ndarray, "count axes axes"]:
    """The identity, then an orthogonal basis of the symmetric matrices of trace zero."""
    unit = np.eye(axes)
    contrasts = [(unit[:k].sum(0) - k * unit[k]) * np.sqrt(2 / (k + k * k)) for k in range(1, axes)]
    shears = [np.outer(unit[i], unit[j]) for i, j in zip(*np.triu_indices(axes, 1), strict=True)]
    return np.array([unit, *map(np.diag, contrasts), *(shear + shear.T for shear in shears)])


def _standard_normal(weights: Array) -> Array:
    return -(weights**2).sum() / 2
