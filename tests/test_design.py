import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import nnngp

EXPORTS = """
AbstractConditional AbstractGuide AbstractKernel AbstractLikelihood AbstractLocationScale
AbstractLowRank AbstractMean AbstractScaledKernel AbstractVariance Anisotropic Bernoulli Binomial
Comparison ConditionalLaw ConvergenceWarning DataSummary DataWarning Euclidean Exact Exponential
FIC FieldLayout Fit FitError FlowGuide GPResidualMean Gaussian GaussianNoise KrigingVariance
LinearMean LonLat LowRankGuide MAFGuide Matern32 Matern52 MeanFieldGuide Model NUTS NeighborMixture
Neighborhood NetworkMean NetworkVariance Nystrom Parameter Poisson Prediction Process
RoughnessVariance SkewNormal SquaredExponential StudentT Summary VI VecchiaGuide cross_validate
distributions fit fixed load metrics plot testing zoo
"""
LAYERS = ["_inputs", "_geometry", "_parts", "_process", "_inference", "_prediction"]


def test_the_exported_names_are_frozen():
    assert set(nnngp.__all__) == set(EXPORTS.split())


def test_every_class_is_abstract_or_final():
    for found in pkgutil.walk_packages(nnngp.__path__, "nnngp."):
        for name, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if kind.__module__ == found.name:
                assert name.startswith("Abstract") != vars(kind).get("__final__", False), name
                assert not any(vars(base).get("__final__") for base in kind.__mro__[1:]), name


def test_a_layer_imports_only_earlier_ones():
    for position, layer in enumerate(LAYERS):
        for path in (Path(nnngp.__file__).parent / layer).glob("*.py"):
            imported = set(re.findall(r"from \.\.(\w+)", path.read_text()))
            assert not imported & set(LAYERS[position + 1 :]), path


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import nnngp
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "sklearn", "xarray", "arviz", "blackjax"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
