"""A conditional for classes that a few hundred labels can fit."""

from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax

from .._distributions.base import AbstractDistribution
from .._distributions.outcomes import Categorical
from .._inputs.columns import Table
from .._runtime.compiling import compiled, in_chunks
from .._runtime.records import replace
from .._runtime.shapes import Array
from .conditionals import AbstractConditional
from .encoder import Encoder
from .neighborhood import Neighborhood
from .parameters import AbstractPart, DataSummary, Parameter, constant, start
from .row import Row

_SOFTNESS = 0.05  # Kriged chances below this, and negative ones, are bent up to stay positive.
_COSINES = 6  # For each covariate.
_WAVES = 48  # Across the covariates, for their interactions.
_MOST_COMPONENTS = 20
_PENALTIES = (30.0, 3.0, 0.3, 0.03)
_FOLDS = 4


def weighted_indicators(data: DataSummary) -> Float[np.ndarray, "some classes"]:
    assert data.indicators is not None
    return data.indicators if data.weights is None else data.weights[:, None] * data.indicators


def class_shares(data: DataSummary) -> Float[np.ndarray, " classes"]:
    """Of the map. Half a row more of each, so that a class which a fold lacks keeps a chance."""
    counts = weighted_indicators(data).sum(0) + 0.5
    return counts / counts.sum()


def kriged_chances(
    site: Neighborhood, indicators: Float[Array, "neighbors classes"], shares: Array
) -> Float[Array, " classes"]:
    """Simple indicator kriging. The chances sum to one, but may be negative."""
    return shares + site.weights @ (indicators - shares)


def softened_log(chances: Array, shares: Array) -> Float[Array, " classes"]:
    """The bend is as narrow as the class is rare, so that it adds little to any chance."""
    softness = _SOFTNESS * jnp.sqrt(shares)
    return jnp.log(softness * (jax.nn.softplus(chances / softness) + 0.02))


@final
class CovariateClassifier(AbstractPart):
    """The classes' chances from the covariates alone: a multinomial ridge regression.

    Its features are each covariate, cosines of its rank, and random waves across all the ranks. The
    penalty is chosen by cross-validation.
    """

    encoder: Encoder
    waves: Parameter
    coefficients: Parameter

    @classmethod
    def learn(cls, covariates: np.ndarray, indicators: np.ndarray, shares: np.ndarray) -> Self:
        """Each row of `indicators` is multiplied by its weight."""
        # In an order that ignores that of the rows.
        order = np.lexsort(covariates.T)
        covariates, indicators = covariates[order], indicators[order]
        names = tuple(map(str, range(covariates.shape[1])))
        table = Table(names, (), covariates, covariates[:, :0])
        encoder = Encoder.learn(table, names, _MOST_COMPONENTS)
        rng = np.random.default_rng(0)
        count = _WAVES * (encoder.size > 1)
        # Each wave runs across two or three covariates.
        is_used = rng.random((encoder.size, count)) < 2.5 / max(encoder.size, 1)
        waves = np.vstack([4 * is_used * rng.normal(size=is_used.shape), rng.uniform(0, 7, count)])
        own = cls(encoder, constant(waves), constant(0.0))
        features = in_chunks(lambda some: _features(own, some), covariates, size=1024)
        fold = np.arange(len(features)) % _FOLDS

        def held_out_score(penalty: float) -> float:
            total = 0.0
            for test in (fold == number for number in range(_FOLDS)):
                found = _ridge(features[~test], indicators[~test], shares, penalty)
                logs = log_softmax(features[test] @ found + np.log(shares), axis=1)
                total += (indicators[test] * logs).sum()
            return total

        penalty = max(_PENALTIES, key=held_out_score)
        return replace(own, coefficients=constant(_ridge(features, indicators, shares, penalty)))

    def features(self, covariates: Float[Array, " terms"]) -> Float[Array, " features"]:
        row = Row(tuple(map(str, range(len(covariates)))), covariates)
        ranks = self.encoder.ranked(row)
        orders = np.arange(1, 1 + _COSINES)
        cosines = jnp.cos(np.pi * orders * ranks[:, None]) / orders
        waves = jnp.cos(jnp.append(ranks, 1.0) @ self.waves.value) * 2 / np.sqrt(_WAVES)
        return jnp.hstack([3.0, self.encoder.standardized(row), cosines.ravel(), waves])

    def __call__(self, covariates: Float[Array, " terms"]) -> Float[Array, " classes"]:
        """What the covariates add to the logarithms of the classes' shares."""
        return self.features(covariates) @ self.coefficients.value


