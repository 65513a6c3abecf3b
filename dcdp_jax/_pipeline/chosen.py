"""Answers for a given penalty or count, read from one table that serves them all.

The default search comes first. It sets the noise level, so that a penalty means the same whatever
its value, and it adds its exact changes to the grid, so that none of them is reported twice.
"""

import jax.numpy as jnp
from jax import Array

from .._search.program import Choice, best_partition, by_count, keep_all, with_count
from .._search.refinement import fit_segments, rescan
from .._search.summary import Summary
from .._search.table import Table, grid_points, pair_costs
from .._solvers.arrays import indices, pick
from .._solvers.loops import count_up, each
from .._solvers.series import spread
from .steps import Found, crowds, is_coarse

_SCANS = 2  # a grid point's first scan uses parameters that the change contaminates


def pooled_table(summary: Summary, found: Found, min_size: Array) -> Table:
    """The costs between all grid points and all changes of the default search."""
    points = jnp.append(grid_points(summary.series.n, summary.plan.grid), found.choice.points)
    return pair_costs(summary, found.engine, jnp.sort(points), min_size)


def polish(summary: Summary, found: Found, points: Array, min_size: Array) -> Array:
    """Move each point to its best row, keeping the count."""

    def scan_once(_: Array, points: Array) -> Array:
        return rescan(summary, found.engine, fit_segments(summary, found.engine, points), min_size)

    return count_up(0, _SCANS, scan_once, points)


def _finish(summary: Summary, found: Found, table: Table, rough: Choice, min_size: Array) -> Found:
    plan = summary.plan
    points = polish(summary, found, rough.points, min_size)
    final = pair_costs(summary, found.engine, points, min_size)
    dense = crowds(rough.count, plan) & is_coarse(plan, summary.series.n, min_size)
    return found._replace(
        choice=keep_all(final),
        converged=table.converged & final.converged,
        crowded=found.crowded | dense | (rough.count > plan.capacity),
    )


def at_penalty(summary: Summary, found: Found, min_size: Array, gamma: Array) -> Found:
    """The best segmentation when each change costs `gamma`."""
    table = pooled_table(summary, found, min_size)
    rough = best_partition(table, gamma, summary.plan.capacity, summary.plan.wide)
    return _finish(summary, found._replace(gamma=gamma), table, rough, min_size)


def at_count(summary: Summary, found: Found, min_size: Array, count: Array) -> Found:
    """The best segmentation with exactly `count` changes."""
    table, capacity = pooled_table(summary, found, min_size), summary.plan.capacity
    layers = by_count(table, count, capacity)
    rough = with_count(table, layers, count)
    # When the segments only just fit, no choice of grid points may; even spacing always does.
    even = spread(0, summary.series.n, jnp.minimum(indices(capacity) + 1, count + 1), count + 1)
    points = jnp.where(jnp.isfinite(pick(layers.totals, count)), rough.points, even)
    return _finish(summary, found, table, rough._replace(points=points), min_size)


def every_count(
    summary: Summary, found: Found, min_size: Array, most: Array
) -> tuple[Array, Array]:
    """The total cost (capacity + 1,) and the changes (capacity + 1, capacity) up to `most`."""
    table, capacity = pooled_table(summary, found, min_size), summary.plan.capacity
    layers = by_count(table, capacity, capacity)

    def changes(count: Array) -> Array:
        return polish(summary, found, with_count(table, layers, count).points, min_size)

    feasible = jnp.sum(jnp.isfinite(layers.totals), dtype=jnp.int32)
    return layers.totals, each(changes, jnp.minimum(feasible, most + 1), capacity + 1, 1)
