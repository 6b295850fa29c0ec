"""Normal approximations for what a method leaves at a mode: the coefficients and the parameters."""

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from .._parts.model import only
from .._parts.packing import named_mask
from .._process.sparse import kriging_weights
from .._runtime.progress import Run
from .._runtime.seeds import Seed, antithetic_normals
from . import sizes
from .method import Result
from .optimize.curvature import covariance_factor, damped_inverse, invert
from .optimize.likelihood import Evaluation, RestrictedLikelihood
from .problem.forms import LatentForm
from .problem.joint import COVARIANCE, Joint
from .problem.linear import LinearPosterior, dense_joint
from .problem.noise import measure, measure_rows, slopes_and_curvatures
from .target import Target

_CURVATURE_DRAWS = 16
_SHORTENINGS = 8


@final
class Draws(NamedTuple):
    """Posterior draws, for the heads of `target.whole`. An axis of one serves all draws.

    Attributes:
        loadings: Where `b` is not among what is drawn, how far the field falls as it rises.
        factors: With them, a square root of its covariance.
    """

    heads: Float[np.ndarray, "#draws head"]
    field: Float[np.ndarray, "#draws sites"]
    inducing: Float[np.ndarray, "draws rank"]
    loadings: Float[np.ndarray, "sites free"] | None = None
    factors: Float[np.ndarray, "#draws free free"] | None = None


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

    is_additive = whole.model.likelihood.is_additive
    fill(entries_of(*COVARIANCE if is_additive else ("kernel", "space")), initial.optimum.hessian)
    if initial.propagation is not None and not is_additive:
        kept = plain[whole.mask("likelihood", "warp")]
        fill(entries_of("likelihood", "warp"), initial.propagation.information[np.ix_(kept, kept)])
    if result.curvature is not None:
        curvature = np.asarray(result.curvature)
        known = ~np.isnan(np.diag(curvature))
        entries = entries_of(*target.joint.parts)
        entries = entries[known[: len(entries)]]
        fill(entries, curvature[np.ix_(known, known)])
    return information


def with_coefficients(target: Target, result: Result, draws: Draws) -> Draws:
    """The draws, with the joint curvature of `b` and the field."""
    whole = target.whole
    data = whole.data
    model, b = whole.read(draws.heads[0])
    factor = np.eye(data.num_free)
    if not isinstance(whole.form, LatentForm):
        if _covers_all(target, result) and data.num_free:
            assert result.curvature is not None
            factor = covariance_factor(
                np.asarray(result.curvature)[-data.num_free :, -data.num_free :]
            )
        return draws._replace(loadings=measure(model, data, b).design, factors=factor[None])
    if model.likelihood.is_additive or target.is_gaussian:
        return draws._replace(loadings=whole.form.loadings, factors=factor[None])
    trend = data.rows.base + data.rows.design @ b
    signals = (trend + data.by_row(field) for field in draws.field[:_CURVATURE_DRAWS])
    curvature = np.mean(
        [slopes_and_curvatures(model, data.rows, signal)[1] for signal in signals], axis=0
    )
    posterior = LinearPosterior(
        kriging_weights(model, data.graph), data, np.maximum(curvature, 0.0), target.progress
    )
    loadings, gram = posterior.regress(data.rows.design)
    root = covariance_factor(gram + data.regression.precision())
    return draws._replace(loadings=loadings, factors=root[None])


def varies_parameters(target: Target) -> bool:
    """Whether sites are so few that each draw gets parameters of its own."""
    whole = target.whole
    count = int((~whole.network_mask()[: len(whole.center)]).sum())
    # Such a conditional is not at the mode of the density that would check the draws.
    is_ordered = not whole.model.conditional.serves_any_density
    return is_ordered and not whole.rank and sizes.has_few_sites(target.num_sites, count)


def with_parameters(
    target: Target, result: Result, draws: Draws, information: np.ndarray, seed: Seed
) -> tuple[Draws, Float[np.ndarray, "free free"]]:
    """The draws with the parameters' uncertainty, where that matters; and the covariance of `b`."""
    assert draws.factors is not None and draws.loadings is not None
    whole = target.whole
    initial = target.initial_fit
    count = len(whole.center)
    # A warp cannot differ between draws, since a prediction undoes it once.
    shared = ("kernel", "space", *["likelihood"] * whole.model.likelihood.is_additive)
    chosen = whole.mask(*shared, *["conditional"] * (not whole.form.size))
    plain = np.flatnonzero(~whole.network_mask()[:count])
    chosen[:count] &= named_mask(only(whole.model, whole.parts))
    chosen[plain] &= np.diag(information) != 0
    if not (varies_parameters(target) and chosen.any()):
        return draws, draws.factors[0] @ draws.factors[0].T + _through_link(target)

    # Laplace's approximation: the chosen parameters are normal around their mode, with the inverse
    # of their information as covariance. Each draw of them is a step from the mode. A normal
    # density falls by half the step's squared length in standard units; where the true one falls
    # much faster, the step is shortened. The coefficients and the field then follow each draw.
    noise = _balanced(int(chosen.sum()))
    own = information[np.ix_(chosen[plain], chosen[plain])]
    steps = np.zeros((len(noise), len(chosen)))
    steps[:, chosen] = noise @ np.linalg.cholesky(damped_inverse(own)).T
    if _covers_all(target, result):
        joint = whole
        mode = draws.heads[0]
        source = destination = chosen
    else:  # Only the Gaussian density is at hand to check the steps by.
        joint = initial.joint
        mode = initial.optimum.head
        source = whole.mask(*shared)
        destination = joint.mask(*shared)
    expected = (noise[:, source[chosen]] ** 2).sum(1) / 2
    steps[:, source], found = _shorten(
        joint, mode, destination, steps[:, source], expected, target.progress
    )
    heads = draws.heads[0] + steps
    if whole.form.size:
        return _redraw_field(target, draws, heads, seed)

    change = np.linalg.lstsq(whole.data.regression.basis, joint.data.regression.basis)[0]
    shifts = np.array([at.regression_step() for at in found]) @ change.T
    shifts -= shifts.mean(0)
    heads[:, count:] += shifts
    factors = np.array([change @ covariance_factor(at.information) for at in found])
    covariance = (factors @ factors.mT).mean(0) + shifts.T @ shifts / len(shifts)
    field = draws.field - shifts @ draws.loadings.T
    return Draws(heads, field, np.zeros((len(heads), 0)), draws.loadings, factors), covariance


