import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import griffe
import pytest

import nnngp

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "38fa537"
#: In that release only the library could call the first, and the others always raised an error.
NEVER_CALLED = re.compile(
    r"JointPrediction\.__init__|ClassPrediction\.(quantile|interval|cdf|exceedance|return_level)"
)
LAYERS = [
    "_runtime",
    "_inputs",
    "_geometry",
    "_distributions",
    "_parts",
    "_process",
    "_observations",
    "_posterior",
    "_inference",
    "_prediction",
    "_storage",
    "_polygons",
    "_fits",
    "_api",
]


def test_what_was_released_can_still_be_called_and_subclassed():
    try:
        old = griffe.load_git("nnngp", ref=LAST_RELEASE, repo=ROOT)
    except (OSError, RuntimeError) as error:
        pytest.skip(f"the last release is not in this checkout: {error}")
    new = griffe.load("nnngp", search_paths=[ROOT])
    # An attribute's "value" is the text of its assignment, which is no part of its interface.
    broken = [
        change.explain()
        for change in griffe.find_breaking_changes(old, new)
        if change.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
        and not NEVER_CALLED.search(change.obj.path)
    ]
    assert not broken
    for name in filter(lambda name: name.startswith("Abstract"), old.exports):
        assert abstract_methods(new[name]) <= abstract_methods(old[name]), name


def abstract_methods(kind):
    return {name for name, member in kind.all_members.items() if "abstractmethod" in member.labels}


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
