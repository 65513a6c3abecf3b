"""`detect_many`: many series in a few compiled batches."""

import collections
import concurrent.futures
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from tqdm.auto import tqdm

from .._pipeline.options import check_options, plain_mesh
from .._pipeline.run import Outcome, Program, Settings, run
from .._search.series import in_memory
from .._solvers.arrays import pick
from .._solvers.loops import each, tracing
from ..models import Model
from ..models._generic import Held, hold
from .detect import conclude, search
from .frames import as_table
from .launch import compile_for, distribute
from .problem import Problem, aligned_empty, load, threads, warn
from .result import Result
from .stream import Reader

# The most series in one call on one device. A CPU takes them in turn, so each stays in its cache
# and stops when it is done; an accelerator takes them all at once.
_CPU_SERIES = 32
_ACCELERATOR_SERIES = 256
_CPU_BATCH_CELLS = 2**24
_QUIET_SECONDS = 2.0  # the progress bar appears after this long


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
    problems = [_for_series(k, load, Xs[k], ys[k], options, missing) for k in range(len(Xs))]

    results: dict[int, Result] = {}
    concerned = collections.defaultdict(list)
    with tqdm(total=len(Xs), unit="series", delay=_QUIET_SECONDS, disable=not progress) as bar:
        for k, outcome in _outcomes(problems, mesh):
            results[k], concerns = _for_series(k, conclude, problems[k], outcome)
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


def _run_batch(batch: list[Problem], lanes: int, mesh: Any) -> list[Outcome]:
    first, devices = batch[0], 1 if mesh is None else mesh.size
    # Series are dealt to the devices in turn; spare lanes repeat the first and are not searched.
    order = np.arange(devices * lanes).reshape(lanes, devices).T.ravel()
    filled = [batch[k] if k < len(batch) else first for k in order]
    rows: Any = [problem.rows for problem in filled]
    settings = Settings(*map(np.stack, zip(*(problem.settings for problem in filled), strict=True)))
    with jax.transfer_guard("allow"):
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


def _outcomes(problems: list[Problem], mesh: Any) -> Iterator[tuple[int, Outcome]]:
    """Each problem's first search, by batches of those that share a program."""
    groups = collections.defaultdict(list)
    for k, problem in enumerate(problems):
        if isinstance(problem.rows, Reader):
            yield k, search(problem)
        else:
            place = None if isinstance(problem.rows, np.ndarray) else problem.rows.sharding
            groups[problem.program, problem.rows.dtype, place].append(k)

    for (program, *_), members in groups.items():
        devices = 1 if mesh is None else mesh.size
        lanes = _lanes(program, -(-len(members) // devices))
        size = lanes * devices
        batches = [members[start : start + size] for start in range(0, len(members), size)]

        def work(batch: list[int], lanes: int = lanes) -> Iterator[tuple[int, Outcome]]:
            return zip(batch, _run_batch([problems[k] for k in batch], lanes, mesh), strict=True)

        for finished in _in_turn(work, batches, threaded=mesh is None and not program.plan.wide):
            yield from finished


def _in_turn(work: Callable[[Any], Any], batches: list[Any], threaded: bool) -> Iterator[Any]:
    """`map`, on several threads if asked: one CPU program keeps only about one core busy."""

    # JAX's scoped settings belong to the calling thread, so other threads cannot honour them.
    def settings() -> tuple[Any, ...]:
        return jax.dtypes.canonicalize_dtype(float), jax.default_device.value

    if not threaded or len(batches) < 2:
        yield from map(work, batches)
        return
    pool = concurrent.futures.ThreadPoolExecutor(threads())
    try:
        same = pool.submit(settings).result() == settings()
        yield work(batches[0])  # compile once, before the threads start
        yield from (pool.map if same else map)(work, batches[1:])
    finally:
        pool.shutdown(cancel_futures=True)
