"""A scikit-learn regressor. Import it from here: `from nnngp.sklearn import SpatialRegressor`."""

from collections.abc import Sequence
from typing import Any, Self, final

import jax.random as jr
import numpy as np

from . import zoo
from ._api.fit import fit
from ._inference.method import AbstractMethod
from ._inputs.arrays import check_order
from ._inputs.design import dependent_terms
from ._parts.model import Model
from ._parts.trends import columns_of_term, has_features
from ._process.places import has_pair_kernel
from ._runtime.aliases import Covariates, Numbers
from ._runtime.errors import check_choice, import_extra

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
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
    trend takes them, such as `"suggest"`. An ordinary regression leaves out the covariates that
    the training rows cannot tell from others, such as the last of a full set of dummies.

    Args:
        model: A `Model`, or the name of a zoo entry.
        coordinates: The positions or the names of the coordinate columns, or a mask of them. By
            default, all.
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
        X = _dense(X)
        if self._is_frame(X):
            validate_data(self, X, skip_check_array=True)
            y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64), warn=True)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **self._checks())
        # `predict` reads only these, so that `set_params` changes nothing until the next fit.
        self._coordinates = self._positions(self.n_features_in_)
        self._others = [j for j in range(self.n_features_in_) if j not in self._coordinates]
        self._input_checks = self._checks()
        coords, covariates = self._split(X)
        model = self.model
        if not isinstance(model, Model):
            entry = getattr(zoo, check_choice("model", model, zoo.__all__))
            model = (
                entry(y, coords=coords, covariates=covariates) if entry is zoo.suggest else entry()
            )
        if covariates is not None and _regresses_on_all(model):
            dropped = _dependent_columns(covariates)
            self._others = [j for k, j in enumerate(self._others) if k not in dropped]
            coords, covariates = self._split(X)
        key = jr.key(check_random_state(self.random_state).randint(2**31 - 1))
        self.fit_ = fit(model, coords, y, covariates, key=key, method=self.method)
        return self

    def predict(
        self, X: Covariates, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean, and if asked its standard deviation."""
        check_is_fitted(self)
        X = validate_data(
            self, _dense(X), reset=False, skip_check_array=self._is_frame(X), **self._input_checks
        )
        prediction = self.fit_.predict(*self._split(X))
        if np.isnan(prediction.mean).any():
            raise ValueError(
                "`X` has NaN in a column that the model needs. Fill in or drop those rows."
            )
        return (prediction.mean, prediction.std) if return_std else prediction.mean

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_gaps()
        return tags

    def _takes_gaps(self) -> bool:
        """Only a covariate can have them, and by default every column is a coordinate."""
        if self.coordinates is None:
            return False
        model = self.model
        return has_features(model.trend) if isinstance(model, Model) else model == "suggest"

    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self._takes_gaps() else True
        return {"dtype": np.float64, "ensure_all_finite": finite}

    def _is_frame(self, X: Any) -> bool:
        return hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)

    def _positions(self, count: int) -> list[int]:
        position: dict[Any, int] = {j: j % count for j in range(-count, count)}
        position |= {name: j for j, name in enumerate(getattr(self, "feature_names_in_", ()))}
        wanted = range(count) if self.coordinates is None else self.coordinates
        if len(wanted) and all(isinstance(column, bool | np.bool_) for column in wanted):
            if len(wanted) != count:
                raise ValueError(
                    f"`coordinates` is a mask of {len(wanted)} columns, but `X` has {count}. Pass "
                    "one flag for each."
                )
            return np.flatnonzero(np.asarray(wanted)).tolist()
        if absent := [column for column in wanted if column not in position]:
            raise ValueError(
                f"`coordinates` names {absent}, which `X` lacks. Pass positions below {count}, "
                "or the names of a frame's columns."
            )
        return [position[column] for column in wanted]

    def _split(self, X: Any) -> tuple[Any, Any]:
        if not self._is_frame(X):
            return X[:, self._coordinates], X[:, self._others] if self._others else None
        names = list(X.columns)
        coords = {names[j]: X[names[j]] for j in self._coordinates}
        return coords, {names[j]: X[names[j]] for j in self._others} or None


def _dense(X: Any) -> Any:
    """`OneHotEncoder` gives a sparse matrix by default."""
    return X.toarray() if hasattr(X, "toarray") else X


def _regresses_on_all(model: Model) -> bool:
    """Whether the covariates enter by one regression, and no part reads one by its name."""
    is_plain = model.trend.has_flat_prior and not columns_of_term(model.trend)
    return is_plain and not has_pair_kernel(model) and model.local is None


def _dependent_columns(covariates: Any) -> set[int]:
    columns = covariates.values() if isinstance(covariates, dict) else covariates.T
    arrays = dict(enumerate(map(np.asarray, columns)))
    numeric = [k for k, v in arrays.items() if v.dtype.kind in "biuf" and np.isfinite(v).all()]
    design = np.column_stack([np.ones(len(arrays[0])), *(arrays[k] for k in numeric)])
    return {numeric[term - 1] for term in dependent_terms(design)}
