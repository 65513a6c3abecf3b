"""Answers for a given penalty or count, read from one table that serves them all.

The default search comes first. It sets the noise level, so that a penalty means the same whatever
its value, and it adds its exact changes to the grid, so that none of them is reported twice.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._search.dynamic_program import Choice, Layers, by_count, with_count
from .._search.summary import summarise
from .._search.table import Table, full_table, grid_points
from .._search.windows import Windows
from .._solvers.arrays import gather, indices
from .._solvers.points import counted, merged, value_at
from .._solvers.series import spread
from ..models._engine import Engine
from . import shared
from .steps import Found, crowds, is_coarse
from .task import Runner, Task

_SCANS = 2  # a grid point's first scan uses parameters that the change contaminates


def _in_cost(on: Runner, engine: Engine, sums: Any, points: Array) -> Array | None:
    """The gains of the default search's changes without the adaptive test, if there is one."""
    return on(shared.cost_gains, engine, sums, points)[0] if engine.has_adaptive_test else None


def _pooled(
    task: Task, choice: Choice, in_cost: Array | None, grid: int, most: int
) -> tuple[Array, Array | None]:
    """A grid's points and the strongest changes of the default search, and their credit.

    That is what the adaptive test saw in each change beyond its gain in cost.
    """
    n, (points, _, gains) = task.series.n, choice
    strongest = points
    if most < len(points):
        strongest = gather(points, lax.top_k(jnp.where(points < n, gains, -jnp.inf), most)[1])
    nodes = merged(n, grid_points(n, grid), strongest)
    return nodes, None if in_cost is None else value_at(points, gains - in_cost, n)(nodes)


class _Polish(NamedTuple):
    """Points on their way to their best rows."""

    points: Array
    dates: Array  # as in `Found`
    scans: Array  # still to come. Then a default `min_size` lets go, in one more.
    going: Array


def _rough(task: Task, points: Array, scans: int) -> _Polish:
    points = jnp.append(points, jnp.full(task.plan.capacity - len(points), task.series.n))
    return _Polish(points, points, jnp.int32(scans), task.loose | (scans > 0))


def _polished(task: Task, state: _Polish, moved: Array) -> _Polish:
    release = state.scans == 0
    going = state.scans + task.loose > 1
    return _Polish(jnp.where(release, state.points, moved), moved, state.scans - 1, going)


def _polish(on: Runner, engine: Engine, sums: Any, rough: _Polish) -> _Polish:
    """Move each point to its best row, keeping the count."""

    def scan_once(state: _Polish) -> _Polish:
        segments, release = on(shared.fit, engine, sums, state.points), on.read(state.scans) == 0
        moved = on(shared.rescan, engine, sums, segments, release, np.False_)[0]
        return on(_polished, state, moved)

    return on.loop(lambda state: state.going, scan_once, rough)


def _in_cost_alone(task: Task, found: Found, end: _Polish, in_cost: Any) -> Found:
    choice = Choice(end.points, counted(end.points, task.series.n), in_cost[0])
    return found._replace(choice=choice, dates=end.dates, converged=found.converged & in_cost[1])


def _finish(on: Runner, found: Found, sums: Any, rough: _Polish) -> Found:
    engine = found.engine
    end = _polish(on, engine, sums, rough)
    found = on(_in_cost_alone, found, end, on(shared.cost_gains, engine, sums, end.points))
    if not engine.has_adaptive_test:
        return found
    segments = on(shared.fit, engine, sums, end.points)
    return found._replace(
        choice=on(shared.adaptive_test, found, sums, segments, end.points, np.False_, np.False_)[0]
    )


def _rough_at_penalty(
    task: Task, found: Found, sums: Any, in_cost: Array | None
) -> tuple[Found, _Polish]:
    plan, gamma, summary = task.plan, task.settings.levels[1], task.summary(found.engine, sums)
    nodes, credit = _pooled(task, found.choice, in_cost, plan.grid, plan.capacity)
    search = Windows(summary, found.engine, nodes, task.min_size, plan.table, credit)
    rough, converged, _ = search.partition(gamma)
    # Changes beyond those of the default search have only the grid for their nodes.
    dense = crowds(rough.count - found.choice.count * (not plan.fixed), plan)
    dense &= is_coarse(plan, task.series.n, task.min_size)
    crowded = found.crowded | dense | (rough.count > plan.capacity)
    found = found._replace(gamma=gamma, converged=converged, crowded=crowded)
    return found, _rough(task, rough.points, _SCANS)


