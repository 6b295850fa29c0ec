"""Naming what is not finite."""

import numpy as np

from ..._parts.model import only
from ..._parts.packing import parameter_names
from ..._runtime.errors import FitError
from .joint import Joint


def not_finite(joint: Joint, gradient: np.ndarray) -> FitError:
    """The error for a density that fails at its start. Its gradient says whose fault that is."""
    unknown = only(joint.model, joint.parts)
    names = parameter_names(unknown, ~np.isfinite(gradient[: len(joint.center)]))
    subject = f"The gradient in {names}" if names else "The log likelihood or a prior"
    return FitError(
        f"{subject} is not finite at the starting values, under the conditional "
        f"{type(joint.model.conditional).__name__}. Guard roots and logarithms at empty slots, "
        "where distances are zero; leave the parameters out so that they start from the data; and "
        "check any part of your own with `nnngp.testing.check`."
    )
