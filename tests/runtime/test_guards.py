"""Ordinary use that once gave a wrong answer in silence."""

import io
import pickle
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flowjax.distributions import LogNormal
from scipy import stats
from threadpoolctl import threadpool_info

import nnngp
from nnngp import metrics, plot, zoo
from nnngp._runtime import compiling
from nnngp._runtime.precision import double_precision

from ..support import COORDS, KEY, NEW, Y, fitted, known_nngp, matern

SHUFFLE = np.random.default_rng(0).permutation(80)


def around(center):
    return lambda x: -(((x - center) / 0.01) ** 2) / 2


def with_prior(prior):
    return zoo.nngp(kernel=nnngp.Matern32(range=nnngp.Parameter(prior=prior)), latent=False)


def with_power(power):
    class Power(nnngp.AbstractScaledKernel):
        def correlation(self, distance):
            return (1 + distance**2) ** -power

    return zoo.nngp(kernel=Power(), latent=False)


@pytest.mark.parametrize(
    "build",
    [lambda x: with_prior(around(x)), lambda x: with_prior(LogNormal(np.log(x), 0.3)), with_power],
    ids=["closure", "flowjax", "own class"],
)
def test_a_checkpoint_belongs_to_what_the_model_computes(build, tmp_path):
    def fit(number):
        return nnngp.fit(build(number), COORDS, Y, key=KEY, checkpoint=tmp_path / "c").summary()

    assert fit(0.25) == fit(0.25)
    with pytest.raises(ValueError, match="`checkpoint`.*priors"):
        fit(0.35)


def test_no_array_is_shared_with_the_caller():
    coords, y, x, offset, start = (
        COORDS.copy(),
        Y.copy(),
        Y[::-1].copy(),
        np.zeros(25),
        np.array(0.3),
    )
    model = zoo.nngp(kernel=nnngp.Matern32(range=nnngp.fixed(start)), latent=False)
    fit, new, new_x = nnngp.fit(model, coords, y, x, key=KEY, offset=0), NEW.copy(), Y[:25].copy()
    prediction = fit.predict(new, new_x, offset=offset)
    before = prediction.sample(2, key=KEY), fit.summary(), fit.trace.copy()
    for array in (coords, y, x, offset, start, new, new_x, fit.trace, fit.model.kernel.range.value):
        array += 1
    np.testing.assert_array_equal(prediction.coords, NEW)
    np.testing.assert_array_equal(prediction.sample(2, key=KEY), before[0])
    np.testing.assert_array_equal(fit.trace, before[2])
    assert fit.summary() == before[1]


@pytest.mark.parametrize("name", ["covariates", "offset", "below", "error_sd"])
def test_fit_refuses_a_shuffled_series(name):
    series = pd.Series(Y > 1 if name == "below" else abs(Y))[SHUFFLE]
    given = {name: {"x": series} if name == "covariates" else series}
    with pytest.raises(ValueError, match=f"`{name}.* different indexes"):
        nnngp.fit(zoo.adaptive(), pd.DataFrame(COORDS), Y, key=KEY, **given)


@pytest.mark.parametrize(
    "ask",
    [
        lambda p, s: p.log_prob(s),
        lambda p, s: p.cdf(s),
        lambda p, s: p.exceedance(s),
        lambda p, s: p.aggregate(s > 0, key=KEY),
        lambda p, s: p.aggregate(np.zeros(80), weights=s, key=KEY),
        lambda p, s: metrics.crps(p, s),
        lambda p, s: metrics.energy_score(p, s, key=KEY),
        lambda p, s: plot.field(pd.DataFrame(COORDS), s),
        lambda p, s: fitted("adaptive").predict({"a": s.sort_index(), "b": s}),
    ],
)
def test_a_prediction_refuses_a_shuffled_series(ask):
    with pytest.raises(ValueError, match="different indexes"):
        ask(fitted("adaptive").predict(pd.DataFrame(COORDS)), pd.Series(Y)[SHUFFLE])


def test_unrelated_labels_still_pair_by_position():
    prediction = fitted("adaptive").predict(pd.DataFrame(COORDS))
    np.testing.assert_array_equal(
        prediction.log_prob(pd.Series(Y, 100 + SHUFFLE)), prediction.log_prob(Y)
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"kernel": nnngp.Matern32(1.0, 1.0)},
        {"kernel": nnngp.Matern32(1e-7, 1e12)},
        {"likelihood": nnngp.GaussianNoise(1e9)},
    ],
)
def test_a_start_in_the_wrong_units_finds_the_same_fit(parts):
    fit = nnngp.fit(zoo.nngp(latent=False, **parts), 1e5 * COORDS, Y, key=KEY)
    expected = fitted("nngp", latent=False).predict(NEW)
    np.testing.assert_allclose(fit.predict(1e5 * NEW).mean, expected.mean, atol=1e-3)


