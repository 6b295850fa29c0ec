"""Drawing parameters from priors that are known only by their log density."""

import functools
import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from .._runtime.records import replace
from .._runtime.shapes import Array
from .packing import (
    Part,
    constrain,
    free_parameters,
    map_parameters,
    own_log_prior,
    parameter_names,
    unconstrain,
)
from .parameters import AbstractPart, Parameter

_COARSE = np.sinh(np.linspace(-5.3, 5.3, 4001))  # To ±100 on the unconstrained scale.
_WHOLE_LINE = np.sinh(np.linspace(-20, 20, 40_001))
_FINE = 2001
DEFAULT_SD = 0.5  # Narrow enough that every simulated field is one that a user might meet.
_NEGLIGIBLE = 25.0  # In nats below the prior's peak.


def prior_quantiles(
    model: AbstractPart, levels: Float[np.ndarray, "draws size"]
) -> Float[np.ndarray, "draws size"]:
    """Unconstrained positions at these levels of each entry's prior. Uniform levels give draws.

    The prior's distribution function is tabulated on a grid, one entry at a time.
    """
    positions = np.empty(levels.shape)
    paths = [f".{path}" for path in parameter_names(model, np.ones(levels.shape[1], bool))]
    sized = [each for each in free_parameters(model) if each[0].value.size]
    for path, (parameter, span) in zip(paths, sized, strict=True):
        name = f"`{parameter.name}` (model{path})" if parameter.name else f"`model{path}`"
        if parameter.prior is None:
            raise ValueError(
                f"{name} has no proper prior, so it cannot be simulated. Give it one, as in "
                "`nnngp.Parameter(prior=LogNormal(0.0, 0.5))` with FlowJAX's LogNormal, or hold it "
                "with `nnngp.fixed`."
            )
        for entry in range(parameter.value.size):
            grid, below = _tabulate(parameter, entry, name)
            positions[:, span.start + entry] = np.interp(levels[:, span.start + entry], below, grid)
        _check_independent(parameter, positions[:3, span], name)
    return positions


def drawn_from_priors(model: Part, key: PRNGKeyArray) -> Part:
    """The key may be traced, since only the last step, from levels to quantiles, reads it."""
    if not (count := len(_with_priors(model))):
        raise ValueError(
            "`model` has no free parameter with a prior. Give some one, as in "
            "`nnngp.Parameter(prior=LogNormal(0.0, 0.5))` with FlowJAX's LogNormal."
        )
    keys = iter(jr.split(key, count))

    def draw(parameter: Parameter) -> Parameter:
        if parameter.fixed or parameter.prior is None:
            return parameter
        shape = np.shape(parameter.value)
        with jax.core.eval_context(), jax.enable_x64(True):
            grids, levels = _tables(replace(parameter, value=None), shape)
        raw = jax.vmap(jnp.interp)(jr.uniform(next(keys), (len(grids),)), levels, grids)
        return replace(parameter, value=constrain(parameter, raw.reshape(shape)))

    return map_parameters(draw, model)


def given_log_priors(model: AbstractPart, jacobian: bool) -> Float[Array, ""]:
    total = jnp.zeros(())
    for parameter in _with_priors(model):
        if parameter.value is None:
            raise ValueError(
                f"`{parameter.name}` has no value. Give it one, or use `sample_prior`."
            )
        assert parameter.prior is not None
        value = jnp.asarray(parameter.value)
        total += jnp.sum(parameter.prior(value))
        bounds = [bound for bound in (parameter.lower, parameter.upper) if bound is not None]
        if jacobian and bounds:
            slope = math.prod(jnp.abs(value - bound) for bound in bounds) / (np.ptp(bounds) or 1)
            total += jnp.log(slope).sum()
    return total


def _with_priors(model: AbstractPart) -> list[Parameter]:
    leaves = jax.tree.leaves(model, lambda leaf: isinstance(leaf, Parameter))
    return [p for p in leaves if isinstance(p, Parameter) and p.prior is not None and not p.fixed]


@functools.lru_cache(64)
def _tables(parameter: Parameter, shape: tuple[int, ...]) -> Float[np.ndarray, "2 entries grid"]:
    """For a parameter without a value, which is looked for along the whole line."""
    name = f"`{parameter.name or 'model'}`"
    densities = _log_priors(parameter, np.multiply.outer(_WHOLE_LINE, np.ones(shape)))
    mode = _WHOLE_LINE[np.where(np.isfinite(densities), densities, -np.inf).argmax()]
    parameter = replace(parameter, value=constrain(parameter, np.full(shape, mode)))
    tables = np.stack([_tabulate(parameter, k, name) for k in range(parameter.value.size)], 1)
    _check_independent(parameter, tables[0][:, [_FINE // 3, _FINE // 2]].T, name)
    return tables


def with_default_priors(model: Part) -> Part:
    """Each free parameter without a prior gets a log-normal one, or the like, around its value."""

    def complete(parameter: Parameter) -> Parameter:
        if parameter.fixed or parameter.prior is not None:
            return parameter
        center = unconstrain(parameter)
        low = parameter.lower
        high = parameter.upper

        def prior(value: Array) -> Array:
            logs = [jnp.log(abs(value - bound)) for bound in (low, high) if bound is not None]
            raw = value if not logs else logs[0] - sum(logs[1:])
            return -(((raw - center) / DEFAULT_SD) ** 2) / 2 - sum(logs)

        return replace(parameter, prior=prior)

    return map_parameters(complete, model)


def _tabulate(parameter: Parameter, entry: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    start = unconstrain(parameter)

    def log_density(grid: np.ndarray) -> np.ndarray:
        raws = np.tile(start.ravel(), (len(grid), 1))
        raws[:, entry] = grid
        return np.nan_to_num(
            _log_priors(parameter, raws.reshape(-1, *start.shape)), nan=-np.inf, neginf=-np.inf
        )

    grid = start.ravel()[entry] + _COARSE
    values = log_density(grid)
    (alive,) = np.nonzero(values > values.max() - _NEGLIGIBLE)
    if not len(alive) or alive[0] == 0 or alive[-1] == len(grid) - 1:
        raise ValueError(
            f"The prior of {name} is not proper: its density does not fall off, so it cannot be "
            "simulated. Give it one that does."
        )
    grid = np.linspace(grid[alive[0] - 1], grid[alive[-1] + 1], _FINE)
    mass = special.softmax(log_density((grid[1:] + grid[:-1]) / 2))
    return grid, np.r_[0.0, np.cumsum(mass)]


def _check_independent(parameter: Parameter, draws: np.ndarray, name: str) -> None:
    """Swapping some entries between two draws keeps the sum of their log densities, if they are."""
    if parameter.value.size == 1 or len(draws) < 2:
        return
    swap = np.arange(draws.shape[1]) % 2 == 0
    raws = np.array(
        [draws[0], draws[1], np.where(swap, draws[0], draws[1]), np.where(swap, draws[1], draws[0])]
    )
    if abs(_log_priors(parameter, raws.reshape(4, *parameter.value.shape)) @ [1, 1, -1, -1]) > 1e-6:
        raise ValueError(
            f"The prior of {name} ties its entries together. Give them independent priors."
        )


def _log_priors(parameter: Parameter, raws: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(lambda raw: own_log_prior(parameter, raw)))(raws))
