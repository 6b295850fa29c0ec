"""A fit's estimates as a table."""

import dataclasses
from typing import Any, final

import equinox as eqx
import numpy as np

from .._parts.parameters import replace
from .posterior import Posterior, Report


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Estimates in the paper's notation and the caller's units. Print it, or index it by name.

    Attributes:
        heading: The method, the size of the data, and whether the fit converged.
        estimates: By name; the regression's are `beta[intercept]` and so on. Under NUTS they
            are posterior means.
        standard_errors: For the regression, and under NUTS for every sampled parameter.
        diagnostics: Under NUTS, `r_hat`, `ess_bulk` and `ess_tail` by name, and the number of
            `divergences`. For `beta` and the field `w` they are the worst over the entries.
    """

    heading: str
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    diagnostics: dict[str, Any]

    def __getitem__(self, name: str) -> float:
        return self.estimates[name]

    def __repr__(self) -> str:
        columns = {"estimate": self.estimates, "std. error": self.standard_errors}
        columns |= {k: v for k, v in self.diagnostics.items() if isinstance(v, dict)}
        names = dict.fromkeys(name for column in columns.values() for name in column)
        return f"{self.heading}\n{format_table(list(names), columns)}"


def format_table(names: list[str], columns: dict[str, dict[str, float]]) -> str:
    """Names come from users, so their control characters are shown and not obeyed."""
    labels = ["".join(c if c.isprintable() else repr(c)[1:-1] for c in str(n)) for n in names]
    width = max(map(len, labels), default=0)
    lines = [" " * width + "".join(f"{title:>12}" for title in columns)]
    for name, label in zip(names, labels, strict=True):
        cells = (f"{c[name]:>12.4g}" if name in c else " " * 12 for c in columns.values())
        lines.append((label.ljust(width) + "".join(cells)).rstrip())
    return "\n".join(lines)


def parameter_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    """Each reported parameter with a leading axis: of draws if it was sampled, or else of one."""
    points = posterior.model.estimates()
    model = eqx.combine(posterior.varying or posterior.model, posterior.model)
    return {
        name: np.reshape(value, (-1, *np.shape(points[name])))
        for name, value in model.estimates().items()
        if np.size(value)
    }


def summarize_fit(posterior: Posterior, report: Report, terms: list[str]) -> Summary:
    names = [f"beta[{term}]" for term in terms]
    estimates = dict(zip(names, posterior.coefficients.mean(0).tolist(), strict=True))
    variances = zip(names, np.diag(report.covariance), strict=True)
    errors = {name: float(np.sqrt(variance)) for name, variance in variances if variance > 0}
    sampled = posterior if report.chains is not None else replace(posterior, varying=None)
    for name, draws in parameter_draws(sampled).items():
        for entry, column in enumerate(draws.reshape(len(draws), -1).T):
            label = name if draws.ndim == 1 else f"{name}[{entry}]"
            estimates[label] = float(column.mean())
            if len(column) > 1:
                errors[label] = float(column.std(ddof=1))
    diagnostics: dict[str, Any] = {
        k: dict(v) for k, v in report.diagnostics.items() if k != "diverging"
    }
    status = "NOT CONVERGED: " + "; ".join(report.problems) if report.problems else "converged"
    if "diverging" in report.diagnostics:
        diagnostics |= {"divergences": int(report.diagnostics["diverging"].sum())}
        status += f" ({diagnostics['divergences']} divergences)"
    heading = (
        f"{(report.rows >= 0).sum():,} observations, {posterior.graph.size:,} sites, "
        f"{posterior.graph.neighbors.shape[1]} neighbors; {report.method}, {status}"
    )
    return Summary(heading, estimates, errors, diagnostics)
