import numpy as np
import pandas as pd
import polars as pl
import pytest

import nnngp
from nnngp import zoo
from nnngp._inference import sizes

from ..support import COORDS, KEY, NEW, Y, fitted

RNG = np.random.default_rng(0)
ORDER, X = RNG.permutation(80), RNG.normal(size=80)
SOIL = np.array(["clay", "loam", "sand", "loam"] * 20)
MODELS = pytest.mark.parametrize("name", ["adaptive", "nnngp"])


def fit(coords=COORDS, y=Y, covariates=None, model=None, **options):
    return nnngp.fit(model or zoo.adaptive(), coords, y, covariates, **({"key": KEY} | options))


def assert_same(prediction, expected, scale=1.0, tolerance=2e-3):
    np.testing.assert_allclose(prediction.mean / scale, expected.mean, atol=tolerance)
    np.testing.assert_allclose(prediction.std / scale, expected.std, atol=tolerance)


SAME = {
    "metres": (COORDS * 1e3 + 5e6, Y, NEW * 1e3 + 5e6, 1),
    "float32": (COORDS.astype("f4"), Y.astype("f4"), NEW.astype("f4"), 1),
    "integers": (np.rint(COORDS * 1e9).astype(int), Y, np.rint(NEW * 1e9).astype(int), 1),
    "tiny": (COORDS, Y * 1e-9, NEW, 1e-9),
    "huge": (COORDS, Y * 1e9, NEW, 1e9),
    "lists": (COORDS.tolist(), Y.tolist(), NEW.tolist(), 1),
    "column": (COORDS, Y[:, None], NEW, 1),
    "shuffled": (COORDS[ORDER], Y[ORDER], NEW, 1),
    "copied": (np.vstack([COORDS, COORDS[:9] + 1e-12]), np.r_[Y, Y[:9]], NEW, 1),
    "pandas": (
        pd.DataFrame(COORDS, columns=["x", "y"]),
        pd.Series(Y),
        pd.DataFrame(NEW[:, ::-1], columns=["y", "x"]),
        1,
    ),
    "polars": (
        pl.DataFrame(COORDS, ["x", "y"]),
        pl.Series(Y),
        pl.DataFrame(NEW[:, ::-1], ["y", "x"]),
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.optimized
@MODELS
@pytest.mark.parametrize("kind", SAME)
def test_the_same_answer_as_clean_data(name, kind):
    coords, y, new, scale = SAME[kind]
    assert_same(
        fit(coords, y, model=getattr(zoo, name)()).predict(new), fitted(name).predict(NEW), scale
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "y",
    [
        np.r_[Y, np.nan, np.nan],
        [*Y, None, None],
        pd.Series([*Y, pd.NA, pd.NA], dtype="Float64"),
        pd.Series([*Y, pd.NA, None], dtype=object),
        pl.Series([*Y, None, None]),
        np.ma.masked_equal(np.r_[Y, -9999, -9999], -9999),
    ],
)
def test_missing_responses_are_counted_and_left_out(y):
    with pytest.warns(nnngp.DataWarning, match="2 of 82 rows") as caught:
        result = fit(np.vstack([COORDS, [[0.5, 0.5], [np.nan, 0]]]), y)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(result.predict(NEW), fitted("adaptive").predict(NEW))


@pytest.mark.slow
def test_incomplete_new_rows_give_nan_in_place():
    new, x = np.ma.masked_array(NEW), X[:25].copy()
    new[3, 0], x[7] = np.ma.masked, np.nan
    result = fit(covariates=X)
    prediction = result.predict(new, x)
    for values in (prediction.std, prediction.cdf(0), *prediction.sample(2, key=KEY)):
        assert np.flatnonzero(np.isnan(values)).tolist() == [3, 7]
    np.testing.assert_array_equal(prediction.mean[8:], result.predict(NEW, X[:25]).mean[8:])


@MODELS
def test_zero_new_sites(name):
    prediction = fitted(name).predict(np.zeros((0, 2)))
    assert prediction.quantile([0.1, 0.9]).shape == prediction.sample(2, key=KEY).shape == (2, 0)
    assert fitted(name).predict([]).mean.shape == (0,)


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize("gap", [0.0, 1e-10, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_replicates_reveal_the_noise(name, gap):
    rng = np.random.default_rng(1)
    coords = np.repeat(COORDS, 3, axis=0) + gap * rng.normal(size=(240, 2))
    y = np.repeat(Y, 3) + 0.1 * rng.normal(size=240)
    result = fit(coords, y, model=getattr(zoo, name)())
    assert result.summary()["sigma2_eps"] == pytest.approx(0.01, rel=0.3)
    assert abs(result.predict(COORDS).mean - Y).mean() < 0.08


@pytest.mark.slow
@MODELS
def test_one_axis_is_the_same_as_a_line(name, monkeypatch):
    monkeypatch.setattr(sizes, "SURFACE_SITES", 0)  # In a plane it has anchors off the line too.
    t, new, model = COORDS[:, 0], NEW[:, 0], getattr(zoo, name)()
    y = np.sin(9 * t) + 0.1 * X
    flat = fit(t, y, model=model).predict(new)
    assert_same(
        fit(np.outer(t, [0.6, 0.8]), y, model=model).predict(np.outer(new, [0.6, 0.8])), flat
    )
    assert abs(flat.mean - np.sin(9 * new)).mean() < 0.08


@pytest.mark.slow
@MODELS
def test_fewer_sites_than_neighbors(name):
    prediction = fit(COORDS[:5], Y[:5], model=getattr(zoo, name)()).predict(NEW)
    assert (abs(prediction.mean - Y[:5].mean()) < np.ptp(Y[:5])).all()
    assert (prediction.std > 0).all()


@pytest.mark.parametrize("latent", [True, False])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_squared_exponential_on_dense_sites(latent, noise):
    t = np.linspace(0, 1, 300)
    y = np.sin(6 * t) + noise * np.random.default_rng(0).normal(size=300)
    model = zoo.nngp(kernel=nnngp.SquaredExponential(), latent=latent)
    assert (
        abs(fit(t, y, model=model).predict(NEW[:, 0]).mean - np.sin(6 * NEW[:, 0])).max()
        < 1e-3 + noise
    )


def test_a_constant_column_is_the_intercept():
    ones = np.column_stack([np.ones(80), X])
    assert_same(
        fit(covariates=ones).predict(NEW, ones[:25]), fit(covariates=X).predict(NEW, X[:25])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"height": X, "soil": SOIL}),
        pd.DataFrame({"height": X, "soil": pd.Categorical(SOIL, ["sand", "peat", "clay", "loam"])}),
        pl.DataFrame({"height": X, "soil": SOIL}),
        pl.DataFrame({"height": X, "soil": pl.Series(SOIL, dtype=pl.Categorical)}),
    ],
)
def test_frames_match_by_name_and_code_categories(frame):
    dummies, y = np.column_stack([X, SOIL == "loam", SOIL == "sand"]), Y + 3 * (SOIL == "sand")
    result = fit(y=y, covariates=frame)
    expected = fit(y=y, covariates=dummies).predict(NEW[:2], dummies[1:3])
    assert_same(result.predict(NEW[:2], frame[["soil", "height"]][1:3]), expected)
    assert result.summary()["beta[soil=sand]"] == pytest.approx(3, abs=0.3)
    with pytest.raises(ValueError, match=r"unseen categories \['peat'\] in row 0"):
        result.predict(NEW[:1], {"height": [0], "soil": ["peat"]})
    with pytest.raises(ValueError, match=r"lacks the columns \['height'\]"):
        result.predict(COORDS, frame[["soil"]])
    with pytest.raises(ValueError, match="`new_covariates` has 0 columns"):
        result.predict(NEW)


def spoiled(array, value):
    array = array.copy()
    array[4] = value
    return array


LATENT = zoo.nngp()
ERRORS = [
    ({"y": np.ones(80)}, "`y` is constant"),
    ({"y": Y[1:]}, "`y` has length 79"),
    ({"y": np.c_[Y, Y]}, "`y` has shape"),
    ({"y": spoiled(Y, np.inf)}, "`y` is infinite in row 4"),
    ({"y": Y.astype(str)}, "`y` holds text"),
    ({"y": 2 * X + 1, "covariates": X}, "exact linear function"),
    ({"coords": COORDS[:1], "y": Y[:1]}, "too few observations"),
    ({"coords": np.ones((80, 2))}, "one distinct site"),
    ({"coords": np.ones((80, 2, 2))}, "`coords` has shape"),
    ({"coords": spoiled(COORDS, np.nan)}, "`coords` is missing in row 4"),
    ({"coords": pd.DataFrame(COORDS).astype(str)}, "`coords` holds text"),
    ({"y": np.arange(80).astype("datetime64[D]")}, "`y` has type datetime"),
    ({"coords": pd.DataFrame(COORDS), "y": pd.Series(Y, ORDER)}, "different indexes"),
    ({"covariates": {"a": X, "b": Y**2, "c": 2 * X + 1}}, r"\['a', 'c'\] are collinear"),
    ({"covariates": pd.DataFrame({"a": X.astype(str)})}, "numbers as text"),
    ({"covariates": spoiled(X, np.nan)}, "`covariates` is missing 'x0' in row 4"),
    ({"covariates": X[1:]}, "has length 79"),
    ({"key": 0}, "`key`.*jax.random.key"),
    ({"model": zoo.nngp}, "`model`"),
    ({"method": nnngp.MAFGuide()}, "`method`"),
    ({"method": nnngp.VI(nnngp.MAFGuide())}, "`guide`.*response form"),
    ({"coefficients": [1, 2]}, "`coefficients`"),
    ({"trials": 3}, "`trials` is given"),
    ({"reference": NEW}, "`reference`.*latent=True"),
    (
        {"model": LATENT, "reference": NEW[[0, 1, 0]]},
        "`reference` repeats an earlier point in row 2",
    ),
    (
        {"model": zoo.nngp(space=nnngp.LonLat()), "coords": spoiled(COORDS, 91)},
        "beyond ±90 in row 4",
    ),
    (
        {"model": zoo.nngp(likelihood=nnngp.Bernoulli()), "y": spoiled(1.0 * (Y > 0), 2)},
        "0 nor 1 in row 4",
    ),
    (
        {"model": zoo.nngp(likelihood=nnngp.Poisson()), "y": spoiled(np.ones(80), -1)},
        "whole number in row 4",
    ),
    (
        {"model": zoo.nngp(likelihood=nnngp.Binomial()), "y": spoiled(np.ones(80), 4), "trials": 3},
        "`trials` in row 4",
    ),
]


@pytest.mark.parametrize(("arguments", "message"), ERRORS)
def test_bad_input_is_named_before_any_compiling(arguments, message, monkeypatch):
    monkeypatch.delattr("nnngp._inference.fitting.fit_gaussian")
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: zoo.nngp(ordering="maxmin"), "`ordering`.*maximin"),
        (lambda: zoo.nngp(num_neighbors=0), "`num_neighbors`"),
        (lambda: zoo.nngp(kernel=nnngp.Matern32), r"`kernel`.*Matern32\(\)"),
        (lambda: zoo.nngp(likelihood=nnngp.Poisson(), latent=False), "latent=True"),
        (lambda: nnngp.Matern32(range=-1), "`theta_C`.*out of bounds"),
        (lambda: nnngp.StudentT(df=nnngp.fixed(2)), "`df`.*out of bounds"),
        (lambda: nnngp.VI(learning_rate=0), "`learning_rate`"),
        (lambda: fitted("adaptive").predict(np.ones((3, 3))), r"`new_coords`.*\(sites, 2\)"),
        (lambda: fitted("adaptive").predict(NEW, target="w"), "`target`"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
