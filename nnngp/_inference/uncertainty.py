"""What a point estimate leaves out: the regression's uncertainty, and the parameters'."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from .._parts.parameters import replace
from .._runtime.progress import Run
from .._runtime.seeds import Seed
from .optimize.likelihood import Evaluation, Likelihood, invert
from .optimize.newton import SEARCH_SITES, Optimum, damped_inverse
from .problem.draws import Draws
from .problem.linear import LinearPosterior, linear_prior
from .problem.objective import Problem
from .problem.rows import measure
from .start.begin import Start, covariance_root
from .start.propagation import curvatures

_CURVATURE_DRAWS = 16
_COVARIANCE = ("kernel", "space")


def with_regression(start: Start, draws: Draws, optimum: Optimum | None) -> Draws:
    """The draws, with the joint curvature of `b` and the field."""
    problem, frame = start.problem, start.problem.frame
    data, (model, b) = problem.data, problem.read(draws.points[0])
    root = np.eye(data.num_free)
    if frame is None:
        if not problem.whitened:
            found = start.pilot.optimum if optimum is None or model.two_stage else optimum
            root = covariance_root(found.information)
        return draws._replace(loadings=measure(model, data, b).design, roots=root[None])
    if model.likelihood.is_additive:
        return draws._replace(loadings=frame.loadings, roots=root[None])
    trend = data.rows.base + data.rows.design @ b
    each = [
        curvatures(model, data.rows, trend + data.by_row(w)) for w in draws.field[:_CURVATURE_DRAWS]
    ]
    precision = np.maximum(np.mean(each, axis=0), 0.0)
    posterior = LinearPosterior(linear_prior(model, data.graph), data, precision)
    loadings, gram = posterior.regress(data.rows.design)
    root = covariance_root(gram + data.regression.precision())
    return draws._replace(loadings=loadings, roots=root[None])


def with_parameters(
    start: Start, draws: Draws, optimum: Optimum | None, seed: Seed, run: Run
) -> tuple[Draws, Float[np.ndarray, "free free"]]:
    """Where sites are few, each draw gets parameters of its own. Also the covariance of `b`."""
    assert draws.roots is not None and draws.loadings is not None
    problem, pilot = start.problem, start.pilot
    parts = (*_COVARIANCE, "likelihood") if problem.model.likelihood.is_additive else _COVARIANCE
    own = problem.mask("conditional") & problem.free_mask() & (optimum is not None)
    count = problem.mask(*parts).sum() + own.sum()
    if problem.rank or not count or not start.few_sites:
        return draws, draws.roots[0] @ draws.roots[0].T + _through_link(start, run)
    noise, point = _balanced(count), draws.points[0]
    points = np.tile(point, (len(noise), 1))
    if optimum is not None and not problem.model.two_stage:
        chosen = problem.mask(*parts) | own
        steps, found = _explore(problem, optimum, problem.free_mask(), chosen, noise, run)
        points[:, chosen] += steps
    else:
        shared, everything = noise[:, : count - own.sum()], np.ones(len(pilot.optimum.point), bool)
        chosen = pilot.problem.mask(*parts)
        steps, found = _explore(pilot.problem, pilot.optimum, everything, chosen, shared, run)
        points[:, problem.mask(*parts)] += steps
        if optimum is not None:
            root = np.linalg.cholesky(damped_inverse(optimum.hessian))
            points[:, own] += noise[:, shared.shape[1] :] @ root.T
    if problem.frame is not None:
        return _redraw_field(start, draws, points, seed)
    head = len(problem.center)
    shifts = np.array([at.regression_step() for at in found])
    shifts -= shifts.mean(0)
    points[:, head:] += shifts
    roots = np.array([covariance_root(at.information) for at in found])
    field, shared = draws.field - shifts @ draws.loadings.T, np.zeros((len(points), 0))
    covariance = (roots @ roots.mT).mean(0) + shifts.T @ shifts / len(shifts)
    return Draws(points, field, shared, draws.loadings, roots), covariance


def _through_link(start: Start, run: Run) -> Float[np.ndarray, "free free"]:
    """What the covariance parameters add to the covariance of `b`, by the delta method.

    Under normal noise the two are nearly independent. Under a link, a stronger field flattens the
    response, and the coefficients grow to make up for it.
    """
    pilot, basis = start.pilot, start.problem.data.regression.basis
    chosen, propagation = pilot.problem.mask(*_COVARIANCE), pilot.propagation
    small = pilot.problem.data.graph.size <= SEARCH_SITES
    if propagation is None or propagation.additive or not (small and basis.size and chosen.any()):
        return np.zeros((basis.shape[1],) * 2)
    points = np.tile(pilot.optimum.point, (1 + chosen.sum(), 1))
    covariance = damped_inverse(pilot.optimum.hessian)[np.ix_(chosen, chosen)]
    points[1:, chosen] += np.linalg.cholesky(covariance).T
    center, *moved = (propagation.follow(point, run) for point in points)
    shifts = pilot.problem.data.regression.basis @ (np.array(moved) - center).T
    shifts = np.linalg.lstsq(basis, shifts)[0]
    return shifts @ shifts.T


def _balanced(count: int) -> Float[np.ndarray, "draws count"]:
    """Antithetic pairs whose mean and covariance are exactly a standard normal's."""
    pairs = max(8, 1 << int(count - 1).bit_length())
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, count)))[0]
    return np.sqrt(pairs) * np.stack([rotation, -rotation], 1).reshape(2 * pairs, count)