def at_penalty(on: Runner, found: Found, sums: Any) -> Found:
    """The best segmentation when each change costs the numeric penalty."""
    in_cost = _in_cost(on, found.engine, sums, found.choice.points)
    found, rough = on(_rough_at_penalty, found, sums, in_cost)
    return _finish(on, found, sums, rough)


def _layers(
    task: Task, engine: Engine, sums: Any, choice: Choice, in_cost: Any, most: Array, grid: int
) -> tuple[Table, Layers]:
    nodes, credit = _pooled(task, choice, in_cost, grid, task.plan.room)
    table = full_table(task.summary(engine, sums), engine, nodes, task.min_size, credit)
    return table, by_count(table, most, task.plan.room)


def _without_shortness(task: Task, engine: Engine) -> tuple[Engine, Array]:
    null = engine.null._replace(shortness=0 * engine.null.top)
    return engine.replace(null=null), task.settings.size("n_changes")


def _counted_out(
    task: Task, found: Found, table: Table, layers: Layers, count: Array
) -> tuple[Found, _Polish]:
    plan, n = task.plan, task.series.n
    # When the segments only just fit, no choice of grid points may; even spacing always does.
    even = spread(0, n, jnp.minimum(indices(plan.room) + 1, count + 1), count + 1)
    feasible = jnp.isfinite(gather(layers.totals, count))
    rough = jnp.where(feasible, with_count(table, layers, count).points, even)
    dense = crowds(count, plan) & is_coarse(plan, n, task.min_size) & (not plan.exhaustive)
    found = found._replace(
        converged=table.converged, crowded=found.crowded | dense, settled=jnp.array(True)
    )
    return found, _rough(task, rough, 0 if plan.exhaustive else _SCANS)


def at_count(on: Runner, found: Found, sums: Any) -> Found:
    """The best segmentation with exactly `n_changes` changes. No penalty has a say in it."""
    (free, count), plan = on(_without_shortness, found.engine), on.plan
    in_cost = _in_cost(on, free, sums, found.choice.points)
    grid = plan.rows - 1 if plan.exhaustive else plan.grid
    table, layers = on(_layers, free, sums, found.choice, in_cost, count, grid=grid)
    found, rough = on(_counted_out, found, table, layers, count)
    return _finish(on, found, sums, rough)


def without_changes(task: Task, engine: Engine, drifting: Array) -> tuple[Found, Any]:
    """The result and the sums of a search that ended with this engine, and found no change."""
    found = Found.none(task, engine, drifting, jnp.array(False))
    return found, summarise(task.series, engine, task.plan).stored


def _all_counts(task: Task) -> Array:
    return jnp.int32(task.plan.room)


def _wanted_counts(task: Task, totals: Array) -> Array:
    return jnp.minimum(
        jnp.sum(jnp.isfinite(totals), dtype=jnp.int32), task.settings.size("n_changes") + 1
    )


def _rough_count(task: Task, table: Table, layers: Layers, count: Array) -> _Polish:
    return _rough(task, with_count(table, layers, count).points, _SCANS)


def every_count(on: Runner, found: Found, sums: Any) -> tuple[Array, list[Array]]:
    """The total cost (room + 1,) of each count, and the changes of each up to `n_changes`.

    Only the host can run this script.
    """
    engine, choice = found.engine, found.choice
    in_cost = _in_cost(on, engine, sums, choice.points)
    table, layers = on(_layers, engine, sums, choice, in_cost, on(_all_counts), grid=on.plan.grid)

    def changes(count: np.int32) -> Array:
        return _polish(on, engine, sums, on(_rough_count, table, layers, count)).dates

    wanted = max(on.read(on(_wanted_counts, layers.totals)), 1)
    return layers.totals, [changes(count) for count in np.arange(wanted, dtype=np.int32)]
