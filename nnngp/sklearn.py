"""A scikit-learn regressor. Import it from here: `from nnngp.sklearn import SpatialRegressor`."""

from collections.abc import Sequence
from typing import Any, Self, final

import jax.random as jr
import numpy as np

from . import zoo
from ._api.fit import fit
from ._inference.method import AbstractMethod
from ._inputs.arrays import check_order
from ._parts.model import Model
from ._runtime.errors import check_choice, import_extra

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["SpatialRegressor"]


@final
class SpatialRegressor(RegressorMixin, BaseEstimator):
    """Some columns of `X` are coordinates, and the others numeric covariates.

    Args:
        model: A `Model`, or the name of a zoo entry.
        coordinates: The positions or the names of the coordinate columns. By default, all.
        method: As for `nnngp.fit`.
        random_state: As in scikit-learn.

    Attributes:
        fit_: The `Fit`, for its summary and for whole predictive distributions.
    """

    def __init__(
        self,
        model: Model | str = "adaptive",
        *,
        coordinates: Sequence[int | str] | None = None,
        method: AbstractMethod | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model, self.coordinates = model, coordinates
        self.method, self.random_state = method, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model."""
        check_order(X=X, y=y)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, dtype=np.float64)
        model = self.model
        if not isinstance(model, Model):
            model = getattr(zoo, check_choice("model", model, zoo.__all__))
            model = model(y) if model is zoo.suggest else model()
        key = jr.key(check_random_state(self.random_state).randint(2**31 - 1))
        coords, covariates = self._split(X)
        self.fit_ = fit(model, coords, y, covariates, key=key, method=self.method)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and if asked its standard deviation."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        prediction = self.fit_.predict(*self._split(X))
        return (prediction.mean, prediction.std) if return_std else prediction.mean

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = X.shape[1]
        position: dict[Any, int] = {j: j % count for j in range(-count, count)}
        position |= {name: j for j, name in enumerate(getattr(self, "feature_names_in_", ()))}
        wanted = range(count) if self.coordinates is None else self.coordinates
        if absent := [column for column in wanted if column not in position]:
            raise ValueError(
                f"`coordinates` names {absent}, which `X` lacks. Pass positions below {count}, "
                "or the names of a frame's columns."
            )
        chosen = [position[column] for column in wanted]
        return X[:, chosen], np.delete(X, chosen, axis=1)
