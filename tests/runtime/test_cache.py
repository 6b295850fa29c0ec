"""Compiled programs on disk. Whatever goes wrong, the answer is right."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import nnngp
from nnngp._parts.covariance import covariance
from nnngp._runtime import cache, compiling

ROW = nnngp.Row(("x",), np.zeros(1), np.zeros(1))
OTHER = nnngp.Row(("x",), np.ones(1), np.ones(1))
FIT = """
import jax.random as jr, numpy as np, nnngp
from nnngp._runtime import cache
entries, entry_for = [], cache.entry_for
cache.entry_for = lambda *args: entries.append(entry_for(*args)) or entries[-1]
s = np.random.default_rng(0).random((50, 2))
fit = nnngp.fit(nnngp.zoo.nngp(latent=False), s, np.sin(5 * s[:, 0]) + s[::-1, 1], key=jr.key(0))
print(fit.predict(s / 2).quantile(0.9).tolist(), entries.count(None))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own out of the way."""
    monkeypatch.setenv("NNNGP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def compiles(kernel=None, expected=np.e**-0.5):
    """Whether a call that begins afresh, as in a new process, has to trace its function."""
    events = []

    def listen(event, duration, **details):
        events.append(event)

    compiling.compiler_options()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = compiling.compiled(covariance)(kernel or nnngp.Exponential(1.0, 2.0), ROW, OTHER)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert found == pytest.approx(expected)
    return any("trace" in event for event in events)


def test_a_program_is_compiled_once_and_holds_no_values(folder):
    assert compiles()
    assert not compiles()
    assert not compiles(nnngp.Exponential(2.0, 1.0), 4 / np.e)
    assert compiles(nnngp.SquaredExponential(1.0, 1.0))


def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(folder, monkeypatch):
    jax.config.update("jax_enable_compilation_cache", True)
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        compiles()
        monkeypatch.setenv("NNNGP_CACHE", str(folder / "other"))
        assert compiles() and compiles()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_it_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("NNNGP_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    assert compiles() and compiles() and not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_entry_is_replaced(damage, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()
    assert not compiles()


def test_an_entry_that_others_could_have_written_is_not_run(folder):
    compiles()
    folder.chmod(0o777)
    assert compiles()


def test_a_home_that_cannot_be_written(monkeypatch, tmp_path):
    (tmp_path / "file").touch()  # Permissions would not stop a test that runs as root.
    for name in ("NNNGP_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "file")
    assert compiles() and compiles()


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert compiles() and compiles() and not list(folder.iterdir())


def test_an_upgrade_of_jax_compiles_again(folder, monkeypatch):
    compiles()
    upgraded = ["99.0", *cache.versions()[1:]]
    monkeypatch.setattr(cache, "versions", lambda: upgraded)
    monkeypatch.setattr(cache, "_machine", cache._machine.__wrapped__)
    assert compiles()


def test_a_users_class_is_never_kept_so_an_edit_counts(folder):
    for power in (1, 2):

        class Edited(nnngp.AbstractScaledKernel):
            def correlation(self, distance, power=power):
                return (1 + distance**2) ** -power

        assert compiles(Edited(1.0, 1.0), 0.5**power)
    assert not folder.exists()


def test_the_folder_is_bounded_and_other_files_stay(folder, monkeypatch):
    compiles()
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    (folder / "notes.txt").touch()
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    compiles(nnngp.SquaredExponential(1.0, 1.0))
    assert not first.exists() and len(list(folder.iterdir())) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("all_cores")
def test_two_processes_at_once_and_a_third_after_them(folder):
    def start():
        return subprocess.Popen([sys.executable, "-c", FIT], stdout=subprocess.PIPE)

    first, second = (process.communicate()[0] for process in [start(), start()])
    written = {path: path.stat().st_ino for path in folder.iterdir()}
    assert first == second == start().communicate()[0] != b""
    assert first.split()[-1] == b"0"  # No program was one that the cache refuses.
    assert written == {path: path.stat().st_ino for path in folder.iterdir()} != {}


def test_a_loaded_program_can_call_lapack(folder):
    """In a process that has lowered no such call itself."""
    script = """
import numpy as np, nnngp
from nnngp._process.features import _features
x = np.random.default_rng(0).random((9, 1))
table = nnngp.Table(("a",), (), x, x[:, :0])
trend = nnngp.GPTrend(scale=1.0).adapt(table)
print(_features(trend, table.names, x)[0].sum())
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert first == second and len(list(folder.iterdir())) == 1


def test_nothing_is_kept_or_read_while_the_library_is_patched(folder, monkeypatch, caplog):
    compiles()
    cache._say.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(nnngp.Exponential, "correlation", lambda self, distance: 1 / (1 + distance))
        assert compiles(expected=2 / 3)
    assert not compiles() and "has been patched" in caplog.text


def test_a_class_made_by_exec_is_a_users(folder):
    source = (
        "class Own(base):\n    def correlation(self, distance):\n        return distance**0 / {}"
    )
    for divisor in (2, 4):
        exec(source.format(divisor), names := {"base": nnngp.AbstractScaledKernel})
        assert compiles(names["Own"](1.0, 1.0), 1 / divisor)


def test_a_tilde_is_the_home_folder(monkeypatch):
    monkeypatch.setenv("NNNGP_CACHE", "~/programs")
    assert cache.folder() == Path.home() / "programs"


def test_jaxs_debugging_switches_change_no_result():
    process = nnngp.Process(nnngp.zoo.nngp(num_neighbors=2), np.eye(3))
    expected = process.log_prob(np.arange(3.0))
    with jax.disable_jit():
        assert process.log_prob(np.arange(3.0)) == pytest.approx(expected)
    with jax.numpy_rank_promotion("raise"), jax.set_mesh(jax.make_mesh((1,), ("mine",))):
        assert nnngp.Process(process.model, np.eye(4)[:3]).log_prob(
            np.arange(3.0)
        ) == pytest.approx(expected)
