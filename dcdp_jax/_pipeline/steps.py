"""The two steps of the paper's Algorithm 1, `divide` and `conquer`, and what they find."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.dynamic_program import Choice
from .._search.plan import Plan
from .._search.refinement import local_refinement, thin
from .._search.summary import Summary
from .._search.table import search_grid
from .._search.windows import Windows
from .._solvers.arrays import quotient
from .._solvers.points import counted, edges, filled, merged, rank
from ..models._engine import Engine
from .penalty import CLEAR, proposal_penalty, strictness
from .task import Task

# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3
# So few rows cost little to scan, however fine the grid.
_NEAR = 1024
# Where nearly all nodes are changes, a table of so many is the fastest.
_SELECTION_TABLE = 36


class Found(NamedTuple):
    """The outcome of a search."""

    choice: Choice
    dates: Array  # the changes' rows once a default `min_size` has let go of them
    nodes: Array  # the candidates that the divide step adds to its grid
    engine: Engine
    gamma: Array
    drifting: Array  # for each score, whether it moves in a way that steps do not explain
    repeating: Array  # for each column, whether it repeats its readings
    converged: Array
    finite: Array
    settled: Array  # the changes held still before the rounds ran out
    crowded: Array  # the search has too little room for these changes
    parted: Array  # as `AdaptiveTest.extend` gives it

    @classmethod
    def none(cls, task: Task, engine: Engine, drifting: Array, repeating: Array) -> "Found":
        """No changes, and no trouble."""
        n, plan, yes, no = task.series.n, task.plan, jnp.array(True), jnp.array(False)
        choice = Choice.none(n, plan.capacity, engine.lam.dtype)
        nodes, flags = jnp.full(plan.candidates, n), (yes, yes, yes, no, no)
        return cls(choice, choice.points, nodes, engine, engine.lam, drifting, repeating, *flags)


def _cell(plan: Plan, n: Array) -> Array:
    return quotient(n, plan.grid + 1)


def scan_limits(task: Task) -> tuple[Array, Array]:
    """How far a scan looks, and how far apart two points may be and still stand for one change.

    The grid has already placed each change to about a cell.
    """
    two_cells = 2 * jnp.maximum(_cell(task.plan, task.series.n) + 1, task.min_size)
    return jnp.maximum(two_cells, _NEAR), two_cells


def _nodes(task: Task, found: Found, refined: tuple[Array, Array], proposes: Array) -> Array:
    """To propose: the changes so far, the grid and the candidates. Else the `refined` points."""
    n, (moved, joint) = task.series.n, refined
    nodes = jnp.append(found.nodes, jnp.full(max(len(joint) - len(found.nodes), 0), n))
    joint = jnp.append(joint, jnp.full(len(nodes) - len(joint), n))
    grid = jnp.where(proposes, search_grid(n, task.plan), n)
    return merged(n, grid, moved, jnp.where(proposes, nodes, joint))


def divide(
    task: Task,
    summary: Summary,
    found: Found,
    refined: tuple[Array, Array],
    proposes: Array,
    given: Array,
) -> Found:
    """Algorithm 2: the partition among the `_nodes` with the least cost plus gamma per segment.

    Gamma is `given` unless that is inf. The default one is lower if the search `proposes`,
    and otherwise as strict as a first try asks for. It doubles while the changes exceed the
    capacity, which leaves the search `crowded`.
    """
    plan, engine, drifting = task.plan, found.engine, jnp.any(found.drifting)
    usual, default = task.penalty(engine), given == jnp.inf
    gamma = jnp.where(default, usual, given)
    gamma = jnp.where(proposes, jnp.minimum(proposal_penalty(engine, usual), gamma), gamma)

    def review(choice: Choice, notes: tuple[Array, Array]) -> tuple[Array, Array, Any]:
        boost, chosen = notes
        full = (choice.count > plan.capacity) & jnp.isfinite(boost)
        wanted = strictness(engine, choice.count, choice.gains, gamma, drifting)
        again = ~full & default & ~proposes & (chosen == gamma) & (wanted > 1)
        raised = task.penalty(engine, wanted)
        again &= raised > gamma
        boost, chosen = boost * (1 + full), jnp.where(again, raised, chosen)
        return full | again, boost * chosen, (boost, chosen)

    used = jnp.where(proposes, plan.table, max(_SELECTION_TABLE, plan.table // 3))
    nodes, shortest = _nodes(task, found, refined, proposes), task.min_size
    if plan.candidates:  # those lie on even rows, and `conquer` restores the rest
        even = proposes & (found.nodes[0] < task.series.n)
        shortest = jnp.where(even, jnp.maximum(shortest & -2, 1), shortest)
    search = Windows(summary, engine, nodes, shortest, plan.table, used=used)
    choice, converged, notes = search.partition(gamma, review, (jnp.ones_like(gamma), gamma))
    return found._replace(
        choice=choice,
        gamma=notes[1],
        converged=converged & (proposes | found.converged),
        crowded=(notes[0] > 1) | ~proposes & found.crowded,
    )


def conquer(task: Task, summary: Summary, found: Found, known: Array) -> Found:
    """Move each proposal to its row by Algorithm 3. `known` are earlier changes to try again."""
    (n, min_size), (coarse, count, gains) = (task.series.n, task.min_size), found.choice
    engine, (reach, close) = found.engine, scan_limits(task)
    refined, evidence, converged = local_refinement(summary, engine, coarse, min_size, reach=reach)
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for the selection.
    gaps = jnp.diff(edges(coarse, n))
    astray = (evidence < CLEAR * found.gamma) & (jnp.abs(refined - coarse) > 1)
    points = jnp.where(astray & (jnp.minimum(gaps[:-1], gaps[1:]) <= close), coarse, refined)
    if engine.has_adaptive_test and engine.per_column and len(found.nodes):
        # The adaptive test may see a change at one of these nodes where the costs see none.
        nodes = merged(n, known, jnp.where(jnp.any(found.drifting), n, found.nodes))
        later, earlier = rank(coarse, jnp.stack([nodes + min_size, nodes - min_size]), count)
        points = filled(points, merged(n, jnp.where(later == earlier, nodes, n)), n)
    points = thin(points, n, min_size)
    choice = Choice(points, counted(points, n), gains)
    return found._replace(choice=choice, converged=found.converged & converged)


def selected(summary: Summary, kept: Found, tested: tuple[Choice, Array] | None) -> Found:
    """The search once the changes that the costs `kept` have been `tested`, if the model can."""
    (points, count, gains), parted = tested or (kept.choice, kept.parted)
    return kept._replace(
        choice=Choice(points, jnp.minimum(count, len(points)), gains),
        crowded=kept.crowded | (count > len(points)),
        finite=summary.finite,
        parted=parted,
    )


def is_coarse(plan: Plan, n: Array, min_size: Array) -> Array:
    """Whether a finer grid could show more."""
    return (plan.grid + 1 < n) & (_cell(plan, n) > min_size)


def crowds(count: Array, plan: Plan) -> Array:
    """Whether this many changes are too many for the grid."""
    return count * _POINTS_PER_CHANGE > plan.grid


def has_short_segment(points: Array, plan: Plan, n: Array) -> Array:
    """Whether a segment between two changes is shorter than a grid cell, so others may hide."""
    bounds = edges(points, n)
    return jnp.any((bounds[2:-1] < n) & (jnp.diff(points) < _cell(plan, n)))
