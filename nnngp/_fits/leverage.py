"""What leaving a row out does to its prediction through the trend's coefficients."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .._inference.gaussian.precision import RowPrecision
from .._inputs.table import Rows
from .._observations.data import Data
from .._posterior.expansion import expanded
from .._posterior.posterior import Posterior, Report
from .._runtime.compiling import cut

_MOST_LEVERAGE = 0.98  # A row that alone decides a coefficient would have no prediction.
_MOST_THROUGH_VARIANCES = 0.3
_ROWS_AT_ONCE = 2048


def without_own_row(
    posterior: Posterior, report: Report, data: Data, rows: Rows, wanted: Int[np.ndarray, " some"]
) -> Float[np.ndarray, "2 rows"]:
    """The shift of each wanted row's mean, and what its variance gains. `rows` are those of `data`.

    With `P = Σ⁻¹ − Σ⁻¹ Z C Zᵀ Σ⁻¹`, a row's left-out residual is `(P y)ᵢ / Pᵢᵢ`. A flexible trend
    can have a leverage near one, which magnifies any mismatch. So the coefficients and their
    covariance `C` are solved for again, under the very `Σ` that gives the residual.

    The row has also helped to choose the variances. That leverage is taken to be the same for all
    rows, as in generalized cross-validation.
    """
    found = np.zeros((2, len(rows.y)))
    if not (len(wanted) and report.covariance.any()):
        return found
    # In this basis the coefficients' information is about the identity.
    scale = np.sqrt(np.diag(report.covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(report.covariance / np.outer(scale, scale))
    basis = scale[:, None] * (vectors * np.sqrt(values.clip(0)))[:, values > 1e-14]
    precision = RowPrecision(posterior.model, data)

    def columns(index: np.ndarray) -> np.ndarray:
        design = expanded(posterior, rows.take(index)).design @ basis
        return np.column_stack([design, precision.residual[index]])

    gram = precision.gram(columns)
    features = slice(rows.design.shape[1], None)  # Their coefficients are standard normal.
    information = gram[:-1, :-1] + basis[features].T @ basis[features]
    covariance = np.linalg.pinv(information, 1e-10, hermitian=True)
    step = covariance @ (gram[:-1, -1] - posterior.coefficients.mean(0)[features] @ basis[features])
    diagonal = precision.diagonal(sparse.eye_array(len(rows.y), format="csr"))
    through_variances = min(report.effective_parameters / len(rows.y), _MOST_THROUGH_VARIANCES)
    for index in cut(precision.nearby_together(wanted), _ROWS_AT_ONCE):
        some = precision.rows(index)
        read = np.unique(some.indices)
        contrasts = some[:, read] @ columns(read) / diagonal[index, None]
        design, residual = contrasts[:, :-1], contrasts[:, -1]
        leverage = diagonal[index] * ((design @ covariance) * design).sum(1)
        growth = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)) / (1 - through_variances)
        found[0, index] = residual - growth * (residual - design @ step)
        found[1, index] = (growth - 1) / diagonal[index]
    return found
