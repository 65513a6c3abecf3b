"""Programs that run for long, or in workers: memory maps, limits, forks and progress."""

import collections
import functools
import re
import sys
import time
import types
import weakref

import jax
import pytest
from cases import CHANGES, Sliced, changes, in_child, series

import dcdp_jax as dcdp
from dcdp_jax._calls import compile_cache, segment
from dcdp_jax._runtime import limits, progress

X = series("mean")[0]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def empty_store(monkeypatch):
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())


class Config:
    pass


@pytest.fixture
def no_cycles(empty_store, monkeypatch):
    monkeypatch.setattr(compile_cache, "gc", types.SimpleNamespace(collect=int))


def test_the_programs_used_longest_ago_go_first(no_cycles, monkeypatch):
    monkeypatch.setattr(limits, "memory_maps", lambda: (0, 65_530))  # whatever earlier tests left
    alive = weakref.WeakValueDictionary()
    for key in range(40):
        alive[key] = compile_cache.kept("kind", key, Config)
        assert compile_cache.kept("kind", 0, Config) is alive[0]
    assert sorted(alive) == [0, *range(17, 40)]


def test_programs_go_before_the_maps_run_out(no_cycles, monkeypatch):
    alive, others = weakref.WeakSet(), [0]
    monkeypatch.setattr(limits, "memory_maps", lambda: (others[0] + 3000 * len(alive), 65_530))
    for key in range(40):
        alive.add(compile_cache.kept(key, key, Config))
        assert len(alive) <= 11
    others[0] = 60_000
    with pytest.warns(dcdp.DCDPWarning, match=r"60,000 memory maps.*jax.clear_caches\(\)"):
        compile_cache.kept("one", "more", Config)


@linux
def test_segment_frees_the_maps_of_old_programs(empty_store, on_cpu, monkeypatch):
    """A small program stands in for the search, which takes too long to compile so often."""
    monkeypatch.setattr(segment, "segmentation", lambda X, *_: jax.numpy.sin(X).sum(axis=0))
    monkeypatch.setattr(compile_cache, "_FULL", 0.99)
    monkeypatch.setattr(compile_cache, "_MOST_OF_A_KIND", 8)
    maps = []
    for n in range(100, 116):
        dcdp.segment(X[:n])
        maps.append(limits.memory_maps()[0])
    assert maps[15] - maps[9] < (maps[7] - maps[1]) / 3


@linux
@pytest.mark.slow
def test_detect_frees_the_maps_of_old_programs():
    script = """
        import jax, numpy as np, dcdp_jax as dcdp
        jax.config.update("jax_platforms", "cpu")
        from dcdp_jax._calls import compile_cache
        from dcdp_jax._runtime import limits
        compile_cache._MOST_OF_A_KIND, results = 1, []
        for p in (1, 2, 3):
            print(limits.memory_maps()[0])
            results.append(dcdp.detect(np.repeat([[0.0] * p, [5.0] * p], 10, axis=0)))
            results[-1].params
        print(limits.memory_maps()[0])
    """
    _, first, _, last = map(int, in_child(script).stdout.split())
    assert last - first < 500  # one search holds about 900