@final
class ClassVotes(AbstractConditional):
    """The logits of the classes as a weighted sum of several kinds of evidence.

    They are the kriged indicators and their logarithm; the neighbors' votes, weighted by their
    distance against the nearest's; the classes' overall shares; and a classifier of the covariates,
    which may be non-linear. A neighbor whose covariates are like the site's votes more. All
    weights are estimated, and are the same for every class, so labels have no order. Far from all
    neighbors, the chances are those of the covariates, or the classes' shares.
    """

    kriged: Parameter
    log_kriged: Parameter
    votes: Parameter
    sharpness: Parameter
    pseudo_votes: Parameter
    shrinkage: Parameter
    covariate_weight: Parameter
    likeness: Parameter
    shares: Parameter
    classifier: CovariateClassifier | None

    def __init__(self) -> None:
        self.kriged = Parameter(lower=0.0, name="kriged_weight")
        self.log_kriged = Parameter(lower=0.0, name="log_kriged_weight")
        self.votes = Parameter(lower=0.0, name="votes_weight")
        self.sharpness = Parameter(lower=0.0, upper=12.0, name="votes_sharpness")
        self.pseudo_votes = Parameter(lower=0.0, name="pseudo_votes")
        self.shrinkage = Parameter(lower=0.0, name="shares_weight")
        self.covariate_weight = self.likeness = self.shares = constant()
        self.classifier = None

    @property
    def serves_any_density(self) -> bool:
        return True

    def initialize(self, data: DataSummary) -> Self:
        if data.indicators is None:
            raise ValueError(
                "`y` does not hold classes, as ClassVotes needs. Pass labels or whole codes, or "
                "use `nnngp.zoo.suggest(y)`."
            )
        shares = class_shares(data)
        own = start(self, kriged=1.0, log_kriged=0.4, votes=0.4, sharpness=3.0, pseudo_votes=0.2)
        own = replace(start(own, shrinkage=0.1), shares=constant(shares), classifier=None)
        if data.covariates is None or not np.ptp(data.covariates, axis=0).any():
            return replace(own, covariate_weight=constant(0.0), likeness=constant(0.0))
        return replace(
            own,
            classifier=CovariateClassifier.learn(
                data.covariates, weighted_indicators(data), shares
            ),
            covariate_weight=Parameter(0.4, lower=0.0, name="covariates_weight"),
            likeness=Parameter(1.0, lower=0.0, name="covariates_likeness"),
        )

    def __call__(
        self,
        site: Neighborhood,
        values: Float[Array, "neighbors classes"],
        shared: Float[Array, " rank"],
    ) -> AbstractDistribution:
        shares = self.shares.value
        chances = kriged_chances(site, values, shares)
        mean_distance = site.distances.sum() / jnp.maximum(site.mask.sum(), 1)
        distances = site.distances + mean_distance / 10 + 1e-30
        say = site.mask * (distances[0] / distances) ** self.sharpness.value
        lift: Any = 0.0
        if self.classifier is not None:
            assert site.neighbor_covariates is not None
            lift = self.classifier(site.covariates)
            own = jax.nn.softmax(jnp.log(shares) + lift)
            theirs = jax.nn.softmax(
                jnp.log(shares) + jax.vmap(self.classifier)(site.neighbor_covariates)
            )
            say *= jnp.exp(-self.likeness.value * ((theirs - own) ** 2).sum(1))
            # Kriging with local means: the neighbors add only what their covariates do not explain.
            chances += own - shares - site.weights @ (theirs - shares)
        # Far from all neighbors, their votes fade as their kriging weights do.
        votes = site.correlations.max() * (say @ values) + self.pseudo_votes.value * shares
        log_chances = softened_log(chances, shares)
        logits = (
            self.kriged.value * chances
            + self.log_kriged.value * log_chances
            + self.votes.value * jnp.log(votes)
            + self.shrinkage.value * jnp.log(shares)
            + self.covariate_weight.value * lift
        )
        # The weights are learned among near neighbors, and sharpen the chances. Among far ones they
        # would favor the common class until it filled a draw, so plain kriging takes over there.
        trust = jnp.clip(site.weights @ site.correlations, 0, 1) ** 2
        return Categorical(trust * logits + (1 - trust) * log_chances)


@compiled
def _features(classifier: CovariateClassifier, covariates: Array) -> Array:
    return jax.vmap(classifier.features)(covariates)


def _ridge(
    features: np.ndarray, indicators: np.ndarray, shares: np.ndarray, penalty: float
) -> Float[np.ndarray, "features classes"]:
    from scipy.optimize import minimize  # Slow to import.

    shape = features.shape[1], indicators.shape[1]
    # In these coordinates the curvature is nearly round, so few steps are needed.
    gram = features.T @ features / shape[1] + penalty * np.eye(shape[0])
    basis = np.linalg.inv(np.linalg.cholesky(gram)).T
    rotated = features @ basis

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = basis @ vector.reshape(shape)
        logs = log_softmax(rotated @ vector.reshape(shape) + np.log(shares), axis=1)
        expected = indicators.sum(1, keepdims=True) * np.exp(logs)
        slope = rotated.T @ (expected - indicators) + penalty * basis.T @ coefficients
        return penalty * (coefficients**2).sum() / 2 - (indicators * logs).sum(), slope.ravel()

    found = minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", tol=1e-7)
    return basis @ found.x.reshape(shape)
