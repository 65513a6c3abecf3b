"""Settings for the tests and the docstring examples."""

import math
import os
import re

import jax
import pytest

from dcdp_jax._calls import scripts

os.environ.setdefault("MPLBACKEND", "Agg")
# Workers and their children share a GPU, and each would otherwise take three quarters of it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_num_cpu_devices", 4)
# The workers keep the cores busy, and XLA takes a third longer over a program in 32 parts.
# On a GPU, the tests' own jitted functions go without autotuning, as the library's programs do.
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false " + os.getenv("XLA_FLAGS", "")
)
if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu"):
    os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    jax.config.update("jax_platforms", f"{platforms},cpu")

_OPTIONAL = "chex|h5py|hypothesis|joblib|matplotlib|pandas|pyarrow|sklearn|xarray"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Skip a file that imports a missing optional package. Single tests use `cases.optional`."""
    report = yield
    missing = re.search(rf"No module named '({_OPTIONAL})\b", report.longreprtext)
    if report.failed and missing:
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 0, f"Skipped: needs {missing[1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Let the workers of one run reuse each other's compiled programs."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(shared / "programs"))
    os.environ["DCDP_CACHE"] = str(shared)


@pytest.fixture(autouse=True)
def when_to_optimise(request, monkeypatch):
    """Optimised programs take long to compile. Only a slow test moves on, once that pays."""
    marked = request.node.get_closest_marker
    monkeypatch.setattr(scripts, "QUICK_RUNS", 0 if marked("optimised") else math.inf)
    monkeypatch.setattr(scripts, "QUICK_SECONDS", 8 if marked("slow") else math.inf)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, on a machine with an accelerator too."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield
