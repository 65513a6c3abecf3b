"""The steps of a search: the paper's Algorithm 1 is `conquer` of `divide`, and `select` follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.plan import Plan
from .._search.program import Choice, best_partition
from .._search.refinement import edges, local_refinement, rescan, thin
from .._search.summary import Summary
from .._search.table import Table, grid_points, pair_costs
from .._solvers.loops import loop
from ..models._engine import Engine, Segments
from .penalty import proposal_penalty

# A gain of this many penalties is safe from any further change in the noise level.
CLEAR = 3.0
# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3
# So few rows cost little to scan, however fine the grid.
_NEAR = 1024

Penalty = Callable[[Engine, Array | int], Array]  # the engine and a count of changes to gamma


class Found(NamedTuple):
    """The outcome of a search."""

    choice: Choice
    engine: Engine
    gamma: Array
    converged: Array
    finite: Array
    crowded: Array  # the grid has too few points for these changes
    drifting: Array  # for each score, whether it moves in a way that steps do not explain
    held: Array  # for each column, whether it repeats its readings


def no_changes(n: Array, engine: Engine, capacity: int) -> Choice:
    """The choice of a single segment."""
    return Choice(jnp.full(capacity, n), jnp.int32(0), jnp.zeros(capacity, engine.lam.dtype))


def _two_cells(plan: Plan, n: Array, min_size: Array) -> Array:
    """How far apart two points may be and still stand for one change."""
    return 2 * jnp.maximum(n // (plan.grid + 1) + 1, min_size)


def _reach(plan: Plan, n: Array, min_size: Array) -> Array:
    """How far a scan looks. The grid has already placed each change to about a cell."""
    return jnp.maximum(_two_cells(plan, n, min_size), _NEAR)


def _partition(
    table: Table, plan: Plan, found: Found, gamma: Callable[[Array], Array], recount: bool
) -> tuple[Found, Array]:
    """The program's choice. With `recount`, gamma depends on the count, which a first try finds.

    Gamma doubles while the changes exceed the capacity. Also returns whether it had to.
    """

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, boost, last, _ = state
        boost, level = jnp.where(last.count > plan.capacity, 2 * boost, boost), gamma(last.count)
        choice = best_partition(table, boost * level, plan.capacity, plan.wide)
        again = (choice.count > plan.capacity) & jnp.isfinite(boost)
        return again | recount & (last.count == 0) & (choice.count > 1), boost, choice, level

    one = jnp.ones_like(found.gamma)
    nothing = no_changes(table.nodes[-1], found.engine, plan.capacity)
    start: tuple[Any, ...] = (True, one, nothing, one)
    _, boost, choice, level = loop(lambda state: state[0], attempt, start)
    return found._replace(choice=choice, gamma=level), boost > 1


def divide(summary: Summary, found: Found, min_size: Array, penalty: Penalty) -> Found:
    """Propose changes among the grid's points and those found so far (Algorithm 2)."""
    plan, engine = summary.plan, found.engine
    nodes = jnp.append(grid_points(summary.series.n, plan.grid), found.choice.points)
    table = pair_costs(summary, engine, jnp.sort(nodes), min_size)
    gamma = proposal_penalty(engine, penalty(engine, 1))
    found, crowded = _partition(table, plan, found, lambda _: gamma, recount=False)
    return found._replace(converged=table.converged, crowded=crowded)


def conquer(summary: Summary, found: Found, min_size: Array) -> Found:
    """Move each proposal to its row (Algorithm 3), keeping `min_size`."""
    n, coarse = summary.series.n, found.choice.points
    refined, converged, evidence = local_refinement(
        summary, found.engine, coarse, min_size, reach=_reach(summary.plan, n, min_size)
    )
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for `select`.
    gaps = jnp.diff(edges(coarse, n))
    paired = jnp.minimum(gaps[:-1], gaps[1:]) <= _two_cells(summary.plan, n, min_size)
    points = thin(
        jnp.where(paired & (evidence < CLEAR * found.gamma), coarse, refined), n, min_size
    )
    choice = Choice(points, jnp.sum(points < n, dtype=jnp.int32), found.choice.gains)
    return found._replace(choice=choice, converged=found.converged & converged)


def select(
    summary: Summary, found: Found, segments: Segments, min_size: Array, penalty: Penalty
) -> Found:
    """Scan again with whole segments' fits, and keep the changes that pay the full penalty."""
    plan, engine, n = summary.plan, found.engine, summary.series.n
    limits = _reach(plan, n, min_size), _two_cells(plan, n, min_size)
    nodes = rescan(summary, engine, segments, min_size, limits)
    table = pair_costs(summary, engine, jnp.sort(nodes), min_size)
    kept, crowded = _partition(table, plan, found, lambda k: penalty(engine, k), recount=True)
    return kept._replace(
        converged=found.converged & table.converged, crowded=found.crowded | crowded
    )


def is_coarse(plan: Plan, n: Array, min_size: Array) -> Array:
    """Whether a finer grid could show more."""
    return (plan.grid + 1 < n) & (n // (plan.grid + 1) > min_size)


def crowds(count: Array, plan: Plan) -> Array:
    """Whether this many changes are too many for the grid."""
    return count * _POINTS_PER_CHANGE > plan.grid


def has_short_segment(points: Array, plan: Plan, n: Array) -> Array:
    """Whether a segment between two changes is shorter than a grid cell, so others may hide."""
    bounds = edges(points, n)
    return jnp.any((bounds[2:-1] < n) & (jnp.diff(points) < n // (plan.grid + 1)))
