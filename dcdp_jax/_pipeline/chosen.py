"""Answers for a given penalty or count, read from one table that serves them all.

The default search comes first. It sets the noise level, so that a penalty means the same whatever
its value, and it adds its exact changes to the grid, so that none of them is reported twice.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._search.evidence import Ladder, cost_gains
from .._search.plan import Plan
from .._search.program import Choice, by_count, with_count
from .._search.refinement import fit_segments, rescan
from .._search.summary import Summary, summarise
from .._search.table import Table, full_table, grid_points
from .._search.windows import Windows
from .._solvers.arrays import indices, pick
from .._solvers.loops import count_up, each
from .._solvers.points import counted, joined, ordered, value_at
from .._solvers.series import Series, spread
from ..models._engine import Engine
from .steps import Found, crowds, is_coarse, no_changes

_SCANS = 2  # a grid point's first scan uses parameters that the change contaminates


def _pooled(summary: Summary, found: Found, min_size: Array, grid: int, most: int) -> Windows:
    """The search among a grid's points and the strongest changes of the default search.

    Each of those is credited with what the ladder saw in it beyond its gain in cost.
    """
    n, engine, (points, _, gains) = summary.series.n, found.engine, found.choice
    credit = None
    if engine.has_ladder:
        credit = value_at(points, gains - cost_gains(summary, engine, points)[0], n)
    if most < len(points):
        points = pick(points, lax.top_k(jnp.where(points < n, gains, -jnp.inf), most)[1])
    nodes = ordered(joined(grid_points(n, grid), points, n), n)
    return Windows(summary, engine, nodes, min_size, summary.plan.table, credit)


def _one_table(search: Windows) -> Table:
    table = full_table(search.summary, search.engine, search.points, search.min_size)
    return search.credited(table)


def polish(
    summary: Summary, found: Found, points: Array, min_size: Array, loose: Array, scans: int
) -> tuple[Array, Array]:
    """Move each point to its best row, keeping the count. Also returns their `Found.dates`."""

    def scan_once(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        segments = fit_segments(summary, found.engine, state[0])
        moved = rescan(summary, found.engine, segments, min_size, k == scans)[0]
        return jnp.where(k == scans, state[0], moved), moved

    return count_up(0, scans + loose.astype(jnp.int32), scan_once, (points, points))


def _finish(summary: Summary, found: Found, points: Array, dates: Array) -> Found:
    n, spare = summary.series.n, summary.plan.capacity - len(points)
    gains, converged = cost_gains(summary, found.engine, points)
    if found.engine.has_ladder:
        segments = fit_segments(summary, found.engine, points)
        ladder = Ladder(summary, found.engine, segments, found.drifting)
        gains = jnp.maximum(gains, ladder.gains(points))
    points, dates = (jnp.append(rows, jnp.full(spare, n)) for rows in (points, dates))
    choice = Choice(points, counted(points, n), jnp.pad(gains, (0, spare)))
    return found._replace(choice=choice, dates=dates, converged=found.converged & converged)


def at_penalty(
    summary: Summary, found: Found, min_size: Array, loose: Array, gamma: Array
) -> Found:
    """The best segmentation when each change costs `gamma`."""
    plan = summary.plan
    search = _pooled(summary, found, min_size, plan.grid, plan.capacity)
    rough, table = search.partition(gamma, search.blank())
    # Changes beyond those of the default search have only the grid for their nodes.
    dense = crowds(rough.count - found.choice.count * (not plan.fixed), plan)
    dense &= is_coarse(plan, summary.series.n, min_size)
    crowded = found.crowded | dense | (rough.count > plan.capacity)
    found = found._replace(gamma=gamma, converged=table.converged, crowded=crowded)
    return _finish(summary, found, *polish(summary, found, rough.points, min_size, loose, _SCANS))


def at_count(summary: Summary, found: Found, min_size: Array, loose: Array, count: Array) -> Found:
    """The best segmentation with exactly `count` changes. No penalty has a say in it."""
    plan, n, null = summary.plan, summary.series.n, found.engine.null
    free = found._replace(engine=found.engine.replace(null=null._replace(shortness=0 * null.top)))
    exact = plan.exhaustive
    table = _one_table(
        _pooled(summary, free, min_size, plan.rows - 1 if exact else plan.grid, plan.room)
    )
    layers = by_count(table, count, plan.room)
    # When the segments only just fit, no choice of grid points may; even spacing always does.
    even = spread(0, n, jnp.minimum(indices(plan.room) + 1, count + 1), count + 1)
    feasible = jnp.isfinite(pick(layers.totals, count))
    rough = jnp.where(feasible, with_count(table, layers, count).points, even)
    dense = crowds(count, plan) & is_coarse(plan, n, min_size) & (not exact)
    found = found._replace(converged=table.converged, crowded=found.crowded | dense)
    moved = polish(summary, found, rough, min_size, loose, 0 if exact else _SCANS)
    return _finish(summary, found, *moved)


def best_split(
    series: Series, engine: Engine, plan: Plan, drifting: Array, min_size: Array
) -> tuple[Array, Array]:
    """The row and gain of the best single change, under the engine of a search that found none."""
    none, no = no_changes(series.n, engine, plan.capacity), jnp.array(False)
    found = Found(none, none.points, none.points, engine, engine.lam, ~no, ~no, no, drifting, no)
    choice = at_count(summarise(series, engine, plan), found, min_size, no, jnp.int32(1)).choice
    return choice.points[0], choice.gains[0]


def every_count(
    summary: Summary, found: Found, min_size: Array, loose: Array, most: Array
) -> tuple[Array, Array]:
    """The total cost (room + 1,) and the changes (room + 1, room) up to `most`."""
    plan = summary.plan
    table = _one_table(_pooled(summary, found, min_size, plan.grid, plan.room))
    layers = by_count(table, plan.room, plan.room)

    def changes(count: Array) -> Array:
        rough = with_count(table, layers, count).points
        return polish(summary, found, rough, min_size, loose, _SCANS)[1]

    feasible = jnp.sum(jnp.isfinite(layers.totals), dtype=jnp.int32)
    return layers.totals, each(changes, jnp.minimum(feasible, most + 1), plan.room + 1, 1)
