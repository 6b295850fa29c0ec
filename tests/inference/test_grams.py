"""The two builders of `Xᵀ Σ⁻¹ X`, against one another and against the dense formula."""

import numpy as np
import pytest

import nnngp
from nnngp._inference.gaussian.precision import RowPrecision

from ..support import KEY, known_nngp, matern


class Grams(nnngp.AbstractMethod):
    found: dict

    def run(self, target, key):
        fit = target.initial_fit
        data = fit.data
        design = data.rows.design
        points = data.incidence.by_row(data.graph.sites.points)
        covariance = matern(points, points, length=0.3) + 0.04 * np.eye(len(points))
        self.found["dense"] = design.T @ np.linalg.solve(covariance, design)
        self.found["compiled"] = fit.optimum.information
        self.found["host"] = RowPrecision(fit.model, data).gram(lambda rows: design[rows])
        return target.initial


@pytest.mark.parametrize(
    ("size", "neighbors", "columns"),
    [(20, 19, 2), (1500, 8, 2), (100, 8, 40)],
    ids=["all neighbors", "many", "wide"],
)
def test_the_gram_matrices_agree_with_replicates(size, neighbors, columns):
    """The compiled one gathers the rows of a narrow design, and multiplies a wide one densely."""
    rng = np.random.default_rng(0)
    coords = rng.random((size, 2))[np.r_[:size, 0, 0, 1]]
    model = known_nngp(neighbors, latent=False)
    y, *covariates = rng.normal(size=(1 + columns, len(coords)))
    method = Grams({})
    nnngp.fit(model, coords, y, np.column_stack(covariates), key=KEY, method=method)
    np.testing.assert_allclose(method.found["host"], method.found["compiled"], rtol=1e-8)
    if neighbors == size - 1:  # The Vecchia factor is then exact.
        np.testing.assert_allclose(method.found["host"], method.found["dense"], rtol=1e-6)
