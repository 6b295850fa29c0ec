import dataclasses
import json
import pickle
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nnngp
from nnngp._parts.parameters import AbstractPart
from nnngp._runtime.progress import Run
from nnngp._storage import names

from ..support import COORDS, KEY, NEW, UNOPTIMIZED, Y, fitted

FIXTURES = Path(__file__).parents[1] / "formats"
PREDICT = """
import sys, jax.random as jr, numpy as np, nnngp
for path in sys.argv[2:]:
    p = nnngp.load(path).predict(np.load(sys.argv[1]))
    np.save(path + ".npy", [p.mean, p.std, p.cdf(0.1), p.sample(1, key=jr.key(0))[0]])
"""


def quietly(model, method):
    with warnings.catch_warnings(action="ignore", category=nnngp.ConvergenceWarning):
        return nnngp.fit(model, COORDS, Y, key=KEY, method=method)


@pytest.mark.longest
@pytest.mark.slow
def test_a_new_process_predicts_the_same_to_the_last_bit(tmp_path):
    fits = {name: fitted(name) for name in ("nngp", "nnngp", "nnmp", "adaptive", "neural")}
    fits["maf"] = quietly(nnngp.zoo.nngp(), nnngp.VI(nnngp.MAFGuide(1, 8), steps=10))
    fits["nuts"] = quietly(nnngp.zoo.nngp(), nnngp.NUTS(num_draws=10, num_warmup=10))
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    np.save(tmp_path / "new.npy", NEW)
    subprocess.run(
        [
            sys.executable,
            "-c",
            UNOPTIMIZED + PREDICT,
            tmp_path / "new.npy",
            *(tmp_path / n for n in fits),
        ],
        check=True,
    )
    for name, fit in fits.items():
        p, loaded = fit.predict(NEW), nnngp.load(tmp_path / name)
        expected = [p.mean, p.std, p.cdf(0.1), p.sample(1, key=KEY)[0]]
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), expected)
        assert (loaded.summary(), loaded.converged) == (fit.summary(), fit.converged)
        np.testing.assert_array_equal(loaded.trace, fit.trace)


@pytest.mark.parametrize("name", json.loads((FIXTURES / "1" / "expected.json").read_text()))
def test_format_1_opens_for_good(name):
    """Never remake these files: they stand for what users have saved."""
    case = json.loads((FIXTURES / "1" / "expected.json").read_text())[name]
    fit = nnngp.load(FIXTURES / "1" / f"{name}.nnngp")
    prediction = fit.predict(**case["arguments"])
    np.testing.assert_allclose([prediction.mean, prediction.std], case["moments"], rtol=1e-7)
    assert fit.summary().estimates == pytest.approx(case["estimates"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "exact", "neural", "nnmp", "nnngp", "nuts"])
def test_format_1_keeps_its_quantiles_and_can_be_saved_again(name, tmp_path):
    """They were computed by the release that wrote the files."""
    arguments = json.loads((FIXTURES / "1" / "expected.json").read_text())[name]["arguments"]
    nnngp.load(FIXTURES / "1" / f"{name}.nnngp").save(tmp_path / "fit")
    prediction = nnngp.load(tmp_path / "fit").predict(**arguments)
    expected = json.loads((FIXTURES / "quantiles_of_1.json").read_text())[name]
    # That release only approximated noise on a skewed field, to within 0.005 of the CDF.
    tolerance = 0.03 * prediction.std.max() if name == "nuts" else 1e-7
    np.testing.assert_allclose(prediction.quantile([0.1, 0.9]), expected, atol=tolerance)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("[2-9]/*.nnngp")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_later_formats_open_for_good(path):
    """Never remake these files either."""
    case = json.loads((path.parent / "expected.json").read_text())[path.stem]
    prediction = nnngp.load(path).predict(**case["arguments"])
    if "probabilities" in case:
        np.testing.assert_allclose(prediction.probabilities, case["probabilities"], rtol=1e-5)
        return
    tolerance = case.get("tolerance", 1e-7)  # A network runs in single precision.
    np.testing.assert_allclose([prediction.mean, prediction.std], case["moments"], rtol=tolerance)


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_warped_fit_from_before_format_4_has_its_total_corrected(version):
    """The releases that wrote these files gave a mean of `old`, where the data have `true`."""
    case = json.loads((FIXTURES / "totals" / "expected.json").read_text())[version]
    fit = nnngp.load(FIXTURES / "totals" / f"{version}.nnngp")
    prediction = fit.predict(np.random.default_rng(0).random((200, 2)))
    assert case["old"] > 1.5 * case["true"]
    assert prediction.mean.mean() == pytest.approx(case["true"], rel=0.2)
    assert np.median(prediction.quantile(0.5)) == pytest.approx(case["median"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["districts", "ensemble", "tail", "tweedie"])
def test_format_4_keeps_its_training_rows(name):
    """These were computed by the release that wrote the files."""
    expected = json.loads((FIXTURES / "rows_of_4.json").read_text())[name]
    fit = nnngp.load(FIXTURES / "4" / f"{name}.nnngp")
    # That release only approximated what the coefficients owe to the row that is left out.
    left_out = fit.loo()
    assert (abs(left_out.mean[:3] - expected["left_out"]) < 0.05 * left_out.std[:3]).all()
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-5)


