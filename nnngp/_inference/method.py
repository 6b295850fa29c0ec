"""What an inference method must provide, and what it may return."""

import abc
import dataclasses
from typing import cast, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._parts.model import Model
from .._runtime.errors import FitError
from .._runtime.seeds import to_key
from .._runtime.shapes import AnyArray
from .optimize.search import MAX_STEPS
from .target import Target


@final
@dataclasses.dataclass(frozen=True)
class Result:
    """What `AbstractMethod.run` may return in place of bare positions, to say more.

    Attributes:
        positions: Shape `(draws, size)` or `(chains, draws, size)`.
        mode: For an optimizer, the position that it found. The draws then stand only for the field,
            and the fit adds a normal approximation for the coefficients and the parameters.
        problems: Why the method has not converged. The fit warns of each, and is not `converged`.
        trace: Becomes `Fit.trace`. For draws it is by default their log density.
        curvature: At the mode, minus the Hessian of the log density in the parameters and the
            coefficients, with NaN where it is unknown. It gives standard errors. The weights of
            networks may be left out.
        bound: A lower bound on the log likelihood, for models that have no exact one.
        diverging: Which transitions of each chain diverged.
        name: The method's, for the summary; by default that of its class.
        statistics: Of each transition, under ArviZ's names, such as `energy`.
        history: Joins `Fit.history`: for each stage, a dictionary of columns.
        bound_error: The Monte Carlo standard error of `bound`.
    """

    positions: Float[AnyArray, "*draws size"]
    mode: Float[AnyArray, " size"] | None = None
    problems: tuple[str, ...] = ()
    trace: Float[AnyArray, "..."] | None = None
    curvature: Float[AnyArray, "parameters parameters"] | None = None
    bound: float | None = None
    diverging: Bool[AnyArray, "chains steps"] | None = None
    name: str | None = None
    statistics: dict[str, np.ndarray] | None = None
    history: dict[str, dict[str, np.ndarray]] | None = None
    bound_error: float | None = None


class AbstractMethod(eqx.Module):
    """A way from a `Target` to positions. Write `run`.

    The fit turns the positions into models, fields and coefficients, so prediction, draws and
    saving need nothing more. It checks draws by R-hat and the effective sample size, and takes a
    single position as a mode.

    Example:
        >>> class Metropolis(nnngp.AbstractMethod):
        ...     def run(self, target, key):
        ...         import blackjax
        ...
        ...         steps = jnp.full(target.size, 0.8)
        ...         walk = blackjax.normal_random_walk(target.log_density, steps)
        ...
        ...         def step(state, key):
        ...             state, _ = walk.step(key, state)
        ...             return state, state.position
        ...
        ...         return jax.lax.scan(step, walk.init(target.initial), jr.split(key, 8000))[1]
        >>> model = nnngp.zoo.nngp(kernel=nnngp.Matern32(nnngp.fixed(1.0)), latent=False)
        >>> fit = nnngp.fit(model, coords, y, key=key, method=Metropolis(), coefficients=[0])
    """

    @abc.abstractmethod
    def run(self, target: Target, key: PRNGKeyArray) -> Float[AnyArray, "*draws size"] | Result:
        """Positions of shape `(draws, size)` or `(chains, draws, size)`. It runs in float64."""

    def prepare(self, model: Model, num_sites: int) -> Model:
        """The model as this method will fit it, or an error if the two do not suit.

        It is called before any work is done.
        """
        return model

    def initial_steps(self, model: Model) -> int:
        """The most steps that the initial fit may take."""
        return MAX_STEPS


def as_result(returned: object, target: Target, name: str) -> Result:
    """What a method returned, checked, with positions of shape `(chains, draws, size)`."""
    result = returned if isinstance(returned, Result) else Result(cast(AnyArray, returned))
    is_array = isinstance(result.positions, np.ndarray | jax.Array)
    positions = np.asarray(result.positions, float) if is_array else np.zeros(())
    if (
        not 1 <= positions.ndim <= 3
        or positions.shape[-1] != target.size
        or 0 in positions.shape[:-1]
    ):
        found = f"shape {positions.shape}" if is_array else f"{returned!r:.60}"
        raise ValueError(
            f"`method`: {name}.run returned {found}. Return positions of shape "
            f"(draws, {target.size}) or (chains, draws, {target.size})."
        )
    if not np.isfinite(positions).all():
        raise FitError(
            f"{name} ended on values that are not finite. Leave parameters out so that they start "
            "from the data, and check any part of your own with `nnngp.testing.check`."
        )
    positions = positions[(None,) * (3 - positions.ndim)]
    mode = None if result.mode is None else np.asarray(result.mode, float)
    if mode is None and positions.shape[:2] == (1, 1):
        mode = positions[0, 0]
        positions = target.around(mode, to_key(np.zeros(2, np.uint32)))[None]
    plain = ~target.joint.network_mask()
    if result.curvature is not None and len(result.curvature) == len(plain):
        curvature = np.asarray(result.curvature)[np.ix_(plain, plain)]
        result = dataclasses.replace(result, curvature=curvature)
    return dataclasses.replace(result, positions=positions, mode=mode, name=result.name or name)


def stage_table(trace: np.ndarray) -> dict[str, np.ndarray]:
    """The history of a stage that holds no sites out."""
    return {"step": np.arange(len(trace)), "training": np.asarray(trace)}