def _covers_all(target: Target, result: Result) -> bool:
    """Whether the method gave the curvature of everything that the whole density leaves unknown."""
    whole = target.whole
    if result.curvature is None or target.joint is not whole or whole.rank or whole.form.size:
        return False
    return not np.isnan(np.diag(result.curvature)).any()


def _through_link(target: Target) -> Float[np.ndarray, "free free"]:
    """What the covariance parameters add to the covariance of `b`, by the delta method.

    Under normal noise the two are nearly independent. Under a link, a stronger field flattens the
    response, and the coefficients grow to make up for it.
    """
    initial = target.initial_fit
    basis = target.whole.data.regression.basis
    if initial.origin.likelihood.is_additive or not basis.size:
        return np.zeros((basis.shape[1],) * 2)
    chosen = initial.joint.mask("kernel", "space")
    is_b = initial.joint.mask("b")
    hessian = initial.optimum.hessian
    coupling = hessian[np.ix_(is_b, chosen)]
    slopes = invert(hessian[np.ix_(is_b, is_b)]) @ coupling
    covariance = damped_inverse(hessian[np.ix_(chosen, chosen)] - coupling.T @ slopes)
    slopes = np.linalg.lstsq(basis, initial.joint.data.regression.basis @ slopes)[0]
    return slopes @ covariance @ slopes.T


def _balanced(count: int) -> Float[np.ndarray, "draws count"]:
    """Antithetic pairs whose mean and covariance are exactly a standard normal's."""
    pairs = max(8, 1 << int(count - 1).bit_length())
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, count)))[0]
    return np.sqrt(pairs) * np.stack([rotation, -rotation], 1).reshape(2 * pairs, count)


def _shorten(
    joint: Joint,
    mode: np.ndarray,
    entries: np.ndarray,
    steps: np.ndarray,
    expected: np.ndarray,
    run: Run,
) -> tuple[np.ndarray, list[Evaluation]]:
    """The steps, shortened where the density falls faster than `expected`; and its values."""
    likelihood = RestrictedLikelihood(joint, run.placement, mode, joint.data.graph.size)
    peak = likelihood.once(mode).value
    found = []
    for step, fair in zip(steps, expected, strict=True):
        for _ in range(_SHORTENINGS):
            head = mode.copy()
            head[entries] += step
            at = likelihood.once(head)
            slope = at.gradient[likelihood.b]
            fall = peak - at.value - slope @ invert(np.nan_to_num(at.information)) @ slope / 2
            if fall < 1.5 * fair + 1:
                break
            step *= max(np.sqrt(fair / fall), 0.3)
        found.append(at)
    return steps, found


def _redraw_field(
    target: Target, draws: Draws, heads: np.ndarray, seed: Seed
) -> tuple[Draws, np.ndarray]:
    """Carry each draw of the field, by the map between two normal posteriors, to its parameters."""
    assert draws.factors is not None and draws.loadings is not None
    assert target.field_approximation is not None
    whole = target.whole
    working = target.field_approximation.data
    size = working.graph.size
    count = len(whole.center)
    center = draws.heads[0]

    def posterior(head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of `(w, b)`, and the Cholesky factor of their precision."""
        model = whole.read(head)[0]
        gaussian = model if model.likelihood.is_additive else target.initial_fit.joint.model
        rows = measure_rows(gaussian, working.rows, 0.0)
        prior = kriging_weights(model, working.graph)
        precision, reads = dense_joint(prior, working, 1 / rows.nugget)
        factor = np.linalg.cholesky(precision)
        return cho_solve((factor, True), reads @ rows.value), factor

    b = antithetic_normals(seed, len(draws.field), working.num_free) @ draws.factors[0].T
    both = np.hstack([draws.field - b @ draws.loadings.T, center[count:] + b])
    middle = both.mean(0)
    base, factor = posterior(center)
    white = (both - middle) @ factor
    which = np.arange(len(both)) // 2 % len(heads)
    for number, head in enumerate(heads):
        mean, factor = posterior(head)
        both[which == number] = (
            middle + mean - base + solve_triangular(factor.T, white[which == number].T).T
        )
    both[:, size:] += center[count:] - both[:, size:].mean(0)
    b = both[:, size:] - center[count:]
    found = Draws(np.hstack([heads[which, :count], both[:, size:]]), both[:, :size], draws.inducing)
    return found, b.T @ b / len(b)
