"""The steps of a search: the paper's Algorithm 1 is `conquer` of `divide`, and `select` follows."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.evidence import REVISE
from .._search.plan import Plan
from .._search.program import Choice
from .._search.refinement import rescan, rescanned, split_scan, thin
from .._search.scans import Scan, scan_windows
from .._search.summary import Summary
from .._search.table import grid_points
from .._search.windows import Windows
from .._solvers.points import counted, edges, filled, merged, rank, value_at
from ..models._engine import Engine, Segments
from . import shared
from .penalty import proposal_penalty, strictness
from .shared import Trial
from .task import Runner, Task

# A gain of this many penalties is safe from any further change in the noise level.
CLEAR = 3.0
# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3
# So few rows cost little to scan, however fine the grid.
_NEAR = 1024

# The nodes of a table in `select`, where nearly all of them are changes.
_SELECT_TABLE = 36
_SELECT_PAIRS = 16  # most such tables hold only a few, and a CPU solves a batch's spare lanes too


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
    settled: Array  # the changes held still before the rounds ran out

    @classmethod
    def none(cls, task: Task, engine: Engine, drifting: Array, held: Array) -> "Found":
        """No changes, and no trouble."""
        n, plan, yes = task.series.n, task.plan, jnp.array(True)
        choice, nodes = Choice.none(n, plan.capacity, engine.lam.dtype), jnp.full(plan.scouted, n)
        return cls(
            choice, choice.points, nodes, engine, engine.lam, yes, yes, ~yes, drifting, held, yes
        )


def _two_cells(task: Task) -> Array:
    """How far apart two points may be and still stand for one change."""
    return 2 * jnp.maximum(task.series.n // (task.plan.grid + 1) + 1, task.min_size)


def _reach(task: Task) -> Array:
    """How far a scan looks. The grid has already placed each change to about a cell."""
    return jnp.maximum(_two_cells(task), _NEAR)


def _partition(
    task: Task, search: Windows, found: Found, gamma: Array, strict: bool = False
) -> Found:
    """The program's choice. If `strict`, the default gamma gives way to what a first try asks for.

    Gamma doubles while the changes exceed the capacity, which leaves the search `crowded`.
    """
    engine, drifting = found.engine, jnp.any(found.drifting)

    def tightened(stricter: Array) -> Array:
        return task.penalty(engine, stricter) if strict else gamma

    def review(choice: Choice, notes: tuple[Array, Array]) -> tuple[Array, Array, Any]:
        boost, stricter = notes
        full = (choice.count > task.plan.capacity) & jnp.isfinite(boost)
        wanted = strictness(engine, choice.count, choice.gains, gamma, drifting) if strict else one
        again = ~full & (stricter == 1) & (wanted > 1)
        boost, stricter = boost * (1 + full), jnp.where(again, wanted, stricter)
        return full | again, boost * tightened(stricter), (boost, stricter)

    one = jnp.ones_like(gamma)
    choice, converged, (boost, stricter) = search.partition(gamma, review, (one, one))
    return found._replace(
        choice=choice, gamma=tightened(stricter), converged=converged, crowded=boost > 1
    )


def divide(task: Task, summary: Summary, found: Found, given: Array | None) -> Found:
    """Propose changes among the grid, the scouted nodes and those found so far (Algorithm 2).

    A `given` gamma stands in for the default one.
    """
    plan, engine, n, min_size = task.plan, found.engine, task.series.n, task.min_size
    nodes = merged(n, grid_points(n, plan.grid), found.choice.points, found.nodes)
    if plan.scouted:  # those nodes lie on even rows, and `conquer` restores the rest
        min_size = jnp.where(found.nodes[0] < n, jnp.maximum(min_size & -2, 1), min_size)
    gamma = task.penalty(engine) if given is None else given
    # A drift cut into many proposals would leave residuals that understate it.
    gamma = jnp.where(jnp.any(found.drifting), gamma, proposal_penalty(engine, gamma))
    return _partition(task, Windows(summary, engine, nodes, min_size, plan.table), found, gamma)


def conquer(task: Task, summary: Summary, found: Found, known: Array) -> Found:
    """Move each proposal to its row (Algorithm 3). `known` are earlier changes to try again."""
    (n, min_size), (coarse, count, gains) = (task.series.n, task.min_size), found.choice
    scan, converged = split_scan(summary, found.engine, coarse, min_size, reach=_reach(task))
    refined, evidence = scan_windows(summary, found.engine, scan)
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for `select`.
    gaps = jnp.diff(edges(coarse, n))
    paired = jnp.minimum(gaps[:-1], gaps[1:]) <= _two_cells(task)
    astray = (evidence < CLEAR * found.gamma) & (jnp.abs(refined - coarse) > 1)
    points = jnp.where(paired & astray | (coarse == n), coarse, refined)
    if found.engine.has_ladder and found.engine.apart and len(found.nodes):
        # The ladder may see a change at one of these nodes where the costs see none.
        nodes = merged(n, known, jnp.where(jnp.any(found.drifting), n, found.nodes))
        later, earlier = rank(coarse, jnp.stack([nodes + min_size, nodes - min_size]), count)
        points = filled(points, merged(n, jnp.where(later == earlier, nodes, n)), n)
    points = thin(points, n, min_size)
    choice = Choice(points, counted(points, n), gains)
    return found._replace(choice=choice, converged=found.converged & converged)


def scan_again(task: Task, segments: Segments, release: Array) -> Scan:
    """The scan with which `select` begins."""
    limits, dtype = (_reach(task), _two_cells(task)), task.settings.levels.dtype
    return rescan(segments, task.series.n, task.min_size, release, dtype, limits)


def _keep(
    task: Task, found: Found, sums: Any, splits: Array, release: Array, given: Array | None
) -> tuple[Found, Array, Trial]:
    """The changes that the costs keep, where the scan put them all, and what to ask the ladder."""
    n, engine, old = task.series.n, found.engine, found.choice.points
    moved, joint = rescanned(old, splits, n, task.min_size, release)
    nodes, summary = merged(n, moved, joint), task.summary(engine, sums)
    search = Windows(summary, engine, nodes, task.min_size, _SELECT_TABLE, None, _SELECT_PAIRS, 2)
    gamma = task.penalty(engine) if given is None else given
    kept = _partition(task, search, found, gamma, strict=given is None)
    kept = kept._replace(
        converged=found.converged & kept.converged, crowded=found.crowded | kept.crowded
    )
    trial, sure = (
        shared.trying(task, kept.choice, kept.gamma, kept.drifting, REVISE),
        kept.choice.points,
    )
    if engine.has_ladder:
        # The fits may tell little about a change that only the ladder sees, so it may also stay.
        stays = (moved != old) & (value_at(sure, sure, n)(moved) == 0)
        trial = trial._replace(others=jnp.append(moved, jnp.where(stays, old, n)))
    return kept, moved, trial


class Selection(NamedTuple):
    """What `select` found, in the form that `selected` takes."""

    kept: Found
    moved: Array  # where the scan put the earlier changes
    parted: Array | None  # as `Ladder.extend` gives it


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
    splits = on(shared.scan, found.engine, sums, request)
    kept, moved, trial = on(_keep, found, sums, splits, release, given)
    if not found.engine.has_ladder:
        return Selection(kept, moved, None)
    choice, parted = on(shared.ladder, found.engine, sums, segments, trial)
    return Selection(kept._replace(choice=choice), moved, parted)


def gains_anew(on: Runner, selection: Selection, sums: Any) -> Array:
    """The changes' gains in cost if the ladder has `parted` some, and else those that they have."""
    (points, _, gains), engine = selection.kept.choice, selection.kept.engine
    if selection.parted is None:
        return gains
    anew = functools.partial(on, shared.cost_gains, engine, sums, points)
    return on.either(selection.parted, lambda: anew()[0], lambda: gains, seldom=True)


def selected(selection: Selection, in_cost: Array, release: Array) -> Found:
    """The search after `select`. With `release`, only the `dates` are of use."""
    (kept, moved, _), (points, count, gains) = selection, selection.kept.choice
    choice = Choice(points, jnp.minimum(count, len(points)), jnp.maximum(gains, in_cost))
    dates, crowded = jnp.where(release, moved, points), kept.crowded | (count > len(points))
    return kept._replace(choice=choice, dates=dates, crowded=crowded)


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
