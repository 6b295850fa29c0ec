import importlib
import sys

import numpy as np
import pytest

import nnngp
from experiments import sine, study

from .support import matern


def run_quickly(name, folder, monkeypatch, *options):
    monkeypatch.setattr(sys, "argv", [name, "--quick", f"--out={folder}", *options])
    main = importlib.import_module(f"experiments.{name}").main
    main()
    tables = {path: path.read_text() for path in folder.glob("*/*.md")}
    assert tables and list(folder.glob("*/*.png"))
    assert not any("nan" in text for text in tables.values())
    monkeypatch.delattr(study, "fit")  # A second run must find every job done.
    main()
    assert tables == {path: path.read_text() for path in tables}


@pytest.mark.longest
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulation", "sine"])
def test_simulated_studies_run_and_resume(name, tmp_path, monkeypatch):
    run_quickly(name, tmp_path, monkeypatch)


@pytest.mark.slow
def test_montana_runs_and_resumes_on_files_of_its_format(tmp_path, monkeypatch):
    rng, stem = np.random.default_rng(0), tmp_path / "montana" / "montana_800m"
    stem.parent.mkdir()
    lonlat = rng.random((900, 2)) + [-110, 46]
    table = np.c_[lonlat, 2 * np.sin(9 * lonlat[:, 0]) + rng.normal(0, 0.1, 900)]
    np.savetxt(f"{stem}_original_data.csv", table, delimiter=",", header="lon,lat,y")
    np.savetxt(f"{stem}_split_point_orders.csv", [np.r_[43, :900]], "%d", ",", header="seed")
    run_quickly("montana", tmp_path / "out", monkeypatch, f"--data={tmp_path}")


def test_the_sine_mean_is_the_papers():
    coords, w = np.array([[0.1, 0], [0, 0.2], [0.3, 0.1]]), np.array([0.5, -1.0, 2.0])
    model = nnngp.Model(
        kernel=nnngp.Matern32(2.0, 0.4), conditional=nnngp.Gaussian(sine.SineMean(3.0))
    )

    def kriged(n):
        return matern([[0, 0]], coords[:n], 1, 0.4) @ np.linalg.solve(
            matern(coords[:n], coords[:n], 1, 0.4), w[:n]
        )

    found = nnngp.Process(model, coords, [[0, 0]]).condition(w).mean
    np.testing.assert_allclose(found, kriged(3) + 3 * np.sin(4 * kriged(2)), rtol=1e-6)
