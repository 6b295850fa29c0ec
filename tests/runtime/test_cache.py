"""Compiled programs on disk. Whatever goes wrong, the answer is right."""

import logging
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

from ..support import UNOPTIMIZED

ROW = nnngp.Row(("x",), np.zeros(1), np.zeros(1))
OTHER = nnngp.Row(("x",), np.ones(1), np.ones(1))
SETTINGS = [
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
]
FIT = """
import jax, numpy as np, nnngp
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
rng = np.random.default_rng(0)
s, x = rng.random((50, 2)), {"a": rng.random(50)}
model = nnngp.zoo.nngp(latent=False, trend=nnngp.GPTrend())  # Its features call LAPACK.
fit = nnngp.fit(model, s, np.sin(5 * s[:, 0]) + s[::-1, 1], x, key=jax.random.key(0))
print(fit.predict(s / 2, x).quantile(0.9).tolist(), sum("cache_misses" in e for e in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, in a process that has set none up."""
    before = {name: jax.config.values[name] for name in SETTINGS}
    monkeypatch.setenv("NNNGP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    yield tmp_path / "cache"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def compiles(kernel=None, expected=np.e**-0.5):
    """Whether a call that begins afresh, as in a new process, finds no program to load."""
    events = []

    def listen(event, **details):
        events.append(event)

    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    cache.use_cache.__wrapped__()
    jax.monitoring.register_event_listener(listen)
    try:
        program = compiling.compiled(lambda *arguments: covariance(*arguments))
        found = program(kernel or nnngp.Exponential(1.0, 2.0), ROW, OTHER)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    assert found == pytest.approx(expected)
    return not any("cache_hits" in event for event in events)


def entries(folder):
    return list(folder.glob("*-cache"))


def test_a_program_is_compiled_once_and_holds_no_values(folder):
    assert compiles()
    assert not compiles()
    assert not compiles(nnngp.Exponential(2.0, 1.0), 4 / np.e)
    assert compiles(nnngp.SquaredExponential(1.0, 1.0))


def test_it_can_be_turned_off(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("NNNGP_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    assert compiles() and compiles() and not list(tmp_path.iterdir())


def test_a_cache_that_the_user_set_up_is_left_alone(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    cache.use_cache.__wrapped__()
    assert jax.config.values["jax_compilation_cache_dir"] == str(tmp_path / "theirs")
    assert not folder.exists()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_entry_is_not_run(damage, folder):
    compiles()
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()


def test_an_entry_that_others_could_have_written_is_not_run(folder, caplog):
    compiles()
    folder.chmod(0o777)
    with caplog.at_level(logging.WARNING, "nnngp"):
        assert compiles()
    assert "NNNGP_CACHE" in caplog.text


def test_a_home_that_cannot_be_written(folder, monkeypatch, tmp_path):
    (tmp_path / "file").touch()  # Permissions would not stop a test that runs as root.
    for name in ("NNNGP_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    assert compiles() and compiles()


def test_a_full_disk_does_not_stop_the_work(folder, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert compiles() and compiles()
    assert not entries(folder)


def test_an_edit_to_a_class_counts_whoever_made_it(folder, monkeypatch):
    source = "class Own(base):\n    def correlation(self, d):\n        return (1 + d**2) ** -{}"
    for power in (1, 2):
        exec(source.format(power), names := {"base": nnngp.AbstractScaledKernel})
        assert compiles(names["Own"](1.0, 1.0), 0.5**power)
    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(nnngp.Exponential, "correlation", lambda self, distance: 1 / (1 + distance))
        assert compiles(expected=2 / 3)
    assert not compiles()


def test_the_folder_is_bounded_and_other_files_stay(folder, monkeypatch):
    compiles()
    (first,) = entries(folder)
    (folder / "notes.txt").touch()
    monkeypatch.setattr(cache, "_MOST_BYTES", int(1.5 * first.stat().st_size))
    compiles(nnngp.SquaredExponential(1.0, 1.0))
    assert not first.exists() and len(entries(folder)) == 1 and (folder / "notes.txt").exists()


def test_a_tilde_is_the_home_folder(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NNNGP_CACHE", "~/programs")
    compiles()
    assert entries(tmp_path / "programs")


@pytest.mark.slow
@pytest.mark.usefixtures("all_cores")
@pytest.mark.longest
def test_two_processes_at_once_and_a_third_after_them(folder):
    def start():
        command = [sys.executable, "-c", UNOPTIMIZED + FIT]
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ)

    first, second = (process.communicate()[0] for process in [start(), start()])
    written = {path: path.stat().st_ino for path in entries(folder)}
    found, misses = start().communicate()[0].rsplit(maxsplit=1)
    assert found == first.rsplit(maxsplit=1)[0] == second.rsplit(maxsplit=1)[0] and misses == b"0"
    assert written == {path: path.stat().st_ino for path in entries(folder)} != {}


@pytest.mark.slow
def test_jaxs_debugging_switches_change_no_result():
    process = nnngp.Process(nnngp.zoo.nngp(num_neighbors=2), np.eye(3))
    expected = process.log_prob(np.arange(3.0))
    with jax.disable_jit():
        assert process.log_prob(np.arange(3.0)) == pytest.approx(expected)
    with jax.numpy_rank_promotion("raise"), jax.set_mesh(jax.make_mesh((1,), ("mine",))):
        assert nnngp.Process(process.model, np.eye(4)[:3]).log_prob(
            np.arange(3.0)
        ) == pytest.approx(expected)
