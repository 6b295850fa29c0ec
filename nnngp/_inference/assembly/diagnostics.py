"""Whether a sampler's draws can be trusted (Vehtari et al., 2021)."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._runtime.compiling import compiled
from ..._runtime.precision import to_numpy
from ..._runtime.shapes import AnyArray
from ..density.joint import Joint, varying_part
from .completion import Draws

# Enough for predictions; a parameter's tails would need more.
MAX_R_HAT = 1.05
MIN_ESS = 50
_FIELD_SITES = 256  # Among more, the worst of them would fail by chance alone.
_LEAST_DRAWS = 8


def diagnose(
    whole: Joint, draws: Draws, chains: Int[np.ndarray, "chains draws"], diverging: AnyArray | None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The worst R-hat and effective sample sizes of each quantity, and what is wrong."""
    diverging = np.zeros(chains.shape, bool) if diverging is None else np.asarray(diverging)
    columns = _quantities(whole, draws)
    if chains.shape[1] < _LEAST_DRAWS or not columns:
        return {"diverging": diverging}, ("the draws are too few, or all the same",)
    owner = np.repeat(list(columns), [values.shape[1] for values in columns.values()])
    statistics = np.asarray(_statistics(np.hstack(list(columns.values()))[chains]))
    r_hat, bulk, tail = (
        {name: float(worst(row[owner == name])) for name in columns}
        for row, worst in zip(statistics, (np.max, np.min, np.min), strict=True)
    )
    problems = []
    if bad := [name for name in columns if not r_hat[name] <= MAX_R_HAT]:
        problems.append(f"R-hat exceeds {MAX_R_HAT} for {bad}; raise `num_warmup` and `num_draws`")
    if bad := [name for name in columns if not min(bulk[name], tail[name]) >= MIN_ESS]:
        problems.append(
            f"the effective sample size is under {MIN_ESS} for {bad}; raise `num_draws`"
        )
    if diverging.any():
        problems.append(f"{diverging.sum()} transitions diverged; raise `target_acceptance`")
    return {"r_hat": r_hat, "ess_bulk": bulk, "ess_tail": tail, "diverging": diverging}, tuple(
        problems
    )


def _quantities(whole: Joint, draws: Draws) -> dict[str, Float[np.ndarray, "draws entries"]]:
    found = {}
    if (varying := varying_part(whole, draws.parameters)) is not None:
        base = whole.model.estimates()
        estimates = to_numpy(eqx.combine(varying, whole.model)).estimates()
        found = {name: v for name, v in estimates.items() if np.ndim(v) > np.ndim(base[name])}
    if np.ptp(b := draws.parameters[:, len(whole.center) :], axis=0).any():
        found["beta"] = b
    if whole.form.size:
        found["w"] = draws.field[:, :: -(-draws.field.shape[1] // _FIELD_SITES)]
    return {name: values.reshape(len(values), -1) for name, values in found.items() if values.size}


@compiled
def _statistics(draws: jax.Array) -> tuple[jax.Array, ...]:
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat  # Slow to import.

    return rhat(draws).ravel(), ess_bulk(draws).ravel(), ess_tail(draws).ravel()
