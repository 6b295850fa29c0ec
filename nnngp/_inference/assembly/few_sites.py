"""Where sites are few, each posterior draw gets parameters of its own.

By Laplace's approximation they are normal around their mode, with the inverse of their information
as covariance. Each draw of them is a step from the mode. A normal density falls by half the step's
squared length in standard units; where the true one falls much faster, the step is shortened. The
coefficients and the field then follow each draw. The scales of a flexible trend are drawn too.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from ..._parts.model import only
from ..._parts.packing import named_mask
from ..._parts.trends import has_features
from ..._process.sparse import kriging_weights
from ..._runtime.progress import Run
from ..._runtime.records import replace
from ..._runtime.seeds import Seed, antithetic_normals
from .. import sizes
from ..density.joint import Joint
from ..gaussian.posterior import GaussianPosterior
from ..method import Result
from ..optimize.curvature import damped_inverse
from ..optimize.likelihood import Evaluation, RestrictedLikelihood
from ..target import Target
from .completion import Draws
from .laplace import covers_all
from .trend_scales import rescaled, scale_errors, under_scales

_SHORTENINGS = 8


def varied_parameters(target: Target, information: np.ndarray) -> Bool[np.ndarray, " parameters"]:
    """Which of those of `target.whole` differ between draws: none, unless sites are few."""
    whole = target.whole
    count = len(whole.center)
    plain = np.flatnonzero(~whole.network_mask()[:count])
    # A latent field's conditional has no Gaussian fit that could carry the field along.
    chosen = whole.mask(*_covariance_parts(target), *([] if whole.form.size else ["conditional"]))
    chosen[:count] &= named_mask(only(whole.model, whole.parts))
    chosen[plain] &= np.diag(information) != 0
    # Such a conditional is not at the mode of the density that would check the draws.
    is_ordered = not whole.model.conditional.serves_any_density
    return chosen & (
        is_ordered and not whole.rank and sizes.has_few_sites(target.num_sites, len(plain))
    )


def with_parameters(
    target: Target,
    result: Result,
    draws: Draws,
    chosen: Bool[np.ndarray, " parameters"],
    information: np.ndarray,
    seed: Seed,
) -> tuple[Draws, Float[np.ndarray, "free free"]]:
    """The draws with the chosen parameters' uncertainty; and the covariance of `b`."""
    whole = target.whole
    known = chosen[~whole.network_mask()][: len(information)]
    errors = scale_errors(target.initial_fit)
    count = int(chosen.sum())
    noise, for_scales = np.hsplit(_balanced(count + errors.shape[1]), [count])
    steps = np.zeros((len(noise), len(chosen)))
    steps[:, chosen] = (
        noise @ np.linalg.cholesky(damped_inverse(information[np.ix_(known, known)])).T
    )
    if covers_all(target, result):
        joint = whole
        mode = draws.parameters[0]
        source = destination = chosen
    else:  # Only the Gaussian density is at hand to check the steps by.
        joint = target.initial_fit.joint()
        mode = joint.start()
        source, destination = (each.mask(*_covariance_parts(target)) for each in (whole, joint))
    expected = ((noise[:, source[chosen]] ** 2).sum(1) + (for_scales**2).sum(1)) / 2
    logs = for_scales @ errors.T
    shares, found = _shorten(
        joint, mode, destination, steps[:, source], logs, expected, target.progress
    )
    steps[:, source] *= shares[:, None]
    parameters = draws.parameters[0] + steps
    if whole.form.size:
        return _redraw_field(target, draws, parameters, shares[:, None] * logs, seed)
    return _shift_regression(whole, joint, draws, parameters, found)


def _covariance_parts(target: Target) -> list[str]:
    """A warp cannot differ between draws, since a prediction undoes it once."""
    return [part for part in target.initial_fit.measured_parts if part != "warp"]


def _shift_regression(
    whole: Joint, joint: Joint, draws: Draws, parameters: np.ndarray, found: list[Evaluation]
) -> tuple[Draws, np.ndarray]:
    """In the response form, the coefficients move to the mode of `joint` under each draw."""
    assert draws.loadings is not None
    change = np.linalg.lstsq(whole.data.regression.basis, joint.data.regression.basis)[0]
    shifts = np.array([at.regression_step() for at in found]) @ change.T
    if not has_features(whole.model.trend):  # A regression keeps the estimates that it reports.
        shifts -= shifts.mean(0)
    parameters[:, len(whole.center) :] += shifts
    factors = np.array([change @ at.regression_factor() for at in found])
    gaps = shifts - shifts.mean(0)
    covariance = (factors @ factors.mT).mean(0) + gaps.T @ gaps / len(gaps)
    field = draws.field - shifts @ draws.loadings.T
    inducing = np.zeros((len(parameters), 0))
    return Draws(parameters, field, inducing, draws.loadings, factors), covariance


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
    logs: Float[np.ndarray, "draws terms"],
    expected: np.ndarray,
    run: Run,
) -> tuple[np.ndarray, list[Evaluation]]:
    """The share of each step at which the density falls as `expected`; and its values there.

    `logs` are the same draws' steps in the trend's scales.
    """
    likelihood = RestrictedLikelihood(joint, run.placement, mode, joint.data.graph.size)
    peak = likelihood.once(mode).value
    regression, b = joint.data.regression, mode[likelihood.b]
    shares, found = np.ones(len(steps)), []
    for draw, fair in enumerate(expected):
        for _ in range(_SHORTENINGS):
            parameters = mode.copy()
            parameters[entries] += shares[draw] * steps[draw]
            at = under_scales(likelihood.once(parameters), regression, b, shares[draw] * logs[draw])
            fall = np.inf
            if np.isfinite(at.value):
                fall = peak - at.value - at.gradient[likelihood.b] @ at.regression_step() / 2
            if fall < 1.5 * fair + 1:
                break
            shares[draw] *= max(np.sqrt(fair / fall), 0.3)
        found.append(at)
    return shares, found


def _redraw_field(
    target: Target, draws: Draws, parameters: np.ndarray, logs: np.ndarray, seed: Seed
) -> tuple[Draws, np.ndarray]:
    """Carry each draw of the field, by the map between two normal posteriors, to its parameters."""
    assert draws.factors is not None and draws.loadings is not None
    whole = target.whole
    data = whole.data
    size = data.graph.size
    count = len(whole.center)
    center = draws.parameters[0]

    def posterior(parameters: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of `(w, b)`, and the Cholesky factor of their precision."""
        model = whole.read(parameters)[0]
        prior = kriging_weights(model, data.graph)
        own = replace(data, regression=rescaled(data.regression, logs))
        return GaussianPosterior(model, prior, own, target.progress).dense()

    b = antithetic_normals(seed, len(draws.field), data.num_free) @ draws.factors[0].T
    both = np.hstack([draws.field - b @ draws.loadings.T, center[count:] + b])
    middle = both.mean(0)
    base, factor = posterior(center, 0 * logs[0])
    white = (both - middle) @ factor
    which = np.arange(len(both)) // 2 % len(parameters)
    for number, own in enumerate(parameters):
        mean, factor = posterior(own, logs[number])
        both[which == number] = (
            middle + mean - base + solve_triangular(factor.T, white[which == number].T).T
        )
    b = both[:, size:] - both[:, size:].mean(0)
    if not has_features(whole.model.trend):
        both[:, size:] = center[count:] + b
    found = Draws(
        np.hstack([parameters[which, :count], both[:, size:]]), both[:, :size], draws.inducing
    )
    return found, b.T @ b / len(b)
