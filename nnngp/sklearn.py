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
from ._parts.trends import has_features
from ._runtime.aliases import Covariates, Numbers
from ._runtime.errors import check_choice, import_extra

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_is_fitted,
    check_random_state,
    column_or_1d,
    validate_data,
)

__all__ = ["SpatialRegressor"]


@final
class SpatialRegressor(RegressorMixin, BaseEstimator):
    """Some columns of `X` are coordinates, and the others covariates.

    A frame keeps the names of its columns, and may hold labels and dates. Gaps need a model whose
    trend takes them, such as `"suggest"`.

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
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.coordinates = coordinates
        self.method = method
        self.random_state = random_state

    def fit(self, X: Covariates, y: Numbers) -> Self:
        """Fit the model."""
        check_order(X=X, y=y)
        if self._is_frame(X):
            validate_data(self, X, skip_check_array=True)
            y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64), warn=True)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **self._checks())
        coords, covariates = self._split(X)
        model = self.model
        if not isinstance(model, Model):
            entry = getattr(zoo, check_choice("model", model, zoo.__all__))
            model = (
                entry(y, coords=coords, covariates=covariates) if entry is zoo.suggest else entry()
            )
        key = jr.key(check_random_state(self.random_state).randint(2**31 - 1))
        self.fit_ = fit(model, coords, y, covariates, key=key, method=self.method)
        return self

    def predict(
        self, X: Covariates, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean, and if asked its standard deviation."""
        check_is_fitted(self)
        X = validate_data(
            self, X, reset=False, skip_check_array=self._is_frame(X), **self._checks()
        )
        prediction = self.fit_.predict(*self._split(X))
        if np.isnan(prediction.mean).any():
            raise ValueError(
                "`X` has NaN in a column that the model needs. Fill in or drop those rows."
            )
        return (prediction.mean, prediction.std) if return_std else prediction.mean

    def _checks(self) -> dict[str, Any]:
        takes_gaps = (
            has_features(self.model.trend)
            if isinstance(self.model, Model)
            else self.model == "suggest"
        )
        return {"dtype": np.float64, "ensure_all_finite": "allow-nan" if takes_gaps else True}

    def _is_frame(self, X: Any) -> bool:
        return hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)

    def _split(self, X: Any) -> tuple[Any, Any]:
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
        if not self._is_frame(X):
            return X[:, chosen], np.delete(X, chosen, axis=1)
        names = list(X.columns)
        others = {name: X[name] for j, name in enumerate(names) if j not in chosen}
        return {names[j]: X[names[j]] for j in chosen}, others or None
