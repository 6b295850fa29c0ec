import gc
import os
import socket
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import nnngp
from nnngp._inference import sizes
from nnngp._inference.density.batches import Strata

from ..support import COORDS, KEY, NEW, Y, fitted, gaussian_field

WORKER = """
import sys, jax, jax.random as jr, numpy as np
output, processes, rank, port = sys.argv[1], *map(int, sys.argv[2:])
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 2)
import nnngp
from tests.support import NEW, UNOPTIMIZED, gaussian_field
exec(UNOPTIMIZED)
coords, y = gaussian_field(200)
devices = jax.devices()
assert len(devices) == 2
results = []
for model in (nnngp.zoo.adaptive(), nnngp.zoo.nnngp(latent=False)):
    fit = nnngp.fit(model, coords, y, key=jr.key(0), method=nnngp.VI(steps=60), devices=devices)
    p = fit.predict(NEW, devices=devices)
    results += [p.mean, p.std, p.quantile(0.9), p.sample(1, key=jr.key(0))[0]]
np.save(output, results)
"""


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnngp.ConvergenceWarning")
@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.usefixtures("all_cores")
def test_two_devices_match_one(processes, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    outputs = [tmp_path / f"{rank}.npy" for rank in range(processes)]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, out, *map(str, (processes, rank, port))], env=environment
        )
        for rank, out in enumerate(outputs)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    expected = []
    for model in (nnngp.zoo.adaptive(), nnngp.zoo.nnngp(latent=False)):
        p = nnngp.fit(model, *gaussian_field(200), key=KEY, method=nnngp.VI(steps=60)).predict(NEW)
        expected += [p.mean, p.std, p.quantile(0.9), p.sample(1, key=KEY)[0]]
    for output in outputs:
        np.testing.assert_allclose(np.load(output), expected, atol=1e-5)


def test_batches_are_unbiased_and_keep_the_early_sites():
    strata, totals = Strata(np.random.default_rng(0).random(1000), 160), np.zeros(1000)
    for phase in (np.arange(4000) + 0.5) / 4000:
        batch = strata.batch(phase)
        assert set(range(10)) <= set(batch.index)
        assert len(batch.index) < 180
        totals[batch.index] += batch.weight / 4000
    np.testing.assert_allclose(totals, 1, rtol=0.02)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "nnngp"])
@pytest.mark.longest
def test_minibatches_reach_the_full_fit(name, monkeypatch):
    coords, y = gaussian_field(1200, length=0.1)
    model = getattr(nnngp.zoo, name)()
    full = nnngp.fit(model, coords, y, key=KEY).predict(NEW)
    monkeypatch.setattr(sizes, "SEARCH_SITES", 400)
    monkeypatch.setattr(sizes, "BATCH_SITES", 300)
    mini = nnngp.fit(model, coords, y, key=KEY).predict(NEW)
    assert not np.array_equal(mini.mean, full.mean)
    assert abs(mini.mean - full.mean).mean() < 0.025
    assert abs(mini.std / full.std - 1).mean() < 0.05


@pytest.mark.parametrize("name", ["adaptive", "nnngp"])
def test_the_same_shapes_compile_nothing(name):
    fitted.__wrapped__(name).predict(NEW).interval()
    events = []

    def listen(event, duration, **details):
        events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        coords, y = gaussian_field(seed=5)
        nnngp.fit(getattr(nnngp.zoo, name)(), 7 * coords, y, key=KEY).predict(NEW[:9]).interval()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert [details for event, details in events if "backend_compile" in event] == []


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    with pytest.raises(MemoryError, match=r"1,000,000,000 joint draws.* GB.*fewer"):
        fitted("adaptive").predict(COORDS).sample(10**9, key=KEY)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**23}.get)
    monkeypatch.delattr("nnngp._inference.fitting.fit_gaussian")
    data = np.random.default_rng(0).random((100_000, 2)), np.resize(Y, 100_000)
    exact = nnngp.Model(conditional=nnngp.Gaussian(nnngp.GPResidualMean(nnngp.Exact())))
    with pytest.raises(MemoryError, match=r"100,000 sites.* GB.*FIC"):
        nnngp.fit(exact, *data, key=KEY)
    with pytest.raises(MemoryError, match=r"MAF.* GB.*VecchiaGuide"):
        nnngp.fit(nnngp.zoo.nnngp(), *data, key=KEY, method=nnngp.VI(nnngp.MAFGuide()))


def test_a_fit_that_is_dropped_leaves_none_of_its_arrays_behind():
    def use():
        fit = nnngp.fit(nnngp.zoo.adaptive(), COORDS, Y, key=KEY)
        fit.predict(NEW), fit.model

    use()
    tracemalloc.start()
    try:
        use()
        gc.collect()
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        held = tracemalloc.take_snapshot().filter_traces([arrays]).traces
    finally:
        tracemalloc.stop()
    assert sum(trace.size for trace in held) < Y.nbytes
