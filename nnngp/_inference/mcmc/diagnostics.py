"""Whether chains can be trusted."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from blackjax.diagnostics import ess_bulk, ess_tail, rhat
from jaxtyping import Bool, Int

from ..._runtime.compiling import compiled
from ..._runtime.precision import to_numpy
from ..problem.draws import Draws, varying_part
from ..problem.objective import Problem

MAX_R_HAT, MIN_ESS = 1.05, 50  # Enough for predictions; a parameter's tails would need more.
_FIELD_SITES = 256  # Among more, the worst of them would fail by chance alone.


def diagnose(
    problem: Problem,
    draws: Draws,
    chains: Int[np.ndarray, "chains draws"],
    diverging: Bool[np.ndarray, "chains draws"],
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The worst R-hat and effective sample sizes of each quantity, and what is wrong."""
    quantities = {}
    if len(draws.points) > 1:
        varying = varying_part(problem.model, draws.points)
        estimates = to_numpy(eqx.combine(varying, problem.model)).estimates()
        base = problem.model.estimates()
        quantities = {k: v for k, v in estimates.items() if np.ndim(v) > np.ndim(base[k])}
        quantities["beta"] = draws.points[:, len(problem.center) :]
    if problem.frame is not None:
        quantities["w"] = draws.field[:, :: -(-draws.field.shape[1] // _FIELD_SITES)]
    columns = {k: v.reshape(len(v), -1) for k, v in quantities.items() if v.size}
    owner = np.repeat(list(columns), [v.shape[1] for v in columns.values()])
    values = np.asarray(_statistics(np.hstack(list(columns.values()))[chains]))
    found: dict[str, Any] = {
        label: {name: float(worst(row[owner == name])) for name in columns}
        for label, row, worst in zip(
            ("r_hat", "ess_bulk", "ess_tail"), values, (np.max, np.min, np.min), strict=True
        )
    }
    problems = []
    if bad := [name for name in columns if not found["r_hat"][name] <= MAX_R_HAT]:
        problems.append(f"R-hat exceeds {MAX_R_HAT} for {bad}; raise `num_warmup` and `num_draws`")
    if bad := [
        n for n in columns if not min(found["ess_bulk"][n], found["ess_tail"][n]) >= MIN_ESS
    ]:
        problems.append(
            f"the effective sample size is under {MIN_ESS} for {bad}; raise `num_draws`"
        )
    if diverging.any():
        problems.append(f"{diverging.sum()} transitions diverged; raise `target_acceptance`")
    return found | {"diverging": diverging}, tuple(problems)


@compiled
def _statistics(draws: jax.Array) -> tuple[jax.Array, ...]:
    return rhat(draws).ravel(), ess_bulk(draws).ravel(), ess_tail(draws).ravel()
