"""Plots of what a fit has learned, and of what it has left."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from .. import metrics
from .._api.results import Fit, fitted_of
from .._fits.fitted import Fitted
from .._geometry.variogram import semivariogram
from .._parts.neighborhood import Neighborhood
from .._posterior.expansion import expanded
from .._prediction.base import internals_of
from .._prediction.ensemble import Ensemble
from .._prediction.exports import axis_names
from .._prediction.request import trend_of
from .._process.density import distribution_at
from .._process.kriging import for_kriging, krige, patch_of
from .._process.places import space_metric
from .._runtime.aliases import Axes
from .._runtime.compiling import compiled
from .._runtime.errors import check_count
from .._runtime.precision import double_precision
from .._runtime.records import replace
from .._runtime.shapes import Array
from .axes import label_axes, new_axes, new_panels
from .maps import field

_SWEEP = 81
_DRAWS = 32
_MOST_BARS = 24


def trace(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The objective by step, or for a sampler the log density along each chain.

    Where networks were trained, it shows their training and validation scores instead.
    """
    ax = new_axes(ax)
    if fit.trace.ndim == 1 and (table := fit.history.get("networks")):
        # The first training score is that of one batch, and would set the scale.
        ax.plot(table["step"][1:], table["training"][1:], label="Training")
        ax.plot(table["step"], table["validation"], label="Validation")
        ax.legend()
        ax.set(xlabel="Step of the networks' training", ylabel="Mean log density of a site")
        return ax
    ax.plot(fit.trace.T, linewidth=0.8)
    ax.set(
        xlabel="Step",
        ylabel="Log density" if fit.trace.ndim == 2 else "Log likelihood or its lower bound",
    )
    return ax


