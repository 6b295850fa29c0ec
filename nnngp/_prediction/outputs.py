"""The one way from the field to what was asked for.

Distributions and draws both end here, so points, rasters, areas and `loo` cannot disagree. In
order, the steps are: the trend, the noise, other responses, the total's correction, the link, the
warp, the climate.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from .._distributions.base import AbstractDistribution
from .._distributions.composite import Affine, Mixture, add_noise, shifted, with_moments
from .._distributions.observed import Signal
from .._distributions.warped import Transform, Warped, unwarp
from .._parts.likelihoods import AbstractLikelihood, labels_of
from .._posterior.posterior import Posterior
from .._runtime.compiling import compiled
from .._runtime.errors import check_choice
from .._runtime.records import replace
from .._runtime.seeds import to_key
from .._runtime.shapes import AnyArray, Array
from .ensemble import Ensemble
from .expectation import mean_transform

#: The sites' distributions, their means and their standard deviations.
Predicted = tuple[AbstractDistribution, Array, Array]
Draws = Float[AnyArray, "rows draws"]


@final
class RowTerms(NamedTuple):
    """What an output reads of each row.

    Attributes:
        climate: The center and the spread by which the response was standardized.
        borrowed: Beside other responses: kriging's mean, cokriging's, and the share of kriging's
            variance that cokriging leaves.
    """

    trials: Float[AnyArray, " rows"]
    climate: tuple[Float[AnyArray, " rows"], Float[AnyArray, " rows"]] | None
    borrowed: Float[AnyArray, "rows 3"] | None = None


class AbstractOutput(eqx.Module):
    """A kind of output overrides the steps that it has. By default only the trend is added.

    Attributes:
        transform: Its inverse is applied last, but for the climate.
        excess: As in `Posterior`, as is `smoothing`.
        has_trend: Whether the trend is added to the field.
        is_observed: Whether it is a new observation, with all of its noise.
        has_nugget: In the response form, whether the site's own noise stays in its conditional.
        has_link: Whether the signal passes through the likelihood's link, if it has one.
    """

    transform: Transform | None
    excess: Float[AnyArray, ""] | None
    smoothing: float = eqx.field(static=True)
    has_trend: ClassVar[bool] = True
    is_observed: ClassVar[bool] = False
    has_nugget: ClassVar[bool] = False
    has_link: ClassVar[bool] = False

    def with_noise(
        self, likelihood: AbstractLikelihood, signal: AbstractDistribution
    ) -> AbstractDistribution:
        """For one site and one posterior draw."""
        return signal

    def through_link(
        self, likelihood: AbstractLikelihood, signal: AbstractDistribution, trials: Array
    ) -> AbstractDistribution:
        """For one site and the mixture over all draws."""
        return signal

    def observed(
        self, ensemble: Ensemble, signal: Draws, trials: AnyArray, seed: AnyArray
    ) -> Draws:
        """Both of those steps, for draws of the signal."""
        return signal

    def before_warp(self) -> Self:
        return replace(self, transform=None)

    def before_likelihood(self) -> "AbstractOutput":
        return self.before_warp()

    def distributions(
        self, ensemble: Ensemble, component: Callable[[Array], AbstractDistribution], rows: RowTerms
    ) -> Predicted:
        """`component(draw)` gives the sites' signals under one of the ensemble's draws."""
        count = len(ensemble.inducing)

        def noisy(signal: AbstractDistribution, draw: Array) -> AbstractDistribution:
            return self.with_noise(ensemble.model_at(draw).likelihood, signal)

        def single(signal: AbstractDistribution, row: RowTerms) -> Predicted:
            return self._finished(ensemble, noisy(signal, jnp.asarray(0)), row)

        def mixed(signals: AbstractDistribution, row: RowTerms) -> Predicted:
            signals = _smoothed(signals, self.smoothing) if self.smoothing else signals
            components = eqx.filter_vmap(noisy)(signals, jnp.arange(count))
            mixture = Mixture(jnp.full(count, -jnp.log(count)), components)
            return self._finished(ensemble, mixture, row)

        if count == 1:
            return eqx.filter_vmap(single)(component(jnp.asarray(0)), rows)
        return eqx.filter_vmap(mixed, in_axes=(eqx.if_array(1), 0))(_each(component, count), rows)

    def values(self, warped: Float[np.ndarray, "rows draws"], rows: RowTerms) -> np.ndarray:
        """With the warp and the climate undone."""
        values = warped if self.transform is None else np.asarray(unwarp(self.transform, warped))
        if rows.climate is None:
            return values
        center, spread = rows.climate
        return np.asarray(center[:, None] + spread[:, None] * values)

    def _finished(
        self, ensemble: Ensemble, found: AbstractDistribution, row: RowTerms
    ) -> Predicted:
        if row.borrowed is not None:
            # What the model adds to kriging counts only as far as the error is still there.
            alone, together, share = jnp.asarray(row.borrowed)
            mean = together + share * (found.mean() - alone)
            found = with_moments(found, mean, share * found.variance())
        if self.excess is not None:
            found = shifted(found, -found.variance() * self.excess)
        found = self.through_link(ensemble.model.likelihood, found, jnp.asarray(row.trials))
        if self.transform is None:
            mean, variance = found.mean(), found.variance()
        else:
            # Under a link the mean's own distribution is tamed as the response's is, so they agree.
            found = Warped(found, self.transform, tamed=ensemble.model.warp is None)
            mean, variance = found.moments()
        if row.climate is None:
            return found, mean, jnp.sqrt(variance)
        center, spread = map(jnp.asarray, row.climate)
        return Affine(found, center, spread), center + spread * mean, spread * jnp.sqrt(variance)


@final
class LatentOutput(AbstractOutput):
    """The field `w`."""

    has_trend: ClassVar[bool] = False


@final
class SignalOutput(AbstractOutput):
    """`trend + offset + w`, with any warp undone."""


@final
class MeanOutput(AbstractOutput):
    """The response's mean given the signal, which is the inverse of its `transform`."""

    has_link: ClassVar[bool] = True


