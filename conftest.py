"""Settings for the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import jax
import pytest

from dcdp_jax._calls import launch, phases

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Let the workers of one run reuse each other's compiled programs."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(shared / "programs"))


@pytest.fixture(autouse=True)
def room_for_programs():
    """Drop the compiled programs before they pass Linux's 65,530 memory maps, which aborts."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        for cache in phases.search_for, phases.last_phase, launch.compiled:
            cache.cache_clear()
        jax.clear_caches()
        gc.collect()