@pytest.mark.parametrize("name", ["adaptive", "nnngp"])
def test_pickling_changes_nothing(name):
    prediction = fitted(name).predict(NEW)
    for copy in (
        pickle.loads(pickle.dumps(prediction)),
        pickle.loads(pickle.dumps(fitted(name))).predict(NEW),
    ):
        np.testing.assert_array_equal(copy.quantile(0.9), prediction.quantile(0.9))


def test_exceedance_keeps_its_digits():
    prediction = fitted("nngp", latent=False).predict(NEW)
    chance = prediction.exceedance(prediction.mean + 30 * prediction.std)
    np.testing.assert_allclose(chance, stats.norm.sf(30), rtol=1e-8)


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_saving_keeps_the_mode(mode, tmp_path):
    (path := tmp_path / "fit").touch()
    path.chmod(mode)
    fitted("adaptive").save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_a_forked_worker_refuses_and_names_spawn():
    script = """
import multiprocessing, jax.random as jr, numpy as np, nnngp
key, s = jr.key(0), np.random.default_rng(0).random((9, 2))
def work():
    nnngp.fit(nnngp.zoo.nngp(), s, s[:, 0], key=key)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(work).get(60)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'get_context("spawn")' in result.stderr.splitlines()[-1]


@pytest.mark.usefixtures("all_cores")
def test_overlapping_calls_give_blas_its_threads_back():
    """The first call in is the first out, which is what a plain `with` gets wrong."""
    events = [threading.Event() for _ in range(4)]

    @double_precision
    def call(inside, leave):
        inside.set()
        leave.wait(60)

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = threads()
    with ThreadPoolExecutor(2) as pool:
        calls = []
        for inside, leave in (events[:2], events[2:]):
            calls.append(pool.submit(call, inside, leave))
            inside.wait(60)
        during = threads()
        for running, leave in zip(calls, events[1::2], strict=True):
            leave.set()
            running.result()
        assert 1 in during and threads() == before


@pytest.mark.parametrize("name", ["level", "threshold", "mean", "quantiles"])
def test_an_axis_may_have_any_of_our_names(name):
    fit = nnngp.fit(zoo.nngp(latent=False), pd.DataFrame(COORDS, columns=["x", name]), Y, key=KEY)
    prediction = fit.predict({"x": [0.1, 0.2, 0.1, 0.2], name: [0.3, 0.3, 0.4, 0.4]})
    dataset, mean = prediction.to_xarray(exceed=[0]), "mean_" if name == "mean" else "mean"
    assert list(dataset[name]) == list(prediction.to_frame()[name][1:3]) == [0.3, 0.4]
    np.testing.assert_array_equal(dataset[mean].values.ravel(), prediction.mean)


def test_a_huge_shape_is_a_damaged_file(tmp_path):
    fitted("adaptive").save(tmp_path / "good")
    huge, header = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(huge, header)
    with zipfile.ZipFile(tmp_path / "good") as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            new.writestr(name, huge.getvalue() if name == "0.npy" else old.read(name))
    with pytest.raises(ValueError, match="not a whole nnngp fit"):
        nnngp.load(tmp_path / "bad")


def test_the_trace_is_the_log_likelihood_with_replicates():
    rows = np.r_[:12, 0, 0, 3, 7]
    y = Y[rows] + 0.2 * np.random.default_rng(0).normal(size=16)
    fit = nnngp.fit(known_nngp(12, latent=False), COORDS[rows], y, key=KEY, coefficients=[0])
    covariance = matern(COORDS[rows], COORDS[rows], length=0.3) + 0.04 * np.eye(16)
    assert fit.trace[-1] == pytest.approx(
        stats.multivariate_normal.logpdf(y, cov=covariance), abs=1e-5
    )


def test_the_compiler_takes_our_options():
    """Releases of JAX drop options, and an unknown one is an error."""
    program = jax.jit(jnp.sum, compiler_options=compiling._QUICK_ON_CPU)
    assert program(np.ones(3)) == 3


def test_the_tests_check_shapes():
    with pytest.raises(TypeError, match="Type-check error"), jax.enable_x64(True):
        nnngp.distributions.Normal(0.0, 1.0).cdf(np.zeros(2))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the maps")
def test_programs_are_dropped_before_the_memory_maps_run_out():
    script = """
import functools, gc, jax.numpy as jnp, numpy as np
from nnngp._runtime import compiling

compiling._program = functools.lru_cache(8)(compiling._program.__wrapped__)
program = compiling.compiled(lambda x: jnp.sin(x).sum())

def maps_after(sizes):
    for size in sizes:
        assert np.isclose(program(np.ones(size)), size * np.sin(1))
    gc.collect()
    return len(open("/proc/self/maps").readlines())

start, full = maps_after([1]), maps_after(range(2, 10))
settled = maps_after(range(10, 50))  # The allocator's own maps have come by now.
assert maps_after(range(50, 90)) < settled + (full - start)
assert program(np.zeros(1)) == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
