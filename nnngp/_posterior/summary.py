"""A fit's estimates as a table."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import numpy as np

from .._parts.likelihoods import is_discrete
from .._parts.model import Model
from .._parts.packing import named_mask, network_mask, pack, unpack
from .._runtime.errors import import_extra
from .._runtime.records import replace
from .posterior import Posterior, Report
from .ranges import practical_ranges

if TYPE_CHECKING:
    from pandas import DataFrame

EXACT = "exact"
APPROXIMATE = "approximate"
BOUND = "a lower bound"
PROPAGATION = "expectation propagation"  # The name of the method whose draws give a bound.
_DIFFERENCE = 1e-6
_Z = 1.959964
_DRAWS_OF_RANGES = 400
_MARGINALIZED_SITES = 8192  # Integrating out the inducing variables needs all sites in one batch.


@final
class _ByName(dict[str, float]):
    """Under a sum of kernels, a name without its number is the first term's."""

    def __missing__(self, name: str) -> float:
        if f"{name}_1" in self:
            return self[f"{name}_1"]
        raise KeyError(f"The fit has no estimate {name!r}. Use one of {list(self)}.")


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Estimates in the paper's notation and the caller's units. Print it, or index it by name.

    Attributes:
        heading: The method, the size of the data, and whether the fit converged.
        estimates: By name; the regression's are `beta[intercept]` and so on. Under NUTS they
            are posterior means.
        standard_errors: For every estimate. A sampler's are posterior standard deviations.
            Otherwise they come from the curvature at the mode, with the weak priors.
        diagnostics: Under NUTS, `r_hat`, `ess_bulk` and `ess_tail` by name, and the number of
            `divergences`. For `beta` and the field `w` they are the worst over the entries.
        notes: What kind of `log_likelihood` the fit has, and the choices that its size decided.
        intervals: Central, of 95%. A sampler's parameters have those of their draws. The others
            are normal on the unconstrained scale, and so keep within any bounds.
        ranges: The `practical_range`, at which the field's correlation falls to 0.05, in the
            units of distance; under `Anisotropic`, along its first axis. A kernel over named
            columns has one for each factor.
    """

    heading: str
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    diagnostics: dict[str, Any]
    notes: tuple[str, ...] = ()
    intervals: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    ranges: dict[str, float] = dataclasses.field(default_factory=dict)
    _likelihood: Callable[[], float] | None = dataclasses.field(default=None, compare=False)
    _penalty: int | None = None

    @property
    def log_likelihood(self) -> float | None:
        """The fit's, if it has one. It is worked out when first asked for."""
        return None if self._likelihood is None else self._likelihood()

    @property
    def aic(self) -> float | None:
        """`None` for a mere bound, and where weights are shrunk, so that their count misleads."""
        if self._penalty is None or self.log_likelihood is None:
            return None
        return 2 * (self._penalty - self.log_likelihood)

    def to_frame(self) -> "DataFrame":
        """A row for each estimate and range, with `std_error`, `lower` and `upper`."""
        titles = {"std. error": "std_error", "2.5%": "lower", "97.5%": "upper"}
        table = import_extra("pandas", "pandas").DataFrame(self._columns(), dtype=float)
        return table.rename(columns=titles).rename_axis("name")

    def _columns(self) -> dict[str, dict[str, float]]:
        columns = {"estimate": self.estimates | self.ranges, "std. error": self.standard_errors}
        for side, title in enumerate(("2.5%", "97.5%")):
            columns[title] = {name: ends[side] for name, ends in self.intervals.items()}
        return columns | {k: v for k, v in self.diagnostics.items() if isinstance(v, dict)}

    def __getitem__(self, name: str) -> float:
        """An estimate. Under a sum of kernels, a name without its number is the first term's."""
        return _ByName(self.estimates | self.ranges)[name]

    def __repr__(self) -> str:
        columns = self._columns()
        names = dict.fromkeys(name for column in columns.values() for name in column)
        notes = (
            textwrap.fill(f"Note: {note}.", 100, subsequent_indent="  ") for note in self.notes
        )
        scores = {"Log likelihood": self.log_likelihood, "AIC": self.aic}
        line = ", ".join(f"{k} {v:,.1f}" for k, v in scores.items() if v is not None)
        table = format_table(list(names), columns)
        return "\n".join(filter(None, [self.heading, table, line, *notes]))


