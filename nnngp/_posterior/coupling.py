"""What several responses say of one another."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._geometry.sites import Sites
from .._parts.model import Model
from .._runtime.shapes import Column


@final
class Coupling(eqx.Module):
    """One Gaussian field for what each response's own trend leaves, after its warp or its link.

    A site stands once for each response that was measured there. They are sorted by response.

    Attributes:
        model: Its kernel is `Coregionalized`.
        sites: Tagged for that kernel.
        values: Over their response's entry in `scales`.
        errors: Their known variances, beside the noise that the kernel holds.
        design: Each response's regression, side by side, in the same units.
        units: What each of the design's columns was divided by.
        coefficients: How the regressions change once all the responses are seen.
        factor: A square root of the covariance of that change.
        own_factor: The same, had each response been seen alone.
        gain: The log likelihood of them together, less that of them apart.
        correlations: Those of the responses' fields at one site.
        problems: As in `Report`.
    """

    model: Model
    sites: Sites
    values: Column
    errors: Column
    scales: Float[np.ndarray, " responses"]
    design: Float[np.ndarray, "sites terms"]
    units: Float[np.ndarray, " terms"]
    coefficients: Float[np.ndarray, " terms"]
    factor: Float[np.ndarray, "terms terms"]
    own_factor: Float[np.ndarray, "terms terms"]
    gain: float
    correlations: Float[np.ndarray, "responses responses"]
    problems: tuple[str, ...]
