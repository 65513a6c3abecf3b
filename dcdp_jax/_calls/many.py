"""`detect_many`: many series in a few compiled batches."""

import collections
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from tqdm.auto import tqdm

from .._input.frames import as_table
from .._input.options import check_options, plain_mesh
from .._input.problem import Problem, aligned_empty, load, threads
from .._input.scope import on_host, scoped_settings
from .._input.stream import Reader
from .._input.warning import warn
from .._pipeline.run import Outcome, Program, Settings, run
from .._report.result import Result
from .._solvers.arrays import pick
from .._solvers.loops import each, tracing
from .._solvers.series import in_memory
from ..models import Model
from ..models._generic import Held, hold
from .detect import conclude, search
from .launch import compile_for, distribute

# The most series in one call on one device. A CPU takes them in turn, so each stays in its cache
# and stops when it is done; an accelerator takes them all at once.
_CPU_SERIES = 32
_ACCELERATOR_SERIES = 256
_CPU_BATCH_CELLS = 2**24
_QUIET_SECONDS = 2.0  # the progress bar appears after this long


@on_host
def detect_many(
    Xs: Any,
    ys: Any = None,
    *,
    model: str | Model | None = None,
    n_changes: int | None = None,
    penalty: str | float = "auto",
    false_alarm: float = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    missing: str = "raise",
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> list[Result]:
    """`detect` on each of many series, which may differ in length, with the same answers.

    Args:
        Xs: a sequence of series, or an array whose first axis runs over the series.
        ys: their responses, for a regression.
        mesh: devices among which to share the series. Every process passes all of them.
        progress: show a bar once the work has taken two seconds.

    The other arguments are those of `detect`.

    >>> import dcdp_jax as dcdp
    >>> Xs = [dcdp.datasets.mean_shift(n, 20, n_changes=1, seed=0).X for n in (200, 250)]
    >>> [result.change_points.tolist() for result in dcdp.detect_many(Xs)]
    [[108], [135]]
    """
    options = check_options(
        ys is not None,
        model=model,
        n_changes=n_changes,
        penalty=penalty,
        false_alarm=false_alarm,
        min_size=min_size,
        grid_size=grid_size,
        robust=robust,
        memory_budget=memory_budget,
    )
    mesh, Xs = plain_mesh(mesh), _as_list(Xs, "Xs")
    ys = [None] * len(Xs) if ys is None else _as_list(ys, "ys")
    if len(ys) != len(Xs):
        raise ValueError(f"Xs has {len(Xs)} series and ys has {len(ys)}. Pass one y for each X.")
    problems = (_for_series(k, load, Xs[k], ys[k], options, missing) for k in range(len(Xs)))

    results: dict[int, Result] = {}
    concerned = collections.defaultdict(list)
    with tqdm(total=len(Xs), unit="series", delay=_QUIET_SECONDS, disable=not progress) as bar:
        for k, problem, outcome in _searches(_batches(problems, len(Xs), mesh), mesh):
            results[k], concerns = _for_series(k, conclude, problem, outcome)
            for concern in concerns:
                concerned[concern].append(k)
            bar.update()
    for concern, members in concerned.items():
        more = f" and {len(members) - 10} more" * (len(members) > 10)
        warn(f"Series {', '.join(map(str, sorted(members)[:10]))}{more}: {concern}")
    return [results[k] for k in range(len(Xs))]


def _as_list(batch: Any, name: str) -> list[Any]:
    if isinstance(batch, jax.core.Tracer):
        raise TypeError(f"{name} is being traced. Use jax.vmap of dcdp_jax.segment under jit.")
    if hasattr(batch, "columns") or hasattr(batch, "keys") or not hasattr(batch, "__iter__"):
        raise TypeError(
            f"{name} must be a list of series or an array of them; got {type(batch).__name__}. "
            "For one series use detect; for a frame's columns or a dict's values, list them."
        )
    return list(as_table(batch, name).values if isinstance(batch, Array) else batch)


def _for_series(k: int, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Series {k}: {error}") from error


def _lanes(program: Program, members: int) -> int:
    """Series per call on one device."""
    plan = program.plan
    if not plan.wide:
        return int(np.clip(_CPU_BATCH_CELLS // (plan.rows * plan.width), 1, _CPU_SERIES))
    each_takes = plan.fixed_bytes(1) + plan.grid**2 * plan.shape.work + 8 * plan.rows * plan.width
    return min(plan.batch(each_takes), _ACCELERATOR_SERIES, 1 << (members - 1).bit_length())


@functools.lru_cache(maxsize=32)
def _compiled_batch(program: Program, mesh: Any) -> Callable[..., Outcome]:
    def run_batch(held: Held, rows: Array, settings: Settings, live: Array) -> Outcome:
        def one(k: Array) -> Outcome:
            own = pick(settings, k)
            return run(in_memory(pick(rows, k), own.sizes[0]), held, own, program)

        with tracing():
            count = jnp.sum(live, dtype=jnp.int32)
            outcomes = each(one, count, len(rows), len(rows) if program.plan.wide else 1)
        if mesh is None:
            return outcomes
        return jax.lax.all_gather(outcomes, mesh.axis_names, tiled=True)

    if mesh is None:
        return compile_for(run_batch, program.plan, one_core=True)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs = whole, split, split, split
    shared = jax.shard_map(run_batch, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return compile_for(shared, program.plan)


@on_host
def _run_batch(batch: list[Problem], lanes: int, mesh: Any) -> list[Outcome]:
    first, devices = batch[0], 1 if mesh is None else mesh.size
    if not lanes:
        return [search(first)]
    # Series are dealt to the devices in turn; spare lanes repeat the first and are not searched.
    order = np.arange(devices * lanes).reshape(lanes, devices).T.ravel()
    filled = [batch[k] if k < len(batch) else first for k in order]
    rows: Any = [problem.rows for problem in filled]
    settings = Settings(*map(np.stack, zip(*(problem.settings for problem in filled), strict=True)))
    if isinstance(first.rows, np.ndarray):
        rows = np.stack(rows, out=aligned_empty((len(rows), *rows[0].shape), rows[0].dtype))
    else:
        rows = jnp.stack(rows)
    held, split = hold(first.options.model), (rows, settings, order < len(batch))
    if mesh is not None:
        held = distribute(held, mesh, PartitionSpec())
        split = distribute(split, mesh, PartitionSpec(mesh.axis_names))
    stacked = _compiled_batch(first.program, mesh)(held, *split)
    leaves, structure = jax.tree.flatten(jax.device_get(stacked))
    places = np.argsort(order)[: len(batch)].tolist()
    return [jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in places]


class _Batch(NamedTuple):
    """Series that share a program, by their place in the input."""

    members: dict[int, Problem]
    lanes: int  # 0 for a series that takes the programs of `detect`


def _batches(problems: Iterator[Problem], total: int, mesh: Any) -> Iterator[_Batch]:
    """Each batch as soon as it is full, so that loading overlaps with searching."""
    devices, filling = 1 if mesh is None else mesh.size, {}
    for k, problem in enumerate(problems):
        # So few series would not repay the time that a batch's program takes to compile.
        few = total <= _CPU_SERIES and mesh is None and not problem.program.plan.wide
        if few or isinstance(problem.rows, Reader):
            yield _Batch({k: problem}, 0)
            continue
        key = problem.program, problem.rows.dtype, getattr(problem.rows, "sharding", None)
        if key not in filling:
            filling[key] = _Batch({}, _lanes(problem.program, -(-total // devices)))
        filling[key].members[k] = problem
        if len(filling[key].members) == filling[key].lanes * devices:
            yield filling.pop(key)
    yield from filling.values()


def _searches(batches: Iterator[_Batch], mesh: Any) -> Iterator[tuple[int, Problem, Outcome]]:
    """Each series' first search. CPU batches run side by side, since each keeps one core busy."""

    def work(batch: _Batch) -> list[tuple[int, Problem, Outcome]]:
        outcomes = _run_batch(list(batch.members.values()), batch.lanes, mesh)
        return list(zip(batch.members, batch.members.values(), outcomes, strict=True))

    pool = ThreadPoolExecutor(threads())
    try:
        threaded = mesh is None and pool.submit(scoped_settings).result() == scoped_settings()
        running, compiled = [], set()
        for batch in batches:
            first = next(iter(batch.members.values()))
            on_cpu = not (first.program.plan.wide or isinstance(first.rows, Reader))
            if threaded and on_cpu and first.program in compiled:
                running.append(pool.submit(work, batch))
            else:
                compiled.add(first.program)
                yield from work(batch)
        for future in running:
            yield from future.result()
    finally:
        pool.shutdown(cancel_futures=True)