def format_table(names: list[str], columns: dict[str, dict[str, float]]) -> str:
    """Names come from users, so their control characters are shown and not obeyed."""
    labels = ["".join(c if c.isprintable() else repr(c)[1:-1] for c in str(n)) for n in names]
    width = max(map(len, labels), default=0)
    widths = {title: max(12, len(title) + 2) for title in columns}
    lines = [" " * width + "".join(title.rjust(widths[title]) for title in columns)]
    for name, label in zip(names, labels, strict=True):
        cells = (
            (f"{c[name]:.4g}" if name in c else "").rjust(widths[t]) for t, c in columns.items()
        )
        lines.append((label.ljust(width) + "".join(cells)).rstrip())
    return "\n".join(lines)


def parameter_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    """Each reported parameter with a leading axis: of draws if it was sampled, or else of one."""
    points = posterior.model.estimates()
    model, varying = posterior.without_trend()
    model = replace(
        model if varying is None else eqx.combine(varying, model), trend=posterior.model.trend
    )
    return {
        name: np.reshape(value, (-1, *np.shape(points[name])))
        for name, value in model.estimates().items()
        if np.size(value)
    }


def summarize_fit(
    posterior: Posterior, report: Report, terms: list[str], likelihood: Callable[[], float] | None
) -> Summary:
    model = posterior.model
    names = [] if posterior.model.likelihood.is_direct else [f"beta[{term}]" for term in terms]
    estimates = dict(zip(names, posterior.coefficients.mean(0).tolist(), strict=False))
    variances = zip(names, np.diag(report.covariance), strict=False)
    errors = {name: float(np.sqrt(variance)) for name, variance in variances if variance > 0}
    intervals = {k: (estimates[k] - _Z * e, estimates[k] + _Z * e) for k, e in errors.items()}
    for name, (error, *ends) in _delta_method(model, report.parameter_covariance).items():
        errors[name], intervals[name] = error, (min(ends), max(ends))
    sampled = posterior if report.chains is not None else replace(posterior, varying=None)
    for name, draws in parameter_draws(sampled).items():
        for entry, column in enumerate(draws.reshape(len(draws), -1).T):
            label = name if draws.ndim == 1 else f"{name}[{entry}]"
            estimates[label] = float(column.mean())
            if len(column) > 1:
                errors[label], intervals[label] = float(column.std(ddof=1)), _central(column)
    ranges = practical_ranges(model.kernel)
    if sampled.varying is not None and jax.tree.leaves(sampled.varying.kernel):
        some = range(min(sampled.num_draws, _DRAWS_OF_RANGES))
        drawn = [practical_ranges(sampled.model_at(draw).kernel) for draw in some]
        for name in ranges:
            column = np.array([each[name] for each in drawn if name in each])
            intervals[name] = _central(column)
    diagnostics: dict[str, Any] = {
        k: dict(v) for k, v in report.diagnostics.items() if k != "diverging"
    }
    if "diverging" in report.diagnostics:
        diagnostics |= {"divergences": int(report.diagnostics["diverging"].sum())}
    notes = (_likelihood_note(posterior, report, len(terms)), *report.notes)
    kind = likelihood_kind(posterior, report)
    is_counted = kind != BOUND and model.local is None and not network_mask(model).any()
    return Summary(
        heading_of(posterior, report),
        _ByName(estimates),
        _ByName({name: error for name, error in errors.items() if name in estimates}),
        diagnostics,
        notes,
        intervals,
        ranges,
        likelihood if kind else None,
        count_parameters(posterior, report, len(terms)) if is_counted else None,
    )


