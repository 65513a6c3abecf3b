"""Compiling the pipeline's functions for the host, and calling them on a `Problem`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._input.problem import Problem
from .._input.scope import Scope
from .._input.stream import Reader, Visit, open_series
from .._pipeline.run import on_mesh
from .._pipeline.task import Config, Settings, viewed
from .._search.plan import Plan
from .._solvers.loops import tracing
from ..models._generic import Held, hold
from .compile_cache import kept

# These programs have hundreds of small kernels. XLA's older CPU code generator, with plain
# loops for reductions, compiles them much sooner and runs them faster. The barrier expander
# would remove what `barrier` asks for before it could take effect. A loop on tiny arrays must then
# not be hoisted into one kernel: XLA aborts the process if such a kernel holds a barrier.
# The options apply to our own calls only, and any that a version of XLA lacks is left out.
# Add none that changes how buffers are shared: under jax 0.12.1, the region analysis of copy
# insertion (xla_cpu_copy_insertion_use_region_analysis) drops the first pass of a summing loop.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,cse_barrier_expander,small-while-loop-hoisting"
    ),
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
    options = {} if plan.accelerated else _known(_CPU_OPTIONS)
    if plan.holds_rows and "xla_disable_hlo_passes" in options:
        # Kernels on small arrays lose more by waking a second thread than they gain from it.
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    if one_core and not plan.accelerated:
        options |= _known({"xla_cpu_multi_thread_eigen": False})
    return jax.jit(function, compiler_options=options)


def jitted(work: Callable[..., Any], config: Config) -> Any:
    """`work(series, held, settings, program, *more)` as a jitted function of the data."""

    def traced(data: Any, held: Held, settings: Settings, *more: Any) -> Any:
        with tracing(accelerated=config.plan.accelerated):
            series = viewed(open_series(data, settings.size("n")), held, settings, config.plan)
            return work(series, held, settings, config, *more)

    traced.__name__ = work.__name__
    return compile_for(on_mesh(traced, config.plan), config.plan)


class Signature(NamedTuple):
    """All about some arguments on which their programs depend."""

    tree: Any
    leaves: tuple[tuple[Any, Any], ...]  # the type of each, and its devices if it is bound to any
    scope: Scope

    @classmethod
    def of(cls, given: Any) -> "Signature":
        """That of these arguments, in the calling thread."""
        leaves, tree = jax.tree.flatten(given)
        kinds = [
            (jax.typeof(a), a.sharding if getattr(a, "committed", False) else None) for a in leaves
        ]
        return cls(tree, tuple(kinds), Scope.current())

    def shapes(self) -> Any:
        """What `lower` takes for them."""
        return self.tree.unflatten(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
            for kind, place in self.leaves
        )


def ready(kind: Any, key: Any, make: Callable[[], Any], given: tuple[Any, ...]) -> Any:
    """The kept program that the jitted function from `make` compiles to for these arguments."""
    signature = Signature.of(given)
    return kept(kind, (key, signature), lambda: make().lower(*signature.shapes()).compile())


def call(function: Callable[..., Any], *given: Any, **fixed: Any) -> Any:
    """`function(*given, **fixed)` as a kept program."""
    jit = functools.partial(jax.jit, functools.partial(function, **fixed))
    return ready(function, tuple(fixed.items()), jit, given)(*given)


def distribute(tree: Any, mesh: Any, spec: PartitionSpec) -> Any:
    """Lay values that every process holds in full over a mesh."""
    sharding = NamedSharding(mesh, spec)

    def place(value: Any) -> jax.Array:
        if isinstance(value, jax.Array) and not mesh.is_multi_process:
            return jax.device_put(value, sharding)
        value = np.asarray(value)
        return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)

    return jax.tree.map(place, tree)


def perform(problem: Problem, bind: Callable[[Any], Callable[[], Any]], *more: Any) -> Any:
    """Run what `bind` makes of the arguments of a `jitted` function, and read for it if need be."""
    mesh, rows = problem.config.plan.mesh, problem.rows
    visit = Visit(rows, shared=mesh is not None) if isinstance(rows, Reader) else None
    data = rows if visit is None else visit.stream
    given = data, hold(problem.options.model), problem.settings, *more
    with problem.scope.entered():
        work = bind(given if mesh is None else distribute(given, mesh, PartitionSpec()))
        return work() if visit is None else visit.attend(work)


def launch(work: Callable[..., Any], problem: Problem, *more: Any) -> Any:
    """Run `work` on a problem. Call it from a function that is `on_host`."""
    make = functools.partial(jitted, work, problem.config)

    def bind(given: tuple[Any, ...]) -> Callable[[], Any]:
        return functools.partial(ready(work, problem.config, make, given), *given)

    return perform(problem, bind, *more)