@final
class NuggetResponse(AbstractOutput):
    """A new observation in the response form."""

    is_observed: ClassVar[bool] = True
    has_nugget: ClassVar[bool] = True


@final
class DirectResponse(AbstractOutput):
    """What the conditional gives, as it is."""

    has_trend: ClassVar[bool] = False
    has_nugget: ClassVar[bool] = True


class AbstractLatentResponse(AbstractOutput):
    """A new observation of a latent field, through the likelihood."""

    is_observed: ClassVar[bool] = True

    def observed(
        self, ensemble: Ensemble, signal: Draws, trials: AnyArray, seed: AnyArray
    ) -> Draws:
        return _responses(ensemble, signal, trials, seed)

    def before_likelihood(self) -> AbstractOutput:
        return SignalOutput(None, self.excess, self.smoothing)


@final
class NoisyResponse(AbstractLatentResponse):
    """Normal noise has a closed form, so each draw adds its own."""

    def with_noise(
        self, likelihood: AbstractLikelihood, signal: AbstractDistribution
    ) -> AbstractDistribution:
        return add_noise(signal, likelihood.additive_variance())


@final
class LinkedResponse(AbstractLatentResponse):
    """Any other likelihood is averaged over the signal by quadrature."""

    has_link: ClassVar[bool] = True

    def through_link(
        self, likelihood: AbstractLikelihood, signal: AbstractDistribution, trials: Array
    ) -> AbstractDistribution:
        return likelihood.averaged_over(Signal.tabulate(signal, self.smoothing > 0), trials)


def check_target(target: str) -> None:
    check_choice("target", target, ("response", "mean", "signal", "latent"))


def labels_at(posterior: Posterior, target: str) -> tuple[str | int | float, ...]:
    """The signal behind a grade is a number."""
    return labels_of(posterior.model.likelihood) if target == "response" else ()


def output_of(posterior: Posterior, target: str) -> AbstractOutput:
    model = posterior.model
    fields = posterior.transform(), posterior.excess, posterior.smoothing
    if model.likelihood.is_direct:
        if target != "response":
            raise ValueError(
                f"`target` is {target!r}, but under Direct() there is only the response. Leave it "
                "out."
            )
        return DirectResponse(*fields)
    if target == "latent":
        return LatentOutput(None, None, posterior.smoothing)
    if target == "signal":
        return SignalOutput(*fields)
    if target == "mean" and model.likelihood.is_ordinal:
        raise ValueError(
            '`target` is "mean", but grades have none. Leave it out, or pass "signal".'
        )
    if target == "mean":
        return MeanOutput(mean_transform(posterior), *fields[1:])
    if not model.latent:
        return NuggetResponse(*fields)
    return NoisyResponse(*fields) if model.likelihood.is_additive else LinkedResponse(*fields)


@compiled
def _responses(ensemble: Ensemble, signal: Array, trials: Array, seed: Array) -> Array:
    def column(draw: Array, signal: Array, keys: Array) -> Array:
        likelihood = ensemble.model_at(draw).likelihood
        return jax.vmap(lambda s, n, key: likelihood(s, n).sample(key))(signal, trials, keys)

    keys = jr.split(to_key(seed), signal.shape)
    draws = jnp.arange(signal.shape[1])
    return jax.vmap(column, (0, 1, 1), 1)(draws, signal, keys).astype(signal.dtype)


def _each(component: Callable[[Array], AbstractDistribution], count: int) -> AbstractDistribution:
    """Stacked over the draws. A loop returns only arrays, but a flow holds functions too."""
    others = []

    def arrays_of(draw: Array) -> AbstractDistribution:
        arrays, rest = eqx.partition(component(draw), eqx.is_array)
        others.append(rest)
        return arrays

    return eqx.combine(jax.lax.map(arrays_of, jnp.arange(count)), others[0])


def _smoothed(components: AbstractDistribution, width: float) -> AbstractDistribution:
    """Widen them and draw them together, which keeps their mixture's mean and variance."""
    means, variances = eqx.filter_vmap(lambda each: (each.mean(), each.variance()))(components)
    moved = jnp.maximum(width**2 * (means.var() + variances.mean()) - variances.mean(), 0.0)
    shrink = jnp.sqrt(1 - moved / jnp.maximum(means.var(), 1e-300))
    centers = means.mean() + shrink * (means - means.mean())
    return eqx.filter_vmap(with_moments)(components, centers, variances + moved)