def test_the_format_names_every_part_and_field():
    exported = [getattr(nnngp, name) for name in nnngp.__all__]
    parts = {c for c in exported if isinstance(c, type) and issubclass(c, AbstractPart)}
    assert {c for c in parts if "Abstract" not in c.__name__} <= {
        e.kind for e in names.CLASSES.values()
    }
    for kind, fields in names.CLASSES.values():
        own = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        assert set(fields.values()) == set(own)


def test_a_field_may_be_absent_only_from_a_format_before_it(tmp_path):
    older = FIXTURES / "3" / "closed.nnngp"
    assert b'"climatology"' not in zipfile.ZipFile(older).read("header.json")
    assert nnngp.load(older).model.climatology is False
    fitted("adaptive").save(tmp_path / "good")
    rewrite(
        tmp_path / "good",
        tmp_path / "lacking",
        lambda text: text.replace(b'"neighbors": "nearest", ', b""),
    )
    with pytest.raises(ValueError, match="not a whole"):
        nnngp.load(tmp_path / "lacking")


def rewrite(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == "header.json" else old.read(name))


def test_bad_files_get_clear_errors(tmp_path):
    good, bad = tmp_path / "good", tmp_path / "bad"
    fitted("adaptive").save(good)
    content = good.read_bytes()
    at = content.index(b"NUMPY") + 125
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    for damage in (b"", b"x,y\n1,2\n", pickle.dumps([1]), content[:-30], content[:900], flipped):
        bad.write_bytes(damage)
        with pytest.raises(ValueError, match="not a whole nnngp fit"):
            nnngp.load(bad)
    rewrite(good, bad, lambda header: header.replace(b'"format": 6', b'"format": 7'))
    with pytest.raises(ValueError, match="newer nnngp.*Upgrade"):
        nnngp.load(bad)
    rewrite(good, bad, lambda header: header.replace(b"kernel/matern32", b"kernel/later"))
    with pytest.raises(ValueError, match="'kernel/later'.*newer nnngp"):
        nnngp.load(bad)
    rewrite(good, bad, lambda header: header.replace(b"kernel/matern32", b"pathlib.Path"))
    with pytest.raises(ValueError, match="'pathlib.Path', which is not part of nnngp"):
        nnngp.load(bad)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("the disk is full")

    fit, path = fitted("adaptive"), tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="full"):
        fit.save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit", "old")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "method", "stage"),
    [
        ("adaptive", None, "likelihood"),
        ("positive", None, "propagation"),
        ("nnngp", None, "adam0"),
        ("nngp", nnngp.NUTS(num_draws=30, num_warmup=25, num_chains=1), "chain0"),
    ],
)
@pytest.mark.usefixtures("all_cores")
def test_an_interrupted_fit_resumes(name, method, stage, tmp_path, monkeypatch):
    data = Y.clip(0) if name == "positive" else Y

    def fit(y=data, **options):
        return nnngp.fit(getattr(nnngp.zoo, name)(), COORDS, y, key=KEY, method=method, **options)

    def record(self, at, state):
        original(self, at, state)
        stages.append(at)
        if stages.count(stage) == stop:
            raise KeyboardInterrupt

    original, path, stages, stop = Run.record, tmp_path / "checkpoint", [], -1
    monkeypatch.setattr(Run, "record", record)
    whole = fit().predict(NEW)
    unbroken, stages, stop = stages, [], 3
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    done, stages, stop = len(stages), [], -1
    resumed = fit(checkpoint=path).predict(NEW)
    if stage == "likelihood":  # It resumes without its Hessian.
        assert stages[0] == stage and stages.count(stage) < unbroken.count(stage)
        np.testing.assert_allclose(resumed.std, whole.std, rtol=0.03)
    else:
        assert stages == unbroken[done:]
        np.testing.assert_array_equal(resumed.std, whole.std)
    with pytest.raises(ValueError, match="`checkpoint`.*other data"):
        fit(Y + 9, checkpoint=path)
