import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import nnngp

from .signatures import signatures

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.json"))
LAYERS = [
    "_runtime",
    "_inputs",
    "_geometry",
    "_distributions",
    "_parts",
    "_process",
    "_posterior",
    "_inference",
    "_prediction",
    "_storage",
    "_api",
]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_what_was_released_can_still_be_called_and_subclassed(release):
    today = signatures()
    for name, old in json.loads(release.read_text()).items():
        assert name in today
        new = today[name]
        if old is None:
            assert new is None, name
            continue
        if name.endswith("<abstract>"):  # A new abstract method would break subclasses.
            assert set(new) <= set(old), name
            continue
        positional = [parameter for parameter in old if parameter[0] != "*"]
        assert new[: len(positional)] == positional and set(old) <= set(new), name
        assert all("=" in added or added[:2] == "**" for added in set(new) - set(old)), name


def test_nothing_is_exported_without_being_pinned():
    assert signatures() == json.loads((RELEASES[0].parent / f"{version('nnngp')}.json").read_text())


def test_the_zoo_shows_and_checks_its_arguments():
    assert inspect.signature(nnngp.zoo.positive).parameters["num_neighbors"].default == 15
    with pytest.raises(TypeError, match="num_neighbours"):
        nnngp.zoo.nngp(num_neighbours=5)


def test_every_class_is_abstract_or_final():
    for found in pkgutil.walk_packages(nnngp.__path__, "nnngp."):
        for name, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if kind.__module__ == found.name:
                assert name.startswith("Abstract") != vars(kind).get("__final__", False), name
                assert not any(vars(base).get("__final__") for base in kind.__mro__[1:]), name


def test_a_layer_imports_only_earlier_ones():
    for position, layer in enumerate(LAYERS):
        for path in (Path(nnngp.__file__).parent / layer).rglob("*.py"):
            imported = set(re.findall(r"from \.\.+(\w+)", path.read_text()))
            assert not imported & set(LAYERS[position + 1 :]), path
            assert layer not in ("_prediction", "_storage") or "_inference" not in imported, path


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import nnngp
assert all(jax.config.values[name] == value for name, value in before.items())
extras = "matplotlib pandas sklearn xarray arviz blackjax geopandas pyproj shapely dask rioxarray"
assert not set(extras.split()) & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