def effects(fit: Fit, columns: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """A panel for each covariate's effect, with a band of two standard deviations.

    Args:
        fit: One with covariates.
        columns: By default, the eight most important.
        ax: One for each column.
    """
    table = fitted_of(fit).training_rows("effects").table
    shares = fit.importance()
    columns = (
        list(shares)[:8]
        if columns is None
        else [columns]
        if isinstance(columns, str)
        else list(columns)
    )
    if not columns:
        raise ValueError("`fit` has no covariates, so there is no effect to show. Fit with some.")
    panels = new_panels(ax, len(columns), sharey=True)
    for panel, name in zip(panels, columns, strict=True):
        effect = fit.effect(name)
        if name in table.labelled:
            order = np.argsort(effect.mean)
            panel.errorbar(
                np.arange(len(order)),
                effect.mean[order],
                2 * effect.std[order],
                fmt="o",
                markersize=3,
            )
            labels = (
                [str(label) for label in effect.values[order]] if len(order) <= _MOST_BARS else []
            )
            panel.set_xticks(range(len(labels)), labels, rotation=45, ha="right", parse_math=False)
            panel.set_xlim(-0.5, len(labels) - 0.5)
        else:
            panel.fill_between(
                effect.values,
                effect.mean - 2 * effect.std,
                effect.mean + 2 * effect.std,
                alpha=0.25,
                linewidth=0,
            )
            panel.plot(effect.values, effect.mean)
            seen = table[name][:: 1 + len(table[name]) // 500]
            panel.plot(
                seen,
                np.full(len(seen), 0.02),
                "|",
                color="0.4",
                transform=panel.get_xaxis_transform(),
            )
        share = f" ({shares[name]:.0%} of the variance)" if name in shares else ""
        label_axes(panel, [name + share, "Effect" if panel is panels[0] else ""])
    return panels


@double_precision
def conditional(
    fit: Fit,
    *,
    site: int | None = None,
    truth: Callable[[Neighborhood, Array], Array] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One site's conditional distribution as its neighbors' values change, beside kriging's.

    The three panels move the nearest neighbor, move all the neighbors together, and stretch them
    about their kriged value. The first two show the mean with a band of one standard deviation, and
    the last the standard deviation alone. All are on the scale of the field.

    Args:
        fit: Of any model.
        site: A training row, whose neighbors and their values are the start. By default, one whose
            nearest neighbor lies at the median distance.
        truth: For a simulation, the true mean, written as an `AbstractMean` is.
        ax: Three axes.
    """
    fitted = fitted_of(fit)
    _refuse_classes(fitted)
    posterior = fitted.posterior
    index, neighborhood = _typical_site(fitted, site)
    field = posterior.field.mean(1)
    seen = neighborhood.mask * field[posterior.graph.neighbors[index]]
    kriged = neighborhood.weights @ seen
    steps = np.linspace(-1, 1, _SWEEP)
    low, high = np.quantile(field, [0.005, 0.995])
    levels = low + (high - low) * (steps + 1) / 2
    factors = 2 + 2 * steps
    nearest_moved = np.where(np.arange(len(seen)) == 0, levels[:, None], seen)
    all_moved = seen + (levels[:, None] - kriged) * neighborhood.mask
    stretched = neighborhood.mask * (kriged + factors[:, None] * (seen - kriged))
    sweeps = [
        ("The nearest neighbor's value", levels, nearest_moved),
        ("The neighbors' kriged value", levels, all_moved),
        ("The neighbors' spread, over that seen", factors, stretched),
    ]
    draws = np.arange(min(_DRAWS, posterior.num_draws))
    ensemble = Ensemble.of(posterior, draws)._replace(varying=None)
    panels = new_panels(ax, 3)
    usual = np.sqrt(neighborhood.kriging_variance)
    for panel, (label, x, values) in zip(panels, sweeps, strict=True):
        mean, std = map(np.asarray, _moments(ensemble, neighborhood, values))
        if panel is panels[-1]:
            panel.plot(x, std, label="Learned")
            panel.plot(x, np.full(len(x), usual), "--", color="black", label="Kriging")
            panel.set(
                xlabel=label, ylabel="Standard deviation", ylim=(0, 1.15 * max(std.max(), usual))
            )
            continue
        panel.fill_between(x, mean - std, mean + std, alpha=0.25, linewidth=0)
        panel.plot(x, mean, label="Learned")
        panel.plot(x, values @ neighborhood.weights, "--", color="black", label="Kriging")
        if truth is not None:
            panel.plot(
                x, [truth(neighborhood, each) for each in values], color="tab:red", label="Truth"
            )
        panel.set(xlabel=label, ylabel="Mean of the site")
    panels[0].legend()
    return panels


@double_precision
def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The leave-one-out residuals as normal scores: their map, quantile plot and variogram.

    Under a right model the map shows no patches, the quantiles follow the line, and the variogram
    is level near one. At the shortest distances it lies a little higher, since neighbors predict
    one another and so err in opposite directions. The map takes the mean at each place.

    Args:
        fit: Of any model.
        ax: Three axes.
    """
    fitted = fitted_of(fit)
    _refuse_classes(fitted)
    rows = fitted.training_rows("residuals")
    prediction = fit.loo()
    side = np.zeros(len(rows.y)) if rows.censoring is None else rows.censoring
    levels = metrics.pit(prediction, rows.y, below=side < 0, above=side > 0)
    used = ~np.isnan(levels)
    scores = special.ndtri(levels[used].clip(1e-9, 1 - 1e-9))
    panels = new_panels(ax, 3)

    names = axis_names(internals_of(prediction).sites)
    places, place = np.unique(prediction.coords[used, :2], axis=0, return_inverse=True)
    means = np.bincount(place, scores) / np.bincount(place)
    if len(names) > 1:
        reach = min(np.abs(means).max(), 3.0)
        field(
            places,
            means,
            ax=panels[0],
            label="Normal score",
            cmap="RdBu_r",
            vmin=-reach,
            vmax=reach,
        )
    else:
        panels[0].plot(places[:, 0], means, ".")
    label_axes(panels[0], [*names, "Normal score"])

    # The whole of both tails, and a thousand points between them.
    tail = np.arange(min(200, len(scores)))
    between = np.linspace(0, len(scores) - 1, 1000).astype(int)
    shown = np.unique(np.r_[tail, between, len(scores) - 1 - tail])
    expected = special.ndtri((shown + 0.5) / len(scores))
    panels[1].plot(expected, np.sort(scores)[shown], ".", markersize=4)
    panels[1].axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1)
    panels[1].set(xlabel="Normal quantile", ylabel="Residual's quantile")

    model = fitted.posterior.model
    points = model.space.embed(rows.table.coordinates[used], "coords")
    if rows.table.realization is not None:  # Pairs must lie in one field.
        fields = rows.table.realization[used]
        labels, counts = np.unique(fields, return_counts=True)
        points, scores = (x[fields == labels[counts.argmax()]] for x in (points, scores))
    distances, halves = semivariogram(points @ space_metric(model, points.shape[1]), scores[None])
    panels[2].plot(distances, halves[0], "o", markersize=4)
    panels[2].axhline(1, color="black", linestyle="--", linewidth=1)
    panels[2].set(
        xlabel="Distance",
        ylabel="Semivariance",
        xscale="log",
        ylim=(0, max(2, 1.1 * halves.max(initial=0))),
    )
    panels[2].tick_params("x", which="minor", labelbottom=False)
    return panels


def _refuse_classes(fitted: Fitted) -> None:
    if fitted.schema.classes is not None:
        raise ValueError(
            "`fit` is of classes, which have no mean or residual. Use "
            "`plot.reliability(fit.loo(), y)`."
        )


def _typical_site(fitted: Fitted, row: int | None) -> tuple[int, Neighborhood]:
    """Its position in the graph, and its neighborhood."""
    posterior = fitted.posterior
    graph = posterior.graph
    positions = fitted.report.rows
    if row is None:
        later = np.flatnonzero(positions >= np.median(positions[positions >= 0]))[:4096]
        nearest = graph.sites.take(graph.neighbors[positions[later], :1])
        gaps = graph.sites.take(positions[later]).distances(nearest)[:, 0]
        row = int(later[np.argsort(gaps)[len(gaps) // 2]])
    elif check_count("site", row, 0) >= len(positions) or positions[row] < 0:
        raise ValueError(
            f"`site` is {row}, which is no row that the fit used. Pass one below {len(positions)}."
        )
    index = int(positions[row])
    members = np.r_[graph.neighbors[index], index][None]
    model = posterior.model
    noise = 0.0 if model.latent else float(model.likelihood.additive_variance())
    patch = patch_of(graph, members, np.full(members.shape, noise), noise)
    trend = 0.0
    if fitted.rows is not None:
        own = fitted.rows.take(np.array([row]))
        trend = trend_of(expanded(posterior, own), posterior.coefficients).mean()
        patch = patch._replace(covariates=own.design[:, 1:])
    neighborhood = jax.tree.map(lambda x: np.asarray(x)[0], _krige(for_kriging(model), patch))
    if posterior.trends is not None:
        others = neighborhood.mask * posterior.trends[members[0, :-1]]
        neighborhood = replace(neighborhood, neighbor_trends=others)
    return index, replace(neighborhood, trend=np.asarray(trend))


_krige = compiled(krige)


@compiled
def _moments(
    ensemble: Ensemble, site: Neighborhood, values: Float[Array, "steps neighbors"]
) -> tuple[Array, Array]:
    """The mean and the standard deviation, over the draws of the inducing variables."""
    own = ensemble.conditional_at(jnp.asarray(0))

    def one(values: Array, inducing: Array) -> tuple[Array, Array]:
        distribution = distribution_at(own, site, values, inducing)
        return distribution.mean(), distribution.variance()

    over_draws = jax.vmap(one, (None, 0))
    means, variances = jax.vmap(over_draws, (0, None))(values, jnp.asarray(ensemble.inducing))
    return means.mean(1), jnp.sqrt(variances.mean(1) + means.var(1))
