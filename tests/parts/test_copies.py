"""No part has a privilege: a copy of its source, under another class, gives the same fit."""

import functools
import inspect
import sys
import types

import geopandas as gpd
import numpy as np
import pytest
import shapely

import nnngp

from ..support import COORDS, KEY, NEW, Y

COPIED = set()
BOXES = gpd.GeoSeries(shapely.box(*(COORDS - 0.03).T, *(COORDS + 0.03).T))
COUNTS = np.random.default_rng(0).poisson(np.exp(Y + 1))
DEPTH = {"depth": COORDS[:, 1] ** 2}, {"depth": NEW[:, 1] ** 2}


@functools.cache
def copy_of(name):
    kind = getattr(nnngp, name)
    names = dict(vars(sys.modules[kind.__module__]))
    exec(compile(inspect.getsource(kind), f"<{name}>", "exec", dont_inherit=True), names)
    assert not issubclass(names[name], kind)
    return names[name]


class Copies(types.SimpleNamespace):
    def __getattr__(self, name):
        COPIED.add(getattr(nnngp, name))
        return copy_of(name)


def amounts(parts):
    conditional = parts.StudentT(parts.LinearMean(), parts.RoughnessVariance())
    model = nnngp.Model(
        kernel=parts.Matern32(),
        conditional=conditional,
        likelihood=parts.GaussianNoise(),
        space=parts.Anisotropic(),
        warp=parts.Log(),
        trend=parts.SmoothTrend(),
        latent=False,
    )
    return model, (COORDS, np.exp(Y), DEPTH[0]), None


def counts_in_polygons(parts):
    conditional = parts.Gaussian(parts.LinearMean(), parts.KrigingVariance())
    model = nnngp.Model(conditional=conditional, likelihood=parts.Poisson(), num_neighbors=4)
    return model, (BOXES, COUNTS), parts.VI()


def residual(parts):
    model = nnngp.Model(conditional=parts.Gaussian(parts.GPResidualMean(parts.FIC(4))))
    return model, (COORDS, Y), parts.VI(parts.MeanFieldGuide(), steps=20)


def cycles(parts):
    kernel = parts.Exponential().on("s1") * parts.Periodic(0.7).on("s2") + parts.Dot("s2")
    return nnngp.Model(kernel=kernel, space=parts.LonLat(), latent=False), (COORDS, Y), None


def classes(parts):
    model = nnngp.Model(conditional=parts.ClassVotes(), likelihood=parts.Direct(), latent=False)
    return model, (COORDS, np.where(Y > 0, "high", "low")), None


def learned(parts):
    model = nnngp.Model(conditional=parts.Learned(parts.PoolingNetwork(8, 4)), latent=False)
    return model, (COORDS, Y), nnngp.VI(networks=nnngp.Training(steps=10))


CASES = [amounts, counts_in_polygons, residual, cycles, classes, learned]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning", "ignore:`weights` is missing")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_copies_give_the_same_fit(case):
    def outcome(parts):
        model, data, method = case(parts)
        fit = nnngp.fit(model, *data, key=KEY, method=method)
        found = fit.predict(NEW, DEPTH[1] if len(data) > 2 else None)
        values = found.probabilities if case is classes else [found.mean, found.std]
        return fit.summary().heading, values

    (heading, ours), (their_heading, theirs) = outcome(nnngp), outcome(Copies())
    assert heading == their_heading
    np.testing.assert_allclose(theirs, ours, rtol=1e-9)


def test_every_family_has_a_copy():
    for case in CASES:
        case(Copies())
    families = [getattr(nnngp, name) for name in nnngp.__all__ if name.startswith("Abstract")]
    left = [kind.__name__ for kind in families if not any(issubclass(c, kind) for c in COPIED)]
    assert not left
