"""The steps of a search: the paper's Algorithm 1 is `conquer` of `divide`, and `select` follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.evidence import Ladder
from .._search.plan import Plan
from .._search.program import Choice
from .._search.refinement import local_refinement, rescan, thin
from .._search.summary import Summary
from .._search.table import grid_points
from .._search.windows import Windows
from .._solvers.loops import loop
from .._solvers.points import counted, edges, joined, ordered, packed, rank, value_at
from ..models._engine import Engine, Segments
from .penalty import proposal_penalty, strictness

# A gain of this many penalties is safe from any further change in the noise level.
CLEAR = 3.0
# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3
# So few rows cost little to scan, however fine the grid.
_NEAR = 1024

# The nodes of a table in `select`, where nearly all of them are changes.
_SELECT_TABLE = 36

Penalty = Callable[[Engine, Array | int], Array]  # the engine and a `strictness` to gamma


class Found(NamedTuple):
    """The outcome of a search."""

    choice: Choice
    dates: Array  # the changes' rows once a default `min_size` has let go of them
    nodes: Array  # from scouting, for the divide step
    engine: Engine
    gamma: Array
    converged: Array
    finite: Array
    crowded: Array  # the search has too little room for these changes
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
    search: Windows, found: Found, gamma: Callable[[Array | int], Array], strict: bool
) -> Found:
    """The program's choice. If `strict`, gamma depends on what a first try finds.

    Gamma doubles while the changes exceed the capacity, which leaves the search `crowded`.
    """
    plan, engine, drifting = search.summary.plan, found.engine, jnp.any(found.drifting)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, boost, stricter, _, table = state
        choice, table = search.partition(boost * gamma(stricter), table)
        full = (choice.count > plan.capacity) & jnp.isfinite(boost)
        wanted = (
            strictness(engine, choice.count, choice.gains, gamma(1), drifting)
            if strict
            else stricter
        )
        again = ~full & (stricter == 1) & (wanted > 1)
        return full | again, boost * (1 + full), jnp.where(again, wanted, stricter), choice, table

    one = jnp.ones_like(found.gamma)
    start: tuple[Any, ...] = (True, one, one, found.choice, search.blank())
    _, boost, stricter, choice, table = loop(lambda state: state[0], attempt, start)
    return found._replace(
        choice=choice, gamma=gamma(stricter), converged=table.converged, crowded=boost > 1
    )


def divide(summary: Summary, found: Found, min_size: Array, penalty: Penalty) -> Found:
    """Propose changes among the grid, the scouted nodes and those found so far (Algorithm 2)."""
    plan, engine, n = summary.plan, found.engine, summary.series.n
    nodes = joined(joined(grid_points(n, plan.grid), found.choice.points, n), found.nodes, n)
    if plan.scouted:  # those nodes lie on even rows, and `conquer` restores the rest
        min_size = jnp.where(found.nodes[0] < n, jnp.maximum(min_size & -2, 1), min_size)
    search = Windows(summary, engine, ordered(nodes, n), min_size, plan.table)
    # A drift cut into many proposals would leave residuals that understate it.
    gamma = penalty(engine, 1)
    gamma = jnp.where(jnp.any(found.drifting), gamma, proposal_penalty(engine, gamma))
    return _partition(search, found, lambda _: gamma, strict=False)


def conquer(summary: Summary, found: Found, known: Array, min_size: Array) -> Found:
    """Move each proposal to its row (Algorithm 3). `known` are earlier changes to try again."""
    n, coarse = summary.series.n, found.choice.points
    refined, converged, evidence = local_refinement(
        summary, found.engine, coarse, min_size, reach=_reach(summary.plan, n, min_size)
    )
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for `select`.
    gaps = jnp.diff(edges(coarse, n))
    paired = jnp.minimum(gaps[:-1], gaps[1:]) <= _two_cells(summary.plan, n, min_size)
    astray = (evidence < CLEAR * found.gamma) & (jnp.abs(refined - coarse) > 1)
    points = jnp.where(paired & astray, coarse, refined)
    if found.engine.has_ladder and found.engine.apart and len(found.nodes):
        # The ladder may see a change at one of these nodes where the costs see none.
        nodes = ordered(joined(known, jnp.where(jnp.any(found.drifting), n, found.nodes), n), n)
        count = found.choice.count
        passed_over = rank(coarse, nodes + min_size, count) == rank(coarse, nodes - min_size, count)
        points = joined(points, packed(jnp.where(passed_over, nodes, n), n), n)[: len(points)]
    points = thin(points, n, min_size)
    choice = Choice(points, counted(points, n), found.choice.gains)
    return found._replace(choice=choice, converged=found.converged & converged)


def select(
    summary: Summary,
    found: Found,
    segments: Segments,
    min_size: Array,
    penalty: Penalty,
    release: Array,
) -> Found:
    """Scan again with whole segments' fits, and keep the changes that pay the full penalty.

    With `release`, only the `dates` are of use.
    """
    plan, engine, n = summary.plan, found.engine, summary.series.n
    limits = _reach(plan, n, min_size), _two_cells(plan, n, min_size)
    moved, merged = rescan(summary, engine, segments, min_size, release, limits)
    search = Windows(summary, engine, ordered(joined(moved, merged, n), n), min_size, _SELECT_TABLE)
    kept = _partition(search, found, lambda stricter: penalty(engine, stricter), strict=True)
    if engine.has_ladder:
        # The fits may tell little about a change that only the ladder sees, so it may also stay.
        stays = (moved != segments.points) & (
            value_at(kept.choice.points, kept.choice.points, n)(moved) == 0
        )
        others = jnp.append(moved, jnp.where(stays, segments.points, n))
        ladder = Ladder(summary, engine, segments, found.drifting)
        choice = ladder.extend(kept.choice, others, kept.gamma, min_size)
        crowded, count = choice.count > plan.capacity, jnp.minimum(choice.count, plan.capacity)
        kept = kept._replace(choice=choice._replace(count=count), crowded=kept.crowded | crowded)
    return kept._replace(
        dates=jnp.where(release, moved, kept.choice.points),
        converged=found.converged & kept.converged,
        crowded=found.crowded | kept.crowded,
    )


def with_masked(
    summary: Summary, found: Found, segments: Segments, noise: Array, min_size: Array
) -> Choice:
    """The changes, and in each segment the split that would pay the penalty at this lower noise."""
    n, engine, (points, _, gains) = summary.series.n, found.engine, found.choice
    ladder = Ladder(summary, engine.replace(noise=noise), segments, found.drifting)
    more = ladder.best_splits(points, engine.null.odds(found.gamma), min_size)
    points = ordered(joined(points, more, n)[: len(points)], n)
    return Choice(points, counted(points, n), gains)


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