def heading_of(posterior: Posterior, report: Report) -> str:
    status = "NOT CONVERGED: " + "; ".join(report.problems) if report.problems else "converged"
    if "diverging" in report.diagnostics:
        status += f" ({int(report.diagnostics['diverging'].sum())} divergences)"
    return (
        f"{(report.rows >= 0).sum():,} observations, {posterior.graph.size:,} sites, "
        f"{posterior.graph.neighbors.shape[1]} neighbors; {report.method}, {status}"
    )


def _central(draws: np.ndarray) -> tuple[float, float]:
    return float(np.quantile(draws, 0.025)), float(np.quantile(draws, 0.975))


def likelihood_kind(posterior: Posterior, report: Report) -> str | None:
    """What `Fit.log_likelihood` is; `None` if the fit has none."""
    model = posterior.model
    is_gaussian = model.conditional.is_kriging
    if not report.has_density:
        return None
    if model.latent and is_gaussian and posterior.pseudo is None:
        return EXACT
    is_small = posterior.graph.size <= _MARGINALIZED_SITES or model.conditional.is_dense
    if not model.latent and (
        not posterior.inducing.shape[1] or (model.conditional.is_conjugate and is_small)
    ):
        return EXACT if posterior.pseudo is None else APPROXIMATE
    has_bound = report.bound is not None or report.method == PROPAGATION
    return BOUND if has_bound else None


def count_parameters(posterior: Posterior, report: Report, num_terms: int) -> int:
    return len(pack(posterior.model)) + int((np.diag(report.covariance)[:num_terms] > 0).sum())


def flat_estimates(model: Model) -> dict[str, float]:
    return {
        f"{name}[{entry}]" if np.ndim(values) else name: float(value)
        for name, values in model.estimates().items()
        for entry, value in enumerate(np.ravel(values))
    }


def _likelihood_note(posterior: Posterior, report: Report, num_terms: int) -> str:
    kind = likelihood_kind(posterior, report)
    if kind is None:
        return "this fit has no log likelihood, so compare it with others by `loo()`"
    count = count_parameters(posterior, report, num_terms)
    note = f"`log_likelihood` is {kind}, with {count} parameters"
    if kind == BOUND:
        error = "" if report.bound_error is None else f", within ±{report.bound_error:.2g}"
        note += (
            f" (the ELBO{error}): it can show this model to be better than another, but not worse"
        )
    rivals = (
        "with a likelihood for counts"
        if is_discrete(posterior.model.likelihood)
        else "that are not for counts"
    )
    if posterior.pseudo is not None and posterior.model.likelihood.is_additive:
        rivals = "that treat the same rows as censored or as point masses"
    if posterior.model.likelihood.is_direct or posterior.model.likelihood.is_ordinal:
        rivals = "that take the response for the same kind of value"
    return f"{note}. Compare it only with fits to the same rows, {rivals}"


def _delta_method(model: Model, covariance: np.ndarray) -> dict[str, tuple[float, float, float]]:
    """Standard errors and the ends of intervals, from the covariance on the unconstrained scale."""
    named = named_mask(model)
    if not covariance.any():
        return {}
    position = pack(model)

    def at(step: np.ndarray) -> dict[str, float]:
        moved = position.copy()
        moved[named] += step
        there = unpack(model, moved)
        return flat_estimates(there) | practical_ranges(there.kernel)

    here = at(np.zeros(named.sum()))
    moved = [
        [there.get(k, np.nan) for k in here] for there in map(at, _DIFFERENCE * np.eye(named.sum()))
    ]
    with np.errstate(invalid="ignore"):  # A held value may be infinite.
        slopes = np.nan_to_num(np.array(moved) - list(here.values())) / _DIFFERENCE
    found = {}
    for name, slope in zip(here, slopes.T, strict=True):
        if (variance := slope @ covariance @ slope) > 0:
            # The other parameters follow this one as their covariance has them do.
            step = _Z * covariance @ slope / np.sqrt(variance)
            with np.errstate(all="ignore"):
                low, high = (at(sign * step).get(name, np.inf) for sign in (-1, 1))
            found[name] = float(np.sqrt(variance)), low, high
    return found