@pytest.mark.parametrize("version", [1, 2])
def test_a_containers_limits_count(version, on_cpu, tmp_path, monkeypatch):
    files = {"proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable: 8888888 kB"}
    if version == 1:
        files["proc/self/cgroup"] = "4:memory:/pod/own\n2:cpu,cpuacct:/not/mounted\n0::/"
        groups = {
            "memory/pod/memory.limit_in_bytes": 3000,
            "memory/pod/own/memory.limit_in_bytes": 2**63 - 4096,
            "memory/pod/memory.usage_in_bytes": 2500,
            "memory/pod/memory.stat": "inactive_file 1\ntotal_inactive_file 700",
            "cpu/cpu.cfs_quota_us": 250_000,
            "cpu/cpu.cfs_period_us": 100_000,
        }
    else:
        files["proc/self/cgroup"] = "0::/pod/own"
        groups = {
            "pod/memory.max": 3000,
            "pod/own/memory.max": "max",
            "pod/memory.current": 2500,
            "pod/memory.stat": "anon 1800\nactive_file 200\ninactive_file 500",
            "pod/cpu.max": "max 100000",
            "pod/own/cpu.max": "250000 100000",
        }
    for name, text in (files | {f"sys/fs/cgroup/{k}": v for k, v in groups.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "host_memory", limits.host_memory.__wrapped__)
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (limits.host_memory(), limits.free_memory()) == (3000, 1200)
    assert limits.threads.__wrapped__() == 3
    with pytest.raises(ValueError, match="The limits are 0.0 GiB"):
        dcdp.detect(X)


def test_the_memory_is_that_of_the_device_in_use():
    devices = jax.devices("cpu")
    assert limits._devices(jax.device_put(X, devices[2]), None) == [devices[2]]
    with jax.default_device(devices[1]):
        assert limits._devices(X, None) == [devices[1]]
    cards = [
        types.SimpleNamespace(memory_stats=functools.partial(dict, bytes_limit=size))
        for size in (80, 16)
    ]
    assert limits.allowance(True, mesh=types.SimpleNamespace(local_devices=cards)) == 8


@linux
@pytest.mark.slow
def test_workers_return_results_and_a_fork_is_refused(tmp_path):
    pytest.importorskip("joblib")
    script = """
        import multiprocessing, sys, joblib, numpy as np, dcdp_jax as dcdp
        from cases import changes, series
        X = series("mean")[0]
        np.save(sys.argv[1], X)
        mapped, search = np.load(sys.argv[1], mmap_mode="r"), joblib.delayed(dcdp.detect)
        jobs = search(mapped), search(mapped, memory_budget=4096), search(X, memory_budget=4096)
        results = joblib.Parallel(2, max_nbytes=100)(jobs)
        fork = multiprocessing.get_context("fork")
        with fork.Pool(1) as pool:
            print(pool.apply(changes, [X]))
        for result in results:
            close = np.allclose(result.params[0], X[:83].mean(0), atol=1e-5)
            print(result.change_points.tolist(), close)
        with fork.Pool(1) as pool:
            try:
                pool.apply(changes, [X])
            except RuntimeError as error:
                print(error)
    """
    *answers, refusal = in_child(script, tmp_path / "X.npy").stdout.splitlines()
    assert answers == [str(CHANGES)] + [f"{CHANGES} True"] * 3
    assert re.search("forked.*spawn.*joblib", refusal)


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_QUIET_SECONDS", "_TICK", "_LOG_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)


def slow_array(shown):
    """An array whose reads each wait, for a while, until something is shown."""
    data = Sliced(X)
    data.on_read = lambda: shown() or time.sleep(0.3)
    return data


def test_a_long_call_shows_its_progress_and_erases_it(impatient, capsys):
    seen = []

    def shown(pattern):
        seen.append(capsys.readouterr().err)
        return len(seen) < 10 or re.search(pattern, "".join(seen))

    pattern = r"detect: pass \d over the rows +\d+%"
    assert changes(slow_array(lambda: shown(pattern)), memory_budget=4096) == CHANGES
    assert shown(pattern) and "".join(seen).endswith(" \r")
    dcdp.detect_many([X, slow_array(lambda: False)])
    done = int(jax.default_backend() == "cpu")  # an accelerator keeps the first for a batch
    assert f"detect_many: {done} of 2 series, reading X" in capsys.readouterr().err
    dcdp.detect(slow_array(lambda: False), progress=False)
    assert capsys.readouterr().err == ""


def test_a_notebook_gets_one_plain_output(impatient, monkeypatch, capsys):
    texts = []

    def display(bundle, raw, display_id=None):
        texts.append((bundle["text/plain"], display_id))
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    dcdp.detect(slow_array(lambda: False))
    assert [new for _, new in texts] == [True] + [None] * (len(texts) - 1) and texts[-1][0] == ""
    assert any(text.startswith("detect: reading X") for text, _ in texts)
    assert capsys.readouterr().err == ""
