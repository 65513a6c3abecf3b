"""The steps of a search: `divide` and `conquer` are the paper's Algorithm 1, and `select` follows.

Each is a script, which stands below its own routines.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.evidence import REVISE
from .._search.plan import Plan
from .._search.program import Choice
from .._search.refinement import rescan, rescanned, split_scan, thin
from .._search.scans import Scan
from .._search.table import grid_points
from .._solvers.points import counted, edges, filled, merged, rank, value_at
from ..models._engine import Engine, Segments
from . import shared
from .penalty import proposal_penalty
from .shared import Answer, Ask, Trial
from .task import Runner, Task

# A gain of this many penalties is safe from any further change in the noise level.
CLEAR = 3.0
# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3
# So few rows cost little to scan, however fine the grid.
_NEAR = 1024

# The nodes of a table in `select`, where nearly all of them are changes.
_SELECT_TABLE = 36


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


def _two_cells(task: Task) -> Array:
    """How far apart two points may be and still stand for one change."""
    return 2 * jnp.maximum(task.series.n // (task.plan.grid + 1) + 1, task.min_size)


def _reach(task: Task) -> Array:
    """How far a scan looks. The grid has already placed each change to about a cell."""
    return jnp.maximum(_two_cells(task), _NEAR)


def _ask_for_proposals(task: Task, found: Found, given: Array | None) -> Ask:
    plan, engine, n, min_size = task.plan, found.engine, task.series.n, task.min_size
    nodes = merged(n, grid_points(n, plan.grid), found.choice.points, found.nodes)
    if plan.scouted:  # those nodes lie on even rows, and `conquer` restores the rest
        min_size = jnp.where(found.nodes[0] < n, jnp.maximum(min_size & -2, 1), min_size)
    gamma = task.penalty(engine) if given is None else given
    # A drift cut into many proposals would leave residuals that understate it.
    gamma = jnp.where(jnp.any(found.drifting), gamma, proposal_penalty(engine, gamma))
    return shared.asking(task, Ask(nodes, min_size, gamma, plan.table))


def divide(on: Runner, found: Found, sums: Any, given: Array | None) -> Found:
    """Propose changes among the grid, the scouted nodes and those found so far (Algorithm 2).

    A `given` gamma stands in for the default one.
    """
    ask = on(_ask_for_proposals, found, given)
    return found._replace(**on(shared.partition, found.engine, sums, ask)._asdict())


def _split(task: Task, engine: Engine, sums: Any, coarse: Array) -> tuple[Scan, Array]:
    summary = task.summary(engine, sums)
    request, converged = split_scan(summary, engine, coarse, task.min_size, reach=_reach(task))
    return shared.scanning(task, request), converged


def conquer(on: Runner, found: Found, sums: Any) -> Any:
    """Move each proposal to its row (Algorithm 3)."""
    request, converged = on(_split, found.engine, sums, found.choice.points)
    return on(shared.scan, found.engine, sums, request), converged


def placed(task: Task, found: Found, known: Array, slow: Array, refinement: Any) -> Found:
    """The search after `conquer`, whose result that is. `known` are changes to try again."""
    scanned, sound = refinement
    (n, min_size), (coarse, count, gains) = (task.series.n, task.min_size), found.choice
    refined, evidence = (values[: len(coarse)] for values in scanned)
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for `select`.
    gaps = jnp.diff(edges(coarse, n))
    paired = jnp.minimum(gaps[:-1], gaps[1:]) <= _two_cells(task)
    astray = (evidence < CLEAR * found.gamma) & (jnp.abs(refined - coarse) > 1)
    points = jnp.where(paired & astray | (coarse == n), coarse, refined)
    if found.engine.has_ladder and found.engine.apart and len(found.nodes):
        # The ladder may see a change at one of these nodes where the costs see none. In slow
        # noise, though, a change that the new search passes over has most likely fitted that noise.
        others = jnp.where(slow, n, known), jnp.where(jnp.any(found.drifting), n, found.nodes)
        nodes = merged(n, *others)
        later, earlier = rank(coarse, jnp.stack([nodes + min_size, nodes - min_size]), count)
        points = filled(points, merged(n, jnp.where(later == earlier, nodes, n)), n)
    points = thin(points, n, min_size)
    choice = Choice(points, counted(points, n), gains)
    return found._replace(choice=choice, converged=found.converged & sound)


def scan_again(task: Task, segments: Segments, release: Array) -> Scan:
    """The scan with which `select` begins."""
    limits, dtype = (_reach(task), _two_cells(task)), task.settings.levels.dtype
    request = rescan(segments, task.series.n, task.min_size, release, dtype, limits)
    return shared.scanning(task, request)


def _ask_for_changes(
    task: Task, found: Found, splits: Array, release: Array, given: Array | None
) -> tuple[Array, Ask]:
    n = task.series.n
    moved, joint = rescanned(found.choice.points, splits, n, task.min_size, release)
    gamma = task.penalty(found.engine) if given is None else given
    nodes, drifting = merged(n, moved, joint), jnp.any(found.drifting)
    ask = Ask(nodes, task.min_size, gamma, _SELECT_TABLE, given is None, drifting)
    return moved, shared.asking(task, ask)


def _second_opinion(task: Task, kept: Answer, moved: Array, old: Array, drifting: Array) -> Trial:
    n, sure = task.series.n, kept.choice.points
    # The fits may tell little about a change that only the ladder sees, so it may also stay.
    stays = (moved != old) & (value_at(sure, sure, n)(moved) == 0)
    others = jnp.append(moved, jnp.where(stays, old, n))
    return shared.trying(task, kept.choice, kept.gamma, drifting, REVISE)._replace(others=others)


class Selection(NamedTuple):
    """What `select` found, in the form that `selected` takes."""

    kept: Answer
    moved: Array  # where the scan put the earlier changes
    gains: Array  # those in cost alone, where they had to be found again


def select(
    on: Runner,
    found: Found,
    sums: Any,
    segments: Segments,
    request: Scan,
    release: Array,
    given: Array | None,
) -> Selection:
    """Scan again with whole segments' fits, and keep the changes that pay the full penalty."""
    engine = found.engine
    splits = on(shared.scan, engine, sums, request)[0]
    moved, ask = on(_ask_for_changes, found, splits, release, given)
    kept = on(shared.partition, engine, sums, ask)
    if not engine.has_ladder:
        return Selection(kept, moved, kept.choice.gains)
    trial = on(_second_opinion, kept, moved, segments.points, found.drifting)
    choice, parted = on(shared.ladder, engine, sums, segments, trial)
    gains = on.either(
        parted,
        lambda: on(shared.cost_gains, engine, sums, choice.points)[0],
        lambda: choice.gains,
        seldom=True,
    )
    return Selection(kept._replace(choice=choice), moved, gains)


def selected(found: Found, selection: Selection, release: Array) -> Found:
    """The search after `select`. With `release`, only the `dates` are of use."""
    ((points, count, gains), gamma, converged, crowded), moved, in_cost = selection
    crowded |= count > len(points)
    count = jnp.minimum(count, len(points)) if found.engine.has_ladder else count
    return found._replace(
        choice=Choice(points, count, jnp.maximum(gains, in_cost)),
        gamma=gamma,
        dates=jnp.where(release, moved, points),
        converged=found.converged & converged,
        crowded=found.crowded | crowded,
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
