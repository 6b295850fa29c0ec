"""Our own Hessian and line search, beside JAX's and SciPy's. Run it with `NNNGP_CACHE=off`.

The density is that of `adaptive` on a simulated field, as a method of a user's would get it.
"""

import jax
import jax.random as jr
import numpy as np
from scipy import optimize

import nnngp
from nnngp._inference.optimize.likelihood import RestrictedLikelihood
from nnngp._inference.optimize.search import MAX_STEPS, maximize

from . import datasets
from .study import Row, Study
from .timed import clocked


class Measure(nnngp.AbstractMethod):
    """Repeats the initial fit from its start, and writes what it measures into `found`."""

    found: dict

    def run(self, target: nnngp.Target, key: jax.Array) -> np.ndarray:
        joint = target.initial_fit.joint()
        start = np.r_[joint.center, np.zeros(joint.data.num_free)]
        likelihood = RestrictedLikelihood(joint, target.progress.placement, start, target.num_sites)

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            here = likelihood(parameters)
            return -here.value, -here.gradient

        ours, best = clocked(maximize, joint, start, MAX_STEPS, target.progress, "ours")
        theirs, peer = clocked(optimize.minimize, loss, start, jac=True, method="BFGS")
        self.found.update(
            {
                "our search": ours,
                "SciPy's": theirs,
                "our gain over it": float(best.value + peer.fun),
                "differences": clocked(likelihood.hessian, start, np.ones(len(start), bool))[0],
                "jax.hessian": clocked(jax.jit(jax.hessian(target.log_density)), target.initial)[0],
            }
        )
        return target.initial


def seconds(study: Study) -> dict[str, Row]:
    def run(size: int) -> Row:
        split = datasets.rough_field(size)
        method = Measure({})
        model = nnngp.zoo.nngp(kernel=nnngp.zoo.adaptive().kernel, latent=False, num_neighbors=15)
        nnngp.fit(model, split.coords, split.y, split.x, key=jr.key(0), method=method)
        return method.found

    return {f"{size} sites": study.job(str(size), run, size) for size in (150, 800, 3000)}


if __name__ == "__main__":
    Study("choices", __doc__).tables(seconds)
