"""The first searches of many series, in a few compiled batches."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from .._input.arrays import aligned_zeros
from .._input.problem import Problem
from .._input.stream import Reader
from .._pipeline.run import Outcome, run
from .._pipeline.task import Config, Settings, viewed
from .._runtime.limits import threads
from .._runtime.scope import collect_file_handles
from .._solvers.arrays import gather
from .._solvers.loops import batched_map, tracing
from .._solvers.series import in_memory
from ..models._generic import Held, hold
from .compiler import cpu_options
from .detect import search
from .launch import distribute, ready

# The most series in one call on one device. A CPU takes them in turn, so each stays in its cache
# and stops when it is done; an accelerator takes them all at once.
_CPU_SERIES = 32
_ACCELERATOR_SERIES = 256
_CPU_BATCH_CELLS = 2**24


def in_lanes(config: Config, members: int) -> tuple[Config, int]:
    """The program for each series of a batch, and the series per call on one device."""
    plan = config.plan
    if not plan.accelerated:
        return config, int(np.clip(_CPU_BATCH_CELLS // (plan.rows * plan.width), 1, _CPU_SERIES))
    least = 2 * plan.fixed_bytes(1) + 16 * plan.rows * plan.columns
    lanes = min(plan.batch(least), _ACCELERATOR_SERIES, 1 << (members - 1).bit_length())
    return config._replace(plan=plan.shared(2 * lanes)), lanes


def batch_search(config: Config, mesh: Any) -> Callable[..., Outcome]:
    """The search of stacked series, to be traced."""

    def run_batch(held: Held, rows: Array, settings: Settings, live: Array) -> Outcome:
        def one(k: Array) -> Outcome:
            own = gather(settings, k)
            series = viewed(in_memory(gather(rows, k), own.size("n")), held, own, config.plan)
            return run(series, held, own, config)

        with tracing(accelerated=config.plan.accelerated):
            count = jnp.sum(live, dtype=jnp.int32)
            outcomes = batched_map(
                one, count, len(rows), len(rows) if config.plan.accelerated else 1
            )
        if mesh is None:
            return outcomes
        return jax.lax.all_gather(outcomes, mesh.axis_names, tiled=True)

    if mesh is None:
        return run_batch
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs = whole, split, split, split
    return jax.shard_map(run_batch, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)


def _run_batch(batch: list[Problem], config: Config, lanes: int, mesh: Any) -> list[Outcome]:
    first, devices = batch[0], 1 if mesh is None else mesh.size
    if not lanes:
        return [search(first)]
    # Series are dealt to the devices in turn; spare lanes repeat the first and are not searched.
    order = np.arange(devices * lanes).reshape(lanes, devices).T.ravel()
    filled = [batch[k] if k < len(batch) else first for k in order]
    rows: Any = [problem.rows for problem in filled]
    settings = jax.tree.map(lambda *parts: np.stack(parts), *(one.settings for one in filled))
    if isinstance(first.rows, np.ndarray):
        rows = np.stack(rows, out=aligned_zeros((len(rows), *rows[0].shape), rows[0].dtype))
    else:
        rows = jnp.stack(rows)
    held, split = hold(first.options.model), (rows, settings, order < len(batch))
    if mesh is not None:
        held = distribute(held, mesh, PartitionSpec())
        split = distribute(split, mesh, PartitionSpec(mesh.axis_names))
    function, given = batch_search(config, mesh), (held, *split)
    options = cpu_options(config.plan, one_core=mesh is None)
    stacked = ready(batch_search, (config, mesh), function, given, options)(*given)
    leaves, structure = jax.tree.flatten(jax.device_get(stacked))
    places = np.argsort(order)[: len(batch)].tolist()
    return [jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in places]


class _Batch(NamedTuple):
    """Series that share a program, by their place in the input."""

    members: dict[int, Problem]
    config: Config
    lanes: int  # 0 for a series that takes the programs of `detect`


def _batches(problems: Iterator[Problem], total: int, mesh: Any) -> Iterator[_Batch]:
    """Each batch as soon as it is full, so that loading overlaps with searching."""
    devices, filling = 1 if mesh is None else mesh.size, {}
    for k, problem in enumerate(problems):
        # So few series would not repay the time that a batch's program takes to compile.
        few = total <= _CPU_SERIES and mesh is None and not problem.config.plan.accelerated
        if few or isinstance(problem.rows, Reader):
            yield _Batch({k: problem}, problem.config, 0)
            continue
        place = getattr(problem.rows, "sharding", None)
        key = problem.config, problem.rows.dtype, place, jax.tree.structure(problem.settings)
        if key not in filling:
            filling[key] = _Batch({}, *in_lanes(problem.config, -(-total // devices)))
        filling[key].members[k] = problem
        if len(filling[key].members) == filling[key].lanes * devices:
            yield filling.pop(key)
    yield from filling.values()


def searches(
    problems: Iterator[Problem], total: int, mesh: Any
) -> Iterator[tuple[int, Problem, Outcome]]:
    """Each series' first search. CPU batches run side by side, since each keeps one core busy."""

    def work(batch: _Batch) -> list[tuple[int, Problem, Outcome]]:
        outcomes = _run_batch(list(batch.members.values()), batch.config, batch.lanes, mesh)
        return list(zip(batch.members, batch.members.values(), outcomes, strict=True))

    collect_file_handles()
    pool = ThreadPoolExecutor(threads())
    try:
        running: collections.deque[Future[Any]] = collections.deque()
        compiled = set()
        for batch in _batches(problems, total, mesh):
            first = next(iter(batch.members.values()))
            on_cpu = not (first.config.plan.accelerated or isinstance(first.rows, Reader))
            if mesh is None and on_cpu and first.config in compiled:
                running.append(pool.submit(first.scope.run, work, batch))
            else:
                compiled.add(first.config)
                yield from first.scope.run(work, batch)
            while running and running[0].done():
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
