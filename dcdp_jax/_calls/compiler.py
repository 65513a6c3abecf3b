"""The options under which XLA compiles our programs. No other program is affected."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._runtime import limits
from .._search.plan import Plan
from .._solvers.arrays import barrier
from .._solvers.loops import staged

Options = dict[str, Any]

# These programs have hundreds of small kernels. XLA's older CPU code generator compiles them much
# sooner and runs them faster. Any option that a version of XLA lacks is left out.
# Add none that changes how buffers are shared: under jax 0.12.1, the region analysis of copy
# insertion (xla_cpu_copy_insertion_use_region_analysis) drops the first pass of a summing loop.
_CPU_OPTIONS = {
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_WITHOUT = "xla_disable_hlo_passes"
# The first would remove what `barrier` asks for before it could take effect. The second makes one
# kernel of a loop on tiny arrays, and XLA aborts the process if such a kernel holds a barrier.
_FOR_BARRIERS = "cse_barrier_expander,small-while-loop-hoisting"
# By default XLA compiles and times many kernels for each matrix product on a GPU, which takes four
# times as long. Keep loops out of command buffers: under jax 0.11.2, searches then fail or stall.
_GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def cpu_options(
    plan: Plan | None, *, quick: bool = False, alone: bool = True, one_core: bool = False
) -> Options:
    """The options that we would like.

    A `quick` program compiles in under half the time, and runs 3 to 40 times slower. One
    that compiles `alone` may use all cores for that. `one_core` suits calls made side by side.
    """
    passes = [_FOR_BARRIERS, "tree_reduction_rewriter"]  # plain loops make faster reductions
    if plan is not None and (plan.is_small or one_core):
        passes.append("cpu-parallel-task-assigner")
    return _CPU_OPTIONS | {
        _WITHOUT: ",".join(passes),
        "xla_backend_optimization_level": 0 if quick else 1,
        # Each part has its own overhead, and XLA's default of 32 adds a third to the work.
        "xla_cpu_parallel_codegen_split_count": max(limits.threads() // (1 if alone else 2), 1),
        **({"xla_cpu_multi_thread_eigen": False} if one_core else {}),
    }


def for_platform(platform: str | None, on_cpu: Options) -> Options:
    """The options for a device of this kind."""
    return on_cpu if platform == "cpu" else _GPU_OPTIONS if platform == "gpu" else {}


def _tried(function: Callable[..., Any], options: Options) -> str | None:
    """What a function of a tiny array compiles to, or None if XLA refuses."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        lowered = jax.jit(function).lower(np.ones(2, np.float32))
    try:
        return lowered.compile(options).as_text() or ""
    except jax.errors.JaxRuntimeError:
        return None


@functools.cache
def _exist(options: tuple[tuple[str, Any], ...]) -> bool:
    return _tried(lambda _: (), dict(options)) is not None


@functools.cache
def _keeps_barriers(passes: str) -> bool:
    """Whether a barrier is safe without these passes, whose names XLA does not check.

    A loop without one is tried first, since that cannot abort. It must stay a loop of its own.
    """

    def doubling(hold: Callable[[Any], Any]) -> str:
        def doubled(values: Any) -> Any:
            return staged(jax.lax.while_loop)(lambda a: a[0] < 9, lambda a: hold(a + a), values)

        return _tried(doubled, {_WITHOUT: passes, "xla_backend_optimization_level": 0}) or ""

    return " while(" in doubling(lambda a: a).partition("ENTRY")[2] and bool(doubling(barrier))


def usable(options: Options) -> Options:
    """Those of the options that this version of XLA has, and can safely follow."""
    if not options:
        return options
    if not _exist(tuple(options.items())):
        options = dict(item for item in options.items() if _exist((item,)))
    if _FOR_BARRIERS in options.get(_WITHOUT, "") and not _keeps_barriers(_FOR_BARRIERS):
        return options | {_WITHOUT: options[_WITHOUT].replace(f"{_FOR_BARRIERS},", "")}
    return options