def _explore(
    problem: Problem,
    optimum: Optimum,
    free: np.ndarray,
    chosen: np.ndarray,
    noise: np.ndarray,
    run: Run,
) -> tuple[np.ndarray, list[Evaluation]]:
    """Steps from the curvature at the mode, shortened where the density falls faster than it."""
    likelihood = Likelihood(problem, run.placement, optimum.point, problem.data.graph.size)
    kept = (chosen | likelihood.b)[free]
    count = noise.shape[1]
    covariance = damped_inverse(optimum.hessian[np.ix_(kept, kept)])[:count, :count]
    steps, found, peak = (
        noise @ np.linalg.cholesky(covariance).T,
        [],
        likelihood(optimum.point).value,
    )
    for step, expected in zip(steps, (noise**2).sum(1) / 2, strict=True):
        for _ in range(8):
            point = optimum.point.copy()
            point[chosen] += step
            at = likelihood(point)
            slope = at.gradient[likelihood.b]
            fall = peak - at.value - slope @ invert(np.nan_to_num(at.information)) @ slope / 2
            if fall < 1.5 * expected + 1:
                break
            step *= max(np.sqrt(expected / fall), 0.3)
        found.append(at)
    return steps, found


def _redraw_field(
    start: Start, draws: Draws, points: np.ndarray, seed: Seed
) -> tuple[Draws, np.ndarray]:
    """Carry each draw of the field, by the map between two normal posteriors, to its parameters."""
    assert draws.roots is not None and draws.loadings is not None
    problem, working = start.problem, start.working
    size, head, center = working.graph.size, len(problem.center), draws.points[0]
    simple = start.pilot.problem.model

    def posterior(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of `(w, b)`, and the Cholesky factor of their precision."""
        model = problem.read(point)[0]
        rows = measure(
            model if model.likelihood.is_additive else simple, replace(working, site=None), 0.0
        )
        linear = LinearPosterior(linear_prior(model, working.graph), working, 1 / rows.nugget)
        precision, reads = linear.dense(rows.design)
        factor = np.linalg.cholesky(precision)
        return cho_solve((factor, True), reads @ rows.value), factor

    noise = np.random.default_rng(seed).standard_normal(
        (-(-len(draws.field) // 2), working.num_free)
    )
    b = (
        np.stack([noise, -noise], 1).reshape(2 * len(noise), working.num_free)[: len(draws.field)]
        @ draws.roots[0].T
    )
    joint = np.hstack([draws.field - b @ draws.loadings.T, center[head:] + b])
    middle, (base, factor) = joint.mean(0), posterior(center)
    white, which = (joint - middle) @ factor, np.arange(len(joint)) // 2 % len(points)
    for number, point in enumerate(points):
        mean, factor = posterior(point)
        moved = solve_triangular(factor.T, white[which == number].T).T
        joint[which == number] = middle + mean - base + moved
    joint[:, size:] += center[head:] - joint[:, size:].mean(0)
    b = joint[:, size:] - center[head:]
    found = Draws(np.hstack([points[which, :head], joint[:, size:]]), joint[:, :size], draws.shared)
    return found, b.T @ b / len(b)
