"""The total's correction for a warped fit that was saved before there was one."""

import numpy as np

from .._distributions.warped import unwarp
from .._prediction.conditionals import Additions, conditioned
from .._prediction.ensemble import Chunk, Ensemble
from .._prediction.outputs import RowTerms, output_of
from .._prediction.stream import answers, quantile
from .._process.kriging import patch_of
from .._runtime.compiling import in_chunks
from .._runtime.precision import double_precision
from .._runtime.records import replace
from .._runtime.shapes import Array
from .fitted import Fitted
from .totals import LEVELS, may_miss, with_right_total, with_stretched_tail


@double_precision
def with_total_corrected(fitted: Fitted) -> Fitted:
    """A file without training rows still holds their residuals, if it is of the response form."""
    posterior = fitted.posterior
    if (transform := posterior.transform()) is None:
        return fitted
    if fitted.rows is not None:
        return with_right_total(fitted, False)
    if posterior.model.latent or posterior.regression is None or fitted.schema.has_offset:
        return fitted
    # In the response form, a site's loadings are its design in the regression's basis.
    basis, loadings = posterior.regression.basis, posterior.regression.loadings
    trend = loadings @ np.linalg.lstsq(basis, posterior.coefficients.mean(0))[0]
    field = posterior.field.mean(1, keepdims=True)
    y = in_chunks(lambda some: unwarp(transform, some), field + trend[:, None], size=256)[:, 0]
    if not may_miss(posterior, y):
        return fitted
    held = replace(posterior, varying=None, regression=None)
    ensemble = Ensemble.of(held, np.arange(min(posterior.num_draws, 16)))
    output = output_of(held, "response").before_warp()
    graph = replace(posterior.graph, covariates=(loadings @ np.linalg.pinv(basis))[:, 1:])

    def left_out(index: np.ndarray) -> Array:
        near = fitted.locator.search.others(index)
        members = np.column_stack([near, index])
        assert posterior.noise_shares is not None
        shares = np.column_stack([posterior.noise_shares[near], np.ones(len(index))])
        errors = None
        if posterior.errors is not None:
            errors = np.pad(posterior.errors[near], ((0, 0), (0, 1)))
        own = trend[index, None]
        values = field[near] * (near >= 0)[..., None]
        chunk = Chunk(patch_of(graph, members), values, own, shares, errors)
        terms = RowTerms(np.ones(len(index)), None)
        found = conditioned(ensemble, chunk, Additions(own, None, None), output, terms)[0]
        return answers(quantile, found, np.tile(LEVELS, (len(index), 1)))

    def warped(chosen: np.ndarray) -> np.ndarray:
        return in_chunks(left_out, chosen, size=256)

    return with_stretched_tail(fitted, y, graph.sites.points, warped, (-np.inf, np.inf))
