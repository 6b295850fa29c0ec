import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import cross_val_score
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import nnngp
from nnngp.sklearn import SpatialRegressor

from .support import COORDS, KEY, NEW, Y


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = check_estimator(SpatialRegressor())
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.slow
@pytest.mark.usefixtures("all_cores")
@pytest.mark.longest
def test_cross_val_score_with_two_jobs():
    regressor = SpatialRegressor(nnngp.zoo.nngp(latent=False))
    assert cross_val_score(regressor, COORDS, Y, cv=2, n_jobs=2).min() > 0.4


def test_other_columns_are_covariates():
    x = np.random.default_rng(0).normal(size=80)
    frame = pd.DataFrame({"x": x, "east": COORDS[:, 0], "north": COORDS[:, 1]})
    regressor = SpatialRegressor(coordinates=["east", "north"]).fit(frame, Y + x)
    expected = nnngp.fit(nnngp.zoo.adaptive(), COORDS, Y + x, x, key=KEY).predict(NEW, x[:25])
    new = pd.DataFrame(np.c_[x[:25], NEW], columns=frame.columns)
    np.testing.assert_allclose(
        regressor.predict(new, return_std=True), [expected.mean, expected.std]
    )


def test_masks_dummies_and_later_settings():
    x = np.random.default_rng(0).normal(size=80)
    features = np.c_[COORDS, x > 0, x <= 0, np.zeros(80)]
    model = nnngp.zoo.nngp(latent=False)
    regressor = SpatialRegressor(model, coordinates=np.arange(5) < 2).fit(
        sparse.csr_array(features), Y
    )
    expected = nnngp.fit(model, COORDS, Y, 1.0 * (x > 0), key=KEY).predict(
        COORDS / 2, features[:, 2]
    )
    found = regressor.set_params(coordinates=[2, 3]).predict(features * [0.5, 0.5, 1, 1, 9])
    np.testing.assert_allclose(found, expected.mean)
    assert get_tags(SpatialRegressor("suggest", coordinates=[0, 1])).input_tags.allow_nan
