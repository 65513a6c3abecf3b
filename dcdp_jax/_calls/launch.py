"""Compiling the pipeline's functions for the host, and calling them on a `Problem`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._input.problem import Problem
from .._input.stream import Reader, open_series
from .._pipeline.run import Program, Settings, on_mesh
from .._search.plan import Plan
from .._solvers.loops import tracing
from ..models._generic import Held, hold

# These programs have hundreds of small kernels. XLA's older CPU code generator, with plain
# loops for reductions, compiles them much sooner and runs them faster. The barrier expander
# would remove what `once` asks for before it could take effect.
# The options apply to our own calls only, and any that a version of XLA lacks is left out.
# Add none that changes how buffers are shared: under jax 0.12.1, the region analysis of copy
# insertion (xla_cpu_copy_insertion_use_region_analysis) drops the first pass of a summing loop.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this version of XLA has."""
    together = _accepted(tuple(options.items()))
    return dict(item for item in options.items() if together or _accepted((item,)))


def compile_for(
    function: Callable[..., Any], plan: Plan, one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit`, with options that suit the device. `one_core` suits calls made side by side."""
    options = {} if plan.wide else _known(_CPU_OPTIONS)
    if plan.holds_rows and "xla_disable_hlo_passes" in options:
        # Kernels on small arrays lose more by waking a second thread than they gain from it.
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    if one_core and not plan.wide:
        options |= _known({"xla_cpu_multi_thread_eigen": False})
    return jax.jit(function, compiler_options=options)


def jitted(work: Callable[..., Any], program: Program) -> Any:
    """`work(series, held, settings, program, *more)` as a jitted function of the data."""

    def traced(data: Any, held: Held, settings: Settings, *more: Any) -> Any:
        with tracing():
            return work(open_series(data, settings.sizes[0]), held, settings, program, *more)

    traced.__name__ = work.__name__
    return compile_for(on_mesh(traced, program.plan), program.plan)


compiled = functools.lru_cache(maxsize=128)(jitted)


def distribute(tree: Any, mesh: Any, spec: PartitionSpec) -> Any:
    """Lay values that every process holds in full over a mesh."""
    sharding = NamedSharding(mesh, spec)

    def place(value: Any) -> jax.Array:
        if isinstance(value, jax.Array) and not mesh.is_multi_process:
            return jax.device_put(value, sharding)
        value = np.asarray(value)
        return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)

    return jax.tree.map(place, tree)


def arguments(problem: Problem, *more: Any) -> tuple[Any, ...]:
    """What a `jitted` function takes for this problem."""
    mesh = problem.program.plan.mesh
    given = problem.data, hold(problem.options.model), problem.settings, *more
    return given if mesh is None else distribute(given, mesh, PartitionSpec())


def checked(result: Any, problem: Problem) -> Any:
    """The result, unless reading a streamed series failed on the way."""
    if isinstance(problem.rows, Reader):
        jax.block_until_ready(result)
        problem.rows.raise_failure()
    return result


def launch(work: Callable[..., Any], problem: Problem, *more: Any) -> Any:
    """Run `work` on a problem. Call it from a function that is `on_host`."""
    return checked(compiled(work, problem.program)(*arguments(problem, *more)), problem)
