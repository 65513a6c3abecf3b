"""Compile every model for an A100 with no device, and count what one call would ask of it.

It needs XLA's CUDA compiler: `.ci/cuda` installs that and runs this. Memory is the compiler's own
figure. Launches and waits come from the executable and a CPU run of the same form. Nothing here is
a time. It fails if a program does not compile, or takes more memory than it may.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import dcdp_jax as dcdp
from dcdp_jax._calls import batches, compile_cache
from dcdp_jax._input.options import check_options
from dcdp_jax._pipeline.task import Settings
from dcdp_jax._runtime import limits
from dcdp_jax._search.plan import ACCELERATOR_BUDGET
from dcdp_jax.models._generic import hold

from ..common.harness import heading, line
from ..common.workloads import SIMULATORS, simulate
from .executable import work_of
from .loop_counts import counted, numbered

_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
}
"""
_SERIES = 16  # in a batch


def _squared_error(params, x, y):
    return (y - x @ params) ** 2


# Each model, the simulator that it is given, and the size.
MODELS = {
    "mean": ("mean", "mean", 100_000, 100),
    "regression": ("regression", "regression", 200, 100),
    "precision": ("precision", "precision", 20_000, 20),
    "gaussian": ("gaussian", "precision", 5000, 10),
    "graph": ("graph", "precision", 1000, 40),
    "var": ("var", "mean", 2000, 10),
    "trend": ("trend", "mean", 5000, 10),
    "distribution": ("distribution", "mean", 5000, 10),
    "logistic": ("logistic", "regression", 1000, 20),
    "poisson": ("poisson", "regression", 1000, 20),
    "Smooth": (dcdp.models.Smooth(_squared_error, jax.numpy.zeros), "regression", 1000, 20),
}


class Job(NamedTuple):
    """One program."""

    name: str
    call: str
    make: Callable  # gives a jitted function that has not been traced
    arguments: tuple
    allowed: int  # bytes of temporary memory
    counts: bool = True  # whether a CPU runs it soon enough


def _data(name, simulator, n, p, seed=0):
    X, y, *_ = simulate(simulator, n, p, seed)
    if name in ("logistic", "poisson"):
        level = np.clip(y / y.std(), -3, 3)
        y = level > 0 if name == "logistic" else np.round(np.exp(level))
    return X.astype(np.float32), y if y is None else y.astype(np.float32)


def _program(X, y, **options):
    checked, width = check_options(y is not None, **options), X.shape[1] + (y is not None)
    return checked, checked.config(len(X), width, 4, True, sys.maxsize)


def _allowed(X, y, copies=0, **options):
    """The budget, what no batch size can reduce, so many copies of X, and one to set y beside."""
    copies += y is not None
    fixed = _program(X, y, **options)[1].plan.fixed_bytes(4)
    return options.get("memory_budget", ACCELERATOR_BUDGET) + fixed + copies * X.nbytes


def _search(name, X, y, note="", counts=True, **options):
    def make():
        return jax.jit(functools.partial(dcdp.segment, platform="cuda", **options))

    return Job(name, f"segment{note}", make, (X, y), _allowed(X, y, **options), counts)


def _gradient(name, X, y, **options):
    def make():
        return jax.jit(jax.grad(cost, has_aux=True))

    def cost(X, y):
        fit = dcdp.segment(X, y, platform="cuda", **options)
        return fit.cost, fit

    return Job(name, "with its gradient", make, (X, y), _allowed(X, y, 3, **options))


def _batch(name, model, simulator, n, p):
    draws = [_data(name, simulator, min(n, 2000), p, seed) for seed in range(_SERIES)]
    options, program = _program(*draws[0], model=model)
    program, lanes = batches.in_lanes(program, _SERIES)
    rows = np.stack([np.column_stack(draw[: 1 + options.model.needs_y]) for draw in draws[:lanes]])
    sizes, levels = np.int32(options.sizes(*rows.shape[1:])), np.float32([options.false_alarm, 0])
    rows = np.pad(rows, ((0, 0), (0, program.plan.rows - rows.shape[1]), (0, 0)))
    settings = Settings(np.tile(sizes, (lanes, 1)), np.tile(levels, (lanes, 1)))
    given = hold(options.model), rows, settings, np.ones(lanes, bool)

    def make():
        return jax.jit(batches.batch_search(program, None))

    call = f"detect_many, {lanes} of {sizes[0]:,} rows"
    return Job(name, call, make, given, ACCELERATOR_BUDGET + rows.nbytes)


def jobs(names, quick=False):
    for name in names:
        model, simulator, n, p = MODELS[name]
        X, y = _data(name, simulator, n, p)
        title = f"{name}, {n:,} × {p:,}"
        if not quick:  # the next one contains it
            yield _search(title, X, y, model=model)
        yield _gradient(title, X, y, model=model)
        if not quick or name in SIMULATORS:
            yield _batch(name, model, simulator, n, p)._replace(name=title)
        if name == "mean":
            tight = {"penalty": "cv", "memory_budget": 2**24}
            yield _search(title, X, y, ', "cv", a budget of 17 MB', **tight)
        if name == "regression":
            large = np.zeros((20_000, 1000), np.float32), np.zeros(20_000, np.float32)
            yield _search("regression, 20,000 × 1,000", *large, ', "cv"', False, penalty="cv")


def lowered(job, device):
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), np.result_type(a), sharding=place),
        job.arguments,
    )
    compile_cache.clear()
    with jax.default_device(device), numbered():
        return job.make().lower(*shapes)


def _tests(job):
    compile_cache.clear()
    return counted(lambda: job.make()(*job.arguments))


def _report(job, compiling, tests):
    """Print the job's row, and say whether it passed."""
    try:
        executable = compiling.result()
    except jax.errors.JaxRuntimeError as error:
        line(job.name, job.call, f"does not compile: {str(error).splitlines()[0]}")
        return False
    memory = executable.memory_analysis().temp_size_in_bytes
    work = (
        [""] * 3 if tests is None else map("{:,.0f}".format, work_of(executable.as_text(), tests))
    )
    verdict = " **broken**" * (memory > job.allowed)
    line(job.name, job.call, f"{memory / 1e6:,.1f}", f"{job.allowed / 1e6:,.0f}{verdict}", *work)
    return not verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--quick", action="store_true", help="fewer programs, and no counts")
    options = parser.parse_args()
    topology = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    print(f"jax {jax.__version__}, compiled for an A100")
    heading("Work", "Call", "Temporary MB", "Allowed", "Launches", "Loop passes", "Waits")
    passed, pending = [], []
    with ThreadPoolExecutor(limits.threads()) as pool:
        for job in jobs(options.models, options.quick):
            compiling = pool.submit(lowered(job, topology.devices[0]).compile)
            tests = _tests(job) if job.counts and not options.quick else None
            pending.append((job, compiling, tests))
            while pending and (pending[0][1].done() or len(pending) > limits.threads()):
                passed.append(_report(*pending.pop(0)))
        passed += [_report(*waiting) for waiting in pending]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
