import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nnngp
from nnngp.__main__ import main

from .parts.test_parts import MEMBERS
from .support import COORDS, KEY, NEW, Y, fitted

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


DOCSTRINGS = {
    test.name: test
    for found in pkgutil.walk_packages(nnngp.__path__, "nnngp.")
    for test in doctest.DocTestFinder().find(importlib.import_module(found.name))
    if test.examples
}


#: The programs that a page spends its time in, beside the loops.
BUSY = {"kernels.md": ["conditioned"], "responses.md": ["answers"]}
LONG = {"blocks.md", "ensemble.md", "image.md", "methods.md", "research.md", "soil.md"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            marks=[
                pytest.mark.optimized(*BUSY.get(page, ())),
                *[pytest.mark.longest] * (page in LONG),
            ],
        )
        for page in EXAMPLES
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in EXAMPLES[page]:
        if "NNNGP_PICTURES" not in os.environ:  # Only the pictures need minutes of training.
            block = re.sub(r"steps=\d+_000", "steps=300", block)
            block = block.replace("channels(160)", "channels(40)")
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    assert "nnngp" in names
    if folder := os.environ.get("NNNGP_PICTURES"):
        for picture in tmp_path.glob("*.png"):
            shutil.copy(picture, ROOT / folder)


@pytest.mark.optimized("_log_densities")
@pytest.mark.slow
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_docstrings_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = DOCSTRINGS[name]
    test.globs = {"nnngp": nnngp, "np": np, "jax": jax, "jnp": jnp, "jr": jr, "key": KEY}
    test.globs |= {"coords": COORDS, "y": Y, "new_coords": NEW, "fit": fitted("adaptive")}
    assert not doctest.DocTestRunner().run(test).failed


def test_the_page_of_the_zoo_lists_every_name_and_parameter():
    page = (ROOT / "docs" / "zoo.md").read_text()
    names = {*nnngp.__all__, *nnngp.zoo.__all__} - {
        "distributions",
        "metrics",
        "plot",
        "testing",
        "zoo",
    }
    assert [name for name in names if f"`{name}`" not in page and "Abstract" not in name] == []
    for part in MEMBERS:
        line = next(
            (row for row in page.splitlines() if row.startswith(f"| `{type(part).__name__}`")), ""
        )
        arguments = inspect.signature(type(part).__init__).parameters
        for argument, value in vars(part).items():
            is_shown = (
                isinstance(value, nnngp.Parameter) and not value.fixed and argument in arguments
            )
            if is_shown and value.name not in (
                "sigma_C",
                "theta_C",
                "gap",
                "",
                "trend_scale",
            ):
                assert f"`{argument}` → `{value.name}`" in line, (type(part), argument)


def test_every_abstract_family_has_an_example():
    families = [getattr(nnngp, name) for name in nnngp.__all__ if name.startswith("Abstract")]
    assert [kind.__name__ for kind in families if ">>>" not in kind.__doc__] == []


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.longest
def test_the_demo_scores_three_models_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["nnngp", "--sites=1000", f"--output={tmp_path / 'a.png'}"])
    main()
    crps = {
        row[0]: float(row[2]) for row in map(str.split, capsys.readouterr().out.splitlines()[2:5])
    }
    assert crps["adaptive"] < crps["nngp"]
    assert plt.imread(tmp_path / "a.png").std() > 0.1
