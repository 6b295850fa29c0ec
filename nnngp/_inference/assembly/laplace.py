"""Normal approximations for what a method leaves at a mode: the coefficients and the parameters."""

import numpy as np
from jaxtyping import Float

from ..._parts.packing import PRIOR_SD
from ..density.forms import LatentForm
from ..method import Result
from ..optimize.curvature import covariance_factor, invert
from ..target import Target
from .completion import Draws


def parameter_information(
    target: Target, result: Result
) -> Float[np.ndarray, "parameters parameters"]:
    """Minus the Hessian of the parameters, with `b` integrated out; zero where nothing is known.

    Each part's comes from the last stage that can tell it. A curvature with the field held would
    claim far too much for the kernel and the noise, so those of a latent model keep the initial
    fit's. The weights of networks have no entries.
    """
    whole = target.whole
    initial = target.initial_fit
    plain = ~whole.network_mask()
    count = int(plain[: len(whole.center)].sum())
    information = np.zeros((count, count))

    def entries_of(*parts: str) -> np.ndarray:
        return np.flatnonzero(whole.mask(*parts)[plain])

    def fill(entries: np.ndarray, hessian: np.ndarray) -> None:
        own = len(entries)
        coupling = hessian[:own, own:]
        information[entries] = information[:, entries] = 0.0
        through_b = coupling @ invert(hessian[own:, own:]) @ coupling.T
        information[np.ix_(entries, entries)] = hessian[:own, :own] - through_b

    fill(entries_of(*initial.measured_parts), initial.optimum.hessian)
    if initial.propagation is not None:
        kept = plain[whole.mask(*initial.unmeasured_parts)]
        own = initial.propagation.information[np.ix_(kept, kept)]
        fill(entries_of(*initial.unmeasured_parts), own)
    if result.curvature is not None:
        curvature = np.asarray(result.curvature)
        known = ~np.isnan(np.diag(curvature))
        entries = entries_of(*target.joint.parts)
        entries = entries[known[: len(entries)]]
        fill(entries, curvature[np.ix_(known, known)])
    return information


def effective_number(variances: Float[np.ndarray, " parameters"]) -> float:
    """Each parameter counts by the share of its prior variance that it has lost (MacKay, 1992).

    One is taken off, since a factor on all the variances moves no mean.
    """
    shares = 1 - variances[variances > 0] / PRIOR_SD**2
    return max(float(shares.clip(0).sum()) - 1, 0.0)


def with_coefficients(target: Target, result: Result, draws: Draws) -> Draws:
    """The draws, with the joint curvature of `b` and the field."""
    whole = target.whole
    data = whole.data
    factor = np.eye(data.num_free)  # The target has whitened `b`.
    if isinstance(whole.form, LatentForm):
        return draws._replace(loadings=whole.form.loadings, factors=factor[None])
    if covers_all(target, result) and data.num_free:
        free = slice(-data.num_free, None)
        factor = covariance_factor(np.asarray(result.curvature)[free, free])
    loadings = data.measure(whole.read(draws.parameters[0])[0]).design
    return draws._replace(loadings=loadings, factors=factor[None])


def covers_all(target: Target, result: Result) -> bool:
    """Whether the method gave the curvature of everything that the whole density leaves unknown."""
    whole = target.whole
    if result.curvature is None or target.joint is not whole or whole.rank or whole.form.size:
        return False
    return not np.isnan(np.diag(result.curvature)).any()
